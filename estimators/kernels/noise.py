"""How much uncertainty a time step adds, and how much a voltage is worth."""

import math
from typing import NamedTuple

from cells.kernels.jit import subroutine
from cells.kernels.model import Model, respond
from cells.support.arrays import Floats
from estimators.kernels.readings import Drive


class Noise(NamedTuple):
    initial_variance: Floats
    variance_per_s: Floats
    sensor_std_v: float
    model_std_v: float  # NaN to take the model's own table
    correlation_s: float


@subroutine
def _current_doubt_a(model: Model, drive: Drive) -> float:
    """How far off a held current may be: by all of itself, and by 1C at the least."""
    return max(abs(drive.current_a), model.capacity_ah)


@subroutine
def process_variance(noise: Noise, model: Model, state: int, dt_s: float, decay: float, drive: Drive) -> float:
    variance = noise.variance_per_s[state] * dt_s
    if drive.current_age_s >= 0.0:
        # The error in a held current lasts, so the doubt in SOC grows with time, not with its root.
        doubt_c = _current_doubt_a(model, drive) / model.capacity_ah
        if state == 0:
            variance += (doubt_c / 3600.0) ** 2 * dt_s * (2.0 * drive.current_age_s + dt_s)
        else:
            variance += (doubt_c * model.state_scale[state]) ** 2 * model.needs_current[state] * (1.0 - decay * decay)
    return variance  # type: ignore[no-any-return]


@subroutine
def voltage_variance(noise: Noise, table_std_v: float, since_s: float) -> float:
    """The variance of white noise that would teach a filter as much as this voltage does.

    A model's error lasts. For one that decays over `correlation_s`, a reading `since_s` after the last is worth
    tanh(since_s / 2 correlation_s) of an independent one, so sampling faster does not make a filter surer.
    """
    model_std_v = table_std_v if math.isnan(noise.model_std_v) else noise.model_std_v
    worth = math.tanh(0.5 * since_s / noise.correlation_s) if noise.correlation_s > 0.0 else 1.0
    return noise.sensor_std_v**2 + model_std_v**2 / max(worth, 1e-12)


@subroutine
def held_current_variance(model: Model, state: Floats, drive: Drive, scratch: Floats) -> float:
    """What a current that was not measured adds to the variance of the voltage."""
    if drive.current_age_s < 0.0:
        return 0.0
    held_v = respond(model, state, drive.current_a, drive.temperature_c, scratch)[1]
    other_v = respond(model, state, drive.current_a + _current_doubt_a(model, drive), drive.temperature_c, scratch)[1]
    return (other_v - held_v) ** 2
