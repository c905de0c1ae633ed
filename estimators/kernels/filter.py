"""The one loop that runs every compiled filter, and what it asks of each.

A filter is a NamedTuple, and registers its own version of the functions here with `jit.implements`. One that
has a `gaussian` field need only write `correct`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cells.kernels.model import Model
from cells.support.arrays import Floats
from cells.support.jit import kernel, large_subroutine, optional
from estimators.kernels import gaussian
from estimators.kernels.readings import (
    LAST_READINGS,
    Bounds,
    Inputs,
    LastReadings,
    believed_v,
    first_guess,
    held,
    of_cell,
    remember,
)

_SOC, _SOC_STD, _EXPECTED_V, _TRACKED = range(4)  # the first axis of `Block.out`, in the order of an `Estimate`


@optional
def start(filter_: Any, model: Model, cell: int, soc: float) -> None:
    """Set a cell's state from a first guess."""
    gaussian.start(filter_.gaussian, cell, soc)


@optional
def predict(filter_: Any, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    """Move a cell's state on by `dt_s`, which is above zero."""
    gaussian.predict(filter_.gaussian, model, cell, dt_s, inputs)


@optional
def predict_between(filter_: Any, model: Model, cell: int, dt_s: float, before: Inputs, after: Inputs) -> None:
    """In place of `predict`, for a filter that does not always take the earlier current to hold."""
    predict(filter_, model, cell, dt_s, before)


def correct(filter_: Any, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    """Take in a voltage, `since_s` after the last one. Returns the voltage that was expected."""
    raise TypeError("only compiled code can call this")


@optional
def report(filter_: Any, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    """A cell's SOC and its standard deviation. `tracked` gets whatever else the filter tracks."""
    return gaussian.report(filter_.gaussian, model, cell, inputs, tracked)


class Block(NamedTuple):
    """Samples to take in, and what is remembered between blocks."""

    bounds: Bounds
    memory: Floats  # each cell's `LastReadings`
    soc: Floats  # the last estimate
    dt_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    out: Floats  # (field, sample, cell)


@kernel
def run_filter(filter_: Any, model: Model, block: Block, first_cell: int, end_cell: int) -> None:
    _run(filter_, model, block, first_cell, end_cell)


@large_subroutine
def _run(filter_: Any, model: Model, block: Block, first_cell: int, end_cell: int) -> None:
    bounds, memory, soc, out = block.bounds, block.memory.view(LAST_READINGS)[:, 0], block.soc, block.out
    dt_s, current_a, voltage_v, temperature_c = block.dt_s, block.current_a, block.voltage_v, block.temperature_c
    for k in range(len(dt_s)):
        for index in range(first_cell, end_cell):
            cell: Any = np.uint32(index)  # unsigned, it spares each array numba's test for a negative index
            last: LastReadings = memory[cell]
            measured_v = believed_v(bounds, voltage_v[k, cell])
            before = held(last)
            inputs = remember(last, bounds, dt_s[k], of_cell(current_a[k], cell), of_cell(temperature_c[k], cell))
            if last.started and dt_s[k] > 0.0:
                predict_between(filter_, model, cell, dt_s[k], before, inputs)
            if not last.started:
                if math.isnan(soc[cell]) and math.isfinite(measured_v):
                    soc[cell] = first_guess(model, measured_v, inputs)
                if math.isnan(soc[cell]):
                    for field in range(len(out)):
                        out[field, k, cell] = math.nan
                    continue
                start(filter_, model, cell, soc[cell])
                last.started = 1.0
            out[_EXPECTED_V, k, cell] = math.nan
            if math.isfinite(measured_v):
                out[_EXPECTED_V, k, cell] = correct(filter_, model, cell, measured_v, last.voltage_age_s, inputs)
                last.voltage_age_s = 0.0
            estimate, out[_SOC_STD, k, cell] = report(filter_, model, cell, inputs, out[_TRACKED:, k, cell])
            out[_SOC, k, cell] = soc[cell] = min(max(estimate, 0.0), 1.0)
