"""An extended Kalman filter that takes the cell for a capacitor behind a resistor, and learns both.

Its state is the capacitor's voltage, which is the OCV, and the logarithms of the capacitance and the resistance.
After Jiang, Taylor, Duan and Bai:

    ocv ← ocv - i dt / C
    v   = ocv - R i
"""

import math
from typing import NamedTuple

from cells.kernels.common import segment
from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine, subroutine
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import gated, process_variance
from estimators.kernels.readings import Inputs

_OCV, _LOG_C, _LOG_R = range(3)
_WIDEST_LOG = 5.0


class RcEkf(NamedTuple):
    gaussian: Gaussian
    socs: Floats
    ocvs_v: Floats  # at each of those, at room temperature
    resistance_ohm: float  # the first guess
    # For each cell, of the cell file's model, which serves only to say what this filter leaves out:
    model_state: Floats
    model_slopes: Floats


@large_subroutine
def _interpolate(knots: Floats, values: Floats, at: float) -> float:
    low = segment(knots, at)
    fraction = min(max((at - knots[low]) / max(knots[low + 1] - knots[low], 1e-12), 0.0), 1.0)
    return float(values[low] + fraction * (values[low + 1] - values[low]))


@subroutine
def _ocv_at(rc: RcEkf, soc: float) -> float:
    return _interpolate(rc.socs, rc.ocvs_v, soc)


@subroutine
def _soc_at(rc: RcEkf, ocv_v: float) -> float:
    return _interpolate(rc.ocvs_v, rc.socs, ocv_v)


@large_subroutine
def _volts_per_soc(rc: RcEkf) -> float:
    return (_ocv_at(rc, 0.9) - _ocv_at(rc, 0.1)) / 0.8


@implements(interface.start, RcEkf)
def _start(rc: RcEkf, model: Model, cell: int, soc: float) -> None:
    belief = rc.gaussian
    gaussian.start(belief, cell, _ocv_at(rc, soc))
    belief.mean[cell, _LOG_C] = belief.mean[cell, _LOG_R] = 0.0  # both as factors on the first guesses
    belief.covariance[cell, _OCV, _OCV] *= (rc.ocvs_v[-1] - rc.ocvs_v[0]) ** 2


@implements(interface.predict, RcEkf)
def _predict(rc: RcEkf, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    """F is the identity, but for ∂ocv/∂log C = i dt / C."""
    belief, per_soc_v = rc.gaussian, _volts_per_soc(rc)
    mean, covariance = belief.mean[cell], belief.covariance[cell]
    fall_v = inputs.current_a * dt_s * per_soc_v / (3600.0 * model.capacity_ah * math.exp(mean[_LOG_C]))
    fall_v = min(max(fall_v, -1.0), 1.0)
    mean[_OCV] -= fall_v
    for j in range(3):
        covariance[_OCV, j] += fall_v * covariance[_LOG_C, j]
    for j in range(3):
        covariance[j, _OCV] += fall_v * covariance[j, _LOG_C]
    covariance[_OCV, _OCV] += min(process_variance(belief.noise, model, SOC, dt_s, 1.0, inputs) * per_soc_v**2, 1.0)
    for i in (_LOG_C, _LOG_R):
        covariance[i, i] += min(belief.noise.variance_per_s[i] * dt_s, max(1.0 - covariance[i, i], 0.0))
    advance(model, rc.model_state[cell], dt_s, inputs.current_a, inputs.temperature_c, rc.model_slopes[cell])


@implements(interface.correct, RcEkf)
def _correct(rc: RcEkf, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    """The Kalman update, with H = (1, 0, -R i)."""
    belief = rc.gaussian
    mean, covariance, cross_covariance = belief.mean[cell], belief.covariance[cell], belief.cross_covariance[cell]
    r_ohm = rc.resistance_ohm * math.exp(mean[_LOG_R])
    drop_v = r_ohm * inputs.current_a
    expected_v, noise_variance = mean[_OCV] - drop_v, belief.noise.sensor_std_v**2
    if inputs.current_age_s >= 0.0:
        noise_variance += (r_ohm * max(abs(inputs.current_a), model.capacity_ah)) ** 2
    for i in range(3):
        cross_covariance[i] = covariance[i, _OCV] - drop_v * covariance[i, _LOG_R]
    innovation_v = voltage_v - expected_v
    innovation_variance = noise_variance + cross_covariance[_OCV] - drop_v * cross_covariance[_LOG_R]
    innovation_variance = gated(belief.noise, innovation_variance, innovation_v)
    for i in range(3):
        mean[i] += cross_covariance[i] * innovation_v / innovation_variance
        for j in range(3):
            covariance[i, j] -= cross_covariance[i] * cross_covariance[j] / innovation_variance
    for i in (_LOG_C, _LOG_R):
        mean[i] = min(max(mean[i], -_WIDEST_LOG), _WIDEST_LOG)
    return float(expected_v)


@implements(interface.report, RcEkf)
def _report(rc: RcEkf, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    mean, state = rc.gaussian.mean[cell], rc.model_state[cell]
    tracked[0], tracked[2] = mean[_OCV], rc.resistance_ohm * math.exp(mean[_LOG_R])
    tracked[1] = 3600.0 * model.capacity_ah * math.exp(mean[_LOG_C]) / _volts_per_soc(rc)
    state[SOC] = soc = _soc_at(rc, mean[_OCV])
    # Its covariance knows nothing of polarisation or hysteresis. The cell file says how large those are.
    source_v, drop_v, error_v = respond(model, state, 0.0, inputs.temperature_c, rc.model_slopes[cell])
    left_out_v = source_v - drop_v - _ocv_at(rc, soc)
    std_v = math.sqrt(rc.gaussian.covariance[cell, _OCV, _OCV] + error_v**2 + left_out_v**2)
    return soc, (_soc_at(rc, mean[_OCV] + 2 * std_v) - _soc_at(rc, mean[_OCV] - 2 * std_v)) / 4
