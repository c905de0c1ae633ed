"""One pass over a sample's channels of one kind."""

import math

from bms.pack.kernels.structs import Finding, Struct, struct
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from cells.support.records import Records

_NOISE_MEMORY = 100  # readings
# White noise reverses a reading's direction at two readings in three. A smooth or a coarse signal seldom does.
_NOISY_REVERSALS = 0.55
# On LFP's plateau, warming can cancel the OCV's rise for a long while, but a reading slows down before it stops.
_SLOWING, _FADING, _MOST_STILL = 12.0, 0.7, 2.5


class Channel:
    """A record for each cell's voltage, or for each temperature sensor."""

    fresh: float  # this sample's plausible reading, or NaN
    held: float  # the last plausible reading
    seen_s: float
    previous: float  # the plausible reading before `held`
    previous_s: float
    implausible: float
    expected_then: float  # the expected signal when the reading last changed
    unseen: float  # how far the expected signal has moved since
    direction: float  # of the last change
    reversals: float  # the recent fraction of readings that reversed it, as of the last change
    repeats: float  # readings since the last change
    still: float  # the net charge moved since the last change
    still_before: float  # the most between recent changes
    offset: float  # the sum of its jumps, so that one that jumps back is right again


@struct
class Survey(Struct):
    """What has been found in all the voltages, or in all the temperatures."""

    low: float  # the plausible range
    high: float
    lowest: Finding  # of the last plausible readings
    highest: Finding
    oldest: Finding  # the greatest age
    implausible: Finding  # 1 if any is
    stuck: Finding  # the most that any has failed to follow
    frozen: Finding  # the most repeats of a noisy one
    still: Finding  # the most charge that has left one unchanged, over what may
    unread: int  # how many have never been read
    silent: bool  # whether this sample has no reading at all
    largest_fall: float  # in this sample
    largest_rise: float
    resolution: float  # the smallest change that any has shown


@subroutine
def raise_to(finding: Finding, value: float, channel: int) -> None:
    """Keep the greater value, and of equal ones the first."""
    if value > finding.value:
        finding.value, finding.channel = value, channel


@large_subroutine
def survey(found: Survey, channels: Records, values: Floats, time_s: float, expected: float, moved: float) -> None:
    """Take in a sample. `expected` is a signal that a working channel follows, apart from a constant.

    `moved` is the charge since the last sample, in units of what must change a reading that has been changing often.
    """
    found.unread, found.silent, found.largest_fall, found.largest_rise = 0, True, 0.0, 0.0
    found.lowest.value = found.highest.value = math.nan
    for finding in (found.oldest, found.implausible, found.stuck, found.frozen, found.still):
        finding.value, finding.channel = 0.0, 0
    for n in range(len(values)):
        channel: Channel = channels[n]
        value = values[n]
        channel.fresh = math.nan
        channel.still += moved
        if math.isnan(channel.seen_s):
            channel.seen_s = time_s
        if not math.isnan(value):
            found.silent, channel.implausible = False, 1.0
        if found.low <= value <= found.high:
            change = value - channel.held
            if change == 0.0:
                channel.repeats += 1.0
            else:
                if not math.isnan(change):
                    found.largest_fall = max(found.largest_fall, -change)
                    found.largest_rise = max(found.largest_rise, change)
                    found.resolution = min(found.resolution, abs(change))
                    kept = _NOISE_MEMORY / (_NOISE_MEMORY + 1 + channel.repeats)
                    reversed_now = change * channel.direction < 0.0
                    channel.reversals = kept * (channel.reversals + reversed_now / _NOISE_MEMORY)
                    channel.direction = change
                channel.expected_then, channel.unseen, channel.repeats = expected, 0.0, 0.0
                channel.still_before = max(abs(channel.still), _FADING * channel.still_before)
                channel.still = 0.0
            channel.unseen = max(channel.unseen, abs(expected - channel.expected_then))
            channel.previous, channel.previous_s = channel.held, channel.seen_s
            channel.held, channel.seen_s, channel.fresh, channel.implausible = value, time_s, value, 0.0
        if math.isnan(channel.held):
            found.unread += 1
        else:
            if not found.lowest.value <= channel.held:
                found.lowest.value, found.lowest.channel = channel.held, n
            if not found.highest.value >= channel.held:
                found.highest.value, found.highest.channel = channel.held, n
        raise_to(found.oldest, time_s - channel.seen_s, n)
        raise_to(found.implausible, channel.implausible, n)
        raise_to(found.stuck, channel.unseen, n)
        raise_to(found.frozen, channel.repeats * (channel.reversals > _NOISY_REVERSALS), n)
        raise_to(found.still, abs(channel.still) / min(1.0 + _SLOWING * channel.still_before, _MOST_STILL), n)
