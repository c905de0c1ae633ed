"""Checks each cell's voltage against the charge that has been counted."""

import math

import numpy as np

from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.kernels.soc_bounds import SocBounds, narrow
from bms.pack.kernels.survey import Finding
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.jit import pinned
from hal import BenchInfo

_CAPACITY_STEP = 1.05
_TABLE_STEP_V = 0.001
_SOC_ERROR = 0.02
# How far a current sensor may be off, as C-rates: beyond its difference from the command, and where there is none.
_CHECKED_OFFSET, _UNCHECKED_OFFSET = 1 / 300, 1 / 40
_SPARSE_S = 30.0  # between samples this far apart, a current that changed may have done so at any time
_SETTLING_S, _FIRST_DROP_V, _FIRST_RISE_V = 600.0, 0.1, 0.03  # what a load before the first sample may have left
_DEPLETION = 0.25  # the SOC that 1C can leave out of reach, for each 0.1 V of its drop


class ChargeCheck:
    """`mismatch` is the SOC by which a cell's voltage misses all that a healthy cell could show, and that cell."""

    def __init__(self, cell: Cell, bench: BenchInfo, sensors: Sensors, tolerance: ToleranceSettings) -> None:
        self._sensors, self._tolerance = sensors, tolerance
        self._margin_v = tolerance.ocv_v + cell.hysteresis_v()
        self._gap_s = max(120.0, 5 * bench.period_s)
        self._has_temperature, self._measures_current = bench.sensors > 0, bench.measures_current
        steps = math.ceil(math.log(tolerance.max_capacity / tolerance.min_capacity, _CAPACITY_STEP))
        capacities = np.geomspace(tolerance.min_capacity, tolerance.max_capacity, steps + 1)
        table_v = np.arange(0.0, 2 * cell.limits.max_voltage_v, _TABLE_STEP_V)
        lowest, highest = np.empty((2, bench.series, len(capacities)))
        self._bounds: SocBounds = pinned(
            SocBounds(
                _TABLE_STEP_V,
                sensors.response.soc_at_ocv(table_v),
                1 / capacities,
                lowest,
                highest,
                np.zeros(bench.series),
            )
        )
        self._no_bleed = self._bleed_rates = np.zeros(bench.series)
        self.mismatch: Finding = (0.0, 0)
        self._forget()

    def take(self) -> None:
        sensors, current = self._sensors, self._sensors.current
        if not (math.isfinite(current.held_a) and current.age_s <= sensors.stale_after_s):
            self._forget()
            return
        if sensors.dt_s > self._gap_s:
            self._forget()
        self._age_s += sensors.dt_s
        bled = self._no_bleed if self._bleed_rates is self._no_bleed else self._bleed_rates * sensors.dt_s / 3600
        self._bleed_rates = self._no_bleed if sensors.bleed_a is None else sensors.bleed_a / current.one_c_a
        volts = sensors.voltages.history
        self.mismatch = narrow(self._bounds, volts.fresh, volts.previous, bled, self._drawn(), *self._margins())

    def _forget(self) -> None:
        """After a gap in the current, the count says nothing."""
        self._bounds.lowest[:], self._bounds.highest[:], self._age_s = -math.inf, math.inf, -self._sensors.dt_s

    def _drawn(self) -> tuple[float, float]:
        """The least and the most that the last period can have drawn."""
        response, current, dt_s = self._sensors.response, self._sensors.current, self._sensors.dt_s
        rate = response.previous_rate
        offset = _UNCHECKED_OFFSET if math.isnan(current.error_a) else _CHECKED_OFFSET
        if self.mismatch[0]:  # or waiting would clear the trip, and let the next charge go a little further
            offset = 0.0
        error = 0.0 if math.isnan(current.error_a) else current.error_a / current.one_c_a
        change = (response.rate - rate) * min(dt_s / _SPARSE_S, 1.0)
        least, most = rate - offset + min(-error, change, 0.0), rate + offset + max(-error, change, 0.0)
        return least * dt_s / 3600, most * dt_s / 3600

    def _margins(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """How far above a voltage the OCV may lie, and how far from that OCV's SOC the true one may."""
        response, heat, tolerance = self._sensors.response, self._sensors.temperatures, self._tolerance
        cold = response.drops(heat.lowest[0] if self._has_temperature else 0.0)
        warm = response.drops(heat.highest[0] if self._has_temperature else 45.0)
        # The voltage and the current of one sample may have been measured at different times.
        low_rate, high_rate = sorted((response.rate, response.previous_rate))
        medium, long, unsettled = response.medium_rate, response.long_rate, math.exp(-self._age_s / _SETTLING_S)
        slow_rates = medium, long, response.first_rate * unsettled, 0.0  # a log may begin under load
        drop_v = cold.fast_v * max(high_rate, response.short_rate, 0.0) + cold.slow_v * max(slow_rates)
        rise_v = -cold.fast_v * min(low_rate, response.short_rate, 0.0) - cold.slow_v * min(slow_rates)
        least_v = warm.instant_v / tolerance.max_resistance
        below_v = tolerance.max_resistance * rise_v - least_v * max(low_rate, 0.0) + _FIRST_RISE_V * unsettled
        above_v = tolerance.max_resistance * drop_v - least_v * max(-high_rate, 0.0) + _FIRST_DROP_V * unsettled
        # Near empty, the particles' surface runs out first, and the voltage falls far more than the drop explains.
        depleted = _DEPLETION * (drop_v + _FIRST_DROP_V * unsettled / 4) / 0.1
        return (-self._margin_v - below_v, self._margin_v + above_v), (-_SOC_ERROR, _SOC_ERROR + depleted)
