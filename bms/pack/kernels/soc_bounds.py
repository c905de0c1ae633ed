"""Bounds on each cell's SOC from the counted charge and the voltage together. docs/safety.md has the method."""

import math
from typing import NamedTuple

from bms.pack.kernels.response import Drops, Response, drops_at
from bms.pack.kernels.sensing import Sensed, Sensing
from bms.pack.kernels.structs import Finding, Struct, struct
from bms.pack.kernels.survey import Channel, raise_to
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine
from cells.support.records import Records

TABLE_STEP_V = 0.001
_SOC_ERROR = 0.02
# How far a current sensor may be off, as C-rates: beyond its difference from the command, and where there is none.
_CHECKED_OFFSET, _UNCHECKED_OFFSET = 1 / 300, 1 / 40
_SPARSE_S = 30.0  # between samples this far apart, a current that changed may have done so at any time
_SETTLING_S, _FIRST_DROP_V, _FIRST_RISE_V = 600.0, 0.1, 0.03  # what a load before the first sample may have left
_DEPLETION = 0.25  # the SOC that 1C can leave out of reach, for each 0.1 V of its drop


@struct
class ChargeCheck(Struct):
    margin_v: float
    max_resistance: float
    gap_s: float  # after a longer gap in the current, the count says nothing
    age_s: float  # of the count
    # The least and the most that the last period can have drawn, as fractions of the cell file's capacity:
    least_drawn: float
    most_drawn: float
    # How far above a voltage the OCV may lie, and how far above that OCV's SOC the true one may:
    least_above_v: float
    most_above_v: float
    most_above_soc: float
    mismatch: Finding  # the SOC by which a cell's voltage misses all that a healthy cell could show


class SocBounds(NamedTuple):
    soc_at_ocv: Floats  # at even steps of voltage, from zero
    per_capacity: Floats  # for each capacity that a cell may have: the cell file's over it
    lowest: Floats  # (cell, capacity)
    highest: Floats
    bleed_rate: Floats  # for each cell, until the next sample
    mismatch: Floats  # for each cell, as of its last voltage


@large_subroutine
def check_charge(check: ChargeCheck, bounds: SocBounds, sensing: Sensing) -> None:
    now: Sensed = sensing.sensed[0]
    known = math.isfinite(now.current.held_a) & (now.current.age_s <= now.stale_after_s)
    if not known or now.dt_s > check.gap_s:
        check.age_s = -now.dt_s
        for n in range(len(bounds.lowest)):
            for k in range(len(bounds.per_capacity)):
                bounds.lowest[n, k], bounds.highest[n, k] = -math.inf, math.inf
    if known:
        check.age_s += now.dt_s
        heat, measured = now.temperatures, len(sensing.temperatures) > 0
        cold = drops_at(sensing.drops, heat.lowest.value if measured else 0.0)
        warm = drops_at(sensing.drops, heat.highest.value if measured else 45.0)
        _bound_drawn(check, now)
        _set_margins(check, now.response, cold, warm)
        _narrow(check, bounds, sensing.voltages, now.dt_s)
        for n in range(len(bounds.bleed_rate)):
            bounds.bleed_rate[n] = sensing.bleed_a[n] / now.current.one_c_a


@large_subroutine
def _bound_drawn(check: ChargeCheck, now: Sensed) -> None:
    rate, offset, error = now.response.previous_rate, _CHECKED_OFFSET, now.current.error_a / now.current.one_c_a
    if math.isnan(error):
        offset, error = _UNCHECKED_OFFSET, 0.0
    if check.mismatch.value != 0.0:  # or waiting would clear the trip, and let the next charge go a little further
        offset = 0.0
    change = (now.response.rate - rate) * min(now.dt_s / _SPARSE_S, 1.0)
    check.least_drawn = (rate - offset + min(min(-error, change), 0.0)) * now.dt_s / 3600
    check.most_drawn = (rate + offset + max(max(-error, change), 0.0)) * now.dt_s / 3600


@large_subroutine
def _set_margins(check: ChargeCheck, response: Response, cold: Drops, warm: Drops) -> None:
    # The voltage and the current of one sample may have been measured at different times.
    low_rate, high_rate = min(response.rate, response.previous_rate), max(response.rate, response.previous_rate)
    medium, long, unsettled = response.medium_rate, response.long_rate, math.exp(-check.age_s / _SETTLING_S)
    first = response.first_rate * unsettled  # a log may begin under load
    drop_v = cold.fast_v * max(max(high_rate, response.short_rate), 0.0)
    drop_v += cold.slow_v * max(max(medium, long), max(first, 0.0))
    rise_v = -cold.fast_v * min(min(low_rate, response.short_rate), 0.0)
    rise_v -= cold.slow_v * min(min(medium, long), min(first, 0.0))
    least_v = warm.instant_v / check.max_resistance
    below_v = check.max_resistance * rise_v - least_v * max(low_rate, 0.0) + _FIRST_RISE_V * unsettled
    above_v = check.max_resistance * drop_v - least_v * max(-high_rate, 0.0) + _FIRST_DROP_V * unsettled
    check.least_above_v, check.most_above_v = -check.margin_v - below_v, check.margin_v + above_v
    # Near empty, the particles' surface runs out first, and the voltage falls far more than the drop explains.
    check.most_above_soc = _SOC_ERROR + _DEPLETION * (drop_v + _FIRST_DROP_V * unsettled / 4) / 0.1


@large_subroutine
def _soc_at(table: Floats, ocv_v: float) -> float:
    return float(table[round(min(max(ocv_v / TABLE_STEP_V, 0.0), len(table) - 1.0))])


@large_subroutine
def _narrow(check: ChargeCheck, bounds: SocBounds, cells: Records, dt_s: float) -> None:
    """Count the charge, then keep only the SOCs that each voltage allows.

    The mismatch is the widest gap between what the count and the voltage allow, at the capacity that fits best.
    """
    check.mismatch.value, check.mismatch.channel = 0.0, 0
    table, per_capacity = bounds.soc_at_ocv, bounds.per_capacity
    for n in range(len(cells)):
        cell: Channel = cells[n]
        lowest, highest, bled = bounds.lowest[n], bounds.highest[n], bounds.bleed_rate[n] * dt_s / 3600
        for k in range(len(lowest)):
            lowest[k] -= (check.most_drawn + bled) * per_capacity[k]
            highest[k] -= (check.least_drawn + bled) * per_capacity[k]
        if not math.isnan(cell.fresh + cell.previous):
            # The looser of two readings counts, so that a single wild one narrows nothing.
            low = min(_soc_at(table, min(cell.fresh, cell.previous) + check.least_above_v), 1.0) - _SOC_ERROR
            high = max(_soc_at(table, max(cell.fresh, cell.previous) + check.most_above_v), 0.0) + check.most_above_soc
            gap = math.inf
            for k in range(len(lowest)):
                gap = min(gap, max(max(lowest[k], low) - min(highest[k], high), 0.0))
            bounds.mismatch[n] = gap
            if gap == 0.0:  # a reading that contradicts the past is left out of it, so the fault ends when it returns
                for k in range(len(lowest)):
                    lowest[k], highest[k] = max(lowest[k], low), min(highest[k], high)
        raise_to(check.mismatch, bounds.mismatch[n], n)
