"""How the cells of a parallel group share its current."""

import numpy as np

from cells.kernels.model import Model
from cells.support.arrays import Floats
from cells.support.jit import kernel
from cells.support.records import Records
from hal.kernels.string import SimulatedCell, later_v

_PROBE_C, _CLOSE_V, _MOST_ROUNDS = 1e-4, 1e-7, 30
_LEAST_OHM_AH = 1e-5


@kernel
def share(model: Model, states: Floats, cells: Records, size: int, hold_s: float) -> None:
    """Move current between the `size` cells of each group until their voltages agree, by Newton's method.

    They are to agree at the end of `hold_s`. Currents that agreed at its start would oscillate at long periods.
    """
    later, voltage_v, siemens = np.empty(states.shape[1]), np.empty(size), np.empty(size)
    probe_a = _PROBE_C * model.capacity_ah
    for first in range(0, len(cells), size):
        for attempt in range(_MOST_ROUNDS):
            total_siemens = total_a = 0.0
            for k in range(size):
                cell: SimulatedCell = cells[first + k]
                voltage_v[k] = later_v(model, states[first + k], cell, cell.current_a, hold_s, later)
                lost_v = voltage_v[k] - later_v(model, states[first + k], cell, cell.current_a + probe_a, hold_s, later)
                siemens[k] = 1.0 / max(lost_v / probe_a, _LEAST_OHM_AH / model.capacity_ah)
                total_siemens, total_a = total_siemens + siemens[k], total_a + siemens[k] * voltage_v[k]
            worst_v = 0.0
            for k in range(size):
                cell, above_v = cells[first + k], voltage_v[k] - total_a / total_siemens
                # At a corner of the curve, whole steps could go to and fro for ever.
                more_a = siemens[k] * above_v * (1.0 if attempt < 4 else 0.5)
                cell.current_a, cell.excess_a = cell.current_a + more_a, cell.excess_a + more_a
                worst_v = max(worst_v, abs(above_v))
            if worst_v < _CLOSE_V:
                break
