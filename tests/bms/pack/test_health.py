"""Capacity and resistance, the cells that stand out, and the times to empty and to full."""

import re

import numpy as np
import pytest
from support import ALIKE, linear_cell, simulate

import bms
import cells
import hal
import scenarios

pytestmark = pytest.mark.slow

CYCLE = [
    "Discharge at 1C until cut-off voltage",
    "Rest for 10 min",
    "Charge at C/2 until charge voltage",
    "Hold at charge voltage until C/20",
]


def named(summary, *quantities):
    return [(each["cell"], each["quantity"]) for each in summary["outliers"] if each["quantity"] in quantities]


@pytest.mark.parametrize(("name", "period_s"), [("nca-18650", 5), ("lfp-26650", 2)])  # benchmarks/campaigns.py has 1 s
def test_a_weak_cell_is_found_in_three_cycles(name, period_s):
    cell, true = cells.load(name), {"capacity": [1, 0.85, 1, 1, 1], "resistance": [1, 1, 1.3, 1, 1]}
    with hal.open_bench("sim", cell=cell, cells=true, period_s=period_s) as bench:
        summary = bms.run(scenarios.Scenario("cycles", [scenarios.Repeat(CYCLE, 3)]), bench, cell=cell).summary
    health = summary["health"]
    assert health["capacity"][1] == pytest.approx(0.85, abs=0.02)
    assert np.all(np.abs(np.subtract(health["capacity"], true["capacity"])) < 3 * np.array(health["capacity_std"]))
    assert health["resistance"] == pytest.approx(true["resistance"], abs=0.05)
    assert named(summary, "capacity", "resistance", "self-discharge") == [(2, "capacity"), (3, "resistance")]
    assert sorted(warning[:17] for warning in summary["warnings"]) == ["Cell 2 has about ", "Cell 3 has about "]


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize("period_s", [5])  # benchmarks/campaigns.py has 2 s
def test_no_cell_of_a_healthy_pack_is_named(name, period_s):
    bench = {"series": 12, "period_s": period_s}
    summary = simulate([scenarios.Repeat(CYCLE, 2)], cells.load(name), 1.0, bench).summary
    assert (named(summary, "capacity", "resistance", "self-discharge"), summary["warnings"]) == ([], [])


@pytest.mark.parametrize("period_s", [30])  # benchmarks/campaigns.py has 10 s, here and below
def test_a_cell_that_discharges_itself_is_named_with_its_rate(period_s):
    fault = {"kind": "self-discharge", "cell": 3, "current": "2 mA"}  # 48 mAh a day, of 2 Ah
    summary = simulate(
        ["Rest for 48 h"], bench={"series": 4, "period_s": period_s}, scenario={"faults": [fault]}
    ).summary
    (found,) = (each for each in summary["outliers"] if each["quantity"] != "charge")
    rate = re.fullmatch(r"Cell 3 loses about (.*) points of SOC a day more than the median cell\.", found["message"])
    assert float(rate[1]) == pytest.approx(2.4, rel=0.1)


@pytest.mark.parametrize("period_s", [30])
def test_a_cell_that_is_only_lower_or_is_being_bled_is_not_called_faulty(period_s):
    bench = {"cells": {"soc": [0.6, 0.55, 0.6, 0.7, 0.6]}, "period_s": period_s, "bleed_a": "20 mA", **ALIKE}
    summary = simulate(["Rest for 24 h"], bench=bench, pack={"balancing": {"by": "voltage"}}).summary
    assert named(summary, "capacity", "resistance", "self-discharge") == []


@pytest.mark.parametrize(
    ("name", "socs", "offset_v"),
    [
        ("nca-18650", [0.85, 0.85, 0.85, 0.75], 0),
        ("lfp-26650", [0.98, 0.98, 0.98, 0.88], 0),
        ("lfp-26650", [0.98] * 4, 0.005),
    ],
)
def test_imbalance_or_a_channels_offset_is_not_called_wear(name, socs, offset_v):
    cell, time_s = cells.load(name), np.arange(0, 86400.0, 30)
    hour = (time_s - 30) / 3600 % 6
    current_a = 0.35 * cell.capacity_ah * np.select([hour < 2, hour < 3, hour < 5], [1, 0, -1], 0)
    voltages_v = (
        np.transpose([cell.simulate(time_s, current_a, 25.0, soc)[1] for soc in socs]) + np.eye(4)[3] * offset_v
    )
    log = hal.Log("cycles", time_s, current_a, voltages_v, np.full((len(time_s), 1), 25.0))
    assert named(bms.replay(log, cell=cell).summary, "capacity", "resistance", "self-discharge") == []


def test_a_measured_pack_with_only_its_rating_is_right_at_full_and_at_empty(data):
    result = bms.replay(data("cells/pack_lfp_4s_90ah/charge_then_discharge.csv"), cell=cells.load("lfp:90Ah"))
    assert (np.nanmax(result.samples["pack_soc"]), result.summary["final_pack_soc"]) == pytest.approx((1, 0), abs=0.02)
    assert named(result.summary, "capacity", "resistance", "self-discharge") == [(4, "capacity")]


def test_a_measured_pack_shows_its_weak_cell_with_another_makers_file(data):
    log = data("cells/pack_lfp_4s_90ah/charge_then_discharge.csv")
    summary = bms.replay(log, cell=cells.load("lfp-26650"), parallel=35).summary
    assert named(summary, "capacity", "resistance", "self-discharge") == [(4, "capacity")]
    assert np.argmin(summary["health"]["capacity"]) == 3
    assert max(summary["estimators"]["default"]["final_soc"]) < 0.18


def test_health_does_not_claim_what_a_rest_cannot_show():
    health = simulate(["Rest for 2 h"]).summary["health"]
    assert min(health["capacity_std"] + health["resistance_std"]) > 0.14


def test_a_measured_cell_shows_its_capacity_against_a_file_that_overstates_it(nca, data):
    larger = nca.model_copy(update={"capacity_ah": nca.capacity_ah / 0.85})
    health = bms.replay(data("cells/panasonic_18650pf/la92_25C.csv"), cell=larger).summary["health"]
    assert health["capacity"][0] == pytest.approx(0.85, abs=0.02)


def test_health_is_the_same_whichever_estimator_is_chosen(nca):
    bench = {"cells": {"capacity": [0.8]}}
    usual, other = (simulate(CYCLE[:1], nca, 1.0, bench, estimator=name).summary for name in ("default", "ocv"))
    assert (other["health"], list(other["estimators"])) == (usual["health"], ["ocv"])


def test_a_cell_file_that_does_not_fit_is_reported(nca):
    log = hal.Log("flat", np.arange(0, 3600.0, 5), np.full(720, 2.0), np.full((720, 1), 3.7), np.full((720, 1), 25.0))
    assert any("do not fit the cell file" in each for each in bms.replay(log, cell=nca).summary["warnings"])


def test_the_time_to_empty_is_the_closed_forms():
    """At 1 A the drop settles at 50 mV, so the lower cell reaches 3.2 V at an SOC of 25 %."""
    cell = linear_cell().replace(limits={"min_voltage_v": 3.2})
    summary = simulate(
        ["Discharge at 2 A for 10 min"], cell, bench={"cells": {"soc": [0.8, 0.7]}, "parallel": 2}
    ).summary
    left_s = (min(summary["final_soc_ref"]) - 0.25) * 7200
    assert (summary["final_time_to_empty_s"], summary["final_time_to_full_s"]) == (
        pytest.approx(left_s, rel=0.04),
        None,
    )


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
def test_the_time_to_full_includes_the_taper(name):
    cell, start = cells.load(name), "Charge at C/2 for 10 min"
    foretold_s = simulate([start], cell, 0.05).summary["final_time_to_full_s"]
    assert foretold_s == pytest.approx(simulate([start, *CYCLE[2:]], cell, 0.05).summary["duration_s"] - 600, rel=0.05)


def test_the_time_to_empty_is_that_of_the_first_cell_to_reach_the_cut_off():
    """The cell with three times the resistance drops 150 mV, so it reaches 3.2 V at an SOC of 35 %."""
    cell, bench = (
        linear_cell().replace(limits={"min_voltage_v": 3.2}),
        {"cells": {"soc": [0.8, 0.78], "resistance": [3, 1]}},
    )
    summary = simulate(
        [scenarios.Repeat(["Discharge at 1 A for 5 min", "Rest for 1 min"], 6), "Discharge at 1 A for 15 min"],
        cell,
        bench=bench,
    ).summary
    assert summary["final_time_to_empty_s"] == pytest.approx((summary["final_soc_ref"][0] - 0.35) * 7200, abs=150)


@pytest.mark.parametrize("steps", [["Rest for 1 min"], ["Discharge at 1C for 5 min", "Rest for 90 s"]])
def test_a_pack_at_rest_has_neither_time(steps):
    summary = simulate(steps, bench={"adc": {"current": {"offset": "10 mA"}}}).summary
    assert (summary["final_time_to_empty_s"], summary["final_time_to_full_s"]) == (None, None)
