"""The current and power that the pack announces, and the charge and energy that it holds."""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from bms.kernels.capability import both_limits, pack_charge
from bms.pack.health import Health
from bms.pack.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.settings import Amps, Seconds, Settings, Volts
from hal import BenchInfo

_DERATING_K = 5.0


class Limits(NamedTuple):
    """Of the pack, as magnitudes."""

    discharge_a: float = 0.0
    charge_a: float = 0.0
    discharge_w: float = 0.0
    charge_w: float = 0.0


class LimitSettings(Settings):
    """The last four are one cell's. Left out, they are the cell file's."""

    horizon_s: Seconds = Field(default=10.0, gt=0, le=3600)
    min_voltage_v: Volts | None = Field(default=None, gt=0)
    max_voltage_v: Volts | None = Field(default=None, gt=0)
    max_discharge_a: Amps | None = Field(default=None, ge=0)
    max_charge_a: Amps | None = Field(default=None, ge=0)


class Limiter:
    """The most that can flow for the whole horizon."""

    def __init__(self, cell: Cell, bench: BenchInfo, settings: LimitSettings, health: Health) -> None:
        limits, self._health, self._parallel = cell.limits, health, bench.parallel
        self._horizon_s = settings.horizon_s
        self._k_per_w = settings.horizon_s / cell.thermal.heat_capacity_j_per_k if cell.thermal else 0.0
        self.lowest_v = settings.min_voltage_v or limits.empty_voltage_v
        self.highest_v = settings.max_voltage_v or limits.full_voltage_v
        if not limits.plausible_v[0] < self.lowest_v < self.highest_v < limits.plausible_v[1]:
            raise InputError(f"limits: {self.lowest_v:g} to {self.highest_v:g} V is no range for one {cell.name} cell.")
        self._discharge_a = limits.max_discharge_a if settings.max_discharge_a is None else settings.max_discharge_a
        self._charge_a = limits.max_charge_a if settings.max_charge_a is None else settings.max_charge_a
        self._discharging_c, self._charging_c = limits.working_range_c, limits.charging_range_c

    def limits(self, sensors: Sensors) -> Limits:
        health, parallel = self._health, self._parallel
        out_a, out_v, in_a, in_v = both_limits(
            health.model,
            health.states,
            health.cells,
            self._horizon_s,
            self._k_per_w,
            (self._discharge_a * _derating(sensors, *self._discharging_c), self.lowest_v),
            (-self._charge_a * _derating(sensors, *self._charging_c), self.highest_v),
        )
        return Limits(parallel * out_a, parallel * in_a, parallel * out_a * out_v, parallel * in_a * in_v)


def _derating(sensors: Sensors, coldest_c: float, hottest_c: float) -> float:
    """From 1 down to 0 over the last degrees of a range. With no sensor there is nothing to go by."""
    room_k = min(sensors.temperatures.lowest[0] - coldest_c, hottest_c - sensors.temperatures.highest[0])
    return 1.0 if math.isnan(room_k) or room_k > _DERATING_K else max(room_k / _DERATING_K, 0.0)


class Gauge:
    """The pack is empty when its first cell is, and full when its first cell is."""

    def __init__(self, cell: Cell, bench: BenchInfo, health: Health) -> None:
        self._health, self._capacity_ah = health, cell.capacity_ah * bench.parallel
        self._area_v = np.r_[0.0, np.cumsum(cell.ocv_v((np.arange(200) + 0.5) / 200)) / 200]

    def read(self, soc: Floats) -> tuple[float, float]:
        """The pack's SOC, and the watt-hours that a slow discharge would give."""
        pack_soc, energy_v = pack_charge(soc, self._health.cells, self._area_v)
        return pack_soc, energy_v * self._capacity_ah
