"""Looks closer at a large change in a reading, and keeps the sum of each channel's jumps that have no cause."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.kernels.jumps import LEAST_K, LEAST_V, Jumps
from bms.pack.sensing.channels import Channels
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from cells.support.events import Event

_CONFIRMING_READINGS = 3
_LONGEST_GAP_S = 15.0  # between two readings further apart, almost any change could be real
_LOADS_KEPT_S = (_CONFIRMING_READINGS + 1) * _LONGEST_GAP_S


@dataclass
class _Suspect:
    before: float
    before_s: float
    readings: int = 0
    size: float = 0.0


class _Jumps(ABC):
    """`offsets` holds the sum of each channel's jumps, so one that jumps back is right again."""

    def __init__(self, sensors: Sensors, channels: Channels, state: Jumps, least: float, message: str) -> None:
        self._sensors, self._channels, self._state, self._least, self._message = (
            sensors,
            channels,
            state,
            least,
            message,
        )
        self.offsets: Floats = channels.history["offset"]
        self.beyond, state.beyond.value = state.beyond, -math.inf
        self.suspects: dict[int, _Suspect] = {}
        self._told = False

    @abstractmethod
    def _explained(self, before: float, before_s: float) -> tuple[float, float, float]:
        """The lowest, the likeliest and the highest reading that could follow an earlier one now."""

    def look_closer(self, tripped: bool, events: list[Event]) -> None:
        state, fresh, history = self._state, self._channels.fresh, self._channels.history
        if state.large_change:
            previous, previous_s = history["previous"], history["previous_s"]
            large = (fresh - previous < -state.may_fall) | (fresh - previous > state.may_rise)
            for n in np.flatnonzero(large & (self._sensors.time_s - previous_s <= _LONGEST_GAP_S)).tolist():
                self.suspects.setdefault(n, _Suspect(previous[n], previous_s[n]))
        for n, suspect in list(self.suspects.items()):
            if math.isnan(reading := fresh[n]):
                continue
            low, likeliest, high = self._explained(suspect.before, suspect.before_s)
            if low <= reading <= high:
                del self.suspects[n]
                continue
            suspect.readings += 1
            suspect.size = reading - likeliest if suspect.readings <= 2 else suspect.size  # the first may be partial
            if suspect.readings == _CONFIRMING_READINGS:
                self._confirm(n, self.suspects.pop(n).size, tripped, events)

    def _confirm(self, n: int, size: float, tripped: bool, events: list[Event]) -> None:
        # During a trip, a jump is most often the fault ending, or someone mending it.
        offset = self.offsets[n] + size
        self.offsets[n] = 0.0 if tripped or abs(offset) < max(self._least, abs(size) / 4) else offset
        self._state.any_offset = bool(self.offsets.any())
        if self.offsets[n] and not self._told:
            self._told = True
            events.append({"kind": "alert", "message": self._message.format(channel=n + 1, size=size)})


class _Load(NamedTuple):
    """Its fields are a `Moment`'s."""

    time_s: float
    drop_v: float
    polarisation_v: float
    drawn: float


class VoltageJumps(_Jumps):
    """`beyond` is how far past a voltage limit a cell would read without its jumps, and that cell."""

    _SOC_ERROR = 0.02  # on a knee of the OCV, relaxing moves the voltage as this much charge would

    def __init__(self, cell: Cell, sensors: Sensors, state: Jumps, tolerance: ToleranceSettings) -> None:
        message = "The reading of cell {channel} jumped by {size:+.3f} V, which the current does not explain. Check it."
        super().__init__(sensors, sensors.voltages, state, LEAST_V, message)
        state.low, state.high = cell.limits.min_voltage_v, cell.limits.max_voltage_v
        self._tolerance, state.max_resistance = tolerance, tolerance.max_resistance
        self._loads, self._settled_s = deque[tuple[float, ...]](), -math.inf  # plain tuples are the quickest to make

    def note_loads(self, first: int, end: int) -> None:
        """From these of the sensors' rows."""
        loads, moments = self._loads, self._sensors.moments
        for row in range(first, end) if end - first <= 1 else self._rows_worth_noting(first, end):
            moment = moments[row]
            if math.isfinite(moment.held_a):
                time_s = moment.time_s
                if not loads and abs(moment.rate) > 0.1:  # nothing says how long this load has been on
                    self._settled_s = time_s + 60.0
                loads.append((time_s, moment.drop_v, moment.polarisation_v, moment.drawn))
                while len(loads) > 2 and loads[2][0] < time_s - _LOADS_KEPT_S:
                    loads.popleft()

    def _rows_worth_noting(self, first: int, end: int) -> list[int]:
        """Of those with a current: the first, and those that would not be dropped again at once."""
        moments = self._sensors.sensing.moments
        rows = first + np.flatnonzero(np.isfinite(moments["held_a"][first:end]))
        old = np.count_nonzero(moments["time_s"][rows] < moments["time_s"][rows[-1:]] - _LOADS_KEPT_S)
        return [*rows[:1].tolist(), *rows[max(old - 3, 1) :].tolist()]

    def look_closer(self, tripped: bool, events: list[Event]) -> None:
        if math.isfinite(self._sensors.current.held_a):
            super().look_closer(tripped, events)

    def _explained(self, before: float, before_s: float) -> tuple[float, float, float]:
        if before_s < self._settled_s:
            return -math.inf, before, math.inf
        recent: list[_Load] = []
        # Back to a sample before the reading, which may have lagged the current.
        for load in map(_Load._make, reversed(self._loads)):
            recent.append(load)
            if load.time_s < before_s:
                break
        now, then = recent[0], recent[max(len(recent) - 2, 0)]
        drops_then_v, drops_now_v = (then.drop_v, recent[-1].drop_v), [load.drop_v for load in recent[:-1] or recent]
        polarised_v, drawn = now.polarisation_v - then.polarisation_v, now.drawn - then.drawn
        fall_v = max(max(drops_now_v) - min(drops_then_v), 0.0) + max(polarised_v, 0.0)
        rise_v = max(max(drops_then_v) - min(drops_now_v), 0.0) + max(-polarised_v, 0.0)
        curve, tolerance = self._sensors.curve, self._tolerance
        low_soc, high_soc = curve.soc_at_ocv(before + np.array([-1, 1]) * tolerance.ocv_v).clip(0, 1)
        emptier = low_soc - self._SOC_ERROR - max(drawn, 0.0) / tolerance.min_capacity
        fuller = high_soc + self._SOC_ERROR + max(-drawn, 0.0) / tolerance.min_capacity
        # Driven past full or empty, a cell's voltage runs away.
        low_v = -math.inf if emptier < 0 and drawn > 0 else curve.ocv_v(emptier)
        high_v = math.inf if fuller > 1 and drawn < 0 else curve.ocv_v(fuller)
        if fuller > 1:  # on a steep last knee, a pulse between two samples is enough
            high_v = max(high_v, before + curve.ocv_v(1.0) - curve.ocv_v(1 - self._SOC_ERROR))
        return (
            min(low_v, before - self._least) - tolerance.max_resistance * fall_v,
            before - (now.drop_v - then.drop_v),
            max(high_v, before + self._least) + tolerance.max_resistance * rise_v,
        )


class TemperatureJumps(_Jumps):
    """`beyond` is how far past a temperature limit a cell may be, and its sensor.

    That allows for the sensor's jumps, and for the heating that it has not shown since it last changed.
    """

    _FASTEST_K_PER_S = 0.2

    def __init__(self, cell: Cell, sensors: Sensors, state: Jumps) -> None:
        message = "Temperature sensor {channel} jumped by {size:+.1f} K, which is faster than a cell can. Check it."
        super().__init__(sensors, sensors.temperatures, state, LEAST_K, message)
        state.low, state.high = cell.limits.working_range_c
        state.charging_low, state.charging_high = cell.limits.charging_range_c

    def _explained(self, before: float, before_s: float) -> tuple[float, float, float]:
        reach_k = self._least + self._FASTEST_K_PER_S * (self._sensors.time_s - before_s)
        return before - reach_k, before, before + reach_k
