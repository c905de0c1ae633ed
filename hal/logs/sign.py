"""Tells the current's sign from the format, from a mode column, and from how the voltage answers it."""

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs import unsigned
from hal.logs.formats import OWN, Format

_LEAST_ANSWER_V, _LEAST_TREND_V = 0.002, 0.02
_FEWEST_AGAINST_A_TREND = 4
_SIGNS, _WORDS = {"discharge": 1, "charge": -1}, {1: "discharge", -1: "charge"}
ASSUMED = "as in a profile that does not say"
_BOTH_WAYS = "its current never changes sign, but under it the voltage both rises and falls."
_NAME_THE_MODE = "name the column that tells charge from discharge (--column mode=NAME), or add one."
_SAY_WHICH = "Say which it is (--positive charge, or --positive discharge)."
_UNSIGNED_OR_NOT = f"{_BOTH_WAYS} If it is unsigned, {_NAME_THE_MODE} If not: {_SAY_WHICH}"


def _voltage_evidence(current_a: Floats, voltage_v: Floats, fewest_steps: int = 1) -> int:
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


def _steady_changes_v(current_a: Floats, voltage_v: Floats) -> Floats:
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
        if _voltage_evidence(current_a, voltage_v) < 0:
            raise InputError("the current has no sign, and the voltage does not bear out the mode column.")
        return current_a, "unsigned, so taken from the mode column", []

    answer, changes_v = _voltage_evidence(current_a, voltage_v), _steady_changes_v(current_a, voltage_v)
    trend = int(np.sign(changes_v.sum())) * bool(
        abs(changes_v.sum()) > max(0.8 * np.abs(changes_v).sum(), _LEAST_TREND_V)
    )
    trend = trend or _overall_trend(current_a, voltage_v)
    if conflicting := answer == -trend != 0:  # a few steps can mislead, as where a charge turns to constant voltage
        answer = _voltage_evidence(current_a, voltage_v, _FEWEST_AGAINST_A_TREND)
    one_signed = not by_mode and unsigned.is_one_signed(current_a)
    both_ways = one_signed and unsigned.turns_back(*_read_together(np.abs(current_a), voltage_v))
    if one_signed and maker is not OWN:
        ways = unsigned.directions(np.abs(current_a), voltage_v)
        if unsigned.is_evident(np.abs(current_a), voltage_v, changes_v, ways):
            if ways is not None and not stated:
                warning = "its current has no sign, so each charge and discharge is told by how the voltage jumps."
                return np.abs(current_a) * ways + 0.0, "unsigned, so taken from the voltage's jumps", [warning]
            if not stated:
                raise InputError(_UNSIGNED_OR_NOT)
            both_ways = True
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
    if not sign and both_ways:
        raise InputError(_UNSIGNED_OR_NOT)
    if not sign:
        raise InputError(f"nothing in it shows whether a positive current is charge or discharge. {_SAY_WHICH}")
    words = f"{_WORDS[sign]} is positive, {why}"
    if answer == -sign and not stated:
        raise InputError(f"by its voltage, {_WORDS[answer]} is positive here, but {words}. {_SAY_WHICH}")
    warnings = [f"{words}, but its voltage suggests otherwise. {_SAY_WHICH}"] * ((answer or trend) == -sign)
    if conflicting and "voltage" in why:
        warnings = [f"{words}, though its steps and its trend disagree. If that is wrong: {_SAY_WHICH}"]
    if both_ways:
        return (
            sign * current_a + 0.0,
            words,
            [f"{_BOTH_WAYS} If it is unsigned, its charge is miscounted: {_NAME_THE_MODE}"],
        )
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
