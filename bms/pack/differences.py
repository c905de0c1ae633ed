"""How each cell differs from the pack's median cell."""

import math
from typing import NamedTuple

import numpy as np

from bms.pack.health import Health
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats

_EVERY_S, _DAY_S = 60.0, 86400.0
_MEMORY_DAYS = 30.0
_ERROR_LASTS_S, _ERROR_LASTS_SOC = 7200.0, 0.03  # samples closer than this share their error
_SOCS = np.linspace(0, 1, 401)
# Standard deviations of a voltage, in volts and as a fraction of the drop: what all cells share, and each one's own.
_SHARED_V, _SHARED_DROP, _OWN_V, _OWN_DROP = 0.01, 0.15, 0.002, 0.03
_LEAST_STD = 0.002  # of a difference in SOC
_SLOPE_STD = 0.15  # of the OCV curve's slope, as a fraction
_PRIOR_STDS = np.array([0.3, 0.2, 1.0, 0.03])  # of each term of the regression


class Difference(NamedTuple):
    value: Floats
    std: Floats


class Estimates(NamedTuple):
    """For each cell, how much worse it is than the median cell."""

    capacity: Difference  # less, as a fraction
    resistance: Difference  # more, as a fraction
    self_discharge: Difference  # more, in SOC a day
    charge: Difference  # less, in SOC, now


class Differences:
    """A regression for each cell of how far its SOC lies below the median cell's, with both read from the voltage:

        lag = imbalance + (less capacity) × (1 - SOC) + (more resistance) × drop / slope + self-discharge × time

    An error in the cell file, or in the current, is the same for all cells and cancels. It does not cancel between
    the cells' estimators, which may each explain it in another way.
    """

    def __init__(self, cell: Cell, series: int, health: Health) -> None:
        self._health = health
        self._curve_v = np.maximum.accumulate(cell.ocv_v(_SOCS)) + 1e-4 * _SOCS
        self._normal, self._moments = np.zeros((series, 4, 4)), np.zeros((series, 4))
        self._squares, self._weight, self._bled = np.zeros(series), 0.0, np.zeros(series)
        self._last_s, self._days, self._soc = -math.inf, 0.0, 0.5

    def take(self, sensors: Sensors) -> None:
        if sensors.bleed_a is not None:
            self._bled += sensors.bleed_a * sensors.dt_s / 3600 / sensors.current.one_c_a
        elapsed_s = sensors.time_s - self._last_s
        if elapsed_s < _EVERY_S or not (sensors.complete and np.isfinite(sensors.voltages.fresh).all()):
            return
        soc = _median(self._health.states[:, 0])
        if not math.isfinite(soc + sensors.current.held_a):
            return
        weight = min(elapsed_s / _ERROR_LASTS_S + abs(soc - self._soc) / _ERROR_LASTS_SOC, 1.0)
        self._days += elapsed_s / _DAY_S if self._weight else 0.0
        self._last_s, self._soc = sensors.time_s, soc
        lag, std, drop = self._lags(sensors.voltages.fresh, len(sensors.temperatures.held))
        terms = self._terms(drop) / std[:, None]
        kept, lag = math.exp(-elapsed_s / _DAY_S / _MEMORY_DAYS), (lag - self._bled + _median(self._bled)) / std
        self._normal = kept * self._normal + weight * terms[:, :, None] * terms[:, None, :]
        self._moments = kept * self._moments + weight * terms * lag[:, None]
        self._squares, self._weight = kept * self._squares + weight * lag**2, kept * self._weight + weight

    def estimates(self) -> Estimates:
        covariance = np.linalg.inv(self._normal + np.diag(_PRIOR_STDS**-2))
        terms = np.einsum("cij,cj->ci", covariance, self._moments)
        scatter = (self._squares - (terms * self._moments).sum(axis=1)) / max(self._weight, 1.0)
        covariance *= np.maximum(scatter, 1.0)[:, None, None]
        stds, now = np.sqrt(np.einsum("cii->ci", covariance)), self._terms(0 * self._bled)
        lag = (terms * now).sum(axis=1) + self._bled - _median(self._bled)
        # Where the file's slope is wrong, a steady lag seems to grow and shrink.
        seeming = _SLOPE_STD * lag / np.maximum(now[:, 3], 1e-6)
        return Estimates(
            Difference(1 - 1 / np.maximum(1 + terms[:, 1], 0.1), stds[:, 1]),
            Difference(terms[:, 2], stds[:, 2]),
            Difference(terms[:, 3], np.hypot(stds[:, 3], seeming)),
            Difference(lag, np.sqrt(np.einsum("ci,cij,cj->c", now, covariance, now))),
        )

    def _terms(self, drop: Floats) -> Floats:
        terms = np.empty((len(drop), 4))
        terms[:] = 1.0, 1.0 - self._soc, 0.0, self._days
        terms[:, 2] = drop
        return terms

    def _lags(self, voltage_v: Floats, temperatures: int) -> tuple[Floats, Floats, Floats]:
        """Each cell's, its standard deviation, and the lag that 100 % more resistance would seem to be."""
        own = self._health.cells
        drops_v = _median(own["resistance"]) * own["drop_v"]
        drop_v = _median(drops_v)
        if temperatures > 1:
            voltage_v = voltage_v + drops_v - drop_v  # a colder cell has more resistance, and that is no fault
        source_v = voltage_v - _median(self._health.off_ocv_v())
        shared_v, own_v = _SHARED_V + _SHARED_DROP * abs(drop_v), _OWN_V + _OWN_DROP * abs(drop_v)
        # The curve is far from straight, so each error is tried at two standard deviations.
        shared, both = 2 * shared_v * np.array([0, -1, 1, 0, 0]), 2 * own_v * np.array([0, 0, 0, -1, 1])
        middle = np.interp(_median(source_v) + shared, self._curve_v, _SOCS)
        lags = middle[:, None] - np.interp(source_v + (shared + both)[:, None], self._curve_v, _SOCS)
        std = np.abs(lags[1:] - lags[0]).max(axis=0) / 2 + _LEAST_STD
        apart_v = _median(source_v) - source_v
        soc_per_v = (lags[3] - lags[4] + np.abs(lags[0])) / (
            4 * own_v + np.abs(apart_v)
        )  # the chord's, or the tangent's
        return lags[0], std, drop_v * soc_per_v


def _median(values: Floats) -> float:
    """numpy's takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
