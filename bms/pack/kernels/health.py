"""A small Kalman filter for each cell's capacity and resistance. docs/pack.md describes it.

It keeps a SOC of its own, because an estimator's has counted charge with the very capacity that is in question.

The state is SOC, s = nominal / true capacity, r = true / nominal resistance, and the current sensor's offset b:

    soc ← soc - s (η i dt / Q - b dt)
    v   = source(soc) - r × drop
"""

import math
from typing import Annotated

import numpy as np

from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import kernel, large_subroutine
from cells.support.records import Records

INVERSE_CAPACITY, RESISTANCE, OFFSET, STATES = range(1, 5)  # the rows of the covariance, after SOC's

INITIAL_STD = (0.1, 0.15, 0.3, 0.01)
_NOISE_PER_ROOT_S = (2e-5, 3e-6, 1e-4, 1e-5)
_UPDATE_EVERY_S = 30.0
_SENSOR_STD_V = 0.002
_ERROR_LASTS_SOC = 0.1  # the model's error changes as SOC moves, not only with time
_DROP_STD = 0.1  # the fraction by which the model's drop may be off, beyond what one factor explains


class CellHealth:
    """A record of `cells`."""

    soc: float
    inverse_capacity: float
    resistance: float
    offset_c_rate: float
    covariance: Annotated[Floats, (STATES, STATES)]
    cross_covariance: Annotated[Floats, (STATES,)]  # P Hᵀ
    # Since the covariance was last predicted:
    soc_drawn: float
    elapsed_s: float
    # The last readings:
    current_a: float
    temperature_c: float
    voltage_v: float
    # At that voltage:
    source_v: float
    drop_v: float  # with the cell file's resistance
    current_at_voltage_a: float
    voltage_age_s: float


@large_subroutine
def _update(cell: CellHealth, by_soc: float, by_resistance: float, innovation_v: float, noise_variance: float) -> None:
    """S = H P Hᵀ + R,  x += P Hᵀ e / S,  P -= P Hᵀ H P / S,  where H = (by_soc, 0, by_resistance, 0)."""
    covariance, cross_covariance = cell.covariance, cell.cross_covariance
    for i in range(STATES):
        cross_covariance[i] = covariance[i, SOC] * by_soc + covariance[i, RESISTANCE] * by_resistance
    variance = noise_variance + by_soc * cross_covariance[SOC] + by_resistance * cross_covariance[RESISTANCE]
    variance = max(variance, innovation_v * innovation_v / 9)  # a wild reading counts for no more than three sigma
    cell.soc += cross_covariance[SOC] * innovation_v / variance
    cell.inverse_capacity += cross_covariance[INVERSE_CAPACITY] * innovation_v / variance
    cell.resistance += cross_covariance[RESISTANCE] * innovation_v / variance
    cell.offset_c_rate += cross_covariance[OFFSET] * innovation_v / variance
    for i in range(STATES):
        for j in range(STATES):
            covariance[i, j] -= cross_covariance[i] * cross_covariance[j] / variance
    cell.soc = min(max(cell.soc, -0.01), 1.01)
    cell.inverse_capacity = min(max(cell.inverse_capacity, 0.5), 5.0)
    cell.resistance = min(max(cell.resistance, 0.2), 10.0)


@large_subroutine
def _predict_covariance(cell: CellHealth) -> None:
    """P ← F P Fᵀ + Q dt, over all the time since the last call. F is the identity but for SOC's row."""
    covariance = cell.covariance
    by_capacity, by_offset = -cell.soc_drawn, cell.inverse_capacity * cell.elapsed_s / 3600
    for j in range(STATES):
        covariance[SOC, j] += by_capacity * covariance[INVERSE_CAPACITY, j] + by_offset * covariance[OFFSET, j]
    for i in range(STATES):
        covariance[i, SOC] += by_capacity * covariance[i, INVERSE_CAPACITY] + by_offset * covariance[i, OFFSET]
    for i in range(STATES):
        covariance[i, i] += _NOISE_PER_ROOT_S[i] ** 2 * cell.elapsed_s
    cell.soc_drawn = cell.elapsed_s = 0.0


@kernel
def track(
    model: Model,
    states: Floats,
    cells: Records,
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
    vectors = np.empty((2, states.shape[1]))
    decay, jacobian = vectors[0], vectors[1]
    for n in range(len(cells)):
        cell: CellHealth = cells[n]
        state = states[n]
        if math.isnan(cell.soc):
            cell.soc = estimated_soc[n]
            if math.isnan(cell.soc):
                continue
        elif dt_s > 0.0:
            state[SOC] = cell.soc
            advance(model, state, dt_s, cell.current_a, cell.temperature_c, decay)
            drawn = cell.soc - state[SOC] - cell.offset_c_rate * dt_s / 3600
            cell.soc -= cell.inverse_capacity * drawn
            cell.soc_drawn += drawn
            cell.elapsed_s += dt_s
            cell.voltage_age_s += dt_s
        measured_a, measured_c = current_a[min(n, len(current_a) - 1)], temperature_c[min(n, len(temperature_c) - 1)]
        if math.isfinite(measured_c):
            cell.temperature_c = measured_c
        if not math.isfinite(measured_a):
            continue
        cell.current_a = measured_a
        if not math.isfinite(voltage_v[n]):
            continue

        state[SOC] = cell.soc
        source_v, drop_v, error_v = respond(model, state, measured_a, cell.temperature_c, jacobian)
        step_a = measured_a - cell.current_at_voltage_a
        if simultaneous and abs(step_a) > 0.2 * model.capacity_ah and cell.voltage_age_s <= 2.0:
            # Across a step in the current, the SOC and the model's slow errors cancel, and the resistance is left.
            step_v = drop_v - cell.drop_v
            innovation_v = voltage_v[n] - cell.voltage_v - (source_v - cell.source_v) + cell.resistance * step_v
            _update(cell, 0.0, -step_v, innovation_v, 2 * _SENSOR_STD_V**2 + (_DROP_STD * step_v) ** 2)
        elif cell.elapsed_s >= _UPDATE_EVERY_S:
            # The model's error lasts, so this reading is worth only a fraction of an independent one.
            correlation_lengths = cell.elapsed_s / max(correlation_s, 1e-9) + abs(cell.soc_drawn) / _ERROR_LASTS_SOC
            independence = math.tanh(0.5 * correlation_lengths)
            _predict_covariance(cell)
            noise_variance = _SENSOR_STD_V**2 + (error_v**2 + (_DROP_STD * drop_v) ** 2) / independence
            innovation_v = voltage_v[n] - source_v + cell.resistance * drop_v
            _update(cell, jacobian[SOC], -drop_v, innovation_v, noise_variance)
        if state[SOC] != cell.soc:
            state[SOC] = cell.soc
            source_v, drop_v, _ = respond(model, state, measured_a, cell.temperature_c, jacobian)
        cell.voltage_v, cell.source_v, cell.drop_v = voltage_v[n], source_v, drop_v
        cell.current_at_voltage_a, cell.voltage_age_s = measured_a, 0.0 if simultaneous else math.inf
