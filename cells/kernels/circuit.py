"""The equivalent-circuit model. docs/cells.md has its equations.

Its state is SOC, the current through each RC pair's resistor, and, with hysteresis, a last state from -1 to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels import model as interface
from cells.kernels.common import arrhenius, asinh, segment, soc_drawn
from cells.support.arrays import Floats, Ints
from cells.support.jit import implements, kernel, large_subroutine, subroutine

# The last axis of `CircuitModel.grid`. Each RC pair then adds its resistance, time constant and saturation.
OCV, R0, R0_CHARGE, HYSTERESIS, HYSTERESIS_CHARGE, SATURATION, ERROR, FIRST_PAIR = range(8)

# The places in `CircuitModel.memo`. Each RC pair then adds its time step, its time constant and their decay.
# It is padded at both ends, so that its cache lines are shared with nothing that another thread uses.
_PADDING = 8
_TEMPERATURE, _ROW, _WARMER, _FACTOR, _CURRENT, _DRIVE, _FIRST_DECAY = range(_PADDING, _PADDING + 7)
_SLOTS_PER_SOC = 1024.0
_ONE = np.uint64(1)  # unsigned indices spare numba's test for negative ones


def new_memo(pairs: int) -> Floats:
    return np.full(_FIRST_DECAY + 3 * pairs + _PADDING, math.nan)


def first_columns(socs: Floats) -> Ints:
    """For each of many even slots along the knots, the knot below its start."""
    starts = socs[0] + np.arange(int((socs[-1] - socs[0]) * _SLOTS_PER_SOC) + 2) / _SLOTS_PER_SOC
    return np.asarray(np.clip(np.searchsorted(socs, starts - 1e-12) - 1, 0, len(socs) - 2), dtype=np.int64)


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
    first_columns: Ints  # to find a SOC's knot without a search
    per_soc: Floats  # one over the gap after each knot
    temperature_knots_c: Floats
    grid: Floats  # (temperature, SOC, parameter): one grid for all, so that one search serves them all
    memo: Floats  # the last arguments and results of the costly functions, so a model must stay in one thread


class _Place(NamedTuple):
    """A point on the grid: the knots below it, and how far it lies towards the next ones."""

    row: np.uint64
    column: np.uint64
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
    inside = min(soc, socs[-1]) if soc > socs[0] else socs[0]  # also for NaN, which must not become an index
    column = model.first_columns[np.uint64((inside - socs[0]) * _SLOTS_PER_SOC)]
    while column < len(socs) - 2 and socs[np.uint64(column + 1)] <= inside:
        column += 1
    per_soc = model.per_soc[np.uint64(column)]
    fuller = (inside - socs[np.uint64(column)]) * per_soc
    return _Place(np.uint64(memo[_ROW]), np.uint64(column), memo[_WARMER], memo[_FACTOR], fuller, per_soc, soc - inside)


@large_subroutine
def _note_temperature(model: CircuitModel, temperature_c: float) -> None:
    knots_c, memo = model.temperature_knots_c, model.memo
    row = segment(knots_c, temperature_c)
    memo[_WARMER] = min(max((temperature_c - knots_c[row]) / (knots_c[row + 1] - knots_c[row]), 0.0), 1.0)
    memo[_TEMPERATURE], memo[_ROW], memo[_FACTOR] = temperature_c, row, arrhenius(model.activation_k, temperature_c)


@subroutine
def _between_knots(model: CircuitModel, at: _Place, parameter: int) -> tuple[float, float]:
    """A parameter's value and its slope in SOC, at the nearest point of the grid."""
    low, high = (
        model.grid[at.row, at.column, np.uint64(parameter)],
        model.grid[at.row, at.column + _ONE, np.uint64(parameter)],
    )
    if at.warmer != 0.0:
        warm = model.grid[at.row + _ONE]
        low += at.warmer * (warm[at.column, np.uint64(parameter)] - low)
        high += at.warmer * (warm[at.column + _ONE, np.uint64(parameter)] - high)
    return low + at.fuller * (high - low), (high - low) * at.per_soc


@subroutine
def _look_up(model: CircuitModel, at: _Place, parameter: int) -> tuple[float, float]:
    """Beyond the grid, it keeps its value."""
    value, slope = _between_knots(model, at, parameter)
    return value, slope if at.soc_beyond == 0.0 else 0.0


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
    source_v, source_slope = _between_knots(model, at, OCV)
    source_v += at.soc_beyond * source_slope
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
            load_a = knee_a * asinh(load_a / knee_a)
        drop_v += r_ohm * load_a
        drop_slope += r_slope * load_a
    if model.saturation_current_a > 0.0:
        size_v, size_slope = _look_up(model, at, SATURATION)
        if current_a != memo[_CURRENT]:
            memo[_CURRENT], memo[_DRIVE] = current_a, asinh(current_a / model.saturation_current_a)
        drive = memo[_DRIVE]
        drop_v += size_v * drive
        drop_slope += size_slope * drive

    slope[0] = source_slope - factor * drop_slope
    return source_v, factor * drop_v, _look_up(model, at, ERROR)[0]
