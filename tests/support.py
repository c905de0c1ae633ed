"""Cells simple enough to work out by hand, and short cuts that many tests share."""

import json
from pathlib import Path

import numpy as np

import bms
import cells
import hal
import scenarios

ROOT = Path(__file__).parents[1]
LIMITS = {
    "min_voltage_v": 2.5,
    "max_voltage_v": 4.2,
    "max_discharge_a": 20,
    "max_charge_a": 10,
    "min_temperature_c": -20,
    "max_temperature_c": 60,
    "min_charge_temperature_c": 0,
    "max_charge_temperature_c": 45,
}
QUIET = {"adc": {kind: {"noise": 0, "bits": 24} for kind in ("current", "voltage", "temperature")}}
ALIKE = {"spread": {"capacity": 0, "resistance": 0, "soc": 0}}


def linear_cell(circuit=(), **keys):
    """2 Ah, 3 V empty to 4 V full, 20 mohm, and one RC pair of 30 mohm and 40 s."""
    simple = {"ocv_v": {"soc": [0, 1], "values": [3, 4]}, "r0_ohm": 0.02, "rc": [{"r_ohm": 0.03, "tau_s": 40}]}
    return cells.Cell.parse(
        {"name": "linear", "capacity_ah": 2, "limits": LIMITS, "circuit": {**simple, **dict(circuit)}, **keys}
    )


def simulate(steps, cell=None, soc=0.5, bench=(), scenario=(), **options):
    """Run steps on a noiseless simulated bench."""
    cell = cell or linear_cell()
    scenario = scenarios.Scenario("test", steps, initial_soc=soc, **dict(scenario))
    with hal.open_bench("sim", cell=cell, **{**QUIET, **dict(bench)}) as opened:
        return bms.run(scenario, opened, cell=cell, **options)


def events_of(result, kind):
    return [event for event in result.events if event["kind"] == kind]


def read_samples(folder):
    return np.genfromtxt(Path(folder) / "samples.csv", delimiter=",", names=True)


def read_events(folder):
    return [json.loads(line) for line in (Path(folder) / "events.jsonl").read_text().splitlines()]


def drive(samples=600, seed=0, peak_a=4.0):
    """Uneven times, some repeated, and a current that jumps about."""
    random = np.random.default_rng(seed)
    time_s = np.cumsum(random.choice([0.0, 0.1, 1.0, 3.7], samples))
    return time_s - time_s[0], np.repeat(random.uniform(-0.6 * peak_a, peak_a, samples // 10), 10)
