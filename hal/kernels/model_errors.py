"""The voltage errors of a realistic cell. docs/simulation.md explains their sizes.

With σ the cell file's voltage error at this SOC and temperature, and z₁ and z₂ random signals of unit size:

    error = the OCV's lasting error + a σ z₁
    drop  ← drop × exp(b σ z₂ / the drop under a typical load)

The signals move on with the charge that flows, so that a resting cell's voltage does not wander.
"""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import kernel, subroutine
from cells.support.records import Records
from hal.kernels.string import SimulatedCell

TYPICAL_C, _TYPICAL_S = 0.5, 60.0
_WIDEST_DROP_STD, _LEAST_DROP_V = 0.3, 1e-4
_NEAR_FULL = 0.05


class Errors(NamedTuple):
    signal: Floats  # of unit size. Each z is read from it at places of its own, and its end joins its start
    points_per_as: float
    shared_weight: float
    own_weight: float
    places: Floats  # (cells + 1, 2): where each cell's z₁ and z₂ start. The last row is the part that all share
    ocv_v: Floats  # (cells, points): the lasting error, at even steps from empty to full
    resting_weight: float  # a
    most_resting_v: float
    drop_weight: float  # b


@subroutine
def _between_points(values: Floats, place: float) -> float:
    point = int(place)
    low, high = float(values[point % len(values)]), float(values[(point + 1) % len(values)])
    return low + (place - point) * (high - low)


@subroutine
def _signal(errors: Errors, cell: int, which: int, place: float) -> float:
    shared = _between_points(errors.signal, errors.places[-1, which] + place)
    own = _between_points(errors.signal, errors.places[cell, which] + place)
    return errors.shared_weight * shared + errors.own_weight * own


@kernel
def update(model: Model, states: Floats, cells: Records, errors: Errors, moved_as: float) -> None:
    """Set each cell's errors, now that `moved_as` has flowed through a cell in either direction."""
    vectors = np.empty((2, states.shape[1]))
    loaded, unused, place = vectors[0], vectors[1], moved_as * errors.points_per_as
    typical_a = TYPICAL_C * model.capacity_ah
    for n in range(len(cells)):
        cell: SimulatedCell = cells[n]
        soc = min(states[n, SOC], 1.0) if states[n, SOC] > 0.0 else 0.0
        loaded[:] = 0.0
        loaded[SOC] = soc
        advance(model, loaded, _TYPICAL_S, typical_a, cell.temperature_c, unused)
        loaded[SOC] = soc
        _, drop_v, std_v = respond(model, loaded, typical_a, cell.temperature_c, unused)
        drop_std = min(errors.drop_weight * std_v / max(drop_v, _LEAST_DROP_V), _WIDEST_DROP_STD)
        cell.drop_error = math.exp(drop_std * _signal(errors, n, 1, place)) - 1.0
        resting_v = errors.resting_weight * min(std_v, errors.most_resting_v) * _signal(errors, n, 0, place)
        lasting_v = _between_points(errors.ocv_v[n], soc * (errors.ocv_v.shape[1] - 1))
        # Full is defined by its voltage, so there the error is none.
        cell.error_v = (resting_v + lasting_v) * min((1.0 - soc) / _NEAR_FULL, 1.0)
