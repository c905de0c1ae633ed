"""A circuit whose R0, R1 and C1 are states too, for filters that track them.

The last three states are the logarithms of factors on the cell file's values, which keeps all three positive.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels import model as interface
from cells.kernels.circuit import CircuitModel, first_elements
from cells.support.arrays import Floats
from cells.support.jit import implements, subroutine

PARAMETERS = ("r0_ohm", "r1_ohm", "c1_f")
_WIDEST_LOG = 5.0


class TrackedCircuit(NamedTuple):
    capacity_ah: float
    state_scale: Floats
    needs_current: Floats
    circuit: CircuitModel


def tracking(circuit: CircuitModel) -> TrackedCircuit:
    scale, needs_current = np.r_[circuit.state_scale, np.ones(3)], np.r_[circuit.needs_current, np.zeros(3)]
    return TrackedCircuit(circuit.capacity_ah, scale, needs_current, circuit)


@subroutine
def _factor(logarithm: float) -> float:
    return math.exp(min(max(logarithm, -_WIDEST_LOG), _WIDEST_LOG))


@implements(interface.advance, TrackedCircuit)
def _advance(
    model: TrackedCircuit, state: Floats, dt_s: float, current_a: float, temperature_c: float, decay: Floats
) -> None:
    lagging_a = state[1] - current_a
    spans = dt_s / (first_elements(model.circuit, state[0], 0.0, temperature_c)[2] * _factor(state[-2] + state[-1]))
    interface.advance(model.circuit, state, dt_s, current_a, temperature_c, decay)
    decay[1] = math.exp(-spans)
    state[1] = current_a + decay[1] * lagging_a
    decay[-3] = decay[-2] = decay[-1] = 1.0


@implements(interface.couple, TrackedCircuit)
def _couple(model: TrackedCircuit, state: Floats, current_a: float, decay: Floats, covariance: Floats) -> None:
    # The first pair's current also depends on its time constant, which is R1 times C1.
    by_log_tau = -(state[1] - current_a) * math.log(max(decay[1], 1e-300))
    for j in range(len(state)):
        covariance[1, j] += by_log_tau * (covariance[-2, j] + covariance[-1, j])
    for j in range(len(state)):
        covariance[j, 1] += by_log_tau * (covariance[j, -2] + covariance[j, -1])


@implements(interface.respond, TrackedCircuit)
def _respond(
    model: TrackedCircuit, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    source_v, drop_v, error_v = interface.respond(model.circuit, state, current_a, temperature_c, slope)
    r0_ohm, r1_ohm, _ = first_elements(model.circuit, state[0], current_a, temperature_c)
    r0_factor, r1_factor = _factor(state[-3]), _factor(state[-2])
    slope[1] *= r1_factor
    slope[-3], slope[-2], slope[-1] = -r0_factor * r0_ohm * current_a, -r1_factor * r1_ohm * state[1], 0.0
    drop_v += (r0_factor - 1.0) * r0_ohm * current_a + (r1_factor - 1.0) * r1_ohm * state[1]
    return source_v, drop_v, error_v


@implements(interface.parameters, TrackedCircuit)
def _parameters(model: TrackedCircuit, state: Floats, temperature_c: float, values: Floats) -> None:
    r0_ohm, r1_ohm, tau_s = first_elements(model.circuit, state[0], 0.0, temperature_c)
    r1_ohm = max(r1_ohm, 1e-9)
    values[0], values[1] = r0_ohm * _factor(state[-3]), r1_ohm * _factor(state[-2])
    values[2] = tau_s / r1_ohm * _factor(state[-1])
