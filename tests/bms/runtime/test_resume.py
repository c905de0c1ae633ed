"""Runs that are interrupted, on a simulation and over a link, and go on."""

import json
import shutil
import signal
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from emulators import needs_pty, process, served, wait_for
from support import ROOT, events_of, linear_cell, read_events, read_samples

import bms
import estimators
import hal
import scenarios
from cells import InputError
from scenarios import Record, Repeat, Scenario

pytestmark = [pytest.mark.slow, needs_pty]
CELL = linear_cell()
ARMED = ["--cell", "nca-18650", "--arm"]


def interrupting(at_s):
    """An estimator that presses Ctrl-C once, at a time since its run began."""
    pressed = []

    class Steady(estimators.Estimator):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            self.time_s = getattr(self, "time_s", 0.0) + dt_s
            if self.time_s >= at_s and not pressed:
                pressed.append(True)
                raise KeyboardInterrupt
            return estimators.Estimate(0.5)

    return ["coulomb", Steady]


@contextmanager
def bench_of(kind):
    """Yields a function that runs on it anew, and one that gives the cell's true SOC."""
    if kind == "sim":
        opened = []

        def run(scenario, **options):
            with hal.open_bench("sim", cell=CELL, start_soc=0.5) as bench:
                opened.append(bench)
                return bms.run(scenario, bench, cell=CELL, **options)

        yield run, lambda: opened[-1].reference_soc()[0]
        return
    with served("serial", CELL, lockstep=True, start_soc=0.5) as (address, rig):

        def run(scenario, **options):
            with hal.open_bench(address) as bench:
                return bms.run(scenario, bench, cell=CELL, **{"arm": True, "start_soc": 0.5, **options})

        yield run, lambda: rig.plant.soc[0]


def broken_off(run, scenario, at_s, folder):
    options = {"estimator": interrupting(at_s)}
    with pytest.raises(KeyboardInterrupt):
        run(scenario, out=folder, **options)
    return {"resume": folder, **options}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".html"}


@pytest.mark.parametrize("recorded", [False, True])
def test_a_run_on_a_board_resumes_whether_or_not_its_release_recorded_the_boards_soc(recorded, tmp_path):
    reports = iter([recorded, True])
    with served("serial", CELL, lockstep=True, start_soc=0.5) as (address, _):

        def run(scenario, **options):
            with hal.open_bench(address) as bench:
                bench.info = replace(bench.info, reports_soc=next(reports))
                return bms.run(scenario, bench, cell=CELL, arm=True, start_soc=0.5, **options)

        scenario = Scenario("timed", ["Discharge at 2 A for 30 s"])
        result = run(scenario, **broken_off(run, scenario, 13, tmp_path / "a"))
    assert (result.status, "board_soc" in result.samples) == ("done", recorded)


def branching():
    total_ah = 0
    while total_ah < 0.1:
        total_ah += (
            yield ["Discharge at 4 A for 20 s", Repeat(["Rest for 3 s", "Charge at 1 A for 4 s"], 2)]
        ).charge_ah
        yield Record("So far", total_ah, "Ah")


STEPS = {
    "timed": ["Discharge at 2 A for 60 s", "Rest for 10 s", "Charge at 1 A for 60 s"],
    "stops": ["Discharge at 4 A until 50 mAh", "Discharge at 2 A until 45 %"],
    "repeats": [
        Repeat([Repeat(["Discharge at 4 A for 7 s", "Rest for 2 s"], 3), "Charge at 2 A for 5 s"], duration=150)
    ],
    "last round": [Repeat(["Discharge at 2 A for 70 s", "Charge at 1 A for 60 s"], duration=20, finish_round=True)],
    "drive": ["Drive US06 at 2C for 150 s"],
    "hold": ["Hold at 3.52 V until 0.3 A"],
    "script": branching,
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("kind", ["sim", "served"])
def test_a_resumed_run_moves_the_charge_of_an_unbroken_one_in_one_record(kind, name, tmp_path):
    scenario = Scenario(name, STEPS[name], checks=[{"signal": "voltage_v", "min": 3}])
    with bench_of(kind) as (run, true_soc):
        whole, whole_soc = run(scenario, estimator="coulomb").summary, true_soc()
    with bench_of(kind) as (run, true_soc):
        again = broken_off(run, scenario, 13, tmp_path / "a")
        before = (tmp_path / "a" / "samples.csv").read_bytes()
        with pytest.raises(KeyboardInterrupt):
            run(scenario, **{**again, "estimator": interrupting(30 if kind == "sim" else 20)})
        result, soc = run(scenario, **{**again, "estimator": interrupting(1e9)}), true_soc()
    # Ctrl-C comes between a sample and its row, so over a link one period's charge goes unseen each time.
    slack_ah = 0 if kind == "sim" else 2.1 * 4 / 3600 + 0.003 * (name == "hold")
    assert (result.status, result.summary["skipped_steps"]) == ("done", [])
    assert 2 * soc == pytest.approx(2 * whole_soc, abs=slack_ah + 1e-12)
    for key in ("discharged_ah", "charged_ah"):
        assert result.summary[key] == pytest.approx(whole[key], abs=slack_ah + 1e-6)
    assert [each["value"] for each in result.summary["figures"]] == pytest.approx(
        [each["value"] for each in whole["figures"]], abs=2e-4
    )
    samples = read_samples(tmp_path / "a")
    assert (tmp_path / "a" / "samples.csv").read_bytes().startswith(before)
    assert (len(samples), np.all(np.diff(samples["time_s"]) > 0)) == (result.summary["samples"], True)
    assert samples["soc_est_coulomb_1"][-1] == pytest.approx(soc, abs=0.004)
    assert sorted(path.name for path in (tmp_path / "a").iterdir()) == [
        "events.jsonl",
        "report.html",
        "samples.csv",
        "summary.json",
    ]


@pytest.mark.parametrize("kind", ["sim", "served"])
@pytest.mark.parametrize("change", ["Discharge at 3 A for 9 s", None])
def test_a_script_that_asks_for_other_steps_is_refused_and_nothing_is_lost(kind, change, tmp_path):
    asked = ["Rest for 5 s", "Discharge at 2 A for 9 s", "Rest for 50 s"]

    def script():
        for each in asked:
            if each is None:
                return
            yield each

    scenario = Scenario("s", script)
    with bench_of(kind) as (run, _):
        again = broken_off(run, scenario, 30, tmp_path / "a")
        before, asked[1] = contents(tmp_path / "a"), change
        with pytest.raises(InputError, match=r"now asks for .* where the record has .*Discharge at 2 A for 9 s"):
            run(scenario, **again)
        assert contents(tmp_path / "a") == before
        asked[1] = "Discharge at 2 A for 9 s"
        assert run(scenario, **again).passed


def test_a_script_is_given_its_recorded_results_and_can_be_mended_after_its_error(tmp_path):
    seen, divisor = [], [0]

    def script():
        seen.append((yield "Discharge at 2 A for 9 s"))
        yield Record("R", 1 / divisor[0])
        seen.append((yield "Rest for 3 s"))

    with bench_of("served") as (run, true_soc):
        with pytest.raises(InputError, match="ZeroDivisionError"):
            run(Scenario("s", script), out=tmp_path / "a")
        divisor[0] = 4
        result = run(Scenario("s", script), resume=tmp_path / "a")
        assert true_soc() == pytest.approx(0.5 - 0.005 / 2)
    assert (repr(seen[1]), seen[2].interrupted, result.summary["figures"][0]["value"]) == (repr(seen[0]), False, 0.25)


def test_resuming_arms_afresh_and_refuses_what_has_changed(tmp_path):
    scenario = Scenario("s", ["Discharge at 2 A for 60 s"])
    with bench_of("served") as (run, _):
        again = broken_off(run, scenario, 10, tmp_path / "a")
        before = contents(tmp_path / "a")
        for other, changes, cause in (
            (scenario, {"arm": False}, "arm it"),
            (Scenario("s", ["Discharge at 3 A for 60 s"]), {}, "scenario.steps was"),
            (scenario, {"estimator": "ekf"}, "estimators was"),
            (scenario, {"pack": {"protection": {"over-voltage": {"enabled": False}}}}, "pack.protection"),
            (scenario, {"out": tmp_path / "b"}, "its own folder"),
        ):
            with pytest.raises(InputError, match=cause):
                run(other, **{**again, **changes})
        assert contents(tmp_path / "a") == before
    with bench_of("sim") as (run, _), pytest.raises(InputError, match="was on serial"):
        run(scenario, **again)
    with served("serial", CELL, lockstep=True, start_soc=0.9) as (address, rig), hal.open_bench(address) as bench:
        for _ in range(2):  # the first attempt's readings must not become what the second expects
            with pytest.raises(InputError, match="used or changed"):
                bms.run(scenario, bench, cell=CELL, arm=True, start_soc=0.5, **again)
        assert rig.plant.soc == pytest.approx(0.9)
    with served("serial", CELL, lockstep=True, start_soc=0.497) as (address, rig), hal.open_bench(address) as bench:
        result = bms.run(scenario, bench, cell=CELL, arm=True, start_soc=0.5, **again)
        assert result.summary["discharged_ah"] == pytest.approx(2 * 60 / 3600, rel=0.005)
    with bench_of("served") as (run, _), pytest.raises(InputError, match="nothing to resume"):
        run(scenario, **again)


def test_what_went_wrong_before_the_interruption_still_counts(tmp_path):
    scenario = Scenario("s", ["Discharge at 5 A for 3 s", "Rest for 30 s"], checks=[{"signal": "current_a", "max": 4}])
    with bench_of("served") as (run, _):
        assert run(scenario, **broken_off(run, scenario, 20, tmp_path / "a")).status == "failed"


def test_a_trip_needs_a_reset_to_go_on_and_stays_the_verdict(tmp_path):
    scenario = Scenario("s", ["Discharge at 2 A for 20 s", "Rest for 3 s"])
    options = {"pack": {"protection": {"discharge-over-current": {"trip": 1, "debounce_s": 15}}}}
    with bench_of("served") as (run, _):
        assert run(scenario, out=tmp_path / "a", **options).status == "tripped"
        with pytest.raises(InputError, match="trip in force: discharge-over-current"):
            run(scenario, resume=tmp_path / "a", **options)
        result = run(scenario, resume=tmp_path / "a", reset_trips=True, **options)
    assert (result.status, result.summary["skipped_steps"]) == ("tripped", [])


def test_a_simulation_that_no_longer_repeats_its_record_is_refused(tmp_path):
    def scenario(sentence):
        (step,) = Scenario("s", [sentence]).steps
        step._sentence = "Rest for 1 s"  # as if the software had changed what the same words do
        return Scenario("s", [step])

    with bench_of("sim") as (run, _):
        again = broken_off(run, scenario("Discharge at 1 A for 99 s"), 30, tmp_path / "a")
        before = contents(tmp_path / "a")
        for step in ("Discharge at 2 A for 99 s", "Discharge at 1 A for 10 s"):
            with pytest.raises(InputError, match="no longer gives the samples"):
                run(scenario(step), **again)
            assert contents(tmp_path / "a") == before


@pytest.mark.parametrize("scripted", [False, True])
def test_a_changed_profile_is_refused(scripted, tmp_path):
    def steps():
        yield scenarios.Follow(tmp_path / "p.csv")

    (tmp_path / "p.csv").write_text("time_s,current_a\n0,1\n100,0\n")
    with bench_of("served") as (run, _):
        again = broken_off(run, Scenario("s", steps if scripted else steps()), 30, tmp_path / "a")
        (tmp_path / "p.csv").write_text("time_s,current_a\n0,-3\n100,0\n")
        with pytest.raises(InputError, match="changed"):
            run(Scenario("s", steps if scripted else steps()), **again)


@pytest.mark.parametrize(
    ("name", "kept"), [("progress.jsonl", 0), ("progress.jsonl", 1), ("samples.csv", 1), ("samples.csv", 9)]
)
def test_a_folder_whose_files_disagree_is_refused(name, kept, tmp_path):
    scenario = Scenario("s", ["Discharge at 2 A for 20 s", "Rest for 50 s"])
    with bench_of("served") as (run, _):
        again, path = broken_off(run, scenario, 30, tmp_path / "a"), tmp_path / "a" / name
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:kept]))
        with pytest.raises(InputError, match=f"{name} is missing"):
            run(scenario, **again)


def in_a_pulse(folder, after):
    rows = (folder / "samples.csv").read_text().splitlines()[1:-1] if (folder / "samples.csv").exists() else []
    return len(rows) > after and float(rows[-1].split(",")[1]) > 5


def test_the_designs_script_is_killed_over_bms_serve_and_resumed_from_the_command_line(cli):
    shutil.copy(ROOT / "examples" / "scripts" / "pulses.py", ".")
    kept = "--junit", "a.xml", "--state", "state.json"
    serve = "serve", "--lockstep", "--start-soc", 0.5
    with process(*serve) as server:
        whole = cli("run", "pulses.py", "--bench", server.stdout.readline().strip(), *ARMED, "--json").json
    with process(*serve) as server:
        address = server.stdout.readline().strip()
        with process("run", "pulses.py", "--bench", address, *ARMED, "--out", "a", *kept) as client:
            while True:  # stopped, so that it is known to be in the middle of a pulse
                wait_for(lambda: in_a_pulse(Path("a"), 300))
                client.send_signal(signal.SIGSTOP)
                if in_a_pulse(Path("a"), 300):
                    break
                client.send_signal(signal.SIGCONT)
            client.kill()
        assert json.loads(Path("a/summary.json").read_text())["status"] == "running"
        for name in ("samples.csv", "events.jsonl", "progress.jsonl"):
            with Path("a", name).open("a") as file:
                file.write("12.5")  # half a line
        assert "arm" in cli("run", "--resume", "a").err
        Path("elsewhere").mkdir()
        with chdir("elsewhere"):
            resumed = cli("run", "--resume", "../a", "--arm", "--json").json
    assert (list(Path("elsewhere").iterdir()), 'errors="0"' in Path("a.xml").read_text()) == ([], True)
    assert (whole["status"], resumed["status"], resumed["samples"]) == ("done", "done", len(read_samples("a")))
    assert resumed["discharged_ah"] == pytest.approx(whole["discharged_ah"], rel=0.005)
    assert read_events("a")[-1]["status"] == "done"


def test_a_killed_simulation_resumes_to_the_very_record_of_an_unbroken_one(cli):
    flags = "udds", "--realistic", "--series", 2, "--seed", 3, "--estimator", "ekf", "--set", "ekf.sensor_std_v=0.004"
    with process("run", *flags, "--out", "a") as first:
        wait_for(lambda: Path("a/samples.csv").exists() and Path("a/samples.csv").stat().st_size > 50_000)
        first.send_signal(signal.SIGSTOP)
        assert "still going on" in cli("run", "--resume", "a").err
    assert "bench.seed was 3" in cli("run", "--resume", "a", "--seed", 4).err
    resumed, whole = cli("run", "--resume", "a", "--json").json, cli("run", *flags, "--out", "b", "--json").json
    assert Path("a/samples.csv").read_bytes() == Path("b/samples.csv").read_bytes()
    assert [each for each in read_events("a") if each["message"] != "the run was resumed"] == read_events("b")
    assert resumed["estimators"] == whole["estimators"]


def test_the_current_that_flows_until_a_watchdog_acts_is_counted(nca, tmp_path):
    (tmp_path / "s.toml").write_text('steps = ["Discharge at 6 A for 6 s"]')
    with served("serial", nca, period_s=0.1, start_soc=0.5) as (address, rig):
        with process("run", "s.toml", "--bench", address, *ARMED, "--out", "a", cwd=tmp_path):
            wait_for(lambda: in_a_pulse(tmp_path / "a", 15))
        wait_for(lambda: rig._watchdog_tripped)
        with hal.open_bench(address) as bench:
            result = bms.run(scenarios.load(tmp_path / "s.toml"), bench, cell=nca, arm=True, resume=tmp_path / "a")
        true_as = 3600 * nca.capacity_ah * (0.5 - rig.plant.soc[0])
    assert (true_as, 3600 * result.summary["discharged_ah"]) == pytest.approx((36, 36), abs=3)  # the watchdog's is 12
    assert "has been resumed" in events_of(result, "alert")[-1]["message"]
