"""Adds the rows without which a log's current, held from each row to the next, would move the wrong charge."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cells.support.arrays import Floats, Ints
from hal.logs import clock, gaps

if TYPE_CHECKING:
    from hal.logs.log import Log

ADDED_ROWS = "added_rows"  # in the metadata of a log that has been corrected
_LEAST_SHARE = 0.01  # of all the charge moved; for less, steps are left as they are


def corrected(log: "Log", counters_ah: Sequence[Floats] = (), name: Callable[[Ints], str] | None = None) -> "Log":
    """Every reader ends here. A `Log` that was made in Python comes here as it is first used.

    `counters_ah` are a file's columns of amp-hours, and `name` says where some of its rows are.
    """
    if ADDED_ROWS in log.facts:
        return log
    name = name or (lambda rows: clock.listed("sample", rows + 1))
    starts, warnings = _step_starts(log)
    current_a = log.current_a.copy()
    current_a[np.array(starts.before, int) - 1] = starts.current_a  # as a gap after such a row will see it
    bridges, more = gaps.bridge(log.time_s, current_a, log.voltage_v, counters_ah, name)
    before, time_s, added_a = (np.r_[first, second] for first, second in zip(starts, bridges, strict=True))
    order, before = np.lexsort((time_s, before)), before.astype(int)
    given = {"time_s": time_s, "current_a": added_a}
    arrays: dict[str, Any] = {}
    for key, values in vars(log).items() if len(before) else ():
        if isinstance(values, np.ndarray):
            added = np.nan if "voltage" in key else given.get(key, values[before - 1])[order]
            arrays[key] = np.insert(values.astype(float), before[order], added, axis=0)
    told = (*log.warnings, *(f"{log.name}: {each}" for each in (*more, *warnings)))
    return replace(log, **arrays, warnings=told, facts={**log.facts, ADDED_ROWS: len(before)})


def _step_starts(log: "Log") -> tuple[gaps.AddedRows, list[str]]:
    """A cycler may log the end of a step and not the start of the next, which then begins at that end."""
    dt_s, change_a = np.diff(log.time_s), np.abs(np.diff(log.current_a))
    before_s, across_s, after_s = dt_s[:-2], dt_s[1:-1], dt_s[2:]
    # The wait across the change is far longer than the old step's last, and just the new step's own.
    late = (across_s > 3 * before_s) & (before_s > 0) & (np.abs(after_s - across_s) < 0.1 * across_s)
    rows = 1 + np.flatnonzero(late & (change_a[1:-1] > 3 * (change_a[:-2] + change_a[2:])))
    at_stake_as = float(change_a[rows] @ dt_s[rows])
    if at_stake_as <= _LEAST_SHARE * np.nansum(np.abs(log.current_a[:-1]) * dt_s):
        return gaps.AddedRows([], [], []), []
    warning = (
        f"{len(rows)} steps have no row at their start. Each is taken to begin at the row before, "
        f"or the last current would run on and miscount up to {at_stake_as / 3600:.3g} Ah."
    )
    return gaps.AddedRows(list(rows + 1), list(log.time_s[rows]), list(log.current_a[rows + 1])), [warning]
