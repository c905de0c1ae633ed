"""A replay in blocks of any size gives what it gives sample by sample."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest

import bms
import cells
import estimators
import hal
from bms.pack.estimation import Estimation
from bms.pack.manager import PackManager
from estimators.default import Default

CELL = cells.load("nca-18650")


def healthy_log(series, rows=2000):
    random, time_s = np.random.default_rng(0), np.arange(float(rows))
    current_a = 1.5 * np.sign(np.sin(time_s / 300)) + 0.5 * np.sin(time_s / 7)
    soc, voltage_v = (np.repeat(each[:, None], series, 1) for each in CELL.simulate(time_s, current_a, 25, 0.7))
    voltage_v += random.normal(0, 5e-4, voltage_v.shape)
    return hal.Log("log", time_s, current_a, voltage_v, random.normal(25, 0.05, (rows, 2)), soc)


def faulty_log(series):
    log, random = healthy_log(series), np.random.default_rng(1)
    for values in (log.current_a, log.voltage_v, log.temperature_c):
        values[random.random(values.shape) < 0.05] = values[:3] = values[200:230] = np.nan
    log.time_s[500:] += 900
    log.time_s[701] = log.time_s[700]
    log.voltage_v[800:950, 0] += 0.6
    log.temperature_c[1000:1200, 1] += 40
    log.current_a[1300:1303] = 1e4
    log.voltage_v[1500:1800, -1] = 3.7
    return replace(log, bleed_a=0.05 * (random.random(log.voltage_v.shape) < 0.2))


@pytest.fixture
def estimated(monkeypatch):
    """How many samples each call of `estimate` has been for."""
    rows, estimate = [], PackManager.estimate
    monkeypatch.setattr(PackManager, "estimate", lambda self: rows.append(self.sensors.rows) or estimate(self))
    return rows


@pytest.mark.parametrize(
    ("make", "series", "estimator"),
    [(healthy_log, 1, "default"), (faulty_log, 1, "default"), (faulty_log, 4, ["ekf", "default"])],
)
def test_the_record_the_events_and_the_state_do_not_depend_on_the_block_size(
    make, series, estimator, monkeypatch, tmp_path, estimated
):
    monkeypatch.setattr("bms.record.table._LONGEST_WAIT_S", 1e9)
    log, path, trials = make(series), tmp_path / "state.json", []
    monkeypatch.setattr("bms.pack.misfit.likely_cause", lambda cell, given: trials.extend(given))  # it takes a second

    def replayed():
        estimated.clear()
        result = bms.replay(log, cell=CELL, estimator=estimator, state=path)
        state = json.loads(path.read_text()) | {"saved_at": 0}
        path.unlink()
        return result, state

    with monkeypatch.context() as patch:
        patch.setattr(Estimation, "takes_blocks", False)
        single, single_state = replayed()
    assert max(estimated) == 1
    assert len({event.get("fault") for event in single.events}) > (5 if make is faulty_log else 0)
    for rows in (1, 2, 37, 5000):
        monkeypatch.setattr("bms.pack.sensing.sensors._VALUES_IN_A_BLOCK", (rows - 1) * (10 + series))
        result, state = replayed()
        assert min(rows, 20) <= max(estimated) <= rows
        assert (result.events, result.summary, state) == (single.events, single.summary, single_state)
        np.testing.assert_equal(dict(result.samples), dict(single.samples))
    for trial in trials:
        np.testing.assert_equal((trial.current_a, trial.voltage_v), (trials[0].current_a, trials[0].voltage_v))


def test_a_trip_that_stays_latched_does_not_end_the_blocks(estimated):
    log = healthy_log(1)
    log.temperature_c[100:] = np.nan
    result = bms.replay(log, cell=CELL)
    assert [event["fault"] for event in result.summary["faults"]] == ["stale-temperature"]
    assert len(estimated) < 100


def test_an_estimator_in_python_that_fails_leaves_every_sample_before_it(tmp_path):
    class Failing(estimators.Estimator):
        samples = 0

        def update(self, dt_s, current_a, voltage_v, temperature_c):
            self.samples += 1
            return estimators.Estimate(self.soc + 0 / (self.samples - 51))

    with pytest.raises(ZeroDivisionError) as failure:
        bms.replay(healthy_log(1, 100), cell=CELL, estimator=Failing)
    assert failure.value.result.summary["samples"] == 50


def test_ctrl_c_leaves_a_trip_at_its_own_time_and_with_its_samples(monkeypatch):
    log, estimate = healthy_log(1), PackManager.estimate
    log.temperature_c[500:] = 90

    def interrupted(manager):
        if manager.protection.trips:
            signal.raise_signal(signal.SIGINT)
        return estimate(manager)

    whole = next(event for event in bms.replay(log, cell=CELL).events if event["kind"] == "trip")
    monkeypatch.setattr(PackManager, "estimate", interrupted)
    with pytest.raises(KeyboardInterrupt) as stopped:
        bms.replay(log, cell=CELL)
    result = stopped.value.result
    assert (whole in result.events, result.samples["time_s"][-1]) == (True, whole["time_s"])


def test_a_users_class_named_default_does_not_stand_in_for_ours():
    class default(Default):
        def step(self, *readings):
            return super().step(*readings)

    log = healthy_log(1, 50)
    ours, theirs = (bms.replay(log, cell=CELL, estimator=each).samples["energy_wh"] for each in ("default", default))
    assert theirs == pytest.approx(ours)


@pytest.mark.parametrize(("volts", "temperatures", "bleeds"), [(1, 2, 3), (3, 1, 3), (3, 2, 1), (4, 2, 4)])
def test_a_sample_with_too_few_readings_is_not_spread_over_the_pack(volts, temperatures, bleeds):
    manager = PackManager(CELL, hal.BenchInfo("mine", 3, sensors=2))
    with pytest.raises(cells.InputError, match="must have 3 voltages, 2 temperatures"):
        manager.observe(hal.Sample(0.0, 0.0, np.full(volts, 3.7), np.full(temperatures, 25.0), np.zeros(bleeds)))
