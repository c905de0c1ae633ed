"""The rules for missing readings, in one place for compiled filters and for Python strategies."""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels.model import Model
from cells.kernels.solve import soc_at_voltage
from cells.support.arrays import Floats
from cells.support.constants import ROOM_TEMPERATURE_C
from cells.support.jit import discarded, kernel, large_subroutine, subroutine
from cells.support.records import new_records, record_dtype


class LastReadings:
    """What is remembered of a cell between samples. Saved states hold these as columns, in this order."""

    current_a: float
    temperature_c: float
    current_age_s: float
    voltage_age_s: float
    started: float  # 0 or 1


LAST_READINGS = record_dtype(LastReadings)


class Inputs(NamedTuple):
    """What acts on a cell: a filter's u."""

    current_a: float
    temperature_c: float
    current_age_s: float  # negative for a current just measured; else how long it has been held
    temperature_is_fresh: bool


class Bounds(NamedTuple):
    """Beyond these, a reading cannot be this cell's, and counts as missing."""

    lowest_v: float
    highest_v: float
    most_a: float


@subroutine
def believed_v(bounds: Bounds, voltage_v: float) -> float:
    return voltage_v if bounds.lowest_v <= voltage_v <= bounds.highest_v else math.nan


def new_memory(n_cells: int) -> Floats:
    """Each cell's `LastReadings`, as a row of floats, which is how they are saved."""
    last = new_records(LastReadings, n_cells, temperature_c=ROOM_TEMPERATURE_C, voltage_age_s=math.inf)
    return last.view(np.float64).reshape(n_cells, -1)


@subroutine
def held(last: LastReadings) -> Inputs:
    return Inputs(last.current_a, last.temperature_c, last.current_age_s, False)


@subroutine
def remember(last: LastReadings, bounds: Bounds, dt_s: float, current_a: float, temperature_c: float) -> Inputs:
    """Take in a sample's current and temperature. Where one is missing, the last stands."""
    if abs(current_a) <= bounds.most_a:
        last.current_a, last.current_age_s = current_a, -1.0
    else:
        last.current_age_s = 0.0 if last.current_age_s < 0.0 else last.current_age_s + dt_s
    if fresh := -100.0 < temperature_c < 200.0:
        last.temperature_c = temperature_c
    last.voltage_age_s += dt_s
    return Inputs(last.current_a, last.temperature_c, last.current_age_s, fresh)


@large_subroutine
def first_guess(model: Model, voltage_v: float, inputs: Inputs) -> float:
    """The SOC of a rested cell that shows this voltage."""
    state, jacobian = discarded(len(model.state_scale)), discarded(len(model.state_scale))
    return soc_at_voltage(model, voltage_v, inputs.current_a, inputs.temperature_c, state, jacobian)


@subroutine
def of_cell(values: Floats, cell: int) -> float:
    """A cell's value from an array with one for each cell, or one for all."""
    return values[min(cell, len(values) - 1)]  # type: ignore[no-any-return]


@kernel
def fill_gaps(
    model: Model,
    bounds: Bounds,
    memory: Floats,
    soc: Floats,
    dt_s: float,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
) -> Floats:
    """Rows of current, voltage and temperature for a Python strategy. A NaN in `soc` is set by its first voltage."""
    readings, last = np.empty((3, len(soc))), memory.view(LAST_READINGS)[:, 0]
    for cell in range(len(soc)):
        inputs = remember(last[cell], bounds, dt_s, of_cell(current_a, cell), of_cell(temperature_c, cell))
        measured_v = believed_v(bounds, voltage_v[cell])
        readings[0, cell], readings[1, cell], readings[2, cell] = inputs.current_a, measured_v, inputs.temperature_c
        if math.isnan(soc[cell]) and not math.isnan(measured_v):
            soc[cell] = first_guess(model, measured_v, inputs)
    return readings
