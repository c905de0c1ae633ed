"""The charge and the energy that the pack holds, and how long they last."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bms.pack.health import Health
from bms.pack.kernels.sensing import Moment
from bms.pack.kernels.times import time_left_s
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from cells.support.jit import bound
from hal import BenchInfo

_LOAD_MEMORY_S, _FORECAST_EVERY_S = 60.0, 10.0
_IDLE_RATE, _SURE_RATE = 1 / 1000, 1 / 50


class Gauge:
    """The pack is empty when its first cell is, and full when its first cell is."""

    def __init__(self, cell: Cell, bench: BenchInfo, health: Health) -> None:
        self._health, self.capacity_ah, self._parallel = health, cell.capacity_ah * bench.parallel, bench.parallel
        self.area_v = np.r_[0.0, np.cumsum(cell.ocv_v((np.arange(200) + 0.5) / 200)) / 200]
        self._limits, self._soc, self._load = cell.limits, np.full(bench.series, 0.5), np.array([1.0, 0.0])
        self._marks = deque([(0.0, 0.0)])  # `watched_s` and `drawn_as`, at each of the last minute's forecasts
        self._forecast_s, self._end_s, self._discharging = -math.inf, math.nan, True

    def due_s(self, end_s: float) -> float:
        """Of samples up to `end_s`, the first to stop at. Only the last forecast before then is ever seen."""
        return max(self._forecast_s + _FORECAST_EVERY_S, end_s - 1.1 * _FORECAST_EVERY_S)

    def times_s(self, sensors: Sensors, soc: Floats) -> tuple[float, float]:
        """To empty and to full, at the last minute's mean current. Each is NaN unless that current leads there."""
        time_s = sensors.now.time_s
        if time_s >= self._forecast_s + _FORECAST_EVERY_S:
            times_s, row = sensors.times_and_currents[: sensors.rows, 0].tolist(), -1
            while (row := bisect_left(times_s, self._forecast_s + _FORECAST_EVERY_S, row + 1)) < len(times_s):
                self._forecast_s, mean_a = times_s[row], self._mean_a(sensors.moments[row])
                if row == len(times_s) - 1:
                    self._forecast(sensors, soc, mean_a)
        left_s = max(self._end_s - time_s, 0.0)
        return (left_s, math.nan) if self._discharging else (math.nan, left_s)

    def _forecast(self, sensors: Sensors, soc: Floats, mean_a: float) -> None:
        cell_a = mean_a / self._parallel - self._health.current_offset_a()
        self._end_s, self._discharging = math.nan, cell_a > 0
        if self._flows(abs(cell_a)) and sensors.up_to_date and math.isfinite(sum(soc.tolist())):
            limit_v = self._limits.empty_voltage_v if self._discharging else self._limits.full_voltage_v
            self._soc[:], self._load[:] = soc, (cell_a, limit_v)
            self._end_s = sensors.time_s + self._time_left_s()

    def _flows(self, cell_a: float) -> bool:
        """Whether this is more than the sensor's offset may be."""
        rate = cell_a * self._parallel / self.capacity_ah
        if _IDLE_RATE < rate < _SURE_RATE:
            return bool(cell_a > self._health.learnt().current_offset_std_a.mean())
        return rate > _IDLE_RATE

    def _mean_a(self, moment: Moment) -> float:
        marks, watched_s, drawn_as = self._marks, moment.watched_s, moment.drawn_as
        while len(marks) > 1 and marks[1][0] <= watched_s - _LOAD_MEMORY_S:
            marks.popleft()
        since_s, before_as = marks[0]
        marks.append((watched_s, drawn_as))
        return (drawn_as - before_as) / max(watched_s - since_s, 1e-9)

    @cached_property
    def _time_left_s(self) -> Callable[[], float]:
        health = self._health
        return bound(time_left_s, health.model, health.states, health.cells, self._soc, self._load)

    def warm_up(self) -> None:
        self._time_left_s()
