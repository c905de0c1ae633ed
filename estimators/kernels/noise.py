"""The process noise Q that a time step adds, and the measurement noise R of a voltage."""

import math
from typing import NamedTuple

from cells.kernels.model import SOC, Model, respond
from cells.support.arrays import Floats
from cells.support.jit import discarded, large_subroutine, subroutine
from estimators.kernels.readings import Inputs

LONGEST_STEADY_S = 600.0  # across a longer gap, the last current may well have stopped


class Noise(NamedTuple):
    initial_variance: Floats
    variance_per_s: Floats
    sensor_std_v: float
    model_std_v: float  # NaN to take the model's own table
    correlation_s: float
    outlier_sigmas: float


@subroutine
def _held_current_std_a(model: Model, inputs: Inputs) -> float:
    """How far off a held current may be: by all of itself, and by 1C at the least."""
    return max(abs(inputs.current_a), model.capacity_ah)


@subroutine
def process_variance(noise: Noise, model: Model, state: int, dt_s: float, decay: float, inputs: Inputs) -> float:
    """One state's entry on the diagonal of Q."""
    variance: float = noise.variance_per_s[state] * dt_s
    if inputs.current_age_s >= 0.0 or dt_s > LONGEST_STEADY_S:
        variance += unmeasured_variance(model, state, dt_s, decay, inputs)
    return variance


@large_subroutine
def unmeasured_variance(model: Model, state: int, dt_s: float, decay: float, inputs: Inputs) -> float:
    """What a step adds to a state's variance for want of a reading of the current."""
    variance = 0.0
    if inputs.current_age_s >= 0.0:
        # The error in a held current lasts, so SOC's deviation grows with time, not with its root.
        std_c_rate = _held_current_std_a(model, inputs) / model.capacity_ah
        if state == SOC:
            variance += (std_c_rate / 3600.0) ** 2 * dt_s * (2.0 * inputs.current_age_s + dt_s)
        else:
            variance += (
                (std_c_rate * model.state_scale[state]) ** 2 * model.needs_current[state] * (1.0 - decay * decay)
            )
    elif state == SOC and dt_s > LONGEST_STEADY_S:
        variance += (inputs.current_a * (dt_s - LONGEST_STEADY_S) / (3600.0 * model.capacity_ah)) ** 2
    return variance


@subroutine
def model_std_v(noise: Noise, table_std_v: float) -> float:
    return table_std_v if math.isnan(noise.model_std_v) else noise.model_std_v


@subroutine
def lasting_variance(noise: Noise, variance: float, since_s: float) -> float:
    """The variance of white noise that would mislead a filter as much as a lasting error does.

    For one that decays over `correlation_s`, a reading `since_s` after the last is worth
    tanh(since_s / 2 correlation_s) of an independent one, so sampling faster does not make a filter surer.
    """
    if noise.correlation_s == 0.0 or variance == 0.0:
        return variance
    half_lengths = 0.5 * since_s / noise.correlation_s
    # The division does not depend on the state, so the processor can do it ahead of time.
    return variance * (1.0 / max(half_lengths if half_lengths < 0.01 else math.tanh(half_lengths), 1e-12))


@subroutine
def voltage_variance(noise: Noise, table_std_v: float, since_s: float) -> float:
    """R: the sensor's white noise, and the model's lasting error."""
    return noise.sensor_std_v**2 + lasting_variance(noise, model_std_v(noise, table_std_v) ** 2, since_s)


@subroutine
def gated(noise: Noise, variance: float, innovation_v: float) -> float:
    """The innovation's variance S, widened so that |e| / √S is no more than `outlier_sigmas`."""
    if innovation_v**2 > noise.outlier_sigmas**2 * variance:
        return (innovation_v / noise.outlier_sigmas) ** 2
    return variance


@large_subroutine
def held_current_variance(model: Model, state: Floats, inputs: Inputs) -> float:
    """What a current that was not measured adds to the variance of the voltage."""
    if inputs.current_age_s < 0.0:
        return 0.0
    jacobian, other_a = discarded(len(state)), inputs.current_a + _held_current_std_a(model, inputs)
    _, held_drop_v, _ = respond(model, state, inputs.current_a, inputs.temperature_c, jacobian)
    _, other_drop_v, _ = respond(model, state, other_a, inputs.temperature_c, jacobian)
    return (other_drop_v - held_drop_v) ** 2
