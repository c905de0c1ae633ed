"""Roughly how the cells answer the current, in voltage and in heat, by the cell file alone.

Protection uses this and no estimator, so that a wrong estimate cannot hide a fault or cause a trip.
"""

import math

from bms.pack.kernels.structs import Struct, struct
from cells.support.jit import large_subroutine
from cells.support.records import Records

TEMPERATURE_STEP_K, COLDEST_STEP, HOTTEST_STEP = 5, -11, 40
_SHORT_S, _MEDIUM_S, _LONG_S = 5.0, 60.0, 1000.0


class Drops:
    """A record for each step of temperature: a cell's voltage drop for each 1C, at 60 % SOC."""

    instant_v: float
    fast_v: float  # after 10 s
    slow_v: float  # what 10 min add to that


@struct
class Response(Struct):
    """Rates are C-rates, positive on discharge."""

    capacity_ah: float
    cooling_w_per_k: float
    settling_s: float
    rate: float
    previous_rate: float
    first_rate: float
    short_rate: float  # the rate's means over 5 s, 1 min and 1000 s
    medium_rate: float
    long_rate: float
    drawn: float  # net charge, as a fraction of the capacity
    heating_k: float  # above the surroundings


@large_subroutine
def drops_at(table: Records, temperature_c: float) -> Drops:
    """At the nearest step. An unknown temperature counts as 25 °C."""
    step = (25.0 if math.isnan(temperature_c) else temperature_c) / TEMPERATURE_STEP_K
    drops: Drops = table[round(min(max(step, float(COLDEST_STEP)), float(HOTTEST_STEP))) - COLDEST_STEP]
    return drops


@large_subroutine
def take_rate(response: Response, drops: Drops, rate: float, dt_s: float) -> None:
    """Move on by `dt_s` under the last rate."""
    last = response.rate
    if math.isnan(last):
        last = response.first_rate = rate
    response.previous_rate, response.rate = last, rate
    response.drawn += last * dt_s / 3600
    response.short_rate += (last - response.short_rate) * dt_s / (dt_s + _SHORT_S)
    response.medium_rate += (last - response.medium_rate) * dt_s / (dt_s + _MEDIUM_S)
    response.long_rate += (last - response.long_rate) * dt_s / (dt_s + _LONG_S)
    heat_w = response.capacity_ah * last * (drops.fast_v * last + drops.slow_v * response.medium_rate / 2)
    response.heating_k += (heat_w / response.cooling_w_per_k - response.heating_k) * dt_s / (dt_s + response.settling_s)
