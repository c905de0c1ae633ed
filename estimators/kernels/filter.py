"""The one loop that runs every compiled filter, and what it asks of each.

A filter is a NamedTuple, and registers its own version of the four functions here with `jit.implements`.
"""

import math
from typing import Any

import numpy as np

from cells.kernels.jit import kernel
from cells.kernels.model import Model
from cells.kernels.solve import soc_at_voltage
from cells.support.arrays import Floats
from estimators.kernels.readings import STARTED, VOLTAGE_AGE, Drive, held, of_cell, remember


def start(filter_: Any, model: Model, cell: int, soc: float, drive: Drive) -> None:
    """Set a cell's state from a first guess."""
    raise TypeError("only compiled code can call this")


def predict(filter_: Any, model: Model, cell: int, dt_s: float, drive: Drive) -> None:
    """Move a cell's state on by `dt_s`, which is above zero."""
    raise TypeError("only compiled code can call this")


def correct(filter_: Any, model: Model, cell: int, voltage_v: float, since_s: float, drive: Drive) -> float:
    """Take in a voltage, `since_s` after the last one. Returns the voltage that was expected."""
    raise TypeError("only compiled code can call this")


def report(filter_: Any, cell: int) -> tuple[float, float]:
    """A cell's SOC and its standard deviation."""
    raise TypeError("only compiled code can call this")


@kernel
def run_filter(
    filter_: Any,
    model: Model,
    memory: Floats,
    soc: Floats,
    dt_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    out: Floats,
) -> None:
    """Fill `out` with SOC, its deviation and the expected voltage. `soc` holds the guess, then the last estimate."""
    scratch = np.empty((2, len(model.state_scale)))
    for k in range(len(dt_s)):
        for cell in range(len(soc)):
            own, measured_v = memory[cell], voltage_v[k, cell]
            if own[STARTED] and dt_s[k] > 0.0:
                predict(filter_, model, cell, dt_s[k], held(own))
            drive = remember(own, dt_s[k], of_cell(current_a[k], cell), of_cell(temperature_c[k], cell))
            if not own[STARTED]:
                if math.isnan(soc[cell]) and math.isfinite(measured_v):
                    soc[cell] = soc_at_voltage(
                        model, measured_v, drive.current_a, drive.temperature_c, scratch[0], scratch[1]
                    )
                if math.isnan(soc[cell]):
                    out[0, k, cell] = out[1, k, cell] = out[2, k, cell] = math.nan
                    continue
                start(filter_, model, cell, soc[cell], drive)
                own[STARTED] = 1.0
            out[2, k, cell] = math.nan
            if math.isfinite(measured_v):
                out[2, k, cell] = correct(filter_, model, cell, measured_v, own[VOLTAGE_AGE], drive)
                own[VOLTAGE_AGE] = 0.0
            estimate, out[1, k, cell] = report(filter_, cell)
            out[0, k, cell] = soc[cell] = min(max(estimate, 0.0), 1.0)
