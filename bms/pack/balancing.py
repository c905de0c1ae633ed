"""Passive balancing: which cells to bleed."""

from typing import Literal

import numpy as np
from pydantic import Field

from bms.pack.health import Health
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Flags
from cells.support.errors import InputError
from cells.support.events import Event
from cells.support.settings import Fraction, Settings, Volts
from estimators import Estimate
from hal import BenchInfo

# Until the resistances are known this well, a worn cell or a poor joint may add this many times the cell file's drop.
_LEARNT_STD, _UNLEARNT_SPREAD = 0.1, 4.0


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
        self._told = False

    def decide(self, sensors: Sensors, estimate: Estimate, events: list[Event]) -> Flags | None:
        settings, too_hot = self._settings, sensors.temperatures.highest.value > self._hottest_c
        if settings.by == "voltage":
            trusted = abs(sensors.current.flowing_a) <= self._light_load_a
        else:
            trusted = self._is_certain(estimate, events)
        readable = sensors.complete and sensors.up_to_date
        if too_hot or not (trusted and readable and estimate.soc.min() >= settings.min_soc):
            self._bleeding = np.zeros_like(self._bleeding)
            return None
        by_resistance_v = self._by_resistance_v()
        if settings.by == "voltage":
            # A cell that has bled reads low, which the model takes off.
            level = sensors.voltages.held - self._health.off_ocv_v()
            above, threshold = level - level.min() - by_resistance_v, settings.threshold_v
        else:
            # An estimator, too, takes a drop that it does not expect for a difference in charge.
            curve, lowest = sensors.curve, float(estimate.soc.min())
            explained = float(curve.soc_at_ocv(curve.ocv_v(lowest) + by_resistance_v))
            above, threshold = estimate.soc - max(lowest, explained), settings.threshold_soc
        self._bleeding = np.asarray(above > np.where(self._bleeding, threshold / 2, threshold))
        return self._bleeding

    def _by_resistance_v(self) -> float:
        """How far apart the cells' resistances alone could put their voltages."""
        resistance, std = self._health.resistance()
        spread = np.ptp(resistance) + 3 * std.max() if std.max() < _LEARNT_STD else _UNLEARNT_SPREAD
        return float(spread * np.abs(self._health.drops_v()).min())  # the least is a cell's that is not bleeding

    def _is_certain(self, estimate: Estimate, events: list[Event]) -> bool:
        std = np.asarray(estimate.soc_std)
        if not self._told and np.any(np.isfinite(estimate.soc) & ~(std > 0)):
            self._told = True
            message = "No cell is balanced by charge while the estimator gives no uncertainty. Use one that does."
            events.append({"kind": "alert", "message": message})
        return bool(np.all((std > 0) & (std <= self._settings.max_soc_std)))
