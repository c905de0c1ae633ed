"""Fits each measured cell, and scores estimators on its unseen cycles: python benchmarks/accuracy.py [NAME...]"""

import sys

import numpy as np
from common import table
from suite import LAB, drive_trials, service_table

import estimators

names, trials = sys.argv[1:] or ["default", "ekf"], list(drive_trials())
scores = {
    name: np.array(
        [each.score(lambda cell, guess, name=name: estimators.create(name, cell, 1, guess)) for each in trials]
    )
    for name in names
}


def lab_figures(name, row):
    by_condition = [scores[name][[trial[1:3] == (row, each) for trial in trials]] for each in LAB]
    _, inside, std, _ = np.vstack(by_condition).mean(axis=0)
    return [" / ".join(f"{each[:, 0].mean():.2f}" for each in by_condition), f"{100 * inside:.0f} %", float(std)]


table(
    f"With lab sensors. Mean SOC RMSE in points: {' / '.join(LAB)}",
    ["Cells", *(heading for name in names for heading in (f"`{name}`", "In 3σ", "Mean σ"))],
    [
        [row, *(figure for name in names for figure in lab_figures(name, row))]
        for row in dict.fromkeys(trial.row for trial in trials if trial.condition in LAB)
    ],
)
for name in names:
    table(f"`{name}` in service. From the start / from under load, and inside 3σ", *service_table(trials, scores[name]))
