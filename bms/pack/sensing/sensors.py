"""What the pack's sensors last said, how long ago, and whether they follow the load."""

import math
from functools import cached_property

import numpy as np

from bms.pack.kernels.sensing import Moment, Sensed, Sensing
from bms.pack.kernels.structs import as_records
from bms.pack.sensing import current, response
from bms.pack.sensing.channels import Channels
from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.jit import pinned
from hal import BenchInfo, Command, Sample
from hal.messages import Samples

_PLAUSIBLE_C = (-55.0, 150.0)
_VALUES_IN_A_BLOCK = 2**15


class Sensors:
    """The pack's latest readings, which are all that a protection rule may go by. Kernels keep them up to date.

    Attributes:
        now: All that has been sensed, up to the last sample.
        voltages: The cells'. `held` is each last plausible reading. `lowest` and `highest` are a value and its index.
        temperatures: Likewise, the sensors'.
        current: The pack's. `held_a` is the last reading, and `commanded_a` what was asked for.
        contactor_closed: This sample's feedback, or None.
        most_rows: How many samples may wait at once.
        moments: A row for each sample that has been taken in since the estimators last ran.
        rows: How many those are.
    """

    def __init__(self, cell: Cell, bench: BenchInfo) -> None:
        self.stale_after_s, self.temperature_stale_after_s = bench.stale_after_s, max(bench.stale_after_s, 10.0)
        self.now = now = Sensed(bench.parallel, self.stale_after_s, self.temperature_stale_after_s, math.nan)
        self.voltages = Channels(bench.series, cell.limits.plausible_v, now.voltages)
        self.temperatures = Channels(bench.sensors, _PLAUSIBLE_C, now.temperatures)
        self.current, self.curve, now.up_to_date = now.current, response.OcvCurve(cell), True
        current.prepare(now.current, cell, bench)
        response.prepare(now.response, cell)
        now.stuck_voltage.drop_v = cell.resistance_ohm() * cell.capacity_ah
        now.stuck_voltage.slope_v = float(cell.ocv_v(0.8) - cell.ocv_v(0.4)) / 0.4
        self.contactor_closed: bool | None = None
        self.last_seen_open = False  # by the contactor's feedback, which a sample may lack
        self.charge_allowed = self.discharge_allowed = True  # by a board's own switches
        self.board_soc = math.nan  # this sample's, only to be shown
        self._command: Command | None = None
        self._by_voltage, self._counts = False, (bench.series, bench.sensors)
        self.rows, self.most_rows = 1, 1 + _VALUES_IN_A_BLOCK // (8 + bench.series + bench.sensors)
        self.moments = (Moment * self.most_rows)()
        by_cell = "read_voltage_v", "read_bleed_a", "current_a", "voltage_v", "temperature_c"
        self.sensing: Sensing = pinned(
            Sensing(
                sensed=as_records(now),
                voltages=self.voltages.history,
                temperatures=self.temperatures.history,
                drops=response.drops_table(cell),
                # With fewer or more sensors than cells, they are taken to be spaced evenly along the string.
                sensor_of_cell=((np.arange(bench.series) + 0.5) * bench.sensors // bench.series).astype(np.int64),
                moments=as_records(self.moments),
                read_temperature_c=np.zeros((self.most_rows, bench.sensors)),
                **{name: np.zeros(bench.series) for name in ("bled", "bleed_a")},
                **{name: np.zeros(self.most_rows) for name in ("read_time_s", "read_current_a", "dt_s")},
                **{name: np.zeros((self.most_rows, bench.series)) for name in by_cell},
            )
        )

    @property
    def time_s(self) -> float:
        return self.now.time_s

    @cached_property
    def times_and_currents(self) -> Floats:
        """A view of `moments`, with a column for each."""
        return self.sensing.moments.view(float).reshape(self.most_rows, -1)[:, :2]

    @property
    def complete(self) -> bool:
        return self.now.complete

    @property
    def up_to_date(self) -> bool:
        return self.now.up_to_date

    @property
    def bleed_a(self) -> Floats | None:
        """None while no cell bleeds."""
        return self.sensing.bleed_a if self.now.bleeding else None

    def expect(self, command: Command) -> None:
        """Note the command that the next sample will show."""
        # What a command should cause stays the same, unless the voltage has a say in it.
        if command is not self._command or self._by_voltage:
            self._command, self._by_voltage = command, current.expect(self.current, command, self.voltages)

    def receive(self, sample: Sample) -> None:
        """Have it wait to be taken in."""
        # Storing would copy a single reading to every channel, so that unmeasured cells would look healthy.
        counts, bleed_a = (len(sample.voltage_v), len(sample.temperature_c)), sample.bleed_a
        if counts != self._counts or (bleed_a is not None and len(bleed_a) != counts[0]):
            raise InputError(
                "a sample must have {} voltages, {} temperatures, and no bleed current or one for each cell. This one "
                "has {} voltages and {} temperatures. Give NaN for a reading that is missing.".format(
                    *self._counts, *counts
                )
            )
        self._store(0, sample)
        self.contactor_closed, self.board_soc = sample.contactor_closed, sample.board_soc
        if sample.contactor_closed is not None:
            self.last_seen_open = not sample.contactor_closed
        if sample.charge_allowed is not None:
            self.charge_allowed = sample.charge_allowed
        if sample.discharge_allowed is not None:
            self.discharge_allowed = sample.discharge_allowed

    def receive_block(self, samples: Samples) -> None:
        """Likewise up to `most_rows` of a recording."""
        self._store(slice(len(samples.time_s)), samples)

    def _store(self, rows: int | slice, read: Sample | Samples) -> None:
        sensing = self.sensing
        sensing.read_time_s[rows], sensing.read_current_a[rows] = read.time_s, read.current_a
        sensing.read_voltage_v[rows], sensing.read_temperature_c[rows] = read.voltage_v, read.temperature_c
        sensing.read_bleed_a[rows] = 0.0 if read.bleed_a is None else read.bleed_a
