"""A stream of bytes."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from cells.support.errors import InputError
from hal.bench import BenchError

POLL_S = 0.01
_MOST_AT_ONCE = 4096


class ByteLink(Protocol):
    name: str

    def read(self) -> bytes:
        """What has arrived. With nothing there, it waits `POLL_S` for something."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class SerialLink:
    """A serial port, or any of pyserial's URLs, such as socket://127.0.0.1:5025."""

    def __init__(self, port: str, baud: int) -> None:
        import serial

        self.name, self.last_bytes = port, b""
        try:
            self._port = serial.serial_for_url(port, baud, timeout=POLL_S, write_timeout=1.0, exclusive=True)
        except ValueError as error:
            raise InputError(f"cannot use {port!r} as a serial port: {error}.") from None
        except OSError as error:
            raise BenchError(f"cannot open {port}: {why_not_open(error)}") from None

    def read(self) -> bytes:
        with self._in_use():
            data: bytes = self._port.read(self._port.in_waiting or 1)
            while data and len(data) < _MOST_AT_ONCE and (waiting := self._port.in_waiting):
                data += self._port.read(waiting)
        self.last_bytes = (self.last_bytes + data)[-80:]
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
            self._port.reset_input_buffer()

    def seen(self) -> str:
        if not self.last_bytes:
            return "Not one byte has arrived. Check the cable, the port and the power."
        return f"The last bytes were {self.last_bytes!r}. Check the baud rate and the kind of bench."

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # an unplugged port raises OSError, termios.error or TypeError
            raise BenchError(f"the link on {self.name} failed: {error}.") from None


def why_not_open(error: BaseException) -> str:
    from serial.tools.list_ports import comports

    text = str(error)
    if "exclusively lock" in text or "busy" in text.lower():
        return "another program has it open."
    if "ermission" in text:
        return "permission is denied. Close other programs that use it, or on Linux join the dialout group."
    if "No such file" in text or "FileNotFound" in text:
        return f"there is no such port. This machine has {', '.join(port.device for port in comports()) or 'none'}."
    return f"{text}."
