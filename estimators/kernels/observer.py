"""The observers of Dey, Ayalew and Pisu.

Diffusion is linear, so an observer's state is the model's, run on the current alone, plus all that the corrections
have added since. That sum is kept as the negative particle's modes, in units of SOC.
With e the voltage error, each mode z_k follows

    dz_k/dt = -λ_k z_k + w L_k e + K_k sat(e / layer)

where w is 1 in Observer I, and the voltage's slope in SOC in Observer II. docs/papers.md has the design of L and K.
"""

import math
from typing import NamedTuple

from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine
from estimators.kernels import filter as interface
from estimators.kernels.readings import Inputs

_LONGEST_STEP_S = 30.0  # a reading after a long silence counts for no more than this


class Observer(NamedTuple):
    states: Floats  # (cell, state of the model)
    corrections: Floats  # (cell, mode); the first mode is the mean, and goes straight into SOC
    decay: Floats  # this and the next are what the model fills, for each cell
    jacobian: Floats
    rates: Floats  # λ
    at_surface: Floats  # each mode's value there
    gain: Floats  # L, by mode, for each volt and second
    switching_gain: Floats  # K, by mode, for each second
    layer_v: float
    by_slope: bool  # Observer II
    lowest_slope_v: float
    highest_slope_v: float


@implements(interface.start, Observer)
def _start(observer: Observer, model: Model, cell: int, soc: float) -> None:
    observer.states[cell, SOC] = soc


@implements(interface.predict, Observer)
def _predict(observer: Observer, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    state = observer.states[cell]
    advance(model, state, dt_s, inputs.current_a, inputs.temperature_c, observer.decay[cell])
    # The mean may overshoot while the surface is right. Holding it to 0..1 would wind up the other modes.
    state[SOC] = min(max(state[SOC], -1.0), 2.0)
    for mode in range(1, len(observer.rates)):
        observer.corrections[cell, mode] *= math.exp(-observer.rates[mode] * dt_s)


@large_subroutine
def _output_v(observer: Observer, model: Model, cell: int, shift: float, inputs: Inputs) -> float:
    """The voltage with the surface moved by `shift`."""
    state = observer.states[cell]
    soc = state[SOC]
    state[SOC] += shift
    source_v, drop_v, _ = respond(model, state, inputs.current_a, inputs.temperature_c, observer.jacobian[cell])
    state[SOC] = soc
    return source_v - drop_v


@implements(interface.correct, Observer)
def _correct(observer: Observer, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    corrections, rates, shift = observer.corrections[cell], observer.rates, 0.0
    for mode in range(1, len(rates)):
        shift += observer.at_surface[mode] * corrections[mode]
    expected_v = _output_v(observer, model, cell, shift, inputs)
    step_s, weight = min(since_s, _LONGEST_STEP_S), 1.0
    if math.isinf(since_s) or step_s == 0.0 or inputs.current_age_s > _LONGEST_STEP_S:
        return expected_v
    if observer.by_slope:
        weight = min(max(observer.jacobian[cell, SOC], observer.lowest_slope_v), observer.highest_slope_v)

    # The step is implicit, and so stable at any gain: it is driven by the error that it leaves, found by bisection.
    per_volt = per_switch = 0.0
    for mode in range(len(rates)):
        effective_step_s = step_s / (1.0 + rates[mode] * step_s)
        per_volt += observer.at_surface[mode] * effective_step_s * weight * observer.gain[mode]
        per_switch += observer.at_surface[mode] * effective_step_s * observer.switching_gain[mode]
    near_v, far_v = 0.0, voltage_v - expected_v
    innovation_v = switch = 0.0
    for _ in range(16):
        innovation_v = 0.5 * (near_v + far_v)
        switch = min(max(innovation_v / observer.layer_v, -1.0), 1.0)
        residual_v = voltage_v - _output_v(
            observer, model, cell, shift + per_volt * innovation_v + per_switch * switch, inputs
        )
        near_v, far_v = (innovation_v, far_v) if (residual_v - innovation_v) * far_v > 0.0 else (near_v, innovation_v)
    for mode in range(len(rates)):
        injection = weight * observer.gain[mode] * innovation_v + observer.switching_gain[mode] * switch
        corrections[mode] += step_s / (1.0 + rates[mode] * step_s) * injection
    observer.states[cell, SOC] += corrections[0]
    corrections[0] = 0.0
    return expected_v


@implements(interface.report, Observer)
def _report(observer: Observer, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    return observer.states[cell, SOC], math.nan
