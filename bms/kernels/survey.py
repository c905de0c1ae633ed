"""One pass over a sample's channels of one kind."""

import math

from cells.kernels.jit import kernel
from cells.support.arrays import Floats

# The rows of `channels`.
HELD, SEEN_S, IMPLAUSIBLE, STRAIN_THEN, STRAIN_SINCE, ROWS = range(6)

Finding = tuple[float, int]  # a value, and the channel that has it


@kernel
def survey(
    channels: Floats, values: Floats, low: float, high: float, time_s: float, strain: float, believed: Floats
) -> tuple[Finding, Finding, Finding, Finding, Finding, int]:
    """Keep each channel's last plausible value, and fill `believed` with the plausible ones of this sample.

    `strain` is a quantity that a working channel follows. Returns the lowest and highest values, the greatest age,
    whether any is implausible, the most strain that any has sat through unchanged, and how many were never read.
    """
    lowest, highest, oldest, implausible, stuck = (math.nan, 0), (math.nan, 0), (0.0, 0), (0.0, 0), (0.0, 0)
    unread = 0
    for n in range(len(values)):
        value = values[n]
        believed[n] = math.nan
        if math.isnan(channels[SEEN_S, n]):
            channels[SEEN_S, n] = time_s
        if not math.isnan(value):
            channels[IMPLAUSIBLE, n] = not low <= value <= high
            if low <= value <= high:
                if value != channels[HELD, n]:
                    channels[STRAIN_THEN, n], channels[STRAIN_SINCE, n] = strain, 0.0
                channels[STRAIN_SINCE, n] = max(channels[STRAIN_SINCE, n], abs(strain - channels[STRAIN_THEN, n]))
                channels[HELD, n], channels[SEEN_S, n], believed[n] = value, time_s, value
        held = channels[HELD, n]
        if math.isnan(held):
            unread += 1
        else:
            lowest = lowest if lowest[0] <= held else (held, n)
            highest = highest if highest[0] >= held else (held, n)
        if time_s - channels[SEEN_S, n] > oldest[0]:
            oldest = (time_s - channels[SEEN_S, n], n)
        if channels[IMPLAUSIBLE, n] > implausible[0]:
            implausible = (1.0, n)
        if channels[STRAIN_SINCE, n] > stuck[0]:
            stuck = (channels[STRAIN_SINCE, n], n)
    return lowest, highest, oldest, implausible, stuck, unread
