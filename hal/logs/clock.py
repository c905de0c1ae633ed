"""Checks a log's times, and mends the faults that have only one meaning."""

import numpy as np

from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError

_DAY_S, _FEWEST_ROWS = 86400.0, 5


class RunsBackwards(InputError):
    pass


def listed(place: str, lines: Ints | list[int]) -> str:
    more = f" and {len(lines) - 3:,} more" * (len(lines) > 3)
    return f"{place}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


def is_newest_first(time_s: Floats) -> bool:
    steps_s = np.diff(time_s)
    return len(steps_s) > 1 and bool((steps_s < 0).sum() > max(0.9 * (steps_s != 0).sum(), 1))


def past_midnight(time_s: Floats) -> Floats:
    """A time of day, counted on through each midnight. A step's own time, which starts from zero, is none."""
    steps_s = np.diff(time_s)
    longest_s = (
        _DAY_S / 2 if time_s[0] > 900 else max(1800.0, 3 * float(np.median(np.abs(steps_s))) if len(steps_s) else 0)
    )
    wraps = (time_s[:-1] < _DAY_S) & (steps_s < 0) & (steps_s + _DAY_S < longest_s)
    return np.asarray(time_s + _DAY_S * np.r_[0, np.cumsum(wraps)])


def past_summer_time(time_s: Floats) -> tuple[Floats, list[str]]:
    """Local dates, counted on where the clocks go back by an hour."""
    steps_s = np.diff(time_s)
    if not (steps_s < 0).any():
        return time_s, []
    back = (steps_s < 0) & (steps_s + 3600 >= 0) & (steps_s + 3600 <= 3 * np.median(np.abs(steps_s)))
    if back.sum() != 1 or (steps_s[back.argmax() + 1 :][:1] > 1800).any():
        return time_s, []
    return time_s + 3600 * np.r_[0, np.cumsum(back)], [
        "its clock goes back by an hour, which is taken as summer time's end."
    ]


def joined(time_s: Floats, lines: Ints, place: str, dated_s: Floats | None) -> tuple[Floats, list[str]]:
    """Where the time starts again, as in a restart that was appended, it goes on: by the dates, or else at once."""
    steps_s = np.diff(time_s)
    usual_s = float(np.median(np.abs(steps_s))) if len(steps_s) else 0.0
    back = 1 + np.flatnonzero(steps_s < 0)
    back = back[np.r_[time_s, -np.inf][back + 1] < time_s[back - 1]]  # not a lone row
    lengths, under_a_header = np.diff(np.r_[0, back, len(time_s)]), lines[back] > lines[back - 1] + 1
    from_the_start = time_s[back] - time_s[0] <= 0.2 * (time_s[back - 1] - time_s[0])
    if not len(back) or lengths.min() < _FEWEST_ROWS or not (under_a_header | from_the_start).all():
        return time_s, []
    pauses_s = usual_s if dated_s is None else np.maximum(dated_s[back] - dated_s[back - 1], 0.0)
    shifts_s = np.zeros(len(time_s))
    shifts_s[back] = time_s[back - 1] - time_s[back] + pauses_s
    how = "with no pause" if dated_s is None else "after the pause that its dates show"
    return time_s + np.cumsum(shifts_s), [
        f"its time starts again at {listed(place, lines[back])}. It is taken as the same battery going on, {how}."
    ]


def mended(time_s: Floats, lines: Ints, place: str) -> tuple[Floats, list[str]]:
    """A lone row that steps back, between two that are in order, gets the time before it. Any other is an error."""
    if not len(back := 1 + np.flatnonzero(np.diff(time_s) < 0)):
        return time_s, []
    after_s = np.r_[time_s, -np.inf][back + 1]
    for row in back[after_s < time_s[back - 1]][:1] if len(back) <= 0.2 * len(time_s) else back[:1]:
        raise RunsBackwards(
            f"{place} {lines[row]}: time runs backwards, from {time_s[row - 1]:.10g} s to {time_s[row]:.10g} s. If it "
            "starts again at each step, name the test's own time (--column time=NAME). Or sort or split the file."
        )
    doubt = f"time runs backwards for one row at {listed(place, lines[back])}. Each keeps the time before it."
    return np.maximum.accumulate(time_s), [doubt]


def spread_out(time_s: Floats) -> tuple[Floats, list[str]]:
    """Where dates are so coarse that most rows share one, the rows are spaced evenly within it."""
    stamps_s, firsts, counts = np.unique(time_s, return_index=True, return_counts=True)
    if not 1 < len(stamps_s) < len(time_s) / 2:
        return time_s, []
    tick_s, room = float(np.diff(stamps_s).min()), counts.copy()
    room[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])  # the log began and ended in the middle of a tick
    firsts[0] -= room[0] - counts[0]
    time_s = time_s + tick_s * (np.arange(len(time_s)) - np.repeat(firsts, counts)) / np.repeat(room, counts)
    return time_s - time_s[0], [
        f"its dates move only every {tick_s:g} s, so the rows that share one are spaced evenly."
    ]
