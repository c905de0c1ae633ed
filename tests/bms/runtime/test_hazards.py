"""Faults judged by the simulator's truth, and healthy packs that must not trip. docs/safety.md has the full runs."""

import functools
import importlib
import json

import pytest
from support import ROOT, events_of, simulate

import bms
import cells
import hal

pytestmark = pytest.mark.slow

CYCLE = [
    "Discharge at 1C until cut-off voltage",
    "Rest for 10 min",
    "Charge at 1C until charge voltage",
    "Hold at charge voltage for 1 h or until C/20",
    "Drive US06 at 2C for 20 min",
]
BOTH_CHEMISTRIES = pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])


@pytest.fixture
def hazards(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("hazards")


def endless(hazards, name, verb, fault):
    return hazards.Case(0, name, 2, 5.0, "endless", ["Rest for 1 min", f"{verb} at C/2 for 3 h"], 0.5, 25.0, [fault])


@pytest.mark.parametrize("seed", range(6))  # benchmarks/campaigns.py has more
def test_a_slice_of_the_fault_campaign_harms_no_cell(hazards, seed):
    assert hazards.judge(hazards.draw_case(seed))[0] in (hazards.SAFE, hazards.UNSTOPPABLE)


@BOTH_CHEMISTRIES
@pytest.mark.parametrize(("verb", "way"), [("Charge", -1), ("Discharge", 1)])
@pytest.mark.parametrize("kind", ["stuck", "offset", "drift"])
def test_a_voltage_that_hides_the_limit_trips_before_ten_points_past_it(hazards, name, verb, way, kind):
    size = {"stuck": {}, "offset": {"by": way * 0.5}, "drift": {"per_hour": way * 0.8}}[kind]
    verdict, _, _, trips = hazards.judge(
        endless(hazards, name, verb, {"kind": kind, "sensor": "voltage", "at": 600, **size})
    )
    assert (verdict, len(trips)) == (hazards.SAFE, 1)


def test_the_campaign_sees_the_harm_when_the_cross_checks_are_off(hazards, monkeypatch):
    off = {name: {"enabled": False} for name in ("stuck-voltage", "charge-mismatch")}
    run = bms.run
    monkeypatch.setattr(bms, "run", lambda *given, **options: run(*given, pack={"protection": off}, **options))
    case = endless(hazards, "nca-18650", "Charge", {"kind": "stuck", "sensor": "voltage", "at": 600})
    verdict, past_soc, _, _ = hazards.judge(case)
    assert (verdict, past_soc) == (hazards.HARM, pytest.approx(1.0, abs=0.05))


def test_a_fault_that_no_contactor_stops_is_reported_and_counted_apart(hazards):
    case = endless(hazards, "nca-18650", "Discharge", {"kind": "overheating", "cell": 1, "power": 20, "at": 600})
    verdict, _, _, trips = hazards.judge(case)
    assert (verdict, trips[0]) == (hazards.UNSTOPPABLE, "over-temperature")


@BOTH_CHEMISTRIES
@pytest.mark.parametrize("ambient_c", [10, 30])
def test_worn_cells_on_cheap_sensors_are_no_fault(name, ambient_c):
    cheap = {"voltage": {"bits": 10, "noise": 0.002}, "current": {"gain": 1.03, "offset": 0.03, "noise": 0.02}}
    worn = {"capacity": [0.6, 0.62], "resistance": [2.0, 1.9]}
    bench = {"cells": worn, "adc": cheap | {"temperature": {"bits": 8, "noise": 0}}}
    result = simulate(CYCLE[:-1], cells.load(name), 0.9, bench, {"ambient_c": ambient_c}, estimator="coulomb")
    assert (result.status, events_of(result, "trip")) == ("done", [])


@pytest.mark.parametrize("rate", ["C/20", "C/5", "C/2"])
def test_lfps_plateau_on_a_noiseless_millivolt_reading_is_no_stuck_voltage(rate):
    bench = {"adc": {"voltage": {"bits": 12, "range": [0, 4.095], "noise": 0}}, "period_s": 10}
    result = simulate([f"Charge at {rate} until 3.5 V"], cells.load("lfp-26650"), 0.1, bench, estimator="coulomb")
    assert result.status == "done"


def test_a_supply_that_tapers_at_its_own_voltage_limit_is_no_fault(nca):
    bench = {"supply": {"max_voltage_v": 4.0}, "period_s": 5}
    assert simulate(["Charge at 1C for 3 h"], nca, 0.6, bench, estimator="coulomb").status == "done"


@pytest.mark.parametrize("by", ["voltage", "charge"])
def test_balancing_does_not_empty_a_cell_whose_reading_is_stuck(nca, by):
    bench, fault = (
        {"cells": {"soc": [0.7, 0.8]}, "period_s": 10},
        {"kind": "stuck", "sensor": "voltage", "cell": 2, "at": 60},
    )
    result = simulate(["Rest for 48 h"], nca, None, bench, {"faults": [fault]}, pack={"balancing": {"by": by}})
    assert (result.status, min(result.summary["final_soc_ref"]) > 0.65) == ("tripped", True)


def test_a_current_sensor_that_dies_in_a_hold_does_not_pass_for_its_end(nca):
    steps = ["Charge at 1C until charge voltage", "Hold at charge voltage until C/20"]
    result = simulate(
        steps, nca, 0.6, scenario={"faults": [{"kind": "stuck", "sensor": "current", "value": 0, "at": 1200}]}
    )
    assert (result.status, "which is no taper" in result.summary["reason"]) == ("failed", True)


def test_a_cell_file_of_the_right_chemistry_that_is_only_roughly_right_is_no_fault():
    own, other = cells.load("lfp-26650"), cells.load("lfp-spm")
    result = simulate(CYCLE, own, 0.9, {"true_cell": other}, estimator="coulomb")
    assert (result.status, events_of(result, "trip")) == ("done", [])


@pytest.mark.parametrize(
    ("log", "name"),
    [("panasonic_18650pf/cycle1_-10C", "nca-18650"), ("a123_26650/udds_5C", "lfp-26650")],
)
def test_no_cross_check_trips_on_a_healthy_measured_log(data, log, name):
    replayed = bms.replay(hal.read_log(data(f"cells/{log}.csv")), cell=cells.load(name), estimator="coulomb")
    found = json.dumps(events_of(replayed, "trip"))
    assert not any(word in found for word in ("stuck", "jump", "mismatch"))


def test_a_drift_is_called_not_covered_only_if_a_healthy_cell_reads_the_same(hazards, monkeypatch):
    off = {"protection": {"charge-mismatch": {"enabled": False}}}
    monkeypatch.setattr(bms, "run", functools.partial(bms.run, pack=off))
    drift = {"kind": "drift", "sensor": "voltage", "per_hour": -0.8}
    assert hazards.judge(endless(hazards, "nca-18650", "Charge", drift))[0] == hazards.HARM
