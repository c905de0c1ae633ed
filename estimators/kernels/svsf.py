"""The smooth variable structure filter, with a fixed or a varying boundary layer.

After Farag, Attari, Gadsden and Habibi; docs/papers.md lists our corrections. With e the innovation, r the residual
that the last correction left, and H⁺ a pseudo-inverse of the Jacobian:

    K = H⁺ (|e| + γ |r|) sat(e / ψ) / e
    P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ        Joseph's form, which holds for any gain
"""

import math
from typing import NamedTuple

from cells.kernels.model import SOC, Model, respond
from cells.support.arrays import Floats
from cells.support.jit import implements
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import model_std_v, voltage_variance
from estimators.kernels.readings import Inputs

_LAYER_IN_STDS = 200.0  # for readings a second apart
_NARROWEST_LAYER_IN_STDS = 6.0


class Svsf(NamedTuple):
    gaussian: Gaussian
    residual_v: Floats  # r, for each cell
    gain: Floats  # K, for each cell; a working value
    memory: float  # γ
    layer_v: float  # ψ; NaN to go by the noise and the rate of the readings
    varying_layer: bool
    plain_inverse: bool


@implements(interface.correct, Svsf)
def _correct(svsf: Svsf, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    belief = svsf.gaussian
    if gaussian.needs_whole_curve(belief, cell, since_s):
        return gaussian.correct_on_whole_curve(belief, model, cell, voltage_v, since_s, inputs)
    mean, covariance = belief.mean[cell], belief.covariance[cell]
    jacobian, cross_covariance, gain = belief.jacobian[cell], belief.cross_covariance[cell], svsf.gain[cell]
    expected_v, prior_variance, error_v = gaussian.linearise(belief, model, cell, inputs)
    held_variance = gaussian.held_variance(belief, model, cell, inputs)
    innovation_variance = prior_variance + held_variance + voltage_variance(belief.noise, error_v, since_s)
    noise_std_v = math.sqrt(belief.noise.sensor_std_v**2 + model_std_v(belief.noise, error_v) ** 2 + held_variance)
    widest_v = belief.noise.outlier_sigmas * math.sqrt(prior_variance + noise_std_v**2)
    innovation_v, layer_v = min(max(voltage_v - expected_v, -widest_v), widest_v), svsf.layer_v
    if math.isnan(layer_v):  # faster readings get a wider layer, so that they correct no faster
        layer_v = noise_std_v * max(_LAYER_IN_STDS / max(since_s, 1e-9), _NARROWEST_LAYER_IN_STDS)

    error_sum_v = abs(innovation_v) + svsf.memory * abs(svsf.residual_v[cell])
    fraction = error_sum_v / max(layer_v, abs(innovation_v))  # of the innovation, to take out
    # While the optimal layer, (|e| + γ |r|) S / H P Hᵀ, is the narrower one, its gain is the Kalman gain.
    kalman = svsf.varying_layer and error_sum_v * innovation_variance < layer_v * prior_variance
    norm = 0.0
    for i in range(len(mean)):
        if kalman or not svsf.plain_inverse:
            gain[i] = cross_covariance[i]
        elif i:  # the paper reckons every state but SOC in volts
            gain[i] = 1.0 / jacobian[i] if jacobian[i] else 0.0
        else:
            gain[i] = jacobian[i]
        norm += gain[i] * jacobian[i]
    scale = 1.0 / innovation_variance if kalman else fraction / norm if norm > 0.0 else 0.0
    for i in range(len(mean)):
        gain[i] *= scale
        mean[i] += gain[i] * innovation_v
    for i in range(len(mean)):
        for j in range(len(mean)):
            cross_terms = gain[i] * cross_covariance[j] + cross_covariance[i] * gain[j]
            covariance[i, j] += gain[i] * gain[j] * innovation_variance - cross_terms
    mean[SOC] = min(max(mean[SOC], 0.0), 1.0)
    source_v, drop_v, _ = respond(model, mean, inputs.current_a, inputs.temperature_c, jacobian)
    svsf.residual_v[cell] = expected_v + innovation_v - source_v + drop_v
    return expected_v
