"""`default` on a worn home pack that is known only by its rating: python benchmarks/solar.py

Sixteen realistic LFP cells, one of them weak, go through six simulated solar days. Each seed takes about 30 s.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import table

import bms
import cells
import estimators
import hal
import scenarios

SUN = 1.0, 0.35, 0.6, 1.0, 1.1, 1.0  # of each day
CAPACITIES = [0.80 if cell == 6 else 0.88 for cell in range(16)]


def write_load(path, seed):
    """A minute apart, from dusk: the evening's load, a base load, appliances, and the sun through passing cloud."""
    random, hour = np.random.default_rng(seed), np.arange(1440 * len(SUN)) / 60
    house_w = 330 + 900 * (hour % 24 < 4) + 2200 * np.repeat(random.random(len(hour) // 5) < 0.06, 5)
    clear = np.clip(np.sin(np.pi * (hour % 24 - 13) / 11), 0, None) * np.repeat(SUN, 1440)
    sun_w = 3600 * clear * np.repeat(random.uniform(0.5, 1, len(hour) // 10), 10)
    np.savetxt(path, np.c_[3600 * hour, house_w - sun_w], "%.0f", ",", header="time_s,power_w", comments="")


def figures(seed):
    cell, worn = cells.load("lfp:280Ah"), {"capacity": CAPACITIES, "resistance": [1.3] * 16}
    with tempfile.TemporaryDirectory() as folder:
        write_load(path := Path(folder, "solar.csv"), seed)
        steps = [f'Follow "{path}" with discharge positive within limits']
        with hal.open_bench("sim", cell=cell, series=16, period_s=5, realistic=True, seed=seed, cells=worn) as bench:
            result = bms.run(scenarios.Scenario("solar", steps, initial_soc=0.9), bench, cell=cell)
    samples, summary = result.samples, result.summary
    named = [each["cell"] for each in summary["outliers"] if each["quantity"] == "capacity"]
    for tuning in ({}, {"rest_chance": 0.0}):
        estimator = estimators.create("default", cell, 16, **tuning)
        trace = estimator.run(*(samples[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c")))
        scores, health = estimators.score(samples["time_s"], trace, samples["soc_ref"]), estimator.health()
        error = np.abs(health.capacity - summary["truth"]["capacity"])
        capacity = 100 * float(error.max()), int(np.sum(error > 3 * health.capacity_std))
        yield [tuning, seed, scores["rmse_pct"], scores["outside_3sigma_pct"], *capacity, named, summary["reason"]]


if __name__ == "__main__":
    headings = [
        "Tuning",
        "Seed",
        "SOC RMSE",
        "% outside 3σ",
        "Worst capacity error",
        "Cells outside 3σ",
        "Weak",
        "Trip",
    ]
    rows = sorted((row for seed in range(6) for row in figures(seed)), key=lambda row: len(row[0]))
    table("Errors in points. Cell 7 is the weak one", headings, rows)
