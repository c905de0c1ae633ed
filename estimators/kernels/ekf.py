"""The extended Kalman filter, plain and adaptive."""

import math
from typing import NamedTuple

from cells.kernels.model import Model
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import gated, lasting_variance, model_std_v, voltage_variance
from estimators.kernels.readings import Drive

_LINEAR_WITHIN_SOC = 1e-3
_LONGEST_LESSON_S = 600.0  # one reading after a longer silence would stand for all of it


class Ekf(NamedTuple):
    gaussian: Gaussian
    iterations: int


class AdaptiveEkf(NamedTuple):
    gaussian: Gaussian
    noise_variance: Floats  # for each cell, as learnt so far
    memory_s: float


@large_subroutine
def _relinearised(ekf: Ekf, model: Model, cell: int, voltage_v: float, noise: float, drive: Drive) -> None:
    """A large correction leaves the stretch of the OCV curve whose slope it used, so it is made from where it lands."""
    own = ekf.gaussian
    mean, slope, cross = own.belief[cell, 0], own.scratch[cell, 0], own.scratch[cell, 1]
    prior_soc, soc, innovation_v, variance = mean[0], mean[0], 0.0, 1.0
    low, high = -math.inf, math.inf  # these close in on the answer, since a bend can throw plain iteration about
    for _ in range(ekf.iterations):
        expected_v, spread, _ = gaussian.linearise(own, model, cell, drive)
        innovation_v = voltage_v - expected_v - slope[0] * (prior_soc - mean[0])
        variance = gated(own.noise, spread + noise, innovation_v)
        soc = min(max(prior_soc + cross[0] * innovation_v / variance, 0.0), 1.0)
        if abs(soc - mean[0]) < _LINEAR_WITHIN_SOC:
            break
        low, high = (mean[0], high) if soc > mean[0] else (low, mean[0])
        mean[0] = soc = soc if low < soc < high else 0.5 * (low + high)
    gaussian.kalman_update(own, cell, innovation_v, variance)
    mean[0] = soc


@implements(interface.correct, Ekf)
def _correct(ekf: Ekf, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    own = ekf.gaussian
    if gaussian.needs_whole_curve(own, cell, since_s):
        return gaussian.correct_on_whole_curve(own, model, cell, voltage_v, since_s, drive)
    expected_v, spread, error_v = gaussian.linearise(own, model, cell, drive)
    noise = voltage_variance(own.noise, error_v, since_s) + gaussian.held_variance(own, model, cell, drive)
    variance = gated(own.noise, spread + noise, voltage_v - expected_v)
    if ekf.iterations > 1 and abs(own.scratch[cell, 1, 0] * (voltage_v - expected_v)) > _LINEAR_WITHIN_SOC * variance:
        _relinearised(ekf, model, cell, voltage_v, noise, drive)
    else:
        gaussian.kalman_update(own, cell, voltage_v - expected_v, variance)
    return expected_v


@implements(interface.correct, AdaptiveEkf)
def _correct_and_learn(
    ekf: AdaptiveEkf, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive
) -> float:
    own, sensor = ekf.gaussian, ekf.gaussian.noise.sensor_std_v**2
    expected_v, spread, error_v = gaussian.linearise(own, model, cell, drive)
    if math.isnan(ekf.noise_variance[cell]):
        ekf.noise_variance[cell] = sensor + model_std_v(own.noise, error_v) ** 2
    if gaussian.needs_whole_curve(own, cell, since_s):
        return gaussian.correct_on_whole_curve(own, model, cell, voltage_v, since_s, drive)
    # What exceeds the sensor's own noise is the model's, and lasts.
    learnt, innovation_v = ekf.noise_variance[cell], voltage_v - expected_v
    noise = min(learnt, sensor) + lasting_variance(own.noise, max(learnt - sensor, 0.0), since_s)
    variance = gated(own.noise, spread + noise + gaussian.held_variance(own, model, cell, drive), innovation_v)
    gaussian.kalman_update(own, cell, innovation_v, variance)
    if drive.current_age_s < 0.0 and since_s < _LONGEST_LESSON_S:
        # The miss that a correction leaves falls short of white noise by just the corrected state's variance.
        left = 1.0 - spread / variance
        seen = (
            min((left * innovation_v) ** 2, own.noise.outlier_sigmas**2 * (learnt + spread))
            + left * spread * learnt / noise
        )
        # A lasting error can pass for a change in SOC and leave no miss, so some of the stated one is always kept.
        least = 1e-10 + 0.25 * model_std_v(own.noise, error_v) ** 2
        ekf.noise_variance[cell] = max(learnt + (seen - learnt) * -math.expm1(-since_s / ekf.memory_s), least)
    return expected_v


@implements(interface.report, AdaptiveEkf)
def _report(ekf: AdaptiveEkf, model: Model, cell: int, drive: Drive, tracked: Floats) -> tuple[float, float]:
    tracked[0] = math.sqrt(ekf.noise_variance[cell])
    return gaussian.report(ekf.gaussian, model, cell, drive, tracked)
