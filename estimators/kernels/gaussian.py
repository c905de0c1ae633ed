"""A mean and covariance for each cell, and the steps that the Kalman-type filters share."""

import math
from typing import NamedTuple

from cells.kernels.model import Model, advance, couple, parameters, respond
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.noise import Noise, held_current_variance, process_variance, voltage_variance
from estimators.kernels.readings import Drive

GRID_POINTS = 150
SCRATCH_ROWS = 4
WIDEST_SOC_VARIANCE = 0.25
_LONG_SILENCE_S = 600.0
_BEYOND = 0.02  # how far past empty or full a cell may be found
_NEGLIGIBLE_LOG = 32.0


class Gaussian(NamedTuple):
    belief: Floats  # for each cell, the mean and then the rows of the covariance
    scratch: Floats  # for each cell, SCRATCH_ROWS vectors and then room for another belief
    grid: Floats  # for each cell, GRID_POINTS values
    noise: Noise
    whole_curve: bool


@subroutine
def start(own: Gaussian, cell: int, soc: float) -> None:
    own.belief[cell, 0, 0] = soc
    for i in range(own.belief.shape[2]):
        own.belief[cell, 1 + i, i] = own.noise.initial_variance[i]


@subroutine
def report(own: Gaussian, model: Model, cell: int, drive: Drive, tracked: Floats) -> tuple[float, float]:
    parameters(model, own.belief[cell, 0], drive.temperature_c, tracked)
    return own.belief[cell, 0, 0], math.sqrt(max(own.belief[cell, 1, 0], 0.0))


@subroutine
def predict(own: Gaussian, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    """By the model's slopes at the mean."""
    mean, covariance, decay = own.belief[cell, 0], own.belief[cell, 1:], own.scratch[cell, 0]
    advance(model, mean, dt_s, drive.current_a, drive.temperature_c, decay)
    for i in range(len(mean)):
        for j in range(len(mean)):
            covariance[i, j] *= decay[i] * decay[j]
    couple(model, mean, drive.current_a, decay, covariance)
    add_process_noise(own, model, cell, dt_s, drive, decay)


@subroutine
def add_process_noise(own: Gaussian, model: Model, cell: int, dt_s: float, drive: Drive, decay: Floats) -> None:
    mean, covariance = own.belief[cell, 0], own.belief[cell, 1:]
    for i in range(len(mean)):
        covariance[i, i] += process_variance(own.noise, model, i, dt_s, decay[i], drive)
    mean[0] = min(max(mean[0], -5 * _BEYOND), 1.0 + 5 * _BEYOND)
    if covariance[0, 0] > WIDEST_SOC_VARIANCE:
        shrink = math.sqrt(WIDEST_SOC_VARIANCE / covariance[0, 0])
        for i in range(len(mean)):
            covariance[0, i] *= shrink
            covariance[i, 0] *= shrink


@subroutine
def linearise(own: Gaussian, model: Model, cell: int, drive: Drive) -> tuple[float, float, float]:
    """The expected voltage, its variance from the state's, and the model's typical error.

    Leaves the slopes in the first row of scratch, and each state's covariance with the voltage in the second.
    """
    mean, covariance = own.belief[cell, 0], own.belief[cell, 1:]
    slope, cross = own.scratch[cell, 0], own.scratch[cell, 1]
    source_v, drop_v, error_v = respond(model, mean, drive.current_a, drive.temperature_c, slope)
    variance = 0.0
    for i in range(len(mean)):
        total = 0.0
        for j in range(len(mean)):
            total += covariance[i, j] * slope[j]
        cross[i] = total
        variance += slope[i] * total
    return source_v - drop_v, variance, error_v


@subroutine
def held_variance(own: Gaussian, model: Model, cell: int, drive: Drive) -> float:
    if drive.current_age_s < 0.0:
        return 0.0
    return held_current_variance(model, own.belief[cell, 0], drive, own.scratch[cell, 2])


@subroutine
def kalman_update(own: Gaussian, cell: int, innovation_v: float, variance: float) -> None:
    """`variance` is that of `miss_v`. The second row of scratch holds the covariances with the voltage."""
    mean, covariance, cross = own.belief[cell, 0], own.belief[cell, 1:], own.scratch[cell, 1]
    per_variance = 1.0 / variance
    for i in range(len(mean)):
        mean[i] += cross[i] * per_variance * innovation_v
        for j in range(len(mean)):
            covariance[i, j] -= cross[i] * cross[j] * per_variance
    mean[0] = min(max(mean[0], 0.0), 1.0)


@subroutine
def needs_whole_curve(own: Gaussian, cell: int, since_s: float) -> bool:
    return since_s >= _LONG_SILENCE_S and own.whole_curve and own.belief[cell, 1, 0] > 1e-10


@large_subroutine
def _given_soc(
    own: Gaussian, model: Model, cell: int, soc: float, voltage_v: float, since_s: float, drive: Drive
) -> tuple[float, float]:
    """Suppose the SOC. Returns the logarithm of how likely that is, and the variance of the voltage.

    Leaves the corrected state in the third row of scratch, and the covariances with the voltage in the second.
    """
    mean, covariance = own.belief[cell, 0], own.belief[cell, 1:]
    slope, cross, state = own.scratch[cell, 0], own.scratch[cell, 1], own.scratch[cell, 2]
    away = (soc - mean[0]) / covariance[0, 0]
    for i in range(len(mean)):
        state[i] = mean[i] + covariance[i, 0] * away
    variance = held_current_variance(model, state, drive, slope)
    source_v, drop_v, error_v = respond(model, state, drive.current_a, drive.temperature_c, slope)
    variance += voltage_variance(own.noise, error_v, since_s)
    for i in range(len(mean)):
        cross[i] = 0.0
        for j in range(1, len(mean)):
            cross[i] += (covariance[i, j] - covariance[i, 0] * covariance[0, j] / covariance[0, 0]) * slope[j]
        variance += slope[i] * cross[i]
    innovation_v = voltage_v - source_v + drop_v
    for i in range(len(mean)):
        state[i] += cross[i] * innovation_v / variance
    return -0.5 * (away * (soc - mean[0]) + innovation_v * innovation_v / variance + math.log(variance)), variance


@large_subroutine
def correct_on_whole_curve(
    own: Gaussian, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive
) -> float:
    """Weigh every SOC against the voltage, since the slope at a guess says little about a place far from it."""
    mean, covariance, logs = own.belief[cell, 0], own.belief[cell, 1:], own.grid[cell]
    cross, state, sums = own.scratch[cell, 1], own.scratch[cell, 2], own.scratch[cell, SCRATCH_ROWS:]
    expected_v, reach = linearise(own, model, cell, drive)[0], 8.0 * math.sqrt(covariance[0, 0])
    centre = min(max(mean[0], 0.0), 1.0)
    low, high = max(centre - reach, -_BEYOND), min(centre + reach, 1.0 + _BEYOND)
    first, step, best = low, 0.0, 0
    for _ in range(3):  # each pass closes in on where the weight lies
        first, step, best = low, (high - low) / (GRID_POINTS - 1), 0
        for point in range(GRID_POINTS):
            logs[point] = _given_soc(own, model, cell, first + point * step, voltage_v, since_s, drive)[0]
            best = point if logs[point] > logs[best] else best
        lowest = highest = best
        for point in range(GRID_POINTS):
            if logs[point] > logs[best] - _NEGLIGIBLE_LOG:
                lowest, highest = min(lowest, point), max(highest, point)
        low, high = first + max(lowest - 1, 0) * step, first + min(highest + 1, GRID_POINTS - 1) * step

    total = 0.0
    for i in range(1 + len(mean)):
        for j in range(len(mean)):
            sums[i, j] = 0.0
    for point in range(GRID_POINTS):
        weight = math.exp(logs[point] - logs[best])
        variance = _given_soc(own, model, cell, first + point * step, voltage_v, since_s, drive)[1]
        total += weight
        for i in range(len(mean)):
            sums[0, i] += weight * (state[i] - mean[i])
            for j in range(len(mean)):
                sums[1 + i, j] += weight * (
                    (state[i] - mean[i]) * (state[j] - mean[j]) - cross[i] * cross[j] / variance
                )
    for i in range(len(mean)):
        for j in range(len(mean)):
            sums[1 + i, j] = sums[1 + i, j] / total - sums[0, i] * sums[0, j] / total**2
            sums[1 + i, j] += covariance[i, j] - covariance[i, 0] * covariance[0, j] / covariance[0, 0]
    for i in range(len(mean)):
        mean[i] += sums[0, i] / total
        for j in range(len(mean)):
            covariance[i, j] = sums[1 + i, j]
    mean[0] = min(max(mean[0], 0.0), 1.0)
    return expected_v


@subroutine
def factorise(covariance: Floats, root: Floats) -> None:
    """Fill `root` so that its rows' outer products sum to `covariance`. A direction with no variance gets zeros."""
    for i in range(len(covariance)):
        left = covariance[i, i]
        for k in range(i):
            left -= root[k, i] * root[k, i]
            root[i, k] = 0.0
        root[i, i] = math.sqrt(left) if left > 1e-14 * abs(covariance[i, i]) else 0.0
        for j in range(i + 1, len(covariance)):
            left = covariance[i, j]
            for k in range(i):
                left -= root[k, i] * root[k, j]
            root[i, j] = left / root[i, i] if root[i, i] > 0.0 else 0.0
