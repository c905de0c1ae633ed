"""How the current limits are derated for temperature, and held at zero once they have run out."""

import math

from bms.pack.kernels.sensing import Moment
from bms.pack.kernels.structs import Struct, struct
from cells.support.jit import subroutine

_DERATING_K, _RESUME_K, _RESUME_V, _LEAST_STOP_S = 5.0, 1.0, 0.1, 30.0


@struct
class Way(Struct):
    """Discharge or charge. Currents are one cell's, as magnitudes."""

    sign: float  # 1 for discharge, -1 for charge
    most_a: float
    limit_v: float
    coldest_c: float
    hottest_c: float
    stop_a: float
    resume_a: float
    # From protection and the board's switches:
    permitted: bool
    ceiling_a: float
    # At the last sample:
    room_k: float
    limit_a: float
    string_v: float  # at the end of the horizon
    stopped_s: float  # NaN unless the limit has run out


@struct
class Limiter(Struct):
    horizon_s: float
    k_per_w: float  # a watt's warming over the horizon
    parallel: float
    connected: bool
    discharge: Way
    charge: Way


@subroutine
def room_k(way: Way, moment: Moment) -> float:
    """From the temperatures to the nearer end of the range. With no sensor there is nothing to go by."""
    room = min(moment.coldest_c - way.coldest_c, way.hottest_c - moment.hottest_c)
    return math.inf if math.isnan(room) else room


@subroutine
def derating(room_k: float) -> float:
    """From 1 down to 0 over the last degrees of a range."""
    return min(max(room_k / _DERATING_K, 0.0), 1.0)


@subroutine
def allows(way: Way, room_v: float, time_s: float) -> bool:
    """Keeps a limit that has run out at zero until there is real room again, so that a relay on it does not chatter."""
    if math.isnan(way.stopped_s):
        if way.limit_a <= way.stop_a or room_v <= 0.0:
            way.stopped_s = time_s
    elif time_s - way.stopped_s >= _LEAST_STOP_S and way.room_k >= _RESUME_K:
        # A cold cell may have room for only a small current.
        roomy = room_v > 0.0 if way.limit_a >= way.resume_a else way.limit_a > way.stop_a and room_v >= _RESUME_V
        if roomy:
            way.stopped_s = math.nan
    return math.isnan(way.stopped_s)
