"""A mean and covariance for each cell, and the steps that the Kalman-type filters share.

    predict:   x ← f(x, u)        P ← F P Fᵀ + Q
    correct:   e = v - h(x, u)    S = H P Hᵀ + R    K = P Hᵀ / S    x ← x + K e    P ← P - K S Kᵀ

In the code x is `mean`, P `covariance`, u `inputs`, F's diagonal `decay`, H `jacobian`, P Hᵀ `cross_covariance`,
H P Hᵀ `prior_variance`, R `noise_variance`, e `innovation_v`, S `innovation_variance` and K `gain`.
"""

import math
from typing import NamedTuple

from cells.kernels.model import SOC, Model, advance, couple, parameters, respond
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.noise import Noise, held_current_variance, process_variance, voltage_variance
from estimators.kernels.readings import Inputs

GRID_POINTS = 150
WIDEST_SOC_VARIANCE = 0.25
_LONG_SILENCE_S = 600.0
_BEYOND = 0.02  # how far past empty or full a cell may be found
_NEGLIGIBLE_LOG = 32.0


class Gaussian(NamedTuple):
    """Each array's first axis is the cell."""

    mean: Floats
    covariance: Floats
    # Working values, which do not last from one sample to the next:
    decay: Floats
    jacobian: Floats
    cross_covariance: Floats
    root: Floats  # of the covariance, from `factorise`
    # And those of `correct_on_whole_curve`:
    log_posterior: Floats  # at GRID_POINTS values of SOC
    conditional_mean: Floats  # given one of them
    first_moment: Floats  # this and the next are weighted sums over them, about the prior mean
    second_moment: Floats
    noise: Noise
    whole_curve: bool


@subroutine
def start(belief: Gaussian, cell: int, soc: float) -> None:
    belief.mean[cell, SOC] = soc
    for i in range(belief.mean.shape[1]):
        belief.covariance[cell, i, i] = belief.noise.initial_variance[i]


@subroutine
def report(belief: Gaussian, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    parameters(model, belief.mean[cell], inputs.temperature_c, tracked)
    return belief.mean[cell, SOC], math.sqrt(max(belief.covariance[cell, SOC, SOC], 0.0))


@subroutine
def predict(belief: Gaussian, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    """x ← f(x, u), and P ← F P Fᵀ + Q with F taken at the mean."""
    mean, covariance, decay = belief.mean[cell], belief.covariance[cell], belief.decay[cell]
    advance(model, mean, dt_s, inputs.current_a, inputs.temperature_c, decay)
    for i in range(len(mean)):
        decay_i = decay[i]  # read once: the compiler cannot tell that the stores below leave it alone
        for j in range(len(mean)):
            covariance[i, j] *= decay_i * decay[j]
    couple(model, mean, inputs.current_a, decay, covariance)
    add_process_noise(belief, model, cell, dt_s, inputs, decay)


@subroutine
def add_process_noise(belief: Gaussian, model: Model, cell: int, dt_s: float, inputs: Inputs, decay: Floats) -> None:
    """P += Q. Then SOC and its variance are bounded, since a long gap could take them anywhere."""
    mean, covariance = belief.mean[cell], belief.covariance[cell]
    for i in range(len(mean)):
        covariance[i, i] += process_variance(belief.noise, model, i, dt_s, decay[i], inputs)
    mean[SOC] = min(max(mean[SOC], -5 * _BEYOND), 1.0 + 5 * _BEYOND)
    if covariance[SOC, SOC] > WIDEST_SOC_VARIANCE:
        shrink = math.sqrt(WIDEST_SOC_VARIANCE / covariance[SOC, SOC])
        for i in range(len(mean)):
            covariance[SOC, i] *= shrink
            covariance[i, SOC] *= shrink


@subroutine
def linearise(belief: Gaussian, model: Model, cell: int, inputs: Inputs) -> tuple[float, float, float]:
    """Returns h(x, u), H P Hᵀ and the model's typical error. Fills `jacobian` and `cross_covariance`."""
    mean, covariance = belief.mean[cell], belief.covariance[cell]
    jacobian, cross_covariance = belief.jacobian[cell], belief.cross_covariance[cell]
    source_v, drop_v, error_v = respond(model, mean, inputs.current_a, inputs.temperature_c, jacobian)
    prior_variance = 0.0
    for i in range(len(mean)):
        total = 0.0
        for j in range(len(mean)):
            total += covariance[i, j] * jacobian[j]
        cross_covariance[i] = total
        prior_variance += jacobian[i] * total
    return source_v - drop_v, prior_variance, error_v


@subroutine
def held_variance(belief: Gaussian, model: Model, cell: int, inputs: Inputs) -> float:
    """What a current that was not measured adds to R."""
    if inputs.current_age_s < 0.0:
        return 0.0
    return held_current_variance(model, belief.mean[cell], inputs)


@subroutine
def kalman_update(belief: Gaussian, cell: int, innovation_v: float, innovation_variance: float) -> None:
    """x += K e and P -= K S Kᵀ, from the `cross_covariance` that the caller has filled."""
    mean, covariance, cross_covariance = belief.mean[cell], belief.covariance[cell], belief.cross_covariance[cell]
    per_variance = 1.0 / innovation_variance
    for i in range(len(mean)):
        cross_i = cross_covariance[i]
        gain = cross_i * per_variance
        mean[i] += gain * innovation_v
        for j in range(len(mean)):
            covariance[i, j] -= cross_i * cross_covariance[j] * per_variance
    mean[SOC] = min(max(mean[SOC], 0.0), 1.0)


@subroutine
def needs_whole_curve(belief: Gaussian, cell: int, since_s: float) -> bool:
    return since_s >= _LONG_SILENCE_S and belief.whole_curve and belief.covariance[cell, SOC, SOC] > 1e-10


@subroutine
def _covariance_given_soc(covariance: Floats, i: int, j: int) -> float:
    return float(covariance[i, j] - covariance[i, SOC] * covariance[SOC, j] / covariance[SOC, SOC])


@large_subroutine
def _given_soc(
    belief: Gaussian, model: Model, cell: int, soc: float, voltage_v: float, since_s: float, inputs: Inputs
) -> tuple[float, float]:
    """Condition the prior on this SOC, and correct the other states by the voltage.

    Returns log p(soc) + log p(v | soc), but for a constant, and S. Fills `conditional_mean` and `cross_covariance`.
    """
    mean, covariance = belief.mean[cell], belief.covariance[cell]
    jacobian, cross_covariance = belief.jacobian[cell], belief.cross_covariance[cell]
    state = belief.conditional_mean[cell]
    deviation_per_variance = (soc - mean[SOC]) / covariance[SOC, SOC]
    for i in range(len(mean)):
        state[i] = mean[i] + covariance[i, SOC] * deviation_per_variance
    variance = held_current_variance(model, state, inputs)
    source_v, drop_v, error_v = respond(model, state, inputs.current_a, inputs.temperature_c, jacobian)
    variance += voltage_variance(belief.noise, error_v, since_s)
    for i in range(len(mean)):
        cross_covariance[i] = 0.0
        for j in range(1, len(mean)):
            cross_covariance[i] += _covariance_given_soc(covariance, i, j) * jacobian[j]
        variance += jacobian[i] * cross_covariance[i]
    innovation_v = voltage_v - source_v + drop_v
    for i in range(len(mean)):
        state[i] += cross_covariance[i] * innovation_v / variance
    squared_distance = deviation_per_variance * (soc - mean[SOC]) + innovation_v * innovation_v / variance
    return -0.5 * (squared_distance + math.log(variance)), variance


@large_subroutine
def correct_on_whole_curve(
    belief: Gaussian, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs
) -> float:
    """Weigh every SOC against the voltage, since the slope at a guess says little about a place far from it.

    The posterior is a sum of Gaussians, one for each SOC on a grid. Its mean and covariance become the new x and P.
    """
    mean, covariance, log_posterior = belief.mean[cell], belief.covariance[cell], belief.log_posterior[cell]
    cross_covariance, state = belief.cross_covariance[cell], belief.conditional_mean[cell]
    first_moment, second_moment = belief.first_moment[cell], belief.second_moment[cell]
    expected_v, reach = linearise(belief, model, cell, inputs)[0], 8.0 * math.sqrt(covariance[SOC, SOC])
    centre = min(max(mean[SOC], 0.0), 1.0)
    low, high = max(centre - reach, -_BEYOND), min(centre + reach, 1.0 + _BEYOND)
    first, step, best = low, 0.0, 0
    for _ in range(3):  # each pass closes in on where the weight lies
        first, step, best = low, (high - low) / (GRID_POINTS - 1), 0
        for point in range(GRID_POINTS):
            log_posterior[point] = _given_soc(belief, model, cell, first + point * step, voltage_v, since_s, inputs)[0]
            best = point if log_posterior[point] > log_posterior[best] else best
        lowest = highest = best
        for point in range(GRID_POINTS):
            if log_posterior[point] > log_posterior[best] - _NEGLIGIBLE_LOG:
                lowest, highest = min(lowest, point), max(highest, point)
        low, high = first + max(lowest - 1, 0) * step, first + min(highest + 1, GRID_POINTS - 1) * step

    total = 0.0
    for i in range(len(mean)):
        first_moment[i] = 0.0
        for j in range(len(mean)):
            second_moment[i, j] = 0.0
    for point in range(GRID_POINTS):
        weight = math.exp(log_posterior[point] - log_posterior[best])
        variance = _given_soc(belief, model, cell, first + point * step, voltage_v, since_s, inputs)[1]
        total += weight
        for i in range(len(mean)):
            first_moment[i] += weight * (state[i] - mean[i])
            for j in range(len(mean)):
                second_moment[i, j] += weight * (
                    (state[i] - mean[i]) * (state[j] - mean[j]) - cross_covariance[i] * cross_covariance[j] / variance
                )
    for i in range(len(mean)):
        for j in range(len(mean)):
            second_moment[i, j] = second_moment[i, j] / total - first_moment[i] * first_moment[j] / total**2
            second_moment[i, j] += _covariance_given_soc(covariance, i, j)
    for i in range(len(mean)):
        mean[i] += first_moment[i] / total
        for j in range(len(mean)):
            covariance[i, j] = second_moment[i, j]
    mean[SOC] = min(max(mean[SOC], 0.0), 1.0)
    return expected_v


@subroutine
def factorise(covariance: Floats, root: Floats) -> None:
    """Cholesky: fill the upper triangular `root` so that rootᵀ root = P. A direction with no variance gets zeros."""
    for i in range(len(covariance)):
        remainder = covariance[i, i]
        for k in range(i):
            remainder -= root[k, i] * root[k, i]
            root[i, k] = 0.0
        root[i, i] = math.sqrt(remainder) if remainder > 1e-14 * abs(covariance[i, i]) else 0.0
        for j in range(i + 1, len(covariance)):
            remainder = covariance[i, j]
            for k in range(i):
                remainder -= root[k, i] * root[k, j]
            root[i, j] = remainder / root[i, i] if root[i, i] > 0.0 else 0.0
