"""The loop's end of the pipes to the watchdog process, through which every byte to an instrument goes."""

import itertools
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any

from cells.support.errors import InputError
from hal.bench import BenchError, NoSuchPortError
from hal.scpi.watchdog import PortSettings, Watchdog

_REPLY_S = 2.0  # a link's own write timeout is 1 s
_SLOW_REPLY_S = 30.0  # for starting Python, and for connecting
_WAIT_S = 0.05
_ERRORS: dict[str, type[Exception]] = {kind.__name__: kind for kind in (InputError, NoSuchPortError)}
_LOST = "the watchdog process has ended or stopped answering, so no current may flow. Open the bench again."


class Relay:
    """Starts the watchdog process. If that is lost, this one opens the links itself, but switches nothing on again.

    `limit_s` is the longest time from the last heartbeat until the outputs are off.
    """

    def __init__(self, limit_s: float) -> None:
        self._timeout_s = limit_s - min(0.5, limit_s / 4)  # the off commands take time too
        self._ports: dict[str, PortSettings] = {}
        self._armed, self._numbers = False, itertools.count()
        self._local: Watchdog | None = None
        self._replies: SimpleQueue[bytes] = SimpleQueue()
        self._process = _start_process()
        threading.Thread(target=_collect, args=(self._process.stdout, self._replies), daemon=True).start()

    def open(self, name: str, settings: PortSettings) -> None:
        self._ports[name] = settings
        self._call("add", name, settings, patience_s=_SLOW_REPLY_S)
        self._call("use", name, "open", patience_s=_SLOW_REPLY_S)

    def use(self, name: str, operation: str, data: bytes = b"") -> bytes:
        """Write, read or discard, as on a `SerialLink`."""
        return str(self._call("use", name, operation, data.decode("latin-1"))).encode("latin-1")

    def seen(self, name: str) -> str:
        return str(self._call("use", name, "seen"))

    def heartbeat(self) -> None:
        """An output is on, or is about to be."""
        if self._local:
            raise BenchError(_LOST)
        self._armed = True
        self._call("heartbeat", self._timeout_s)

    def disarm(self) -> None:
        self._call("disarm")
        self._armed = False

    def fire(self, cause: str) -> None:
        """Have the off commands sent now, if an output may be on."""
        if self._armed:
            self._call("fire", cause)

    def reset(self) -> None:
        """Make the links usable again after the watchdog has fired."""
        while not self._call("reset"):
            time.sleep(_WAIT_S)

    def close(self) -> None:
        assert self._process.stdin
        with self._process.stdin:  # if this is interrupted, the end of its input still ends the process
            self._call("close", patience_s=_SLOW_REPLY_S)
        self._end_process()

    def _call(self, method: str, *arguments: Any, patience_s: float = _REPLY_S) -> Any:
        if not self._local:
            with suppress(OSError):
                return self._ask_process(method, arguments, patience_s)
            self._take_over()
        return getattr(self._local, method)(*arguments)

    def _ask_process(self, method: str, arguments: tuple[Any, ...], patience_s: float) -> Any:
        assert self._process.stdin
        number = next(self._numbers)
        self._process.stdin.write(json.dumps([number, method, *arguments]).encode() + b"\n")
        # Waits are counted, not timed, since the clock goes on while this process is suspended.
        for _ in range(round(patience_s / _WAIT_S)):
            with suppress(Empty):
                if not (line := self._replies.get(timeout=_WAIT_S)).endswith(b"\n"):
                    break
                answered, result, error = json.loads(line)
                if answered == number:  # any other reply is to a request that was interrupted
                    if error:
                        raise _ERRORS.get(error, BenchError)(result)
                    return result
        raise ConnectionError

    def _take_over(self) -> None:
        self._end_process()  # it may still hold the ports
        local = Watchdog()
        for name, settings in self._ports.items():
            local.add(name, list(settings))
        if self._armed:
            local.heartbeat(self._timeout_s)
        self._local = local
        local.fire(_LOST)

    def _end_process(self) -> None:
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_REPLY_S)


def _start_process() -> "subprocess.Popen[bytes]":
    # Its own session keeps it from the signals that a terminal or a job runner sends to the whole process group.
    windows_flags = sum(getattr(subprocess, name, 0) for name in ("CREATE_NEW_PROCESS_GROUP", "CREATE_NO_WINDOW"))
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "hal.scpi.watchdog_process"],
            bufsize=0,  # a request is one write, so an interrupt cannot leave half of it
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
            creationflags=windows_flags,
        )
    except OSError as error:
        raise BenchError(f"cannot start the watchdog process: {error.strerror}. Check {sys.executable}.") from None


def _collect(pipe: IO[bytes], replies: SimpleQueue[bytes]) -> None:
    """Windows cannot wait on a pipe with a timeout, so a thread reads it. An empty line marks the end."""
    with pipe, open(pipe.fileno(), "rb", closefd=False) as buffered:
        for line in buffered:
            replies.put(line)
    replies.put(b"")
