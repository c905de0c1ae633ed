"""The charge and the energy that the pack holds, and how long they last."""

import math
from collections import deque

import numpy as np

from bms.pack.health import Health
from bms.pack.kernels.capability import pack_charge
from bms.pack.kernels.times import time_left_s
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from hal import BenchInfo

_LOAD_MEMORY_S, _FORECAST_EVERY_S = 60.0, 10.0
_IDLE_RATE, _SURE_RATE = 1 / 1000, 1 / 50


class Gauge:
    """The pack is empty when its first cell is, and full when its first cell is."""

    def __init__(self, cell: Cell, bench: BenchInfo, health: Health) -> None:
        self._health, self._capacity_ah, self._parallel = health, cell.capacity_ah * bench.parallel, bench.parallel
        self._area_v = np.r_[0.0, np.cumsum(cell.ocv_v((np.arange(200) + 0.5) / 200)) / 200]
        self._limits = cell.limits
        self._drawn_as = self._watched_s = 0.0
        self._marks = deque([(0.0, 0.0)])  # those two, at each of the last minute's forecasts
        self._forecast_s, self._end_s, self._discharging = -math.inf, math.nan, True

    def read(self, soc: Floats) -> tuple[float, float]:
        """The pack's SOC, and the watt-hours that a slow discharge would give."""
        pack_soc, energy_v = pack_charge(soc, self._health.cells, self._area_v)
        return pack_soc, energy_v * self._capacity_ah

    def times_s(self, sensors: Sensors, soc: Floats) -> tuple[float, float]:
        """To empty and to full, at the last minute's mean current. Each is NaN unless that current leads there."""
        if math.isfinite(current_a := sensors.current.held_a):
            self._watched_s += (dt_s := max(sensors.dt_s, 1e-9))
            self._drawn_as += current_a * dt_s
        if sensors.time_s >= self._forecast_s + _FORECAST_EVERY_S:
            self._forecast(sensors, soc)
        left_s = max(self._end_s - sensors.time_s, 0.0)
        return (left_s, math.nan) if self._discharging else (math.nan, left_s)

    def _forecast(self, sensors: Sensors, soc: Floats) -> None:
        health, cell_a = self._health, self._mean_a() / self._parallel - self._health.current_offset_a()
        self._forecast_s, self._end_s, self._discharging = sensors.time_s, math.nan, cell_a > 0
        if self._flows(abs(cell_a)) and sensors.up_to_date and np.isfinite(soc).all():
            limit_v = self._limits.empty_voltage_v if self._discharging else self._limits.full_voltage_v
            self._end_s = sensors.time_s + time_left_s(health.model, health.states, health.cells, soc, cell_a, limit_v)

    def _flows(self, cell_a: float) -> bool:
        """Whether this is more than the sensor's offset may be."""
        rate = cell_a * self._parallel / self._capacity_ah
        if _IDLE_RATE < rate < _SURE_RATE:
            return bool(cell_a > self._health.learnt().current_offset_std_a.mean())
        return rate > _IDLE_RATE

    def _mean_a(self) -> float:
        marks = self._marks
        while len(marks) > 1 and marks[1][0] <= self._watched_s - _LOAD_MEMORY_S:
            marks.popleft()
        since_s, drawn_as = marks[0]
        marks.append((self._watched_s, self._drawn_as))
        return (self._drawn_as - drawn_as) / max(self._watched_s - since_s, 1e-9)

    def warm_up(self) -> None:
        health = self._health
        time_left_s(health.model, health.states, health.cells, health.states[:, 0].copy(), 1.0, 0.0)
