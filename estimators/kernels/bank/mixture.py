"""A weighted sum of Gaussians that never holds more than `MOST`. It knows nothing of cells.

A mixture is an array of `MOST + 1` records. Those in use come first, and the others have the kind 0.
"""

import math
from typing import Annotated

import numpy as np

from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from cells.support.records import Records

STATES = 11
MOST = 9  # as many as fit a saved state of 5 kB
# A merge costs in proportion to this power of the weights. At 1, every unlikely alternative would be merged away.
_WEIGHT_POWER = 0.4
_LABEL_COST = 0.03  # added for two labels


class Gaussian:
    """One record of a mixture."""

    log_weight: float
    kind: float  # from 1 up. Only Gaussians of one kind are merged
    label: float  # a merge keeps the heavier one's
    scale: float  # a merge keeps the weighted mean
    mean: Annotated[Floats, (STATES,)]
    covariance: Annotated[Floats, (STATES, STATES)]


@subroutine
def count(mixture: Records) -> int:
    used = 0
    while used < len(mixture) and mixture[used].kind != 0.0:
        used += 1
    return used


@large_subroutine
def remove(mixture: Records, index: int) -> None:
    last = count(mixture) - 1
    mixture[index] = mixture[last]
    mixture[last].kind = 0.0


@large_subroutine
def add(mixture: Records, part: Gaussian, resolution: Floats) -> None:
    """Add a copy of `part`. If that is one too many, the two that are most alike are merged."""
    used = count(mixture)
    mixture[used] = part
    if used == len(mixture) - 1:
        merge_nearest(mixture, resolution, math.inf)


@large_subroutine
def heaviest(mixture: Records) -> int:
    best = 0
    for index in range(count(mixture)):
        best = index if mixture[index].log_weight > mixture[best].log_weight else best
    return best


@large_subroutine
def normalise(mixture: Records, least_log_weight: float) -> None:
    """Make the weights sum to one, and drop the parts that are left with next to none."""
    top, total = mixture[heaviest(mixture)].log_weight, 0.0
    for index in range(count(mixture) - 1, -1, -1):
        if mixture[index].log_weight - top >= least_log_weight:
            total += math.exp(mixture[index].log_weight - top)
        else:
            remove(mixture, index)
    shift = top + math.log(total)
    for index in range(count(mixture)):
        mixture[index].log_weight -= shift


@large_subroutine
def moments(mixture: Records, mean: Floats, variance: Floats) -> None:
    """Fill `mean` and `variance`, for each state."""
    for i in range(STATES):
        mean[i] = variance[i] = 0.0
    for index in range(count(mixture)):
        part: Gaussian = mixture[index]
        weight = math.exp(part.log_weight)
        for i in range(STATES):
            mean[i] += weight * part.mean[i]
            variance[i] += weight * (part.covariance[i, i] + part.mean[i] ** 2)
    for i in range(STATES):
        variance[i] = max(variance[i] - mean[i] ** 2, 0.0)


@large_subroutine
def merge_nearest(mixture: Records, resolution: Floats, most_cost: float) -> bool:
    """Merge the pair that loses the least, unless it would lose more than `most_cost`. Returns whether it did."""
    used, first, second, top = count(mixture), 0, 0, mixture[heaviest(mixture)].log_weight
    for one in range(used):
        for other in range(one + 1, used):
            if mixture[one].kind == mixture[other].kind:
                cost = _merge_cost(mixture[one], mixture[other], top, resolution)
                cost = min(cost + _LABEL_COST * (mixture[one].label != mixture[other].label), 1e300)
                if not cost >= most_cost:  # also for NaN, since a full mixture must make room
                    most_cost, first, second = cost, one, other
    if second:
        _absorb(mixture[first], mixture[second])
        remove(mixture, second)
    return second > 0


@subroutine
def _merge_cost(one: Gaussian, other: Gaussian, top: float, resolution: Floats) -> float:
    """Runnalls's bound on the Kullback-Leibler divergence that a merge causes, from the variances alone.

    Differences under a state's `resolution` do not count.
    """
    weight = math.exp(_WEIGHT_POWER * max(one.log_weight - top, -100.0))
    other_weight = math.exp(_WEIGHT_POWER * max(other.log_weight - top, -100.0))
    fraction, growth, other_growth = other_weight / (weight + other_weight), 1.0, 1.0
    for i in range(STATES):
        if resolution[i] > 0.0:
            first, second = one.covariance[i, i] + resolution[i] ** 2, other.covariance[i, i] + resolution[i] ** 2
            merged = first + fraction * (second - first + (1.0 - fraction) * (one.mean[i] - other.mean[i]) ** 2)
            growth *= merged / first
            other_growth *= merged / second
    return 0.5 * (weight * math.log(growth) + other_weight * math.log(other_growth))


@subroutine
def _absorb(one: Gaussian, other: Gaussian) -> None:
    """Moment matching: `one` gets the weight, the mean and the covariance of the two together."""
    fraction = 1.0 / (1.0 + math.exp(min(one.log_weight - other.log_weight, 100.0)))
    for i in range(STATES):
        for j in range(STATES):
            apart = (other.mean[i] - one.mean[i]) * (other.mean[j] - one.mean[j])
            change = other.covariance[i, j] - one.covariance[i, j]
            one.covariance[i, j] += fraction * (change + (1.0 - fraction) * apart)
    for i in range(STATES):
        one.mean[i] += fraction * (other.mean[i] - one.mean[i])
    one.scale += fraction * (other.scale - one.scale)
    one.label = other.label if fraction > 0.5 else one.label
    one.log_weight = max(one.log_weight, other.log_weight) - math.log(max(fraction, 1.0 - fraction))


@large_subroutine
def project(part: Gaussian, jacobian: Floats, cross_covariance: Floats) -> float:
    """Fill `cross_covariance` with P Hᵀ, and return H P Hᵀ."""
    variance = 0.0
    for i in range(STATES):
        total = 0.0
        for j in range(STATES):
            total += part.covariance[i, j] * jacobian[j]
        cross_covariance[i] = total
        variance += jacobian[i] * total
    return max(variance, 0.0)


@large_subroutine
def condition(part: Gaussian, cross_covariance: Floats, innovation: float, variance: float) -> None:
    """The Kalman update: K = P Hᵀ / S, x += K e, P -= K H P. `variance` is S."""
    for i in range(STATES):
        gain = cross_covariance[i] / variance
        part.mean[i] += gain * innovation
        for j in range(STATES):
            part.covariance[i, j] -= gain * cross_covariance[j]


@large_subroutine
def observe(part: Gaussian, state: int, value: float, variance: float, cross_covariance: Floats) -> None:
    """A Kalman update by a direct measurement of one state."""
    for i in range(STATES):
        cross_covariance[i] = part.covariance[state, i]
    condition(part, cross_covariance, value - part.mean[state], max(cross_covariance[state], 0.0) + variance)


@subroutine
def density(part: Gaussian, state: int, value: float, variance: float) -> float:
    """How likely that measurement is."""
    variance += max(part.covariance[state, state], 0.0)
    return math.exp(-0.5 * (value - part.mean[state]) ** 2 / variance) / math.sqrt(2.0 * math.pi * variance)


@subroutine
def decay(part: Gaussian, state: int, factor: float, steady_variance: float) -> None:
    """One step of a first-order Gauss-Markov process."""
    part.mean[state] *= factor
    for i in range(STATES):
        part.covariance[state, i] *= factor
        part.covariance[i, state] *= factor
    part.covariance[state, state] += steady_variance * (1.0 - factor * factor)


@large_subroutine
def reset(part: Gaussian, state: int, mean: float, variance: float) -> None:
    """Forget all that is known of one state."""
    for i in range(STATES):
        part.covariance[state, i] = part.covariance[i, state] = 0.0
    part.mean[state], part.covariance[state, state] = mean, variance


@large_subroutine
def round_to_single(part: Gaussian) -> None:
    """To single precision and an exactly symmetric covariance, so that a saved triangle of it loses nothing."""
    part.log_weight, part.scale = float(np.float32(part.log_weight)), float(np.float32(part.scale))
    for i in range(STATES):
        part.mean[i] = np.float32(part.mean[i])
        for j in range(i):
            part.covariance[i, j] = part.covariance[j, i] = np.float32(part.covariance[i, j])
        part.covariance[i, i] = np.float32(max(part.covariance[i, i], 0.0))
