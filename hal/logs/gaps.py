"""A gap in a log moves no charge, unless the data show that the current went on."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cells.support.arrays import Floats, Ints

_SHORTEST_GAP_S, _LONG_GAP_S = 120.0, 1800.0
_FILLED_EVERY_S = 300.0  # rows this close are no gap to an estimator or a fit either
_SAME, _STEADY_ROWS, _TREND_S, _NOISE_V = 0.1, 3, 600.0, 0.005


class AddedRows(NamedTuple):
    """Each has a current and no other reading, and comes before the log's row `before`."""

    before: list[int]
    time_s: list[float]
    current_a: list[float]


def find(time_s: Floats) -> Ints:
    """The rows that follow a silence of two minutes or more, and ten times as long as the steps beside it.

    For a silence of half an hour, one side will do, since a parked car may wake for a single row.
    """
    moves = np.flatnonzero(np.diff(time_s) > 0)
    steps_s = time_s[moves + 1] - time_s[moves]
    if not (steps_s > _SHORTEST_GAP_S).any() or len(steps_s) < 2:
        return np.empty(0, int)
    beside_s = np.maximum(np.r_[0, steps_s[:-1]], np.r_[steps_s[1:], 0])
    long = steps_s > max(_LONG_GAP_S, 100 * float(np.median(steps_s)))
    return np.asarray(1 + moves[(steps_s > _SHORTEST_GAP_S) & ((steps_s > 10 * beside_s) | long)])


def bridge(
    time_s: Floats, current_a: Floats, voltage_v: Floats, counters_ah: Sequence[Floats], name: Callable[[Ints], str]
) -> tuple[AddedRows, list[str]]:
    """The rows that make each gap move the right charge, and warnings. `name` says where some rows are in the file."""
    added, rows = AddedRows([], [], []), find(time_s)
    if not len(rows):
        return added, []
    read = np.asarray(np.isfinite(voltage_v).any(axis=1))
    mean_v = np.nansum(voltage_v, axis=1) / np.where(read, np.isfinite(voltage_v).sum(axis=1), np.nan)
    held_a = np.nan_to_num(current_a[np.maximum.accumulate(np.arange(len(time_s)) * np.isfinite(current_a))])
    counters = [_Counter(each, time_s, held_a, rows) for each in counters_ah]
    usual_s, went_on = float(np.median(np.diff(np.unique(time_s)))), np.zeros(len(rows), bool)
    for number, row in enumerate(rows.tolist()):
        start_s, gap_s = time_s[row - 1], time_s[row] - time_s[row - 1]
        first_s = min(usual_s, gap_s / 20)  # the last row's own current holds for its usual time
        counted = [each for counter in counters if (each := counter.across(row, held_a[row - 1])) is not None]
        if counted:
            moved_as = 3600 * max(counted, key=abs)
            mean_a = (moved_as - held_a[row - 1] * first_s) / (gap_s - first_s)
            went_on[number] = abs(moved_as) > 2 * abs(held_a[row - 1]) * usual_s + 0.01 * np.abs(held_a).max() * first_s
            steady = max(abs(mean_a - each) for each in held_a[row - 1 : row + 1]) < 0.02 * abs(mean_a)
            if went_on[number] and not steady:
                pieces = 1 + math.ceil(gap_s / _FILLED_EVERY_S)
                added.before.extend([row] * pieces)
                added.time_s.extend(np.linspace(start_s + first_s, time_s[row] - first_s, pieces))
                added.current_a.extend([mean_a] * pieces)
        elif held_a[row - 1]:
            # A row with a current alone, between rows with voltages, is how a file states the gap's mean current.
            stated = row > 1 and read[row - 2] and read[row] and not read[row - 1] and read.mean() > 0.6
            went_on[number] = stated or _same_and_agreeing(time_s, held_a, mean_v, row, rows)
        if held_a[row - 1] and not went_on[number]:
            added.before.append(row)
            added.time_s.append(start_s + first_s)
            added.current_a.append(0.0)
    outcomes = (~went_on, "No charge is counted there"), (went_on, "The data show that the current went on there")
    return added, [
        f"there is a gap of up to {np.diff(time_s)[rows[which] - 1].max():.0f} s before {name(rows[which])}. {words}."
        for which, words in outcomes
        if which.any()
    ]


class _Counter:
    """A column of amp-hours. It is believed in each direction in which it follows the current outside the gaps."""

    def __init__(self, counted_ah: Floats, time_s: Floats, current_a: Floats, gaps: Ints) -> None:
        self._steps_ah, self._most_ah = np.diff(counted_ah), 1.2 * np.abs(current_a).max() * np.diff(time_s) / 3600
        moved_ah = (current_a[:-1] + current_a[1:]) / 2 * np.diff(time_s) / 3600
        finest_ah = np.abs(self._steps_ah[np.abs(self._steps_ah) > 0]).min(initial=math.inf)
        usable = np.abs(self._steps_ah) <= self._most_ah + 1.5 * finest_ah  # not a reset
        usable[gaps - 1] = False
        self._gains = {}  # by the current's direction: whether it counts up or down
        for way in (1, -1):
            rows = usable & (way * moved_ah > 0)
            ratio = self._steps_ah[rows].sum() / max(way * moved_ah[rows].sum(), 1e-12)
            for scale in (1.0, 1000.0):  # a heading need not say that it is in mAh
                if 0.8 < abs(ratio) / scale < 1.25:
                    self._gains[way] = math.copysign(scale, ratio)

    def across(self, row: int, before_a: float) -> float | None:
        """The net discharge in the gap before a row, or None if this counter cannot tell."""
        step, way = float(self._steps_ah[row - 1]), int(np.sign(before_a))
        ways = [way] if way in self._gains else []
        if len(set(self._gains.values())) == len(self._gains):  # its own movement shows the direction
            ways += [each for each in self._gains if each != way and step]
        return next(
            (
                each * step / self._gains[each]
                for each in ways
                if 0 <= step / self._gains[each] <= self._most_ah[row - 1]
            ),
            None,
        )


def _same_and_agreeing(time_s: Floats, current_a: Floats, voltage_v: Floats, row: int, gaps: Ints) -> bool:
    """Whether one steady current flows on both sides, and the voltage has moved on as it was moving before."""
    before_a, gap_s = current_a[row - 1], time_s[row] - time_s[row - 1]
    first = min(int(np.searchsorted(time_s, time_s[row - 1] - _TREND_S)), max(row - _STEADY_ROWS, 0))
    same = np.abs(current_a[first : row + 2] - before_a) < _SAME * abs(before_a)
    steady_from = first + int(np.r_[0, 1 + np.flatnonzero(~same)].max())
    rows = np.arange(steady_from, row)
    rows, after_v = rows[np.isfinite(voltage_v[rows])], voltage_v[row : row + 10]
    if len(rows) < _STEADY_ROWS or np.isnan(after_v).all():
        return False
    rows, way = rows[min(len(rows) // 2, len(rows) - _STEADY_ROWS) :], -np.sign(before_a)  # a load's first sag is over
    scale = max(voltage_v[rows[-1]] / 3.7, 1.0)  # for the voltage of a whole pack
    moved_v = way * (after_v[np.isfinite(after_v)][0] - voltage_v[rows[-1]]) / scale
    drift_v = way * (voltage_v[rows[-1]] - voltage_v[rows[0]]) / scale
    expected_v = drift_v * gap_s / max(time_s[rows[-1]] - time_s[rows[0]], 1e-9)
    if expected_v > 2 * _NOISE_V:
        return bool(moved_v > 0.25 * expected_v)
    # On a plateau the voltage cannot disagree by much, so the charge must be modest too.
    seen_as = np.abs(current_a[:-1]) * np.diff(time_s)
    modest = abs(before_a) * gap_s <= seen_as.sum() - seen_as[gaps - 1].sum()
    return bool(moved_v > _NOISE_V or (moved_v > -_NOISE_V and modest))
