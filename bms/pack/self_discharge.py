"""How fast each cell falls behind the others."""

import math

import numpy as np

from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats

_EVERY_S, _RETRY_S, _DAY_S = 600.0, 60.0, 86400.0
_MEMORY_DAYS, _SHORTEST_DAYS = 30.0, 0.25
_LIGHT_RATE, _LEAST_SLOPE_V = 1 / 10, 0.3
_ALIKE_SAMPLES = 12.0  # how many in a row share an error
# Standard deviations, in SOC: of one sample, and before any data, of each term of the regression.
_SAMPLE_STD, _TERM_STDS = 0.002, np.array([1.0, 0.1, 0.05, 1.0])


class SelfDischarge:
    """A regression of each cell's SOC less the median's, read from its voltage under a light load:

        difference = imbalance + (capacity's share) × SOC + (resistance's share) × C-rate - self-discharge × time

    It needs a sloping OCV curve, so LFP gives samples only near its ends.
    """

    def __init__(self, cell: Cell, series: int) -> None:
        self._cell, self._due_s, self._first_s = cell, -math.inf, math.nan
        self._normal, self._moments, self._squares = np.zeros((4, 4)), np.zeros((4, series)), np.zeros(series)
        self._days, self._behind = 0.0, np.zeros(series)

    def take(self, sensors: Sensors, soc: Floats) -> None:
        if sensors.time_s < self._due_s:
            return
        rate, voltage_v = sensors.current.held_a / sensors.current.one_c_a, sensors.voltages.held
        if not abs(rate) < _LIGHT_RATE:
            return
        self._due_s = sensors.time_s + _RETRY_S
        if not (sensors.complete and sensors.up_to_date and np.isfinite(soc).all()):
            return
        middle = float(np.median(soc))
        if not (slope_v := float(self._cell.ocv_slope_v(middle))) > _LEAST_SLOPE_V:
            return
        self._due_s = sensors.time_s + _EVERY_S
        self._first_s = sensors.time_s if math.isnan(self._first_s) else self._first_s
        days = (sensors.time_s - self._first_s) / _DAY_S
        kept, self._days = math.exp((self._days - days) / _MEMORY_DAYS), days
        self._behind = (np.median(voltage_v) - voltage_v) / slope_v
        terms = np.array([1.0, middle - 0.5, rate, days])
        self._normal = kept * self._normal + np.outer(terms, terms)
        self._moments = kept * self._moments + np.outer(terms, self._behind)
        self._squares = kept * self._squares + self._behind**2

    def estimate(self) -> tuple[Floats, Floats, Floats]:
        """For each cell: the SOC that it loses in a day, its standard deviation, and how far behind it was last."""
        if self._days < _SHORTEST_DAYS:
            return 0 * self._behind, np.full(len(self._behind), math.inf), self._behind
        inverse = np.linalg.inv(self._normal + np.diag(_ALIKE_SAMPLES * (_SAMPLE_STD / _TERM_STDS) ** 2))
        terms = inverse @ self._moments
        residual = (self._squares - (terms * self._moments).sum(axis=0)) / self._normal[0, 0]
        variance = _ALIKE_SAMPLES * np.maximum(residual, _SAMPLE_STD**2) * inverse[-1, -1]
        return terms[-1], np.sqrt(variance), self._behind
