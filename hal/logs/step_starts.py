"""A cycler may log the end of a step and not the start of the next. Held until the next row, its current runs on."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hal.logs.log import Log

_LEAST_SHARE = 0.01  # of all the charge moved; for less, a log is left as it is


def with_step_starts(log: "Log") -> "Log":
    """The log with a row for each such start: the new current at the old step's last time, and no voltage."""
    dt_s, change_a = np.diff(log.time_s), np.abs(np.diff(log.current_a))
    before_s, across_s, after_s = dt_s[:-2], dt_s[1:-1], dt_s[2:]
    # The wait across the change is far longer than the old step's last, and just the new step's own.
    late = (across_s > 3 * before_s) & (before_s > 0) & (np.abs(after_s - across_s) < 0.1 * across_s)
    rows = 1 + np.flatnonzero(late & (change_a[1:-1] > 3 * (change_a[:-2] + change_a[2:])))
    at_stake_as = float(change_a[rows] @ dt_s[rows])
    if at_stake_as <= _LEAST_SHARE * np.nansum(np.abs(log.current_a[:-1]) * dt_s):
        return log
    arrays: dict[str, Any] = {}
    for name, values in vars(log).items():
        if isinstance(values, np.ndarray):
            added = np.nan if "voltage" in name else values[rows + (name in ("current_a", "power_w"))]
            arrays[name] = np.insert(values, rows + 1, added, axis=0)
    warning = (
        f"{log.name}: {len(rows)} steps have no row at their start. Each is taken to begin at the row before, "
        f"or the last current would run on and miscount up to {at_stake_as / 3600:.3g} Ah."
    )
    return replace(log, **arrays, warnings=(*log.warnings, warning))
