"""The part of the checks for jumps that every sample needs. `faults.jumps` looks closer at a large change."""

import math

from bms.pack.kernels.response import drops_at
from bms.pack.kernels.sensing import Moment, Sensed, Sensing
from bms.pack.kernels.structs import Finding, Struct, struct
from bms.pack.kernels.survey import Channel, Survey, raise_to
from cells.support.jit import large_subroutine
from cells.support.records import Records

LEAST_V, LEAST_K = 0.07, 3.0
_NOTICEABLE_K = 2.0
_FORGETTING_S = 48 * 3600.0  # or a pack that is watched for years would keep a misjudged jump for ever


@struct
class Jumps(Struct):
    """Of the voltages, or of the temperatures."""

    low: float  # the cell's limits
    high: float
    charging_low: float
    charging_high: float
    max_resistance: float
    any_offset: bool
    may_fall: float  # in this sample, with no closer look
    may_rise: float
    large_change: bool
    beyond: Finding  # how far past a limit a cell may be without its reading's jumps


@large_subroutine
def _screen(jumps: Jumps, found: Survey, channels: Records, may_fall: float, may_rise: float, dt_s: float) -> None:
    if jumps.any_offset:
        kept = math.exp(-dt_s / _FORGETTING_S)
        for n in range(len(channels)):
            channels[n].offset *= kept
    jumps.may_fall, jumps.may_rise = may_fall, may_rise
    jumps.large_change = (found.largest_fall > may_fall) | (found.largest_rise > may_rise)


@large_subroutine
def screen(volts: Jumps, heat: Jumps, sensing: Sensing, moment: Moment) -> None:
    """Note whether any reading has changed by more than the load plainly explains."""
    now: Sensed = sensing.sensed[0]
    response, drops = now.response, drops_at(sensing.drops, now.temperatures.lowest.value)
    moment.rate, moment.drop_v, moment.drawn = response.rate, drops.fast_v * response.rate, response.drawn
    moment.polarisation_v = drops.fast_v * response.short_rate / 2 + drops.slow_v * response.medium_rate
    volts.large_change = False
    if math.isfinite(now.current.held_a):
        step_v = volts.max_resistance * drops.fast_v * (response.rate - response.previous_rate)
        may_fall_v, may_rise_v = LEAST_V + max(step_v, 0.0), LEAST_V + max(-step_v, 0.0)
        _screen(volts, now.voltages, sensing.voltages, may_fall_v, may_rise_v, now.dt_s)
    _screen(heat, now.temperatures, sensing.temperatures, LEAST_K, LEAST_K, now.dt_s)


@large_subroutine
def _furthest_past(beyond: Finding, channels: Records, low: float, high: float, warms: float) -> None:
    """`warms` is 1 for temperatures, to allow for the heating that one has not shown since it last changed."""
    beyond.value, beyond.channel = -math.inf, 0
    for n in range(len(channels)):
        channel: Channel = channels[n]
        corrected, unseen = channel.held - channel.offset, warms * channel.unseen
        if channel.offset != 0.0:
            raise_to(beyond, low - corrected, n)
        if channel.offset != 0.0 or unseen > _NOTICEABLE_K:
            raise_to(beyond, corrected + unseen - high, n)


@large_subroutine
def correct(volts: Jumps, heat: Jumps, sensing: Sensing, moment: Moment) -> None:
    """Work out where the cells would be without the jumps that have been confirmed."""
    now: Sensed = sensing.sensed[0]
    sensors = sensing.temperatures
    if math.isfinite(now.current.held_a):
        _furthest_past(volts.beyond, sensing.voltages, volts.low, volts.high, 0.0)
    low_c, high_c = (heat.charging_low, heat.charging_high) if now.current.charging else (heat.low, heat.high)
    _furthest_past(heat.beyond, sensors, low_c, high_c, 1.0)
    moment.coldest_c, moment.hottest_c = now.temperatures.lowest.value, now.temperatures.highest.value
    if heat.any_offset:
        for n in range(len(sensors)):
            corrected_c = sensors[n].held - sensors[n].offset
            moment.coldest_c, moment.hottest_c = min(moment.coldest_c, corrected_c), max(moment.hottest_c, corrected_c)
