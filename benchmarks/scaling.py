"""Time and memory at the usual size and at ten times that: python benchmarks/scaling.py. Each runs in a new process."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from common import claim, table

import bms
import cells
import estimators
import hal
import scenarios


def estimate(samples, n_cells):
    cell, time_s = cells.load(), np.arange(float(samples))
    current_a = 3 * np.sin(time_s / 20)
    voltage_v = np.repeat(cell.simulate(time_s, current_a, initial_soc=0.6)[1][:, None], n_cells, axis=1)
    estimator = estimators.create("default", cell, n_cells)
    return lambda: estimator.run(time_s, current_a, voltage_v)


def run(samples, n_cells):
    cell, lap = cells.load(), ["Discharge at 1C for 50 s", "Charge at 1C for 50 s"]
    scenario = scenarios.Scenario("laps", [scenarios.Repeat(lap, times=samples // 100)], initial_soc=0.6)

    def work():
        with tempfile.TemporaryDirectory() as folder, hal.open_bench("sim", cell=cell, series=n_cells) as bench:
            assert bms.run(scenario, bench, cell=cell, out=Path(folder) / "run").passed

    return work


def read(path, _):
    return lambda: hal.read_log(path)


def replay(path, _):
    def work():
        with tempfile.TemporaryDirectory() as folder:
            bms.replay(path, cell=cells.load(), out=Path(folder) / "run")

    return work


def write_log(rows, path):
    step = np.arange(rows)
    current_a = np.where(step // 50 % 2, -1.5, 1.5)
    columns = {
        "Test Time (s)": step / 10,
        "Current (A)": current_a,
        "Voltage (V)": 3.7 + 0.03 * current_a,
        "Temp (C)": 25.0,
    }
    pl.DataFrame(columns).write_csv(path, float_precision=4)
    return str(path)


def measure(*job):
    """Seconds, and the process's peak memory in MB."""
    done = subprocess.run([sys.executable, __file__, json.dumps(job)], check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def peak_mb():
    status = Path("/proc/self/status")  # Linux carries ru_maxrss over from the parent
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if sys.argv[1:]:
    name, *size = json.loads(sys.argv[1])
    if name != "read":
        (run if name == "replay" else globals()[name])(100, 1)()  # loads the kernels
    work, start = globals()[name](*size), time.perf_counter()
    work()
    print(json.dumps([time.perf_counter() - start, peak_mb()]))
    sys.exit()

with tempfile.TemporaryDirectory() as scratch:
    logs = [write_log(rows, Path(scratch) / f"{rows}.csv") for rows in (10**6, 10**7)]
    pairs = [  # with the most that memory may grow
        ("`default.run`, 100,000 then 1,000,000 samples", ("estimate", 10**5, 1), ("estimate", 10**6, 1), 11),
        ("`default.run`, 100 then 1,000 cells", ("estimate", 5000, 100), ("estimate", 5000, 1000), 11),
        ("A run of 96 cells, 10,000 then 100,000 ticks", ("run", 10**4, 96), ("run", 10**5, 96), 1.25),
        ("A run of 2,000 ticks, 100 then 1,000 cells", ("run", 2000, 100), ("run", 2000, 1000), 11),
        ("Reading 1 then 10 million rows", ("read", logs[0], 0), ("read", logs[1], 0), 11),
        ("Replaying 1 then 10 million rows", ("replay", logs[0], 0), ("replay", logs[1], 0), 11),
    ]
    rows, holds = [], True
    for what, small, large, most_memory in pairs:
        (small_s, small_mb), (large_s, large_mb) = measure(*small), measure(*large)
        rows.append(
            [
                what,
                f"{small_s:.2g}, {large_s:.3g}",
                large_s / small_s,
                f"{small_mb:.0f}, {large_mb:.0f}",
                large_mb / small_mb,
            ]
        )
        holds &= large_s / small_s < 13 and large_mb / small_mb < most_memory
table("Ten times the work", ["Work", "Time, s", "Ratio", "Peak memory, MB", "Ratio"], rows)
sys.exit(not claim("time grows linearly, and a run's memory does not grow with its length", holds))
