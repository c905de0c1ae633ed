"""Follows the health of an ageing 12-cell pack through 500 simulated cycles: python benchmarks/ageing.py

It takes about five minutes for each row. A count of cycles, and then cells' names, may follow.
"""

import sys
from itertools import product

import numpy as np
from common import claim, table

import bms
import cells
import hal
import scenarios

CYCLE = [
    "Discharge at 1C until 2.8 V",  # at this period, LFP would overshoot its cut-off
    "Rest for 10 min",
    "Charge at C/2 until charge voltage",
    "Hold at charge voltage until C/20",
    "Rest for 10 min",
]


class HealthReader:
    """A viewer, only to get hold of the run's pack manager."""

    def show(self, bench, manager, status, done, doing):
        self.manager = manager

    def tell(self, time_s, event):
        pass


def cycled(cell, cycles, **keys):
    """After each cycle, for capacity and resistance and each cell: the truth, the estimate and its σ."""
    reader, found = HealthReader(), []
    with hal.open_bench("sim", cell=cell, series=12, period_s=5, ageing=True, **keys) as bench:

        def script():
            for _ in range(cycles):
                yield CYCLE
                truth, health = bench.simulation.truth(), reader.manager.health.figures()
                found.append([[truth[key], health[key], health[f"{key}_std"]] for key in ("capacity", "resistance")])

        result = bms.run(scenarios.Scenario("ageing", script), bench, cell=cell, viewer=reader)
    assert result.passed, result.summary["reason"]
    return np.array(found)


if __name__ == "__main__":
    rows, held = [], []
    for name, realistic in product(sys.argv[2:] or ("nca-18650", "lfp-26650"), (False, True)):
        found = cycled(cells.load(name), int(sys.argv[1]) if sys.argv[1:] else 500, realistic=realistic)
        for key, (true, estimate, std) in zip(("Capacity", "Resistance"), found.transpose(1, 2, 0, 3), strict=True):
            misses = abs(estimate - true)
            held.append(inside := (misses <= 3 * std).mean())
            figures = [
                f"{100 * each:.1f} %" for each in (true[-1].mean(), np.sqrt((misses**2).mean()), 3 * std.mean(), inside)
            ]
            rows.append([f"`{name}`{', realistic' * realistic}", key, *figures, f"{(misses / std).max():.1f} σ"])
    table("Of the cell file's value", ["Cell", "Health", "At the end", "RMS error", "Mean 3σ", "In 3σ", "Worst"], rows)
    sys.exit(not claim("health stays inside its 3σ", min(held) == 1))
