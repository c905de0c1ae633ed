"""The equivalent-circuit model. docs/cells.md has its equations.

Its state is SOC, the current through each RC pair's resistor, and, with hysteresis, a last state from -1 to 1.
"""

import math
from typing import NamedTuple

from cells.kernels import model as interface
from cells.kernels.common import arrhenius, segment, soc_drawn
from cells.kernels.jit import implements, kernel, subroutine
from cells.support.arrays import Floats

# The last axis of `CircuitModel.grid`. Each RC pair then adds its resistance, time constant and saturation.
OCV, R0, R0_CHARGE, HYSTERESIS, HYSTERESIS_CHARGE, SATURATION, ERROR, FIRST_PAIR = range(8)


class CircuitModel(NamedTuple):
    capacity_ah: float
    state_scale: Floats
    needs_current: Floats
    coulombic_efficiency: float
    pairs: int
    hysteresis_rate: float  # 0 without hysteresis
    linear_hysteresis: bool
    saturation_current_a: float  # 0 without a saturating term
    activation_k: float  # activation energy over the gas constant
    soc_knots: Floats
    temperature_knots_c: Floats
    grid: Floats  # (temperature, SOC, parameter): one grid for all, so that one search serves them all


class _Place(NamedTuple):
    """A point on the grid: the knots below it, and how far it lies towards the next ones."""

    row: int
    column: int
    warmer: float
    fuller: float
    per_soc: float  # the slope of `fuller`
    soc_beyond: float  # how far SOC lies outside the knots


@subroutine
def _locate(model: CircuitModel, soc: float, temperature_c: float) -> _Place:
    socs, temperatures = model.soc_knots, model.temperature_knots_c
    row, column = segment(temperatures, temperature_c), segment(socs, soc)
    warmer = (temperature_c - temperatures[row]) / (temperatures[row + 1] - temperatures[row])
    inside = min(max(soc, socs[0]), socs[-1])
    per_soc = 1.0 / (socs[column + 1] - socs[column])
    return _Place(row, column, min(max(warmer, 0.0), 1.0), (inside - socs[column]) * per_soc, per_soc, soc - inside)


@subroutine
def _look_up(model: CircuitModel, at: _Place, parameter: int) -> tuple[float, float]:
    """A parameter's value and its slope in SOC. Beyond the grid the OCV keeps its slope, and the others their value."""
    grid, row, column = model.grid, at.row, at.column
    low, high = grid[row, column, parameter], grid[row, column + 1, parameter]
    low += at.warmer * (grid[row + 1, column, parameter] - low)
    high += at.warmer * (grid[row + 1, column + 1, parameter] - high)
    slope = (high - low) * at.per_soc if parameter == OCV or at.soc_beyond == 0.0 else 0.0
    return low + at.fuller * (high - low) + at.soc_beyond * slope, slope


@subroutine
def first_elements(
    model: CircuitModel, soc: float, current_a: float, temperature_c: float
) -> tuple[float, float, float]:
    """R0, and the first pair's resistance and time constant."""
    at, factor = _locate(model, soc, temperature_c), arrhenius(model.activation_k, temperature_c)
    r0_ohm, r1_ohm = _look_up(model, at, R0_CHARGE if current_a < 0.0 else R0)[0], _look_up(model, at, FIRST_PAIR)[0]
    return factor * r0_ohm, factor * r1_ohm, _look_up(model, at, FIRST_PAIR + 1)[0]


@kernel
def arrhenius_factors(activation_k: float, temperature_c: Floats) -> Floats:
    factors = temperature_c.copy()
    for k in range(len(factors)):
        factors[k] = arrhenius(activation_k, temperature_c[k])
    return factors


@implements(interface.advance, CircuitModel)
def _advance(
    model: CircuitModel, state: Floats, dt_s: float, current_a: float, temperature_c: float, decay: Floats
) -> None:
    at = _locate(model, state[0], temperature_c)
    for pair in range(model.pairs):
        decay[1 + pair] = math.exp(-dt_s / _look_up(model, at, FIRST_PAIR + 3 * pair + 1)[0])
        state[1 + pair] = current_a + decay[1 + pair] * (state[1 + pair] - current_a)
    drawn = soc_drawn(model.capacity_ah, model.coulombic_efficiency, current_a, dt_s)
    if model.hysteresis_rate > 0.0:
        last, goal = 1 + model.pairs, -math.copysign(1.0, drawn)
        if model.linear_hysteresis:
            free = state[last] - model.hysteresis_rate * drawn
            state[last] = min(max(free, -1.0), 1.0)
            # Held at its end, its slope is zero. But a state that was in doubt gets there only over some charge.
            decay[last] = 1.0 / (1.0 + abs(model.hysteresis_rate * drawn)) ** 2 if free * goal > 1.0 else 1.0
        else:
            decay[last] = math.exp(-abs(model.hysteresis_rate * drawn))
            state[last] = goal + decay[last] * (state[last] - goal)
    state[0] -= drawn
    decay[0] = 1.0


@implements(interface.respond, CircuitModel)
def _respond(
    model: CircuitModel, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    at = _locate(model, state[0], temperature_c)
    source_v, source_slope = _look_up(model, at, OCV)
    if model.hysteresis_rate > 0.0:
        last = 1 + model.pairs
        size_v, size_slope = _look_up(model, at, HYSTERESIS_CHARGE if state[last] > 0.0 else HYSTERESIS)
        source_v += size_v * state[last]
        source_slope += size_slope * state[last]
        slope[last] = size_v

    factor = arrhenius(model.activation_k, temperature_c)
    r_ohm, r_slope = _look_up(model, at, R0_CHARGE if current_a < 0.0 else R0)
    drop_v, drop_slope = r_ohm * current_a, r_slope * current_a
    for pair in range(model.pairs):
        r_ohm, r_slope = _look_up(model, at, FIRST_PAIR + 3 * pair)
        load_a, knee_a = state[1 + pair], model.grid[0, 0, FIRST_PAIR + 3 * pair + 2]
        slope[1 + pair] = -factor * r_ohm
        if knee_a > 0.0:
            slope[1 + pair] /= math.sqrt(1.0 + (load_a / knee_a) ** 2)
            load_a = knee_a * math.asinh(load_a / knee_a)
        drop_v += r_ohm * load_a
        drop_slope += r_slope * load_a
    if model.saturation_current_a > 0.0:
        size_v, size_slope = _look_up(model, at, SATURATION)
        drive = math.asinh(current_a / model.saturation_current_a)
        drop_v += size_v * drive
        drop_slope += size_slope * drive

    slope[0] = source_slope - factor * drop_slope
    return source_v, factor * drop_v, _look_up(model, at, ERROR)[0]
