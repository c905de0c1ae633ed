"""A simulation follows what is finer than its sample period."""

import numpy as np
import pytest
from support import ALIKE, events_of, linear_cell, simulate

from scenarios import Follow, Repeat

PULSES = Repeat(["Discharge at 6 A for 0.3 s", "Rest for 0.7 s"], 100)


def drawn_ah(result):
    return 2 * float(result.samples["soc_ref"][0, 0] - result.samples["soc_ref"][-1, 0])


def profile(folder, values, row_s, heading="Time (s),Current (A)"):
    rows = [f"{number * row_s:.6f},{value}" for number, value in enumerate([*values, 0])]
    (folder / "load.csv").write_text("\n".join([heading, *rows, ""]))
    return folder / "load.csv"


@pytest.mark.parametrize("period_s", [0.07, 0.1, 0.25, 1, 7, 600])
def test_a_hundred_short_pulses_move_their_charge_at_any_period(period_s):
    result = simulate([PULSES], bench={"period_s": period_s})
    assert (result.status, drawn_ah(result)) == ("done", pytest.approx(100 * 0.3 * 6 / 3600, rel=1e-6))
    assert result.summary["discharged_ah"] == pytest.approx(0.05, rel=2e-3)
    assert np.diff([event["time_s"] for event in events_of(result, "step")]) == pytest.approx([0.3, 0.7] * 99 + [0.3])


def test_the_cells_end_as_they_do_when_every_edge_is_sampled(tmp_path):
    steps = [Follow(profile(tmp_path, np.random.default_rng(0).uniform(-3, 9, 300), 0.1)), "Rest for 10 s"]
    fine, coarse = (simulate(steps, bench={"period_s": each}) for each in (0.1, 2))
    assert drawn_ah(coarse) == pytest.approx(drawn_ah(fine), rel=1e-9)
    assert coarse.summary["discharged_wh"] == pytest.approx(fine.summary["discharged_wh"], rel=1e-3)
    assert coarse.samples["voltage_v"][-1] == pytest.approx(fine.samples["voltage_v"][-1], abs=1e-5)
    assert coarse.summary["extremes"]["current_a"] == pytest.approx(fine.summary["extremes"]["current_a"], abs=1e-4)


def test_a_peak_between_samples_fails_a_check_and_is_warned_of_but_trips_nothing(tmp_path):
    checks = [{"signal": "current_a", "max": 10}, {"signal": "voltage_v", "min": 3}]
    checks += [{"signal": "current_a", "max": 10, "after": 12}]
    steps = [Follow(profile(tmp_path, ([1] * 4 + [30] * 2 + [1] * 4) * 10, 0.1)), "Rest for 5 s"]
    result = simulate(steps, scenario={"checks": checks})
    assert (result.samples["current_a"].max(), result.summary["faults"]) == (pytest.approx(1, abs=1e-3), [])
    assert [check["passed"] for check in result.summary["checks"]] == [False, False, True]
    assert result.summary["checks"][0]["found"] == "30 A at 2.4 s"
    assert result.summary["extremes"]["current_a"][1] == 30
    assert "Between samples the current reached 30 A" in result.summary["warnings"][-1]


def test_a_counted_stop_goes_by_the_charge_that_flows_and_not_by_the_samples():
    result = simulate([Repeat(PULSES.steps, until="48 %")])
    assert drawn_ah(result) == pytest.approx(0.04, abs=0.0006)


def test_a_repeats_duration_cuts_its_step_short_between_samples():
    assert drawn_ah(simulate([Repeat(["Discharge at 3.6 A for 2 s"], duration=4.5)])) == pytest.approx(0.0045)


def test_a_trip_stops_a_divided_period_too():
    fault = {"kind": "dropout", "sensor": "voltage", "at": 10}
    result = simulate([PULSES], scenario={"faults": [fault], "on_trip": "continue"})
    (trip,) = events_of(result, "trip")
    assert drawn_ah(result) == pytest.approx((trip["time_s"] - 1) * 0.3 * 6 / 3600)
    assert len(result.summary["skipped_steps"]) == 2


@pytest.mark.parametrize("period_s", [0.25, 1, 20])
def test_a_script_is_given_the_result_of_a_step_between_samples(period_s):
    results = []

    def script():
        for _ in range(10):
            results.append((yield "Discharge at 6 A for 0.3 s"))
            results.append((yield "Rest for 0.45 s"))

    result = simulate(script, linear_cell({"rc": []}), bench={"period_s": period_s, "series": 2, **ALIKE})
    for number, (pulse, rest) in enumerate(zip(results[::2], results[1::2], strict=True), start=1):
        soc = 0.5 - number * 0.0005 / 2
        assert (pulse.duration_s, pulse.charge_ah, pulse.current_a) == pytest.approx((0.3, 0.0005, 6), rel=1e-4)
        assert (*pulse.voltage_v, *rest.voltage_v) == pytest.approx([2.88 + soc] * 2 + [3 + soc] * 2, abs=3e-4)
        assert (rest.charge_ah, rest.current_a, rest.soc) == pytest.approx((0, 0, soc), abs=1e-4)
    assert drawn_ah(result) == pytest.approx(0.005)


def test_a_script_that_fails_between_samples_has_had_the_steps_that_it_saw():
    def script():
        yield "Discharge at 6 A for 0.3 s"
        raise AssertionError("no")

    result = simulate(script)
    assert (result.status, drawn_ah(result)) == ("failed", pytest.approx(0.0005))


def test_steps_too_many_for_one_period_fail_the_run(monkeypatch):
    monkeypatch.setattr("scenarios.sequencer._MOST_SEGMENTS", 50)
    result = simulate([Repeat(["Rest for 1 ms"], 1000)])
    assert (result.status, "Shorten bench.period_s" in result.summary["reason"]) == ("failed", True)


def test_a_voltage_stop_sees_pulses_that_every_sample_misses():
    steps = ["Rest for 0.5 s", Repeat(PULSES.steps, until="3.3 V")]
    fine, coarse = (simulate(steps, bench={"period_s": each}) for each in (0.01, 1))
    assert (coarse.samples["current_a"].max() < 0.01, drawn_ah(coarse) > 0.04) == (True, True)
    assert drawn_ah(coarse) == pytest.approx(drawn_ah(fine), abs=0.0011)
