"""The smooth variable structure filter, with a fixed or a varying boundary layer."""

import math
from typing import NamedTuple

from cells.kernels.model import Model, respond
from cells.support.arrays import Floats
from cells.support.jit import implements
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import model_std_v, voltage_variance
from estimators.kernels.readings import Drive

_LAYER_IN_STDS = 200.0  # for readings a second apart
_NARROWEST_LAYER_IN_STDS = 6.0


class Svsf(NamedTuple):
    gaussian: Gaussian
    last_miss_v: Floats  # for each cell, what the last correction left
    memory: float
    layer_v: float  # NaN to go by the noise and the rate of the readings
    varying_layer: bool
    plain_inverse: bool


@implements(interface.correct, Svsf)
def _correct(svsf: Svsf, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    own = svsf.gaussian
    if gaussian.needs_whole_curve(own, cell, since_s):
        return gaussian.correct_on_whole_curve(own, model, cell, voltage_v, since_s, drive)
    mean, covariance = own.belief[cell, 0], own.belief[cell, 1:]
    slope, cross, gain = own.scratch[cell, 0], own.scratch[cell, 1], own.scratch[cell, 3]
    expected_v, spread, error_v = gaussian.linearise(own, model, cell, drive)
    held = gaussian.held_variance(own, model, cell, drive)
    variance = spread + held + voltage_variance(own.noise, error_v, since_s)
    white_v = math.sqrt(own.noise.sensor_std_v**2 + model_std_v(own.noise, error_v) ** 2 + held)
    widest_v = own.noise.outlier_sigmas * math.sqrt(spread + white_v**2)
    innovation_v, layer_v = min(max(voltage_v - expected_v, -widest_v), widest_v), svsf.layer_v
    if math.isnan(layer_v):  # faster readings get a wider layer, so that they correct no faster
        layer_v = white_v * max(_LAYER_IN_STDS / max(since_s, 1e-9), _NARROWEST_LAYER_IN_STDS)

    # The share of the miss to take out: (|e| + γ |e_prev|) sat(e / ψ) / e.
    reach_v = abs(innovation_v) + svsf.memory * abs(svsf.last_miss_v[cell])
    share = reach_v / max(layer_v, abs(innovation_v))
    # While the best layer, reach × variance / spread, is the narrower one, its gain is the Kalman gain.
    kalman = svsf.varying_layer and reach_v * variance < layer_v * spread
    norm = 0.0
    for i in range(len(mean)):
        if kalman or not svsf.plain_inverse:
            gain[i] = cross[i]
        elif i:  # the paper reckons every state but SOC in volts
            gain[i] = 1.0 / slope[i] if slope[i] else 0.0
        else:
            gain[i] = slope[i]
        norm += gain[i] * slope[i]
    scale = 1.0 / variance if kalman else share / norm if norm > 0.0 else 0.0
    for i in range(len(mean)):
        gain[i] *= scale
        mean[i] += gain[i] * innovation_v
    for i in range(len(mean)):  # Joseph's form, which holds for any gain
        for j in range(len(mean)):
            covariance[i, j] += gain[i] * gain[j] * variance - (gain[i] * cross[j] + cross[i] * gain[j])
    mean[0] = min(max(mean[0], 0.0), 1.0)
    source_v, drop_v, _ = respond(model, mean, drive.current_a, drive.temperature_c, slope)
    svsf.last_miss_v[cell] = expected_v + innovation_v - source_v + drop_v
    return expected_v
