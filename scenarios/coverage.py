"""How much of a bound's window each of its channels was read for."""

import math

import numpy as np

from cells.support.arrays import Floats

# A channel may be stale for this fraction of the window, and for this many timeouts. That leaves room for the few
# samples between a dropout's trip and the end of the run.
_MOST_OF_WINDOW, _MOST_TIMEOUTS = 0.1, 10


class Coverage:
    """A reading stands for `timeout_s`, since not every bench has a new one in each sample. Then it is stale."""

    def __init__(self, channels: int, after_s: float, timeout_s: float) -> None:
        self._after_s, self._timeout_s, self._time_s = after_s, timeout_s, 0.0
        self._read_s, self._stale_s = np.full(channels, -math.inf), np.zeros(channels)
        self.latest = np.full(channels, math.nan)  # each channel's last reading

    def take(self, time_s: Floats, values: Floats) -> None:
        """Every row up to the window's end, with a column for each channel."""
        read = ~np.isnan(values)
        read_s = np.maximum(np.maximum.accumulate(np.where(read, time_s[:, None], -math.inf)), self._read_s)
        stale = time_s[:, None] - np.maximum(read_s, 0.0) > self._timeout_s + 1e-9
        self._stale_s += np.diff(np.maximum(np.r_[self._time_s, time_s], self._after_s)) @ stale
        last = values[len(values) - 1 - read[::-1].argmax(axis=0), np.arange(values.shape[1])]
        self.latest = np.where(np.isnan(last), self.latest, last)
        self._read_s, self._time_s = read_s[-1], float(time_s[-1])

    def worst(self, at_end: bool) -> tuple[int, str, bool]:
        """The channel that was seen least, what it lacked if anything, and whether that is too much for a pass."""
        oldest = int(self._read_s.argmin())
        if self._read_s[oldest] < self._after_s:
            return oldest, "had no reading", True
        if at_end:
            age_s = self._time_s - self._read_s[oldest]
            stale = bool(age_s > self._timeout_s + 1e-9)
            return oldest, f"had no reading in the last {age_s:g} s" * stale, stale
        stalest, window_s = int(self._stale_s.argmax()), self._time_s - self._after_s
        stale_s = float(self._stale_s[stalest])
        too_long = stale_s > min(_MOST_OF_WINDOW * window_s, _MOST_TIMEOUTS * self._timeout_s)
        return stalest, f"was stale for {stale_s:g} s of {window_s:g} s" * (stale_s > 0), too_long
