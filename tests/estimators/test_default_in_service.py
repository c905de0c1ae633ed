"""The default estimator with poor sensors, on worn cells, and with a cell file that describes another cell."""

import base64
import json
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import drive, linear_cell

import bms
import cells
import estimators
import hal
import scenarios
from cells import InputError

STORED = Path(__file__).parents[1] / "stored"


def scores(cell, log, from_s=0.0):
    """RMSE in points, and the fraction of the samples inside 3σ."""
    trace = estimators.create("default", cell).run(log.time_s, log.current_a, log.voltage_v, log.temperature_c)
    scored = (log.time_s - log.time_s[0] >= from_s) & np.isfinite(log.soc_ref[:, 0])
    error = (trace.soc - log.soc_ref)[scored]
    return 100 * np.sqrt(np.mean(error**2)), np.mean(abs(error) <= 3 * trace.soc_std[scored])


def every(log, period_s):
    rows = np.unique(log.time_s // period_s, return_index=True)[1]
    columns = ("time_s", "current_a", "voltage_v", "temperature_c", "soc_ref")
    return hal.Log(log.name, **{name: getattr(log, name)[rows] for name in columns})


@pytest.mark.parametrize(
    ("seen", "most_pct"),
    [
        (lambda log: replace(log, temperature_c=None), 1.0),
        (lambda log: every(log, 60), 2.5),
        (lambda log: replace(log, current_a=0.8 * log.current_a), 1.8),
        (lambda log: replace(log, current_a=1.02 * log.current_a), 0.9),
    ],
    ids=["no temperature", "a sample a minute", "worn", "gain"],
)
def test_on_measured_cold_drives_it_stays_close_and_inside_its_bounds(nca, data, seen, most_pct):
    logs = [hal.read_log(data(f"cells/panasonic_18650pf/{name}.csv")) for name in ("la92_0C", "la92_-10C")]
    rmse_pct, inside = np.mean([scores(nca, seen(log)) for log in logs], axis=0)
    assert rmse_pct < most_pct
    assert inside > 0.95


@pytest.mark.parametrize(
    ("name", "bundled", "rated_ah", "from_s"),
    [
        ("calce_cs2_35_cycles/cycles_20101124", "nca-18650", 1.1, 3206),
        ("a123_worn/cell02_77pct", "lfp-26650", 2.5, 2900),
    ],
)
def test_with_another_makers_file_one_full_swing_sets_it_right(data, name, bundled, rated_ah, from_s):
    cell, log = cells.load(bundled), hal.read_log(data(f"cells/{name}.csv"))
    rmse_pct, inside = scores(cell, replace(log, current_a=log.current_a * cell.capacity_ah / rated_ah), from_s)
    assert rmse_pct < 4
    assert inside > 0.95


def test_with_no_temperature_sensor_the_resistance_shows_the_cold(nca, data):
    log, estimator = hal.read_log(data("cells/panasonic_18650pf/la92_-10C.csv")), estimators.create("default", nca)
    half = len(log.time_s) // 2
    estimator.run(log.time_s[:half], log.current_a[:half], log.voltage_v[:half])
    assert estimator.health().temperature_c[0] == pytest.approx(log.temperature_c[half, 0], abs=7)


def standby(cell, rate, days):
    time_s = np.arange(0, days * 86400, 30.0)
    current_a = cell.capacity_ah * np.select([time_s < 600, time_s < 1200], [0, 0.5], rate)
    soc, voltage_v = cell.simulate(time_s, current_a, initial_soc=1.0)
    return time_s, current_a, (voltage_v + np.random.default_rng(0).normal(0, 5e-4, len(soc))).round(3), soc


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize("rate", [1 / 300, 1 / 100])
def test_a_small_steady_load_is_counted(name, rate):
    cell = cells.load(name)
    time_s, current_a, voltage_v, soc = standby(cell, rate, 3)
    error = estimators.create("default", cell).run(time_s, current_a, voltage_v, 25.0).soc[:, 0] - soc
    assert abs(error).max() < 0.03


def test_a_load_that_a_dead_band_hides_is_found_from_the_voltage(nca):
    time_s, current_a, voltage_v, soc = standby(nca, 1 / 200, 5)
    trace = estimators.create("default", nca).run(time_s, current_a * (current_a > 0.1), voltage_v, 25.0)
    error = trace.soc[:, 0] - soc
    assert (soc[-1], error[-1]) == (pytest.approx(0.32, abs=0.01), pytest.approx(0, abs=0.03))
    assert np.mean(abs(error) <= 3 * trace.soc_std[:, 0]) > 0.9


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
def test_a_gap_in_a_log_is_a_parked_pack(name):
    cell, time_s = cells.load(name), np.arange(0, 12 * 3600, 5.0)
    logged = (time_s < 2400) | (time_s > 11.8 * 3600)
    current_a = cell.capacity_ah * np.where(time_s < 2400, 0.6, 0.3) * logged * (time_s > 60)
    soc, voltage_v = cell.simulate(time_s, current_a, initial_soc=1.0)
    trace = estimators.create("default", cell).run(time_s[logged], current_a[logged], voltage_v[logged], 25.0)
    assert abs(trace.soc[:, 0] - soc[logged]).max() < 0.02


def square_wave(cell, rate, days):
    """Half an hour each way, from 55 %."""
    time_s = np.arange(0, days * 86400, 10.0)
    current_a = cell.capacity_ah * rate * np.sign(np.sin(2 * np.pi * (time_s + 1) / 3600))
    soc, voltage_v = cell.simulate(time_s, current_a, 25.0, 0.55)
    return time_s, current_a, voltage_v + np.random.default_rng(0).normal(0, 5e-4, len(soc)), soc


@pytest.mark.parametrize("rate", [0.02, 0.035])
def test_small_currents_that_alternate_are_not_taken_for_offsets(rate):
    cell = cells.load("lfp-26650")
    *readings, soc = square_wave(cell, rate, 10)
    trace = estimators.create("default", cell).run(*readings, 25.0)
    assert np.mean(abs(trace.soc[:, 0] - soc) <= 3 * trace.soc_std[:, 0]) > 0.95


@pytest.mark.parametrize("rate", [0.1, 0.2])
def test_shallow_cycles_claim_no_capacity(rate):
    cell = cells.load("lfp-26650")
    time_s, current_a, voltage_v, _ = square_wave(cell, rate, 10)
    estimator = estimators.create("default", cell)
    estimator.run(time_s, 0.7 * current_a, voltage_v, 25.0)
    assert abs(estimator.health().capacity - 0.7) < 3 * estimator.health().capacity_std


def test_a_week_of_sensor_noise_teaches_nothing_and_spoils_nothing(nca):
    time_s, random = np.arange(0, 7 * 86400 + 7200, 10.0), np.random.default_rng(0)
    current_a = 0.35 * nca.capacity_ah * (time_s > 7 * 86400)
    soc, voltage_v = nca.simulate(time_s, current_a, 25.0, 0.9)
    readings = np.array([time_s, 0.7 * current_a + random.normal(0, nca.capacity_ah / 200, len(soc)), voltage_v])
    estimator = estimators.create("default", nca)
    estimator.run(*readings[:, current_a == 0], 25.0)
    health = estimator.health()
    assert (health.capacity_std > 0.13, health.resistance_std > 0.2, health.misfit < 0.1) == (True, True, True)
    assert estimator.run(*readings[:, current_a > 0], 25.0).soc[-1, 0] == pytest.approx(soc[-1], abs=0.04)


def test_a_slow_ramp_in_a_sparse_log_is_not_taken_for_resistance(nca):
    time_s = np.arange(0, 10 * 86400, 60.0)
    current_a = 0.08 * nca.capacity_ah * np.sin(2 * np.pi * time_s / 86400)
    estimator = estimators.create("default", nca)
    estimator.run(time_s[::30], current_a[::30], nca.simulate(time_s, current_a, 25.0, 0.9)[1][::30], 25.0)
    assert estimator.health().resistance[0] == pytest.approx(1, abs=0.1)


def test_no_misfit_gives_a_capacity_that_no_cell_has(nca):
    time_s = np.arange(0, 5000, 2.0)
    _, voltage_v = nca.simulate(time_s, 1.5, initial_soc=1.0)
    estimator = estimators.create("default", nca)
    estimator.run(time_s, 4.5, voltage_v, 25.0)  # three in parallel were taken for one
    health = estimator.health()
    assert (health.capacity[0] < 1.31, health.capacity_std[0] > 0.2, health.misfit[0] > 0.9) == (True, True, True)


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650", "hev-spm"])
def test_the_saved_state_is_under_5_kb_a_cell_and_resumes_exactly(name):
    cell, (time_s, rate) = cells.load(name), drive(2000, peak_a=1.0)
    voltage_v = cell.simulate(time_s, rate * cell.capacity_ah, initial_soc=0.6)[1]
    readings = time_s, rate * cell.capacity_ah, voltage_v
    for stop in (1, 30, 1500):
        first, second = (estimators.create("default", cell) for _ in range(2))
        first.run(*(each[:stop] for each in readings))
        text = json.dumps(first.state())
        assert len(text) < 5000
        second.restore(json.loads(text))
        np.testing.assert_array_equal(*(each.run(*(one[stop:] for one in readings)).soc for each in (first, second)))


def test_a_state_of_format_2_restores_soc_and_health():
    """It was saved after two cycles of `linear_cell`, at 80 % of its capacity and 130 % of its resistance."""
    estimator = estimators.create("default", linear_cell())
    estimator.restore(json.loads((STORED / "2" / "default-state.json").read_text()))
    soc, health = estimator.step(1.0, 0.0, 3.9, 25.0).soc[0], estimator.health()
    assert (soc, health.capacity[0], health.resistance[0]) == pytest.approx((0.9, 0.8, 1.3), rel=0.04)


def repacked(text, change):
    return base64.b64encode(zlib.compress(change(zlib.decompress(base64.b64decode(text))))).decode()


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-40],
        lambda text: 7,
        lambda text: repacked(text, lambda content: content[:-4]),
        lambda text: repacked(text, lambda content: content[:-4] + np.float32("nan").tobytes()),
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(damage):
    estimator = estimators.create("default", linear_cell())
    estimator.step(0, 0, 3.5)
    before, state = estimator.state(), estimator.state()
    state["values"]["bank"] = damage(state["values"]["bank"])
    with pytest.raises(InputError, match="damaged"):
        estimator.restore(state)
    assert json.dumps(estimator.state()) == json.dumps(before)


@pytest.mark.slow
def test_a_cut_off_under_load_is_not_taken_for_lost_capacity(nca):
    cycle = [
        "Discharge at 1C until 2.8 V",
        "Rest for 10 min",
        "Charge at C/2 until charge voltage",
        "Hold at charge voltage until C/20",
        "Rest for 10 min",
    ]
    with hal.open_bench("sim", cell=nca, period_s=10, ageing=True) as bench:
        summary = bms.run(scenarios.Scenario("cycles", cycle * 40), bench, cell=nca).summary
    assert summary["truth"]["capacity"][0] < 0.99
    assert summary["health"]["capacity"] == pytest.approx(summary["truth"]["capacity"], abs=0.005)


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize(("unseen_c", "gap_s"), [(0.6, 1800), (1.0, 900), (1.0, 500)])
def test_charge_that_moved_in_a_gap_stays_inside_the_bounds(name, unseen_c, gap_s):
    cell, time_s = cells.load(name), np.arange(0, 6600 + gap_s, 5.0)
    seen = (time_s < 3000) | (time_s > 3000 + gap_s)
    current_a = cell.capacity_ah * np.select([time_s < 1200, time_s < 3000, ~seen], [0.5, 0.0, unseen_c], 0.2)
    soc, voltage_v = cell.simulate(time_s, current_a, initial_soc=1.0)
    trace = estimators.create("default", cell).run(time_s[seen], current_a[seen], voltage_v[seen], 25.0)
    inside = abs(trace.soc[:, 0] - soc[seen]) <= 3 * trace.soc_std[:, 0]
    assert inside[time_s[seen] > 3000].mean() > (0.99 if gap_s > 600 else 0.95)
