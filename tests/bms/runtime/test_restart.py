"""What survives a kill, a restart and a full disk."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from emulators import needs_pty, process, served, wait_for
from support import events_of, read_samples, simulate

import cells
import hal
from bms.record.folder import RunFolder
from cells import InputError
from hal import Command

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("cell", ["nca-18650", "lfp-26650"])
def test_after_a_kill_the_record_is_drawn_and_the_state_resumes(cli, cell):
    Path("long.toml").write_text('steps = ["Discharge at 1C until 60 %", "Rest for 100 days"]')
    Path("rest.toml").write_text('steps = ["Rest for 1 min"]')

    def saved_soc():
        return json.loads(Path("state.json").read_text())["soc"][0]

    with process("run", "long.toml", "--cell", cell, "--state", "state.json", "--out", "a") as running:
        wait_for(lambda: Path("state.json").exists() and saved_soc() < 0.62)
        running.kill()
    last = read_samples("a")[-1]
    assert cli("report", "a").status == 0
    assert "Not finished" in Path("a/report.html").read_text(encoding="utf-8")
    resumed = cli(
        "run", "rest.toml", "--cell", cell, "--state", "state.json", "--start-soc", last["soc_ref_1"], "--out", "b"
    )
    assert "fits the cells' voltages" in resumed.err
    assert read_samples("b")["soc_est_default_1"] == pytest.approx(last["soc_est_default_1"], abs=0.005)


@needs_pty
def test_a_killed_live_run_has_recorded_its_last_second(nca, tmp_path):
    (tmp_path / "s.toml").write_text('steps = ["Discharge at 1C for 10 min"]')
    with served("serial", nca, period_s=0.05) as (address, rig):
        arguments = "run", "s.toml", "--bench", address, "--cell", "nca-18650", "--arm", "--out", "a"
        with process(*arguments, cwd=tmp_path) as client:
            wait_for(lambda: rig._command.setpoint.value > 0)
            first_tick = rig._ticks
            time.sleep(2.3)
            client.kill()
            flowed_s = (rig._ticks - first_tick) * 0.05
    assert np.sum(hal.read_log(tmp_path / "a" / "samples.csv").current_a > 1) * 0.05 > flowed_s - 1


@needs_pty
def test_a_full_disk_stops_the_bench_and_leaves_whole_rows(nca, tmp_path):
    (tmp_path / "s.toml").write_text('steps = ["Discharge at 1C for 1 h"]')
    simulate(["Rest for 1 s"], nca)  # so that the limit below does not fall on the compiler's cache
    full = "import resource, bms.cli; resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)); bms.cli.main()"
    with served("serial", nca, True) as (address, rig):
        arguments = ["run", "s.toml", "--bench", address, "--cell", "nca-18650", "--arm", "--out", "a"]
        ended = subprocess.run([sys.executable, "-c", full, *arguments], cwd=tmp_path, capture_output=True, text=True)
        wait_for(lambda: rig._command == Command(), timeout_s=10)
        assert (rig._watchdog_tripped, rig._ticks < 3600) == (False, True)
    assert (ended.returncode, "cannot write" in ended.stderr, "Traceback" in ended.stderr) == (3, True, False)
    assert (tmp_path / "a" / "samples.csv").read_bytes().endswith(b"\n")
    assert json.loads((tmp_path / "a" / "summary.json").read_text())["status"] == "record-failed"


def test_state_carries_lfp_across_its_plateau_where_the_voltage_cannot(tmp_path):
    lfp, state = cells.load("lfp-26650"), tmp_path / "state.json"
    first = simulate(["Discharge at 1C until 45 %"], lfp, soc=1, state=state)
    again = simulate(["Drive US06"], lfp, soc=0.45, state=state)
    assert again.summary["estimators"]["default"]["max_pct"] < 0.5
    assert (
        again.samples["soc_std_default"][0]
        < 0.2 * simulate(["Rest for 1 s"], lfp, soc=0.45).samples["soc_std_default"][0]
    )
    assert again.summary["health"]["capacity_std"] <= first.summary["health"]["capacity_std"]


def test_a_state_that_the_resting_voltage_contradicts_is_set_aside(nca, tmp_path):
    simulate(["Rest for 1 min"], nca, soc=0.5, state=tmp_path / "state.json")
    result = simulate(["Rest for 1 min"], nca, soc=0.65, state=tmp_path / "state.json")
    assert "saved SOC is set aside" in result.summary["warnings"][0]
    assert result.summary["estimators"]["default"]["max_pct"] < 0.5


def test_another_estimator_takes_the_saved_soc_as_its_guess(nca, tmp_path):
    simulate(["Rest for 1 s"], nca, estimator="coulomb", initial_soc=0.51, state=tmp_path / "state.json")
    result = simulate(["Rest for 1 s"], nca, estimator=["ekf", "coulomb"], state=tmp_path / "state.json")
    assert "ekf takes only a first guess" in events_of(result, "note")[0]["message"]
    assert result.summary["estimators"]["coulomb"]["final_soc"] == pytest.approx([0.51])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:50], "damaged"),
        (lambda text: "[1]", "table of keys"),
        (lambda text: text.replace('"series": 1', '"series": 2'), "state of 2 linear cells"),
        (lambda text: text.replace('"format": 2', '"format": 99', 1), "Upgrade"),
        (lambda text: text.replace('"capacity": [[', '"capacity": [[-'), "damaged"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_left_alone(tmp_path, change, cause):
    simulate(["Rest for 1 s"], state=(state := tmp_path / "state.json"))
    state.write_text(text := change(state.read_text()))
    with pytest.raises(InputError, match=cause):
        simulate(["Rest for 1 s"], state=state)
    assert state.read_text() == text


def test_the_record_has_each_number_as_python_would_write_it(tmp_path):
    random = np.random.default_rng(0)
    values = random.normal(0, 1, 3000) * 10.0 ** random.integers(-8, 17, 3000)
    rows = np.r_[values, 0.9999996, -9.9999999, -1e-9, 0, 1.7e9 + 0.25, np.nan].reshape(-1, 3)
    folder = RunFolder(tmp_path / "run", "abc")
    folder.add_rows(rows)
    folder.close()
    expected = [",".join(f"{value:z.6f}".replace("nan", "") for value in row) for row in rows]
    assert (tmp_path / "run" / "samples.csv").read_text().splitlines() == ["a,b,c", *expected]
