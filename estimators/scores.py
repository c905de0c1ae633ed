"""Scores an estimate against a reference, a block at a time, so that a long run needs no memory."""

import math
from typing import Any

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from estimators import inputs
from estimators.base import Estimate

# An error within the first earns 5, and one beyond the last 0.
_GRADE_BOUNDS = np.array([0.005, 0.01, 0.02, 0.04, 0.08]) + 1e-12
_ROWS_KEPT = 2048


def _grade(error: Floats) -> Floats:
    """P(ε) of Sjöberg and Nagaraju."""
    return np.asarray(5 - np.searchsorted(_GRADE_BOUNDS, np.abs(error)), dtype=float)


def _ratio(total: float, count: float) -> float:
    return total / count if count else math.nan


class ErrorSize:
    """Leaves out NaN."""

    def __init__(self) -> None:
        self.count = 0
        self._squares = self._magnitudes = self.worst = 0.0

    def add(self, error: Floats) -> None:
        size = np.abs(error[np.isfinite(error)])
        self.count += size.size
        self._squares += float(np.square(size).sum())
        self._magnitudes += float(size.sum())
        self.worst = max(self.worst, float(size.max(initial=0.0)))

    @property
    def rms(self) -> float:
        return math.sqrt(_ratio(self._squares, self.count))

    @property
    def mean(self) -> float:
        return _ratio(self._magnitudes, self.count)


class InvalidEstimates:
    """Counts the estimates that are no SOC: NaN once a cell has had one, or far outside 0..1.

    A negative standard deviation is counted apart, since the SOC beside it can still be scored.
    """

    def __init__(self) -> None:
        self._started: Any = False
        self._count = self._negative_stds = self._samples = 0

    def add(self, soc: Floats, soc_std: Floats) -> None:
        self._negative_stds += int(np.count_nonzero(soc_std < 0))
        started = self._started | np.logical_or.accumulate(~np.isnan(soc), axis=0)
        self._count += int((started & ~(np.abs(soc - 0.5) <= 1)).sum())
        self._started, self._samples = started[-1], self._samples + soc.size

    @property
    def share(self) -> float:
        return self._count / max(self._samples, 1)

    @property
    def negative_std_share(self) -> float:
        return self._negative_stds / max(self._samples, 1)


class Course:
    """How each cell's error went: its start, its trend, its end, and an evenly thinned trace."""

    def __init__(self, first_guess: Floats) -> None:
        self._guess, self._first_ref, self._last = first_guess.copy(), first_guess * math.nan, first_guess * math.nan
        self._sums = np.zeros((5, len(first_guess)))  # of 1, t, t², e and e t, for a straight line
        self._trace, self._rows, self._stride = np.empty((0, 1 + len(first_guess))), 0, 1
        self._end_s = 0.0

    def add(self, elapsed_s: Floats, soc_ref: Floats, error: Floats) -> None:
        known, cells = np.isfinite(error), np.arange(error.shape[1])
        first, last = known.argmax(axis=0), len(known) - 1 - known[::-1].argmax(axis=0)
        fresh = np.isnan(self._first_ref) & known.any(axis=0)
        self._first_ref[fresh] = soc_ref[first, cells][fresh]
        self._guess = np.where(np.isnan(self._guess) & fresh, self._first_ref + error[first, cells], self._guess)
        self._last = np.where(known.any(axis=0), error[last, cells], self._last)
        powers = (elapsed_s / 3600) ** np.arange(3)[:, None]
        self._sums += np.vstack(
            [np.einsum("pk,kc->pc", powers, known), np.einsum("pk,kc->pc", powers[:2], np.where(known, error, 0))]
        )

        while (self._rows + len(error)) // self._stride > _ROWS_KEPT:
            self._trace, self._stride = self._trace[::2], 2 * self._stride
        kept = slice(-self._rows % self._stride, None, self._stride)
        self._trace = np.vstack([self._trace, np.column_stack([elapsed_s[kept], error[kept]])])
        self._rows, self._end_s = self._rows + len(error), float(elapsed_s[-1])

    def grades(self) -> dict[str, float]:
        """Each is the mean over the cells that have it."""
        count, hours, squares, errors, products = self._sums
        spread = count * squares - hours**2
        drift_per_h = (count * products - hours * errors) / np.where(spread > 1e-12 * count * squares, spread, math.nan)
        time_s, *traces = self._trace.T
        early = np.array(
            [
                np.interp(0.1 * self._end_s, time_s[ok], e[ok]) if (ok := np.isfinite(e)).any() else math.nan
                for e in traces
            ]
        )
        wrongness = np.abs(self._guess - self._first_ref) / np.where(self._first_ref > 0, self._first_ref, math.nan)
        grades: dict[str, Any] = {
            "k_drift": (drift_per_h, 1.0),
            "k_res": (self._last, 1.0),
            "k_trans": (early, wrongness),
        }
        means = {}
        for name, (error, factor) in grades.items():
            each = np.where(np.isfinite(error), _grade(error) * factor, math.nan)
            means[name] = _ratio(float(np.nansum(each)), int(np.isfinite(each).sum()))
        return means


class Scorer:
    def __init__(self, first_guess: Floats) -> None:
        """`first_guess` is NaN for a cell that had none. Its first estimate then stands in."""
        self._soc, self._std, self._voltage, self._course = ErrorSize(), ErrorSize(), ErrorSize(), Course(first_guess)
        self.invalid_estimates, self._first_s, self._last_s = InvalidEstimates(), math.nan, math.nan
        self._graded_s = self._scored_s = self._outside_s = self._bounded_s = 0.0

    def add_voltage(self, expected_v: Floats, measured_v: Floats) -> None:
        self._voltage.add(expected_v - measured_v)

    def add(self, time_s: Floats, soc: Floats, soc_std: Floats, soc_ref: Floats) -> None:
        """The last three are (samples, cells). Those before the first estimate, or with no reference, are left out."""
        if math.isnan(self._first_s):
            self._first_s = self._last_s = float(time_s[0])
        error, dt_s = soc - soc_ref, np.diff(time_s, prepend=self._last_s)
        self._last_s, known = float(time_s[-1]), np.isfinite(error)
        self.invalid_estimates.add(soc, soc_std)
        self._soc.add(error)
        self._std.add(soc_std[known])
        self._course.add(time_s - self._first_s, soc_ref, error)
        self._graded_s += float(dt_s @ (_grade(error) * known).sum(axis=1))
        self._scored_s += float(dt_s @ known.sum(axis=1))
        self._outside_s += float(dt_s @ (np.abs(error) > 3 * soc_std).sum(axis=1))
        self._bounded_s += float(dt_s @ (known & np.isfinite(soc_std)).sum(axis=1))

    def scores(self) -> dict[str, float]:
        """Without a reference, only the voltage error. A score that a method or a run cannot have is NaN."""
        scores = {}
        if self._soc.count:
            scores = {
                "rmse_pct": 100 * self._soc.rms,
                "mae_pct": 100 * self._soc.mean,
                "max_pct": 100 * self._soc.worst,
                "mean_std_pct": 100 * self._std.mean,
                "outside_3sigma_pct": 100 * _ratio(self._outside_s, self._bounded_s),
                "k_est": _ratio(self._graded_s, self._scored_s),
                **self._course.grades(),
            }
            if self.invalid_estimates.negative_std_share:
                scores["mean_std_pct"] = scores["outside_3sigma_pct"] = math.nan
        if self.invalid_estimates.share:  # to score only the samples that it got right would flatter it
            scores = dict.fromkeys(scores, math.nan)
        if self._voltage.count:
            scores |= {"voltage_rmse_mv": 1e3 * self._voltage.rms, "voltage_mae_mv": 1e3 * self._voltage.mean}
        return scores


def require_fractions(soc_ref: Floats) -> None:
    if (most := np.max(soc_ref, initial=0.0, where=np.isfinite(soc_ref))) > 1.5:
        raise InputError(f"soc_ref reaches {most:g}. It must be a fraction, so divide a percentage by 100.")


def score(
    time_s: Any, trace: Estimate, soc_ref: Any, voltage_v: Any = None, initial_soc: Any = None
) -> dict[str, float]:
    """Score an estimator's run against a reference.

    Args:
        time_s: The times that `Estimator.run` was given, (samples,).
        trace: What it returned.
        soc_ref: The reference SOC as fractions: (samples,), or (samples, cells).
        voltage_v: The measured voltages, to score the predicted ones too.
        initial_soc: The guess that it was given, for `k_trans`.

    Returns:
        `rmse_pct`, `mae_pct`, `max_pct` and `mean_std_pct` in points, `outside_3sigma_pct` of the time, the grades
            `k_est`, `k_drift`, `k_res` and `k_trans`, and `voltage_rmse_mv` and `voltage_mae_mv`. A score that the
            method or the run cannot have is NaN.

    Raises:
        InputError: A shape does not fit, or the reference is in percent.
    """
    samples = len(inputs.intervals_s(time_s))
    if np.ndim(getattr(trace, "soc", 0.0)) != 2 or len(trace.soc) != samples or not samples:
        raise InputError(f"trace must be what run() returned for these {samples} times.")
    shape = trace.soc.shape
    scorer = Scorer(inputs.first_guess(initial_soc, shape[1]))
    reference = np.broadcast_to(inputs.many_samples("soc_ref", soc_ref, samples, shape[1], shared=True), shape)
    require_fractions(reference)
    scorer.add(np.asarray(time_s, dtype=float), trace.soc, np.broadcast_to(trace.soc_std, shape), reference)
    if voltage_v is not None:
        scorer.add_voltage(
            trace.voltage_v, inputs.many_samples("voltage_v", voltage_v, samples, shape[1], shared=False)
        )
    return scorer.scores()
