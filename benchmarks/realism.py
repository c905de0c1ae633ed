"""Compares estimators' errors on measured drives with those on the simulator: python benchmarks/realism.py

The simulated cell gets each drive's own current, start and temperature. Both records are then scored alike.
"""

import sys
from collections import defaultdict

import numpy as np
from common import claim, table
from scipy.stats import spearmanr
from suite import LAB, SUITE, fitted, read

import estimators
import hal
from bms.studies.conditions import cases
from bms.studies.trials import trace

ESTIMATORS = "default", "ekf", "ukf", "svsf", "ocv"
SEEDS = 3


def simulated(cell, log, **keys):
    """The drive's current at 1 s, on a simulated cell that is held at the measured temperature."""
    time_s = np.arange(0, log.duration_s + 1) + log.time_s[0]
    drawn_as = np.r_[0, np.cumsum(log.current_a[:-1] * np.diff(log.time_s))]
    asked_a = np.diff(np.interp(time_s, log.time_s, drawn_as))
    ambient_c = np.interp(time_s, log.time_s, log.temperature_c[:, 0])
    clamped = cell.replace(thermal={"heat_capacity_j_per_k": 1, "cooling_w_per_k": 1000})
    start = {"start_soc": min(log.soc_ref[0, 0], 1.0), "ambient_c": ambient_c[0]}
    rows = []
    with hal.open_bench("sim", cell=clamped, adc={"current": {"range": [-50, 50]}}, **start, **keys) as bench:
        for current_a, warmth_c in zip(asked_a, ambient_c, strict=False):
            bench.simulation.set_ambient(warmth_c)
            bench.write(hal.Command(hal.Setpoint(hal.Mode.CURRENT, current_a), hal.Contactor.CLOSED))
            sample = bench.read()
            rows.append(
                (sample.time_s, sample.current_a, sample.voltage_v, sample.temperature_c, bench.reference_soc())
            )
    return hal.Log(log.name, *map(np.array, zip(*rows, strict=True)))


def errors(cell, log):
    """For each trial: its estimator and condition, then its RMS errors of SOC in points and of voltage in mV."""
    for case in cases(log, cell.capacity_ah, LAB):
        scored = case.log.time_s - case.log.time_s[0] >= case.unscored_s
        for name in ESTIMATORS:
            found = trace(estimators.create(name, cell, 1, case.guess), case.log, 1)
            misses = 100 * (found.soc - case.log.soc_ref), 1000 * (found.voltage_v - case.log.voltage_v)
            yield (name, case.condition), [np.sqrt(np.nanmean(each[scored] ** 2)) for each in misses]


def mean_errors(keys=("panasonic", "lg"), seeds=SEEDS):
    """By source: an array of (estimators, conditions, SOC and voltage)."""
    found = defaultdict(lambda: defaultdict(list))
    drives = [(key, name) for key in keys for names in SUITE[key][3].values() for name in names.split()]
    for number, (key, name) in enumerate(drives):
        cell, log = fitted(key), read(f"{SUITE[key][0]}/{name}")
        logs = [("measured", log), ("plain", simulated(cell, log))]
        logs += [("realistic", simulated(cell, log, realistic=True, seed=seeds * number + n)) for n in range(seeds)]
        for source, each in logs:
            for trial, pair in errors(cell, each):
                found[source][trial].append(pair)
    return {
        source: np.array([[np.mean(trials[name, each], axis=0) for each in LAB] for name in ESTIMATORS])
        for source, trials in found.items()
    }


if __name__ == "__main__":
    means, held = mean_errors(sys.argv[1:] or ("panasonic", "lg")), []
    for column, (what, style) in enumerate((("SOC RMSE in points", ".2f"), ("Voltage RMSE in mV", ".1f"))):
        measured, realistic, plain = (means[source][..., column] for source in ("measured", "realistic", "plain"))
        entries = np.stack([measured, realistic, plain], axis=-1)
        table(
            f"{what}: measured / realistic / plain",
            ["Estimator", *(f"`{each}`" for each in LAB)],
            [
                [f"`{name}`", *(" / ".join(format(value, style) for value in entry) for entry in row)]
                for name, row in zip(ESTIMATORS, entries, strict=True)
            ],
        )
        ratios, rank = realistic / measured, spearmanr(measured.ravel(), realistic.ravel()).statistic
        within = [spearmanr(measured[:, n], realistic[:, n]).statistic for n in range(len(LAB))]
        text = f"realistic is {ratios.min():.2f} to {ratios.max():.2f} of measured"
        held.append(claim(text, ratios.min() >= 0.5 and ratios.max() <= 2))
        text = f"Spearman is {rank:.2f} over all, and {', '.join(f'{each:.2f}' for each in within)} by condition"
        held.append(claim(text, min(rank, *within) >= 0.8 - 1e-9))
    sys.exit(not all(held))
