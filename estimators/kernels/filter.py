"""The one loop that runs every compiled filter, and what it asks of each.

A filter is a NamedTuple, and registers its own version of the four functions here with `jit.implements`. One that
has a `gaussian` field need only write `correct`.
"""

import math
from typing import Any, NamedTuple

from cells.kernels.model import Model
from cells.kernels.solve import soc_at_voltage
from cells.support.arrays import Floats
from cells.support.jit import kernel, large_subroutine, optional
from estimators.kernels import gaussian
from estimators.kernels.readings import STARTED, VOLTAGE_AGE, Bounds, Drive, believed_v, held, of_cell, remember


@optional
def start(filter_: Any, model: Model, cell: int, soc: float) -> None:
    """Set a cell's state from a first guess."""
    gaussian.start(filter_.gaussian, cell, soc)


@optional
def predict(filter_: Any, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    """Move a cell's state on by `dt_s`, which is above zero."""
    gaussian.predict(filter_.gaussian, model, cell, dt_s, drive)


def correct(filter_: Any, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    """Take in a voltage, `since_s` after the last one. Returns the voltage that was expected."""
    raise TypeError("only compiled code can call this")


@optional
def report(filter_: Any, model: Model, cell: int, drive: Drive, tracked: Floats) -> tuple[float, float]:
    """A cell's SOC and its standard deviation. `tracked` gets whatever else the filter tracks."""
    return gaussian.report(filter_.gaussian, model, cell, drive, tracked)


class Block(NamedTuple):
    """Samples to take in, and what is remembered between blocks."""

    bounds: Bounds
    memory: Floats
    soc: Floats  # the last estimate
    scratch: Floats  # for each cell, two vectors as long as its state
    dt_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    out: Floats  # for SOC, its deviation, the expected voltage and what is tracked: (field, sample, cell)


@kernel
def run_filter(filter_: Any, model: Model, block: Block, first_cell: int, end_cell: int) -> None:
    _run(filter_, model, block, first_cell, end_cell)


@large_subroutine
def _run(filter_: Any, model: Model, block: Block, first_cell: int, end_cell: int) -> None:
    bounds, memory, soc, scratch, out = block.bounds, block.memory, block.soc, block.scratch, block.out
    dt_s, current_a, voltage_v, temperature_c = block.dt_s, block.current_a, block.voltage_v, block.temperature_c
    for k in range(len(dt_s)):
        for cell in range(first_cell, end_cell):
            own, measured_v = memory[cell], believed_v(bounds, voltage_v[k, cell])
            if own[STARTED] and dt_s[k] > 0.0:
                predict(filter_, model, cell, dt_s[k], held(own))
            drive = remember(own, bounds, dt_s[k], of_cell(current_a[k], cell), of_cell(temperature_c[k], cell))
            if not own[STARTED]:
                if math.isnan(soc[cell]) and math.isfinite(measured_v):
                    soc[cell] = soc_at_voltage(
                        model, measured_v, drive.current_a, drive.temperature_c, scratch[cell, 0], scratch[cell, 1]
                    )
                if math.isnan(soc[cell]):
                    for field in range(len(out)):
                        out[field, k, cell] = math.nan
                    continue
                start(filter_, model, cell, soc[cell])
                own[STARTED] = 1.0
            out[2, k, cell] = math.nan
            if math.isfinite(measured_v):
                out[2, k, cell] = correct(filter_, model, cell, measured_v, own[VOLTAGE_AGE], drive)
                own[VOLTAGE_AGE] = 0.0
            estimate, out[1, k, cell] = report(filter_, model, cell, drive, out[3:, k, cell])
            out[0, k, cell] = soc[cell] = min(max(estimate, 0.0), 1.0)
