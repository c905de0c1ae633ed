"""The equivalent-circuit model. docs/cells.md explains its terms.

Its state is SOC, the current through each RC pair's resistor, and, with hysteresis, a last state from -1 to 1.

    soc ← soc - η i dt / Q
    i_k ← i + (i_k - i) exp(-dt / τ_k)
    h   ← -sign(i) + (h + sign(i)) exp(-rate |η i| dt / Q)
    v   = OCV + M h - A(T) [R0 i + Σ R_k i_k + S asinh(i / i_s)]
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels import model as interface
from cells.kernels.common import arrhenius, asinh, segment, soc_drawn
from cells.kernels.model import SOC
from cells.support.arrays import Floats, Ints
from cells.support.jit import implements, kernel, large_subroutine, subroutine
from cells.support.records import Records, new_records

# The last axis of `CircuitModel.grid`. Each RC pair then adds three more: see `_of_pair`.
OCV, R0, R0_CHARGE, HYSTERESIS, HYSTERESIS_CHARGE, SATURATION, ERROR, FIRST_PAIR = range(8)
_RESISTANCE, _TAU, _KNEE = range(3)

_SLOTS_PER_SOC = 1024.0
_ONE = np.uint64(1)  # unsigned indices spare numba's test for negative ones


class _Memo:
    """The last temperature and the last current, each with what was worked out from it."""

    temperature_c: float
    row: int
    temperature_fraction: float
    arrhenius: float
    current_a: float
    asinh_current: float


class _PairMemo:
    """decay = exp(-dt / τ), as last worked out."""

    dt_s: float
    tau_s: float
    decay: float


def new_memo() -> Records:
    return new_records(_Memo, 1, padded=True, temperature_c=math.nan, current_a=math.nan)


def new_pair_memos(pairs: int) -> Records:
    return new_records(_PairMemo, pairs, padded=True, dt_s=math.nan)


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
    # These hold the last results of the costly functions, so a model must stay in one thread.
    memo: Records
    pair_memos: Records


class _Place(NamedTuple):
    """A point on the grid: the knots below it, and how far it lies towards the next ones."""

    row: np.uint64
    column: np.uint64
    temperature_fraction: float
    arrhenius: float
    soc_fraction: float
    per_soc: float  # the slope of `soc_fraction`
    soc_beyond: float  # how far SOC lies outside the knots


@subroutine
def _of_pair(pair: int, parameter: int) -> int:
    return FIRST_PAIR + 3 * pair + parameter


@subroutine
def _locate(model: CircuitModel, soc: float, temperature_c: float) -> _Place:
    memo: _Memo = model.memo[0]
    socs = model.soc_knots
    if temperature_c != memo.temperature_c:
        _note_temperature(model, temperature_c)
    inside = min(soc, socs[-1]) if soc > socs[0] else socs[0]  # also for NaN, which must not become an index
    column = model.first_columns[np.uint32((inside - socs[0]) * _SLOTS_PER_SOC)]
    while column < len(socs) - 2 and socs[np.uint64(column + 1)] <= inside:
        column += 1
    per_soc = model.per_soc[np.uint64(column)]
    soc_fraction = (inside - socs[np.uint64(column)]) * per_soc
    row = np.uint64(memo.row)
    return _Place(
        row, np.uint64(column), memo.temperature_fraction, memo.arrhenius, soc_fraction, per_soc, soc - inside
    )


@large_subroutine
def _note_temperature(model: CircuitModel, temperature_c: float) -> None:
    memo: _Memo = model.memo[0]
    knots_c = model.temperature_knots_c
    memo.row = row = segment(knots_c, temperature_c)
    memo.temperature_fraction = min(max((temperature_c - knots_c[row]) / (knots_c[row + 1] - knots_c[row]), 0.0), 1.0)
    memo.temperature_c, memo.arrhenius = temperature_c, arrhenius(model.activation_k, temperature_c)


@subroutine
def _between_knots(model: CircuitModel, at: _Place, parameter: int) -> tuple[float, float]:
    """A parameter's value and its slope in SOC, at the nearest point of the grid."""
    low, high = (
        model.grid[at.row, at.column, np.uint64(parameter)],
        model.grid[at.row, at.column + _ONE, np.uint64(parameter)],
    )
    if at.temperature_fraction != 0.0:
        warm = model.grid[at.row + _ONE]
        low += at.temperature_fraction * (warm[at.column, np.uint64(parameter)] - low)
        high += at.temperature_fraction * (warm[at.column + _ONE, np.uint64(parameter)] - high)
    return low + at.soc_fraction * (high - low), (high - low) * at.per_soc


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
    r0_ohm = _look_up(model, at, R0_CHARGE if current_a < 0.0 else R0)[0]
    r1_ohm, tau_s = _look_up(model, at, _of_pair(0, _RESISTANCE))[0], _look_up(model, at, _of_pair(0, _TAU))[0]
    return at.arrhenius * r0_ohm, at.arrhenius * r1_ohm, tau_s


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
    for pair in range(model.pairs):
        memo: _PairMemo = model.pair_memos[pair]
        tau_s = model.grid[0, 0, _of_pair(pair, _TAU)]
        if model.taus_vary:
            tau_s = _look_up(model, _locate(model, state[SOC], temperature_c), _of_pair(pair, _TAU))[0]
        if dt_s != memo.dt_s or tau_s != memo.tau_s:
            memo.dt_s, memo.tau_s, memo.decay = dt_s, tau_s, math.exp(-dt_s / tau_s)
        decay[1 + pair] = memo.decay
        state[1 + pair] = current_a + decay[1 + pair] * (state[1 + pair] - current_a)
    drawn = soc_drawn(model.capacity_ah, model.coulombic_efficiency, current_a, dt_s)
    if model.hysteresis_rate > 0.0:
        h, target = 1 + model.pairs, -math.copysign(1.0, drawn)
        if model.linear_hysteresis:
            free = state[h] - model.hysteresis_rate * drawn
            state[h] = min(max(free, -1.0), 1.0)
            # Held at its end, its slope is zero. But an uncertain state gets there only over some charge.
            decay[h] = 1.0 / (1.0 + abs(model.hysteresis_rate * drawn)) ** 2 if free * target > 1.0 else 1.0
        else:
            decay[h] = math.exp(-abs(model.hysteresis_rate * drawn))
            state[h] = target + decay[h] * (state[h] - target)
    state[SOC] -= drawn
    decay[SOC] = 1.0


@implements(interface.respond, CircuitModel)
def _respond(
    model: CircuitModel, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    at = _locate(model, state[SOC], temperature_c)
    source_v, source_slope = _between_knots(model, at, OCV)
    source_v += at.soc_beyond * source_slope
    if model.hysteresis_rate > 0.0:
        h = 1 + model.pairs
        amplitude_v, amplitude_slope = _look_up(model, at, HYSTERESIS_CHARGE if state[h] > 0.0 else HYSTERESIS)
        source_v += amplitude_v * state[h]
        source_slope += amplitude_slope * state[h]
        slope[h] = amplitude_v

    r_ohm, r_slope = _look_up(model, at, R0_CHARGE if current_a < 0.0 else R0)
    drop_v, drop_slope = r_ohm * current_a, r_slope * current_a
    for pair in range(model.pairs):
        r_ohm, r_slope = _look_up(model, at, _of_pair(pair, _RESISTANCE))
        load_a, knee_a = state[1 + pair], model.grid[0, 0, _of_pair(pair, _KNEE)]
        slope[1 + pair] = -at.arrhenius * r_ohm
        if knee_a > 0.0:
            slope[1 + pair] /= math.sqrt(1.0 + (load_a / knee_a) ** 2)
            load_a = knee_a * asinh(load_a / knee_a)
        drop_v += r_ohm * load_a
        drop_slope += r_slope * load_a
    if model.saturation_current_a > 0.0:
        amplitude_v, amplitude_slope = _look_up(model, at, SATURATION)
        memo: _Memo = model.memo[0]
        if current_a != memo.current_a:
            memo.current_a, memo.asinh_current = current_a, asinh(current_a / model.saturation_current_a)
        drop_v += amplitude_v * memo.asinh_current
        drop_slope += amplitude_slope * memo.asinh_current

    slope[SOC] = source_slope - at.arrhenius * drop_slope
    return source_v, at.arrhenius * drop_v, _look_up(model, at, ERROR)[0]
