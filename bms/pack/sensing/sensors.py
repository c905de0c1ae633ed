"""What the pack's sensors last said, how long ago, and whether they follow the load."""

import math

import numpy as np

from bms.pack.sensing.channels import Channels
from bms.pack.sensing.current import Current
from bms.pack.sensing.response import Response
from bms.pack.sensing.stuck_voltage import StuckVoltage
from cells import Cell
from cells.support.arrays import Floats
from hal import BenchInfo, Command, Mode, Sample

_PLAUSIBLE_C = (-55.0, 150.0)


class Sensors:
    """The pack's latest readings, which are all that a protection rule may go by.

    Attributes:
        voltages: The cells'. `held` is each last plausible reading. `lowest` and `highest` are a value and its index.
        temperatures: Likewise, the sensors'.
        current: The pack's. `held_a` is the last reading, and `commanded_a` what was asked for.
        contactor_closed: This sample's feedback, or None.
        time_s: This sample's time.
        dt_s: The time since the sample before.
    """

    def __init__(self, cell: Cell, bench: BenchInfo) -> None:
        self.voltages = Channels(bench.series, cell.limits.plausible_v)
        self.temperatures = Channels(bench.sensors, _PLAUSIBLE_C)
        self.current, self.response = Current(cell, bench), Response(cell)
        self.stuck_voltage = StuckVoltage(cell, self.voltages, self.current, self.response)
        self.time_s = math.nan
        self.dt_s = self.silence_s = 0.0
        self.contactor_closed: bool | None = None
        self.last_seen_open = False  # by the contactor's feedback, which a sample may lack
        self.charge_allowed = self.discharge_allowed = True  # by a board's own switches
        self.unwatched_cells = False
        self.board_soc = math.nan  # this sample's, only to be shown
        self.bleed_a: Floats | None = None  # None while no cell bleeds
        self.cell_currents_a = self._shared_a = np.zeros(1)  # this sample's, through one cell of each group or of all
        self._measures_current, self._parallel = bench.measures_current, bench.parallel
        self.stale_after_s, self.temperature_stale_after_s = bench.stale_after_s, max(bench.stale_after_s, 10.0)
        # With fewer or more sensors than cells, they are taken to be spaced evenly along the string.
        nearest = (np.arange(bench.series) + 0.5) * bench.sensors // bench.series
        self._sensor_of_cell = None if bench.sensors in (0, 1, bench.series) else nearest.astype(int)
        self._no_temperature = None if bench.sensors else np.full(1, math.nan)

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
        self.board_soc = sample.board_soc
        if sample.contactor_closed is not None:
            self.last_seen_open = not sample.contactor_closed
        if sample.charge_allowed is not None:
            self.charge_allowed = sample.charge_allowed
        if sample.discharge_allowed is not None:
            self.discharge_allowed = sample.discharge_allowed
        current.take(float(sample.current_a), time_s, self.dt_s, (self.voltages.lowest[0], self.voltages.highest[0]))
        self._shared_a[0] = current.fresh_a / self._parallel
        self.cell_currents_a, self.bleed_a = self._shared_a, None
        if sample.bleed_a is not None and np.count_nonzero(sample.bleed_a):
            self.bleed_a = np.nan_to_num(sample.bleed_a)
            self.cell_currents_a = self._shared_a + self.bleed_a / self._parallel
        self.response.take(current.flowing_a / current.one_c_a, self.dt_s, heat.highest[0] + heat.stuck[0])
        self.stuck_voltage.take(sample.voltage_v, time_s, self.dt_s, self.bleed_a)
        heat.take(sample.temperature_c, time_s, self.response.heating_k)
        silent = (
            math.isnan(current.fresh_a) and np.isnan(sample.voltage_v).all() and np.isnan(sample.temperature_c).all()
        )
        self.silence_s = self.silence_s + self.dt_s if silent else 0.0
