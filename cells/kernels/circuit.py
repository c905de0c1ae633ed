"""The equivalent-circuit model. docs/cells.md has its equations.

Its state is SOC, the current through each RC pair's resistor, and, with hysteresis, a last state from -1 to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels import model as interface
from cells.kernels.common import arrhenius, segment, soc_drawn
from cells.kernels.jit import implements, kernel, large_subroutine, subroutine
from cells.support.arrays import Floats

# The last axis of `CircuitModel.grid`. Each RC pair then adds its resistance, time constant and saturation.
OCV, R0, R0_CHARGE, HYSTERESIS, HYSTERESIS_CHARGE, SATURATION, ERROR, FIRST_PAIR = range(8)

# The places in `CircuitModel.memo`. Each RC pair then adds its time step, its time constant and their decay.
_COLUMN, _TEMPERATURE, _ROW, _WARMER, _FACTOR, _CURRENT, _DRIVE, _FIRST_DECAY = range(8)


def new_memo(pairs: int) -> Floats:
    return np.array([0.0] + [math.nan] * (_FIRST_DECAY - 1 + 3 * pairs))


class CircuitModel(NamedTuple):
    capacity_ah: float
    state_scale: Floats
    needs_current: Floats
    coulombic_efficiency: float
    pairs: int
    taus_vary: bool
    hysteresis_rate: float  # 0 without hysteresis
    linear_hysteresis: bool
    saturation_current_a: float  # 0 without a saturating term
    activation_k: float  # activation energy over the gas constant
    soc_knots: Floats
    temperature_knots_c: Floats
    grid: Floats  # (temperature, SOC, parameter): one grid for all, so that one search serves them all
    memo: Floats  # the last arguments and results of the costly functions, so a model must stay in one thread


class _Place(NamedTuple):
    """A point on the grid: the knots below it, and how far it lies towards the next ones."""

    row: int
    column: int
    warmer: float
    factor: float  # Arrhenius
    fuller: float
    per_soc: float  # the slope of `fuller`
    soc_beyond: float  # how far SOC lies outside the knots


@subroutine
def _locate(model: CircuitModel, soc: float, temperature_c: float) -> _Place:
    socs, memo = model.soc_knots, model.memo
    if temperature_c != memo[_TEMPERATURE]:
        _note_temperature(model, temperature_c)
    column, inside = int(memo[_COLUMN]), min(max(soc, socs[0]), socs[-1])
    if not socs[column] <= soc < socs[column + 1]:
        memo[_COLUMN] = column = segment(socs, soc)
    per_soc = 1.0 / (socs[column + 1] - socs[column])
    fuller = (inside - socs[column]) * per_soc
    return _Place(int(memo[_ROW]), column, memo[_WARMER], memo[_FACTOR], fuller, per_soc, soc - inside)


@large_subroutine
def _note_temperature(model: CircuitModel, temperature_c: float) -> None:
    knots_c, memo = model.temperature_knots_c, model.memo
    row = segment(knots_c, temperature_c)
    memo[_WARMER] = min(max((temperature_c - knots_c[row]) / (knots_c[row + 1] - knots_c[row]), 0.0), 1.0)
    memo[_TEMPERATURE], memo[_ROW], memo[_FACTOR] = temperature_c, row, arrhenius(model.activation_k, temperature_c)


@subroutine
def _look_up(model: CircuitModel, at: _Place, parameter: int) -> tuple[float, float]:
    """A parameter's value and its slope in SOC. Beyond the grid the OCV keeps its slope, and the others their value."""
    # Unsigned indices spare numba's test for negative ones.
    grid, row, column, own, one = (
        model.grid,
        np.uint64(at.row),
        np.uint64(at.column),
        np.uint64(parameter),
        np.uint64(1),
    )
    low, high = grid[row, column, own], grid[row, column + one, own]
    if at.warmer != 0.0:
        low += at.warmer * (grid[row + one, column, own] - low)
        high += at.warmer * (grid[row + one, column + one, own] - high)
    slope = (high - low) * at.per_soc if parameter == OCV or at.soc_beyond == 0.0 else 0.0
    return low + at.fuller * (high - low) + at.soc_beyond * slope, slope


@subroutine
def first_elements(
    model: CircuitModel, soc: float, current_a: float, temperature_c: float
) -> tuple[float, float, float]:
    """R0, and the first pair's resistance and time constant."""
    at = _locate(model, soc, temperature_c)
    r0_ohm, r1_ohm = _look_up(model, at, R0_CHARGE if current_a < 0.0 else R0)[0], _look_up(model, at, FIRST_PAIR)[0]
    return at.factor * r0_ohm, at.factor * r1_ohm, _look_up(model, at, FIRST_PAIR + 1)[0]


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
    memo = model.memo
    for pair in range(model.pairs):
        place, tau_s = _FIRST_DECAY + 3 * pair, model.grid[0, 0, FIRST_PAIR + 3 * pair + 1]
        if model.taus_vary:
            tau_s = _look_up(model, _locate(model, state[0], temperature_c), FIRST_PAIR + 3 * pair + 1)[0]
        if dt_s != memo[place] or tau_s != memo[place + 1]:
            memo[place], memo[place + 1], memo[place + 2] = dt_s, tau_s, math.exp(-dt_s / tau_s)
        decay[1 + pair] = memo[place + 2]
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

    factor, memo = at.factor, model.memo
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
        if current_a != memo[_CURRENT]:
            memo[_CURRENT], memo[_DRIVE] = current_a, math.asinh(current_a / model.saturation_current_a)
        drive = memo[_DRIVE]
        drop_v += size_v * drive
        drop_slope += size_slope * drive

    slope[0] = source_slope - factor * drop_slope
    return source_v, factor * drop_v, _look_up(model, at, ERROR)[0]
