"""A load that changes in steps, and what a sample period makes of it."""

import hashlib
from bisect import bisect_right

import numpy as np

from cells.support.arrays import Floats


class Waveform:
    """Each value holds from its time to the next. After the last time it starts again."""

    def __init__(self, time_s: Floats, values: Floats) -> None:
        self._time_s: list[float] = (time_s - time_s[0]).tolist()
        self._values: list[float] = values.tolist()
        self._areas: list[float] = np.r_[0.0, np.cumsum(values * np.diff(time_s))].tolist()
        self.duration_s: float = self._time_s[-1]
        self._changes_s: list[float] = [*self._levels()[0][1:].tolist(), self.duration_s]
        self.extremes: tuple[float, float] = float(values.max()), float(values.min())

    @property
    def digest(self) -> str:
        return hashlib.sha256(np.array([*self._time_s, *self._values]).tobytes()).hexdigest()[:16]

    def mean(self, start_s: float, span_s: float) -> float:
        """The mean, not one value, so that a slow bench moves the same charge as a fast one."""
        return (self._area(start_s + span_s) - self._area(start_s)) / span_s

    def steady_for_s(self, time_s: float, slack_s: float) -> float:
        """How long the value at this time lasts. A change within `slack_s` counts as made."""
        time_s = (time_s + slack_s) % self.duration_s
        return self._changes_s[bisect_right(self._changes_s, time_s)] - time_s + slack_s

    def worst_averaged(self, period_s: float, tolerance: float) -> tuple[float, float]:
        """A value that no period's mean comes near, and the nearest mean: of several, the largest, or else zeros.

        Near is within `tolerance`, as a fraction of the largest value of all.
        """
        start_s, end_s, values = self._levels()
        # A value that lasts two periods fills one of them. A shorter one touches three at the most.
        edges_s: Floats = np.add.outer(np.floor(start_s / period_s + 1e-6), np.arange(3)) * period_s
        means = self._means(edges_s, period_s)
        errors = np.where(edges_s < end_s[:, None] - 1e-6 * period_s, np.abs(means - values[:, None]), np.inf)
        least = errors.min(axis=1)  # infinite for a row that takes no time
        lost = np.flatnonzero(np.isfinite(least) & (least > tolerance * np.abs(values).max()))
        if not len(lost):
            return 0.0, 0.0
        row = lost[np.abs(values[lost]).argmax()]
        return float(values[row]), float(means[row, errors[row].argmin()])

    def averaged_fraction(self, period_s: float) -> float:
        """The integral of |mean - value| over that of |value|, if the rows are finer than the period."""
        rows_s = np.diff(self._time_s)
        if rows_s[rows_s > 0].min() > period_s * (1 - 1e-6):
            return 0.0
        start_s, end_s, values = self._levels()
        first_s, last_s = np.floor(np.array([start_s, end_s]) / period_s) * period_s  # those between are exact
        head_s = np.minimum(first_s + period_s, end_s) - start_s
        tail_s = np.where(last_s > first_s, end_s - last_s, 0.0)
        error = head_s @ np.abs(self._means(first_s, period_s) - values)
        error += tail_s @ np.abs(self._means(last_s, period_s) - values)
        return float(error / max((end_s - start_s) @ np.abs(values), 1e-12))

    def _levels(self) -> tuple[Floats, Floats, Floats]:
        """The start, end and value of each run of equal rows."""
        time_s, values = np.array(self._time_s), np.array(self._values)
        changes = np.flatnonzero(np.r_[True, np.diff(values) != 0])
        return time_s[changes], np.r_[time_s[changes[1:]], self.duration_s], values[changes]

    def _means(self, start_s: Floats, period_s: float) -> Floats:
        """Within one lap, whose last value is taken to go on."""
        edges_s = np.array([start_s, start_s + period_s])
        areas = np.interp(edges_s, self._time_s, self._areas)
        areas += self._values[-1] * np.maximum(edges_s - self.duration_s, 0.0)
        return np.asarray((areas[1] - areas[0]) / period_s)

    def _area(self, time_s: float) -> float:
        laps, time_s = divmod(time_s, self.duration_s)
        row: int = bisect_right(self._time_s, time_s) - 1
        return laps * self._areas[-1] + self._areas[row] + self._values[row] * (time_s - self._time_s[row])
