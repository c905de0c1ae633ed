"""The extended Kalman filter, plain and adaptive. `gaussian` has the equations and their names."""

import math
from typing import NamedTuple

from cells.kernels.model import SOC, Model
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import gated, lasting_variance, model_std_v, voltage_variance
from estimators.kernels.readings import Inputs

_LINEAR_WITHIN_SOC = 1e-3
_LONGEST_LEARNING_STEP_S = 600.0  # one reading after a longer silence would stand for all of it


class Ekf(NamedTuple):
    gaussian: Gaussian
    iterations: int


class AdaptiveEkf(NamedTuple):
    gaussian: Gaussian
    noise_variance: Floats  # for each cell, as learnt so far
    memory_s: float


@large_subroutine
def _iterated_update(
    ekf: Ekf, model: Model, cell: int, voltage_v: float, noise_variance: float, inputs: Inputs
) -> None:
    """The iterated EKF, in SOC alone: soc ← prior + K (v - h(soc) - H (prior - soc)), with H and K taken at soc.

    A large correction leaves the stretch of the OCV curve whose slope it used, so it is made from where it lands.
    """
    belief = ekf.gaussian
    mean, jacobian, cross_covariance = belief.mean[cell], belief.jacobian[cell], belief.cross_covariance[cell]
    prior_soc, soc, innovation_v, innovation_variance = mean[SOC], mean[SOC], 0.0, 1.0
    low, high = -math.inf, math.inf  # these close in on the answer, since a bend can throw plain iteration about
    for _ in range(ekf.iterations):
        expected_v, prior_variance, _ = gaussian.linearise(belief, model, cell, inputs)
        innovation_v = voltage_v - expected_v - jacobian[SOC] * (prior_soc - mean[SOC])
        innovation_variance = gated(belief.noise, prior_variance + noise_variance, innovation_v)
        soc = min(max(prior_soc + cross_covariance[SOC] * innovation_v / innovation_variance, 0.0), 1.0)
        if abs(soc - mean[SOC]) < _LINEAR_WITHIN_SOC:
            break
        low, high = (mean[SOC], high) if soc > mean[SOC] else (low, mean[SOC])
        mean[SOC] = soc = soc if low < soc < high else 0.5 * (low + high)
    gaussian.kalman_update(belief, cell, innovation_v, innovation_variance)
    mean[SOC] = soc


@implements(interface.correct, Ekf)
def _correct(ekf: Ekf, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    belief = ekf.gaussian
    if gaussian.needs_whole_curve(belief, cell, since_s):
        return gaussian.correct_on_whole_curve(belief, model, cell, voltage_v, since_s, inputs)
    expected_v, prior_variance, error_v = gaussian.linearise(belief, model, cell, inputs)
    noise_variance = voltage_variance(belief.noise, error_v, since_s)
    noise_variance += gaussian.held_variance(belief, model, cell, inputs)
    innovation_v = voltage_v - expected_v
    innovation_variance = gated(belief.noise, prior_variance + noise_variance, innovation_v)
    soc_covariance = belief.cross_covariance[cell, SOC]
    if ekf.iterations > 1 and abs(soc_covariance * innovation_v) > _LINEAR_WITHIN_SOC * innovation_variance:
        _iterated_update(ekf, model, cell, voltage_v, noise_variance, inputs)
    else:
        gaussian.kalman_update(belief, cell, innovation_v, innovation_variance)
    return expected_v


@implements(interface.correct, AdaptiveEkf)
def _correct_and_learn(
    ekf: AdaptiveEkf, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs
) -> float:
    """Covariance matching: R is a moving average of the squared residual plus the posterior's H P Hᵀ."""
    belief, noise = ekf.gaussian, ekf.gaussian.noise
    expected_v, prior_variance, error_v = gaussian.linearise(belief, model, cell, inputs)
    sensor_variance, model_variance = noise.sensor_std_v**2, model_std_v(noise, error_v) ** 2
    if math.isnan(ekf.noise_variance[cell]):
        ekf.noise_variance[cell] = sensor_variance + model_variance
    if gaussian.needs_whole_curve(belief, cell, since_s):
        return gaussian.correct_on_whole_curve(belief, model, cell, voltage_v, since_s, inputs)
    # What exceeds the sensor's own noise is the model's, and lasts.
    learnt, innovation_v = ekf.noise_variance[cell], voltage_v - expected_v
    noise_variance = min(learnt, sensor_variance) + lasting_variance(noise, max(learnt - sensor_variance, 0.0), since_s)
    held_variance = gaussian.held_variance(belief, model, cell, inputs)
    innovation_variance = gated(noise, prior_variance + noise_variance + held_variance, innovation_v)
    gaussian.kalman_update(belief, cell, innovation_v, innovation_variance)
    if inputs.current_age_s < 0.0 and since_s < _LONGEST_LEARNING_STEP_S:
        uncorrected = 1.0 - prior_variance / innovation_variance  # 1 - H K
        residual_v, posterior_variance = uncorrected * innovation_v, uncorrected * prior_variance
        observed = min(residual_v**2, noise.outlier_sigmas**2 * (learnt + prior_variance))
        observed += posterior_variance * learnt / noise_variance
        # A lasting error can pass for a change in SOC and leave no residual, so some of the stated one is always kept.
        least = 1e-10 + 0.25 * model_variance
        ekf.noise_variance[cell] = max(learnt + (observed - learnt) * -math.expm1(-since_s / ekf.memory_s), least)
    return expected_v


@implements(interface.report, AdaptiveEkf)
def _report(ekf: AdaptiveEkf, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    tracked[0] = math.sqrt(ekf.noise_variance[cell])
    return gaussian.report(ekf.gaussian, model, cell, inputs, tracked)
