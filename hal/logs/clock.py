"""Checks a log's times, and mends the faults that have only one meaning."""

import numpy as np

from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError

_SHORTEST_GAP_S = 120.0
_DAY_S = 86400.0


class RunsBackwards(InputError):
    pass


def listed(place: str, lines: Ints | list[int]) -> str:
    more = f" and {len(lines) - 3:,} more" * (len(lines) > 3)
    return f"{place}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


def past_midnight(time_s: Floats) -> Floats:
    """A time of day, counted on through each midnight."""
    wraps = (time_s[:-1] > _DAY_S - 900) & (time_s[:-1] < _DAY_S) & (time_s[1:] < 900)
    return np.asarray(time_s + _DAY_S * np.r_[0, np.cumsum(wraps)])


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


def gaps(time_s: Floats) -> Ints:
    """The rows that follow a silence of two minutes or more, and ten times as long as the steps beside it."""
    moves = np.flatnonzero(np.diff(time_s) > 0)
    steps_s = time_s[moves + 1] - time_s[moves]
    beside_s = np.maximum(np.r_[0, steps_s[:-1]], np.r_[steps_s[1:], 0])[: len(steps_s)]
    return np.asarray(1 + moves[(steps_s > _SHORTEST_GAP_S) & (steps_s > 10 * beside_s) & (beside_s > 0)])
