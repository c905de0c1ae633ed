"""A series string of cells on a supply and load. Currents here are one cell's, not a parallel group's.

With c and r a cell's factors on the model's capacity and resistance:

    i_cell = i + G_bleed v + i_excess
    v      = source(x) - c r drop(x, i_cell / c)
    C dT/dt = i_cell × c r drop + i_leak × source + P_heater - h (T - T_ambient)

`cells` has one record for each parallel group, or where a group's cells differ, one for each cell, group by group.
"""

import math

import numpy as np

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import discarded, kernel, large_subroutine
from cells.support.records import Records

_CURRENT_MODE, _POWER_MODE, _VOLTAGE_MODE = 1, 2, 3  # hal.Mode
# What can be regulated.
_HIGHEST_V, _STRING_V, _STRING_W = 0.0, 1.0, 2.0  # as ints, each would compile its own copy of the solver


class SimulatedCell:
    """A record of `cells`."""

    capacity: float  # this and the next are factors on the model's
    resistance: float
    leak_a: float
    heater_w: float
    bleed_siemens: float
    temperature_c: float
    current_a: float
    voltage_v: float
    drop_v: float
    heat_w: float
    offset_v: float  # how far a fuller model, if there is one, last lay above this one
    excess_a: float  # its current less the mean of its group
    # How a realistic cell differs from the model now:
    error_v: float
    drop_error: float  # as a fraction


class Surroundings:
    """The one record of `surroundings`: a cell's cooling, and the limits of the supply and the load."""

    heat_capacity_j_per_k: float
    cooling_w_per_k: float
    ambient_c: float
    hold_s: float  # how long the setpoint will be held
    parallel: float
    records_per_group: int
    supply_a: float
    supply_w: float
    supply_v: float
    load_a: float
    load_w: float
    load_v: float


@large_subroutine
def terminal_v(model: Model, state: Floats, cell: SimulatedCell, current_a: float) -> tuple[float, float]:
    """A cell's voltage and its drop. A smaller cell is the model under a larger current."""
    source_v, drop_v, _ = respond(model, state, current_a / cell.capacity, cell.temperature_c, discarded(len(state)))
    drop_v *= cell.capacity * cell.resistance * (1.0 + cell.drop_error)
    return source_v - drop_v + cell.offset_v + cell.error_v, drop_v


@large_subroutine
def later_v(model: Model, state: Floats, cell: SimulatedCell, current_a: float, hold_s: float, later: Floats) -> float:
    """A cell's voltage once a current has flowed for `hold_s`. `later` is room for a state."""
    for j in range(len(later)):
        later[j] = state[j]
    advance(model, later, hold_s, current_a / cell.capacity, cell.temperature_c, discarded(len(later)))
    return terminal_v(model, later, cell, current_a)[0]


@large_subroutine
def _regulated(
    model: Model, states: Floats, cells: Records, rig: Surroundings, quantity: float, current_a: float, later: Floats
) -> float:
    """What the regulated quantity would be under a current. `later` is room for a state."""
    highest_v, string_v, size = -math.inf, 0.0, rig.records_per_group
    for first in range(0, len(cells), size):
        now_v = then_v = 0.0
        for n in range(first, first + size):
            cell: SimulatedCell = cells[n]
            cell_a = current_a + cell.bleed_siemens * cell.voltage_v + cell.excess_a
            now_v += terminal_v(model, states[n], cell, cell_a)[0] / size
            if quantity == _HIGHEST_V:
                # A real supply regulates between samples too. Without that, a steep OCV would make a hold oscillate.
                then_v += later_v(model, states[n], cell, cell_a, rig.hold_s, later) / size
        string_v += now_v
        highest_v = max(highest_v, max(now_v, then_v) if current_a <= 0.0 else min(now_v, then_v))
    return highest_v if quantity == _HIGHEST_V else string_v if quantity == _STRING_V else string_v * current_a


@large_subroutine
def _cut_back(
    model: Model,
    states: Floats,
    cells: Records,
    rig: Surroundings,
    quantity: float,
    target: float,
    far_a: float,
    later: Floats,
) -> float:
    """`far_a`, or the smaller current at which the regulated quantity reaches `target`, by the Illinois method.

    That is false position, with the excess at an end halved whenever that end is kept twice in a row.
    """
    if far_a == 0.0 or math.isinf(target):
        return far_a
    sign = math.copysign(1.0, far_a) * (1.0 if quantity == _STRING_W else -1.0)  # voltage falls as current rises
    far_excess = sign * (_regulated(model, states, cells, rig, quantity, far_a, later) - target)
    if far_excess <= 0.0:
        return far_a
    near_a, near_excess = 0.0, sign * (_regulated(model, states, cells, rig, quantity, 0.0, later) - target)
    if near_excess >= 0.0:
        return 0.0
    current_a, last_excess = 0.0, 0.0
    for _ in range(100):
        current_a = (near_a * far_excess - far_a * near_excess) / (far_excess - near_excess)
        excess = sign * (_regulated(model, states, cells, rig, quantity, current_a, later) - target)
        if abs(excess) < 1e-8 * abs(target):
            break
        if excess > 0.0:
            far_a, far_excess, near_excess = current_a, excess, near_excess * (0.5 if last_excess > 0.0 else 1.0)
        else:
            near_a, near_excess, far_excess = current_a, excess, far_excess * (0.5 if last_excess < 0.0 else 1.0)
        last_excess = excess
    return current_a


@kernel
def tick(
    model: Model,
    states: Floats,
    cells: Records,
    surroundings: Records,
    dt_s: float,
    hold_s: float,
    mode: int,
    value: float,
    max_discharge_a: float,
    max_charge_a: float,
    ceiling_v: float,
    out: Floats,
) -> bool:
    """Advance the cells, apply the setpoint, and fill `out` with the pack's current, voltages and temperatures.

    Returns whether the supply or load is at a limit of its own.
    """
    rig: Surroundings = surroundings[0]
    vectors, count, rig.hold_s = np.empty((2, states.shape[1])), len(cells), hold_s
    decay, later = vectors[0], vectors[1]
    settled = 1.0 - math.exp(-dt_s * rig.cooling_w_per_k / rig.heat_capacity_j_per_k)
    for n in range(count):
        cell: SimulatedCell = cells[n]
        drawn_a = (cell.current_a + cell.leak_a) / cell.capacity
        advance(model, states[n], dt_s, drawn_a, cell.temperature_c, decay)
        short_w = cell.leak_a * max(cell.voltage_v + cell.drop_v, 0.0)
        steady_c = rig.ambient_c + (cell.heat_w + cell.heater_w + short_w) / rig.cooling_w_per_k
        cell.temperature_c += settled * (steady_c - cell.temperature_c)

    # Setpoints are 32-bit, as they are on the wire, so that a served bench does just what this one does.
    parallel, size = rig.parallel, rig.records_per_group
    value, ceiling_v = float(np.float32(value)), float(np.float32(ceiling_v))
    if mode == _VOLTAGE_MODE:
        discharging = _regulated(model, states, cells, rig, _HIGHEST_V, 0.0, later) > value
    else:
        discharging = value > 0.0
    sign = 1.0 if discharging else -1.0
    allowed_a = float(np.float32(max_discharge_a if discharging else max_charge_a))
    if mode == _CURRENT_MODE:
        allowed_a = min(allowed_a, abs(value))
    elif mode not in (_POWER_MODE, _VOLTAGE_MODE):
        allowed_a = 0.0

    most_a, most_w = (rig.load_a, rig.load_w) if discharging else (rig.supply_a, rig.supply_w)
    limit_v = rig.load_v if discharging else rig.supply_v
    able_a = sign * min(allowed_a, most_a) / parallel
    for quantity, target in ((_STRING_V, limit_v), (_STRING_W, sign * most_w / parallel)):
        able_a = _cut_back(model, states, cells, rig, quantity, target, able_a, later)
    current_a = able_a
    if mode == _POWER_MODE:
        current_a = _cut_back(model, states, cells, rig, _STRING_W, value / parallel, current_a, later)
    elif mode == _VOLTAGE_MODE:
        current_a = _cut_back(model, states, cells, rig, _HIGHEST_V, value, current_a, later)
    if not discharging:
        current_a = _cut_back(model, states, cells, rig, _HIGHEST_V, ceiling_v, current_a, later)

    out[0], out[1:] = current_a * parallel, 0.0
    for n in range(count):
        cell = cells[n]
        cell.current_a = current_a + cell.bleed_siemens * cell.voltage_v + cell.excess_a
        cell.voltage_v, cell.drop_v = terminal_v(model, states[n], cell, cell.current_a)
        cell.heat_w = max(cell.drop_v * cell.current_a, 0.0)
        out[1 + n // size] += cell.voltage_v / size
        out[1 + (count + n) // size] += cell.temperature_c / size
    return bool(current_a == able_a and abs(able_a) < allowed_a / parallel)
