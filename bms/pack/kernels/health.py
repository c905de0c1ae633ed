"""A small Kalman filter for each cell's capacity and resistance. docs/pack.md describes it.

It keeps a SOC of its own, because an estimator's has counted charge with the very capacity that is in question.
"""

import math

import numpy as np

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import kernel, large_subroutine

# The filter's state: SOC, nominal over true capacity, true over nominal resistance, the current sensor's offset in C.
SOC, SHRINKAGE, RESISTANCE, OFFSET, STATES = range(5)
# The rest of a cell's row: its covariance, and what it remembers of the last sample and the last voltage.
COVARIANCE = STATES
CURRENT_A, TEMPERATURE_C, VOLTAGE_V, SOURCE_V, DROP_V, LOADED_A, AGE_S, DRAWN, WAITED_S, COLUMNS = range(20, 30)

FIRST_STD = (0.1, 0.15, 0.3, 0.01)
_NOISE_PER_ROOT_S = (2e-5, 3e-6, 1e-4, 1e-5)
_UPDATE_EVERY_S = 30.0
_SENSOR_STD_V = 0.002
_ERROR_LASTS_SOC = 0.1  # the model's error changes as SOC moves, not only with time
_DROP_DOUBT = 0.1  # how far the model's drop may be off, beyond what one factor explains


@large_subroutine
def _update(own: Floats, slopes: Floats, cross: Floats, innovation_v: float, variance: float) -> None:
    for i in range(STATES):
        cross[i] = 0.0
        for j in range(STATES):
            cross[i] += own[COVARIANCE + STATES * i + j] * slopes[j]
        variance += slopes[i] * cross[i]
    variance = max(variance, innovation_v * innovation_v / 9)  # a wild reading counts for no more than three sigma
    for i in range(STATES):
        own[i] += cross[i] * innovation_v / variance
        for j in range(STATES):
            own[COVARIANCE + STATES * i + j] -= cross[i] * cross[j] / variance
    own[SOC] = min(max(own[SOC], -0.01), 1.01)
    own[SHRINKAGE], own[RESISTANCE] = min(max(own[SHRINKAGE], 0.5), 5.0), min(max(own[RESISTANCE], 0.2), 10.0)


@large_subroutine
def _widen(own: Floats) -> None:
    """Bring the covariance up to date with the charge drawn since the last time."""
    by_shrinkage, by_offset = -own[DRAWN], own[SHRINKAGE] * own[WAITED_S] / 3600
    for along, across in ((1, STATES), (STATES, 1)):  # the SOC's row, then its column
        for j in range(STATES):
            at = COVARIANCE + along * j
            own[at] += by_shrinkage * own[at + across * SHRINKAGE] + by_offset * own[at + across * OFFSET]
    for i in range(STATES):
        own[COVARIANCE + (STATES + 1) * i] += _NOISE_PER_ROOT_S[i] ** 2 * own[WAITED_S]
    own[DRAWN] = own[WAITED_S] = 0.0


@kernel
def track(
    model: Model,
    states: Floats,
    cells: Floats,
    dt_s: float,
    correlation_s: float,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    estimated_soc: Floats,
    simultaneous: bool,
) -> None:
    """Take in a sample. `states` is the model's, run on the measured current; a cell starts at its first estimate.

    Unless the current is `simultaneous` with the voltages, a step in it says nothing of the resistance.
    """
    scratch = np.empty((3, max(states.shape[1], STATES)))
    slope, slopes, cross = scratch[0, : states.shape[1]], scratch[1], scratch[2]
    for n in range(len(cells)):
        own, state = cells[n], states[n]
        if math.isnan(own[SOC]):
            own[SOC] = estimated_soc[n]
            if math.isnan(own[SOC]):
                continue
        elif dt_s > 0.0:
            state[0] = own[SOC]
            advance(model, state, dt_s, own[CURRENT_A], own[TEMPERATURE_C], slope)
            drawn = own[SOC] - state[0] - own[OFFSET] * dt_s / 3600
            own[SOC] -= own[SHRINKAGE] * drawn
            own[DRAWN] += drawn
            own[WAITED_S] += dt_s
            own[AGE_S] += dt_s
        measured_a, measured_c = current_a[min(n, len(current_a) - 1)], temperature_c[min(n, len(temperature_c) - 1)]
        if math.isfinite(measured_c):
            own[TEMPERATURE_C] = measured_c
        if not math.isfinite(measured_a):
            continue
        own[CURRENT_A] = measured_a
        if not math.isfinite(voltage_v[n]):
            continue

        state[0] = own[SOC]
        source_v, drop_v, error_v = respond(model, state, measured_a, own[TEMPERATURE_C], slope)
        slopes[SOC] = slopes[SHRINKAGE] = slopes[RESISTANCE] = slopes[OFFSET] = 0.0
        if simultaneous and abs(measured_a - own[LOADED_A]) > 0.2 * model.capacity_ah and own[AGE_S] <= 2.0:
            # Across a step in the current, the SOC and the model's slow errors cancel, and the resistance is left.
            step_v = drop_v - own[DROP_V]
            slopes[RESISTANCE] = -step_v
            innovation_v = voltage_v[n] - own[VOLTAGE_V] - (source_v - own[SOURCE_V]) + own[RESISTANCE] * step_v
            _update(own, slopes, cross, innovation_v, 2 * _SENSOR_STD_V**2 + (_DROP_DOUBT * step_v) ** 2)
        elif own[WAITED_S] >= _UPDATE_EVERY_S:
            worth = math.tanh(0.5 * (own[WAITED_S] / max(correlation_s, 1e-9) + abs(own[DRAWN]) / _ERROR_LASTS_SOC))
            _widen(own)
            slopes[SOC], slopes[RESISTANCE] = slope[0], -drop_v
            variance = _SENSOR_STD_V**2 + (error_v**2 + (_DROP_DOUBT * drop_v) ** 2) / worth
            _update(own, slopes, cross, voltage_v[n] - source_v + own[RESISTANCE] * drop_v, variance)
        if state[0] != own[SOC]:
            state[0] = own[SOC]
            source_v, drop_v, _ = respond(model, state, measured_a, own[TEMPERATURE_C], slope)
        own[VOLTAGE_V], own[SOURCE_V], own[DROP_V] = voltage_v[n], source_v, drop_v
        own[LOADED_A], own[AGE_S] = measured_a, 0.0 if simultaneous else math.inf
