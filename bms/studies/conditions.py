"""The wrong starts, poor sensors and worn cells under which estimators are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms.studies.trials import SensorErrors, rows_of
from cells.support.errors import InputError, unknown
from hal import Log

CONDITIONS = {
    "start": "the first guess is 20 points off",
    "offset": "as start, and the current reads C/50 high, then low",
    "voltage": "as start, and the voltage reads 10 mV high, then low",
    "mid-run": "started under load with a guess 30 points or more off, and scored from ten minutes on",
    "gain": "as start, and the current reads 2 % high, then low",
    "poll-10": "as start, and only one sample in ten seconds is seen",
    "poll-60": "as start, and only one sample in a minute is seen",
    "no-temp": "as start, and there is no temperature",
    "worn": "as start, and the cell has 80 % of its capacity and 125 % of its resistance",
}
USUAL = ("start", "offset", "voltage", "mid-run")
SETTLING_S = 600.0


class Case(NamedTuple):
    """What an estimator is shown, and told, in one trial."""

    condition: str
    detail: str
    log: Log
    guess: float
    unscored_s: float = 0.0


def chosen(given: str | Sequence[str]) -> list[str]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names:
        raise InputError("conditions must name at least one condition.")
    for name in names:
        if name not in [*CONDITIONS, "all"]:
            raise unknown("condition", str(name), [*CONDITIONS, "all"])
    return [name for name in CONDITIONS if name in names or "all" in names]


def cases(log: Log, pack_ah: float, conditions: Sequence[str]) -> Iterator[Case]:
    assert log.soc_ref is not None
    known = np.isfinite(log.soc_ref).any(axis=1)
    soc = np.interp(log.time_s, log.time_s[known], np.nanmean(log.soc_ref[known], axis=1))
    guess = float(np.clip(soc[0] - 0.2 if soc[0] >= 0.3 else soc[0] + 0.2, 0, 1))
    for condition in conditions:
        if condition == "start":
            yield Case(condition, f"guess {guess:.0%}", log, guess)
        elif condition == "mid-run":
            yield from _late_starts(log, soc)
        else:
            yield from (Case(condition, *each, guess) for each in as_seen(condition, log, pack_ah))


def as_seen(condition: str, log: Log, pack_ah: float) -> list[tuple[str, Log]]:
    """The log as a poorer sensor or a worn cell would give it, with a few words on each version."""
    match condition:
        case "offset":
            errors = {f"{a:+.3g} A": SensorErrors(current_offset_a=a) for a in (pack_ah / 50, -pack_ah / 50)}
        case "voltage":
            errors = {f"{1e3 * v:+g} mV": SensorErrors(voltage_offset_v=v) for v in (0.01, -0.01)}
        case "gain":
            errors = {f"{gain - 1:+.0%}": SensorErrors(current_gain=gain) for gain in (1.02, 0.98)}
        case "worn":  # the same voltages for four fifths of the current
            errors = {"80 % capacity": SensorErrors(current_gain=0.8)}
        case "no-temp":
            return [("no temperature", replace(log, temperature_c=None))]
        case _:
            period_s = int(condition.removeprefix("poll-"))
            rows = np.flatnonzero(np.isfinite(log.voltage_v).any(axis=1))
            first = np.unique(log.time_s[rows] // period_s, return_index=True)[1]
            return [(f"every {period_s} s", rows_of(log, rows[first]))]
    return [(detail, each.distorted(log)) for detail, each in errors.items()]


def _late_starts(log: Log, soc: np.ndarray) -> Iterator[Case]:
    starts = [
        (int(np.diff(soc < level).argmax()) + 1, wrong)
        for level, wrong in ((0.65, 0.35), (0.45, 0.8))
        if np.diff(soc < level).any()
    ]
    third = len(soc) // 3
    for row, wrong in starts or [(third, soc[third] + (0.3 if soc[third] < 0.5 else -0.3))]:
        if log.time_s[-1] - log.time_s[row] > 1.5 * SETTLING_S:
            detail = f"at {soc[row]:.0%}, guess {wrong:.0%}"
            yield Case("mid-run", detail, rows_of(log, slice(row, None)), float(wrong), SETTLING_S)
