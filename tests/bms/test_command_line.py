import json
from pathlib import Path

import numpy as np
import pytest
from support import linear_cell, read_events, read_samples

import hal

pytestmark = pytest.mark.slow

SMALLEST = """
name = "One cycle"
initial_soc = "80 %"
steps = ["Discharge at 1C until 3.0 V", "Rest for 10 min", "Charge at C/2 until 4.2 V", "Hold at 4.2 V until C/20"]
"""


@pytest.mark.parametrize(
    ("arguments", "final_soc"),
    [(["udds"], 0.1), (["pulse", "--series", "3"], 0.1), (["cccv", "--cell", "lfp-26650"], 1), (["cccv"], 1)],
)
def test_a_bundled_scenario_leaves_a_full_run_folder(cli, arguments, final_soc):
    finished = cli("run", *arguments)
    (folder,) = Path("runs").iterdir()
    summary, samples = json.loads((folder / "summary.json").read_text()), read_samples(folder)
    assert (finished.status, summary["status"], summary["faults"]) == (0, "done", [])
    assert summary["samples"] == len(samples)
    assert np.mean(summary["final_soc_ref"]) == pytest.approx(final_soc, abs=0.01)
    assert read_events(folder)[-1]["kind"] == "end"
    assert "Plotly.newPlot" in (folder / "report.html").read_text(encoding="utf-8")
    errors = [
        samples[name.replace("ref", "est_default")] - samples[name] for name in samples.dtype.names if "ref" in name
    ]
    assert summary["estimators"]["default"]["rmse_pct"] == pytest.approx(
        100 * np.sqrt(np.mean(np.square(errors))), abs=1e-3
    )


def test_the_seed_decides_the_record(cli):
    Path("s.toml").write_text('steps = ["Drive US06"]')
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("run", "s.toml", "--series", 2, "--seed", seed, "--out", folder)
    a, b, c = (Path(folder, "samples.csv").read_bytes() for folder in "abc")
    assert a == b != c


def test_a_record_is_a_log_whose_replay_gives_the_same_estimates(cli):
    Path("s.toml").write_text(SMALLEST)
    shared = [
        "--cell",
        "nca-18650",
        "--parallel",
        2,
        "--estimator",
        "ekf",
        "--estimator",
        "ocv",
        "--initial-soc",
        "50%",
    ]
    ran = cli("run", "s.toml", "--series", 2, "--out", "a", "--json", *shared).json
    replayed = cli("replay", "a/samples.csv", "--json", *shared).json
    assert hal.read_log("a/samples.csv").soc_ref[0].mean() == pytest.approx(0.8)
    for name in ("ekf", "ocv"):
        for key in ("final_soc", "rmse_pct"):
            assert replayed["estimators"][name][key] == pytest.approx(ran["estimators"][name][key], abs=1e-4)


def test_an_overcharge_trips_and_ends_with_no_current(cli):
    Path("s.toml").write_text('steps = ["Charge at 1C for 3 hours"]')
    assert cli("run", "s.toml", "--start-soc", "70%", "--out", "a").status == 1
    samples = read_samples("a")
    assert [event["fault"] for event in read_events("a") if event["kind"] == "trip"] == ["over-voltage"]
    assert 4.25 < samples["voltage_v_1"].max() < 4.30
    assert abs(samples["current_a"][-1]) < 0.02


def test_a_users_own_strategy_runs_from_the_working_folder_with_tuning(cli):
    Path("my_fixed.py").write_text(
        "import estimators\n"
        "class Fixed(estimators.Estimator):\n"
        "    class Tuning(estimators.Estimator.Tuning):\n"
        "        level: float = 0.5\n"
        "    def update(self, dt_s, current_a, voltage_v, temperature_c):\n"
        "        return estimators.Estimate(self.tuning.level)\n"
    )
    Path("s.toml").write_text('steps = ["Rest for 5 s"]')
    summary = cli("run", "s.toml", "--estimator", "my_fixed:Fixed", "--set", "my_fixed:Fixed.level=0.9", "--json").json
    assert summary["estimators"]["my_fixed:Fixed"]["rmse_pct"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("kind", "name"), [("cells", "lfp-26650"), ("estimators", "ekf"), ("scenarios", "udds"), ("benches", "sim")]
)
def test_list_describes_each_name(cli, kind, name):
    listed = {entry["name"]: entry["description"] for entry in cli("list", kind, "--json").json}
    assert name in listed
    assert all(listed.values())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "uds"], "Did you mean 'udds'"),
        (["run", "udds", "--cell", "nca"], "unknown cell"),
        (["run", "udds", "--estimator", "efk"], "Did you mean 'ekf'"),
        (["run", "udds", "--initial-soc", "80"], "--initial-soc"),
        (["run", "udds", "--series", "0"], "series"),
        (["run", "udds", "--set", "default.sensor_std_v=3 A"], "not a voltage"),
        (["run", "udds", "--set", "ukf.x=1"], "--estimator"),
        (["run", "udds", "--cell", "falls.toml"], "falls.toml: circuit.ocv_v: the OCV falls"),
        (["run", "unit.toml"], "unit.toml: step 1"),
        (["run", "udds", "--out", "."], "never overwritten"),
        (["replay", "short.csv", "--cell", "nca-18650"], "voltage"),
        (["replay", "pack.csv", "--cell", "nca-18650"], "about 12 V"),
        (["replay", "gone.csv", "--cell", "nca-18650"], "gone.csv"),
        (["fit", "--ocv", "pack.csv", "--dynamic", "pack.csv", "--out", "new.toml"], "A fit needs 30"),
        (["fit", "--ocv", "pack.csv", "--dynamic", "pack.csv", "--out", "pack.csv"], "one of the inputs"),
        (["report", "."], "not a run folder"),
        (["list", "cell"], "Did you mean 'cells'"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(cli, arguments, cause):
    linear_cell({"ocv_v": {"soc": [0, 0.5, 1], "values": [3, 3.75, 4]}}).save("falls.toml")
    Path("falls.toml").write_text(Path("falls.toml").read_text().replace("3.75", "4.1"))
    Path("unit.toml").write_text('steps = ["Rest for 3 V"]')
    Path("short.csv").write_text("time_s,current_a\n0,1\n1,1\n")
    Path("pack.csv").write_text("time_s,current_a,voltage_v\n0,0,12\n1,0,12\n")
    before = sorted(Path().rglob("*"))
    finished = cli(*arguments)
    assert (finished.status, finished.out) == (2, "")
    assert cause in finished.err
    assert sorted(Path().rglob("*")) == before


def test_names_stay_text_in_the_report_and_the_terminal(cli):
    Path("s.toml").write_text('name = "</script><b>[red]x\\u001b[2J"\nsteps = ["Rest for 5 s"]')
    finished = cli("run", "s.toml", "--out", "a")
    assert "[red]x\\x1b[2J" in finished.out
    assert "</script><b>" not in Path("a/report.html").read_text(encoding="utf-8")
