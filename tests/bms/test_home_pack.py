"""A monitored LFP pack: restarts while it is in use, and a fit to the monitor's own records."""

import json
from dataclasses import replace
from pathlib import Path
from struct import pack

import numpy as np
import pytest
from can_rig import bench_file, read, signal

import bms
import cells
import hal
from bms.record.wording import weakest_cell
from cells.fitting.lab_test import Trial
from cells.fitting.misfit import likely_cause

LFP = cells.load("lfp:280Ah")
WATCHED = hal.BenchInfo("board", 1, sensors=1, actuator=False)


def watch(manager, time_s, current_a, voltage_v):
    for sample in zip(time_s, current_a, voltage_v[:, None], np.full((len(time_s), 1), 25.0), strict=True):
        status = manager.observe(hal.Sample(*sample))
    return status.soc, status.estimates[0].soc_std[0]


def restarted(away_s, current_a, cell=LFP, bench=WATCHED):
    """From full to the plateau, and then `current_a` flows on. Returns the manager, its SOC's error and its σ."""
    time_s = np.arange(0, 3000 + away_s + 60, 10.0)
    load_a = np.select([time_s < 600, time_s < 2400], [0, 140.0], current_a)
    soc, voltage_v = LFP.simulate(time_s, load_a)
    before, after = bms.PackManager(LFP, WATCHED), bms.PackManager(cell, bench)
    watch(before, time_s[:300], load_a[:300], voltage_v[:300])
    state = json.loads(json.dumps(before.state()))
    after.restore(state | {"saved_at": state["saved_at"] - away_s, "trips": ["over-voltage"]})
    estimate, std = watch(after, time_s[-6:], load_a[-6:], voltage_v[-6:])
    return after, estimate - soc[-1], std


def alerts(manager):
    return " ".join(event["message"] for event in manager.events if event["kind"] == "alert")


@pytest.mark.parametrize(("away_s", "most_std"), [(20, 0.025), (500, 0.05), (1800, 0.12)])
def test_the_charge_that_flowed_during_a_restart_is_within_the_soc_band(away_s, most_std):
    manager, error, std = restarted(away_s, 60.0)
    assert (abs(error) < 2 * std, std < most_std, alerts(manager)) == (True, True, "")


def test_a_start_that_hears_nothing_does_not_hide_the_time_away():
    before, silent, after = (bms.PackManager(LFP, WATCHED) for _ in range(3))
    readings = np.arange(0, 60, 10.0), np.full(6, 9.0), np.full(6, 3.3)
    watch(before, *readings)
    state = before.state()
    silent.restore(state | {"saved_at": state["saved_at"] - 4 * 3600})
    watch(silent, readings[0], np.full(6, np.nan), np.full(6, np.nan))
    after.restore(silent.state())
    watch(after, *readings)
    assert "its current was not measured for 4 h" in alerts(after)


@pytest.mark.parametrize(("reading_a", "told"), [(6.3, 1), (0.5, 0)])
def test_amperes_that_are_taken_for_the_sensors_offset_are_warned_of_once(reading_a, told):
    time_s, manager = np.arange(0, 20_000, 10.0), bms.PackManager(LFP, WATCHED)
    watch(manager, time_s, np.full(len(time_s), reading_a), np.full(len(time_s), LFP.ocv_v(0.1)))
    assert alerts(manager).count("default.rest_chance=0") == told


def test_after_hours_away_only_an_idle_pack_keeps_its_soc():
    assert "its current was not measured for 3 h" in alerts(restarted(3 * 3600, 10.0)[0])
    manager, error, std = restarted(3 * 3600, 0.0)
    assert (abs(error) < 0.02, std < 0.05, alerts(manager)) == (True, True, "")


@pytest.mark.parametrize("changed", [{"cell": LFP.replace(capacity_ah=245)}, {"bench": replace(WATCHED, parallel=2)}])
def test_health_is_not_carried_over_to_a_new_fit_but_trips_are(changed):
    manager = restarted(20, 10.0, **changed)[0]
    assert "SOC and health are set aside" in alerts(manager)
    assert manager.protection.trips == ("over-voltage",)


def test_new_limits_keep_the_state():
    assert alerts(restarted(20, 10.0, cell=LFP.replace(limits={"max_charge_a": 100}))[0]) == ""


def test_a_rest_is_not_taken_for_a_small_cell_under_load():
    random, time_s = np.random.default_rng(0), np.arange(56.0)
    readings = random.normal(-0.2, 0.28, 56), random.normal(3.415, 0.0005, 56), np.full(56, 25.0)
    cell = cells.template.Rating(chemistry="lfp", capacity_ah=280, limits={"max_discharge_a": 280}).cell()
    assert likely_cause(cell, [Trial("rest", time_s, *readings, time_s * np.nan)]) is None


def record(name, rows, series=3, **bench):
    """Of a discharge from full, as a monitor leaves it."""
    time_s = 60.0 * np.arange(200)
    current_a = np.where(time_s % 1800 < 300, 0, 95.0)
    columns = np.column_stack([time_s, current_a, *[LFP.simulate(time_s, current_a)[1]] * series])[:rows]
    (folder := Path("runs", f"monitor-{name}")).mkdir(parents=True)
    header = ",".join(["time_s", "current_a", *(f"voltage_v_{n + 1}" for n in range(series))])
    np.savetxt(folder / "samples.csv", columns, "%.4f", ",", header=header, comments="")
    (folder / "summary.json").write_text(json.dumps({"format": 1, "bench": {"parallel": 1, **bench}}))
    Path("sheet.toml").write_text('chemistry = "lfp"\ncapacity_ah = 280')


FIT = "fit", "--datasheet", "sheet.toml", "--out", "cell.toml", "--no-report", "--json"


def test_a_fit_takes_a_monitors_folder_and_leaves_out_its_false_starts(cli):
    for name, rows in enumerate((0, 200, 5)):
        record(name, rows)
    found = cli(*FIT, "--log", "runs", "--log", "runs/monitor-1/samples.csv").json
    assert found["capacity_ah"] == pytest.approx(280, rel=0.03)
    assert ([Path(each["name"]).name for each in found["errors"]], len(found["differences"])) == (["monitor-1"], 3)
    assert sum("left out" in warning for warning in found["warnings"]) == 2
    assert "A fit needs 30" in cli(*FIT, "--log", "runs/monitor-2").err
    record(3, 200, series=4)
    assert "3s1p and 4s1p" in cli(*FIT, "--log", "runs").err


def test_a_fit_compares_no_stand_ins(cli):
    record(0, 200, measures_each_cell=False)
    found = cli(*FIT, "--log", "runs").json
    assert (found["basis"], found["differences"], found["usable_ah"]) == ("template and logs", [], None)


@pytest.mark.parametrize(
    "keys", ['min_cell_voltage.signal = "Low"\nmax_cell_voltage.signal = "High"', 'pack_voltage.signal = "Sum"']
)
def test_no_stand_in_is_named_as_the_weakest_cell(tmp_path, keys):
    dbc = "BO_ 256 M: 6 N\n" + signal("Sum") + signal("Low", "16|16@1+") + signal("High", "32|16@1+")
    log = read(bench_file(tmp_path, dbc, f"series = 4\n{keys}"), [pack("<3H", 13_100, 3200, 3300)] * 5)
    assert weakest_cell(bms.replay(log, cell=LFP).summary) == "not known, since the pack does not send each cell"


def test_cells_that_share_a_tables_pack_voltage_are_stand_ins(tmp_path):
    (path := tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,13.2\n1,5,13.1\n2,0,13.2\n")
    assert (hal.read_log(path, series=4).measures_each_cell, hal.read_log(path).measures_each_cell) == (False, True)


@pytest.mark.parametrize(("voltage_v", "said"), [([3.5, 3.4, 3.55], "not known while"), ([3.2, 3.1, 3.21], "2, which")])
def test_the_lowest_cell_of_a_full_pack_is_not_called_the_weakest(voltage_v, said):
    log = hal.Log("rest", np.arange(30.0), np.zeros(30), np.tile(voltage_v, (30, 1)))
    assert weakest_cell(bms.replay(log, cell=LFP).summary).startswith(said)
