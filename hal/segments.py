"""A sample period that a simulation divides between several setpoints, and what truly happens in it."""

from typing import NamedTuple

import numpy as np

from cells.support.arrays import Floats
from hal.messages import Setpoint


class Segment(NamedTuple):
    setpoint: Setpoint
    duration_s: float


class Trace(NamedTuple):
    """The true readings as each segment begins and ends. Its first current holds throughout, as a sample's does."""

    time_s: Floats  # (2 × segments,)
    readings: Floats  # a row for each time: the current, each voltage, then each temperature

    def signal(self, name: str) -> Floats:
        """`current_a`, `voltage_v` or `temperature_c`, with a column for each channel."""
        return split_readings(self.readings)[("current_a", "voltage_v", "temperature_c").index(name)]

    def moved(self) -> tuple[Floats, Floats]:
        """Each segment's charge in A·s and energy in J, positive on discharge."""
        charge_as = self.readings[::2, 0] * np.diff(self.time_s)[::2]
        return charge_as, charge_as * self.signal("voltage_v")[::2].sum(axis=1)


def split_readings(readings: Floats) -> tuple[Floats, Floats, Floats]:
    """Along the last axis: the current, the voltages and the temperatures."""
    series = readings.shape[-1] // 2
    return readings[..., :1], readings[..., 1 : 1 + series], readings[..., 1 + series :]
