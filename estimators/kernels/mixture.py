"""A weighted sum of Gaussians that stays small. It knows nothing of cells.

A mixture is an array of slots. A slot's first row holds its log weight and its kind, the second its mean, and the
rest its covariance. The slots in use come first, and the others are all zero.
"""

import math

from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine

LOG_WEIGHT, KIND = 0, 1  # in the first row. No kind is zero.
MEAN, COVARIANCE = 1, 2


@subroutine
def count(mixture: Floats) -> int:
    used = 0
    while used < len(mixture) and mixture[used, 0, KIND] != 0.0:
        used += 1
    return used


@large_subroutine
def copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@large_subroutine
def clear(slot: Floats) -> None:
    for i in range(slot.shape[0]):
        for j in range(slot.shape[1]):
            slot[i, j] = 0.0


@subroutine
def remove(mixture: Floats, index: int, used: int) -> int:
    copy(mixture[used - 1], mixture[index])
    clear(mixture[used - 1])
    return used - 1


@large_subroutine
def offer(mixture: Floats, part: Floats) -> None:
    """Add a copy of `part`. In a full mixture it takes the place of the lightest, if it is heavier."""
    index = count(mixture)
    if index == len(mixture):
        index = 0
        for other in range(len(mixture)):
            index = other if mixture[other, 0, LOG_WEIGHT] < mixture[index, 0, LOG_WEIGHT] else index
        if mixture[index, 0, LOG_WEIGHT] >= part[0, LOG_WEIGHT]:
            return
    copy(part, mixture[index])


@large_subroutine
def heaviest(mixture: Floats) -> int:
    best = 0
    for index in range(count(mixture)):
        best = index if mixture[index, 0, LOG_WEIGHT] > mixture[best, 0, LOG_WEIGHT] else best
    return best


@large_subroutine
def normalise(mixture: Floats, least_log_weight: float) -> None:
    """Make the weights sum to one, and drop the parts that are left with next to none."""
    top, total, used = mixture[heaviest(mixture), 0, LOG_WEIGHT], 0.0, count(mixture)
    for index in range(used - 1, -1, -1):
        if mixture[index, 0, LOG_WEIGHT] - top >= least_log_weight:
            total += math.exp(mixture[index, 0, LOG_WEIGHT] - top)
        else:
            used = remove(mixture, index, used)
    shift = top + math.log(total)
    for index in range(used):
        mixture[index, 0, LOG_WEIGHT] -= shift


@large_subroutine
def moments(mixture: Floats, mean: Floats) -> float:
    """Fill `mean`, and return the variance of the first state."""
    square = 0.0
    for i in range(len(mean)):
        mean[i] = 0.0
    for index in range(count(mixture)):
        weight = math.exp(mixture[index, 0, LOG_WEIGHT])
        for i in range(len(mean)):
            mean[i] += weight * mixture[index, MEAN, i]
        square += weight * (mixture[index, COVARIANCE, 0] + mixture[index, MEAN, 0] ** 2)
    return max(square - mean[0] ** 2, 0.0)


@large_subroutine
def merge_alike(mixture: Floats, most_divergence: float) -> None:
    used, index = count(mixture), 0
    while index < used:
        for other in range(used - 1, index, -1):
            if _alike(mixture[index], mixture[other], most_divergence):
                _absorb(mixture[index], mixture[other])
                used = remove(mixture, other, used)
        index += 1


@subroutine
def _alike(one: Floats, other: Floats, most_divergence: float) -> bool:
    """Of one kind, and near in every state by the symmetric Kullback-Leibler divergence."""
    if one[0, KIND] != other[0, KIND]:
        return False
    for i in range(one.shape[1]):
        first, second = one[COVARIANCE + i, i] + 1e-9, other[COVARIANCE + i, i] + 1e-9
        apart = (one[MEAN, i] - other[MEAN, i]) ** 2
        if (first - second) ** 2 + apart * (first + second) > 2.0 * most_divergence * first * second:
            return False
    return True


@subroutine
def _absorb(one: Floats, other: Floats) -> None:
    """Moment matching: `one` gets the weight, the mean and the covariance of the two together."""
    fraction = 1.0 / (1.0 + math.exp(one[0, LOG_WEIGHT] - other[0, LOG_WEIGHT]))
    for i in range(one.shape[1]):
        for j in range(one.shape[1]):
            apart = (other[MEAN, i] - one[MEAN, i]) * (other[MEAN, j] - one[MEAN, j])
            change = other[COVARIANCE + i, j] - one[COVARIANCE + i, j]
            one[COVARIANCE + i, j] += fraction * (change + (1.0 - fraction) * apart)
    for i in range(one.shape[1]):
        one[MEAN, i] += fraction * (other[MEAN, i] - one[MEAN, i])
    one[0, LOG_WEIGHT] = other[0, LOG_WEIGHT] - math.log(fraction)


@large_subroutine
def condition(part: Floats, cross_covariance: Floats, innovation: float, variance: float) -> None:
    """The Kalman update: K = P Hᵀ / S, x += K e, P -= K H P. `variance` is S."""
    for i in range(len(cross_covariance)):
        gain = cross_covariance[i] / variance
        part[MEAN, i] += gain * innovation
        for j in range(len(cross_covariance)):
            part[COVARIANCE + i, j] -= gain * cross_covariance[j]


@large_subroutine
def observe(part: Floats, state: int, value: float, variance: float, cross_covariance: Floats) -> None:
    """A Kalman update by a direct measurement of one state."""
    for i in range(len(cross_covariance)):
        cross_covariance[i] = part[COVARIANCE + state, i]
    condition(part, cross_covariance, value - part[MEAN, state], cross_covariance[state] + variance)


@large_subroutine
def offer_once(mixture: Floats, part: Floats) -> None:
    """Offer `part` in place of the lighter ones of its kind. With a heavier one there already, do nothing."""
    used = count(mixture)
    for index in range(used):
        if mixture[index, 0, KIND] == part[0, KIND] and mixture[index, 0, LOG_WEIGHT] > part[0, LOG_WEIGHT] - 1.0:
            return
    for index in range(used - 1, -1, -1):
        if mixture[index, 0, KIND] == part[0, KIND]:
            used = remove(mixture, index, used)
    offer(mixture, part)
