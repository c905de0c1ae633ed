"""An extended Kalman filter that takes the cell for a capacitor behind a resistor, and learns both.

Its state is the capacitor's voltage, which is the OCV, and the logarithms of the capacitance and the resistance.
"""

import math
from typing import NamedTuple

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import gated, process_variance
from estimators.kernels.readings import Drive

_OCV, _LOG_C, _LOG_R = range(3)
_WIDEST_LOG = 5.0


class RcEkf(NamedTuple):
    gaussian: Gaussian
    curve: Floats  # rows of SOC and of the OCV at room temperature
    resistance_ohm: float  # the first guess
    state: Floats  # for each cell, the state of the cell file's model, and room for its slopes


@large_subroutine
def _across(curve: Floats, known: int, value: float) -> float:
    """From one row of the curve to the other."""
    low, high = 0, curve.shape[1] - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if curve[known, middle] <= value else (low, middle)
    share = min(max((value - curve[known, low]) / max(curve[known, high] - curve[known, low], 1e-12), 0.0), 1.0)
    return float(curve[1 - known, low] + share * (curve[1 - known, high] - curve[1 - known, low]))


@large_subroutine
def _volts_per_soc(rc: RcEkf) -> float:
    return (_across(rc.curve, 0, 0.9) - _across(rc.curve, 0, 0.1)) / 0.8


@implements(interface.start, RcEkf)
def _start(rc: RcEkf, model: Model, cell: int, soc: float) -> None:
    gaussian.start(rc.gaussian, cell, _across(rc.curve, 0, soc))
    belief = rc.gaussian.belief[cell]
    belief[0, _LOG_C], belief[0, _LOG_R] = 0.0, 0.0  # both as factors on the first guesses
    belief[1, _OCV] *= (rc.curve[1, -1] - rc.curve[1, 0]) ** 2


@implements(interface.predict, RcEkf)
def _predict(rc: RcEkf, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    own, per_soc_v = rc.gaussian, _volts_per_soc(rc)
    mean, covariance = own.belief[cell, 0], own.belief[cell, 1:]
    fall_v = drive.current_a * dt_s * per_soc_v / (3600.0 * model.capacity_ah * math.exp(mean[_LOG_C]))
    fall_v = min(max(fall_v, -1.0), 1.0)
    mean[_OCV] -= fall_v
    for j in range(3):
        covariance[_OCV, j] += fall_v * covariance[_LOG_C, j]
    for j in range(3):
        covariance[j, _OCV] += fall_v * covariance[j, _LOG_C]
    covariance[_OCV, _OCV] += min(process_variance(own.noise, model, 0, dt_s, 1.0, drive) * per_soc_v**2, 1.0)
    for i in (_LOG_C, _LOG_R):
        covariance[i, i] += min(own.noise.variance_per_s[i] * dt_s, max(1.0 - covariance[i, i], 0.0))
    advance(model, rc.state[cell, 0], dt_s, drive.current_a, drive.temperature_c, rc.state[cell, 1])


@implements(interface.correct, RcEkf)
def _correct(rc: RcEkf, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    own = rc.gaussian
    mean, covariance, cross = own.belief[cell, 0], own.belief[cell, 1:], own.scratch[cell, 1]
    r_ohm = rc.resistance_ohm * math.exp(mean[_LOG_R])
    drop_v = r_ohm * drive.current_a
    expected_v, variance = mean[_OCV] - drop_v, own.noise.sensor_std_v**2
    if drive.current_age_s >= 0.0:
        variance += (r_ohm * max(abs(drive.current_a), model.capacity_ah)) ** 2
    for i in range(3):
        cross[i] = covariance[i, _OCV] - drop_v * covariance[i, _LOG_R]
    variance = gated(own.noise, variance + cross[_OCV] - drop_v * cross[_LOG_R], voltage_v - expected_v)
    for i in range(3):
        mean[i] += cross[i] * (voltage_v - expected_v) / variance
        for j in range(3):
            covariance[i, j] -= cross[i] * cross[j] / variance
    for i in (_LOG_C, _LOG_R):
        mean[i] = min(max(mean[i], -_WIDEST_LOG), _WIDEST_LOG)
    return float(expected_v)


@implements(interface.report, RcEkf)
def _report(rc: RcEkf, model: Model, cell: int, drive: Drive, tracked: Floats) -> tuple[float, float]:
    mean, state = rc.gaussian.belief[cell, 0], rc.state[cell]
    tracked[0], tracked[2] = mean[_OCV], rc.resistance_ohm * math.exp(mean[_LOG_R])
    tracked[1] = 3600.0 * model.capacity_ah * math.exp(mean[_LOG_C]) / _volts_per_soc(rc)
    state[0, 0] = soc = _across(rc.curve, 1, mean[_OCV])
    # Its covariance knows nothing of polarisation or hysteresis. The cell file says how large those are.
    source_v, drop_v, error_v = respond(model, state[0], 0.0, drive.temperature_c, state[1])
    left_out_v = source_v - drop_v - _across(rc.curve, 0, soc)
    std_v = math.sqrt(rc.gaussian.belief[cell, 1, _OCV] + error_v**2 + left_out_v**2)
    return soc, (_across(rc.curve, 1, mean[_OCV] + 2 * std_v) - _across(rc.curve, 1, mean[_OCV] - 2 * std_v)) / 4
