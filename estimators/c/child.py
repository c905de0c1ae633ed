"""A `Host` in a process of its own, so that a crash or a hang in the C is only an exception here."""

import math
import mmap
import os
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import uuid
import weakref
from contextlib import suppress

from estimators.c import host

_LOOK_EVERY_S = 0.1
_LONGEST_OUTSIDE_S, _LONGEST_LOAD_S = 60.0, 10.0
_SIGNALS = {
    "SIGSEGV": "a bad memory access, or a stack overflow",
    "SIGBUS": "a bad memory access",
    "SIGABRT": "an abort, or a failed assert",
    "SIGFPE": "an arithmetic fault, such as an integer divided by zero",
    "SIGILL": "an illegal instruction",
    "SIGTRAP": "a trap",
}


class StoppedError(Exception):
    """The process has ended. The message says how, and follows the function's name."""


class _Process:
    """The process, and the thread that ends it when one call takes too long. Nothing here keeps its owner alive."""

    def __init__(self, arguments: list[str], timeout_s: float) -> None:
        self.request, self.hung, self._timeout_s = 0, False, timeout_s  # `request` is odd while one is under way
        self._ended, self._owner = threading.Event(), os.getpid()
        command = [sys.executable, "-I", "-S", "-u", host.__file__, *arguments]  # -u unbuffers C's printf too
        pipe = subprocess.PIPE
        # In a group of its own, it does not get the terminal's Ctrl-C, which is ours to act on.
        if sys.platform == "win32":
            self.progress = mmap.mmap(-1, host.PROGRESS.size, tag := uuid.uuid4().hex)
            flags = subprocess.CREATE_NEW_PROCESS_GROUP
            self.popen = subprocess.Popen(
                [*command, tag, str(self._owner)], stdin=pipe, stdout=pipe, creationflags=flags
            )
        else:
            with tempfile.TemporaryFile() as file:
                file.truncate(host.PROGRESS.size)
                self.progress = mmap.mmap(file.fileno(), host.PROGRESS.size)
                command += [str(file.fileno()), str(self._owner)]
                self.popen = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, pass_fds=[file.fileno()], start_new_session=True
                )
        threading.Thread(target=self._watch, name="C estimator's timer", daemon=True).start()

    def limit_s(self) -> float:
        stage = host.PROGRESS.unpack_from(self.progress)[0]
        return max(self._timeout_s, {host.OUTSIDE: _LONGEST_OUTSIDE_S, host.LOADING: _LONGEST_LOAD_S}.get(stage, 0.0))

    def end(self) -> None:
        if os.getpid() != self._owner:  # a fork's copy
            return
        self._kill()
        self._ended.set()
        self.popen.wait()
        for pipe in (self.popen.stdin, self.popen.stdout):
            with suppress(OSError):
                assert pipe
                pipe.close()

    def _kill(self) -> None:
        with suppress(OSError):
            if sys.platform == "win32":
                self.popen.kill()
            elif self.popen.returncode is None:  # until it is waited for, its number is not used again
                os.killpg(self.popen.pid, signal.SIGKILL)

    def _watch(self) -> None:
        """It counts its own looks, not the clock, so a computer that was suspended shows no hang."""
        last, looks = None, 0
        while not self._ended.wait(_LOOK_EVERY_S):
            now = self.request, self.progress[:]
            last, looks = now, looks + 1 if now == last and self.request % 2 else 0
            if looks >= math.ceil(self.limit_s() / _LOOK_EVERY_S):
                self.hung = True
                self._kill()
                return


class ChildHost:
    """It has the methods of a `Host`, once it is opened. They raise `StoppedError` too."""

    def __init__(self, library: str, driver: str, n_cells: int, timeout_s: float) -> None:
        self._process = _Process([library, driver, str(n_cells)], timeout_s)
        self.close = weakref.finalize(self, self._process.end)
        self.progress, self._n_cells, self._timeout_s = self._process.progress, n_cells, timeout_s
        self.size, self._states, self._pointer = 0, b"", -1

    def open(self) -> None:
        self._ask(host.OPEN, str(2 * max(self._timeout_s, _LONGEST_LOAD_S)).encode())
        self.size = len(self._states) // self._n_cells

    def start(self, guesses: bytes) -> None:
        self._ask(host.START, guesses)
        self.find_pointer()

    def run(self, inputs: bytes) -> bytes:
        return self._ask(host.RUN, inputs, len(inputs) // host.INPUTS.size * host.OUTPUTS.size)

    def states(self) -> bytes:
        """As they were after the last request that succeeded."""
        return self._states

    def restore(self, states: bytes) -> None:
        self._ask(host.RESTORE, states)

    def find_pointer(self) -> int:
        if self.close.alive:
            (self._pointer,) = struct.unpack("q", self._ask(host.FIND_POINTER, b"", 8))
        return self._pointer

    def _ask(self, kind: bytes, content: bytes, reply_size: int = 0) -> bytes:
        if not self.close.alive:
            raise StoppedError("was interrupted")
        process = self._process
        try:
            process.request += 1
            answer, reply = self._exchange(host.HEADER.pack(kind, len(content)) + content)
            process.request += 1
            if answer != host.DONE:
                raise host.OverrunError if answer == host.OVERRUN else host.RefusedError(reply.decode())
        except BaseException:  # after a Ctrl-C too, the reply would be taken for the next request's
            self.close()
            raise
        self._states = reply[reply_size:]
        return reply[:reply_size]

    def _exchange(self, request: bytes) -> tuple[bytes, bytes]:
        popen = self._process.popen
        assert popen.stdin
        assert popen.stdout
        with suppress(OSError, struct.error):
            popen.stdin.write(request)
            popen.stdin.flush()
            answer, length = host.HEADER.unpack(popen.stdout.read(host.HEADER.size))
            if answer in (host.DONE, host.REFUSED, host.OVERRUN) and len(reply := popen.stdout.read(length)) == length:
                return answer, reply
        status = popen.wait()  # if it lives on, the timer ends it
        raise StoppedError(
            f"did not return within {self._process.limit_s():g} s (timeout_s)"
            if self._process.hung
            else _ending(status)
        )


def _ending(status: int) -> str:
    if status < 0:
        name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
        return f"crashed with {name} ({_SIGNALS[name]})" if name in _SIGNALS else f"was ended by {name}"
    return f"crashed with exception {status:#x}" if status >= 0xC0000000 else f"called exit({status})"
