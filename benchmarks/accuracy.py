"""Fits each measured cell, and scores estimators on its unseen cycles: python benchmarks/accuracy.py [NAME...]"""

import sys
import time
from collections import defaultdict

import numpy as np
from common import data, measured, table

import cells
import hal
from bms.studies.ranking import run_trials

CONDITIONS = ("start", "offset", "mid-run")
WARM, COLD = "NCA and NMC, 10 to 40 °C", "NCA and NMC, 0 and -10 °C"
COLD_CYCLES = "us06_0C la92_0C us06_-10C la92_-10C"
SUITE = [  # the folder, its slow tests, its dynamic tests, and the cycles scored in each row
    (
        "panasonic_18650pf",
        "ocv_25C",
        "cycle1_25C cycle2_25C cycle1_10C cycle2_10C cycle1_-10C cycle2_-10C cycle2_0C cycle3_0C",
        {WARM: "us06_25C la92_25C us06_10C la92_10C", COLD: COLD_CYCLES},
    ),
    (
        "lg_18650hg2",
        "ocv_40C ocv_25C ocv_10C ocv_0C ocv_-10C",
        " ".join(f"mixed{n}_{warmth_c}C" for warmth_c in (40, 25, 10, 0, -10) for n in (1, 2)),
        {WARM: "us06_25C la92_25C us06_10C us06_40C", COLD: COLD_CYCLES},
    ),
    ("plett_a123", "ocv_15C ocv_25C ocv_35C", "udds_15C udds_35C", {"LFP": "udds_25C"}),
    (
        "a123_26650",
        "ocv_5C ocv_25C ocv_45C",
        "udds_5C udds_25C udds_45C",
        {"A second LFP cell, under other loads": "udds_low_25C udds_highrate_25C"},
    ),
    ("plett_e2", "ocv_25C", "udds_25C", {"The thesis's E2 run": "udds_25C"}),
    ("plett_a123", "ocv_25C", "udds_25C", {"The thesis's A123 run": "udds_25C"}),
]


def mean(trials, score):
    return float(np.mean([trial.scores[score] for trial in trials]))


def figures(trials):
    errors = " / ".join(f"{mean([t for t in trials if t.condition == each], 'rmse_pct'):.2f}" for each in CONDITIONS)
    return [errors, f"{100 - mean(trials, 'outside_3sigma_pct'):.0f} %", mean(trials, "mean_std_pct")]


names, found = sys.argv[1:] or ["default", "ekf"], defaultdict(list)
for folder, slow, dynamic, rows in SUITE:
    tests, start_s = [[measured(f"{folder}/{each}") for each in kind.split()] for kind in (slow, dynamic)], time.time()
    cell = cells.fit(*tests).cell
    print(f"{folder} was fitted in {time.time() - start_s:.0f} s", flush=True)
    for row, cycles in rows.items():
        for cycle in cycles.split():
            trials = run_trials(hal.read_log(data(f"cells/{folder}/{cycle}.csv")), cell, names, 1, {})
            found[row] += [trial for trial in trials if trial.condition in CONDITIONS]

table(
    f"Mean SOC RMSE in points: {' / '.join(CONDITIONS)}",
    ["Cells", *(heading for name in names for heading in (f"`{name}`", "In 3σ", "Mean σ"))],
    [
        [row, *(figure for name in names for figure in figures([each for each in trials if each.estimator == name]))]
        for row, trials in found.items()
    ],
)
