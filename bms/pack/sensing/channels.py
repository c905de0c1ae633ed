"""The readings of one kind, and what has been found in them."""

import math

import numpy as np

from bms.pack.kernels.survey import Channel, Survey
from cells.support.arrays import Floats
from cells.support.records import new_records


class Channels:
    """All the voltages, or all the temperatures. The arrays and the findings change in place."""

    def __init__(self, count: int, plausible: tuple[float, float], found: Survey) -> None:
        self.found, self.history = found, new_records(Channel, count, held=math.nan, seen_s=math.nan, fresh=math.nan)
        self.held: Floats = self.history["held"]
        self.fresh: Floats = self.history["fresh"]
        self.lowest, self.highest, self.oldest = found.lowest, found.highest, found.oldest
        found.low, found.high = plausible
        found.lowest.value, found.highest.value, found.unread, found.resolution = math.nan, math.nan, count, math.inf

    def ages_s(self, time_s: float) -> Floats:
        return np.asarray(time_s - self.history["seen_s"])
