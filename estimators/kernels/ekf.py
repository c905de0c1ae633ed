"""The extended Kalman filter."""

import math
from typing import NamedTuple

from cells.kernels.jit import implements
from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from estimators.kernels import filter as interface
from estimators.kernels.noise import Noise, held_current_variance, process_variance, voltage_variance
from estimators.kernels.readings import Drive

_LINEAR_WITHIN_SOC = 1e-3


class Ekf(NamedTuple):
    learnt: Floats  # for each cell, the mean and then the rows of the covariance
    scratch: Floats
    noise: Noise
    iterations: int


@implements(interface.start, Ekf)
def _start(ekf: Ekf, model: Model, cell: int, soc: float, drive: Drive) -> None:
    ekf.learnt[cell, 0, 0] = soc
    for i in range(ekf.learnt.shape[2]):
        ekf.learnt[cell, 1 + i, i] = ekf.noise.initial_variance[i]


@implements(interface.predict, Ekf)
def _predict(ekf: Ekf, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    mean, covariance, decay = ekf.learnt[cell, 0], ekf.learnt[cell, 1:], ekf.scratch[cell, 0]
    advance(model, mean, dt_s, drive.current_a, drive.temperature_c, decay)
    for i in range(len(mean)):
        for j in range(len(mean)):
            covariance[i, j] *= decay[i] * decay[j]
        covariance[i, i] += process_variance(ekf.noise, model, i, dt_s, decay[i], drive)


@implements(interface.correct, Ekf)
def _correct(ekf: Ekf, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    mean, covariance = ekf.learnt[cell, 0], ekf.learnt[cell, 1:]
    slope, cross = ekf.scratch[cell, 0], ekf.scratch[cell, 1]
    held_variance = held_current_variance(model, mean, drive, slope)
    prior_soc, expected_v = mean[0], math.nan
    # A large correction leaves the stretch of the OCV curve whose slope it used, so it is made again from where it
    # lands. `low` and `high` close in on the answer, since a bend in the curve can throw plain iteration about.
    low, high = -math.inf, math.inf
    for attempt in range(ekf.iterations):
        source_v, drop_v, error_v = respond(model, mean, drive.current_a, drive.temperature_c, slope)
        if attempt == 0:
            expected_v = source_v - drop_v
        innovation_v = voltage_v - (source_v - drop_v) - slope[0] * (prior_soc - mean[0])
        variance = voltage_variance(ekf.noise, error_v, since_s) + held_variance
        for i in range(len(mean)):
            cross[i] = 0.0
            for j in range(len(mean)):
                cross[i] += covariance[i, j] * slope[j]
            variance += slope[i] * cross[i]
        soc = min(max(prior_soc + cross[0] * innovation_v / variance, 0.0), 1.0)
        if abs(soc - mean[0]) < _LINEAR_WITHIN_SOC:
            break
        low, high = (mean[0], high) if soc > mean[0] else (low, mean[0])
        mean[0] = soc = soc if low < soc < high else 0.5 * (low + high)

    for i in range(len(mean)):
        mean[i] += cross[i] * innovation_v / variance
        for j in range(len(mean)):
            covariance[i, j] -= cross[i] * cross[j] / variance
    mean[0] = soc
    return expected_v


@implements(interface.report, Ekf)
def _report(ekf: Ekf, cell: int) -> tuple[float, float]:
    return ekf.learnt[cell, 0, 0], math.sqrt(max(ekf.learnt[cell, 1, 0], 0.0))
