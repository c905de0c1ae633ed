"""What the pack's sensors last said, how long ago, and whether it can be believed."""

import math

import numpy as np

from bms.kernels import survey as kernels
from cells import Cell
from cells.support.arrays import Floats
from hal import BenchInfo, Sample

_PLAUSIBLE_C = (-55.0, 150.0)


class Channels:
    """All the voltages, or all the temperatures. Each finding is a value and the index of the channel that has it."""

    def __init__(self, count: int, plausible: tuple[float, float]) -> None:
        self._low, self._high = plausible
        self._channels = np.zeros((kernels.ROWS, count))
        self._channels[[kernels.HELD, kernels.SEEN_S]] = math.nan
        self.held: Floats = self._channels[kernels.HELD]
        self.fresh = np.full(count, math.nan)  # this sample's plausible readings
        self.take(self.fresh.copy(), math.nan, 0.0)

    def take(self, values: Floats, time_s: float, strain: float) -> None:
        self.lowest, self.highest, self.oldest, self.implausible, self.stuck, self.unread = kernels.survey(
            self._channels, np.ascontiguousarray(values, dtype=float), self._low, self._high, time_s, strain, self.fresh
        )

    def ages_s(self, time_s: float) -> Floats:
        return np.asarray(time_s - self._channels[kernels.SEEN_S])


class Sensors:
    def __init__(self, cell: Cell, bench: BenchInfo) -> None:
        self.voltages = Channels(bench.series, cell.limits.plausible_v)
        self.temperatures = Channels(bench.sensors, _PLAUSIBLE_C)
        self._widest_a = (
            10 * bench.parallel * max(cell.limits.max_discharge_a, cell.limits.max_charge_a, cell.capacity_ah)
        )
        self.time_s = self.current_a = self.fresh_a = self._current_seen_s = math.nan
        self.dt_s = self.current_age_s = self.silence_s = 0.0
        self.contactor_closed: bool | None = None
        self.bleed_a: Floats | None = None
        self.cell_currents_a = self._shared_a = np.zeros(1)  # this sample's, through one cell of each group or of all
        self._measures_current, self._parallel = bench.measures_current, bench.parallel
        # With fewer or more sensors than cells, they are taken to be spaced evenly along the string.
        nearest = (np.arange(bench.series) + 0.5) * bench.sensors // bench.series
        self._sensor_of_cell = None if bench.sensors in (0, 1, bench.series) else nearest.astype(int)
        self._no_temperature = None if bench.sensors else np.full(1, math.nan)
        # The least that a cell's voltage should move, for each amp and each amp-second of the pack's.
        self._v_per_a = cell.resistance_ohm() / bench.parallel
        self._v_per_as = float(np.diff(cell.ocv_v([0.4, 0.8]))[0]) / 0.4 / (3600 * cell.capacity_ah * bench.parallel)
        self._drawn_as = self._flowing_a = 0.0

    @property
    def complete(self) -> bool:
        """Whether every channel has given a plausible reading, and none is implausible now."""
        volts, heat = self.voltages, self.temperatures
        faulty = volts.unread or heat.unread or volts.implausible[0] or heat.implausible[0]
        return not faulty and (math.isfinite(self.current_a) or not self._measures_current)

    @property
    def cell_temperatures_c(self) -> Floats:
        """This sample's, for each cell or for all."""
        if self._no_temperature is not None:
            return self._no_temperature
        fresh = self.temperatures.fresh
        return fresh if self._sensor_of_cell is None else fresh[self._sensor_of_cell]

    def take(self, sample: Sample) -> None:
        time_s, current_a = float(sample.time_s), float(sample.current_a)
        if abs(current_a) > self._widest_a:  # protection still acts on it, but nothing counts it
            current_a *= math.inf
        self.fresh_a = current_a
        self.dt_s = 0.0 if math.isnan(self.time_s) else time_s - self.time_s
        self.time_s, self.contactor_closed = time_s, sample.contactor_closed
        self._shared_a[0], self.bleed_a = current_a / self._parallel, sample.bleed_a
        self.cell_currents_a = self._shared_a
        if sample.bleed_a is not None and np.count_nonzero(sample.bleed_a):
            self.cell_currents_a = self._shared_a + np.nan_to_num(sample.bleed_a) / self._parallel
        self._drawn_as += self._flowing_a * self.dt_s
        if not math.isnan(current_a):
            self.current_a, self._current_seen_s = current_a, time_s
            self._flowing_a = current_a if math.isfinite(current_a) else self._flowing_a
        elif math.isnan(self._current_seen_s):
            self._current_seen_s = time_s
        self.current_age_s = time_s - self._current_seen_s if self._measures_current else 0.0
        self.voltages.take(sample.voltage_v, time_s, self._v_per_a * self._flowing_a + self._v_per_as * self._drawn_as)
        self.temperatures.take(sample.temperature_c, time_s, 0.0)
        silent = math.isnan(current_a) and np.isnan(sample.voltage_v).all() and np.isnan(sample.temperature_c).all()
        self.silence_s = self.silence_s + self.dt_s if silent else 0.0
