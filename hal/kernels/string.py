"""A series string of cells on a supply and load. Currents here are one cell's, not a parallel group's."""

import math

import numpy as np

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import discarded, kernel, large_subroutine

# The columns of `cells`. The first two are factors on the model's.
CAPACITY, RESISTANCE, LEAK_A, HEATER_W, BLEED_S, TEMPERATURE_C, CURRENT_A, VOLTAGE_V, HEAT_W = range(9)
OFFSET_V, COLUMNS = 9, 10  # how far a fuller model, if there is one, last lay above this one
# The entries of `rig`.
HEAT_CAPACITY, COOLING, AMBIENT_C, PERIOD_S, PARALLEL = range(5)
SUPPLY_A, SUPPLY_W, SUPPLY_V, LOAD_A, LOAD_W, LOAD_V, ENTRIES = range(5, 12)

_CURRENT_MODE, _POWER_MODE, _VOLTAGE_MODE = 1, 2, 3  # hal.Mode
# What can be regulated.
_HIGHEST_V, _STRING_V, _STRING_W = 0.0, 1.0, 2.0  # as ints, each would compile its own copy of the solver


@large_subroutine
def _terminal_v(model: Model, state: Floats, cell: Floats, current_a: float) -> tuple[float, float]:
    """A cell's voltage and its drop. A smaller cell is the model under a larger current."""
    source_v, drop_v, _ = respond(model, state, current_a / cell[CAPACITY], cell[TEMPERATURE_C], discarded(len(state)))
    drop_v *= cell[CAPACITY] * cell[RESISTANCE]
    return source_v - drop_v + cell[OFFSET_V], drop_v


@large_subroutine
def _regulated(
    model: Model, states: Floats, cells: Floats, period_s: float, what: float, current_a: float, scratch: Floats
) -> float:
    """What the regulated quantity would be under a current."""
    highest_v, string_v = -math.inf, 0.0
    for n in range(len(cells)):
        cell, later = cells[n], scratch[1]
        own_a = current_a + cell[BLEED_S] * cell[VOLTAGE_V]
        voltage_v = _terminal_v(model, states[n], cell, own_a)[0]
        string_v += voltage_v
        if what == _HIGHEST_V:
            # A real supply regulates between samples too. Without that, a steep OCV would make the hold oscillate.
            for j in range(len(later)):
                later[j] = states[n, j]
            advance(model, later, period_s, own_a / cell[CAPACITY], cell[TEMPERATURE_C], scratch[0])
            later_v = _terminal_v(model, later, cell, own_a)[0]
            highest_v = max(highest_v, max(voltage_v, later_v) if current_a <= 0.0 else min(voltage_v, later_v))
    return highest_v if what == _HIGHEST_V else string_v if what == _STRING_V else string_v * current_a


@large_subroutine
def _cut_back(
    model: Model,
    states: Floats,
    cells: Floats,
    period_s: float,
    what: float,
    goal: float,
    far_a: float,
    scratch: Floats,
) -> float:
    """`far_a`, or the smaller current at which the regulated quantity reaches `goal`, by the Illinois method."""
    if far_a == 0.0 or math.isinf(goal):
        return far_a
    beyond = math.copysign(1.0, far_a) * (1.0 if what == _STRING_W else -1.0)  # voltage falls as current rises
    far = beyond * (_regulated(model, states, cells, period_s, what, far_a, scratch) - goal)
    if far <= 0.0:
        return far_a
    near_a, near = 0.0, beyond * (_regulated(model, states, cells, period_s, what, 0.0, scratch) - goal)
    if near >= 0.0:
        return 0.0
    current_a, last = 0.0, 0.0
    for _ in range(100):
        current_a = (near_a * far - far_a * near) / (far - near)
        excess = beyond * (_regulated(model, states, cells, period_s, what, current_a, scratch) - goal)
        if abs(excess) < 1e-8 * abs(goal):
            break
        if excess > 0.0:
            far_a, far, near = current_a, excess, near * (0.5 if last > 0.0 else 1.0)
        else:
            near_a, near, far = current_a, excess, far * (0.5 if last < 0.0 else 1.0)
        last = excess
    return current_a


@kernel
def tick(
    model: Model,
    states: Floats,
    cells: Floats,
    rig: Floats,
    dt_s: float,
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
    scratch, count = np.empty((2, states.shape[1])), len(cells)
    settled = 1.0 - math.exp(-dt_s * rig[COOLING] / rig[HEAT_CAPACITY])
    for n in range(count):
        cell = cells[n]
        drawn_a = (cell[CURRENT_A] + cell[LEAK_A]) / cell[CAPACITY]
        advance(model, states[n], dt_s, drawn_a, cell[TEMPERATURE_C], scratch[0])
        steady_c = rig[AMBIENT_C] + (cell[HEAT_W] + cell[HEATER_W]) / rig[COOLING]
        cell[TEMPERATURE_C] += settled * (steady_c - cell[TEMPERATURE_C])

    # Setpoints are 32-bit, as they are on the wire, so that a served bench does just what this one does.
    period_s, parallel = rig[PERIOD_S], rig[PARALLEL]
    value, ceiling_v = float(np.float32(value)), float(np.float32(ceiling_v))
    if mode == _VOLTAGE_MODE:
        discharging = _regulated(model, states, cells, period_s, _HIGHEST_V, 0.0, scratch) > value
    else:
        discharging = value > 0.0
    sign = 1.0 if discharging else -1.0
    allowed_a = float(np.float32(max_discharge_a if discharging else max_charge_a))
    if mode == _CURRENT_MODE:
        allowed_a = min(allowed_a, abs(value))
    elif mode not in (_POWER_MODE, _VOLTAGE_MODE):
        allowed_a = 0.0

    most_a, most_w = (rig[LOAD_A], rig[LOAD_W]) if discharging else (rig[SUPPLY_A], rig[SUPPLY_W])
    able_a = sign * min(allowed_a, most_a) / parallel
    for what, goal in ((_STRING_V, rig[LOAD_V if discharging else SUPPLY_V]), (_STRING_W, sign * most_w / parallel)):
        able_a = _cut_back(model, states, cells, period_s, what, goal, able_a, scratch)
    current_a = able_a
    if mode == _POWER_MODE:
        current_a = _cut_back(model, states, cells, period_s, _STRING_W, value / parallel, current_a, scratch)
    elif mode == _VOLTAGE_MODE:
        current_a = _cut_back(model, states, cells, period_s, _HIGHEST_V, value, current_a, scratch)
    if not discharging:
        current_a = _cut_back(model, states, cells, period_s, _HIGHEST_V, ceiling_v, current_a, scratch)

    out[0] = current_a * parallel
    for n in range(count):
        cell = cells[n]
        cell[CURRENT_A] = current_a + cell[BLEED_S] * cell[VOLTAGE_V]
        cell[VOLTAGE_V], drop_v = _terminal_v(model, states[n], cell, cell[CURRENT_A])
        cell[HEAT_W] = max(drop_v * cell[CURRENT_A], 0.0)
        out[1 + n], out[1 + count + n] = cell[VOLTAGE_V], cell[TEMPERATURE_C]
    return bool(current_a == able_a and abs(able_a) < allowed_a / parallel)
