import csv
import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from support import linear_cell

from bms.studies.results import tidy, write_table
from bms.studies.study import Study

pytestmark = pytest.mark.slow

STUDY = """
draws = {draws}
[fixed]
scenario = "short.toml"
initial_soc = 0.5
[grid]
estimator = ["default", "ekf"]
ekf.soc_noise = [1e-5, 1e-4]
[random]
start_soc = {{ uniform = ["30 %", "90 %"] }}
current_offset_a = {{ normal = [0, "50 mA"] }}
"""
FRAGILE = """
import os, estimators
class Fragile(estimators.Estimator):
    def update(self, dt_s, current_a, voltage_v, temperature_c):
        if self.tuning.seed == 1:
            raise ValueError("=1+1")
        if self.tuning.seed == 2:
            os._exit(1)
        return estimators.Estimate(self.soc * (100 if self.tuning.seed == 3 else 1))
"""


def write_study(text):
    Path("short.toml").write_text('steps = ["Discharge at 1C for 1 min"]')
    Path("study.toml").write_text(text)


def results(folder):
    with (Path(folder) / "results.csv").open() as file:
        return list(csv.DictReader(file))


def wait_for_cases(folder, count):
    journal, deadline = Path(folder) / "cases.jsonl", time.monotonic() + 240
    while not journal.exists() or journal.read_text().count("\n") < count:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_random_values_follow_their_laws_and_every_grid_point_meets_the_same():
    laws = {"ambient_c": {"normal": ["300 K", "5 K"]}, "ekf.soc_noise": {"log_uniform": [1e-6, 1e-2]}}
    study = Study({"draws": 1000, "grid": {"cell": ["a", "b"]}, "random": laws})
    cases = [study.values(number + 1) for number in range(len(study))]
    warmth_c = np.array([case["ambient_c"] for case in cases])
    assert (warmth_c.mean(), warmth_c.std()) == pytest.approx((26.85, 5), abs=0.5)
    assert np.median(np.log10([case["ekf.soc_noise"] for case in cases])) == pytest.approx(-4, abs=0.2)
    assert [{**case, "cell": "b"} for case in cases[::2]] == cases[1::2]


def test_a_sweep_resumes_and_repeats_a_case(cli):
    """benchmarks/campaigns.py goes on to get the same results from a cluster that loses a worker."""
    write_study(STUDY.format(draws=30))
    with subprocess.Popen(
        [sys.executable, "-m", "bms", "sweep", "study.toml", "--out", "here", "--jobs", "1"]
    ) as first:
        wait_for_cases("here", 3)
        first.send_signal(signal.SIGINT)
    assert first.returncode == 130
    with Path("here/cases.jsonl").open("a") as file:
        file.write('{"case": 9')
    resumed = cli("sweep", "study.toml", "--out", "here", "--json").json
    assert (resumed["statuses"], 0 < resumed["ran"] <= 87) == ({"done": 90}, True)  # `default` has no ekf.soc_noise

    again = cli("sweep", "study.toml", "--case", 5, "--json").json
    assert again["estimators"]["ekf"]["rmse_pct"] == float(results("here")[4]["rmse_pct"])

    write_study(STUDY.format(draws=31))
    assert "another study" in cli("sweep", "study.toml", "--out", "here").err


def test_a_case_that_fails_or_kills_its_process_ends_only_itself(cli):
    Path("fragile.py").write_text(FRAGILE)
    write_study(
        '[fixed]\nscenario = "short.toml"\nestimator = "fragile:Fragile"\n'
        '[grid]\n"fragile:Fragile.seed" = [0, 1, 2, 3, 4]'
    )
    assert cli("sweep", "study.toml", "--out", "out").status == 1
    assert [row["status"] for row in results("out")] == ["done", "error", "error", "failed", "done"]
    assert "died" in results("out")[2]["reason"]
    Path("fragile.py").write_text(FRAGILE + "# changed")
    assert "were changed" in cli("sweep", "study.toml", "--out", "out").err


def test_a_sweep_leaves_tripped_cases_out_of_its_figures_and_warns_of_the_wrong_cell(cli):
    write_study('[fixed]\nscenario = "short.toml"\n[grid]\nambient_c = [25, 70]')
    summary = cli("sweep", "study.toml", "--out", "out", "--jobs", 1, "--json").json
    assert set(summary["rmse_pct"].values()) == {float(results("out")[0]["rmse_pct"])}
    assert summary["warnings"] == ["1 of the cases ended early or have no score. The figures leave them out."]
    assert "own model" in summary["score_note"]

    Path("log.csv").write_text("time_s,current_a,voltage_v,soc_ref\n0,0,4.1,0.9\n1,0,4.1,0.9\n")
    linear_cell().save("low.toml")  # it is full at 4 V
    write_study('[fixed]\nlog = "log.csv"\ncell = "low.toml"\nestimator = "coulomb"')
    assert "100 mV RMS" in cli("sweep", "study.toml", "--jobs", 1).err
    assert "mV RMS" in cli("compare", "log.csv", "--cell", "low.toml", "--estimator", "coulomb").err
    assert cli("compare", "log.csv", "--cell", "low.toml", "--start-soc", 0.5).status == 2


def test_a_study_of_a_log_scores_as_its_replay_does_and_keeps_names_as_text(cli):
    write_study(
        '[grid]\nlog = ["=log.csv"]\n[fixed]\ncell = "nca-18650"\n'
        'current_gain = 1.5\nestimator = "coulomb"\ninitial_soc = 1'
    )
    assert cli("run", "short.toml", "--out", "run").status == 0
    Path("run/samples.csv").rename("=log.csv")
    assert cli("sweep", "study.toml", "--out", "out").status == 0
    (row,) = results("out")
    assert row["log"] == "'=log.csv"
    assert float(row["max_pct"]) == pytest.approx(100 * 0.5 / 60, rel=0.03)  # half of a minute at 1C
    replayed = json.loads(cli("sweep", "study.toml", "--case", 1, "--json").out)
    assert replayed["estimators"]["coulomb"]["rmse_pct"] == pytest.approx(float(row["rmse_pct"]), abs=2e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[fixed]\nscenario = "udds"\nambient = 5', "Did you mean 'ambient_c'"),
        ('[fixed]\nscenario = "udds"\n[grid]\ndefault.soc_nois = [1]', "Did you mean 'soc_noise'"),
        ('[fixed]\nscenario = "udds"\n[random]\nstart_soc = { uniforn = [0, 1] }', "Did you mean 'uniform'"),
        ('[fixed]\nlog = "a.csv"', "needs its cell"),
        ('[grid]\nscenario = "udds"', "must be a list"),
        ('[grid]\ncell = ["lfp-26650"]', "either a scenario or a log"),
    ],
)
def test_a_bad_study_is_refused_before_any_case_runs(cli, text, cause):
    write_study(text)
    refused = cli("sweep", "study.toml")
    assert (refused.status, cause in refused.err, Path("runs").exists()) == (2, True, False), refused.err


def test_control_characters_stay_out_of_a_table_of_results(tmp_path):
    write_table(tidy([{"a\x1b": "=1\x00\n\x1b[2J", "b": None}]), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "a\\x1b,b\n'=1\\x00\\n\\x1b[2J,\n"


@pytest.mark.slow
def test_a_dask_scheduler_runs_a_sweep_and_is_named_when_it_has_no_workers_or_stops(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("bms.studies.workers._WORKERS_S", 1)
    write_study('[fixed]\nscenario = "short.toml"\n[grid]\nambient_c = [20, 25]')
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False, "n_workers": 0}
    with distributed.LocalCluster(threads_per_worker=1, **local) as cluster:
        sweep = "sweep", "study.toml", "--scheduler", cluster.scheduler_address, "--out"
        assert "has had no workers" in cli(*sweep, "a").err
        cluster.scale(1)
        monkeypatch.setattr("bms.studies.workers._WORKERS_S", 30)
        assert (cli(*sweep, "a").status, len(results("a"))) == (0, 2)
        cluster.scale(0)
        stopping = threading.Timer(2, lambda: cluster.sync(cluster.scheduler.close))
        stopping.start()
        assert "has stopped" in cli(*sweep, "b").err
        stopping.join()
