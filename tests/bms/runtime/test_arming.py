"""What arming a real bench refuses, and the trips that only a person may clear."""

import json
from pathlib import Path

import numpy as np
import pytest
from by_hand import watched
from live_rig import BROADCAST, Bench, Rig
from support import LIMITS, events_of, linear_cell, simulate

import bms
import cells
import scenarios
from bms.runtime.arming import check_resting_voltage
from cells import InputError

LATCH = BROADCAST | {"protection": {"over-temperature": {"latch": True}}}


@pytest.fixture
def rig(monkeypatch):
    return Rig(monkeypatch)


@pytest.mark.parametrize(
    ("amps", "bench", "refused"),
    [
        (1, {"period_s": 10}, False),
        (1, {"period_s": 10.1}, True),
        (1, {"refresh_s": 10.1}, True),
        (18, {"period_s": 4}, False),  # 9C for five periods is a twentieth of the capacity
        (18, {"period_s": 4.1}, True),
    ],
)
def test_a_period_too_slow_for_the_rules_is_refused_on_a_real_bench(rig, amps, bench, refused):
    rig.bench, steps = Bench(rig, **bench), [f"Discharge at {amps} A for 20 s"]
    if refused:
        with pytest.raises(InputError, match=r"arming\.max_period_s"):
            rig.run(steps)
        assert rig.bench.told == []
    assert rig.run(steps, pack={"arming": {"max_period_s": 11}} if refused else None).passed


def test_where_no_real_current_depends_on_it_a_slow_period_is_a_warning(rig):
    rig.bench = Bench(rig, period_s=20)
    for result in (simulate(["Rest for 1 min"], bench={"period_s": 20}), rig.monitor(60)):
        assert (result.status, "a period of 10 s or less" in result.summary["warnings"][0]) == ("done", True)


def test_a_cell_file_that_the_resting_voltage_contradicts_gets_no_current(rig):
    with pytest.raises(InputError, match=r"rest at 3\.500 V, but linear at 90% rests at about 3\.900 V"):
        rig.run(start_soc=0.9)
    assert not any(told.command.setpoint.value for told in rig.bench.told)
    rig.bench = Bench(rig)
    assert rig.run(start_soc=0.9, pack={"arming": {"check_resting_voltage": False}}).passed


@pytest.mark.parametrize(
    ("start_soc", "volts", "fits"),
    [(0.5, 3.27, True), (0.5, 3.25, False), (0.5, 3.73, True), (0.5, 3.75, False), (0.1, 2.6, True), (0.9, 4.2, True)],
)
def test_the_resting_voltage_may_be_15_points_and_90_mv_out(start_soc, volts, fits):
    pack = watched()
    pack.feed(volts=volts)
    assert (list(check_resting_voltage(pack.manager, start_soc, refuse=False)) == []) == fits


@pytest.mark.parametrize(
    ("name", "volts", "warned"),
    [("nca-18650", 3.3, True), ("nca-18650", 3.1, False), ("nca-18650", 3.5, False), ("lfp-26650", 3.3, False)],
)
def test_with_no_start_given_lfps_plateau_under_a_nickel_file_is_a_warning(rig, name, volts, warned):
    rig.bench.readings = {"voltage_v": np.array([volts])}
    assert ("Make sure of the chemistry" in str(rig.monitor(1, cell=cells.load(name)).summary["warnings"])) == warned


def test_a_real_bench_that_is_not_armed_gets_no_command(rig):
    with pytest.raises(InputError, match="--arm"):
        bms.run(scenarios.Scenario("test", ["Rest for 1 s"]), rig.bench, cell=cells.load("nca-18650"))
    assert rig.bench.told == []


def overheat_and_cool(rig, **options):
    rig.set_at(1, rig.bench, readings={"temperature_c": np.array([70.0])})
    rig.set_at(5, rig.bench, readings={})
    return rig.monitor(40, **options)


def allows_current(rig):
    return rig.bus.heard[-2].limits[0] > 0  # the last word is always zero


def test_monitor_clears_a_trip_once_its_cause_is_gone_and_saves_none(rig, tmp_path):
    assert events_of(overheat_and_cool(rig, state=tmp_path / "state.json"), "trip")
    assert (allows_current(rig), "trips" in json.loads((tmp_path / "state.json").read_text())) == (True, False)


def test_a_latched_trip_holds_survives_a_restart_and_is_cleared_by_reset_trips(rig, tmp_path):
    state = {"state": tmp_path / "state.json"}
    overheat_and_cool(rig, pack=LATCH, **state)
    allowed = [allows_current(rig)]
    for options in ({"pack": LATCH}, {}, {"pack": LATCH, "reset_trips": True}, {"pack": LATCH}):
        rig.bench = Bench(rig)
        rig.monitor(3, **state, **options)
        allowed.append(allows_current(rig))
    assert allowed == [False, False, False, True, True]


def test_a_latched_trip_is_on_the_disk_before_the_run_ends(rig, tmp_path):
    saved, path = [], tmp_path / "state.json"
    rig.at(4, lambda: saved.extend(json.loads(path.read_text())["trips"]))
    overheat_and_cool(rig, pack=LATCH, state=path)
    assert saved == ["over-temperature"]


def test_a_run_with_a_latched_trip_gets_no_current_until_reset_trips(cli):
    common = "--state", "state.json", "--set", "protection.over-voltage.latch=true"
    Path("over.toml").write_text('name = "over"\ninitial_soc = 0.99\nsteps = ["Charge at 1C for 10 min"]\n')
    Path("rest.toml").write_text('name = "rest"\ninitial_soc = 0.5\nsteps = ["Discharge at 1C for 5 s"]\n')
    assert cli("run", "over.toml", *common).status == 1
    held = cli("run", "rest.toml", *common, "--json")
    assert (held.status, held.json["reason"]) == (1, "Protection tripped: over-voltage.")
    assert cli("run", "rest.toml", *common, "--reset-trips").status == 0


def test_limits_that_were_only_inferred_arm_nothing(rig):
    with pytest.raises(InputError, match="max_charge_a were only inferred"):
        rig.run(cell=linear_cell(limits={**LIMITS, "inferred": ["max_charge_a"]}))
    assert rig.bench.told == []
