"""Draws how realistic cells differ from their cell file, by the sizes in its `[model_error]`."""

import math
from typing import cast

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.jit import pinned
from hal.kernels.model_errors import TYPICAL_C, Errors

_WIDEST = 2.5  # standard deviations: a wilder draw would be a faulty cell, not a poorly known one
_SHARED = 0.97  # of each variance. What a file gets wrong, it gets wrong for nearly every cell of that make
_MOST_OWN = 0.01, 0.03  # however little is known of the make, its cells' capacities and resistances differ by no more
_MOST_SHARED = math.log(2)  # beyond a factor of two, protection would rightly doubt the cell file
_RESTING = _DROP = math.sqrt(0.5)  # the two parts of the voltage error, which add up in squares
_POINTS, _POINTS_PER_CORRELATION = 2**14, 16
_OCV_POINTS, _OCV_CORRELATION = 101, 0.2  # the second in SOC


def bounded_normal(random: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
    return np.clip(random.standard_normal(shape), -_WIDEST, _WIDEST)


def factors(cell: Cell, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """On each cell's capacity, and on its resistance."""
    stated = cell.model_error
    stds = np.array([math.hypot(stated.capacity_share, stated.empty_share), stated.resistance_share])
    own, draws = np.minimum(math.sqrt(1 - _SHARED) * stds, _MOST_OWN), bounded_normal(random, (count + 1, 2))
    shared = np.clip(np.sqrt(stds**2 - own**2) * draws[-1], -_MOST_SHARED, _MOST_SHARED)
    capacity, resistance = np.exp(own * draws[:-1] + shared).T
    return capacity, resistance


def voltage_errors(cell: Cell, count: int, random: np.random.Generator) -> Errors:
    stated, socs = cell.model_error, np.linspace(0, 1, _OCV_POINTS)
    signal, places = _signal(random), random.uniform(0, _POINTS, (count + 1, 2))
    # Sines of random phase and wavelength make a smooth curve, as an OCV's error is.
    waves = random.normal(0, 1 / _OCV_CORRELATION, (count + 1, 8, 1)) * socs
    curves = np.sin(waves + random.uniform(0, 2 * np.pi, (count + 1, 8, 1))).sum(axis=1) / 2
    errors = Errors(
        signal=signal,
        points_per_as=_POINTS_PER_CORRELATION / (max(stated.correlation_s, 1.0) * TYPICAL_C * cell.capacity_ah),
        shared_weight=math.sqrt(_SHARED),
        own_weight=math.sqrt(1 - _SHARED),
        places=places,
        ocv_v=_mixed(np.clip(curves, -_WIDEST, _WIDEST)) * stated.ocv_v.on_grid(socs, 25.0),
        resting_weight=_RESTING,
        # Where the file's error is far above its usual size, as in a cold and empty cell, the load is the cause.
        most_resting_v=2 * float(np.median(stated.voltage_v.rows)),
        drop_weight=_DROP,
    )
    return cast(Errors, pinned(errors))


def _mixed(draws: Floats) -> Floats:
    """A row for each cell, from a row for each and a last one that they share."""
    return np.asarray(math.sqrt(1 - _SHARED) * draws[:-1] + math.sqrt(_SHARED) * draws[-1])


def _signal(random: np.random.Generator) -> Floats:
    """First-order Gauss-Markov noise whose end joins its start."""
    response = np.exp(-np.arange(_POINTS) / _POINTS_PER_CORRELATION)
    noise = np.fft.irfft(np.fft.rfft(random.standard_normal(_POINTS)) * np.fft.rfft(response))
    return np.asarray(np.clip((noise - noise.mean()) / noise.std(), -_WIDEST, _WIDEST))
