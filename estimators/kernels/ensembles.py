"""The ensemble Kalman filter and the bootstrap particle filter.

Until the first voltage they carry a mean and covariance. The members are drawn from those, and from then on the mean
and the SOC's variance are only summaries of the members.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats, Ints
from cells.support.jit import discarded, implements, large_subroutine, subroutine
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import SCRATCH_ROWS, Gaussian
from estimators.kernels.noise import gated, process_variance, voltage_variance
from estimators.kernels.readings import Drive

SEED, DRAWS = range(2)  # the columns of `dice`
_LOWEST_SOC, _HIGHEST_SOC = -0.5, 1.5


class Ensemble(NamedTuple):
    gaussian: Gaussian
    members: Floats  # (cell, member, state)
    weights: Floats  # (cell, member); each cell's sum to one
    dice: Ints
    normals: Floats  # a large pool of standard normal numbers
    voltages_v: Floats  # (cell, member)
    by_weight: bool  # a particle filter weighs its members, where the Kalman filter moves them
    resample_below: float  # as a share of the members
    textbook: bool  # the thesis's forms, which lose spread to chance at every step


@subroutine
def _roll(ensemble: Ensemble, cell: int) -> int:
    """The next of a cell's random integers: its count of draws, scrambled as in SplitMix64."""
    ensemble.dice[cell, DRAWS] += 1
    bits = np.uint64(ensemble.dice[cell, SEED]) + np.uint64(ensemble.dice[cell, DRAWS]) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(1)))


@subroutine
def _uniform(ensemble: Ensemble, cell: int) -> float:
    return _roll(ensemble, cell) / 2.0**63


@subroutine
def _deal(ensemble: Ensemble, cell: int) -> int:
    """Where to read the pool for a number for each member. That costs far less than fresh numbers."""
    return int(_roll(ensemble, cell) % (len(ensemble.normals) - ensemble.members.shape[1]))


@large_subroutine
def _draw_members(ensemble: Ensemble, cell: int) -> None:
    own, members = ensemble.gaussian, ensemble.members[cell]
    mean, root = own.belief[cell, 0], own.scratch[cell, SCRATCH_ROWS + 1 :]
    gaussian.factorise(own.belief[cell, 1:], root)
    for k in range(len(mean)):
        normals = ensemble.normals[_deal(ensemble, cell) :]
        for m in range(len(members)):
            for i in range(len(mean)):
                members[m, i] = (members[m, i] if k else mean[i]) + root[k, i] * normals[m]
    _find_mean(ensemble, cell)


@large_subroutine
def _find_mean(ensemble: Ensemble, cell: int) -> None:
    members, weights = ensemble.members[cell], ensemble.weights[cell]
    for i in range(members.shape[1]):
        total = 0.0
        for m in range(len(members)):
            total += weights[m] * members[m, i]
        ensemble.gaussian.belief[cell, 0, i] = total


@large_subroutine
def _settle(ensemble: Ensemble, cell: int) -> None:
    """Bring the mean SOC within 0..1, and find its variance."""
    belief, members, weights = ensemble.gaussian.belief[cell], ensemble.members[cell], ensemble.weights[cell]
    mean, variance = belief[0, 0], 0.0
    beyond = mean - min(max(mean, 0.0), 1.0)
    for m in range(len(members)):
        variance += weights[m] * (members[m, 0] - mean) ** 2
    if beyond != 0.0 or variance * len(members) > (_HIGHEST_SOC - 1.0) ** 2:  # else none that counts is that far out
        for m in range(len(members)):
            members[m, 0] = min(max(members[m, 0] - beyond, _LOWEST_SOC), _HIGHEST_SOC)
    belief[0, 0], belief[1, 0] = mean - beyond, variance


@implements(interface.report, Ensemble)
def _report(ensemble: Ensemble, model: Model, cell: int, drive: Drive, tracked: Floats) -> tuple[float, float]:
    if ensemble.dice[cell, DRAWS]:
        _settle(ensemble, cell)
    return gaussian.report(ensemble.gaussian, model, cell, drive, tracked)


@large_subroutine
def _advance_all(model: Model, members: Floats, dt_s: float, drive: Drive, decay: Floats) -> None:
    """`decay` gets the first member's."""
    advance(model, members[0], dt_s, drive.current_a, drive.temperature_c, decay)
    others = discarded(len(decay))
    for m in range(1, len(members)):
        advance(model, members[m], dt_s, drive.current_a, drive.temperature_c, others)


@implements(interface.predict, Ensemble)
def _predict(ensemble: Ensemble, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    own, members, decay = ensemble.gaussian, ensemble.members[cell], ensemble.gaussian.scratch[cell, 0]
    if not ensemble.dice[cell, DRAWS]:
        gaussian.predict(own, model, cell, dt_s, drive)
        return
    _advance_all(model, members, dt_s, drive, decay)
    for i in range(members.shape[1]):
        variance = process_variance(own.noise, model, i, dt_s, decay[i], drive)
        _jitter(ensemble, cell, i, math.sqrt(variance if i else min(variance, gaussian.WIDEST_SOC_VARIANCE)))


@large_subroutine
def _jitter(ensemble: Ensemble, cell: int, state: int, std: float) -> None:
    """Add noise to one state of every member, and find its mean on the way."""
    values, weights, total = ensemble.members[cell, :, state], ensemble.weights[cell], 0.0
    normals = ensemble.normals[_deal(ensemble, cell) :]
    for m in range(len(values)):
        values[m] = value = values[m] + std * normals[m]
        total += weights[m] * value
    ensemble.gaussian.belief[cell, 0, state] = total


@large_subroutine
def _move(ensemble: Ensemble, cell: int, voltage_v: float, expected_v: float, noise: float, variance: float) -> None:
    """Each member is corrected towards its own noisy copy of the reading."""
    members, voltages_v, mean = ensemble.members[cell], ensemble.voltages_v[cell], ensemble.gaussian.belief[cell, 0]
    std_v, normals = math.sqrt(noise), ensemble.normals[_deal(ensemble, cell) :]
    if ensemble.textbook:  # the covariances are then those of the noisy copies, chance and all
        expected_v = variance = 0.0
        for m in range(len(members)):
            voltages_v[m] -= std_v * normals[m]
            expected_v += voltages_v[m] / len(members)
        for m in range(len(members)):
            variance += (voltages_v[m] - expected_v) ** 2 / len(members)
        std_v = 0.0
    for i in range(members.shape[1]):
        values, centre, gain, total = members[:, i], mean[i], 0.0, 0.0
        for m in range(len(values)):
            gain += (values[m] - centre) * (voltages_v[m] - expected_v)
        gain /= len(values) * variance
        for m in range(len(values)):
            values[m] = value = values[m] + gain * (voltage_v + std_v * normals[m] - voltages_v[m])
            total += value
        mean[i] = total / len(values)


@large_subroutine
def _weigh(ensemble: Ensemble, cell: int, voltage_v: float, noise: float) -> None:
    weights, voltages_v = ensemble.weights[cell], ensemble.voltages_v[cell]
    nearest, total, squares = math.inf, 0.0, 0.0
    for m in range(len(weights)):
        nearest = min(nearest, (voltage_v - voltages_v[m]) ** 2)
    for m in range(len(weights)):
        weights[m] = max(weights[m], 1e-200) * math.exp(0.5 * (nearest - (voltage_v - voltages_v[m]) ** 2) / noise)
        total += weights[m]
    for m in range(len(weights)):
        weights[m] /= total
        squares += weights[m] ** 2
    if ensemble.textbook or squares * ensemble.resample_below * len(weights) > 1.0:
        _resample(ensemble, cell)


@large_subroutine
def _resample(ensemble: Ensemble, cell: int) -> None:
    """A member's spare copies go into the places of those that get none."""
    members, weights, copies = ensemble.members[cell], ensemble.weights[cell], ensemble.voltages_v[cell]
    for m in range(len(members)):
        copies[m] = 0.0
    # Marks are laid along the summed weights, in rising order: evenly, or each drawn afresh.
    mark, chosen, reached = -_uniform(ensemble, cell) / len(members) * (not ensemble.textbook), 0, weights[0]
    for m in range(len(members)):
        if ensemble.textbook:  # the least of those still to come
            mark = 1.0 - (1.0 - mark) * _uniform(ensemble, cell) ** (1.0 / (len(members) - m))
        else:
            mark += 1.0 / len(members)
        while reached < mark and chosen < len(members) - 1:
            chosen += 1
            reached += weights[chosen]
        copies[chosen] += 1.0
    for m in range(len(members)):
        weights[m] = 1.0 / len(members)
    free = 0
    for m in range(len(members)):
        for _ in range(int(copies[m]) - 1):
            while copies[free] > 0.0:
                free += 1
            for i in range(members.shape[1]):
                members[free, i] = members[m, i]
            free += 1


@large_subroutine
def _expect(ensemble: Ensemble, model: Model, cell: int, drive: Drive) -> tuple[float, float]:
    """Find each member's voltage. Returns their mean and variance."""
    members, weights, voltages_v = ensemble.members[cell], ensemble.weights[cell], ensemble.voltages_v[cell]
    slope, total_v, squares_v2 = discarded(members.shape[1]), 0.0, 0.0
    for m in range(len(members)):
        source_v, drop_v, _ = respond(model, members[m], drive.current_a, drive.temperature_c, slope)
        voltages_v[m] = source_v - drop_v
        away_v = source_v - drop_v - voltages_v[0]  # from the first, so that the variance keeps its digits
        total_v += weights[m] * away_v
        squares_v2 += weights[m] * away_v * away_v
    return voltages_v[0] + total_v, max(squares_v2 - total_v * total_v, 0.0)


@implements(interface.correct, Ensemble)
def _correct(ensemble: Ensemble, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    own = ensemble.gaussian
    if not ensemble.dice[cell, DRAWS]:
        if gaussian.needs_whole_curve(own, cell, since_s):
            expected_v = gaussian.correct_on_whole_curve(own, model, cell, voltage_v, since_s, drive)
            _draw_members(ensemble, cell)
            return expected_v
        _draw_members(ensemble, cell)

    expected_v, spread = _expect(ensemble, model, cell, drive)
    error_v = respond(model, own.belief[cell, 0], drive.current_a, drive.temperature_c, own.scratch[cell, 0])[2]
    noise = voltage_variance(own.noise, error_v, since_s) + gaussian.held_variance(own, model, cell, drive)
    noise = max(noise, gated(own.noise, spread + noise, voltage_v - expected_v) - spread)
    if ensemble.by_weight:
        _weigh(ensemble, cell, voltage_v, noise)
        _find_mean(ensemble, cell)
    else:
        _move(ensemble, cell, voltage_v, expected_v, noise, spread + noise)
    return expected_v
