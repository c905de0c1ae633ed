"""What was stored in format 2 still opens. `test_promises.py` has format 1."""

import json
import shutil
from pathlib import Path

import pytest
from emulators import needs_pty, served
from support import ROOT, read_samples

import cells
import hal
import scenarios
from bms.pack.settings import PackSettings
from bms.report.live.view import View
from cells.fitting.datasheet import Datasheet
from hal.registry import bench_options
from hal.scpi.instrument import Model

STORED = ROOT / "tests" / "stored"
READERS = {
    "circuit.toml": cells.load,
    "datasheet.toml": Datasheet.read,
    "scenario.toml": scenarios.load,
    "sim.toml": bench_options,
    "pack.toml": PackSettings.read,
    "supply.toml": Model.read,
}


@pytest.fixture(autouse=True)
def _version_2(cli):
    shutil.copytree(STORED / "2", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", READERS)
def test_a_newer_format_is_named_and_an_older_one_still_has_its_keys_checked(name):
    rest = (STORED / "1" / name).read_text().removeprefix("format = 1")
    for version, error in ((3, "up to 2, not 3. Upgrade"), (2, "new_key"), (1, "new_key")):
        Path("a.toml").write_text(f"format = {version}\nnew_key = 1{rest}")
        with pytest.raises(cells.InputError, match=error):
            READERS[name]("a.toml")


def test_a_cell_file_and_a_datasheet_keep_their_figures(cli):
    error = cells.load("circuit.toml").model_error
    assert (error.capacity_share, error.resistance_share, error.empty_share) == (0.05, 0.3, 0.02)
    assert cli("fit", "--datasheet", "datasheet.toml", "--out", "made.toml").status == 0
    made = cells.load("made.toml")
    assert (made.capacity_ah, made.limits.max_charge_a) == (pytest.approx(100, rel=0.05), 50)
    assert (made.ocv_v(0.5), Path("made.toml").read_text().startswith("format = 2")) == (
        pytest.approx(3.3, abs=0.03),
        1,
    )


def test_a_script_a_bench_and_a_pack_file_run_together(cli):
    files = ["--cell", "circuit.toml", "--bench", "sim.toml", "--pack", "pack.toml"]
    summary = cli("run", "script.py", *files, "--series", 3, "--json").json
    assert (summary["status"], summary["settings"]["pack"]["tolerance"]["max_resistance"]) == ("done", 2.5)
    assert [each["value"] for each in summary["figures"]] == pytest.approx([4 * 9 / 3600] * 2, rel=0.03)


def test_a_saved_state_keeps_its_soc_and_its_latched_trip(cli):
    files = ["--cell", "circuit.toml", "--state", "state.json", "--set", "protection.over-temperature.latch=true"]
    assert "over-temperature" in cli("run", "script.py", *files, "--json").json["reason"]
    summary = cli("run", "script.py", *files, "--reset-trips", "--initial-soc", 0.9, "--json").json
    assert (summary["status"], summary["final_pack_soc"]) == ("done", pytest.approx(0.495, abs=0.02))


def test_bench_files_open():
    log = hal.read_log("can.log", bench="dbc.toml")
    assert (log.voltage_v[-1].tolist(), log.current_a[-1]) == (pytest.approx([3.6, 3.65, 3.7]), -1.5)
    board, model = bench_options("jk.toml")[1], Model.read("supply.toml")
    assert (board.board, board.link_loss_s, model.serial.stop_bits, model.modes[0].name) == (2, 60, 2, "tracking")


@needs_pty
def test_a_scenario_for_a_device_under_test_runs_as_far_as_it_can_without_one(cli):
    summary = cli("run", "scenario.toml", "--cell", "circuit.toml", "--emulate", "dbc.toml", "--json").json
    assert (summary["status"], summary["bench"]["parallel"], len(summary["checks"])) == ("failed", 2, 3)
    assert "DUT" in summary["reason"]


@needs_pty
def test_the_folder_of_a_killed_run_is_drawn_viewed_and_resumed(cli):
    assert cli("report", "run").status == 0
    (view := View(Path("run"))).refresh()
    assert "Discharge limit" in view.state()["above"][0]
    assert json.loads(Path("run/status.json").read_text())["checks"][0]["name"] in view.state()["above"][1]
    before = len(read_samples("run"))
    with served("serial", cells.load("circuit.toml"), lockstep=True, start_soc=0.5) as (address, _):
        summary = cli("run", "--resume", "run", "--bench", address, "--arm", "--json").json
    assert (summary["status"], summary["samples"] > before) == ("done", True)
    assert summary["discharged_ah"] == pytest.approx(2 * 30 / 3600, abs=2.1 * 2 / 3600)
