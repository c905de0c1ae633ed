"""The charge and the energy that the pack holds."""

import numpy as np

from bms.pack.health import Health
from bms.pack.kernels.capability import pack_charge
from cells import Cell
from cells.support.arrays import Floats
from hal import BenchInfo


class Gauge:
    """The pack is empty when its first cell is, and full when its first cell is."""

    def __init__(self, cell: Cell, bench: BenchInfo, health: Health) -> None:
        self._health, self._capacity_ah = health, cell.capacity_ah * bench.parallel
        self._area_v = np.r_[0.0, np.cumsum(cell.ocv_v((np.arange(200) + 0.5) / 200)) / 200]

    def read(self, soc: Floats) -> tuple[float, float]:
        """The pack's SOC, and the watt-hours that a slow discharge would give."""
        pack_soc, energy_v = pack_charge(soc, self._health.cells, self._area_v)
        return pack_soc, energy_v * self._capacity_ah
