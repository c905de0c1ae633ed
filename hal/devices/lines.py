"""A microcontroller that prints lines."""

import math
import re
import time
from collections import deque
from dataclasses import replace
from functools import cache
from typing import Literal

from pydantic import Field

from cells.support.errors import InputError, located
from cells.support.settings import Settings
from hal.devices import line_forms
from hal.devices.line_forms import Line
from hal.devices.mapping import UNITS, ChannelMap, Collector, Maps, Name, Tap, channel_count, conversion
from hal.devices.sensed import SensedBench, SensedOptions, Source
from hal.links.serial import SerialLink

_LONGEST_LINE = 16_384
_LONGEST_LAG_S = 0.2
_conversion = cache(conversion)


class TimeMap(Settings):
    signal: Name
    unit: str


class LinesOptions(SensedOptions, Maps):
    address: str
    baud: int = Field(default=115_200, gt=0)
    form: Literal["columns", "labelled", "json"]
    columns: int | None = Field(default=None, ge=1, le=4096)  # a line with any other number of them is refused
    time: TimeMap | None = None


def _flags(settings: ChannelMap, digits: str) -> tuple[tuple[str, float], ...]:
    return tuple((flag.replace("*", digits), good) for flag, good in settings.valid.items())


class LineDecoder:
    """Puts lines together into samples. One is whole when it has every channel, or when a channel comes again."""

    def __init__(self, options: LinesOptions) -> None:
        self._options = options
        self._taps: list[Tap] = []
        counts = {}
        for quantity, settings in options.maps():
            with located(quantity):
                counts[quantity] = self._add_taps(quantity, settings)
        self.collector, self._channels = (
            Collector(counts["voltage"], counts.get("temperature", 0)),
            sum(counts.values()),
        )
        self._mapped = {options.time and options.time.signal}
        for tap in self._taps:
            self._mapped |= {tap.signal, tap.index, *(flag for flag, _ in tap.valid)}
        # Columns have no names, so one that is not mapped may be anything.
        starred = [signal for signal in options.voltage.signal if "*" in signal and options.form != "columns"]
        self._cell_names = [re.compile(re.escape(signal).replace(r"\*", "([0-9]+)")) for signal in starred]
        self._time_factor = conversion(options.time.unit, "s", "the time")[0] if options.time else math.nan
        self._lines: deque[bytes] = deque()
        self._partial, self._in_step = b"", False
        self._filled: set[tuple[str, int]] = set()
        self._lines_in_sample = 0
        self.device_s: float | None = None

    def restart(self) -> None:
        """Bytes were dropped, so what comes before the next line end may be half a line."""
        self._lines.clear()
        self._partial, self._in_step = b"", False

    def add(self, data: bytes) -> None:
        *lines, self._partial = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        self._lines += filter(None, lines[0 if self._in_step else 1 :])
        self._in_step |= bool(lines)
        if len(self._partial) > _LONGEST_LINE:
            self.collector.counts["corrupt"] += 1
            self._partial, self._in_step = b"", False

    def skip_backlog(self, most_samples: float) -> None:
        """Fold the oldest waiting samples into this one, so that a slow loop never acts on old readings."""
        while len(self._lines) > most_samples * self._lines_in_sample:
            self.collector.counts["merged"] += 1
            self.begin_sample()
            self.fill()

    def begin_sample(self) -> None:
        self._lines_in_sample = 0
        self._filled, self.device_s = set(), None

    def fill(self) -> bool:
        """Take waiting lines into the collector. Returns whether the sample is whole."""
        while self._lines and len(self._filled) < self._channels:
            line = self._read(self._lines[0])
            taps = [tap for tap in self._taps if tap.signal in line.numbers] if line else []
            places = {(tap.quantity, tap.number(line.numbers)) for tap in taps} if line else set()
            # Where each module has a row, every row repeats the current.
            if (places - {("current", 0)} or places) & self._filled:
                return True
            self._lines.popleft()
            self._lines_in_sample += 1
            self._filled |= places
            taps += self._surplus_taps(line) if line else []
            self.collector.counts.update(["other lines"] * (not taps))
            if line and taps:
                self._take(line, taps)
        return len(self._filled) >= self._channels

    def _surplus_taps(self, line: Line) -> list[Tap]:
        """For the names that fit the cells' pattern, such as v4 for v*, but are not mapped."""
        first = next(tap for tap in self._taps if tap.quantity == "voltage")
        return [
            replace(first, signal=name, position=self.collector.series, valid=_flags(first.settings, match[1]))
            for name in line.numbers.keys() - self._mapped
            for pattern in self._cell_names
            if (match := pattern.fullmatch(name))
        ]

    def _read(self, raw: bytes) -> Line | None:
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.replace(b"\xb0", b"\xc2\xb0").decode(errors="replace")  # a degree sign in Latin-1
        if "\ufffd" in text or not text.replace("\t", " ").isprintable():
            return None
        if self._options.form == "columns":
            return line_forms.read_columns(text, self._options.columns or 0)
        return line_forms.read_labelled(text) if self._options.form == "labelled" else line_forms.read_json(text)

    def _take(self, line: Line, taps: list[Tap]) -> None:
        for tap in taps:
            if printed := line.units.get(tap.signal):
                try:
                    tap = replace(tap, to_ours=_conversion(printed, UNITS[tap.quantity], tap.signal))
                except InputError:
                    tap = replace(tap, to_ours=(math.nan, 0.0))
            tap.feed(line.numbers, self.collector)
        if self._options.time and math.isfinite(stamp := line.numbers.get(self._options.time.signal, math.nan)):
            self.device_s = stamp * self._time_factor

    def _add_taps(self, quantity: str, settings: ChannelMap) -> int:
        options = self._options
        wanted = settings.count or (options.series if quantity == "voltage" else None)
        if any("*" in signal for signal in settings.signal) and (wanted is None or settings.index):
            raise InputError("with a *, state series or count, and use no index.")
        names = [
            (signal.replace("*", str(number)), str(number))
            for signal in settings.signal
            for number in (range(1, 1 + (wanted or 0)) if "*" in signal else [1])
        ]
        if options.form == "columns":
            if options.columns is None:
                raise InputError("say how many columns a line has, as columns = N, so that a broken line is noticed.")
            for name in (*(name for name, _ in names), *settings.valid, *filter(None, [settings.index])):
                if name not in map(str, range(1, 1 + options.columns)):
                    raise InputError(f"{name!r} is no column. They are numbered from 1 to {options.columns}.")
        count = channel_count(quantity, settings, names, options.series)
        unit = conversion(settings.unit, UNITS[quantity], names[0][0])
        for position, (name, digits) in enumerate(names[:count]):
            valid = _flags(settings, digits)
            self._taps.append(Tap(quantity, settings, name, position, len(names), settings.index, valid, unit))
        return count


class _LineSource(Source):
    def __init__(self, options: LinesOptions) -> None:
        self._decoder, self._period_s = LineDecoder(options), options.period_s
        self._link = SerialLink(options.address, options.baud)
        self.name, self.collector = f"lines:{options.address}", self._decoder.collector
        self.measures_current = options.current is not None

    def gather(self, until_s: float) -> float | None:
        self._decoder.begin_sample()
        # The device sets the pace, so its next line gets a period's grace.
        while not self._decoder.fill() and time.monotonic() < until_s + self._period_s:
            self._decoder.add(self._link.read())
        for _ in range(16):  # bounded, since a flood never ends
            self._decoder.add(self._link.read() if self._link.has_more() else b"")
        self._decoder.skip_backlog(max(1.0, _LONGEST_LAG_S / self._period_s))
        return self._decoder.device_s

    def discard(self) -> None:
        self._link.discard()
        self._decoder.restart()

    def seen(self) -> str:
        return self._link.seen()

    def close(self) -> None:
        self._link.close()


class LinesBench(SensedBench):
    """A microcontroller that prints columns, key:value pairs or JSON, by a bench file."""

    Options = LinesOptions

    def _open_source(self, options: LinesOptions) -> Source:
        return _LineSource(options)
