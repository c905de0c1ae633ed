"""One supply or load, spoken to in the words of its model's file."""

import math
import re
import time
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from cells.support.errors import InputError
from cells.support.settings import Seconds, Settings, find_file, format_version
from hal.bench import BenchError
from hal.links.serial import SerialLink

_MODELS = Path(__file__).parent / "models"
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*[VA]?\s*", re.ASCII)


class Setting(Settings):
    set: str  # with {value}
    get: str


class Model(Settings):
    """A command set. {channel} stands for the channel in any of its commands."""

    format: Annotated[int, format_version(1)] = 1
    role: Literal["supply", "load"]
    identity: str  # a part of the answer to *IDN?, in any case
    pause_s: Seconds = Field(default=0.0, ge=0)  # after each command
    select: tuple[str, ...] = ()  # on opening; they must not change the output
    prepare: tuple[str, ...] = ()  # before the first current, with the output off
    on: str
    off: str
    is_on: str
    on_bit: int | None = None  # if `is_on` gives a hex status word: channel 1's bit
    error: str | None = None
    measure_voltage: str
    measure_current: str
    current: Setting
    voltage: Setting | None = None  # a supply's
    protection: Setting | None = None  # a supply's over-voltage trip, or the voltage below which a load does not draw


class InstrumentOptions(Settings):
    model: str  # a bundled one, or a file
    address: str
    baud: int = Field(default=9600, gt=0)
    channel: int = Field(default=1, ge=1, le=16)
    timeout_s: Seconds = Field(default=2.0, gt=0)


class Instrument:
    def __init__(self, role: str, options: InstrumentOptions, folder: Path) -> None:
        self.model = Model.read(folder / find_file("instrument", options.model, _MODELS))
        if self.model.role != role or (role == "supply" and self.model.voltage is None):
            raise InputError(f"{options.model} is no {role}.")
        self.name, self._options = f"the {role} on {options.address}", options
        self._link = SerialLink(options.address, options.baud)
        self.is_on: bool | None = None  # None while that is not known
        self._held: dict[str, float] = {}
        try:
            if self.model.identity.lower() not in (identity := self._query("*IDN?")).lower():
                raise BenchError(f"{self.name} calls itself {identity!r:.80}, which is no {options.model}.")
            for command in self.model.select:
                self._send(command)
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        self.switch(False)
        for command in ("*CLS",) * bool(self.model.error) + self.model.prepare:
            self._send(command)
        self._check_errors()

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
        # An interrupted command may have left half a line in the instrument.
        prefix, self.is_on = "\n" * (self.is_on is None), None
        self._send(prefix + (self.model.on if on else self.model.off))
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

    def close(self) -> None:
        self._link.close()

    def _reads_on(self) -> bool | None:
        answer, bit = self._query(self.model.is_on).upper(), self.model.on_bit
        if bit is None:
            return {"1": True, "ON": True, "0": False, "OFF": False}.get(answer)
        if not re.fullmatch("(0X)?[0-9A-F]+", answer):
            return None
        return bool(int(answer, 16) >> (bit + self._options.channel - 1) & 1)

    def _check_errors(self) -> None:
        if self.model.error and not re.match(r"\+?0\b", answer := self._query(self.model.error)):
            raise BenchError(f"{self.name} refused its set-up: {answer!r:.80}.")

    def _words(self, command: str, value: float = 0.0) -> str:
        return command.replace("{channel}", str(self._options.channel)).replace("{value}", f"{value:.3f}")

    def _send(self, command: str, value: float = 0.0) -> None:
        self._link.write(self._words(command, value).encode() + b"\n")
        time.sleep(self.model.pause_s)

    def _query(self, query: str) -> str:
        self._link.discard()  # a late answer, or junk after the last one, must not pass for this one
        self._send(query)
        answer, give_up_s = b"", time.monotonic() + self._options.timeout_s
        while b"\n" not in answer:
            if time.monotonic() > give_up_s:
                raise BenchError(f"{self.name} did not answer {self._words(query)}. {self._link.seen()}")
            answer += self._link.read()
        return answer.partition(b"\n")[0].decode("ascii", errors="replace").strip()
