"""Passive balancing: which cells to bleed."""

from typing import Literal

import numpy as np
from pydantic import Field

from bms.pack.health import Health
from bms.pack.sensors import Sensors
from cells import Cell
from cells.support.arrays import Flags
from cells.support.errors import InputError
from cells.support.settings import Fraction, Settings, Volts
from estimators import Estimate
from hal import BenchInfo


class BalancingSettings(Settings):
    by: Literal["off", "voltage", "charge"] = "off"
    # A cell starts to bleed this far above the lowest, and stops at half of it.
    threshold_v: Volts = Field(default=0.005, gt=0)
    threshold_soc: Fraction = Field(default=0.005, gt=0)
    min_soc: Fraction = 0.2  # of the lowest cell
    max_soc_std: Fraction = 0.05  # by charge: an estimate less sure than this is not acted on


class Balancer:
    def __init__(self, cell: Cell, bench: BenchInfo, settings: BalancingSettings, health: Health) -> None:
        if bench.actuator and not bench.balancing:
            raise InputError(f"balancing is on, but {bench.name} has no bleed resistors.")
        self._settings, self._health = settings, health
        self._bleeding: Flags = np.zeros(bench.series, dtype=bool)
        self._hottest_c = cell.limits.working_range_c[1] - 5
        self._light_load_a = cell.capacity_ah * bench.parallel / 5

    def decide(self, sensors: Sensors, estimate: Estimate) -> Flags | None:
        settings = self._settings
        if settings.by == "voltage":
            # A cell that has bled reads low, and under load voltages differ by resistance more than by charge.
            level = sensors.voltages.held - self._health.off_ocv_v()
            threshold, trusted = settings.threshold_v, abs(sensors.current_a) <= self._light_load_a
        else:
            level, threshold = estimate.soc, settings.threshold_soc
            trusted = not np.any(estimate.soc_std > settings.max_soc_std)
        too_hot = sensors.temperatures.highest[0] > self._hottest_c
        if too_hot or not (trusted and sensors.complete and estimate.soc.min() >= settings.min_soc):
            self._bleeding = np.zeros_like(self._bleeding)
            return None
        self._bleeding = np.asarray(level - level.min() > np.where(self._bleeding, threshold / 2, threshold))
        return self._bleeding
