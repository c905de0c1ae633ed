"""How much uncertainty a time step adds, and how much a voltage is worth."""

import math
from typing import NamedTuple

from cells.kernels.model import Model, respond
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.readings import Drive

LONGEST_STEADY_S = 600.0  # across a longer gap, the last current may well have stopped


class Noise(NamedTuple):
    initial_variance: Floats
    variance_per_s: Floats
    sensor_std_v: float
    model_std_v: float  # NaN to take the model's own table
    correlation_s: float
    outlier_sigmas: float


@subroutine
def _current_doubt_a(model: Model, drive: Drive) -> float:
    """How far off a held current may be: by all of itself, and by 1C at the least."""
    return max(abs(drive.current_a), model.capacity_ah)


@subroutine
def process_variance(noise: Noise, model: Model, state: int, dt_s: float, decay: float, drive: Drive) -> float:
    return noise.variance_per_s[state] * dt_s + unmeasured_variance(model, state, dt_s, decay, drive)  # type: ignore[no-any-return]


@subroutine
def unmeasured_variance(model: Model, state: int, dt_s: float, decay: float, drive: Drive) -> float:
    """What a step adds to a state's variance for want of a reading of the current."""
    variance = 0.0
    if drive.current_age_s >= 0.0:
        # The error in a held current lasts, so the doubt in SOC grows with time, not with its root.
        doubt_c = _current_doubt_a(model, drive) / model.capacity_ah
        if state == 0:
            variance += (doubt_c / 3600.0) ** 2 * dt_s * (2.0 * drive.current_age_s + dt_s)
        else:
            variance += (doubt_c * model.state_scale[state]) ** 2 * model.needs_current[state] * (1.0 - decay * decay)
    elif state == 0 and dt_s > LONGEST_STEADY_S:
        variance += (drive.current_a * (dt_s - LONGEST_STEADY_S) / (3600.0 * model.capacity_ah)) ** 2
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
    spans = 0.5 * since_s / noise.correlation_s
    return variance / max(spans if spans < 0.01 else math.tanh(spans), 1e-12)


@subroutine
def voltage_variance(noise: Noise, table_std_v: float, since_s: float) -> float:
    return noise.sensor_std_v**2 + lasting_variance(noise, model_std_v(noise, table_std_v) ** 2, since_s)


@subroutine
def gated(noise: Noise, variance: float, innovation_v: float) -> float:
    """The variance of a miss, widened so that an outlier is no more than `outlier_sigmas` out."""
    return max(variance, (innovation_v / noise.outlier_sigmas) ** 2)


@large_subroutine
def held_current_variance(model: Model, state: Floats, drive: Drive, scratch: Floats) -> float:
    """What a current that was not measured adds to the variance of the voltage."""
    if drive.current_age_s < 0.0:
        return 0.0
    held_v = respond(model, state, drive.current_a, drive.temperature_c, scratch)[1]
    other_v = respond(model, state, drive.current_a + _current_doubt_a(model, drive), drive.temperature_c, scratch)[1]
    return (other_v - held_v) ** 2
