"""The second process of `precompile`: a short run on made-up samples, for the kernels that it leaves in the cache."""

import json
import os
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

import cells
import hal
import scenarios
from bms.runtime.runs import replay, run
from estimators import compiled


def _exit_with_parent(job: Path) -> None:
    os.read(0, 1)  # the pipe closes however the parent ends
    shutil.rmtree(job, ignore_errors=True)  # a parent that was killed could not
    os._exit(1)


def _constant_estimate(filter_: Any, model: Any, block: Any, first_cell: int, end_cell: int) -> None:
    block.soc[:] = block.out[0] = 0.5
    block.out[1:] = 0.01


def _make_short_run(job: Path) -> None:
    vars(compiled)["run_filter"] = _constant_estimate  # the parent is compiling the real one
    cell, kind = cells.load(job / "cell.toml"), json.loads((job / "bench.json").read_text())
    if kind["simulated"]:
        scenario = scenarios.Scenario("compile", ["Discharge at C/10 for 5 s"], initial_soc=0.5)
        with hal.open_bench("sim", cell=cell, realistic=kind["realistic"]) as bench:
            run(scenario, bench, cell=cell, out=job / "run")
    else:
        log = hal.Log("compile", np.arange(5.0), np.zeros(5), np.full((5, 1), cell.ocv_v(0.5)))
        replay(log, cell=cell, out=job / "run")


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, args=[Path(sys.argv[1])], daemon=True).start()
    _make_short_run(Path(sys.argv[1]))
