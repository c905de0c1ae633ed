"""What the benchmarks share."""

import os
import sys
from pathlib import Path

import numpy as np

import bms
import hal
import scenarios

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"


def data(name):
    if "BMS_DATA" not in os.environ:
        sys.exit("Set BMS_DATA to the folder of measured data. docs/accuracy.md says where they come from.")
    return Path(os.environ["BMS_DATA"]) / name


def measured(name):
    return hal.read_log(data(f"cells/{name}.csv")).lab_test()


def simulated(cell, steps, start_soc, **bench):
    """Time, current, voltage and true SOC of one simulated cell."""
    with hal.open_bench("sim", cell=cell, **bench) as opened:
        scenario = scenarios.Scenario("study", steps, initial_soc=start_soc)
        result = bms.run(scenario, opened, cell=cell, estimator="coulomb")
    assert result.passed, result.summary["reason"]
    return [np.ravel(result.samples[name]) for name in ("time_s", "current_a", "voltage_v", "soc_ref")]


def table(title, headings, rows):
    """As Markdown."""
    print(f"\n{title}\n")
    for row in [headings, ["---"] * len(headings), *rows]:
        print("| " + " | ".join(f"{entry:.2f}" if isinstance(entry, float) else str(entry) for entry in row) + " |")


def claim(text, holds):
    print(f"{'Holds' if holds else 'DOES NOT HOLD'}: {text}", flush=True)
    return holds
