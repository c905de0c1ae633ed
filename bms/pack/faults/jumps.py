"""Finds readings that jump with no cause, and works out what the cells would be at without the jump."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.kernels.survey import Finding
from bms.pack.sensing.channels import Channels
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from cells.support.events import Event

_CONFIRMING_READINGS = 3
_LONGEST_GAP_S = 15.0  # between two readings further apart, almost any change could be real
_FORGETTING_S = 48 * 3600.0  # or a pack that is watched for years would keep a misjudged jump for ever
_WITHIN_LIMITS: Finding = (-math.inf, 0)


@dataclass
class _Suspect:
    before: float
    before_s: float
    readings: int = 0
    size: float = 0.0


class _Jumps(ABC):
    """`offsets` holds the sum of each channel's jumps, so one that jumps back is right again."""

    def __init__(self, sensors: Sensors, channels: Channels, least: float, message: str) -> None:
        self._sensors, self._channels, self._least, self._message = sensors, channels, least, message
        self.offsets = np.zeros(len(channels.held))
        self._any = False
        self._suspects: dict[int, _Suspect] = {}
        self._told = False

    @abstractmethod
    def _explained(self, before: float, before_s: float) -> tuple[float, float, float]:
        """The lowest, the likeliest and the highest reading that could follow an earlier one now."""

    def _find(self, may_fall: float, may_rise: float, tripped: bool, events: list[Event]) -> None:
        """A fall or a rise up to these sizes needs no closer look."""
        channels, history, time_s = self._channels, self._channels.history, self._sensors.time_s
        if self._any:
            self.offsets *= math.exp(-self._sensors.dt_s / _FORGETTING_S)
        if channels.largest_fall > may_fall or channels.largest_rise > may_rise:
            change = history.fresh - history.previous
            large = (change < -may_fall) | (change > may_rise)
            for n in np.flatnonzero(large & (time_s - history.previous_s <= _LONGEST_GAP_S)).tolist():
                self._suspects.setdefault(n, _Suspect(history.previous[n], history.previous_s[n]))
        for n, suspect in list(self._suspects.items()) if self._suspects else ():
            if math.isnan(reading := history.fresh[n]):
                continue
            low, likeliest, high = self._explained(suspect.before, suspect.before_s)
            if low <= reading <= high:
                del self._suspects[n]
                continue
            suspect.readings += 1
            suspect.size = reading - likeliest if suspect.readings <= 2 else suspect.size  # the first may be partial
            if suspect.readings == _CONFIRMING_READINGS:
                self._confirm(n, self._suspects.pop(n).size, tripped, events)

    def _confirm(self, n: int, size: float, tripped: bool, events: list[Event]) -> None:
        # During a trip, a jump is most often the fault ending, or someone mending it.
        offset = self.offsets[n] + size
        self.offsets[n] = 0.0 if tripped or abs(offset) < max(self._least, abs(size) / 4) else offset
        self._any = bool(self.offsets.any())
        if self.offsets[n] and not self._told:
            self._told = True
            events.append({"kind": "alert", "message": self._message.format(channel=n + 1, size=size)})


def _furthest_past(limits: tuple[float, float], low: Floats, high: Floats) -> Finding:
    past = np.maximum(limits[0] - low, high - limits[1])
    return float(past.max()), int(past.argmax())


class _Load(NamedTuple):
    time_s: float
    drop_v: float  # that follows the current at once
    polarisation_v: float  # that follows it with a lag
    drawn: float


class VoltageJumps(_Jumps):
    """`beyond` is how far past a voltage limit a cell would read without its jumps, and that cell."""

    _LEAST_V = 0.07
    _SOC_ERROR = 0.02  # on a knee of the OCV, relaxing moves the voltage as this much charge would

    def __init__(self, cell: Cell, sensors: Sensors, tolerance: ToleranceSettings) -> None:
        message = "The reading of cell {channel} jumped by {size:+.3f} V, which the current does not explain. Check it."
        super().__init__(sensors, sensors.voltages, self._LEAST_V, message)
        self._limits_v, self._tolerance = (cell.limits.min_voltage_v, cell.limits.max_voltage_v), tolerance
        self._loads, self._settled_s = deque[_Load](), -math.inf
        self.beyond = _WITHIN_LIMITS

    def take(self, tripped: bool, events: list[Event]) -> None:
        sensors, response, loads = self._sensors, self._sensors.response, self._loads
        if not math.isfinite(sensors.current.held_a):
            return
        if not loads and abs(response.rate) > 0.1:  # nothing says how long this load has been on
            self._settled_s = sensors.time_s + 60.0
        drops = response.drops(sensors.temperatures.lowest[0])
        polarisation_v = drops.fast_v * response.short_rate / 2 + drops.slow_v * response.medium_rate
        loads.append(_Load(sensors.time_s, drops.fast_v * response.rate, polarisation_v, response.drawn))
        while len(loads) > 2 and loads[2].time_s < sensors.time_s - (_CONFIRMING_READINGS + 1) * _LONGEST_GAP_S:
            loads.popleft()
        step_v = self._tolerance.max_resistance * drops.fast_v * (response.rate - response.previous_rate)
        self._find(self._least + max(step_v, 0.0), self._least + max(-step_v, 0.0), tripped, events)
        if self._any:
            jumped, corrected_v = self.offsets != 0, sensors.voltages.held - self.offsets
            low_v, high_v = (np.where(jumped, corrected_v, end) for end in (math.inf, -math.inf))
            self.beyond = _furthest_past(self._limits_v, low_v, high_v)
        else:
            self.beyond = _WITHIN_LIMITS

    def _explained(self, before: float, before_s: float) -> tuple[float, float, float]:
        if before_s < self._settled_s:
            return -math.inf, before, math.inf
        recent: list[_Load] = []
        for load in reversed(self._loads):  # back to a sample before the reading, which may have lagged the current
            recent.append(load)
            if load.time_s < before_s:
                break
        now, then = recent[0], recent[max(len(recent) - 2, 0)]
        drops_then_v, drops_now_v = (then.drop_v, recent[-1].drop_v), [load.drop_v for load in recent[:-1] or recent]
        polarised_v, drawn = now.polarisation_v - then.polarisation_v, now.drawn - then.drawn
        fall_v = max(max(drops_now_v) - min(drops_then_v), 0.0) + max(polarised_v, 0.0)
        rise_v = max(max(drops_then_v) - min(drops_now_v), 0.0) + max(-polarised_v, 0.0)
        response, tolerance = self._sensors.response, self._tolerance
        low_soc, high_soc = response.soc_at_ocv(before + np.array([-1, 1]) * tolerance.ocv_v).clip(0, 1)
        emptier = low_soc - self._SOC_ERROR - max(drawn, 0.0) / tolerance.min_capacity
        fuller = high_soc + self._SOC_ERROR + max(-drawn, 0.0) / tolerance.min_capacity
        # Driven past full or empty, a cell's voltage runs away.
        low_v = -math.inf if emptier < 0 and drawn > 0 else response.ocv_v(emptier)
        high_v = math.inf if fuller > 1 and drawn < 0 else response.ocv_v(fuller)
        if fuller > 1:  # on a steep last knee, a pulse between two samples is enough
            high_v = max(high_v, before + response.ocv_v(1.0) - response.ocv_v(1 - self._SOC_ERROR))
        return (
            min(low_v, before - self._least) - tolerance.max_resistance * fall_v,
            before - (now.drop_v - then.drop_v),
            max(high_v, before + self._least) + tolerance.max_resistance * rise_v,
        )


class TemperatureJumps(_Jumps):
    """`beyond` is how far past a temperature limit a cell may be, and its sensor.

    That allows for the sensor's jumps, and for the heating that it has not shown since it last changed.
    """

    _LEAST_K, _FASTEST_K_PER_S, _NOTICEABLE_K = 3.0, 0.2, 2.0

    def __init__(self, cell: Cell, sensors: Sensors) -> None:
        message = "Temperature sensor {channel} jumped by {size:+.1f} K, which is faster than a cell can. Check it."
        super().__init__(sensors, sensors.temperatures, self._LEAST_K, message)
        self._working_c, self._charging_c = cell.limits.working_range_c, cell.limits.charging_range_c
        self.beyond = _WITHIN_LIMITS

    @property
    def range_c(self) -> tuple[float, float]:
        """The coldest and the hottest reading, with its jumps or without them."""
        heat = self._channels
        if not self._any:
            return heat.lowest[0], heat.highest[0]
        both_c = np.concatenate([heat.held, heat.held - self.offsets])
        return float(both_c.min()), float(both_c.max())

    def take(self, tripped: bool, events: list[Event]) -> None:
        self._find(self._least, self._least, tripped, events)
        heat = self._channels
        if self._any or heat.stuck[0] > self._NOTICEABLE_K:
            unseen_k, corrected_c = heat.history.unseen, heat.held - self.offsets
            limits_c = self._charging_c if self._sensors.current.charging else self._working_c
            jumped = self.offsets != 0
            low_c = np.where(jumped, corrected_c, math.inf)
            high_c = np.where(jumped | (unseen_k > self._NOTICEABLE_K), corrected_c + unseen_k, -math.inf)
            self.beyond = _furthest_past(limits_c, low_c, high_c)
        else:
            self.beyond = _WITHIN_LIMITS

    def _explained(self, before: float, before_s: float) -> tuple[float, float, float]:
        reach_k = self._least + self._FASTEST_K_PER_S * (self._sensors.time_s - before_s)
        return before - reach_k, before, before + reach_k
