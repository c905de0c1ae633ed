"""Tells the current's sign from the format, from a mode column, and from how the voltage answers it."""

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs import unsigned
from hal.logs.formats import OWN, PLAIN, Format

_LEAST_ANSWER_V, _LEAST_JUMP_V, _LEAST_TREND_V = 0.002, 0.01, 0.02
_FEWEST_AGAINST_A_TREND = 4
_SIGNS, _WORDS = {"discharge": 1, "charge": -1}, {1: "discharge", -1: "charge"}
ASSUMED = "as in a profile that does not say"
_BOTH_WAYS = "its current never changes sign, but under it the voltage both rises and falls."
_SAY_WHICH = "Say which it is (--positive charge, or --positive discharge)."


def voltage_evidence(current_a: Floats, voltage_v: Floats, fewest_steps: int = 1) -> int:
    """1 if the voltage falls as this current rises, so that discharge is positive; -1 if it rises; 0 if unclear."""
    current_a, voltage_v = _read_together(current_a, voltage_v)
    if len(current_a) < 4:
        return 0
    # Loggers may take the two readings a sample apart, so each change is measured across three intervals.
    steps = 1 + np.flatnonzero(np.abs(np.diff(current_a)[1:-1]) > 0.1 * np.abs(current_a).max())
    step_a, answer_v = current_a[steps + 2] - current_a[steps - 1], voltage_v[steps + 2] - voltage_v[steps - 1]
    votes = -(step_a * np.sign(answer_v))[np.abs(answer_v) > _LEAST_ANSWER_V]
    # Steps of noise in a resting cell's current get no answer from the voltage, and so have no say.
    if len(votes) < max(0.2 * len(steps), fewest_steps) or abs(votes.sum()) <= 0.6 * np.abs(votes).sum():
        return 0
    return int(np.sign(votes.sum()))


def steady_changes_v(current_a: Floats, voltage_v: Floats) -> Floats:
    """For each stretch of steady current, how far the voltage fell, if that current is positive, or else rose."""
    current_a, voltage_v = _read_together(current_a, voltage_v)
    size_a = np.abs(current_a[1:])
    steady = (np.abs(np.diff(current_a)) <= 0.05 * size_a) & (size_a > 0.02 * size_a.max(initial=0))
    firsts, lasts = np.flatnonzero(np.diff(np.r_[False, steady, False])).reshape(-1, 2).T
    firsts = firsts + 3 * (lasts - firsts > 20)  # the voltage's jump may come a row or two late, and is no trend
    return np.asarray(np.sign(current_a[firsts]) * (voltage_v[firsts] - voltage_v[lasts]))


def settle_sign(
    current_a: Floats, voltage_v: Floats, modes: Floats | None, maker: Format, stated: str | None, profile: bool
) -> tuple[Floats, str, list[str]]:
    """The current as positive on discharge, the reason in words, and any doubts."""
    if not np.nanmax(np.abs(current_a), initial=0) > 0:
        return current_a, "no current flows", []
    by_mode = [] if modes is None else _signs_by_mode(current_a, modes)
    if modes is not None and len(set(by_mode)) == 2 and not stated:
        # A row of another mode, such as the last of a step, goes the way of the one before it.
        way = modes[np.maximum.accumulate(np.arange(len(modes)) * (modes != 0))]
        current_a = np.abs(current_a) * np.where(way == 0, 1.0, way)
        if voltage_evidence(current_a, voltage_v) < 0:
            raise InputError("the current has no sign, and the voltage does not bear out the mode column.")
        return current_a, "unsigned, so taken from the mode column", []

    answer, changes_v = voltage_evidence(current_a, voltage_v), steady_changes_v(current_a, voltage_v)
    trend = int(np.sign(changes_v.sum())) * bool(
        abs(changes_v.sum()) > max(0.8 * np.abs(changes_v).sum(), _LEAST_TREND_V)
    )
    trend = trend or _overall_trend(current_a, voltage_v)
    if conflicting := answer == -trend != 0:  # a few steps can mislead, as where a charge turns to constant voltage
        answer = voltage_evidence(current_a, voltage_v, _FEWEST_AGAINST_A_TREND)
    if not by_mode and maker is not OWN and _seems_unsigned(current_a, voltage_v, changes_v):
        if stated:
            warning = f"{_BOTH_WAYS} Is it unsigned?"
            return _SIGNS[stated] * current_a + 0.0, f"{stated} is positive, as stated", [warning]
        if (ways := unsigned.directions(np.abs(current_a), voltage_v)) is None:
            raise InputError(
                "the current never changes sign, but under it the voltage both rises and falls. If it is unsigned, "
                f"name the column that tells charge from discharge (--column mode=NAME). If not: {_SAY_WHICH}"
            )
        warning = "its current has no sign, so each charge and discharge is told by how the voltage jumps."
        return np.abs(current_a) * ways + 0.0, "unsigned, so taken from the voltage's jumps", [warning]
    usual = _SIGNS.get(maker.positive, 0)
    sources = (
        (_SIGNS.get(stated or "", 0), "as stated"),
        (by_mode[0] if by_mode else 0, "by the mode column"),
        (usual * maker.fixed, f"as {maker.name} writes it"),
        (answer, "by the voltage's answer to steps in the current"),
        (trend, "by the voltage's trend under a steady current"),
        (usual, "as is usual with these headings"),
        (int(profile), ASSUMED),
    )
    sign, why = next((source for source in sources if source[0]), (0, ""))
    if not sign:
        raise InputError(f"nothing in it shows whether a positive current is charge or discharge. {_SAY_WHICH}")
    words = f"{_WORDS[sign]} is positive, {why}"
    if answer == -sign and not stated:
        raise InputError(f"by its voltage, {_WORDS[answer]} is positive here, but {words}. {_SAY_WHICH}")
    warnings = [f"{words}, but its voltage suggests otherwise. {_SAY_WHICH}"] * ((answer or trend) == -sign)
    if conflicting and "voltage" in why:
        warnings = [f"{words}, though its steps and its trend disagree. If that is wrong: {_SAY_WHICH}"]
    if maker is PLAIN and not by_mode and _is_one_signed(current_a) and _drifts_both_ways(current_a, voltage_v):
        warnings.append(f"{_BOTH_WAYS} If it is unsigned, the charge is miscounted: add a column for the direction.")
    agreed = (answer or trend) == sign and "voltage" not in why
    return sign * current_a + 0.0, words + ", and the voltage agrees" * agreed, warnings


def _read_together(current_a: Floats, voltage_v: Floats) -> tuple[Floats, Floats]:
    """The rows that have both."""
    known = np.isfinite(current_a) & np.isfinite(voltage_v)
    return current_a[known], voltage_v[known]


def _overall_trend(current_a: Floats, voltage_v: Floats) -> int:
    """From rest, a charge cannot end below the voltage that it began at, nor a discharge above it."""
    current_a, voltage_v = _read_together(current_a, voltage_v)
    if len(current_a) < 4 or abs(current_a[0]) > 0.05 * np.abs(current_a).max():
        return 0
    one_way, fall_v = abs(current_a.sum()) > 0.95 * np.abs(current_a).sum(), voltage_v[0] - voltage_v[-1]
    return int(np.sign(current_a.sum() * fall_v)) * bool(
        one_way and abs(fall_v) > max(0.01 * voltage_v[0], _LEAST_TREND_V)
    )


def _signs_by_mode(current_a: Floats, modes: Floats) -> list[int]:
    """What the discharging rows and the charging rows each make of a positive current. They agree if it is signed."""
    flowing = [current_a[(modes == way) & (np.abs(current_a) > 0)] * way for way in (1, -1)]
    return [int(np.sign(each.sum())) for each in flowing if len(each) and abs(each.sum()) > 0.8 * np.abs(each).sum()]


def _onsets_disagree(size_a: Floats, voltage_v: Floats) -> bool:
    """Whether the voltage jumps up as some steady currents begin from rest, and about as far down as others do."""
    before, first, after = size_a[:-3], size_a[2:-1], size_a[3:]
    onset = (np.maximum(before, size_a[1:-2]) < 0.05 * first) & (np.abs(after - first) < 0.05 * first)
    jump_v = voltage_v[3:] - voltage_v[1:-2]
    clear = onset & (first > 0.1 * np.nanmax(size_a)) & (np.abs(jump_v) > _LEAST_JUMP_V)
    ohms = jump_v[clear] / first[clear]
    return len(ohms) > 1 and bool(min(ohms.max(), -ohms.min()) > 0.3 * np.median(np.abs(ohms)))


def _is_one_signed(current_a: Floats) -> bool:
    return bool(min(np.nanmax(current_a), -np.nanmin(current_a)) < 0.01 * np.nanmax(np.abs(current_a)))


def _drifts_both_ways(current_a: Floats, voltage_v: Floats) -> bool:
    """Whether, while the current is steady, the voltage moves far up at one time and far down at another."""
    current_a, volts = _read_together(current_a, voltage_v)
    size_a = np.abs(current_a)
    steady = (np.abs(np.diff(size_a)) <= 0.05 * size_a[1:]) & (size_a[1:] > 0.02 * size_a.max(initial=0))
    if steady.sum() < 20:
        return False
    drift_v = np.cumsum(np.diff(volts) * steady)
    swings_v = [(np.maximum.accumulate(each) - each).max() for each in (drift_v, -drift_v)]
    return bool(
        min(swings_v) > max(0.015 * np.median(volts), 0.12 * max(swings_v), 15 * np.median(np.abs(np.diff(volts))))
    )


def _seems_unsigned(current_a: Floats, voltage_v: Floats, changes_v: Floats) -> bool:
    if not _is_one_signed(current_a):
        return False
    swings = len(changes_v) and min(changes_v.max(), -changes_v.min()) > 0.08 * abs(np.nanmedian(voltage_v))
    if swings or _onsets_disagree(np.abs(current_a), voltage_v):
        return True
    ways = unsigned.directions(np.abs(current_a), voltage_v)
    return ways is not None and min(np.nansum(np.abs(current_a)[ways == each]) for each in (1, -1)) > 0.05 * np.nansum(
        np.abs(current_a)
    )
