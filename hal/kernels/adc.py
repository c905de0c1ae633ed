"""From analogue values to counts, and back."""

import math

from cells.support.arrays import Floats, Ints
from cells.support.jit import kernel

NO_READING = -1


@kernel
def digitise(values: Floats, noise: Floats, per_unit: Floats, at_zero: Floats, top: Ints, counts: Ints) -> None:
    """count = round((value + noise) × per_unit + at_zero), within 0..top."""
    for channel in range(len(values)):
        exact = (values[channel] + noise[channel]) * per_unit[channel] + at_zero[channel]
        counts[channel] = NO_READING if math.isnan(exact) else round(min(max(exact, 0.0), top[channel]))


@kernel
def calibrate(counts: Ints, scale: Floats, offset: Floats, top: Ints, values: Floats) -> None:
    """value = count × scale + offset.

    A count at either end of its range says only that the value lies beyond, so it becomes infinite.
    """
    for channel in range(len(counts)):
        count = counts[channel]
        if count < 0:
            values[channel] = math.nan
        elif count == 0:
            values[channel] = -math.inf * scale[channel]
        elif count >= top[channel]:
            values[channel] = math.inf * scale[channel]
        else:
            values[channel] = count * scale[channel] + offset[channel]
