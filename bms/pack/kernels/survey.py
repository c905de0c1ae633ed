"""One pass over a sample's channels of one kind."""

import math
from typing import NamedTuple

from cells.support.arrays import Floats
from cells.support.jit import kernel

Finding = tuple[float, int]  # a value, and the channel that has it

_NOISE_MEMORY = 100  # readings
# White noise reverses a reading's direction at two readings in three. A smooth or a coarse signal seldom does.
_NOISY_REVERSALS = 0.55
# On LFP's plateau, warming can cancel the OCV's rise for a long while, but a reading slows down before it stops.
_SLOWING, _FADING, _MOST_STILL = 12.0, 0.7, 2.5


class ChannelHistory(NamedTuple):
    """The plausible range, and an entry for each channel."""

    low: float
    high: float
    fresh: Floats  # this sample's plausible reading, or NaN
    held: Floats  # the last plausible reading
    seen_s: Floats
    previous: Floats  # the plausible reading before `held`
    previous_s: Floats
    implausible: Floats
    expected_then: Floats  # the expected signal when the reading last changed
    unseen: Floats  # how far the expected signal has moved since
    direction: Floats  # of the last change
    reversals: Floats  # the recent fraction of readings that reversed it, as of the last change
    repeats: Floats  # readings since the last change
    still: Floats  # the net charge moved since the last change
    still_before: Floats  # the most between recent changes


@kernel
def survey(
    channels: ChannelHistory, values: Floats, time_s: float, expected: float, moved: float
) -> tuple[Finding, Finding, Finding, Finding, Finding, Finding, Finding, int, float, float, float]:
    """Take in a sample. `expected` is a signal that a working channel follows, apart from a constant.

    `moved` is the charge since the last sample, in units of what must change a reading that has been changing often.
    Returns the lowest and highest values, the greatest age, whether any is implausible, the most that any has failed
    to follow, the most repeats of a noisy one, the most charge that has left one unchanged over what may, how many
    were never read, and this sample's largest fall, largest rise and smallest change.
    """
    lowest, highest, oldest, implausible = (math.nan, 0), (math.nan, 0), (0.0, 0), (0.0, 0)
    stuck, frozen, still = (0.0, 0), (0.0, 0), (0.0, 0)
    unread, fall, rise, finest = 0, 0.0, 0.0, math.inf
    for n in range(len(values)):
        value = values[n]
        channels.fresh[n] = math.nan
        channels.still[n] += moved
        if math.isnan(channels.seen_s[n]):
            channels.seen_s[n] = time_s
        if not math.isnan(value):
            channels.implausible[n] = not channels.low <= value <= channels.high
        if channels.low <= value <= channels.high:
            change = value - channels.held[n]
            if change == 0.0:
                channels.repeats[n] += 1
            else:
                if not math.isnan(change):
                    fall, rise, finest = max(fall, -change), max(rise, change), min(finest, abs(change))
                    kept = _NOISE_MEMORY / (_NOISE_MEMORY + 1 + channels.repeats[n])
                    reversed_now = change * channels.direction[n] < 0.0
                    channels.reversals[n] = kept * (channels.reversals[n] + reversed_now / _NOISE_MEMORY)
                    channels.direction[n] = change
                channels.expected_then[n], channels.unseen[n], channels.repeats[n] = expected, 0.0, 0.0
                channels.still_before[n] = max(abs(channels.still[n]), _FADING * channels.still_before[n])
                channels.still[n] = 0.0
            channels.unseen[n] = max(channels.unseen[n], abs(expected - channels.expected_then[n]))
            channels.previous[n], channels.previous_s[n] = channels.held[n], channels.seen_s[n]
            channels.held[n], channels.seen_s[n], channels.fresh[n] = value, time_s, value
        held = channels.held[n]
        if math.isnan(held):
            unread += 1
        else:
            lowest = lowest if lowest[0] <= held else (held, n)
            highest = highest if highest[0] >= held else (held, n)
        if time_s - channels.seen_s[n] > oldest[0]:
            oldest = (time_s - channels.seen_s[n], n)
        if channels.implausible[n] > implausible[0]:
            implausible = (1.0, n)
        if channels.unseen[n] > stuck[0]:
            stuck = (channels.unseen[n], n)
        if channels.reversals[n] > _NOISY_REVERSALS and channels.repeats[n] > frozen[0]:
            frozen = (channels.repeats[n], n)
        ratio = abs(channels.still[n]) / min(1.0 + _SLOWING * channels.still_before[n], _MOST_STILL)
        if ratio > still[0]:
            still = (ratio, n)
    return lowest, highest, oldest, implausible, stuck, frozen, still, unread, fall, rise, finest
