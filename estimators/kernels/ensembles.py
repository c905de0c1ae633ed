"""The ensemble Kalman filter and the bootstrap particle filter.

Until the first voltage they carry a mean and covariance. The members are drawn from those, and from then on the mean
and the SOC's variance are only summaries of the members.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels.jit import implements, large_subroutine, subroutine
from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats, Ints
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


@large_subroutine
def _summarise(ensemble: Ensemble, cell: int) -> None:
    belief, members, weights = ensemble.gaussian.belief[cell], ensemble.members[cell], ensemble.weights[cell]
    for i in range(members.shape[1]):
        total = 0.0
        for m in range(len(members)):
            total += weights[m] * members[m, i]
        belief[0, i] = total
    mean, variance = belief[0, 0], 0.0
    beyond = mean - min(max(mean, 0.0), 1.0)
    for m in range(len(members)):
        variance += weights[m] * (members[m, 0] - mean) ** 2
        members[m, 0] = min(max(members[m, 0] - beyond, _LOWEST_SOC), _HIGHEST_SOC)
    belief[0, 0], belief[1, 0] = mean - beyond, variance


@implements(interface.predict, Ensemble)
def _predict(ensemble: Ensemble, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    own, members, decay = ensemble.gaussian, ensemble.members[cell], ensemble.gaussian.scratch[cell, 0]
    if not ensemble.dice[cell, DRAWS]:
        gaussian.predict(own, model, cell, dt_s, drive)
        return
    for m in range(len(members)):
        advance(model, members[m], dt_s, drive.current_a, drive.temperature_c, decay)
    for i in range(members.shape[1]):
        variance = process_variance(own.noise, model, i, dt_s, decay[i], drive)
        std, normals = (
            math.sqrt(variance if i else min(variance, gaussian.WIDEST_SOC_VARIANCE)),
            ensemble.normals[_deal(ensemble, cell) :],
        )
        for m in range(len(members)):
            members[m, i] += std * normals[m]
    _summarise(ensemble, cell)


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
        gain = 0.0
        for m in range(len(members)):
            gain += (members[m, i] - mean[i]) * (voltages_v[m] - expected_v)
        gain /= len(members) * variance
        for m in range(len(members)):
            members[m, i] += gain * (voltage_v + std_v * normals[m] - voltages_v[m])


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
    # Marks are laid along the summed weights: evenly, or with exponential gaps, which is to draw each one afresh.
    one, other, length = ensemble.normals[_deal(ensemble, cell) :], ensemble.normals[_deal(ensemble, cell) :], 0.0
    for m in range(len(members)):
        copies[m] = 0.0
        length += one[m] ** 2 + other[m] ** 2 if ensemble.textbook else 1.0
    mark = -_roll(ensemble, cell) / 2.0**63
    if ensemble.textbook:  # there is a gap after the last mark too
        mark, length = 0.0, length + one[len(members)] ** 2 + other[len(members)] ** 2
    chosen, reached = 0, weights[0] * length
    for m in range(len(members)):
        mark += one[m] ** 2 + other[m] ** 2 if ensemble.textbook else 1.0
        while reached < mark and chosen < len(members) - 1:
            chosen += 1
            reached += weights[chosen] * length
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


@implements(interface.correct, Ensemble)
def _correct(ensemble: Ensemble, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    own, members = ensemble.gaussian, ensemble.members[cell]
    weights, voltages_v = ensemble.weights[cell], ensemble.voltages_v[cell]
    if not ensemble.dice[cell, DRAWS]:
        if gaussian.needs_whole_curve(own, cell, since_s):
            expected_v = gaussian.correct_on_whole_curve(own, model, cell, voltage_v, since_s, drive)
            _draw_members(ensemble, cell)
            _summarise(ensemble, cell)
            return expected_v
        _draw_members(ensemble, cell)
        _summarise(ensemble, cell)

    expected_v, spread, unused = 0.0, 0.0, own.scratch[cell, 0]
    for m in range(len(members)):
        source_v, drop_v, _ = respond(model, members[m], drive.current_a, drive.temperature_c, unused)
        voltages_v[m] = source_v - drop_v
        expected_v += weights[m] * voltages_v[m]
    for m in range(len(members)):
        spread += weights[m] * (voltages_v[m] - expected_v) ** 2
    error_v = respond(model, own.belief[cell, 0], drive.current_a, drive.temperature_c, unused)[2]
    noise = voltage_variance(own.noise, error_v, since_s) + gaussian.held_variance(own, model, cell, drive)
    noise = max(noise, gated(own.noise, spread + noise, voltage_v - expected_v) - spread)
    if ensemble.by_weight:
        _weigh(ensemble, cell, voltage_v, noise)
    else:
        _move(ensemble, cell, voltage_v, expected_v, noise, spread + noise)
    _summarise(ensemble, cell)
    return expected_v
