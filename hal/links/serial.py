"""A stream of bytes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Protocol

from cells.support.errors import InputError
from hal.bench import BenchError, NoSuchPortError

POLL_S = 0.01
_MOST_AT_ONCE = 4096
_JK_FRAME = re.compile(rb"\x4e\x57[\x00\x01].\x00{4}|\x55\xaa\xeb\x90", re.DOTALL)  # some hold a password in clear
_URLS = {
    "socket": "socket://HOST:PORT",
    "rfc2217": "rfc2217://HOST:PORT",
    "spy": "spy://PORT?file=FILE",
    "hwgrep": "hwgrep://REGEXP",
    "alt": "alt://PORT?class=CLASS",
    "loop": "loop://",
    "cp2110": "cp2110://PATH (with the hidapi package installed)",
}


class CharacterFormat(NamedTuple):
    data_bits: int = 8
    parity: str = "none"
    stop_bits: int = 1


_USUAL_FORMAT = CharacterFormat()


class ByteLink(Protocol):
    name: str

    def read(self) -> bytes:
        """What has arrived. With nothing there, it waits `POLL_S` for something."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class SerialLink:
    """A serial port, or any of pyserial's URLs, such as socket://127.0.0.1:5025."""

    def __init__(self, port: str, baud: int, form: CharacterFormat = _USUAL_FORMAT) -> None:
        import serial

        self.name, self._last_bytes, self._heard_jk = port, b"", False
        self._is_rfc2217 = port.lower().startswith("rfc2217://")
        try:
            self._port = serial.serial_for_url(
                port,
                baud,
                form.data_bits,
                form.parity[0].upper(),
                form.stop_bits,
                timeout=POLL_S,
                write_timeout=None if self._is_rfc2217 else 1.0,  # that one refuses any, and has its own of 5 s
                exclusive=True,
            )
        except Exception as error:  # each kind of URL fails in its own way
            raise failure_to_open(port, error) from None

    def read(self) -> bytes:
        with self._in_use():
            data: bytes = self._port.read(self._port.in_waiting or 1)
            while data and len(data) < _MOST_AT_ONCE and (waiting := self._port.in_waiting):
                data += self._port.read(waiting)
        self._heard_jk = self._heard_jk or bool(_JK_FRAME.search(self._last_bytes + data))
        self._last_bytes = (self._last_bytes + data)[-80:]
        return data

    def has_more(self) -> bool:
        with self._in_use():
            return bool(self._port.in_waiting)

    def write(self, data: bytes) -> None:
        with self._in_use():
            self._port.write(data)

    def discard(self) -> None:
        """Drop what has arrived and not been read."""
        with self._in_use():
            if not self._is_rfc2217:
                self._port.reset_input_buffer()
            else:  # there that takes 50 ms or more, and fails unless the server confirms it
                for _ in range(self._port.in_waiting):
                    self._port.read(1)

    def seen(self, showing_bytes: bool = True) -> str:
        if not self._last_bytes:
            return "Not one byte has arrived. Check the cable, the port and the power."
        if not showing_bytes:
            return "Bytes have arrived, but no good reply. Check the baud rate and the kind of bench."
        if self._heard_jk:
            return f"The bytes look like a JK board's. Try jk:{self.name}."
        return f"The last bytes were {self._last_bytes!r}. Check the baud rate and the kind of bench."

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # an unplugged port raises OSError, termios.error or TypeError
            raise BenchError(f"the link on {self.name} failed: {error}.") from None


def failure_to_open(port: str, error: Exception) -> Exception:
    cause: BaseException = error
    while cause.__context__ and type(cause).__module__.startswith("serial"):  # pyserial wraps them all alike
        cause = cause.__context__
    scheme, is_url, _ = port.lower().partition("://")
    if is_url and isinstance(cause, ValueError | TypeError | LookupError | re.error):
        forms = _URLS.get(scheme) or f"one of {', '.join(_URLS.values())}"
        return InputError(f"cannot use {port!r} as a serial port. Check its options, and write it as {forms}.")
    if isinstance(cause, ValueError | OverflowError):
        return InputError(f"cannot use {port!r} as a serial port: {cause}. Check its name and the baud rate.")
    if scheme in ("socket", "rfc2217") and isinstance(cause, OSError) and cause is not error:
        why = (cause.strerror or "it timed out").lower()
        return NoSuchPortError(f"cannot open {port}: {why}. Check the host and port, and that the server is running.")
    return (NoSuchPortError if _is_absent(error) else BenchError)(f"cannot open {port}: {why_not_open(error)}")


def _is_absent(error: BaseException) -> bool:
    return bool(re.search("No such (file|device)|FileNotFound|no ports found", str(error)))


def why_not_open(error: BaseException) -> str:
    from serial.tools.list_ports import comports

    text = str(error)
    if _is_absent(error):
        return f"there is no such port. This machine has {', '.join(port.device for port in comports()) or 'none'}."
    if "exclusively lock" in text or "busy" in text.lower():
        return "another program has it open."
    if "ermission" in text:
        return "permission is denied. Close other programs that use it, or on Linux join the dialout group."
    if "support RFC2217" in text:
        return "the server does not speak RFC 2217. For a plain TCP bridge, use socket://."
    return f"{text}."
