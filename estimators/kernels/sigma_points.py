"""The unscented and the central-difference Kalman filter.

Both send a pair of points along each root of the covariance. Written by each pair's slope and bend, they differ only
in two weights, and the covariance stays positive whatever the spread.
"""

from typing import NamedTuple

from cells.kernels.model import Model, advance, respond
from cells.support.jit import implements
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import SCRATCH_ROWS, Gaussian
from estimators.kernels.noise import gated, voltage_variance
from estimators.kernels.readings import Drive


class SigmaPoints(NamedTuple):
    gaussian: Gaussian
    spread: float  # in standard deviations
    bend_weight: float  # on the square of each pair's bend
    shift_weight: float  # on the square of their sum, which is how far the mean shifts


@implements(interface.predict, SigmaPoints)
def _predict(points: SigmaPoints, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    own, spread = points.gaussian, points.spread
    mean, covariance, scratch = own.belief[cell, 0], own.belief[cell, 1:], own.scratch[cell]
    decay, pair, centre, shift, root = (
        scratch[0],
        scratch[1:3],
        scratch[3],
        scratch[SCRATCH_ROWS],
        scratch[SCRATCH_ROWS + 1 :],
    )
    gaussian.factorise(covariance, root)
    for i in range(len(mean)):
        centre[i], shift[i] = mean[i], 0.0
        for j in range(len(mean)):
            covariance[i, j] = 0.0
    advance(model, centre, dt_s, drive.current_a, drive.temperature_c, decay)
    for k in range(len(mean)):
        for side in range(2):
            for i in range(len(mean)):
                pair[side, i] = mean[i] + (spread if side else -spread) * root[k, i]
            advance(model, pair[side], dt_s, drive.current_a, drive.temperature_c, decay)
        for i in range(len(mean)):
            below, above = pair[0, i], pair[1, i]
            pair[0, i], pair[1, i] = (
                (above - below) * (0.5 / spread),
                (above + below - 2 * centre[i]) * (0.5 / spread**2),
            )
            shift[i] += pair[1, i]
        for i in range(len(mean)):
            for j in range(len(mean)):
                covariance[i, j] += pair[0, i] * pair[0, j] + points.bend_weight * pair[1, i] * pair[1, j]
    for i in range(len(mean)):
        mean[i] = centre[i] + shift[i]
        for j in range(len(mean)):
            covariance[i, j] += points.shift_weight * shift[i] * shift[j]
    gaussian.add_process_noise(own, model, cell, dt_s, drive, decay)


@implements(interface.correct, SigmaPoints)
def _correct(points: SigmaPoints, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    own, spread = points.gaussian, points.spread
    if gaussian.needs_whole_curve(own, cell, since_s):
        return gaussian.correct_on_whole_curve(own, model, cell, voltage_v, since_s, drive)
    mean, scratch = own.belief[cell, 0], own.scratch[cell]
    unused, cross, point, root = scratch[0], scratch[1], scratch[3], scratch[SCRATCH_ROWS + 1 :]
    gaussian.factorise(own.belief[cell, 1:], root)
    source_v, drop_v, error_v = respond(model, mean, drive.current_a, drive.temperature_c, unused)
    centre_v, shift_v = source_v - drop_v, 0.0
    variance = voltage_variance(own.noise, error_v, since_s) + gaussian.held_variance(own, model, cell, drive)
    for i in range(len(mean)):
        cross[i] = 0.0
    for k in range(len(mean)):
        slope_v = bend_v = 0.0
        for side in (-1.0, 1.0):
            for i in range(len(mean)):
                point[i] = mean[i] + side * spread * root[k, i]
            source_v, drop_v, _ = respond(model, point, drive.current_a, drive.temperature_c, unused)
            slope_v += side * (source_v - drop_v) * (0.5 / spread)
            bend_v += (source_v - drop_v - centre_v) * (0.5 / spread**2)
        shift_v += bend_v
        variance += slope_v * slope_v + points.bend_weight * bend_v * bend_v
        for i in range(len(mean)):
            cross[i] += root[k, i] * slope_v
    innovation_v = voltage_v - centre_v - shift_v
    gaussian.kalman_update(
        own, cell, innovation_v, gated(own.noise, variance + points.shift_weight * shift_v**2, innovation_v)
    )
    return centre_v + shift_v
