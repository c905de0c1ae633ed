"""The simulated DSP bench, in this process."""

import math

import numpy as np

import cells
from cells.support.arrays import Floats
from hal.bench import Bench
from hal.messages import Command, Sample
from hal.raw import Calibration
from hal.sim.options import SimOptions
from hal.sim.rig import Rig


class SimBench(Bench):
    """A simulated DSP bench: a string of cells, a supply and load, a contactor and ADCs."""

    Options = SimOptions
    has_reference = True

    def __init__(self, options: SimOptions, cell: cells.Cell) -> None:
        self.simulation = self._rig = Rig(cell, options)
        self._calibration = Calibration(self._rig.hello)
        super().__init__(self._rig.hello.info("sim", real=False), options)

    @classmethod
    def from_options(cls, options: SimOptions, cell: cells.Cell | None) -> Bench:
        return cls(options, cell or cells.load())

    def reference_soc(self) -> Floats:
        return self._rig.plant.soc

    def _read(self) -> Sample:
        raw = self._rig.tick()
        if self._rig.unplugged:
            return Sample(
                raw.time_us / 1e6, math.nan, np.full(self.info.series, math.nan), np.full(self.info.sensors, math.nan)
            )
        return self._calibration.sample(raw)

    def _write(self, command: Command) -> None:
        self._rig.apply(command)
