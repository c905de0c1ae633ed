"""One supply or load, spoken to in the words of its model's file."""

import math
import re
import time
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from cells.support.errors import InputError
from cells.support.settings import Seconds, Settings, find_file
from hal.bench import BenchError
from hal.links.serial import CharacterFormat
from hal.links.visa import is_visa, is_visa_serial
from hal.scpi.model import LeftOverMode, Model, SerialSettings, Setting
from hal.scpi.relay import Relay
from hal.scpi.watchdog import PortSettings

_MODELS = Path(__file__).parent / "models"
_NUMBER = re.compile(r"\s*([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*[VA]?\s*", re.ASCII)


class InstrumentOptions(Settings):
    model: str  # a bundled one, or a file
    address: str  # a serial port, a pyserial URL or a VISA resource name
    baud: int = Field(default=9600, gt=0)
    channel: int = Field(default=1, ge=1, le=16)
    timeout_s: Seconds = Field(default=2.0, gt=0)
    serial: dict[str, Any] = {}  # changes to the model's  # noqa: RUF012

    @field_validator("serial")
    @classmethod
    def _check_serial(cls, given: dict[str, Any]) -> dict[str, Any]:
        return SerialSettings.parse(given).model_dump(exclude_unset=True)


def _serial_settings(model: Model, options: InstrumentOptions) -> SerialSettings:
    address, serial = options.address, model.serial
    if is_visa(address) and not (is_visa_serial(address) or address.upper().endswith("::SOCKET")):
        serial = SerialSettings()
    elif not is_visa_serial(address) and (is_visa(address) or address.lower().startswith("socket://")):
        serial = SerialSettings(first=serial.first)  # its own LAN port, or a bridge to the RS-232 of one that has none
    return serial.model_copy(update=options.serial)


class Instrument:
    def __init__(self, role: str, options: InstrumentOptions, folder: Path, relay: Relay) -> None:
        self.model = Model.read(folder / find_file("instrument", options.model, _MODELS))
        if self.model.role != role or (role == "supply" and self.model.voltage is None):
            raise InputError(f"{options.model} is no {role}.")
        self.name, self._options, self._role, self._relay = f"the {role} on {options.address}", options, role, relay
        self.is_on: bool | None = None  # None while that is not known
        self._held: dict[str, float] = {}
        self._received, self._answer_due = b"", False
        serial = _serial_settings(self.model, options)
        self._line_end, form = serial.line_end, CharacterFormat(serial.data_bits, serial.parity, serial.stop_bits)
        off = self._lines(self.model.off)
        relay.open(role, PortSettings(options.address, options.baud, off, self.model.pause_s, self._line_end, form))
        for command in serial.first:
            self._write(self._words(command))
        if not self._is_identity(identity := self._query("*IDN?")):
            raise BenchError(f"{self.name} calls itself {identity!r:.80}, which is no {options.model}.")
        for command in self.model.remote + self.model.select:
            self._write(self._words(command))

    def prepare(self) -> None:
        """Leave it off, and in the plain mode in which the output follows our settings."""
        self.switch(False)
        self._held.clear()  # anyone may have changed them since
        for mode in self.model.modes:
            self._clear(mode)
        for command in ("*CLS",) * bool(self.model.error) + self.model.prepare:
            self._send(command)
        self._check_errors()
        self.is_on = None  # a timer may have switched it on before it was cleared
        self.switch(False)

    def set(self, setting: Setting, value: float) -> None:
        """Set it and read it back, since an instrument ignores what it cannot do without a word."""
        value = round(value, 3)
        if self._held.get(setting.set) == value:
            return
        self._held.pop(setting.set, None)
        self._send(setting.set, value)
        if not abs((held := self.number(setting.get)) - value) <= 0.011:  # the coarsest of them step by 0.01
            raise BenchError(f"{self.name} was sent {self._words(setting.set, value)!r}, but holds {held:g}.")
        self._held[setting.set] = value

    def switch(self, on: bool) -> None:
        if on is self.is_on:
            return
        # A write that failed may have left half a line in the instrument.
        prefix, self.is_on = self._line_end * (self.is_on is None), None
        self._send(self.model.on if on else self.model.off, prefix=prefix)
        if self._reads_on() != on:
            raise BenchError(f"{self.name} did not switch {'on' if on else 'off'}.")
        self.is_on = on

    def require_still_on(self) -> None:
        if self.is_on and self._reads_on() is False:
            self.is_on = False
            raise BenchError(f"{self.name} has switched itself off. Has its own protection tripped?")

    def number(self, query: str) -> float:
        """NaN for anything but one plain number. SCPI gives 9.9e37 for "no reading"."""
        match = _NUMBER.fullmatch(self._query(query))
        return float(match[1]) if match and abs(float(match[1])) < 1e30 else math.nan

    def _clear(self, mode: LeftOverMode) -> None:
        for command in mode.clear:
            self._send(command)
        if mode.query:
            answer = self._optional_query(mode.query).upper().strip('"')
            if mode.on.fullmatch(answer) if mode.on_bit is None else self._bit(answer, mode.on_bit):
                raise BenchError(
                    f"{self.name} is in {mode.name} mode, where it would not follow its settings "
                    f"({self._words(mode.query)} gives {answer!r:.40}). End that on its front panel, or restart it."
                )

    def _reads_on(self) -> bool | None:
        answer, bit = self._query(self.model.is_on).upper(), self.model.on_bit
        return {"1": True, "ON": True, "0": False, "OFF": False}.get(answer) if bit is None else self._bit(answer, bit)

    def _bit(self, answer: str, first_bit: int) -> bool | None:
        if not re.fullmatch("(0X)?[0-9A-F]+", answer):
            return None
        return bool(int(answer, 16) >> (first_bit + self._options.channel - 1) & 1)

    def _is_identity(self, answer: str) -> bool:
        return self.model.identity.lower() in answer.lower()

    def _check_errors(self) -> None:
        if self.model.error and not re.match(r"\+?0\b", answer := self._query(self.model.error)):
            raise BenchError(f"{self.name} refused its set-up: {answer!r:.80}.")

    def _words(self, command: str, value: float = 0.0) -> str:
        return command.replace("{channel}", str(self._options.channel)).replace("{value}", f"{value:.3f}")

    def _lines(self, command: str, value: float = 0.0) -> list[str]:
        """The front panel or another client may select another channel at any time, so ours is selected again."""
        needs_selection = "{channel}" not in command and not command.startswith("*")
        return [self._words(line, value) for line in (*self.model.select * needs_selection, command)]

    def _send(self, command: str, value: float = 0.0, prefix: str = "") -> None:
        first, *rest = self._lines(command, value)
        for line in (prefix + first, *rest):
            self._write(line)

    def _write(self, line: str) -> None:
        self._relay.use(self._role, "write", (line + self._line_end).encode())
        time.sleep(self.model.pause_s)

    def _ask(self, query: str) -> None:
        """A late answer, or junk after the last one, must not pass for this query's."""
        if self._answer_due:  # the last query was interrupted
            self._next_line(self._options.timeout_s / 4)
        self._relay.use(self._role, "discard")
        self._received, self._answer_due = b"", True
        self._send(query)

    def _query(self, query: str) -> str:
        self._ask(query)
        return self._answer_to(query)

    def _optional_query(self, query: str) -> str:
        """Empty if this firmware does not know the query. Answers come in order, so *IDN? tells that from slow."""
        self._ask(query)
        if (answer := self._next_line(self._options.timeout_s / 8)) is not None:
            return answer
        self._send("*IDN?")
        if self._is_identity(answer := self._answer_to("*IDN?")):
            return ""
        self._answer_to("*IDN?")
        return answer

    def _answer_to(self, query: str) -> str:
        if (answer := self._next_line(self._options.timeout_s)) is None:
            raise BenchError(f"{self.name} did not answer {self._words(query)}. {self._relay.seen(self._role)}")
        return answer

    def _next_line(self, timeout_s: float) -> str | None:
        give_up_s, late = time.monotonic() + timeout_s, False
        while b"\n" not in self._received:
            if late:
                return None
            late = time.monotonic() > give_up_s  # it reads once more, in case this process was suspended
            self._received += self._relay.use(self._role, "read")
        line, _, self._received = self._received.partition(b"\n")
        self._answer_due = False
        return line.decode("ascii", errors="replace").strip()
