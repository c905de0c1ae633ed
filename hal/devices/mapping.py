"""How a device's named numbers, CAN signals and printed ones alike, become voltages, current and temperatures."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from cells.support import units
from cells.support.errors import InputError
from cells.support.settings import Settings
from hal.bench import MOST_CELLS
from hal.messages import Sample

SURPLUS = "voltages beyond the last cell"
UNITS = {"current": "A", "voltage": "V", "temperature": "degC"}
# Beyond these a reading is not one cell's, whatever its chemistry.
PLAUSIBLE = {"current": (-1e5, 1e5), "voltage": (0.5, 5.5), "temperature": (-55.0, 150.0)}
_SPELLINGS = {  # of our units, as they are once case, spaces and brackets are gone
    "V": "(dc)?v(olts?|oltage)?(dc)?",
    "mV": "m(illi)?v(olts?)?(dc)?",  # no battery is measured in megavolts
    "A": "(dc)?a(mps?|mp[eè]res?)?(dc)?",
    "mA": "m(illi)?a(mps?|mp[eè]res?)?(dc)?",
    # A degree sign that has been through the wrong encoding is one to three other signs.
    "degC": r"(deg(rees?)?|grad|o|[^ -~]{1,3}|\?)?(c|cel[sc]ius|centigrade)|℃|cdeg|c°",
    "degF": r"(deg(rees?)?|grad|o|[^ -~]{1,3}|\?)?(f|fahrenheit)|℉",
    "K": "(deg(rees?)?|°)?k(elvins?)?",
    "W": "w(atts?)?",
    "kW": "k(ilo)?w(atts?)?",
    "Wh": "w(att)?h(ours?|rs?)?",
    "kWh": "k(ilo)?w(att)?h(ours?|rs?)?",
    "Ah": "a(mp)?h(ours?|rs?)?",
    "%": "%(soc|soh)?|pct|perc(ent(age)?)?",
    "dimensionless": "fraction",
}


def _as_name(given: Any) -> Any:
    return str(given) if type(given) is int else given  # a column is named by its number


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


Name = Annotated[str, BeforeValidator(_as_name)]
Numbers = Annotated[tuple[float, ...], BeforeValidator(as_list), Field(min_length=1)]


class ChannelMap(Settings):
    signal: Annotated[tuple[Name, ...], BeforeValidator(as_list), Field(min_length=1)]  # * stands for a number
    count: int | None = Field(default=None, ge=1, le=MOST_CELLS)
    index: Name | None = None  # a signal that says which cell, or which group of cells, the others belong to
    first_index: int = 0
    valid: dict[str, float] = {}  # the value that each flag has in a good reading  # noqa: RUF012
    unit: str | None = None
    gain: Numbers = (1.0,)  # the value in `unit` is the number times `gain`, plus `offset`
    offset: Numbers = (0.0,)
    top: float | None = None  # the highest raw count; it and zero mean "out of range"


class CurrentMap(ChannelMap):
    positive: Literal["discharge", "charge"]


def conversion(unit: str | None, to: str, what: str) -> tuple[float, float]:
    """The factor and the shift from `unit` to ours."""
    if not unit:
        raise InputError(f"the unit of {what} is not known. State it, such as unit = {to!r}.")
    bare = re.sub(r"[\s_.()\[\]]", "", unit).lower()
    tidy = next((ours for ours, form in _SPELLINGS.items() if re.fullmatch(form, bare)), unit.strip("_ "))
    zero, one = (units.convert(f"{number} {tidy}", to) for number in (0, 1))
    if zero is None or one is None:
        raise InputError(
            f"{what} is in {unit!r}, which cannot be turned into {to}. Check the signal, or state its unit, "
            f"such as unit = {to!r}."
        )
    return one - zero, zero


class Collector:
    """Gathers the readings that arrive between two samples. The last good one stands, but currents are averaged."""

    def __init__(self, series: int, sensors: int) -> None:
        self.series, self.sensors, self.counts = series, sensors, Counter[str]()
        self._places = {"current": (0, 1), "voltage": (1, series), "temperature": (1 + series, sensors)}
        self.values = np.full(1 + series + sensors, math.nan)
        self.extremes: dict[str, tuple[float, float]] = {}  # of every good reading, kept in a sample or not
        self._currents: list[float] = []
        self.heard = False  # whether anything has been decoded, even as invalid, since the last sample

    def put(self, quantity: str, number: int, value: float) -> None:
        first, count = self._places[quantity]
        low, high = PLAUSIBLE[quantity]
        self.heard = True
        if not 0 <= number < count:
            if low <= value <= high:
                self.counts[SURPLUS if quantity == "voltage" else "readings beyond the last sensor"] += 1
        elif math.isnan(value):
            self.counts["invalid"] += 1
        elif low <= value <= high:
            self.counts["readings"] += 1
            self._currents += [value] * (quantity == "current")
            self.values[first + number] = sum(self._currents) / len(self._currents) if quantity == "current" else value
            lowest, highest = self.extremes.get(quantity, (value, value))
            self.extremes[quantity] = min(lowest, value), max(highest, value)
        else:
            self.counts["implausible"] += 1
            if math.isnan(self.values[first + number]):
                self.values[first + number] = math.inf if value > high else -math.inf

    def put_cells(self, numbers: range, value_v: float) -> None:
        """One reading that stands for several cells."""
        if numbers:
            self.put("voltage", numbers.start, value_v)
            self.values[1 + numbers.start : 1 + numbers.stop] = self.values[1 + numbers.start]

    def take(self, time_s: float) -> Sample:
        values, self.values, self.heard = self.values, np.full(len(self.values), math.nan), False
        self._currents = []
        return Sample(time_s, values.item(0), values[1 : 1 + self.series], values[1 + self.series :])


@dataclass(frozen=True)
class Tap:
    """Takes one signal from a device's record, which maps names to numbers."""

    quantity: str
    settings: ChannelMap
    signal: str
    position: int  # among this quantity's signals
    group_size: int
    index: str | None
    valid: tuple[tuple[str, float], ...]
    to_ours: tuple[float, float]

    def number(self, record: Mapping[str, float]) -> int:
        """Which channel this record's value belongs to, or -1."""
        if self.index is None:
            return self.position
        group = record.get(self.index, math.nan) - self.settings.first_index
        return int(group) * self.group_size + self.position if 0 <= group < MOST_CELLS and group % 1 == 0 else -1

    def value(self, record: Mapping[str, float], number: int) -> float:
        raw, settings = record[self.signal], self.settings
        if self.index is not None and math.isnan(record.get(self.index, math.nan)):
            return math.nan  # it is nobody's reading, and no sign of a further cell
        if math.isnan(raw) or any(record.get(flag) != good for flag, good in self.valid):
            return math.nan
        if settings.top is not None and not 0 < raw < settings.top:
            raw = math.inf if raw > 0 else -math.inf
        gain, offset = (values[number % len(values)] for values in (settings.gain, settings.offset))
        value = (raw * gain + offset) * self.to_ours[0] + self.to_ours[1]
        return -value if isinstance(settings, CurrentMap) and settings.positive == "charge" else value

    def feed(self, record: Mapping[str, float], collector: Collector) -> None:
        if self.signal in record:
            number = self.number(record)
            collector.put(self.quantity, number, self.value(record, number))


class Maps(Settings):
    voltage: ChannelMap
    current: CurrentMap | None = None
    temperature: ChannelMap | None = None

    def maps(self) -> Iterator[tuple[str, ChannelMap]]:
        return ((quantity, found) for quantity in UNITS if (found := getattr(self, quantity)))


def channel_count(quantity: str, settings: ChannelMap, signals: Sequence[object], series: int | None) -> int:
    """How many channels a map gives. Only a * may match more than that."""
    count = settings.count or (series if quantity == "voltage" else None)
    if quantity == "current" and (len(signals) > 1 or settings.index or (count or 1) > 1):
        raise InputError("the current takes one signal, and no index.")
    if quantity == "voltage" and series not in (None, count):
        raise InputError(f"count is {count}, but series is {series}.")
    if settings.index is not None and count is None:
        raise InputError(
            f"with an index, state how many there are: {'series' if quantity == 'voltage' else 'count'} = N."
        )
    if settings.index is None and (count or 0) > len(signals):
        raise InputError(f"{count} channels are wanted, but signal names only {len(signals)}.")
    count = count or len(signals)
    if count < len(signals) and not any("*" in signal for signal in settings.signal):
        raise InputError(f"signal lists {len(signals)} channels, and only {count} would be watched. Make them agree.")
    for name, values in (("gain", settings.gain), ("offset", settings.offset)):
        if len(values) not in (1, count):
            raise InputError(f"{name} must be one number, or one for each of {count} channels.")
    if not all(settings.gain):
        raise InputError("gain must not be zero.")
    return count
