import contextlib
import re

import numpy as np
import pytest
from support import ALIKE, events_of, linear_cell, simulate

import bms
import cells
import hal
import scenarios
from cells import InputError
from scenarios import Charge, Discharge, Drive, Follow, Hold, Repeat, Rest, road_load
from scenarios.sequencer import StepSequencer

TWO_SAMPLES = 2.01 / 3600  # of SOC at 1C: one to see a stop, and one for which that sample's current holds


def final_soc(result):
    return result.summary["final_soc_ref"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sentence", "soc"),
    [
        ("Discharge at 1C for 6 minutes", 0.4),
        ("discharge at 500 mA for 0.4 hours", 0.4),
        ("Charge at C/2 for 720 seconds", 0.6),
        ("Charge at 0.5 C until 70 %", 0.7),
        ("Discharge at 2 A until 0.5 Ah", 0.25),
        ("Discharge at 2 A until 15 % of capacity", 0.35),
        ("Discharge at 1C until 3.1V", 0.2),  # 0.1 V is lost in the resistances
        ("Discharge at 1C for 2 hours or until 3.1 V", 0.2),
        ("Discharge at 1C until 3.1 V or 30 % SOC", 0.3),
        ("Hold at 3.6 V until 1 mA", 0.6),
        ("Discharge at 1C until 80 %", 0.5),
        ("Drive UDDS until 45 %", 0.45),
    ],
)
def test_a_step_ends_where_its_sentence_says(sentence, soc):
    assert final_soc(simulate([sentence])) == pytest.approx(soc, abs=TWO_SAMPLES)


def test_a_timed_step_flows_for_exactly_its_time():
    result = simulate(["Discharge at 2 A for 10 s", "Rest for 5 s", "Charge at 1 A for 3 s"])
    assert result.samples["current_a"].round(3).tolist() == [0] * 2 + [2] * 10 + [0] * 5 + [-1] * 3 + [0]


def test_the_first_cell_to_reach_a_voltage_ends_the_step():
    result = simulate(["Discharge at 1C until 3.1 V"], bench={"cells": {"soc": [0.6, 0.5]}, **ALIKE})
    assert result.summary["final_soc_ref"] == pytest.approx([0.3, 0.2], abs=TWO_SAMPLES)


def test_a_stop_does_not_fire_on_the_last_steps_voltage():
    result = simulate(["Discharge at 5C until 3.1 V", "Discharge at C/2 until 3.1 V"])
    assert final_soc(result) == pytest.approx(0.15, abs=1e-3)


def test_a_counted_soc_does_not_depend_on_the_estimator_unless_asked():
    wrong = {"estimator": "coulomb", "initial_soc": 0.7}
    assert final_soc(simulate(["Discharge at 1C until 40 %"], **wrong)) == pytest.approx(0.4, abs=5e-4)
    assert final_soc(simulate(["Discharge at 1C until 40 % estimated SOC"], **wrong)) == pytest.approx(0.2, abs=1e-3)


def test_a_step_stops_on_temperature():
    result = simulate(["Discharge at 5C until 30 degC", "Rest until 27 °C"])
    assert result.samples["temperature_c"].max() == pytest.approx(30, abs=0.2)
    assert result.samples["temperature_c"][-1] == pytest.approx(27, abs=0.02)


def test_c_rates_scale_with_the_parallel_count():
    result = simulate(["Discharge at 1C for 6 min"], bench={"parallel": 4, **ALIKE}, estimator="ekf")
    assert (result.samples["current_a"].max(), final_soc(result)) == pytest.approx((8, 0.4), abs=1e-3)
    assert result.summary["estimators"]["ekf"]["max_pct"] < 0.1


def test_repeats_nest_and_stop():
    pulse = Repeat([Discharge("1C", duration="36 s"), Rest(4)], 3)
    assert final_soc(simulate([Repeat([pulse, Charge("1C", duration=36)], 4)])) == pytest.approx(0.42)
    assert final_soc(simulate([Repeat([pulse], until="45.5 %")])) == pytest.approx(0.455, abs=5e-4)
    assert final_soc(simulate([Repeat([pulse], until="45.5 %", finish_round=True)])) == pytest.approx(0.44)


def test_a_repeat_with_nothing_left_to_do_ends():
    assert simulate([Repeat(["Discharge at 1C until 90 %"], until="3.1 V")]).summary["samples"] < 5


def test_a_step_that_cannot_reach_its_stop_fails_at_its_time_limit():
    result = simulate(["Rest until 50 degC"], bench={"period_s": 600})
    assert (result.status, "time limit of 24 h" in result.summary["reason"]) == ("failed", True)


def test_objects_are_written_as_sentences_that_read_back():
    steps = [
        Charge("C/2", duration="1 h", until=["4.2 V", "90 %"]),
        Repeat([Hold("4 V", until="C/20"), Drive("us06")], 2),
    ]
    written = scenarios.Scenario("a", steps).as_dict()
    assert written["steps"][0] == "Charge at C/2 for 1 h or until 4.2 V or until 90 %"
    assert scenarios.Scenario("a", written["steps"]).as_dict() == written


@pytest.mark.parametrize(
    ("cycle", "seconds", "kilometres"),
    [("udds", 1369, 11.99), ("us06", 600, 12.89), ("hwfet", 765, 16.51), ("wltc", 1800, 23.27)],
)
def test_speed_tables_have_their_published_length(cycle, seconds, kilometres):
    speeds = road_load.speeds_m_per_s(cycle)
    assert (len(speeds) - 1, speeds.sum() / 1000) == pytest.approx((seconds, kilometres), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("period_s", [0.1, 1])
def test_udds_peaks_at_2c_regenerates_and_moves_the_same_charge_at_any_rate(period_s):
    result, slow = (simulate(["Drive UDDS"], bench={"period_s": each}) for each in (period_s, 37))
    assert result.samples["current_a"].max() == pytest.approx(4, abs=1e-3)
    assert result.samples["current_a"].min() < -1
    assert final_soc(result) == pytest.approx(final_soc(slow), abs=1e-4)


def test_regeneration_is_cut_back_when_full_or_cold():
    cell = linear_cell({"ocv_v": {"soc": [0, 1], "values": [3, 4.2]}, "r0_ohm": 0.1})
    assert simulate(["Drive US06"], cell, soc=1).samples["voltage_v"].max() == pytest.approx(4.2, abs=2e-3)
    assert simulate(["Drive UDDS"], scenario={"ambient_c": -10}).samples["current_a"].min() > -1e-3


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ("Dischrage at 1C for 1 h", "step 2 .*Did you mean 'discharge'"),
        ("Discharge at 3 V for 1 h", "'3 V' is no rate"),
        ("Discharge at -1 A for 1 h", "above zero"),
        ("Discharge at 1C", "never ends"),
        ("Discharge 1C for 1 h", "Write it like"),
        ("Discharge at 1C for 10", "'10' is not a time"),
        ("Discharge at 1C until 10 min", "Write 'for 10 min'"),
        ("Discharge at 1C until 45 C", "45 degC"),
        ("Charge at 1C until C/20", "never falls"),
        ("Discharge at 1C until 36 V", "step 2 .*one cell's, not the pack's"),
        ("Drive UDS", "Did you mean 'udds'"),
        ({"steps": ["Rest for 1 s"]}, "never ends"),
        ({"repeat": 2, "steps": ["Rest for 1 V"]}, "step 2: step 1"),
        ({"repaet": 2, "steps": ["Rest for 1 s"]}, "Did you mean 'repeat'"),
        (7, "a step is a sentence"),
    ],
)
def test_a_mistake_names_its_step(step, cause):
    with pytest.raises(InputError, match=cause):
        simulate(["Rest for 1 s", step])


@pytest.mark.slow
def test_the_bundled_pulse_test_has_nine_pulses_of_ten_points(nca):
    result = simulate(scenarios.load("pulse").steps, nca, soc=1)
    assert len(events_of(result, "step")) == 18
    assert np.sum(result.samples["current_a"] > 1) == pytest.approx(9 * 360, abs=1)


def test_the_ambient_temperature_can_change_midway():
    result = simulate(["Set ambient to 0 degC", "Rest for 2 h"])
    assert result.samples["temperature_c"][[0, -1], 0] == pytest.approx([25, 0], abs=0.01)


@pytest.mark.parametrize(
    ("header", "sentence", "expected"),
    [
        ("current_a", 'Follow "load for me.csv"', [2, 2, -1, 0.5, 0.5]),
        ("current_a", 'Follow "load for me.csv" times 2 for 7 s', [4, 4, -2, 1, 1, 4, 4]),
        ("power_w", 'Follow "load for me.csv"', np.array([2, 2, -1, 0.5, 0.5]) / 3.5),
    ],
)
def test_a_users_profile_is_found_beside_its_scenario_and_played(tmp_path, header, sentence, expected):
    (tmp_path / "load for me.csv").write_text(f"time_s,{header}\n10,2\n12,-1\n13,0.5\n15,0\n")
    (tmp_path / "s.toml").write_text(f"steps = ['{sentence}']")
    assert simulate(scenarios.load(tmp_path / "s.toml").steps).samples["current_a"][2:-1] == pytest.approx(
        expected, rel=0.01
    )


def test_a_step_stops_on_the_estimated_ocv_and_compares_it_with_the_rested_voltage():
    result = simulate(
        ["Charge at 1C until estimated OCV 3.7 V", "Rest for 10 min", "Compare OCV"], bench={"series": 3, **ALIKE}
    )
    (compared,) = result.summary["comparisons"]
    assert (compared["estimated_v"], compared["rested_v"]) == pytest.approx((11.1, 11.1), abs=0.004)


def test_scripts_have_stated_limits():
    nested = "Rest for 1 s"
    for _ in range(21):
        nested = {"repeat": 1, "steps": [nested]}
    for steps, cause in (
        ([nested], "20 deep"),
        ([Rest(1)] * 100_001, "100,000 steps"),
        ([{"repeat": 10**7, "steps": [Rest(1)]}], "1,000,000"),
        ([{"repeat": 10**6, "steps": [{"repeat": 10**6, "steps": [Rest(1)]}]}], "would play 1,000,000,000,000 steps"),
    ):
        with pytest.raises(InputError, match=cause):
            scenarios.Scenario("big", steps)


def player_of(steps, period_s=1.0, faults=(), **info):
    bench = hal.BenchInfo("any", **{"series": 1, "sensors": 1, "real": False, "period_s": period_s, **info})
    return StepSequencer(scenarios.Scenario("a", steps, faults=faults), linear_cell(), bench)


def profile(folder, values, row_s, column="current_a"):
    rows = [f"{number * row_s:.6f},{value}" for number, value in enumerate([*values, 0])]
    (folder / "load.csv").write_text("\n".join([f"time_s,{column}", *rows, ""]))
    return folder / "load.csv"


@pytest.mark.parametrize(
    ("steps", "said", "period_s"),
    [
        (["Discharge at 1 A for 0.3 s"], "its 0.3 s round to nothing", 0.1),
        (["Discharge at 1 A for 0.5 s"], "its 0.5 s are played as 1 s", 0.5),
        (["Discharge at 1 A for 0.99 s"], "its 0.99 s are played as 1 s", 0.5),
        (["Rest for 1 min", "Rest for 2.25 s or until 3 V"], "step 2 .* its 2.25 s are played as 2 s", 0.25),
        ([Repeat(["Rest for 1 s"], duration=2.5)], "its 2.5 s are played as 3 s", 0.5),
        ([Repeat([Repeat(["Rest for 100.4 s"], 10)], 10)], "step 1.1.1 .* adds up over its repeats", 0.5),
        ([Repeat(["Discharge at 1 A for 100.4 s"], until="10 %")], "adds up", 0.5),
        (["Rest for 100.4 s"] * 100, "adds up", 0.5),
    ],
)
def test_a_duration_that_the_period_rounds_is_warned_of_with_a_period_that_will_do(steps, said, period_s):
    (warning,) = player_of(steps).warnings
    assert re.search(f"{said}.*--set bench.period_s={period_s},", warning), warning
    assert player_of(steps, period_s).warnings == []


@pytest.mark.parametrize(("duration_s", "played_s"), [(0.49, 0), (0.5, 1), (1.49, 1), (1.5, 2)])
def test_the_warning_of_a_rounded_step_reaches_the_summary_and_is_true(duration_s, played_s):
    with hal.open_bench("sim", cell=linear_cell(), start_soc=0.5) as bench:
        bench.simulation = None  # as on a real bench, only commands reach it
        result = bms.run(scenarios.Scenario("a", [f"Discharge at 2 A for {duration_s} s"]), bench, cell=linear_cell())
    assert np.sum(result.samples["current_a"] > 1) == played_s
    assert (f"played as {played_s} s" if played_s else "not played") in result.summary["warnings"][0]


def test_immaterial_rounding_gets_no_warning(tmp_path):
    steps = ["Rest for 100.4 s", Repeat(["Rest for 3600.4 s"], 100), Repeat([Rest(1)], duration=2.5, finish_round=True)]
    assert player_of(steps).warnings == []
    assert player_of([Repeat(["Rest for 0.3 s", "Drive US06"], 10_000)], 0.1).warnings == []
    for values in (np.repeat([1, 5, 0], 50), np.sin(np.arange(5997) / 1000)):
        assert player_of([Follow(profile(tmp_path, values, 0.1))]).warnings == []


@pytest.mark.parametrize("name", scenarios.names())
def test_no_bundled_scenario_is_too_fine_for_the_default_period(name):
    bench = hal.BenchInfo("any", series=1, sensors=1, real=False)
    assert [
        each for each in StepSequencer(scenarios.load(name), cells.load(), bench).warnings if "period" in each
    ] == []


@pytest.mark.parametrize(("column", "unit"), [("current_a", "A"), ("power_w", "W")])
def test_a_profile_finer_than_the_period_is_warned_of_with_its_hidden_peak(tmp_path, column, unit):
    steps = [Follow(profile(tmp_path, ([1] * 7 + [-4] + [1] * 2) * 5, 0.1, column), times=2)]
    (warning,) = player_of(steps).warnings
    assert f"a peak of -8 {unit} is played as 1 {unit}. Use a period of 0.1 s" in warning
    assert player_of(steps, 0.1).warnings == []


def test_a_profile_whose_rows_straddle_the_samples_is_warned_of(tmp_path):
    (warning,) = player_of([Follow(profile(tmp_path, [0, 4, 4, 0, 0, 0, 0, 0], 0.5))]).warnings
    assert "a peak of 4 A is played as 2 A. Use a period of 0.5 s" in warning


def test_a_profile_whose_peaks_survive_but_whose_edges_do_not_is_warned_of(tmp_path):
    (warning,) = player_of([Follow(profile(tmp_path, ([4] * 13 + [0] * 17) * 5, 0.1))]).warnings
    assert "changes the load by 32 %. Use a period of 0.1 s" in warning  # 2 * 0.3 * 0.7 of 1.3


def test_a_lap_trace_that_overcharges_between_samples_is_warned_of(tmp_path):
    steps = [Follow(profile(tmp_path, ([9] * 7 + [-9] * 3) * 20, 0.1))]
    cell = linear_cell({"r0_ohm": 0.04})
    slow, fast = (simulate(steps, cell, soc=0.99, bench={"period_s": each}) for each in (1, 0.1))
    assert (slow.samples["voltage_v"].max() < 4, fast.samples["voltage_v"].max() > 4.3) == (True, True)
    assert "miss what falls between samples. Use a period of 0.1 s" in slow.summary["warnings"][0]
    assert slow.summary["extremes"]["voltage_v"][1] == pytest.approx(fast.samples["voltage_v"].max(), abs=0.005)
    assert "Between samples a cell reached 4.3" in slow.summary["warnings"][1]
    assert fast.summary["warnings"] == []


def test_a_drive_cycle_is_warned_of_at_a_period_over_a_second():
    (warning,) = player_of(["Drive US06 at 2C"] * 2, 5).warnings
    assert re.search("a peak of 4 A is played as .* Use a period of 1 s", warning)


def test_a_fault_shorter_than_the_period_is_warned_of():
    (warning,) = player_of(["Rest for 9 s"], faults=[{"kind": "lost-link", "at": 2, "duration": 0.2}]).warnings
    assert re.search("fault 1 .* Use a period of 0.2 s", warning)


def test_warnings_of_the_period_are_few():
    warnings = player_of([Rest(number / 1000) for number in range(1, 900)]).warnings
    assert (len(warnings), "894 more" in warnings[-1], "period_s=0.001," in warnings[-1]) == (6, True, True)
    assert "Make it coarser" in player_of([Rest(1e-6)]).warnings[0]


@pytest.mark.parametrize(
    ("steps", "peak_a"),
    [
        (["Rest for 1 s", "Reset trips"], 0),
        (["Charge at 1 A for 1 s", Repeat(["Discharge at 2C for 1 s"], 2)], 8),
        (["Charge at 70 W for 1 s"], 10),
        (["Charge at the limit for 1 s"], 20),
        (["Discharge at the limit for 1 s"], 40),
        (["Charge at 99 A for 1 s within limits"], 20),
        (["Hold at charge voltage for 1 s"], 20),
        (["Hold at 3.5 V for 1 s"], 40),
        (["Drive UDDS at 3C"], 12),
        (["Drive UDDS at 35 W"], 5),
    ],
)
def test_the_peak_current_is_the_most_that_any_step_can_ask_of_the_pack(steps, peak_a):
    assert player_of(steps, series=2, parallel=2).peak_a == pytest.approx(peak_a)


def test_the_peak_current_of_a_profile_is_its_largest_row(tmp_path):
    assert player_of([Follow(profile(tmp_path, [1, -4, 2], 1), times=2)]).peak_a == 8
    assert player_of([Follow(profile(tmp_path, [7, -3], 1, "power_w"))]).peak_a == pytest.approx(2)


def test_a_mangled_sentence_gives_a_step_or_our_own_error():
    random = np.random.default_rng(0)
    words = [
        "Discharge at",
        "Charge at",
        "Hold at",
        "Rest",
        "Drive UDDS",
        "Follow",
        "Set ambient to",
        "for",
        "until",
        "or",
    ]
    words += [
        "1C",
        "C/0",
        "1e308 A",
        "1e-320 W",
        "nan V",
        "3 V",
        "10 %",
        "1e999 s",
        "-5 min",
        "45 degC",
        "1 Ah",
        "<",
        '"',
    ]
    words += [
        "the limit",
        "within limits",
        "times",
        "at",
        "estimated OCV",
        "voltage of",
        "\0",
        "with charge positive",
        "1 h",
    ]
    steps = 0
    for _ in range(3000):
        sentence = " ".join([random.choice(words[:7]), *random.choice(words, random.integers(0, 5))])
        sentence += random.choice(["", " for 1 s", " until 3 V"])
        with contextlib.suppress(InputError):
            steps += len(player_of([sentence]).scenario.steps)
    assert steps > 50
