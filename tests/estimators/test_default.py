"""The default estimator on measured cycles that the bundled cells were not fitted to, and on known sensor faults."""

import copy

import numpy as np
import pytest
from support import linear_cell

import cells
import estimators

NICKEL = "nca-18650", "panasonic_18650pf"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "folder", "names", "most_pct"),
    [
        (*NICKEL, ["us06_25C", "la92_25C", "us06_10C", "la92_10C"], (0.5, 0.7, 0.9)),
        (*NICKEL, ["us06_0C", "la92_0C", "us06_-10C", "la92_-10C"], (1.0, 1.2, 2.0)),
        ("lfp-26650", "a123_26650", ["udds_low_25C", "udds_highrate_25C"], (1.0, 1.5, 5.0)),
    ],
    ids=["warm", "cold", "lfp"],
)
def test_it_meets_its_targets_on_unseen_cycles(cli, data, cell, folder, names, most_pct):
    logs = [data(f"cells/{folder}/{name}.csv") for name in names]
    ranked = cli("compare", *logs, "--cell", cell, "--estimator", "coulomb", "--estimator", "default", "--json")
    best, counted = ranked.json["estimators"]
    assert (best["name"], counted["conditions"]["start"] > 15) == ("default", True)
    for condition, most in zip(("start", "offset", "mid-run"), most_pct, strict=True):
        assert best["conditions"][condition] <= most, condition


def pulses(cell, hours, start, mean_c):
    time_s = np.arange(0, hours * 3600, 2.0)
    current_a = cell.capacity_ah * (mean_c + np.sign(np.sin(time_s / 30)) * 0.5) * (time_s > 400)
    soc, voltage_v = cell.simulate(time_s, current_a, initial_soc=start)
    return time_s, current_a, voltage_v + np.random.default_rng(0).normal(0, 5e-4, len(soc)), soc


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize(("start", "mean_c"), [(1.0, 0.1), (0.1, -0.1)], ids=["from full", "charging"])
def test_an_offset_that_would_cost_16_points_costs_under_one(name, start, mean_c):
    cell = cells.load(name)
    time_s, current_a, voltage_v, soc = pulses(cell, 8, start, mean_c)
    trace = estimators.create("default", cell, initial_soc=0.5).run(
        time_s, current_a + cell.capacity_ah / 50, voltage_v
    )
    error = trace.soc[:, 0] - soc
    assert abs(error[-1]) < 0.01
    assert np.mean(abs(error) <= 3 * trace.soc_std[:, 0]) > 0.95


def test_on_the_lfp_plateau_it_says_that_it_does_not_know():
    lfp, nca = cells.load("lfp-26650"), cells.load()
    stds = [
        estimators.create("default", cell).run(np.arange(600.0), 0, np.full(600, cell.ocv_v(0.55))).soc_std[-1, 0]
        for cell in (lfp, nca)
    ]
    assert stds[0] > 0.08 > 0.02 > stds[1]


def test_it_finds_its_way_back_after_a_charge_that_it_did_not_see():
    cell, time_s = linear_cell(), np.arange(0, 4 * 3600.0, 5)
    trace = estimators.create("default", cell).run(time_s, 0, np.where(time_s < 3600, 3.3, 3.6))
    assert trace.soc[[700, -1], 0] == pytest.approx([0.3, 0.6], abs=0.03)


def test_threads_and_copies_change_no_result(nca, monkeypatch):
    time_s, current_a, voltage_v, _ = pulses(nca, 2, 0.8, 0.1)
    readings = (
        time_s,
        current_a,
        voltage_v[:, None] + np.linspace(0, 0.05, 16),
        np.tile(np.linspace(0, 40, 16), (len(time_s), 1)),
    )
    first = estimators.create("default", nca, 16)
    first.step(0, 0, readings[2][0])
    second = copy.deepcopy(first)
    np.testing.assert_array_equal(*(each.step(9, 3, readings[2][9]).soc for each in (first, second)))
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    shared = first.run(*readings)
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    np.testing.assert_array_equal(second.run(*readings).soc, shared.soc)
