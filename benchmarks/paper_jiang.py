"""The simulation and the bench test of Jiang, Taylor, Duan and Bai, both on the simulated bench."""

import numpy as np
from common import claim, table

import bms
import cells
import hal
import scenarios

CELL = cells.load("nca-18650")


def run(scenario, estimator, **bench):
    with hal.open_bench("sim", cell=CELL, **bench) as opened:
        return bms.run(scenarios.load(scenario), opened, cell=CELL, estimator=estimator)


def drift():
    names = ["coulomb", "rc-ekf", "ekf", "default"]
    samples = run("cycling", names).samples
    rows = []
    for name in names:
        error = 100 * (samples[f"soc_est_{name}"] - samples["soc_ref"])
        rows.append([name, *(float(np.sqrt(np.mean(part**2))) for part in np.array_split(error, 5))])
    table("Five cycles with a drifting current sensor: SOC RMSE in each", ["Estimator", *"12345"], rows)
    claim("counting drifts", rows[0][-1] > 3 * rows[0][1])
    claim("their filter does not drift, and ends up the better", rows[1][-1] < min(1.5 * rows[1][1], rows[0][-1]))


def charge_and_rest():
    for name in ("rc-ekf", "default"):
        runs = [run("charge-rest", name, series=3, seed=seed) for seed in range(10)]
        keys = ("estimated_v", "rested_v", "estimated_soc", "rested_soc")
        stops = np.mean(
            [[[stop[key] for key in keys] for stop in each.summary["comparisons"]] for each in runs], axis=0
        ).tolist()
        truth = np.mean(
            [
                [each.samples["soc_ref"][round(stop["time_s"])].mean() for stop in each.summary["comparisons"]]
                for each in runs
            ],
            axis=0,
        )
        rows = [
            [
                *stop[:2],
                round(1e3 * (stop[0] - stop[1])),
                100 * stop[2],
                100 * (stop[2] - stop[3]),
                100 * (stop[2] - true),
            ]
            for stop, true in zip(stops, truth.tolist(), strict=True)
        ]
        headings = [
            "Estimated OCV, V",
            "After 3 min, V",
            "OCV error, mV",
            "Estimated SOC, %",
            "Less the SOC at rest",
            "Less the true SOC",
        ]
        table(f"Three cells at C/2 with {name}, means of 10 seeds", headings, rows)
        claim("the OCV error is within their 70 mV", max(abs(row[2]) for row in rows) <= 70)
        claim("the SOC error is within their 0.7 points", max(abs(row[4]) for row in rows) <= 0.7)


if __name__ == "__main__":
    drift()
    charge_and_rest()
