"""What the pack can give and take, from the model and its weakest cell."""

import math

from bms.pack.kernels.health import OperatingPoint
from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import discarded, large_subroutine
from cells.support.records import Records

Bound = tuple[float, float]  # the most current, which is negative for charge, and the voltage not to pass


@large_subroutine
def _voltage_after(
    model: Model, state: Floats, cell: OperatingPoint, horizon_s: float, k_per_w: float, current_a: float, later: Floats
) -> float:
    """The last measured voltage, plus the change that the model expects. The model's own offset so drops out.

    v = v_measured + (source_later - source_now) - r (drop_later - drop_now). `later` is room for a state.
    """
    slope, temperature_c = discarded(len(state)), cell.temperature_c
    for j in range(len(later)):
        later[j] = state[j]
    if k_per_w > 0.0:
        # The cell warms by the heat at mid-horizon. What it makes now is taken to be carried away already.
        advance(model, later, horizon_s / 2, current_a, temperature_c, slope)
        rise_k = 0.0
        for _ in range(2):  # a cell that has warmed makes less heat
            drop_v = respond(model, later, current_a, temperature_c + rise_k / 2, slope)[1]
            rise_k = k_per_w * cell.resistance * max(current_a * drop_v - cell.current_a * cell.drop_v, 0.0)
        temperature_c += rise_k
    advance(model, later, horizon_s / 2 if k_per_w > 0.0 else horizon_s, current_a, temperature_c, slope)
    later[SOC] = state[SOC] + cell.inverse_capacity * (later[SOC] - state[SOC])
    source_v, drop_v, _ = respond(model, later, current_a, temperature_c, slope)
    return float(cell.voltage_v + source_v - cell.source_v - cell.resistance * (drop_v - cell.drop_v))


@large_subroutine
def current_limit(
    model: Model, states: Floats, cells: Records, horizon_s: float, k_per_w: float, bound: Bound, later: Floats
) -> tuple[float, float]:
    """The largest current within the bound that takes no cell past its voltage.

    Returns its size, and the string's voltage at the end of the horizon. `k_per_w` is a watt's warming over it.
    """
    (most_a, limit_v), sign = bound, math.copysign(1.0, bound[0])
    current_a, string_v, settled_from = most_a, 0.0, 0
    for n in range(len(cells)):
        state, cell = states[n], cells[n]
        # Warming only helps, so a cell that passes without it needs no closer look.
        end_v = _voltage_after(model, state, cell, horizon_s, 0.0, current_a, later)
        if sign * (limit_v - end_v) > 0.0:
            end_v = _voltage_after(model, state, cell, horizon_s, k_per_w, current_a, later)
        if math.isnan(end_v):
            return 0.0, 0.0
        if sign * (limit_v - end_v) > 1e-4 and current_a != 0.0:
            near_a = 0.0
            near_excess_v = sign * (limit_v - _voltage_after(model, state, cell, horizon_s, 0.0, 0.0, later))
            far_a, far_excess_v = current_a, sign * (limit_v - end_v)
            for attempt in range(40):  # false position, with a halving now and then for a sharp knee
                if near_excess_v >= 0.0:
                    fraction = 0.0
                else:
                    fraction = 0.5 if attempt % 4 == 3 else near_excess_v / (near_excess_v - far_excess_v)
                current_a = near_a + fraction * (far_a - near_a)
                end_v = _voltage_after(model, state, cell, horizon_s, k_per_w, current_a, later)
                if near_excess_v >= 0.0 or abs(end_v - limit_v) < 1e-4:
                    break
                if sign * (limit_v - end_v) > 0.0:
                    far_a, far_excess_v = current_a, sign * (limit_v - end_v)
                else:
                    near_a, near_excess_v = current_a, sign * (limit_v - end_v)
            string_v, settled_from = 0.0, n
        string_v += end_v
    for n in range(settled_from):
        string_v += _voltage_after(model, states[n], cells[n], horizon_s, 0.0, current_a, later)
    return abs(current_a), string_v


@large_subroutine
def pack_charge(soc: Floats, cells: Records, area_v: Floats) -> tuple[float, float]:
    """The pack's SOC, and the energy left for each amp-hour of nominal capacity. Both are NaN if any cell's SOC is.

    Pack SOC = dischargeable Ah / (dischargeable Ah + chargeable Ah), each the least of any cell.
    `area_v` is the area under the OCV curve from empty, at even steps of SOC.
    """
    dischargeable, chargeable, energy_v, steps = math.inf, math.inf, 0.0, len(area_v) - 1
    for n in range(len(soc)):
        if math.isnan(soc[n]):
            return math.nan, math.nan
        within = min(max(soc[n], 0.0), 1.0)
        dischargeable = min(dischargeable, within / cells[n].inverse_capacity)
        chargeable = min(chargeable, (1.0 - within) / cells[n].inverse_capacity)
    for n in range(len(soc)):
        within = min(max(soc[n], 0.0), 1.0)
        for level, sign in ((within, 1.0), (max(within - dischargeable * cells[n].inverse_capacity, 0.0), -1.0)):
            below = min(int(level * steps), steps - 1)
            area = area_v[below] + (level * steps - below) * (area_v[below + 1] - area_v[below])
            energy_v += sign * area / cells[n].inverse_capacity
    return dischargeable / (dischargeable + chargeable) if dischargeable > 0.0 else 0.0, energy_v
