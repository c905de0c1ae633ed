"""Finds that a current was logged without a sign, and gives it its direction from how the voltage jumps."""

from itertools import pairwise

import numpy as np

from cells.support.arrays import Floats

_LEAST_JUMP_V, _LEAST_TREND_V = 0.005, 0.02
_LEAST_ONSET_V = 0.01
_PARTS, _LEAST_TURN = 24, 0.005  # the latter is a fraction of the voltage
_MOST_RUNS = 20_000
_RESTING, _UNDECIDED = 0.01, 0.005  # of the largest current, and of the sum of all


def is_one_signed(current_a: Floats) -> bool:
    return bool(min(np.nanmax(current_a), -np.nanmin(current_a)) < _RESTING * np.nanmax(np.abs(current_a)))


def is_evident(size_a: Floats, voltage_v: Floats, steady_changes_v: Floats, ways: Floats | None) -> bool:
    """Whether steady currents or their jumps show both directions. `ways` is what `directions` found."""
    swing_v = min(steady_changes_v.max(initial=0), -steady_changes_v.min(initial=0))
    if (swing_v and swing_v > 0.08 * abs(np.nanmedian(voltage_v))) or _onsets_disagree(size_a, voltage_v):
        return True
    return ways is not None and bool(min(np.nansum(size_a[ways == way]) for way in (1, -1)) > 0.05 * np.nansum(size_a))


def turns_back(size_a: Floats, voltage_v: Floats) -> bool:
    """Whether no resistance explains the voltage as that of a current which flows one way. It needs no jumps.

    Under such a current, the voltage with its drop taken out moves one way only. It is judged by its means over equal
    parts of the charge, which leaves out rests and smooths a load that varies.
    """
    flowing = size_a > 2 * _RESTING * size_a.max(initial=0)
    amps, volts = size_a[flowing], voltage_v[flowing]
    if len(amps) < 2 * _PARTS:
        return False
    firsts = np.unique(np.searchsorted(np.cumsum(amps), np.arange(_PARTS) * amps.sum() / _PARTS))
    amps, volts = (np.add.reduceat(each * amps, firsts) / np.add.reduceat(amps, firsts) for each in (amps, volts))
    ohms = np.linspace(0, 0.25 * abs(volts.mean()) / amps.max(), 500)[:, None]  # up to a drop of a quarter
    rising_v = np.concatenate([way * volts - ohms * amps for way in (1, -1)])  # as a charge, and as a discharge
    turn_v = (np.maximum.accumulate(rising_v, axis=1) - rising_v).max(axis=1).min()
    return bool(turn_v > max(_LEAST_TURN * abs(volts.mean()), 0.2 * np.ptp(volts)))


def directions(size_a: Floats, voltage_v: Floats) -> Floats | None:
    """For each row, 1 for discharge or -1 for charge. None unless the voltage shows that for nearly all the current."""
    known = np.flatnonzero(np.isfinite(size_a) & np.isfinite(voltage_v))
    amps, volts = size_a[known], voltage_v[known]
    if len(amps) < 4:
        return None
    flowing = amps > _RESTING * amps.max()
    least_a = 10 * _RESTING * amps.max()
    runs = np.flatnonzero(np.diff(np.r_[False, flowing, False])).reshape(-1, 2)
    if len(runs) > _MOST_RUNS:
        return None
    # The resistance that each start from rest shows, and each stop. It is positive for a discharge.
    edges = [[_jump(amps, volts, first, end, each, least_a) for each in (True, False)] for first, end in runs]
    if not (seen := [abs(each) for pair in edges for each in pair if each]):
        return None
    ohm, ways = float(np.median(seen)), np.zeros(len(amps))
    for (first, end), (at_start, at_stop) in zip(runs, edges, strict=True):
        cuts = [first, *_reversals(amps, volts, first, end, ohm), end]
        way = np.sign(at_start) or np.sign(at_stop) * (-1) ** len(cuts)
        for start, stop in pairwise(cuts):
            if way * _trend(amps[start:stop], volts[start:stop]) < 0:
                return None
            ways[start:stop], way = way, -way
        if ways[end - 1] * at_stop < 0:
            return None
    if amps[flowing & (ways == 0)].sum() > _UNDECIDED * amps.sum():
        return None
    # A small current at a run's end, such as a taper's, goes the way of that run.
    ways = ways[np.maximum.accumulate(np.arange(len(ways)) * (ways != 0))]
    return np.where(ways == 0, 1.0, ways)[np.maximum(np.searchsorted(known, np.arange(len(size_a)), "right") - 1, 0)]


def _jump(amps: Floats, volts: Floats, first: int, end: int, starting: bool, least_a: float) -> float:
    """In ohms, or zero if there is none that stands out from the voltage's drift."""
    rested, loaded, further = (first - 1, first, first + 1) if starting else (end, end - 1, end - 2)
    if not (0 <= rested < len(amps) and first <= further < end):
        return 0.0
    fall_v, drift_v = volts[rested] - volts[loaded], volts[loaded] - volts[further]
    if abs(fall_v) < _LEAST_JUMP_V and first <= 2 * further - loaded < end:  # the voltage may be read a row later
        fall_v, drift_v = fall_v + drift_v, volts[further] - volts[2 * further - loaded]
    clear = abs(fall_v) > max(_LEAST_JUMP_V, 1.5 * abs(drift_v)) and amps[loaded] > least_a
    return float(fall_v / amps[loaded]) * bool(clear)


def _reversals(amps: Floats, volts: Floats, first: int, end: int, ohm: float) -> list[int]:
    """The rows at which the voltage jumps as a change of direction would make it, and not as a change of size would."""
    before, after, jump_v = amps[first : end - 1], amps[first + 1 : end], np.abs(np.diff(volts[first:end]))
    kept_v, reversed_v = ohm * np.abs(after - before), ohm * (after + before)
    beside_v = np.maximum(np.r_[0, jump_v[:-1]], np.r_[jump_v[1:], 0])[: len(jump_v)]
    clear = (jump_v > (kept_v + reversed_v) / 2) & (reversed_v - kept_v > 4 * _LEAST_JUMP_V) & (jump_v > 2 * beside_v)
    return list(first + 1 + np.flatnonzero(clear))


def _trend(amps: Floats, volts: Floats) -> int:
    """1 if the voltage falls while the current is steady, -1 if it rises, and 0 if it hardly moves."""
    steady = np.abs(np.diff(amps)) < 0.05 * amps[1:]
    moved_v = np.cumsum(np.diff(volts) * steady)
    if not len(moved_v) or abs(moved_v[-1]) < _LEAST_TREND_V or steady.mean() < 0.8:
        return 0
    return -int(np.sign(moved_v[-1]))


def _onsets_disagree(size_a: Floats, voltage_v: Floats) -> bool:
    """Whether the voltage jumps up as some steady currents begin from rest, and about as far down as others do."""
    before, first, after = size_a[:-3], size_a[2:-1], size_a[3:]
    onset = (np.maximum(before, size_a[1:-2]) < 0.05 * first) & (np.abs(after - first) < 0.05 * first)
    jump_v = voltage_v[3:] - voltage_v[1:-2]
    clear = onset & (first > 0.1 * np.nanmax(size_a)) & (np.abs(jump_v) > _LEAST_ONSET_V)
    ohms = jump_v[clear] / first[clear]
    return len(ohms) > 1 and bool(min(ohms.max(), -ohms.min()) > 0.3 * np.median(np.abs(ohms)))
