"""A monitor that is left running on someone else's board."""

import json
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from board_rig import BOARDS, FaultyBoard, board_bench
from emulators import Battery, every, needs_pty, on_pty
from support import linear_cell, read_samples, simulate

import bms
import hal
from bms.cli import terminal
from bms.record import state_file
from bms.report.live.record import Interval
from bms.report.live.view import View
from cells import InputError
from cells.support import files

pytestmark = [pytest.mark.slow, needs_pty]

QUICK = "--set", "bench.period_s=0.05", "--estimator", "coulomb"


@pytest.mark.parametrize("kind", BOARDS)
def test_a_boards_own_soc_is_in_its_samples(kind):
    with board_bench(kind, soc=0.83) as (bench, fields):
        assert bench.read().board_soc == 0.83
        fields.update(soc=2.55, soc_pct=255)
        assert np.isnan(bench.read().board_soc)


def test_a_boards_soc_is_shown_recorded_and_drawn_but_is_no_reference(cli):
    with on_pty(FaultyBoard("jbd", Battery(), soc=0.83)) as port:
        finished = cli("monitor", "--bench", f"jbd:{port}", "--duration", 0.3, "--out", "a", *QUICK)
    assert ("(board 83 %)" in finished.err, "83.0 %" in finished.out) == (True, True)
    assert set(read_samples("a")["board_soc"]) == {0.83}
    assert json.loads(Path("a/summary.json").read_text())["final_board_soc"] == 0.83
    (view := View(Path("a"))).refresh()
    drawn = view.state(Interval())["figure"]["data"]
    panels = {trace["name"]: trace["yaxis"] for trace in drawn}
    assert panels["the board's own"] == panels["pack"] == panels["coulomb"]
    assert hal.read_log("a/samples.csv").soc_ref is None
    assert "board_soc" not in simulate(["Rest for 1 s"]).samples


def test_an_unused_probe_and_cell_are_left_out():
    battery, keys = Battery([0.5, -2.4, 0.6], speed=0), {"ignore_sensors": [1], "ignore_cells": [2], "series": 2}
    with board_bench("jbd", battery, keys, temperature_c=[-30, 22]) as (bench, _):
        samples = bms.monitor(bench, cell=linear_cell(), estimator="coulomb", duration=0.1).samples
    assert [*samples["voltage_v"][-1], *samples["temperature_c"][-1]] == [3.625, 3.75, 22]
    assert samples["charge_limit_a"][-1] > 0


def test_an_ignored_input_that_reads_a_cells_voltage_is_an_unwatched_cell():
    keys = {"form": "labelled", "series": 3, "voltage": {"signal": "v*", "unit": "V"}, "ignore_cells": 2}
    with (
        on_pty(every(0.01, lambda: b"v1:3.7,v2:4.6,v3:3.6\n")) as port,
        hal.open_bench(f"lines:{port}", period_s=0.05, **keys) as bench,
    ):
        samples = [bench.read() for _ in range(5)]
    assert (samples[-1].voltage_v.tolist(), samples[-1].unwatched_cells) == ([3.7, 3.6], True)
    assert ["input 2 is in `ignore_cells`" in note for each in samples for note in each.notes] == [True]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"ignore_cells": [1]}, "leaves no cell"),
        ({"ignore_sensors": [2]}, "has 1 temp"),
        ({"ignore_cells": [0]}, "equal to 1"),
    ],
)
def test_a_bad_list_of_unused_inputs_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause), board_bench("jbd", keys=keys):
        pass


def test_monitor_waits_for_its_port_and_a_restart_gets_a_new_folder(cli, monkeypatch):
    arguments = "monitor", "--bench", "jbd:./usb", "--out", "a", "--json", *QUICK, "--duration"
    assert cli(*arguments, 0.1).status == 3
    with on_pty(FaultyBoard("jbd", Battery())) as port:
        say = terminal.say

        def say_and_plug_in(text, *style):
            say(text, *style)
            if text.startswith("Waiting"):  # a timer set before the command could beat it on a busy machine
                threading.Timer(0.2, Path("usb").absolute().symlink_to, [port]).start()

        monkeypatch.setattr(terminal, "say", say_and_plug_in)
        first = cli(*arguments, 1.5)
        recorded = Path("a/samples.csv").read_bytes()
        second = cli(*arguments, 0.1)
    assert (first.status, first.err.count("Waiting for up to 1.5 s"), second.status) == (0, 1, 0)
    assert (Path(second.json["folder"]).parent, Path("a/samples.csv").read_bytes()) == (Path("a"), recorded)


class Warming(hal.Bench):
    """A sample a second, with no waiting. It is too hot in each of `spells`."""

    def __init__(self, monkeypatch, spells=()):
        super().__init__(hal.BenchInfo("warming", 1, sensors=1, actuator=False, paced=False))
        self.now_s, self.spells = -1.0, spells
        clock = SimpleNamespace(monotonic=lambda: self.now_s)
        monkeypatch.setattr(state_file, "time", clock)
        monkeypatch.setattr("bms.record.table.time", clock)

    def _read(self):
        self.now_s += 1
        hot = any(start_s <= self.now_s < start_s + 5 for start_s in self.spells)
        return hal.Sample(self.now_s, 0.0, np.array([3.625]), np.array([90.0 if hot else 25.0]))


def test_monitor_saves_once_a_minute_at_a_new_trip_and_at_the_end(monkeypatch, tmp_path):
    bench, saved_s = Warming(monkeypatch, spells=(70, 90)), []
    monkeypatch.setattr(state_file, "write_atomically", lambda *_: saved_s.append(bench.now_s))
    result = bms.monitor(bench, cell=linear_cell(), estimator="coulomb", duration=150, state=tmp_path / "state.json")
    first_s, again_s = (each["time_s"] for each in result.events if each["kind"] == "trip")
    assert (saved_s, again_s < first_s + 60) == ([0, 60, first_s, first_s + 60, 150], True)


@pytest.mark.parametrize(("refusals", "notes", "warned"), [(3, 0, False), (20, 1, False), (10**6, 1, True)])
def test_a_state_file_that_windows_will_not_replace_ends_no_run(monkeypatch, tmp_path, refusals, notes, warned):
    state, replace, left = tmp_path / "state.json", Path.replace, iter(range(refusals))

    def replace_unless_open(draft, path):
        if path == state and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda _: None))
    result = bms.monitor(Warming(monkeypatch), cell=linear_cell(), estimator="coulomb", duration=30, state=state)
    assert (result.status, sum("in use" in each["message"] for each in result.events)) == ("done", notes)
    assert ("could not be replaced" in str(result.summary["warnings"]), list(tmp_path.iterdir())) == (
        warned,
        [state] * (not warned),
    )
