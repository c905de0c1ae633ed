"""How long a steady current takes to empty or to fill the pack."""

import math

import numpy as np

from bms.pack.kernels.health import OperatingPoint
from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import kernel, large_subroutine
from cells.support.records import Records

_LAST_RATE = 1 / 20  # a charge is taken to end at this C-rate
_ERROR_LASTS_SOC = 0.1  # how far ahead the model is taken to be as wrong as it is now
_TAPER = 0.75  # from one level of the current to the next
_HALVINGS = 12
_NOW, _THEN, _SPARE = range(3)


@large_subroutine
def _within_limit(
    model: Model, cell: OperatingPoint, current_a: float, limit_v: float, time_s: float, vectors: Floats
) -> bool:
    """Whether the cell has yet to reach the voltage after this time. `vectors` are the state now, then, and a spare."""
    state, trial, slope = vectors[_NOW], vectors[_THEN], vectors[_SPARE]
    for i in range(len(state)):
        trial[i] = state[i]
    advance(model, trial, time_s, current_a, cell.temperature_c, slope)
    trial[SOC] = state[SOC] + cell.inverse_capacity * (trial[SOC] - state[SOC])
    source_v, drop_v, _ = respond(model, trial, current_a, cell.temperature_c, slope)
    excess_v = cell.voltage_v - cell.source_v + cell.resistance * cell.drop_v if current_a > 0.0 else 0.0
    source_v += excess_v * math.exp(-abs(trial[SOC] - state[SOC]) / _ERROR_LASTS_SOC)
    return (source_v - cell.resistance * drop_v - limit_v) * current_a > 0.0


@large_subroutine
def _until_limit(
    model: Model, cell: OperatingPoint, current_a: float, limit_v: float, sooner_than_s: float, vectors: Floats
) -> float:
    """Move the state on until the cell reaches the voltage, or is full or empty. Returns the seconds that took.

    That is infinite, and the state stays, if the answer is plainly not `sooner_than_s`.
    """
    soc, one_s = vectors[_NOW, SOC], 3600.0 * model.capacity_ah / cell.inverse_capacity / abs(current_a)
    early_s, late_s = 0.0, one_s * max(soc if current_a > 0.0 else 1.0 - soc, 0.0)
    surely_later_s = sooner_than_s + late_s / 2**_HALVINGS
    if surely_later_s < late_s and _within_limit(model, cell, current_a, limit_v, surely_later_s, vectors):
        return math.inf
    for _ in range(_HALVINGS):
        time_s = 0.5 * (early_s + late_s)
        if _within_limit(model, cell, current_a, limit_v, time_s, vectors):
            early_s = time_s
        else:
            late_s = time_s
    for i in range(vectors.shape[1]):
        vectors[_NOW, i] = vectors[_THEN, i]
    return early_s


@kernel
def time_left_s(model: Model, states: Floats, cells: Records, soc: Floats, load: Floats) -> float:
    """For the first cell to reach a voltage. A charge tapers there, so for that it is the one with the least room.

    `load` holds the current and that voltage.
    """
    current_a, limit_v = load[0], load[1]
    first, least, vectors = 0, math.inf, np.empty((3, states.shape[1]))
    state = vectors[_NOW]
    for n in range(len(soc)):
        for i in range(len(state)):
            state[i] = states[n, i]
        state[SOC] = soc[n]
        if current_a > 0.0:
            left = _until_limit(model, cells[n], current_a, limit_v, least, vectors)
        else:
            left = (1.0 - soc[n]) / cells[n].inverse_capacity
        if left < least:
            first, least = n, left
    for i in range(len(state)):
        state[i] = states[first, i]
    state[SOC] = soc[first]
    time_s = _until_limit(model, cells[first], current_a, limit_v, math.inf, vectors)
    while -current_a * _TAPER > _LAST_RATE * model.capacity_ah:
        current_a *= _TAPER
        time_s += _until_limit(model, cells[first], current_a, limit_v, math.inf, vectors)
    return time_s
