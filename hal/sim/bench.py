"""The simulated DSP bench, in this process."""

import math

import cells
from cells.support.arrays import Floats
from hal.bench import Bench, BenchInfo
from hal.messages import Command, Sample
from hal.raw import Calibration
from hal.sim.options import SimOptions
from hal.sim.rig import Rig


class SimBench(Bench):
    """A simulated DSP bench: a string of cells, a supply and load, a contactor and ADCs."""

    Options = SimOptions
    has_reference = True

    def __init__(self, options: SimOptions, cell: cells.Cell) -> None:
        self._cell = cell
        super().__init__(self._build(options), options)

    @classmethod
    def from_options(cls, options: SimOptions, cell: cells.Cell | None) -> Bench:
        return cls(options, cell or cells.load())

    def reference_soc(self) -> Floats:
        return self.rig.true_soc

    def default_to_size(self, series: int | None, parallel: int | None, period_s: float | None = None) -> None:
        """Take each of these that the bench's own options leave open, unless it has run already."""
        stated = self.options
        series = stated.series or (None if stated.cells.count else series)
        size: dict[str, float | None] = {"series": series, "parallel": stated.parallel or parallel}
        if period_s and "period_s" not in stated.model_fields_set:
            size["period_s"] = period_s
        if self._time_s == -math.inf and (sized := stated.model_copy(update=size)) != stated:
            self.info, self.options = self._build(sized), sized

    def _build(self, options: SimOptions) -> BenchInfo:
        self.simulation = self.rig = Rig(self._cell, options)
        hello = self.rig.hello
        self._calibration, self.stop_delay_s = Calibration(hello), hello.watchdog_ms / 1e3 - hello.period_us / 1e6
        return hello.info("sim", real=False)

    def _read(self) -> Sample:
        raw = self.rig.tick()
        return self._calibration.no_readings(raw.time_us) if self.rig.unplugged else self._calibration.sample(raw)

    def _write(self, command: Command) -> None:
        self.rig.apply(command)
