"""An instrument by its VISA resource name, through pyvisa."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cells.support.errors import InputError
from hal.bench import BenchError, NoSuchPortError
from hal.links.serial import POLL_S, CharacterFormat, failure_to_open

_NAME = re.compile(r"(ASRL|GPIB|PRLGX|PXI|TCPIP|USB|VICP|VXI)[^:]*::|visa://", re.IGNORECASE)
_OPEN_S = 5.0
_TRANSFER_S = 1.0  # the watchdog's off command may have to wait this long for the link
_MOST_AT_ONCE = 4096


def is_visa(address: str) -> bool:
    return bool(_NAME.match(address))


def is_visa_serial(address: str) -> bool:
    return is_visa(address) and address.upper().startswith("ASRL")


class VisaLink:
    """It is used like a `SerialLink`. USB-TMC, VXI-11, HiSLIP and GPIB carry whole messages; the rest, a stream."""

    def __init__(self, name: str, baud: int, form: CharacterFormat) -> None:
        try:
            import pyvisa
        except ImportError:
            raise InputError(
                f"{name} is a VISA resource, which needs the visa extra: pip install 'bms-emulator[visa]'."
            ) from None
        self.name, self._last_bytes, self._visa = name, b"", pyvisa
        self._is_stream = is_visa_serial(name) or name.upper().endswith("::SOCKET")
        self._resource: Any = self._open()
        if is_visa_serial(name):
            try:
                with self._in_use():
                    self._resource.baud_rate, self._resource.data_bits = baud, form.data_bits
                    self._resource.parity = pyvisa.constants.Parity[form.parity]
                    self._resource.stop_bits = pyvisa.constants.StopBits(10 * form.stop_bits)
            except BenchError:
                self.close()
                raise

    def read(self) -> bytes:
        """A read that times out loses what it had so far. So a stream is read by the byte, and a message gets time."""
        data = b""
        with self._in_use():
            self._resource.timeout = 1000 * (POLL_S if self._is_stream else _TRANSFER_S)
            try:
                while self._is_stream and not data.endswith(b"\n") and len(data) < _MOST_AT_ONCE:
                    data += self._resource.read_bytes(1)
                if not self._is_stream:
                    data = self._resource.read_raw().removesuffix(b"\n") + b"\n"  # a message needs no line end
            except self._visa.VisaIOError as error:
                if error.error_code != self._visa.constants.StatusCode.error_timeout:
                    raise
        self._last_bytes = (self._last_bytes + data)[-80:]
        return data

    def write(self, data: bytes) -> None:
        with self._in_use():
            self._resource.timeout = 1000 * _TRANSFER_S
            # No half message can be left to end, and an instrument may stop reading a message at an empty line.
            self._resource.write_raw(data if self._is_stream else data.lstrip(b"\r\n"))

    def discard(self) -> None:
        """An instrument drops an unread message by itself when the next query comes, and a read now is an error."""
        for _ in range(16 * self._is_stream):  # bounded, since a flood never ends
            if not self.read():
                break

    def seen(self) -> str:
        if not self._last_bytes:
            return "Not one byte has arrived. Check the cable, the resource name and the power."
        return f"The last bytes were {self._last_bytes!r}. Check the instrument's model and its interface settings."

    def close(self) -> None:
        with suppress(Exception):
            self._resource.close()

    def _open(self) -> Any:
        visa = self._visa
        try:
            if not self.name.lower().startswith("visa://"):
                visa.rname.parse_resource_name(self.name)
        except ValueError:
            raise InputError(
                f"{self.name!r} is no VISA resource name. They look like USB0::0x1AB1::0x0E11::SERIAL::INSTR, "
                "TCPIP::HOST::INSTR or TCPIP::HOST::5025::SOCKET."
            ) from None
        try:
            with warnings.catch_warnings(action="ignore"):  # of the interfaces that pyvisa-py lacks a package for
                return visa.ResourceManager().open_resource(self.name, open_timeout=round(1000 * _OPEN_S))
        except Exception as error:  # each back end fails in its own way
            if is_visa_serial(self.name) and isinstance(error, OSError):  # pyvisa-py passes pyserial's on
                raise failure_to_open(self.name, error) from None
            cause = " ".join(str(error).split()).rstrip(".")
            if re.search("install|could not locate|backend", cause, re.IGNORECASE):
                raise InputError(
                    f"{self.name} needs a driver that is missing: {cause}. Install it, or your maker's VISA library."
                ) from None
            raise NoSuchPortError(f"cannot open {self.name}: {cause}. Check its name, cable and power.") from None

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except ConnectionRefusedError:  # pyvisa-py finds this out only at the first transfer
            raise NoSuchPortError(f"cannot open {self.name}: nothing listens there. Check the host and port.") from None
        except Exception as error:
            raise BenchError(f"the link on {self.name} failed: {str(error).rstrip('.')}.") from None
