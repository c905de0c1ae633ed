"""The unscented and the central-difference Kalman filter.

Both send a pair of points, x ± γ s_k, through the model g for each row s_k of the covariance's root:

    first difference    d_k = (g₊ - g₋) / 2γ
    second difference   b_k = (g₊ + g₋ - 2 g(x)) / 2γ²
    mean                g(x) + Σ b_k
    covariance          Σ d_k d_kᵀ + w_b Σ b_k b_kᵀ + w_s (Σ b_k)(Σ b_k)ᵀ

Written so, the two filters differ only in w_b and w_s, and the covariance stays positive whatever γ is.
"""

from typing import NamedTuple

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import implements
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import gated, voltage_variance
from estimators.kernels.readings import Inputs


class SigmaPoints(NamedTuple):
    gaussian: Gaussian
    gamma: float  # in standard deviations
    curvature_weight: float  # w_b
    shift_weight: float  # w_s
    # Working values for each cell:
    pair: Floats  # (cell, side, state)
    centre: Floats  # g(x)
    shift: Floats  # Σ b_k


@implements(interface.predict, SigmaPoints)
def _predict(points: SigmaPoints, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    belief, gamma = points.gaussian, points.gamma
    mean, covariance, root, decay = belief.mean[cell], belief.covariance[cell], belief.root[cell], belief.decay[cell]
    pair, centre, shift = points.pair[cell], points.centre[cell], points.shift[cell]
    first, second = pair[0], pair[1]  # the differences take the places of the points
    gaussian.factorise(covariance, root)
    for i in range(len(mean)):
        centre[i], shift[i] = mean[i], 0.0
        for j in range(len(mean)):
            covariance[i, j] = 0.0
    advance(model, centre, dt_s, inputs.current_a, inputs.temperature_c, decay)
    for k in range(len(mean)):
        for side in range(2):
            for i in range(len(mean)):
                pair[side, i] = mean[i] + (gamma if side else -gamma) * root[k, i]
            advance(model, pair[side], dt_s, inputs.current_a, inputs.temperature_c, decay)
        for i in range(len(mean)):
            below, above = pair[0, i], pair[1, i]
            first[i], second[i] = (above - below) * (0.5 / gamma), (above + below - 2 * centre[i]) * (0.5 / gamma**2)
            shift[i] += second[i]
        for i in range(len(mean)):
            for j in range(len(mean)):
                covariance[i, j] += first[i] * first[j] + points.curvature_weight * second[i] * second[j]
    for i in range(len(mean)):
        mean[i] = centre[i] + shift[i]
        for j in range(len(mean)):
            covariance[i, j] += points.shift_weight * shift[i] * shift[j]
    gaussian.add_process_noise(belief, model, cell, dt_s, inputs, decay)


@implements(interface.correct, SigmaPoints)
def _correct(points: SigmaPoints, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    """The Kalman update, with Σ s_k d_k for the cross-covariance."""
    belief, gamma = points.gaussian, points.gamma
    if gaussian.needs_whole_curve(belief, cell, since_s):
        return gaussian.correct_on_whole_curve(belief, model, cell, voltage_v, since_s, inputs)
    mean, root, cross_covariance = belief.mean[cell], belief.root[cell], belief.cross_covariance[cell]
    point, unused = points.pair[cell, 0], belief.jacobian[cell]
    gaussian.factorise(belief.covariance[cell], root)
    source_v, drop_v, error_v = respond(model, mean, inputs.current_a, inputs.temperature_c, unused)
    centre_v, shift_v = source_v - drop_v, 0.0
    variance = voltage_variance(belief.noise, error_v, since_s) + gaussian.held_variance(belief, model, cell, inputs)
    for i in range(len(mean)):
        cross_covariance[i] = 0.0
    for k in range(len(mean)):
        first_v = second_v = 0.0
        for side in (-1.0, 1.0):
            for i in range(len(mean)):
                point[i] = mean[i] + side * gamma * root[k, i]
            source_v, drop_v, _ = respond(model, point, inputs.current_a, inputs.temperature_c, unused)
            first_v += side * (source_v - drop_v) * (0.5 / gamma)
            second_v += (source_v - drop_v - centre_v) * (0.5 / gamma**2)
        shift_v += second_v
        variance += first_v * first_v + points.curvature_weight * second_v * second_v
        for i in range(len(mean)):
            cross_covariance[i] += root[k, i] * first_v
    innovation_v = voltage_v - centre_v - shift_v
    innovation_variance = gated(belief.noise, variance + points.shift_weight * shift_v**2, innovation_v)
    gaussian.kalman_update(belief, cell, innovation_v, innovation_variance)
    return centre_v + shift_v
