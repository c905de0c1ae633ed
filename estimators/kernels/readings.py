"""The rules for missing readings, in one place for compiled filters and for Python strategies."""

import math
from typing import NamedTuple

import numpy as np

from cells.kernels.model import Model
from cells.kernels.solve import soc_at_voltage
from cells.support.arrays import Floats
from cells.support.constants import ROOM_TEMPERATURE_C
from cells.support.jit import kernel, subroutine

# What is remembered of each cell between samples.
CURRENT, TEMPERATURE, CURRENT_AGE, VOLTAGE_AGE, STARTED = range(5)


class Drive(NamedTuple):
    """What acts on a cell."""

    current_a: float
    temperature_c: float
    current_age_s: float  # negative for a current just measured; else how long it has been held


class Bounds(NamedTuple):
    """Beyond these, a reading cannot be this cell's, and counts as missing."""

    lowest_v: float
    highest_v: float
    most_a: float


@subroutine
def believed_v(bounds: Bounds, voltage_v: float) -> float:
    return voltage_v if bounds.lowest_v <= voltage_v <= bounds.highest_v else math.nan


def new_memory(n_cells: int) -> Floats:
    return np.tile([0.0, ROOM_TEMPERATURE_C, 0.0, math.inf, 0.0], (n_cells, 1))


@subroutine
def held(memory: Floats) -> Drive:
    return Drive(memory[CURRENT], memory[TEMPERATURE], memory[CURRENT_AGE])


@subroutine
def remember(memory: Floats, bounds: Bounds, dt_s: float, current_a: float, temperature_c: float) -> Drive:
    """Take in a sample's current and temperature. Where one is missing, the last stands."""
    if abs(current_a) <= bounds.most_a:
        memory[CURRENT], memory[CURRENT_AGE] = current_a, -1.0
    else:
        memory[CURRENT_AGE] = 0.0 if memory[CURRENT_AGE] < 0.0 else memory[CURRENT_AGE] + dt_s
    if -100.0 < temperature_c < 200.0:
        memory[TEMPERATURE] = temperature_c
    memory[VOLTAGE_AGE] += dt_s
    return held(memory)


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
    readings, scratch = np.empty((3, len(soc))), np.empty((2, len(model.state_scale)))
    for cell in range(len(soc)):
        drive = remember(memory[cell], bounds, dt_s, of_cell(current_a, cell), of_cell(temperature_c, cell))
        measured_v = believed_v(bounds, voltage_v[cell])
        readings[0, cell], readings[1, cell], readings[2, cell] = drive.current_a, measured_v, drive.temperature_c
        if math.isnan(soc[cell]) and not math.isnan(measured_v):
            soc[cell] = soc_at_voltage(model, measured_v, drive.current_a, drive.temperature_c, scratch[0], scratch[1])
    return readings
