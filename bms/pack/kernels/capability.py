"""What the pack can give and take, from the model and its weakest cell."""

import math

import numpy as np

from bms.pack.kernels.health import CURRENT_A, DROP_V, RESISTANCE, SHRINKAGE, SOC, SOURCE_V, TEMPERATURE_C, VOLTAGE_V
from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import discarded, kernel, large_subroutine

Bound = tuple[float, float]  # the most current, which is negative for charge, and the voltage not to pass


@large_subroutine
def _voltage_after(
    model: Model, state: Floats, own: Floats, horizon_s: float, k_per_w: float, current_a: float, scratch: Floats
) -> float:
    """The last measured voltage, plus the change that the model expects. The model's own offset so drops out."""
    later, slope, temperature_c = scratch, discarded(len(state)), own[TEMPERATURE_C]
    for j in range(len(later)):
        later[j] = state[j]
    later[0] = own[SOC]
    if k_per_w > 0.0:
        # The cell warms by the heat at mid-horizon. What it makes now is taken to be carried away already.
        advance(model, later, horizon_s / 2, current_a, temperature_c, slope)
        rise_k = 0.0
        for _ in range(2):  # a cell that has warmed makes less heat
            drop_v = respond(model, later, current_a, temperature_c + rise_k / 2, slope)[1]
            rise_k = k_per_w * own[RESISTANCE] * max(current_a * drop_v - own[CURRENT_A] * own[DROP_V], 0.0)
        temperature_c += rise_k
    advance(model, later, horizon_s / 2 if k_per_w > 0.0 else horizon_s, current_a, temperature_c, slope)
    later[0] = own[SOC] + own[SHRINKAGE] * (later[0] - own[SOC])
    source_v, drop_v, _ = respond(model, later, current_a, temperature_c, slope)
    return float(own[VOLTAGE_V] + source_v - own[SOURCE_V] - own[RESISTANCE] * (drop_v - own[DROP_V]))


@kernel
def both_limits(
    model: Model, states: Floats, cells: Floats, horizon_s: float, k_per_w: float, discharge: Bound, charge: Bound
) -> tuple[float, float, float, float]:
    scratch = np.empty(states.shape[1])
    out_a, out_v = _current_limit(model, states, cells, horizon_s, k_per_w, discharge, scratch)
    in_a, in_v = _current_limit(model, states, cells, horizon_s, k_per_w, charge, scratch)
    return out_a, out_v, in_a, in_v


@large_subroutine
def _current_limit(
    model: Model, states: Floats, cells: Floats, horizon_s: float, k_per_w: float, bound: Bound, scratch: Floats
) -> tuple[float, float]:
    """The largest current within the bound that takes no cell past its voltage.

    Returns its size, and the string's voltage at the end of the horizon. `k_per_w` is a watt's warming over it.
    """
    (most_a, limit_v), way = bound, math.copysign(1.0, bound[0])
    current_a, string_v, settled_from = most_a, 0.0, 0
    for n in range(len(cells)):
        state, own = states[n], cells[n]
        # Warming only helps, so a cell that passes without it needs no closer look.
        end_v = _voltage_after(model, state, own, horizon_s, 0.0, current_a, scratch)
        if way * (limit_v - end_v) > 0.0:
            end_v = _voltage_after(model, state, own, horizon_s, k_per_w, current_a, scratch)
        if math.isnan(end_v):
            return 0.0, 0.0
        if way * (limit_v - end_v) > 1e-4 and current_a != 0.0:
            near_a, near = 0.0, way * (limit_v - _voltage_after(model, state, own, horizon_s, 0.0, 0.0, scratch))
            far_a, far = current_a, way * (limit_v - end_v)
            for attempt in range(40):  # false position, with a halving now and then for a sharp knee
                share = 0.0 if near >= 0.0 else 0.5 if attempt % 4 == 3 else near / (near - far)
                current_a = near_a + share * (far_a - near_a)
                end_v = _voltage_after(model, state, own, horizon_s, k_per_w, current_a, scratch)
                if near >= 0.0 or abs(end_v - limit_v) < 1e-4:
                    break
                if way * (limit_v - end_v) > 0.0:
                    far_a, far = current_a, way * (limit_v - end_v)
                else:
                    near_a, near = current_a, way * (limit_v - end_v)
            string_v, settled_from = 0.0, n
        string_v += end_v
    for n in range(settled_from):
        string_v += _voltage_after(model, states[n], cells[n], horizon_s, 0.0, current_a, scratch)
    return abs(current_a), string_v


@kernel
def pack_charge(soc: Floats, cells: Floats, area_v: Floats) -> tuple[float, float]:
    """The pack's SOC, and the energy left for each amp-hour of nominal capacity. Both are NaN if any cell's SOC is.

    `area_v` is the area under the OCV curve from empty, at even steps of SOC.
    """
    left, room, energy_v, steps = math.inf, math.inf, 0.0, len(area_v) - 1
    for n in range(len(soc)):
        if math.isnan(soc[n]):
            return math.nan, math.nan
        within = min(max(soc[n], 0.0), 1.0)
        left, room = min(left, within / cells[n, SHRINKAGE]), min(room, (1.0 - within) / cells[n, SHRINKAGE])
    for n in range(len(soc)):
        within = min(max(soc[n], 0.0), 1.0)
        for level, sign in ((within, 1.0), (max(within - left * cells[n, SHRINKAGE], 0.0), -1.0)):
            below = min(int(level * steps), steps - 1)
            area = area_v[below] + (level * steps - below) * (area_v[below + 1] - area_v[below])
            energy_v += sign * area / cells[n, SHRINKAGE]
    return left / (left + room) if left > 0.0 else 0.0, energy_v
