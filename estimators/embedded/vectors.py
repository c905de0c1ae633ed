"""Test vectors: readings of the simulated cell, and what this computer's build of the C makes of them."""

import math

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from estimators.c.build import Program, build
from estimators.c.routine import Routine
from estimators.embedded.source import c_float, filled, source_of

_PER_RUN = 80


def vectors_header(cell: Cell) -> str:
    library, runs, rows = build(Program("the exported C", source_of(cell).files)), _runs(cell), []
    for guess, readings in runs:
        arguments = readings.astype(np.float32)
        answers = Routine("the exported C", library, np.array([guess]), None).run(arguments[:, None])[:, 0]
        rows += [f"    {{{', '.join(map(c_float, row))}}}," for row in np.hstack([arguments, answers])]
    lines = [
        f"#define SOC_VECTORS {len(rows)}",
        f"#define SOC_VECTORS_PER_RUN {_PER_RUN}",
        f"static const float soc_initial_socs[] = {{{', '.join(c_float(guess) for guess, _ in runs)}}};",
        "static const soc_vector soc_vectors[SOC_VECTORS] = {",
        *rows,
        "};",
    ]
    return filled("soc_vectors.h", "\n".join(lines))


def _runs(cell: Cell) -> list[tuple[float, Floats]]:
    """Each run's guess, and its rows of dt_s, current, voltage and temperature."""
    step = np.arange(_PER_RUN)
    pulses = 1 + 0.8 * np.sin(1.1 * step)
    # From rest at full to nearly empty, as it cools, with a sensor that reads high.
    discharge = _simulate(cell, 0.99, np.full(_PER_RUN, 85.0), 0.5 * pulses * (step > 2), 40 - 0.5 * step)
    discharge[:, 1] += 0.01 * cell.capacity_ah
    # A charge at uneven rates, which starts under load from a wrong guess.
    dt_s = np.resize([0.001, 0.25, 1.0, 0.0, 10.0, 400.0], _PER_RUN)
    charge = _simulate(cell, 0.15, dt_s, -0.4 * pulses, 10 + 0.3 * step)
    # Missing and impossible readings, and a day's gap in which the cell was used.
    faults = _simulate(cell, 0.8, np.full(_PER_RUN, 5.0), 0.3 * pulses * (step < 40), np.full(_PER_RUN, 25.0))
    faults[:3, 2] = faults[10:14, 1] = faults[20:30, 3] = math.nan
    faults[[33, 35, 37], [0, 1, 2]] = -1.0, 1e9, 0.0
    faults[50, 0], faults[50:, 2] = 86400.0, cell.ocv_v(0.1)
    return [(math.nan, discharge.round(6)), (0.5, charge.round(6)), (0.8, faults.round(6))]


def _simulate(cell: Cell, start_soc: float, dt_s: Floats, rate_c: Floats, temperature_c: Floats) -> Floats:
    current_a = rate_c * cell.capacity_ah
    _, voltage_v = cell.simulate(np.cumsum(dt_s), current_a, temperature_c, start_soc)
    return np.column_stack([dt_s, current_a, voltage_v, temperature_c])
