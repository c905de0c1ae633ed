"""The ensemble Kalman filter and the bootstrap particle filter.

Until the first voltage they carry a mean and covariance. The members are drawn from those, and from then on the mean
and the SOC's variance are only summaries of the members.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats, Ints
from cells.support.jit import discarded, implements, large_subroutine, subroutine
from estimators.kernels import filter as interface
from estimators.kernels import gaussian
from estimators.kernels.gaussian import Gaussian
from estimators.kernels.noise import gated, process_variance, voltage_variance
from estimators.kernels.readings import Inputs

_LOWEST_SOC, _HIGHEST_SOC = -0.5, 1.5


class Ensemble(NamedTuple):
    gaussian: Gaussian
    members: Floats  # (cell, member, state)
    weights: Floats  # (cell, member); each cell's sum to one
    seeds: Ints
    draws: Ints  # how many random numbers each cell has taken; none until its members are drawn
    normals: Floats  # a large pool of standard normal numbers
    voltages_v: Floats  # (cell, member); this and the next are working values
    copies: Ints  # of each member, in resampling
    by_weight: bool  # a particle filter weighs its members, where the Kalman filter moves them
    resample_below: float  # the effective sample size, as a fraction of the members
    textbook: bool  # the thesis's forms, which lose variance to chance at every step


@subroutine
def _random_integer(ensemble: Ensemble, cell: int) -> int:
    """The next of a cell's random integers: its count of draws, scrambled as in SplitMix64."""
    ensemble.draws[cell] += 1
    bits = np.uint64(ensemble.seeds[cell]) + np.uint64(ensemble.draws[cell]) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(1)))


@subroutine
def _uniform(ensemble: Ensemble, cell: int) -> float:
    return _random_integer(ensemble, cell) / 2.0**63


@subroutine
def _pool_offset(ensemble: Ensemble, cell: int) -> int:
    """Where to read the pool for a number for each member. That costs far less than fresh numbers."""
    return int(_random_integer(ensemble, cell) % (len(ensemble.normals) - ensemble.members.shape[1]))


@large_subroutine
def _draw_members(ensemble: Ensemble, cell: int) -> None:
    """x_m = x + rootᵀ n_m, with n_m standard normal."""
    belief, members = ensemble.gaussian, ensemble.members[cell]
    mean, root = belief.mean[cell], belief.root[cell]
    gaussian.factorise(belief.covariance[cell], root)
    for k in range(len(mean)):
        normals = ensemble.normals[_pool_offset(ensemble, cell) :]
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
        ensemble.gaussian.mean[cell, i] = total


@large_subroutine
def _summarise_soc(ensemble: Ensemble, cell: int) -> None:
    """Bring the mean SOC within 0..1, and find its variance."""
    belief, members, weights = ensemble.gaussian, ensemble.members[cell], ensemble.weights[cell]
    mean, variance = belief.mean[cell, SOC], 0.0
    beyond = mean - min(max(mean, 0.0), 1.0)
    for m in range(len(members)):
        variance += weights[m] * (members[m, SOC] - mean) ** 2
    if beyond != 0.0 or variance * len(members) > (_HIGHEST_SOC - 1.0) ** 2:  # else none that counts is that far out
        for m in range(len(members)):
            members[m, SOC] = min(max(members[m, SOC] - beyond, _LOWEST_SOC), _HIGHEST_SOC)
    belief.mean[cell, SOC], belief.covariance[cell, SOC, SOC] = mean - beyond, variance


@implements(interface.report, Ensemble)
def _report(ensemble: Ensemble, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    if ensemble.draws[cell]:
        _summarise_soc(ensemble, cell)
    return gaussian.report(ensemble.gaussian, model, cell, inputs, tracked)


@large_subroutine
def _advance_all(model: Model, members: Floats, dt_s: float, inputs: Inputs, decay: Floats) -> None:
    """`decay` gets the first member's."""
    advance(model, members[0], dt_s, inputs.current_a, inputs.temperature_c, decay)
    others = discarded(len(decay))
    for m in range(1, len(members)):
        advance(model, members[m], dt_s, inputs.current_a, inputs.temperature_c, others)


@implements(interface.predict, Ensemble)
def _predict(ensemble: Ensemble, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    belief, members, decay = ensemble.gaussian, ensemble.members[cell], ensemble.gaussian.decay[cell]
    if not ensemble.draws[cell]:
        gaussian.predict(belief, model, cell, dt_s, inputs)
        return
    _advance_all(model, members, dt_s, inputs, decay)
    for i in range(members.shape[1]):
        variance = process_variance(belief.noise, model, i, dt_s, decay[i], inputs)
        variance = min(variance, gaussian.WIDEST_SOC_VARIANCE) if i == SOC else variance
        _add_process_noise(ensemble, cell, i, math.sqrt(variance))


@large_subroutine
def _add_process_noise(ensemble: Ensemble, cell: int, state: int, std: float) -> None:
    """Add noise to one state of every member, and find its mean on the way."""
    values, weights, total = ensemble.members[cell, :, state], ensemble.weights[cell], 0.0
    normals = ensemble.normals[_pool_offset(ensemble, cell) :]
    for m in range(len(values)):
        values[m] = value = values[m] + std * normals[m]
        total += weights[m] * value
    ensemble.gaussian.mean[cell, state] = total


@large_subroutine
def _kalman_update(
    ensemble: Ensemble,
    cell: int,
    voltage_v: float,
    expected_v: float,
    noise_variance: float,
    innovation_variance: float,
) -> None:
    """x_m += K (v + √R n_m - h(x_m)), with K = cov(x, h) / S: each member has a noisy copy of the reading."""
    members, voltages_v, mean = ensemble.members[cell], ensemble.voltages_v[cell], ensemble.gaussian.mean[cell]
    std_v, normals = math.sqrt(noise_variance), ensemble.normals[_pool_offset(ensemble, cell) :]
    if ensemble.textbook:  # the covariances are then those of the noisy copies, chance and all
        expected_v = innovation_variance = 0.0
        for m in range(len(members)):
            voltages_v[m] -= std_v * normals[m]
            expected_v += voltages_v[m] / len(members)
        for m in range(len(members)):
            innovation_variance += (voltages_v[m] - expected_v) ** 2 / len(members)
        std_v = 0.0
    for i in range(members.shape[1]):
        values, centre, gain, total = members[:, i], mean[i], 0.0, 0.0
        for m in range(len(values)):
            gain += (values[m] - centre) * (voltages_v[m] - expected_v)
        gain /= len(values) * innovation_variance
        for m in range(len(values)):
            values[m] = value = values[m] + gain * (voltage_v + std_v * normals[m] - voltages_v[m])
            total += value
        mean[i] = total / len(values)


@large_subroutine
def _reweight(ensemble: Ensemble, cell: int, voltage_v: float, noise_variance: float) -> None:
    """w_m ∝ w_m exp(-(v - h(x_m))² / 2R). Resample when the effective sample size, 1 / Σ w_m², is too small."""
    weights, voltages_v = ensemble.weights[cell], ensemble.voltages_v[cell]
    nearest, total, squares = math.inf, 0.0, 0.0
    for m in range(len(weights)):
        nearest = min(nearest, (voltage_v - voltages_v[m]) ** 2)
    for m in range(len(weights)):
        likelihood = math.exp(0.5 * (nearest - (voltage_v - voltages_v[m]) ** 2) / noise_variance)
        weights[m] = max(weights[m], 1e-200) * likelihood
        total += weights[m]
    for m in range(len(weights)):
        weights[m] /= total
        squares += weights[m] ** 2
    if ensemble.textbook or squares * ensemble.resample_below * len(weights) > 1.0:
        _resample(ensemble, cell)


@large_subroutine
def _resample(ensemble: Ensemble, cell: int) -> None:
    """Systematic resampling, or multinomial if `textbook`. Spare copies replace the members that get none."""
    members, weights, copies = ensemble.members[cell], ensemble.weights[cell], ensemble.copies[cell]
    for m in range(len(members)):
        copies[m] = 0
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
        copies[chosen] += 1
    for m in range(len(members)):
        weights[m] = 1.0 / len(members)
    free = 0
    for m in range(len(members)):
        for _ in range(copies[m] - 1):
            while copies[free] > 0:
                free += 1
            for i in range(members.shape[1]):
                members[free, i] = members[m, i]
            free += 1


@large_subroutine
def _predict_voltages(ensemble: Ensemble, model: Model, cell: int, inputs: Inputs) -> tuple[float, float]:
    """Find each member's voltage. Returns their mean and variance."""
    members, weights, voltages_v = ensemble.members[cell], ensemble.weights[cell], ensemble.voltages_v[cell]
    jacobian, total_v, squares_v2 = discarded(members.shape[1]), 0.0, 0.0
    for m in range(len(members)):
        source_v, drop_v, _ = respond(model, members[m], inputs.current_a, inputs.temperature_c, jacobian)
        voltages_v[m] = source_v - drop_v
        deviation_v = source_v - drop_v - voltages_v[0]  # from the first, so that the variance keeps its digits
        total_v += weights[m] * deviation_v
        squares_v2 += weights[m] * deviation_v * deviation_v
    return voltages_v[0] + total_v, max(squares_v2 - total_v * total_v, 0.0)


@implements(interface.correct, Ensemble)
def _correct(ensemble: Ensemble, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    belief = ensemble.gaussian
    if not ensemble.draws[cell]:
        if gaussian.needs_whole_curve(belief, cell, since_s):
            expected_v = gaussian.correct_on_whole_curve(belief, model, cell, voltage_v, since_s, inputs)
            _draw_members(ensemble, cell)
            return expected_v
        _draw_members(ensemble, cell)

    expected_v, prior_variance = _predict_voltages(ensemble, model, cell, inputs)
    _, _, error_v = respond(model, belief.mean[cell], inputs.current_a, inputs.temperature_c, belief.jacobian[cell])
    noise_variance = voltage_variance(belief.noise, error_v, since_s)
    noise_variance += gaussian.held_variance(belief, model, cell, inputs)
    innovation_variance = gated(belief.noise, prior_variance + noise_variance, voltage_v - expected_v)
    noise_variance = max(noise_variance, innovation_variance - prior_variance)  # an outlier counts as noisier
    if ensemble.by_weight:
        _reweight(ensemble, cell, voltage_v, noise_variance)
        _find_mean(ensemble, cell)
    else:
        _kalman_update(ensemble, cell, voltage_v, expected_v, noise_variance, prior_variance + noise_variance)
    return expected_v
