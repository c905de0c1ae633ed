"""Runs every bundled scenario on every bundled cell, at 1 and at 96 cells, and lists the trips.

There should be none.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import bms
import cells
import hal
import scenarios


def trips(case):
    name, cell_name, series = case
    cell = cells.load(cell_name)
    with tempfile.TemporaryDirectory() as folder, hal.open_bench("sim", cell=cell, series=series) as bench:
        summary = bms.run(scenarios.load(name), bench, cell=cell, out=Path(folder) / "run").summary
    return summary["status"], sorted({f"{fault['fault']} {fault['kind']}" for fault in summary["faults"]})


if __name__ == "__main__":
    cases, all_done = list(product(scenarios.names(), sys.argv[1:] or cells.names(), (1, 96))), True
    with ProcessPoolExecutor() as pool:
        for case, (status, faults) in zip(cases, pool.map(trips, cases), strict=True):
            print(*case, status, *faults, sep="  ", flush=True)
            all_done &= status == "done"
    sys.exit(not all_done)
