"""A circuit whose R0, R1 and C1 are states too, for filters that track them.

The last three states are the logarithms of factors on the cell file's values, which keeps all three positive:

    R0 = R0_file exp(θ_R0),   R1 = R1_file exp(θ_R1),   C1 = C1_file exp(θ_C1),   τ = R1 C1
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels import model as interface
from cells.kernels.circuit import CircuitModel, first_elements
from cells.kernels.model import SOC
from cells.support.arrays import Floats
from cells.support.jit import implements, subroutine

PARAMETERS = ("r0_ohm", "r1_ohm", "c1_f")
_PAIR_A, _LOG_R0, _LOG_R1, _LOG_C1 = 1, -3, -2, -1  # in the state: the first pair's current, and each θ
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
    lagging_a = state[_PAIR_A] - current_a
    _, _, tau_s = first_elements(model.circuit, state[SOC], 0.0, temperature_c)
    tau_s *= _factor(state[_LOG_R1] + state[_LOG_C1])
    interface.advance(model.circuit, state, dt_s, current_a, temperature_c, decay)
    decay[_PAIR_A] = math.exp(-dt_s / tau_s)
    state[_PAIR_A] = current_a + decay[_PAIR_A] * lagging_a
    decay[_LOG_R0] = decay[_LOG_R1] = decay[_LOG_C1] = 1.0


@implements(interface.couple, TrackedCircuit)
def _couple(model: TrackedCircuit, state: Floats, current_a: float, decay: Floats, covariance: Floats) -> None:
    """P ← F P Fᵀ, for the part of F off its diagonal: ∂i_1/∂θ_R1 = ∂i_1/∂θ_C1 = (i_1 - i) dt / τ."""
    by_log_tau = -(state[_PAIR_A] - current_a) * math.log(max(decay[_PAIR_A], 1e-300))
    for j in range(len(state)):
        covariance[_PAIR_A, j] += by_log_tau * (covariance[_LOG_R1, j] + covariance[_LOG_C1, j])
    for j in range(len(state)):
        covariance[j, _PAIR_A] += by_log_tau * (covariance[j, _LOG_R1] + covariance[j, _LOG_C1])


@implements(interface.respond, TrackedCircuit)
def _respond(
    model: TrackedCircuit, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    source_v, drop_v, error_v = interface.respond(model.circuit, state, current_a, temperature_c, slope)
    r0_ohm, r1_ohm, _ = first_elements(model.circuit, state[SOC], current_a, temperature_c)
    r0_factor, r1_factor = _factor(state[_LOG_R0]), _factor(state[_LOG_R1])
    slope[_PAIR_A] *= r1_factor
    slope[_LOG_R0] = -r0_factor * r0_ohm * current_a
    slope[_LOG_R1] = -r1_factor * r1_ohm * state[_PAIR_A]
    slope[_LOG_C1] = 0.0
    drop_v += (r0_factor - 1.0) * r0_ohm * current_a + (r1_factor - 1.0) * r1_ohm * state[_PAIR_A]
    return source_v, drop_v, error_v


@implements(interface.parameters, TrackedCircuit)
def _parameters(model: TrackedCircuit, state: Floats, temperature_c: float, values: Floats) -> None:
    r0_ohm, r1_ohm, tau_s = first_elements(model.circuit, state[SOC], 0.0, temperature_c)
    r1_ohm = max(r1_ohm, 1e-9)
    values[0], values[1] = r0_ohm * _factor(state[_LOG_R0]), r1_ohm * _factor(state[_LOG_R1])
    values[2] = tau_s / r1_ohm * _factor(state[_LOG_C1])
