import csv
import functools
import pickle
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from support import ALIKE, QUIET, ROOT, events_of, linear_cell, simulate

import bms
import hal
import scenarios
from cells import InputError
from scenarios import Charge, Discharge, Follow, Hold, Record, Repeat, Scenario

PLAIN = linear_cell({"rc": []})


def results_of(*yields, **options):
    results = []

    def script():
        for each in yields:
            results.append((yield each))

    return results, simulate(script, PLAIN, **options)


def test_a_result_has_the_steps_own_time_charge_energy_and_last_readings():
    (first, second, both), _ = results_of(
        "Discharge at 2 A for 360 s",
        Charge("4 A", until="3.6 V"),
        ["Rest for 5 s", {"repeat": 2, "steps": ["Discharge at 7 W for 10 s"]}],
        bench={"series": 2, **ALIKE},
    )
    assert (first.duration_s, first.stopped_by, first.trips, first.interrupted) == (360, "time", (), False)
    assert (first.charge_ah, first.current_a, first.soc) == pytest.approx((0.2, 2, 0.4), abs=1e-4)
    assert first.energy_wh == pytest.approx(0.2 * 2 * (3.45 - 0.04), rel=1e-4)
    assert first.voltage_v == pytest.approx([3.36, 3.36], abs=1e-3)
    assert (first.temperature_c > 25.3).tolist() == [True, True]
    assert (second.stopped_by, second.charge_ah) == ("3.6 V", pytest.approx(-0.24, abs=3e-3))
    assert (both.duration_s, both.energy_wh, both.stopped_by) == (25, pytest.approx(140 / 3600, rel=1e-3), "its count")


def test_a_script_gives_the_record_of_the_same_steps_in_a_list():
    steps = ["Discharge at 1C until 45 %", "Rest for 30 s", "Drive US06 for 1 min", "Hold at 3.6 V until C/2"]
    listed, scripted = simulate(steps, PLAIN), results_of(*steps)[1]
    assert list(scripted.events) == list(listed.events)
    for name, values in listed.samples.items():
        np.testing.assert_array_equal(scripted.samples[name], values)


def test_the_designs_script_runs_from_its_file_and_stops_on_its_measurement(cli):
    shutil.copy(ROOT / "examples" / "scripts" / "pulses.py", ".")
    summary = cli("run", "pulses.py", "--json").json
    assert (summary["status"], summary["settings"]["scenario"]["script"]) == ("done", "pulses")
    assert 3.29 < summary["extremes"]["voltage_v"][0] < 3.301
    assert summary["discharged_ah"] * 60 == pytest.approx(round(summary["discharged_ah"] * 60), abs=0.1)  # whole pulses


def test_a_failed_assert_is_a_failed_check_in_the_summary_and_junit(cli):
    lines = ["import scenarios", "def hot():", "    pulse = yield 'Discharge at 2C for 5 s'"]
    lines[-1] += "; print('hello'); yield scenarios.Record('V', pulse.voltage_v)"
    lines += ["    assert pulse.voltage_v.min() > 5  # no", "    yield 'Rest for 1 h'"]
    Path("hot.py").write_text("\n".join([*lines, "scenario = scenarios.Scenario('hot', hot)"]))
    finished = cli("run", "hot.py", "--junit", "a.xml", "--json")
    (check,) = finished.json["checks"]
    assert (finished.status, check["name"], check["passed"]) == (1, "assert pulse.voltage_v.min() > 5", False)
    assert re.match(r"hot.py, line 4: it was false, after a step that ended at [56]\.\d+ A, 3\.\d+", check["found"])
    assert finished.json["duration_s"] < 10
    assert [each.get("message") for each in ElementTree.parse("a.xml").iter("failure")] == [check["found"]]


def test_figures_reach_the_summary_the_report_and_junit_as_text(tmp_path):
    figures = Record("<b>R</b>", np.array([1.5, np.nan]), "mΩ"), Record("Q", np.float32(2), "Ah"), Record("Q", 3)
    result = results_of("Rest for 1 s", *figures, out=tmp_path / "a", junit=tmp_path / "a.xml")[1]
    assert [tuple(each.values()) for each in result.summary["figures"]] == [
        ("<b>R</b>", [1.5, None], "mΩ"),
        ("Q", 2, "Ah"),
        ("Q", 3, ""),
    ]
    found = [(each.get("name"), each.get("value")) for each in ElementTree.parse(tmp_path / "a.xml").iter("property")]
    assert found == [("<b>R</b>", "1.5 mΩ, and some not known"), ("Q", "2 Ah"), ("Q", "3")]
    assert "<td>&lt;b&gt;R&lt;/b&gt;</td><td>1.5 mΩ" in (tmp_path / "a" / "report.html").read_text("utf-8")
    assert events_of(result, "figure")[1]["message"] == "Q: 2 Ah"


def test_an_injected_fault_begins_with_the_next_step_and_a_reaction_is_timed_from_it():
    fault = {"kind": "dropout", "sensor": "voltage", "cell": 2}
    scenario = {"on_trip": "continue", "checks": [{"trips": "stale-voltage", "within": 3}]}
    (_, _, tripped), result = results_of(
        "Rest for 100 s", fault, "Discharge at 1C for 10 s", bench={"series": 2}, scenario=scenario
    )
    assert (result.status, result.summary["checks"][0]["found"]) == ("done", "it did after 3 s")
    assert (tripped.trips, np.isnan(tripped.voltage_v).tolist()) == (("stale-voltage",), [False, True])
    assert np.isnan(result.samples["voltage_v"][:, 1]).argmax() == (result.samples["current_a"] > 1).argmax()
    assert "never began" in results_of("Rest for 1 s", {**fault, "at": 50}, bench={"series": 2})[1].summary["reason"]


def test_until_takes_a_function_of_the_status_which_sees_only_its_own_step():
    def warm(status):
        return status.hottest_c > 26

    steps = Discharge("5C", until=[warm, "2.6 V"]), Hold("3.6 V", until=lambda status: abs(status.current_a) < 5)
    (hot, held), _ = results_of("Rest for 2 s", *steps)[0][1:], None
    assert (hot.stopped_by, hot.temperature_c[0]) == ("warm()", pytest.approx(26.02, abs=0.03))
    assert (held.stopped_by, held.current_a) == ("its condition", pytest.approx(-5, abs=0.05))
    result = simulate([Repeat(["Discharge at 1C for 1 s"], until=lambda status: status.time_s >= 20)])
    assert events_of(result, "step-end")[-1]["rounds"] == 19


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("1 / 0", "s.py, line 4: ZeroDivisionError: division by zero."),
        ("raise SystemExit(0)", "s.py, line 4: SystemExit"),
        ("yield 'Dischrage at 1C for 1 s'", "s.py, line 4: unknown verb 'Dischrage'"),
        ("yield scenarios.Discharge('1 V', duration=1)", "s.py, line 4: '1 V' is no rate"),
        ("yield ['Rest for 1 s', 'Discharge at 1C until 40 V']", r"s.py, line 4 \('Discharge at 1C until 40 V'\)"),
        ("yield", "s.py, line 4: a step is a sentence"),
        ("yield script()", r"s.py, line 4: .*yield from script\("),
        ("yield ['Rest for 1 s', scenarios.Record('Q', 1)]", "s.py, line 4: .*Yield it by itself"),
        ("yield []", "s.py, line 4: there are no steps"),
        ("yield scenarios.Record('Q', 'much')", "s.py, line 4: the figure 'Q' must be a number"),
        ("yield {'kind': 'stuck', 'sensor': 'voltage', 'cell': 9}", "s.py, line 4 .*on cell 9"),
        ("yield scenarios.Rest(until=lambda status: status.volts)", "s.py, line 4: AttributeError"),
        ("yield scenarios.Rest(until=lambda status: status.soc)", "s.py, line 4: .* must return True or False"),
    ],
)
def test_an_error_names_the_scripts_line_and_is_recorded(cli, body, cause):
    head = "import scenarios\ndef script():\n    yield 'Discharge at 1C for 3 s'\n"
    Path("s.py").write_text(f"{head}    {body}\nscenario = scenarios.Scenario('s', script)\n")
    finished = cli("run", "s.py", "--out", "a", "--junit", "a.xml")
    assert (finished.status, bool(re.search(cause, finished.err)), "Traceback" in finished.err) == (2, True, False)
    assert re.search(cause, next(ElementTree.parse("a.xml").iter("error")).get("message"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x = (", "s.py, line 1: SyntaxError"),
        ("\nimport nothing_such", "s.py, line 2: ModuleNotFoundError"),
        ("x = 1", "must set the name scenario"),
        ("import scenarios\nscenario = scenarios.Scenario('a', lambda: None)", "never yields"),
        ("import scenarios\ndef f(n): yield n\nscenario = scenarios.Scenario('a', f)", "functools.partial"),
        (
            "import scenarios\ndef f(): (yield 'Rest for 1 s').soc\nscenario = scenarios.Scenario('a', f())",
            "f, not f()",
        ),
    ],
)
def test_a_file_that_gives_no_script_is_refused_before_any_record(cli, text, cause):
    Path("s.py").write_text(text)
    finished = cli("run", "s.py")
    assert (finished.status, cause in finished.err, Path("runs").exists()) == (2, True, False), finished.err


def test_a_script_that_tests_nothing_or_never_lets_time_pass_fails():
    def idle():
        while True:
            yield "Reset trips"

    assert "nothing was tested" in results_of("Set ambient to 0 degC")[1].summary["reason"]
    assert re.search(r"line \d+: it has yielded 10,000 times", simulate(idle).summary["reason"])


def test_a_trip_ends_a_script_runs_its_finally_and_lists_the_rest_as_skipped():
    closed = []

    def script(rate):
        try:
            yield f"Discharge at {rate} for 1 min"
        finally:
            closed.append(True)
            yield "Rest for 1 s"

    summary = simulate(functools.partial(script, "30 A")).summary
    assert (summary["status"], closed, summary["skipped_steps"][0]["name"]) == (
        "tripped",
        [True],
        "the rest of the script",
    )
    assert ["may trip" in summary["warnings"][0], "was not carried out" in summary["warnings"][1]] == [True, True]


def test_a_script_finds_its_profile_and_its_modules_beside_it_and_survives_pickling(tmp_path):
    (tmp_path / "load.csv").write_text("Time (s),Current (A)\n0,2\n9,0\n")
    (tmp_path / "beside_my_script.py").write_text("def drive():\n    return (yield 'Follow load.csv')\n")
    body = "def script():\n    yield Record('Q', (yield from drive()).charge_ah)\nscenario = Scenario('s', script)"
    (tmp_path / "s.py").write_text(f"from scenarios import *\nfrom beside_my_script import drive\n{body}")
    scenario = pickle.loads(pickle.dumps(scenarios.load(tmp_path / "s.py")))
    with hal.open_bench("sim", cell=PLAIN, **QUIET) as bench:
        assert bms.run(scenario, bench, cell=PLAIN).summary["figures"][0]["value"] == pytest.approx(0.005, rel=1e-3)


@pytest.mark.parametrize(
    ("bench", "size", "warned"), [({}, (3, 2), False), ({"series": 2}, (2, 2), True), ({"parallel": 2}, (3, 2), False)]
)
def test_a_simulated_bench_takes_the_scenarios_size_unless_it_states_its_own(bench, size, warned):
    summary = simulate(["Discharge at 1C for 2 s"], bench=bench, scenario={"series": 3, "parallel": 2}).summary
    assert ((summary["bench"]["series"], summary["bench"]["parallel"]), bool(summary["warnings"])) == (size, warned)
    assert summary["extremes"]["current_a"][1] == pytest.approx(4, abs=1e-3)


def test_a_scenario_file_takes_parallel(cli):
    Path("s.toml").write_text('series = 2\nparallel = 4\nsteps = ["Rest for 1 s"]')
    assert "2s4p" in cli("run", "s.toml").out


@pytest.mark.parametrize(("heading", "amps"), [("Time (s), Current (A)", 1), ("Time [s],Power [kW]", 1000 / 3.5)])
@pytest.mark.parametrize(("words", "sign"), [("", 1), (" with discharge positive", 1), (" with charge positive", -1)])
def test_follow_takes_an_ordinary_profile_and_its_sign(tmp_path, heading, amps, words, sign):
    (tmp_path / "p.csv").write_text(f"{heading}\n0,{2 / amps}\n1,{-1 / amps}\n2,0\n")
    sentence = f'Follow "{tmp_path / "p.csv"}" times 2{words} for 2 s'
    result = simulate([sentence])
    assert result.samples["current_a"][2:4] == pytest.approx([4 * sign, -2 * sign], rel=0.04)
    assert ["with charge positive" in each for each in result.summary["warnings"]] == [True] * (not words)
    assert Scenario("a", [sentence]).as_dict()["steps"] == [sentence]


@pytest.mark.parametrize(
    "text",
    [
        "when,what,why\n0,1,2\n1,2,3\n",
        "Time (s),Load,x\n0,1,2\n1,2,3\n",
        "Time (s),Current (A)\n0,1\n20,1\n10,1\n30,1\n",
        "Time (s),Current\n0,1\n1,2\n2,0\n",
    ],
)
def test_no_advice_about_a_profile_names_a_flag(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    try:
        said = " ".join(Follow(tmp_path / "p.csv").assumptions)
    except InputError as error:
        said = str(error)
    assert ("(--" in said, "add to the step: with" in said) == (False, True), said


@pytest.mark.slow
def test_a_sweep_runs_a_script_in_its_workers_and_keeps_its_figures(cli):
    body = "def script():\n    yield Record('Q', (yield 'Discharge at 1C for 36 s').charge_ah, 'Ah')\n"
    Path("s.py").write_text(f"from scenarios import *\n{body}scenario = Scenario('s', script, parallel=2)")
    Path("study.toml").write_text('[fixed]\nscenario = "s.py"\n[grid]\nambient_c = [20, 30]')
    assert cli("sweep", "study.toml", "--out", "a", "--jobs", 2).status == 0
    rows = csv.DictReader(Path("a/results.csv").read_text().splitlines())
    assert [float(row["figure: Q (Ah)"]) for row in rows] == pytest.approx([0.06] * 2, rel=0.01)


def figures_of(name, cell, **bench):
    with hal.open_bench("sim", cell=cell, **QUIET, **bench) as opened:
        result = bms.run(scenarios.load(name), opened, cell=cell, estimator="coulomb")
    return result, {each["name"]: each["value"] for each in result.summary["figures"]}


def test_the_capacity_test_reports_the_weakest_cells_capacity():
    limits = {**PLAIN.limits.as_dict(), "min_voltage_v": 3.0, "max_voltage_v": 4.0}
    _, figures = figures_of(
        "capacity", PLAIN.replace(limits=limits), cells={"capacity": [1, 0.8], "resistance": [1, 1], "soc": [0.9, 0.9]}
    )
    expected_ah = 1.6 * (1 - 0.02 * (0.1 + 2 / 3))  # less what the drops at C/20 and C/3 leave in it
    assert (figures["Capacity"], figures["First cell to empty"]) == (pytest.approx(expected_ah, rel=1e-3), 2)


def test_the_resistance_test_reports_each_cells_resistance_nine_seconds_into_its_pulse():
    result, figures = figures_of("dcir", linear_cell(), cells={"resistance": [1, 1.5], "capacity": [1, 1]})
    expected = (20 + 30 * (1 - np.exp(-9 / 40))) * np.array([1, 1.5]) + 9 / 7.2
    assert result.passed
    for way in ("Discharge", "Charge"):
        assert figures[f"{way} resistance of each cell, 10 s"] == pytest.approx(expected, rel=2e-3)


def test_the_resistance_test_gives_no_figure_for_a_pulse_that_a_limit_cut():
    _, figures = figures_of("dcir", linear_cell({"ocv_v": {"soc": [0, 1], "values": [3, 4.2]}}), start_soc=1)
    assert figures["Charge resistance of the pack, 10 s"] is None


def test_an_assert_in_a_finally_block_fails_a_run_that_an_expected_trip_ended():
    def script():
        try:
            step = yield "Rest for 3 s"
            yield [{"kind": "dropout", "sensor": "voltage"}, "Rest for 1 min"]
        finally:
            assert step.voltage_v.min() > 5

    summary = simulate(script, scenario={"checks": [{"trips": "stale-voltage"}]}).summary
    first = summary["checks"][0]
    assert (summary["status"], first["name"], first["passed"]) == ("failed", "assert step.voltage_v.min() > 5", False)
    assert "where" not in first["found"]
