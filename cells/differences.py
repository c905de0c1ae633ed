"""How each cell of a pack differs from the median cell."""

import math
from typing import NamedTuple

import numpy as np

from cells.cell import Cell
from cells.support.arrays import Floats

EVERY_S = 60.0  # closer samples add nothing
FEWEST_CELLS = 3

_DAY_S, _MEMORY_DAYS = 86400.0, 30.0
_ERROR_LASTS_S, _ERROR_LASTS_SOC = 7200.0, 0.03  # samples closer than this share their error
_SOCS = np.linspace(0, 1, 401)
# Standard deviations of a voltage, in volts and as a fraction of the drop: what all cells share, and each one's own.
_SHARED_V, _SHARED_DROP, _OWN_V, _OWN_DROP = 0.01, 0.15, 0.002, 0.03
_LEAST_STD = 0.002  # of a difference in SOC
_SLOPE_STD = 0.15  # of the OCV curve's slope, as a fraction
# A cell at another SOC has another drop and hysteresis. For a unit of lag, that may pass for this much of a difference:
_SEEMING_CAPACITY, _SEEMING_RESISTANCE = 0.5, 2.0
_PRIOR_STDS = np.array([0.3, 0.2, 1.0, 0.03, 0.003])  # of each term of the regression


class Difference(NamedTuple):
    value: Floats
    std: Floats


class Estimates(NamedTuple):
    """For each cell, how much worse it is than the median cell."""

    capacity: Difference  # less, as a fraction
    resistance: Difference  # more, as a fraction
    self_discharge: Difference  # more, in SOC a day
    charge: Difference  # less, in SOC, now
    at_full: Difference  # less, in SOC, when the median cell is full

    @property
    def usable(self) -> float:
        """The charge between the first cell's being full and the first's being empty, over the median cell's."""
        lag, per_soc = self.at_full.value, 1 - self.capacity.value
        return float(((1 - lag) * per_soc).min() + (lag * per_soc).min())


class Differences:
    """A regression for each cell of how far its SOC lies below the median cell's, with both read from the voltage:

        lag = imbalance + (less capacity) × (1 - SOC) + self-discharge × time
              + ((more resistance) × drop + the channel's offset) / slope

    An error in the cell file, or in the current, is the same for all cells and cancels. It does not cancel between
    the cells' estimators, which may each explain it in another way.
    """

    def __init__(self, cell: Cell, series: int) -> None:
        self._curve_v, terms = np.maximum.accumulate(cell.ocv_v(_SOCS)) + 1e-4 * _SOCS, len(_PRIOR_STDS)
        self._normal, self._moments = np.zeros((series, terms, terms)), np.zeros((series, terms))
        self._squares, self._weight, self._bled = np.zeros(series), 0.0, np.zeros(series)
        self.last_s, self._days, self._soc = -math.inf, 0.0, 0.5

    def take(self, time_s: float, soc: float, source_v: Floats, drop_v: float, bled: Floats) -> None:
        """`soc` and `drop_v` are the median cell's.

        `source_v` is each voltage, less what the median cell's load and hysteresis add. `bled` is the SOC that
        balancing has taken from each cell so far.
        """
        elapsed_s = time_s - self.last_s
        weight = min(elapsed_s / _ERROR_LASTS_S + abs(soc - self._soc) / _ERROR_LASTS_SOC, 1.0)
        self._days += elapsed_s / _DAY_S if self._weight else 0.0
        self.last_s, self._soc, self._bled = time_s, soc, bled - median(bled)
        lag, std, soc_per_v = self._lags(source_v, drop_v)
        terms = self._terms(soc_per_v, drop_v) / std[:, None]
        kept, lag = math.exp(-elapsed_s / _DAY_S / _MEMORY_DAYS), (lag - self._bled) / std
        self._normal = kept * self._normal + weight * terms[:, :, None] * terms[:, None, :]
        self._moments = kept * self._moments + weight * terms * lag[:, None]
        self._squares, self._weight = kept * self._squares + weight * lag**2, kept * self._weight + weight

    def estimates(self) -> Estimates:
        covariance = np.linalg.inv(self._normal + np.diag(_PRIOR_STDS**-2))
        terms = np.einsum("cij,cj->ci", covariance, self._moments)
        scatter = (self._squares - (terms * self._moments).sum(axis=1)) / max(self._weight, 1.0)
        covariance *= np.maximum(scatter, 1.0)[:, None, None]
        stds, now = np.sqrt(np.einsum("cii->ci", covariance)), self._terms(0 * self._bled, 0.0)

        def lag_at(soc: float) -> Difference:
            now[:, 1] = 1 - soc
            std = np.sqrt(np.einsum("ci,cij,cj->c", now, covariance, now))
            return Difference((terms * now).sum(axis=1) + self._bled, std)

        lag, at_full = lag_at(self._soc), lag_at(1.0)
        ends = at_full, lag_at(0.0)
        apart = np.abs(np.clip(0, *np.sort([end.value for end in ends], axis=0)))  # at every SOC
        may_be_apart = apart + 2 * np.minimum(*(end.std for end in ends))
        # Where the file's slope is wrong, a lag seems to grow and shrink. A small cell's is largest at one end.
        seeming = _SLOPE_STD * np.abs([end.value for end in ends]).max(axis=0) / max(self._days, 1e-6)
        return Estimates(
            Difference(
                1 - 1 / np.maximum(1 + terms[:, 1], 0.1), np.hypot(stds[:, 1], _SEEMING_CAPACITY * may_be_apart)
            ),
            Difference(terms[:, 2], np.hypot(stds[:, 2], _SEEMING_RESISTANCE * apart)),
            Difference(terms[:, 3], np.hypot(stds[:, 3], seeming)),
            lag,
            at_full,
        )

    def _terms(self, soc_per_v: Floats, drop_v: float) -> Floats:
        terms = np.empty((len(soc_per_v), len(_PRIOR_STDS)))
        terms[:] = 1.0, 1.0 - self._soc, 0.0, self._days, 0.0
        terms[:, 2], terms[:, 4] = drop_v * soc_per_v, soc_per_v
        return terms

    def _lags(self, source_v: Floats, drop_v: float) -> tuple[Floats, Floats, Floats]:
        """Each cell's, its standard deviation, and the lag that a volt would seem to be."""
        shared_v, own_v = _SHARED_V + _SHARED_DROP * abs(drop_v), _OWN_V + _OWN_DROP * abs(drop_v)
        # The curve is far from straight, so each error is tried at two standard deviations.
        shared, both = 2 * shared_v * np.array([0, -1, 1, 0, 0]), 2 * own_v * np.array([0, 0, 0, -1, 1])
        middle = np.interp(median(source_v) + shared, self._curve_v, _SOCS)
        lags = middle[:, None] - np.interp(source_v + (shared + both)[:, None], self._curve_v, _SOCS)
        std = np.abs(lags[1:] - lags[0]).max(axis=0) / 2 + _LEAST_STD
        apart_v = median(source_v) - source_v
        return lags[0], std, (lags[3] - lags[4] + np.abs(lags[0])) / (4 * own_v + np.abs(apart_v))  # of the chord


def median(values: Floats) -> float:
    """numpy's takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
