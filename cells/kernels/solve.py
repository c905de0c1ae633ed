"""Runs any model forwards, from current to voltage, and backwards, from voltage to SOC."""

import numpy as np

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import kernel, subroutine


@kernel
def simulate(
    model: Model, start: Floats, time_s: Floats, current_a: Floats, temperature_c: Floats
) -> tuple[Floats, Floats]:
    """The state and the terminal voltage at each sample."""
    states, voltage_v = np.empty((len(time_s), len(start))), np.empty(len(time_s))
    state, scratch = start.copy(), np.empty(len(start))
    for k in range(len(time_s)):
        if k:
            advance(model, state, time_s[k] - time_s[k - 1], current_a[k - 1], temperature_c[k - 1], scratch)
        source_v, drop_v, _ = respond(model, state, current_a[k], temperature_c[k], scratch)
        voltage_v[k] = source_v - drop_v
        for j in range(len(state)):
            states[k, j] = state[j]
    return states, voltage_v


@subroutine
def soc_at_voltage(
    model: Model, voltage_v: float, current_a: float, temperature_c: float, state: Floats, scratch: Floats
) -> float:
    """The SOC, within 0..1, at which a rested cell shows this voltage as the current starts. Overwrites `state`."""
    for j in range(len(state)):
        state[j] = 0.0
    low, high = 0.0, 1.0
    for _ in range(40):
        state[0] = 0.5 * (low + high)
        source_v, drop_v, _ = respond(model, state, current_a, temperature_c, scratch)
        if source_v - drop_v < voltage_v:
            low = state[0]
        else:
            high = state[0]
    return 1.0 if high == 1.0 else low


@kernel
def resting_soc(model: Model, voltage_v: Floats, temperature_c: Floats) -> Floats:
    soc = np.full(len(voltage_v), np.nan)
    state, scratch = np.empty(len(model.state_scale)), np.empty(len(model.state_scale))
    for k in range(len(voltage_v)):
        if np.isfinite(voltage_v[k]):
            soc[k] = soc_at_voltage(model, voltage_v[k], 0.0, temperature_c[k], state, scratch)
    return soc


@kernel
def linearised_step(
    model: Model, states: Floats, dt_s: Floats, current_a: Floats, temperature_c: Floats
) -> tuple[Floats, Floats]:
    """For each row of `states`, x' = f(x, i), and [df/dx, df/di] by central differences."""
    cells, size = states.shape
    after, jacobian = states.copy(), np.zeros((cells, size, size + 1))
    state, decay = np.empty(size), np.empty(size)
    for n in range(cells):
        advance(model, after[n], dt_s[n], current_a[n], temperature_c[n], decay)
        for j in range(size + 1):
            for nudge in (1e-6, -1e-6):
                for i in range(size):
                    state[i] = states[n, i] + nudge * (i == j)
                advance(model, state, dt_s[n], current_a[n] + nudge * (j == size), temperature_c[n], decay)
                for i in range(size):
                    jacobian[n, i, j] += state[i] / (2 * nudge)
    return after, jacobian


@kernel
def linearised_voltage(model: Model, states: Floats, current_a: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
    """For each row of `states`, the terminal voltage v = h(x, i), and dh/dx."""
    voltage_v, jacobian = np.empty(len(states)), np.empty(states.shape)
    for n in range(len(states)):
        source_v, drop_v, _ = respond(model, states[n], current_a[n], temperature_c[n], jacobian[n])
        voltage_v[n] = source_v - drop_v
    return voltage_v, jacobian
