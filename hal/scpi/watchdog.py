"""Owns the instruments' links, and switches their outputs off when heartbeats stop."""

import math
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from cells.support.errors import InputError
from hal.bench import BenchError
from hal.links.serial import CharacterFormat, SerialLink
from hal.links.visa import VisaLink, is_visa

_REPEATS = 3  # a busy instrument drops a command, and a broken TCP connection fails only at the second write
_GAP_S = 0.1


class PortSettings(NamedTuple):
    address: str
    baud: int
    off: list[str]  # the lines that switch the output off
    pause_s: float  # after each line
    line_end: str = "\n"
    form: CharacterFormat = CharacterFormat()


class _Port:
    def __init__(self, settings: PortSettings) -> None:
        self.lock, self._settings = threading.Lock(), settings
        self._link: SerialLink | VisaLink | None = None

    def link(self) -> SerialLink | VisaLink:
        if self._link is None:
            address, form = self._settings.address, CharacterFormat(*self._settings.form)  # it came as a JSON list
            self._link = (VisaLink if is_visa(address) else SerialLink)(address, self._settings.baud, form)
        return self._link

    def switch_off(self) -> None:
        with self.lock:
            for _ in range(2):  # a link that fails is opened again, once
                with suppress(BenchError, InputError):
                    self._send_off()
                    return
                self.close()
                time.sleep(_GAP_S)

    def close(self) -> None:
        link, self._link = self._link, None
        if link:
            link.close()

    def _send_off(self) -> None:
        for _ in range(_REPEATS):
            (first, *rest), end = self._settings.off, self._settings.line_end
            for line in (end + first, *rest):  # a write that failed may have left half a line in the instrument
                self.link().write((line + end).encode())
                time.sleep(self._settings.pause_s)
            time.sleep(_GAP_S)


class Watchdog:
    """The first heartbeat arms it. Once it has fired, it refuses everything but `reset` and `close`.

    Arguments and results are JSON values, so bytes pass as Latin-1 text. `check` is called from a thread of its own.
    """

    def __init__(self) -> None:
        self._ports: dict[str, _Port] = {}
        self._lock = threading.RLock()
        self._armed, self._timeout_s, self._due_s = False, math.inf, math.inf
        self._cause, self._closed = "", False  # the cause is why it fired
        self._senders: list[threading.Thread] = []

    def add(self, name: str, settings: list[Any]) -> None:
        """The link is opened when it is first used."""
        self._ports[name] = _Port(PortSettings(*settings))

    def use(self, name: str, operation: str, text: str = "") -> str:
        """One operation on a link: open, write, read, discard or seen."""
        self._require_not_fired()  # without waiting for a port that is being switched off
        with self._ports[name].lock:
            self._require_not_fired()  # nothing may follow the off command
            link = self._ports[name].link()
            if operation == "write":
                link.write(text.encode("latin-1"))
            elif operation == "discard":
                link.discard()
            elif operation == "read":
                return link.read().decode("latin-1")
            return link.seen() if operation == "seen" else ""

    def heartbeat(self, timeout_s: float) -> None:
        with self._lock:
            self._require_not_fired()
            self._armed, self._timeout_s, self._due_s = True, timeout_s, time.monotonic() + timeout_s

    def disarm(self) -> None:
        """Every output has been read back as off."""
        with self._lock:
            self._require_not_fired()
            self._armed, self._due_s = False, math.inf

    def check(self) -> None:
        with self._lock:
            if time.monotonic() >= self._due_s:
                self.fire(
                    f"the watchdog switched the instruments off, because no command came for {self._timeout_s:g} s. "
                    "If the program was only slow, raise period_s or watchdog_s in the bench file."
                )

    def fire(self, cause: str) -> None:
        """Each port gets a thread, so that one which hangs cannot delay another. Unarmed, it sends nothing."""
        with self._lock:
            self._cause, self._due_s = cause, math.inf
            for port in self._ports.values() if self._armed else ():
                sender = threading.Thread(target=port.switch_off)
                sender.start()
                self._senders.append(sender)

    def reset(self) -> bool:
        """Accept requests again. Returns False while off commands are still being sent, and once closed."""
        with self._lock:
            self._senders = [sender for sender in self._senders if sender.is_alive()]
            if self._senders or self._closed:
                return False
            self._cause = ""
            if self._armed:  # the caller gets a whole timeout to confirm that the outputs are off
                self.heartbeat(self._timeout_s)
            return True

    def close(self) -> None:
        """Switch off whatever may be on, and free the ports."""
        with self._lock:
            self.fire("the watchdog was told to end, so no current may flow. Open the bench again.")
            self._armed, self._closed = False, True
        for sender in self._senders:
            sender.join()
        for port in self._ports.values():
            with port.lock:
                port.close()

    def _require_not_fired(self) -> None:
        if self._cause:
            raise BenchError(self._cause)
