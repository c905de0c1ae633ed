"""Applies the rules for missing readings to a whole log, as the arguments of `soc_step`.

It is not in `c/` because a kernel's cache notices changes only in and below its own folder, and this calls `kernels/`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cells.support.arrays import Floats
from cells.support.jit import kernel
from estimators.kernels.readings import LAST_READINGS, Bounds, believed_v, of_cell, remember

_LONGEST_S = 1e30  # it fits a float


@kernel
def fill_arguments(
    bounds: Bounds,
    memory: Floats,
    holding: bool,
    dt_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    arguments: NDArray[np.float32],
) -> None:
    """`arguments` is (sample, cell, argument). A missing current or temperature is the last one, or else NaN."""
    last = memory.view(LAST_READINGS)[:, 0]
    for k in range(len(dt_s)):
        for cell in range(len(last)):
            inputs = remember(last[cell], bounds, dt_s[k], of_cell(current_a[k], cell), of_cell(temperature_c[k], cell))
            arguments[k, cell, 0] = min(dt_s[k], _LONGEST_S)
            arguments[k, cell, 1] = inputs.current_a if holding or inputs.current_age_s < 0.0 else math.nan
            arguments[k, cell, 2] = believed_v(bounds, voltage_v[k, cell])
            arguments[k, cell, 3] = inputs.temperature_c if holding or inputs.temperature_is_fresh else math.nan
