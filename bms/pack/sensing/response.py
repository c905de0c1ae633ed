"""Roughly how the cells answer the current, in voltage and in heat, by the cell file alone.

Protection uses this and no estimator, so that a wrong estimate cannot hide a fault or cause a trip.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.cell import Cell, thermal_of
from cells.support.arrays import Floats

_SHORT_S, _MEDIUM_S, _LONG_S = 5.0, 60.0, 1000.0
_TEMPERATURE_STEP_K = 5


class Drops(NamedTuple):
    """A cell's voltage drop for each 1C."""

    instant_v: float
    fast_v: float  # after 10 s
    slow_v: float  # what 10 min add to that


class Response:
    """Rates are C-rates, positive on discharge."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._drops = cell, dict[int, Drops]()
        self._thermal = thermal_of(cell)
        self.rate = self.previous_rate = self.first_rate = math.nan
        self.short_rate = self.medium_rate = self.long_rate = 0.0  # the rate's means over 5 s, 1 min and 1000 s
        self.drawn = 0.0  # net charge, as a fraction of the capacity
        self.heating_k = 0.0  # above the surroundings
        self._soc = np.linspace(0, 1, 501)
        self._ocv_v = np.maximum.accumulate(cell.ocv_v(self._soc))

    def take(self, rate: float, dt_s: float, temperature_c: float) -> None:
        """Move on by `dt_s` under the last rate. `temperature_c` is the cells' own, or NaN."""
        last = self.rate
        if math.isnan(last):
            last = self.first_rate = rate
        self.previous_rate, self.rate = last, rate
        self.drawn += last * dt_s / 3600
        self.short_rate += (last - self.short_rate) * dt_s / (dt_s + _SHORT_S)
        self.medium_rate += (last - self.medium_rate) * dt_s / (dt_s + _MEDIUM_S)
        self.long_rate += (last - self.long_rate) * dt_s / (dt_s + _LONG_S)
        drops, thermal = self.drops(temperature_c), self._thermal
        heat_w = self._cell.capacity_ah * last * (drops.fast_v * last + drops.slow_v * self.medium_rate / 2)
        settling_s = thermal.heat_capacity_j_per_k / thermal.cooling_w_per_k
        self.heating_k += (heat_w / thermal.cooling_w_per_k - self.heating_k) * dt_s / (dt_s + settling_s)

    def drops(self, temperature_c: float) -> Drops:
        """At 60 % SOC. An unknown temperature counts as 25 °C."""
        step = round((25.0 if math.isnan(temperature_c) else temperature_c) / _TEMPERATURE_STEP_K)
        if step not in self._drops:
            cell, at_c = self._cell, float(step * _TEMPERATURE_STEP_K)
            soc, voltage_v = cell.simulate([0, 10, 600], cell.capacity_ah, at_c, 0.6)
            instant_v, fast_v, total_v = (cell.ocv_v(soc, at_c) - voltage_v).tolist()
            self._drops[step] = Drops(instant_v, fast_v, max(total_v - fast_v, 0.0))
        return self._drops[step]

    def ocv_v(self, soc: float) -> float:
        """Level beyond full and empty."""
        return float(np.interp(soc, self._soc, self._ocv_v))

    def soc_at_ocv(self, ocv_v: Floats | float) -> Floats:
        """Beyond full and empty, it goes on at the curve's mean slope."""
        empty_v, full_v = self._ocv_v[0], self._ocv_v[-1]
        beyond = (ocv_v - np.clip(ocv_v, empty_v, full_v)) / (full_v - empty_v)
        return np.asarray(np.interp(ocv_v, self._ocv_v, self._soc) + beyond)
