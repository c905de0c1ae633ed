"""The readings of one kind, and what has been found in them."""

import math

import numpy as np

from bms.pack.kernels.survey import ChannelHistory, survey
from cells.support.arrays import Floats
from cells.support.jit import pinned


class Channels:
    """All the voltages, or all the temperatures. Each finding is a value and the index of the channel that has it."""

    def __init__(self, count: int, plausible: tuple[float, float]) -> None:
        arrays = {name: np.zeros(count) for name in ChannelHistory._fields[2:]}
        for name in ("held", "seen_s"):
            arrays[name][:] = math.nan
        self.history: ChannelHistory = pinned(ChannelHistory(float(plausible[0]), float(plausible[1]), **arrays))
        self.held: Floats = self.history.held
        self.fresh: Floats = self.history.fresh
        self.resolution = math.inf  # the smallest change that any has shown
        self.take(np.full(count, math.nan), math.nan, 0.0)

    def take(self, values: Floats, time_s: float, expected: float, moved: float = 0.0) -> None:
        found = survey(self.history, np.ascontiguousarray(values, dtype=float), time_s, expected, moved)
        self.lowest, self.highest, self.oldest, self.implausible, self.stuck, self.frozen, self.still = found[:7]
        self.unread, self.largest_fall, self.largest_rise, finest = found[7:]
        if finest < self.resolution:
            self.resolution = finest

    def ages_s(self, time_s: float) -> Floats:
        return np.asarray(time_s - self.history.seen_s)
