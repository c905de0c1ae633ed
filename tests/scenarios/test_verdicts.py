"""A pass means that what was asked for really happened and was really seen."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest
from support import ALIKE, QUIET, events_of, linear_cell, simulate

import bms
import hal
import scenarios
from bms.record import table
from bms.record.junit import write_junit

OVER_VOLTAGE = {"kind": "offset", "sensor": "voltage", "cell": 1, "by": "0.8 V", "at": 10}
TRIPS = {"trips": "over-voltage"}


class HandMade(hal.Bench):
    """Two cells at 3.6 V on a bench that obeys. `change` alters each sample, given its time."""

    def __init__(self, change=lambda time_s: {}, last_s=math.inf, **info):
        super().__init__(hal.BenchInfo("by hand", series=2, sensors=1, contactor=True, watchdog=True, **info))
        self.change, self.last_s, self.time_s, self.command = change, last_s, -1, hal.Command()

    def _read(self):
        self.time_s += 1
        setpoint, contactor, _ = self.command
        readings = {
            "current_a": setpoint.value * (setpoint.mode is hal.Mode.CURRENT),
            "voltage_v": np.full(2, 3.6 + self.time_s % 2 * 1e-4),
            "temperature_c": np.array([25.0]),
            "contactor_closed": contactor is hal.Contactor.CLOSED,
        }
        return hal.Sample(self.time_s, **readings | self.change(self.time_s)) if self.time_s <= self.last_s else None

    def _write(self, command):
        self.command = command


def drive(bench, steps, pack=None, **keys):
    scenario = scenarios.Scenario("test", steps, **keys)
    return bms.run(scenario, bench, cell=linear_cell(), estimator="coulomb", arm=True, pack=pack)


def with_faults(*faults, steps=("Rest for 100 s",), pack=None, **keys):
    scenario = {"faults": faults, **keys}
    return simulate(steps, bench={"series": 2, **ALIKE}, scenario=scenario, estimator="coulomb", pack=pack)


def without(*protections):
    return {"protection": {name: {"enabled": False} for name in protections}}


def verdicts(result):
    return [(check["passed"], check["found"]) for check in result.summary["checks"]]


def skipped(result):
    return [(step["name"], step["reason"]) for step in result.summary["skipped_steps"]]


@pytest.fixture(params=["one block", "a block for each row"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(table, "_LONGEST_WAIT_S", 1e9 if request.param == "one block" else 0.0)


def test_a_current_beyond_its_sensors_range_fails_a_bound_and_is_recorded_as_empty():
    adc = {**QUIET["adc"], "current": {"range": ["-5 A", "5 A"], "noise": 0}}
    checks = [{"signal": "current_a", "max": most} for most in ("3 A", "30 A")]
    steps = ["Discharge at 1 A for 5 s", "Discharge at 9 A for 1 s", "Rest for 5 s"]
    result = simulate(steps, bench={"adc": adc}, scenario={"checks": checks}, estimator="coulomb")
    assert (result.status, verdicts(result)) == ("failed", [(False, "above the sensor's range at 7 s")] * 2)
    assert np.isnan(result.samples["current_a"][7])
    assert result.summary["extremes"]["current_a"][1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("signal", "usual"), [("current_a", 0), ("voltage_v", 3.6), ("temperature_c", 25)])
def test_a_saturated_reading_fails_a_bound_on_its_side_only(signal, usual, sign, blocks):
    beyond = sign * math.inf
    reading = {"current_a": beyond, "voltage_v": np.array([3.6, beyond]), "temperature_c": np.array([beyond])}[signal]
    near, far = ("max", "min")[::sign]
    checks = [
        {near: usual + sign},
        {near: usual + sign, "before": 5, "at_end": True},
        {near: usual + sign, "after": 6},
        {far: usual - sign},
        {far: usual - sign, "before": 5, "at_end": True},
        {far: usual + sign, "before": 5, "at_end": True},  # nothing shows that the sensor's range goes this far
    ]
    bench = HandMade(lambda time_s: {signal: reading} if time_s == 5 else {})
    result = drive(bench, ["Rest for 10 s"], checks=[{"signal": signal, **check} for check in checks])
    assert [passed for passed, _ in verdicts(result)] == [False, False, True, True, True, False]
    assert verdicts(result)[0][1] == f"{'above' if sign > 0 else 'below'} the sensor's range at 5 s"


def test_a_saturated_cell_fails_only_its_own_bound():
    bench = HandMade(lambda time_s: {"voltage_v": np.array([3.6, math.inf])} if time_s == 5 else {})
    result = drive(bench, ["Rest for 10 s"], checks=[{"signal": "voltage_v", "max": 4, "cell": n} for n in (1, 2)])
    assert [passed for passed, _ in verdicts(result)] == [True, False]


@pytest.mark.parametrize(
    ("keys", "passed", "found"),
    [
        ({}, False, "channel 2 was stale for 47 s of 102 s"),
        ({"cell": 2, "after": 60}, False, "channel 2 was stale for 9 s of 42 s"),
        ({"after": 30, "before": 40}, False, "channel 2 had no reading"),
        ({"at_end": True, "before": 40}, False, "channel 2 had no reading in the last 21 s"),
        ({"cell": 2, "after": 30, "before": 40}, False, "there was no sample to judge"),
        ({"before": 24}, True, "channel 2 was stale for 2 s of 24 s"),
        ({"at_end": True, "before": 22}, True, "V at 22 s"),
        ({"cell": 1}, True, "V at 0 s"),
        ({"after": 70}, True, "V at 70 s"),
    ],
)
def test_a_bound_fails_if_a_channel_was_missing_for_much_of_its_window(keys, passed, found, blocks):
    dropout = {"kind": "dropout", "sensor": "voltage", "cell": 2, "at": 20, "duration": 50}
    result = with_faults(dropout, checks=[{"signal": "voltage_v", "max": 4, **keys}], pack=without("stale-voltage"))
    assert (result.passed, verdicts(result)[0][1].endswith(found)) == (passed, True), verdicts(result)


def test_a_minute_unseen_fails_a_bound_however_long_the_run():
    dropout = {"kind": "dropout", "sensor": "voltage", "cell": 2, "at": 20, "duration": 60}
    checks = [{"signal": "voltage_v", "max": 4}]
    assert (
        with_faults(dropout, steps=["Rest for 20 min"], checks=checks, pack=without("stale-voltage")).status == "failed"
    )


def test_readings_that_come_in_turn_pass_and_each_counts_at_the_end(blocks):
    def in_turn(time_s):
        return {"voltage_v": np.where(time_s % 5 == np.arange(2), [3.6, 3.7], math.nan)}

    checks = [{"max": 3.8}, {"max": 3.8, "at_end": True}, {"max": 3.65, "at_end": True}]
    checks = [{"signal": "voltage_v", **check} for check in checks]
    result = drive(HandMade(in_turn, refresh_s=5), ["Rest for 30 s"], checks=checks)
    assert verdicts(result) == [(True, "3.7 V at 1 s"), (True, "3.7 V at 33 s"), (False, "3.7 V at 33 s")]


@pytest.mark.parametrize(("expected", "at_end"), [([TRIPS], True), ([], False)])
def test_a_window_or_an_end_that_the_run_stopped_before_fails(expected, at_end):
    windows = [{"before": 10}, {"before": 50}, {"after": 50}, {"at_end": True}]
    result = with_faults(
        OVER_VOLTAGE, checks=[{"signal": "current_a", "max": 1, **each} for each in windows] + expected
    )
    assert [passed for passed, _ in verdicts(result)][:4] == [True, False, False, at_end]
    assert verdicts(result)[1][1].endswith("but the run stopped early, at 13 s")


def test_a_window_may_outlast_steps_that_were_all_played():
    assert with_faults(checks=[{"signal": "current_a", "max": 1, "before": "1 h"}]).passed


@pytest.mark.parametrize(
    ("timing", "reason"),
    [
        ({"at": "10 h"}, "never began: it is due at 36000 s, and the steps ended at 101 s"),
        ({"at": 102}, "never began: it is due at 102 s"),  # as the bench stops
        ({"at": 10.2, "duration": 0.5}, "never acted: it fell between two samples"),
    ],
)
def test_a_fault_that_never_acted_fails_the_run(timing, reason):
    result = with_faults({"kind": "self-discharge", "current": "1 mA", **timing})
    assert result.status == "failed"
    assert result.summary["reason"].startswith(f"Fault 1 ('self-discharge cell 1, current 1 mA') {reason}")


def test_a_fault_due_after_an_expected_trip_fails_the_run():
    assert with_faults(OVER_VOLTAGE, checks=[TRIPS]).passed
    result = with_faults(OVER_VOLTAGE, {"kind": "lost-link", "at": 50}, checks=[TRIPS])
    assert (result.status, verdicts(result)) == ("failed", [(True, "it did after 2 s")])
    assert result.summary["reason"].startswith("Fault 2 ('lost-link') never began")


def test_a_fault_that_begins_as_the_bench_stops_counts_if_it_trips():
    assert with_faults({"kind": "welded-contactor", "at": 102}, checks=[{"trips": "welded-contactor"}]).passed


@pytest.mark.parametrize(("feedback", "status"), [(False, "failed"), (None, "done")])
def test_a_contactor_never_seen_closed_fails_even_the_shortest_run(feedback, status):
    result = drive(HandMade(lambda time_s: {"contactor_closed": feedback}), ["Rest for 1 s"])
    assert (result.status, "never showed it closed" in result.summary["reason"]) == (status, status == "failed")


def test_an_expected_trip_may_keep_the_contactor_from_being_told_to_close():
    result = with_faults({**OVER_VOLTAGE, "at": 0}, checks=[TRIPS])
    assert (result.status, skipped(result)) == ("done", [("step 1 ('Rest for 100 s')", "the run ended before it")])


@pytest.mark.parametrize(
    "step", ["Hold at 4.2 V until C/20", "Hold at 3.3 V for 1 min", {"until": "C/20", "steps": ["Hold at 4 V for 1 h"]}]
)
def test_a_hold_on_an_open_circuit_fails_and_is_no_taper(step):
    result = drive(HandMade(), [step])
    assert (result.status, events_of(result, "step-end"), result.summary["duration_s"]) == ("failed", [], 12)
    assert "is not holding its voltage: the highest cell reads 3.600 V" in result.summary["reason"]


def test_a_hold_on_a_weak_supply_goes_on_until_the_voltage_is_reached():
    bench = {"supply": {"max_current_a": "0.5 A"}}
    result = simulate(["Hold at 3.6 V until C/2"], bench=bench, estimator="coulomb")
    assert (result.status, result.samples["voltage_v"].max()) == ("done", pytest.approx(3.57, abs=1e-3))


def test_a_hold_within_limits_may_wait_while_they_allow_nothing():
    assert simulate(["Hold at 3.9 V for 1 min within limits"], scenario={"ambient_c": -10}).passed


def test_a_hold_behind_a_tripped_contactor_is_skipped_and_is_no_taper():
    steps = ["Rest for 12 s", "Hold at 3.9 V until C/20"]
    result = with_faults(OVER_VOLTAGE, steps=steps, on_trip="continue", checks=[TRIPS])
    assert (result.status, events_of(result, "step-end")[-1]["message"]) == ("done", "ended on an open contactor")
    assert skipped(result)[-1][0] == "step 2 ('Hold at 3.9 V until C/20')"


def hot_from_10_s(until_s=math.inf, **readings):
    """It trips at 12 s. From then, it has these readings."""

    def change(time_s):
        heat = {"temperature_c": np.array([70.0 if 10 <= time_s < 14 else 25.0])}
        return heat | readings if 12 <= time_s < until_s else heat

    return HandMade(change)


def through_a_trip(bench, *steps, trips=("over-temperature",), on_trip="continue"):
    pack = without(*{"unexpected-current", "welded-contactor", "stale-current"} - set(trips))
    steps = steps or ["Rest for 1 min"]
    return drive(bench, steps, pack, on_trip=on_trip, checks=[{"trips": name} for name in trips])


@pytest.mark.parametrize("on_trip", ["stop", "continue"])
@pytest.mark.parametrize(
    ("readings", "also_expected", "reason"),
    [
        ({"current_a": 2.0, "contactor_closed": None}, [], "2 A still flowed after 10 s"),
        ({"current_a": -0.1, "contactor_closed": None}, [], "0.1 A still flowed after 10 s"),
        ({"current_a": 2.0}, ["unexpected-current"], "2 A still flowed after 10 s"),
        ({"current_a": 2.0, "contactor_closed": True}, ["welded-contactor"], "2 A still flowed after 10 s"),
        ({"contactor_closed": True}, [], "the contactor was still closed after 10 s"),
        ({"current_a": math.nan, "contactor_closed": None}, ["stale-current"], "could not be seen to stop"),
        ({"current_a": math.nan}, ["stale-current"], ""),
        ({"contactor_closed": True}, ["welded-contactor"], ""),
        ({"current_a": 2.0, "contactor_closed": True, "until_s": 14}, [], ""),
    ],
)
def test_an_expected_trip_must_switch_the_pack_off(readings, also_expected, reason, on_trip):
    result = through_a_trip(hot_from_10_s(**readings), trips=["over-temperature", *also_expected], on_trip=on_trip)
    assert all(passed for passed, _ in verdicts(result))
    assert (result.status, reason in result.summary["reason"]) == ("failed" if reason else "done", True)


def test_current_that_flows_until_its_trip_is_reset_fails_the_run():
    result = through_a_trip(hot_from_10_s(until_s=20, current_a=2.0), "Rest for 17 s", "Reset trips", "Rest for 20 s")
    assert (result.status, "2 A still flowed after 7 s" in result.summary["reason"]) == ("failed", True)


def test_a_sensors_offset_at_rest_is_no_current_after_a_trip():
    bench = HandMade(lambda time_s: {"current_a": 0.1, "temperature_c": np.array([70.0 if time_s >= 10 else 25.0])})
    assert through_a_trip(bench).passed


@pytest.mark.parametrize("on_trip", ["stop", "continue"])
def test_after_a_trip_a_simulation_is_judged_by_its_truth(on_trip):
    offset = {"kind": "offset", "sensor": "current", "by": "1 A", "at": 10}
    assert with_faults(offset, on_trip=on_trip, checks=[{"trips": "unexpected-current"}]).passed
    weld, keys = {"kind": "welded-contactor"}, {"on_trip": on_trip, "pack": without("welded-contactor")}
    result = with_faults(OVER_VOLTAGE, weld, checks=[{**TRIPS, "after": 10}], **keys)
    assert (result.status, "the contactor was still closed" in result.summary["reason"]) == ("failed", True)


def test_a_bench_whose_samples_end_early_fails_the_run():
    result = drive(HandMade(last_s=5), ["Rest for 1 min", "Rest for 2 min"])
    assert (result.status, [name for name, _ in skipped(result)]) == ("failed", ["step 2 ('Rest for 2 min')"])


def junit_of(result, folder):
    write_junit(folder / "junit.xml", result.summary)
    suite = ElementTree.parse(folder / "junit.xml").find("testsuite")
    cases = [(case.get("name"), each.get("message")) for case in suite for each in case.findall("skipped")]
    return suite.attrib, cases


def test_junit_shows_the_steps_that_a_trip_kept_from_being_reached(tmp_path):
    steps = [
        "Rest for 5 s",
        {"repeat": 3, "steps": ["Rest for 20 s", "Rest for 1 s"]},
        {"repeat": 2, "steps": ["Compare OCV"]},
    ]
    counts, cases = junit_of(with_faults(OVER_VOLTAGE, steps=steps, checks=[TRIPS]), tmp_path)
    assert counts == {"name": "test", "tests": "5", "failures": "0", "errors": "0", "skipped": "3"}
    assert cases == [
        ("step 2 ('Repeat 3 times')", "the run ended in round 1 of 3"),
        ("step 2.2 ('Rest for 1 s')", "the run ended before it"),
        ("step 3.1 ('Compare OCV')", "the run ended before it"),
    ]


def test_steps_played_in_an_earlier_round_are_not_skipped():
    result = with_faults(OVER_VOLTAGE, steps=[{"repeat": 9, "steps": ["Rest for 4 s", "Rest for 1 s"]}], checks=[TRIPS])
    assert skipped(result) == [("step 1 ('Repeat 9 times')", "the run ended in round 3 of 9")]


def test_junit_shows_a_step_that_a_real_bench_passed_over(tmp_path):
    result = drive(HandMade(), [{"repeat": 3, "steps": ["Set ambient to 0 degC", "Rest for 1 s"]}])
    cases = [("step 1.1 ('Set ambient to 0 degC')", "by hand cannot set the ambient temperature")]
    assert (result.status, junit_of(result, tmp_path)[1]) == ("done", cases)


@pytest.mark.parametrize(("last_s", "lost"), [(10, []), (1, ["a trip had the contactor open for 1 s of its 1 s"])])
def test_junit_shows_the_steps_played_with_the_contactor_open(last_s, lost, tmp_path):
    steps = ["Rest for 5 s", "Discharge at 1 A for 10 s", "Charge at 1 A for 20 s", "Reset trips"]
    steps.append(f"Discharge at 1 A for {last_s} s")
    result = with_faults({**OVER_VOLTAGE, "duration": 10}, steps=steps, on_trip="continue", checks=[TRIPS])
    assert [reason for _, reason in junit_of(result, tmp_path)[1]] == [
        "a trip had the contactor open for 4 s of its 10 s",
        "a trip had the contactor open for 20 s of its 20 s",
        *lost,
    ]


def test_the_list_of_skipped_steps_is_bounded():
    result = with_faults(OVER_VOLTAGE, steps=[scenarios.Rest(100)] * 5000, checks=[TRIPS])
    assert (len(skipped(result)), skipped(result)[-1][0]) == (101, "4,899 more steps")


def test_junit_has_no_word_of_skipping_if_no_step_was_skipped(tmp_path):
    result = with_faults(steps=[{"duration": 5, "steps": ["Rest for 10 s", "Rest for 1 s"]}])
    assert junit_of(result, tmp_path) == ({"name": "test", "tests": "1", "failures": "0", "errors": "0"}, [])
