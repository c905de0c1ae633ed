"""Turns a value into a signal's raw count: the reverse of `SignalReader`, and by its rules."""

import math
from collections.abc import Callable
from typing import NamedTuple

from cells.support.errors import InputError, unknown
from hal.devices.can_bits import as_bits, count_range
from hal.devices.can_layout import Channel
from hal.devices.can_signal import INVALID, NOT_AVAILABLE, SignalReader
from hal.devices.dbc import Signal

Warn = Callable[[str, str], None]  # takes a topic, of which only the first sentence is told, and the sentence


class Sense(NamedTuple):
    """What a writer must know of its quantity."""

    plausible: tuple[float, float] = (-math.inf, math.inf)  # nobody takes a value outside it for a reading
    rounding: int = 0  # -1 never rounds it up, and 1 never down
    sign: int = 1
    is_allowance: bool = False  # a limit of current or power, whose zero must always get through


def code_count(signal: Signal, code: float | str) -> float:
    """The count for a number as the DBC scales it, or for the name that the DBC gives a count."""
    if isinstance(code, str):
        names = {str(label): count for count, label in (signal.choices or {}).items()}
        if code not in names:
            raise unknown(f"named value of {signal.name}", code, names, ", or give a number")
        return float(names[code]) if signal.is_float else int(names[code])
    exact: float = (code - signal.offset) / signal.scale
    low, high = count_range(signal, signal.is_signed)
    if not (low <= exact <= high and (signal.is_float or abs(exact - round(exact)) < 1e-6)):
        raise InputError(f"{signal.name} cannot be {code:g}: none of its {signal.length}-bit counts comes to that.")
    return exact if signal.is_float else round(exact)


def nearest_count(signal: Signal, value: float) -> float:
    low, high = count_range(signal, signal.is_signed)
    count: float = min(max((value - signal.offset) / signal.scale, low), high)
    return count if signal.is_float else min(round(count), high)


def idle_count(signal: Signal) -> float:
    """For a signal that is not mapped: the DBC's initial value, or else what is nearest to zero within its range."""
    if isinstance(signal.raw_initial, int | float) and math.isfinite(signal.raw_initial):
        return signal.raw_initial if signal.is_float else round(signal.raw_initial)
    has_range = None not in (signal.minimum, signal.maximum) and signal.minimum < signal.maximum
    return nearest_count(signal, min(max(0, signal.minimum), signal.maximum) if has_range else 0)


def invalid_count(flag: Signal, good: float) -> float:
    """What a validity flag is when it is not `good`."""
    others = {count: str(label) for count, label in (flag.choices or {}).items() if count != good}
    named = (count for form in (INVALID, NOT_AVAILABLE) for count, label in others.items() if form.search(label))
    return int(next(named, good == 0))


class SignalWriter:
    """Writes one signal for one channel number, on which its gain and offset depend.

    Attributes:
        no_value: The bits that say "not known", or None if any count could pass for a reading.
        has_code: Whether those bits are meant for that, and not just a value that cannot be true.
        last_resort: The bits to send for "not known" if the frame must go.
    """

    def __init__(self, channel: Channel, number: int, sense: Sense, warn: Warn) -> None:
        self._channel, self._signal, self._warn = channel, channel.signal, warn
        signal, settings, (unit_factor, unit_shift) = channel.signal, channel.table.settings, channel.tap.to_ours
        gain, offset = (values[number % len(values)] for values in (settings.gain, settings.offset))
        if not 1e-30 < abs(gain) < 1e30:
            raise InputError(f"gain cannot be {gain:g}.")
        self._factor: float = sense.sign / (unit_factor * gain * signal.scale)
        self._shift: float = ((-unit_shift / unit_factor - offset) / gain - signal.offset) / signal.scale
        self._reader = reader = SignalReader(channel)
        self._is_float, self._mask = signal.is_float, (1 << signal.length) - 1
        self._field = count_range(signal, reader.signed)
        self._reserved = set(reader.no_value)
        self._direction = sense.rounding * (1 if self._factor > 0 else -1)
        self._half = {0: 0.5, -1: 1e-6, 1: 1 - 1e-6}[self._direction]
        self._ends = self._readable()
        self._low, self._high = self._within(self._ends, reader.dbc_range) if not settings.range else self._ends
        self.no_value = self._no_value(sense)
        self.has_code = bool(reader.no_value or signal.is_float or sense.is_allowance)
        self.last_resort = as_bits(signal, self._field[1]) if self.no_value is None else self.no_value
        if sense.is_allowance:
            self._allow_zero()

    def bits(self, value: float) -> int:
        """Of a value that is not NaN."""
        count = value * self._factor + self._shift
        if not self._low <= count <= self._high:
            count = self._saturated(count, value)
        elif not self._is_float:
            count = math.floor(count + self._half)
        if self._is_float:
            return as_bits(self._signal, count)
        if int(count) & self._mask in self._reserved:
            count = self._free(count, self._direction or (1 if count < self._high else -1))
        return int(int(count) & self._mask)

    def held(self, value: float) -> float:
        """The value, or where it saturates."""
        return (min(max(value * self._factor + self._shift, self._low), self._high) - self._shift) / self._factor

    def _saturated(self, count: float, value: float) -> float:
        if math.isinf(value):  # a sensor beyond its range must not look like a reading at the edge of the DBC's
            return self._ends[count > 0]
        end = self._high if count > self._high else self._low
        if abs(count - end) > 0.5 or self._is_float:
            signal, table = self._signal, self._channel.table
            wanted, sent = (each * signal.scale + signal.offset for each in (count, end))
            unit = f" {table.settings.unit or signal.unit or ''}".rstrip()
            text = f"{signal.name} cannot hold {wanted:g}{unit}, so it saturates at {sent:g}{unit}."
            if end not in self._ends:
                text += f" To go beyond the DBC's range, write range = [LOW, HIGH] in [{table.key}]."
            elif count < 0 == end and not (self._reader.signed or signal.offset) and wanted < 0:
                text += f" If it is a two's complement, write signed = true in [{table.key}]."
            self._warn(f"{self._channel.carrier.name}.{signal.name} saturates", text)
        return end

    def _free(self, count: float, step: int) -> float:
        while int(count) & self._mask in self._reserved and self._field[0] <= count + step <= self._field[1]:
            count += step
        return count

    def _within(self, counts: tuple[float, float], values: tuple[float, float]) -> tuple[float, float]:
        """Those of `counts` whose values lie in a range. One that holds none of them is no bound."""
        signal = self._signal
        low, high = sorted((value - signal.offset) / signal.scale for value in values)
        low, high = max(low, counts[0]), min(high, counts[1])
        if not self._is_float and low <= high:
            low = self._free(max(math.ceil(low - 1e-6), counts[0]), 1)
            high = self._free(min(math.floor(high + 1e-6), counts[1]), -1)
        return (low, high) if low < high else counts

    def _readable(self) -> tuple[float, float]:
        """The lowest and the highest count that a reader takes as a reading."""
        reader, settings = self._reader, self._channel.table.settings
        ends = self._within(self._field, settings.range or (-math.inf, math.inf))
        if settings.top is not None:
            step = abs(self._signal.scale) / 2
            ends = self._within(ends, (step, settings.top - step))
        inner = self._within(ends, reader.dbc_range) if not settings.range else ends
        if self._is_float:
            return inner
        middle, found = (int(inner[0]) + int(inner[1])) // 2, []
        for end, inwards in zip(map(int, ends), (1, -1), strict=True):
            good, bad = middle, end - inwards
            while abs(bad - good) > 1:  # a bisection
                trial = (good + bad) // 2
                good, bad = (trial, bad) if reader.accepts(trial) else (good, trial)
            found.append(self._free(good, inwards))
        return found[0], found[1]

    def _no_value(self, sense: Sense) -> int | None:
        if named := self._reader.no_value:
            best = max(named, key=lambda count: (bool(NOT_AVAILABLE.search(named[count])), count))
            return as_bits(self._signal, best)
        if self._is_float:
            return as_bits(self._signal, math.nan)
        low, high = sense.plausible
        stated = self._channel.table.settings.range
        for value, count in sorted(((count - self._shift) / self._factor, count) for count in self._field):
            rejected = not self._reader.accepts(count)
            if (stated and rejected) or (not low <= value <= high and (rejected or self._channel.gives != "current")):
                return as_bits(self._signal, count)
        return None

    def _allow_zero(self) -> None:
        """Whatever range and named values the DBC gives, a limit can be zero, and is if it is not known."""
        zero = self._shift if self._is_float else math.floor(self._shift + self._half)
        if not self._field[0] <= zero <= self._field[1]:
            raise InputError(f"{self._signal.name} cannot be zero, so it cannot carry a limit. Check its offset.")
        self._reserved.discard(int(zero) & self._mask)
        self._low, self._high = min(self._low, zero), max(self._high, zero)
        self.no_value = self.last_resort = as_bits(self._signal, zero)
