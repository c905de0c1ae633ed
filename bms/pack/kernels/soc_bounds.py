"""Bounds on each cell's SOC from the counted charge and the voltage together. docs/safety.md has the method."""

import math
from typing import NamedTuple

from bms.pack.kernels.survey import Finding
from cells.support.arrays import Floats
from cells.support.jit import kernel, subroutine

Range = tuple[float, float]


class SocBounds(NamedTuple):
    step_v: float
    soc_at_ocv: Floats  # at even steps of voltage, from zero
    per_capacity: Floats  # for each capacity that a cell may have: the cell file's over it
    lowest: Floats  # (cell, capacity)
    highest: Floats
    mismatch: Floats  # for each cell, as of its last voltage


@subroutine
def _soc_at(bounds: SocBounds, ocv_v: float) -> float:
    place = min(max(ocv_v / bounds.step_v, 0.0), len(bounds.soc_at_ocv) - 1.0)
    return float(bounds.soc_at_ocv[round(place)])


@kernel
def narrow(
    bounds: SocBounds,
    voltage_v: Floats,
    previous_v: Floats,
    bled: Floats,
    drawn: Range,
    ocv_above_v: Range,
    soc_margin: Range,
) -> Finding:
    """Count the charge, then keep only the SOCs that each voltage allows.

    `drawn` is the least and the most charge drawn since the last call, and `bled` each cell's own besides, as fractions
    of the cell file's capacity. The OCV lies `ocv_above_v` above a voltage, and the SOC within `soc_margin` of that
    OCV's. Returns the widest gap between what the count and the voltage allow, at the capacity that fits best.
    """
    (least_drawn, most_drawn), (least_above_v, most_above_v) = drawn, ocv_above_v
    low_margin, high_margin = soc_margin
    widest_gap, worst_cell = 0.0, 0
    for n in range(len(voltage_v)):
        lowest, highest = bounds.lowest[n], bounds.highest[n]
        for k in range(len(lowest)):
            lowest[k] -= (most_drawn + bled[n]) * bounds.per_capacity[k]
            highest[k] -= (least_drawn + bled[n]) * bounds.per_capacity[k]
        if not math.isnan(voltage_v[n] + previous_v[n]):
            # The looser of two readings counts, so that a single wild one narrows nothing.
            low = min(_soc_at(bounds, min(voltage_v[n], previous_v[n]) + least_above_v), 1.0) + low_margin
            high = max(_soc_at(bounds, max(voltage_v[n], previous_v[n]) + most_above_v), 0.0) + high_margin
            gap = math.inf
            for k in range(len(lowest)):
                gap = min(gap, max(max(lowest[k], low) - min(highest[k], high), 0.0))
            bounds.mismatch[n] = gap
            if gap == 0.0:  # a reading that contradicts the past is left out of it, so the fault ends when it returns
                for k in range(len(lowest)):
                    lowest[k], highest[k] = max(lowest[k], low), min(highest[k], high)
        if bounds.mismatch[n] > widest_gap:
            widest_gap, worst_cell = bounds.mismatch[n], n
    return widest_gap, worst_cell
