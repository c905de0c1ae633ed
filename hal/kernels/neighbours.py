"""Heat that flows between cells that touch."""

import math

import numpy as np

from cells.support.jit import kernel
from cells.support.records import Records

_LONGEST_STEP, _MOST_STEPS = 0.1, 1000


@kernel
def conduct(cells: Records, size: int, exposure: float) -> None:
    """The cells lie in rows of `size`, and each touches those beside, before and behind it.

    `exposure` is the conductance between two cells × the time / a cell's heat capacity.
    """
    steps = min(math.ceil(exposure / _LONGEST_STEP), _MOST_STEPS)
    change_k = np.empty(len(cells))
    for _ in range(steps):
        change_k[:] = 0.0
        for n in range(len(cells)):
            for other in (n + 1 if (n + 1) % size else len(cells), n + size):
                if other < len(cells):
                    flow_k = min(exposure / steps, _LONGEST_STEP) * (
                        cells[n].temperature_c - cells[other].temperature_c
                    )
                    change_k[n], change_k[other] = change_k[n] - flow_k, change_k[other] + flow_k
        for n in range(len(cells)):
            cells[n].temperature_c += change_k[n]
