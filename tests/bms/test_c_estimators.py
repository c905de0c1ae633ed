"""A path to C, wherever an estimator is named."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from c_code import CRASH, HANG, counter, processes_of
from emulators import served, wait_for
from live_rig import Rig
from support import linear_cell, read_events, simulate

import bms
import hal
import scenarios
from bms.studies.ranking import run_trials
from cells import InputError
from hal import Command

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="names Linux's signals and files")]
STEPS = ["Discharge at 2 A for 36 s", "Rest for 2 s"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    Path("short.toml").write_text(f"initial_soc = 0.5\nsteps = {STEPS}")


def constant(path, soc):
    return counter(path, f"*soc = {soc}")


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_any_path_is_a_name_in_the_record_and_the_record_is_a_log(cli):
    paths = ["a/soc.c", 'b, "v=1.2"; x/soc.c', "current (A)/voltage_1.c"]
    names = [paths[0], "b_ _v=1.2__ x/soc.c", paths[2]]
    chosen = [word for n, path in enumerate(paths) for word in ("--estimator", constant(path, (n + 1) / 4))]
    tuned = "--set", f"{paths[1]}.timeout_s=7 s", "--set", f"{names[1]}.seed=3"
    summary = cli("run", "short.toml", *chosen, *tuned, "--out", "r", "--json").json
    assert (list(summary["estimators"]), summary["settings"]["estimators"][names[1]]) == (
        names,
        {"seed": 3, "timeout_s": 7},
    )
    assert [float(rows_of("r/samples.csv")[-1][f"soc_est_{name}_1"]) for name in names] == [0.25, 0.5, 0.75]
    assert '"' not in Path("r/samples.csv").read_text()
    assert Path("r/report.html").exists()
    replayed = cli("replay", "r/samples.csv", "--cell", "nca-18650", *chosen, "--json").json
    assert replayed["estimators"][names[0]]["rmse_pct"] == pytest.approx(
        summary["estimators"][names[0]]["rmse_pct"], abs=0.01
    )


def test_single_cells_take_paths_and_a_crash_names_the_packs_cell(cli):
    constant("packs/mine.c", 0.25)
    Path("packs/pack.toml").write_text('[strategies]\n2 = "mine.c"')
    arguments = "run", "short.toml", "--series", 3, "--pack", "packs/pack.toml", "--set", "mine.c.timeout_s=9"
    assert cli(*arguments, "--out", "r").status == 0
    assert float(rows_of("r/samples.csv")[-1]["soc_est_mixed_2"]) == 0.25
    with pytest.raises(InputError, match=r"at step 5 \(.*\) of cell 3"):
        simulate(STEPS, bench={"series": 3}, pack={"strategies": {3: counter("bad.c", f"if (s->steps == 5) {CRASH}")}})


def test_the_compilers_errors_keep_their_lines(cli):
    counter("my code.c", "nonsense += 1")
    Path("study.toml").write_text('[fixed]\nscenario = "short.toml"\nestimator = "my code.c"')
    for finished in (cli("run", "short.toml", "--estimator", "my code.c"), cli("sweep", "study.toml")):
        lines = finished.err.splitlines()
        assert (finished.status, lines[0].endswith("my code.c does not compile.")) == (2, True)
        assert any("my code.c:18:5: error:" in line and "nonsense" in line for line in lines[1:])


def test_what_c_prints_stays_out_of_json(capfd):
    before = set(processes_of(os.getpid()))
    result = simulate(STEPS, estimator=counter("mine.c", 'printf("step %d %d\\n", s->steps, getchar())'))
    out, err = capfd.readouterr()
    assert (result.passed, out, "step 30 -1\n" in err, set(processes_of(os.getpid())) - before) == (
        True,
        "",
        True,
        set(),
    )


def test_a_state_file_carries_it_on():
    options = {"estimator": counter("mine.c"), "state": "state.json"}
    first = simulate(STEPS, initial_soc=0.5, **options).samples["soc_est_mine.c"]
    second = simulate(STEPS, soc=0.49, **options).samples["soc_est_mine.c"]
    assert (first[-1, 0], second[0, 0], second[-1, 0]) == pytest.approx((0.49, 0.49, 0.48), abs=1e-3)


def test_a_run_resumes_from_another_folder_but_not_with_other_code(cli, monkeypatch, tmp_path):
    source = counter("fw/mine.c", f'if (s->steps == 20 && getenv("FAIL")) {CRASH}').absolute()
    monkeypatch.setenv("FAIL", "1")
    assert cli("run", "short.toml", "--estimator", "fw/mine.c", "--out", "r").status == 2
    monkeypatch.delenv("FAIL")
    monkeypatch.chdir("fw")
    text = source.read_text()
    source.write_text(text.replace("7200", "3600"))
    assert "fw/mine.c has changed" in cli("run", "--resume", tmp_path / "r").err
    source.write_text(text)
    summary = cli("run", "--resume", tmp_path / "r", "--json").json
    assert (summary["status"], list(summary["estimators"])) == ("done", ["fw/mine.c"])


def test_a_comparison_fails_only_the_code_that_fails():
    cell, time_s = linear_cell(), np.arange(0.0, 600, 10)
    soc, voltage_v = cell.simulate(time_s, 2.0, initial_soc=0.9)
    log = hal.Log("made up", time_s, np.full(60, 2.0), voltage_v[:, None], soc_ref=soc[:, None])
    failing = [counter("step.c", CRASH), counter("init.c", init=CRASH), counter("hang.c", HANG)]
    tuning = {"hang.c": {"timeout_s": 0.2}}
    found = bms.compare(log, cell=cell, estimator=[*failing, counter("mine.c")], conditions="start", tuning=tuning)
    assert (found.ranking[0]["name"], found.ranking[0]["rmse_pct"]) == ("mine.c", pytest.approx(20, abs=0.01))
    starts = "step.c: soc_step crashed", "init.c: soc_init crashed", "hang.c: soc_step did not return"
    assert all(map(str.startswith, [row["error"] for row in found.ranking[1:]], starts))
    assert len(found.warnings) == 3


@pytest.mark.parametrize("value", ["NAN", "INFINITY"])
def test_where_it_gives_no_number_the_comparisons_plot_has_a_gap_and_not_an_error_of_zero(value):
    time_s = np.arange(0.0, 100, 10)
    log = hal.Log("made up", time_s, np.zeros(10), np.full((10, 1), 3.5), soc_ref=np.full((10, 1), 0.5))
    strategies = {"mine": counter("mine.c", f"*soc = s->steps > 4 ? {value} : 0.75f")}
    trial = next(run_trials(log, linear_cell(), strategies, 1, {}, ["start"]))
    assert (trial.errors[1, :3].tolist(), np.isnan(trial.errors[1, -3:]).all()) == ([0.25] * 3, True)


def write_study():
    constant("study/fw/good.c", 0.25), counter("study/bad.c", f"if (s->steps == 5) {CRASH}")
    Path("study/study.toml").write_text(
        '[fixed]\nscenario = "../short.toml"\n"fw/good.c".timeout_s = 9\n[grid]\nestimator = ["bad.c", "fw/good.c"]'
    )


def require_results(folder):
    bad, good = rows_of(f"{folder}/results.csv")
    assert (bad["status"], "soc_step crashed" in bad["reason"]) == ("error", True)
    assert (good["estimator"], good["status"], float(good["rmse_pct"])) == (
        "fw/good.c",
        "done",
        pytest.approx(24.5, abs=0.2),
    )


def test_a_sweep_finds_c_beside_its_file_and_notices_a_change(cli):
    write_study()
    assert cli("sweep", "study/study.toml", "--out", "s", "--jobs", 1).status == 1
    require_results("s")
    constant("study/fw/good.c", 0.5)
    assert "were changed" in cli("sweep", "study/study.toml", "--out", "s").err


def test_a_dask_worker_needs_no_copy_of_the_c(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    from bms.studies import workers

    write_study()
    run = workers.run_on_dask
    monkeypatch.setattr(workers, "run_on_dask", lambda *arguments: shutil.rmtree("study") or run(*arguments))
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False, "n_workers": 1}
    with distributed.LocalCluster(threads_per_worker=1, **local) as cluster:
        assert cli("sweep", "study/study.toml", "--out", "s", "--scheduler", cluster.scheduler_address).status == 1
    require_results("s")


def test_the_fixture_and_the_kit_look_beside_the_test():
    counter("suite/mine.c")
    Path("suite/test_it.py").write_text(
        "from estimators.testing import Contract\n"
        "class TestMine(Contract): strategy = 'mine.c'\n"
        "def test_seed_run(run_scenario):\n"
        "    result = run_scenario(['Rest for 2 s'], estimator='mine.c', tuning={'mine.c': {'seed': 1}})\n"
        "    assert list(result.summary['estimators']) == ['mine.c']\n"
    )
    done = subprocess.run([sys.executable, "-m", "pytest", "suite", "-k", "seed"], capture_output=True, text=True)
    assert "2 passed" in done.stdout, done.stdout


@pytest.mark.parametrize(("code", "said"), [(CRASH, "crashed"), (HANG, "did not return")], ids=["crash", "hang"])
def test_c_that_fails_under_load_stops_a_served_bench(code, said, nca):
    source = counter("mine.c", f"if (current_a > 2 && s->steps > 10) {code}")
    scenario = scenarios.Scenario("long", ["Discharge at 1C for 10 min"])
    with served("serial", nca, period_s=0.02, start_soc=0.5) as (address, rig), hal.open_bench(address) as bench:
        with pytest.raises(InputError, match=f"soc_step {said} .* at step") as raised:
            bms.run(scenario, bench, cell=nca, arm=True, estimator=source, out="r")
        wait_for(lambda: rig._command == Command(), timeout_s=10)
    assert (read_events("r")[-1]["status"], json.loads(Path("r/summary.json").read_text())["reason"]) == (
        "error",
        str(raised.value),
    )


def test_the_current_is_off_while_the_c_still_hangs(monkeypatch):
    rig = Rig(monkeypatch)
    source = counter("mine.c", f'if (current_a > 0.5) {{ fclose(fopen("hanging", "w")); {HANG}; }}')

    def let_time_pass_and_end_the_hang():
        wait_for(Path("hanging").exists)
        try:
            rig.stall(2)
            seen.append(rig.bench.flowing)
        finally:
            for child in set(processes_of(os.getpid())) - before:
                os.kill(child, signal.SIGKILL)

    seen, before = [], set(processes_of(os.getpid()))
    threading.Thread(target=let_time_pass_and_end_the_hang, daemon=True).start()
    with pytest.raises(InputError, match="soc_step was ended by SIGKILL"):
        rig.run(estimator=source, tuning={"mine.c": {"timeout_s": 60}})
    assert (seen, any(told.command.setpoint.value for told in rig.bench.told)) == ([False], True)


def test_a_negative_std_is_warned_of_and_not_shown():
    summary = simulate(STEPS, estimator=counter("mine.c", "*std = -0.1f")).summary
    assert summary["estimators"]["mine.c"]["final_soc_std"] == [None]
    assert any("mine.c gave a negative soc_std at 100 %" in each for each in summary["warnings"])


def test_a_header_that_is_not_found_comes_with_the_way_to_name_its_folder():
    with pytest.raises(InputError, match='CC="cc -Iinclude"'):
        simulate(STEPS, estimator=counter("mine.c", top='#include "board.h"'))
