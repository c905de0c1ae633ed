"""What protection takes from the cell file: its drops, its heating and its OCV."""

import math

import numpy as np

from bms.pack.kernels.response import COLDEST_STEP, HOTTEST_STEP, TEMPERATURE_STEP_K, Drops, Response
from cells.cell import Cell, thermal_of
from cells.support.arrays import Floats
from cells.support.records import Records, new_records


def prepare(response: Response, cell: Cell) -> None:
    thermal = thermal_of(cell)
    response.capacity_ah, response.cooling_w_per_k = cell.capacity_ah, thermal.cooling_w_per_k
    response.settling_s = thermal.heat_capacity_j_per_k / thermal.cooling_w_per_k
    response.rate = response.previous_rate = response.first_rate = math.nan


def drops_table(cell: Cell) -> Records:
    at_c = TEMPERATURE_STEP_K * np.arange(COLDEST_STEP, HOTTEST_STEP + 1.0)
    soc, voltage_v = np.transpose(
        [cell.simulate([0, 10, 600], cell.capacity_ah, each, 0.6) for each in at_c], (1, 2, 0)
    )
    instant_v, fast_v, total_v = (cell.ocv_v(socs, at_c) - volts for socs, volts in zip(soc, voltage_v, strict=True))
    return new_records(Drops, len(at_c), instant_v=instant_v, fast_v=fast_v, slow_v=np.maximum(total_v - fast_v, 0.0))


class OcvCurve:
    """It never falls as the SOC rises."""

    def __init__(self, cell: Cell) -> None:
        self._soc = np.linspace(0, 1, 501)
        self._ocv_v = np.maximum.accumulate(cell.ocv_v(self._soc))

    def ocv_v(self, soc: float) -> float:
        """Level beyond full and empty."""
        return float(np.interp(soc, self._soc, self._ocv_v))

    def soc_at_ocv(self, ocv_v: Floats | float) -> Floats:
        """Beyond full and empty, it goes on at the curve's mean slope."""
        empty_v, full_v = self._ocv_v[0], self._ocv_v[-1]
        beyond = (ocv_v - np.clip(ocv_v, empty_v, full_v)) / (full_v - empty_v)
        return np.asarray(np.interp(ocv_v, self._ocv_v, self._soc) + beyond)
