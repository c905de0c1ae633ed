"""What the pack's sensors last said, how long ago, and whether they follow the load."""

import math

import numpy as np

from bms.kernels.survey import ChannelHistory, survey
from bms.pack.current import Current
from bms.pack.response import Response
from cells import Cell
from cells.kernels.pinned import pinned
from cells.support.arrays import Floats
from hal import BenchInfo, Command, Mode, Sample

_PLAUSIBLE_C = (-55.0, 150.0)
# Even on LFP's plateau, a reading with 1 mV steps changes within 8 points of charge. This slope makes that 40 mV.
_LEAST_SLOPE_V, _FINE_STEP_V = 0.5, 0.001


class Channels:
    """All the voltages, or all the temperatures. Each finding is a value and the index of the channel that has it."""

    def __init__(self, count: int, plausible: tuple[float, float]) -> None:
        arrays = {name: np.zeros(count) for name in ChannelHistory._fields[2:]}
        for name in ("held", "seen_s"):
            arrays[name][:] = math.nan
        self.history: ChannelHistory = pinned(ChannelHistory(float(plausible[0]), float(plausible[1]), **arrays))
        self.held: Floats = self.history.held
        self.fresh: Floats = self.history.fresh
        self.resolution = math.inf  # the smallest change that any has shown
        self.take(np.full(count, math.nan), math.nan, 0.0)

    def take(self, values: Floats, time_s: float, expected: float) -> None:
        found = survey(self.history, np.ascontiguousarray(values, dtype=float), time_s, expected)
        self.lowest, self.highest, self.oldest, self.implausible, self.stuck, self.frozen = found[:6]
        self.unread, self.largest_fall, self.largest_rise, finest = found[6:]
        if finest < self.resolution:
            self.resolution = finest

    def ages_s(self, time_s: float) -> Floats:
        return np.asarray(time_s - self.history.seen_s)


class Sensors:
    def __init__(self, cell: Cell, bench: BenchInfo) -> None:
        self.voltages = Channels(bench.series, cell.limits.plausible_v)
        self.temperatures = Channels(bench.sensors, _PLAUSIBLE_C)
        self.current, self.response = Current(cell, bench), Response(cell)
        self.time_s = math.nan
        self.dt_s = self.silence_s = 0.0
        self.contactor_closed: bool | None = None
        self.charge_allowed = self.discharge_allowed = True  # by a board's own switches
        self.unwatched_cells = False
        self.bleed_a: Floats | None = None  # None while no cell bleeds
        self.cell_currents_a = self._shared_a = np.zeros(1)  # this sample's, through one cell of each group or of all
        self._measures_current, self._parallel = bench.measures_current, bench.parallel
        self.stale_after_s, self.temperature_stale_after_s = bench.stale_after_s, max(bench.stale_after_s, 10.0)
        # With fewer or more sensors than cells, they are taken to be spaced evenly along the string.
        nearest = (np.arange(bench.series) + 0.5) * bench.sensors // bench.series
        self._sensor_of_cell = None if bench.sensors in (0, 1, bench.series) else nearest.astype(int)
        self._no_temperature = None if bench.sensors else np.full(1, math.nan)
        # The least that a cell's voltage should move, for each 1C and for its whole capacity.
        self._drop_v = cell.resistance_ohm() * cell.capacity_ah
        self._slope_v = float(np.diff(cell.ocv_v([0.4, 0.8]))[0]) / 0.4
        self._expected_v = self._peak_charge_rate = 0.0

    @property
    def complete(self) -> bool:
        """Whether every channel has given a plausible reading, and none is implausible now."""
        volts, heat = self.voltages, self.temperatures
        faulty = volts.unread or heat.unread or volts.implausible[0] or heat.implausible[0]
        return not faulty and (math.isfinite(self.current.held_a) or not self._measures_current)

    @property
    def up_to_date(self) -> bool:
        """Whether no channel is stale."""
        return (
            self.voltages.oldest[0] <= self.stale_after_s
            and self.current.age_s <= self.stale_after_s
            and self.temperatures.oldest[0] <= self.temperature_stale_after_s
        )

    @property
    def cell_temperatures_c(self) -> Floats:
        """This sample's, for each cell or for all."""
        if self._no_temperature is not None:
            return self._no_temperature
        fresh = self.temperatures.fresh
        return fresh if self._sensor_of_cell is None else fresh[self._sensor_of_cell]

    def expect(self, command: Command) -> None:
        """Note the command that the next sample will show."""
        string_v = float(self.voltages.held.sum()) if command.setpoint.mode is Mode.POWER else math.nan
        self.current.expect(command, string_v, self.voltages.highest[0])

    def take(self, sample: Sample) -> None:
        time_s, current, heat = float(sample.time_s), self.current, self.temperatures
        self.dt_s = 0.0 if math.isnan(self.time_s) else time_s - self.time_s
        self.time_s, self.contactor_closed, self.unwatched_cells = (
            time_s,
            sample.contactor_closed,
            sample.unwatched_cells,
        )
        if sample.charge_allowed is not None:
            self.charge_allowed = sample.charge_allowed
        if sample.discharge_allowed is not None:
            self.discharge_allowed = sample.discharge_allowed
        current.take(float(sample.current_a), time_s, self.dt_s, self.voltages.highest[0])
        self._shared_a[0] = current.fresh_a / self._parallel
        self.cell_currents_a, self.bleed_a = self._shared_a, None
        if sample.bleed_a is not None and np.count_nonzero(sample.bleed_a):
            self.bleed_a = np.nan_to_num(sample.bleed_a)
            self.cell_currents_a = self._shared_a + self.bleed_a / self._parallel
        self.response.take(current.flowing_a / current.one_c_a, self.dt_s, heat.highest[0] + heat.stuck[0])
        self._follow_load()
        self.voltages.take(sample.voltage_v, time_s, self._expected_v)
        heat.take(sample.temperature_c, time_s, self.response.heating_k)
        silent = (
            math.isnan(current.fresh_a) and np.isnan(sample.voltage_v).all() and np.isnan(sample.temperature_c).all()
        )
        self.silence_s = self.silence_s + self.dt_s if silent else 0.0

    def _follow_load(self) -> None:
        """Move the voltage that a working channel follows. A charger that holds the voltage keeps it still."""
        rate, before = self.response.rate, self.response.previous_rate
        self._peak_charge_rate = max(self._peak_charge_rate, -rate) if rate < 0 else 0.0
        if 0 < -rate < 0.95 * self._peak_charge_rate and math.isnan(self.current.commanded_a):
            return
        resolution_v = self.voltages.resolution
        coarseness = resolution_v / _FINE_STEP_V if _FINE_STEP_V < resolution_v <= 20 * _FINE_STEP_V else 1.0
        slope_v = max(self._slope_v, _LEAST_SLOPE_V / coarseness)
        self._expected_v -= self._drop_v * (rate - before) + slope_v * before * self.dt_s / 3600
