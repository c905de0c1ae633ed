"""The pack's current: what was measured, beside what was commanded."""

import math

from bms.pack.kernels.structs import Struct, struct
from cells.support.jit import large_subroutine

NEAR_CEILING_V = 0.1
_ERROR_MEMORY_S = 60.0
_LEAST_MISSED_RATE = 1 / 21  # a cheap sensor may not see a current under C/20


@struct
class Current(Struct):
    """All currents are the pack's, positive on discharge."""

    # Of the pack:
    measured: bool
    one_c_a: float
    widest_a: float
    empty_v: float
    full_v: float
    # Of the last command:
    commanded_a: float  # NaN where the bench chooses the current, as in a hold
    reach_a: float  # the most that it could cause. NaN if it could cause any current
    may_charge: bool
    hold_v: float  # NaN unless it holds a voltage
    # Of the readings:
    fresh_a: float  # this sample's
    held_a: float  # the last
    seen_s: float
    age_s: float
    commanded_then_a: float  # when the reading last changed
    flowing_a: float  # the last finite reading; or the command, if that has changed and the reading has not
    error_a: float  # the recent mean of measured less commanded
    tapered: bool
    missing: float  # charge commanded since any current was last seen, as a fraction of capacity
    charging: bool  # this and the next go by the reading or by the command, so that a dead sensor hides nothing
    loaded: bool


@large_subroutine
def take_current(
    current: Current, read_a: float, time_s: float, dt_s: float, lowest_v: float, highest_v: float
) -> None:
    """The voltages are the cells' last."""
    if abs(read_a) > current.widest_a:  # protection still acts on it, but nothing counts it
        read_a *= math.inf
    current.fresh_a, commanded_a, noticeable_a = read_a, current.commanded_a, current.one_c_a / 50
    if not math.isnan(read_a):
        if read_a != current.held_a:
            current.commanded_then_a = commanded_a
        current.held_a, current.seen_s = read_a, time_s
    elif math.isnan(current.seen_s):
        current.seen_s = time_s
    current.age_s = time_s - current.seen_s if current.measured else 0.0

    held_a, asked_a = current.held_a, abs(commanded_a)
    if not (math.isnan(commanded_a) or abs(commanded_a - current.commanded_then_a) <= noticeable_a):
        current.flowing_a = commanded_a
    elif math.isfinite(held_a):
        current.flowing_a = held_a
    error_a = read_a - commanded_a
    if math.isfinite(error_a):
        before_a = error_a if math.isnan(current.error_a) else current.error_a
        current.error_a = before_a + (error_a - before_a) * dt_s / (dt_s + _ERROR_MEMORY_S)

    # A commanded current is missing if it is not there, and no voltage limit of the supply or the load explains that.
    missing = 0.0
    if asked_a > _LEAST_MISSED_RATE * current.one_c_a and abs(held_a) < min(asked_a / 10, noticeable_a):
        room_v = lowest_v - current.empty_v if commanded_a > 0.0 else current.full_v - highest_v
        if not (current.tapered or room_v < NEAR_CEILING_V):
            missing = current.missing + asked_a * dt_s / 3600 / current.one_c_a
    else:
        current.tapered = abs(held_a) < asked_a / 2
    current.missing = missing

    # A command that leaves the current to the bench may let it charge.
    may_charge = current.may_charge & (math.isnan(current.hold_v) | (current.hold_v > highest_v - 0.005))
    current.charging = (math.isnan(commanded_a) & may_charge) | (held_a < -noticeable_a) | (commanded_a < -noticeable_a)
    current.loaded = current.charging | (held_a > noticeable_a) | (asked_a > 0.0)
