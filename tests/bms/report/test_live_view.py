"""What the live view makes of a folder, with records whose every value is known."""

import base64
import json
import os
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, simulate

from bms.record import wording
from bms.record.folder import read_status, summary_stamp
from bms.record.line_file import LineFile
from bms.report.live import following
from bms.report.live.record import Interval
from bms.report.live.view import View
from bms.report.thinning import Line, Spans

STORED = ROOT / "tests/stored/1/run"
COLUMNS = (STORED / "samples.csv").read_text().partition("\n")[0].split(",")


class Folder:
    """A two-cell run that has not ended, at one sample a second."""

    def __init__(self, path, origin_s=1000):
        path.mkdir()
        self.path, self.time_s = path, origin_s
        summary = json.loads((STORED / "summary.json").read_text()) | {"status": "running", "faults": []}
        (path / "summary.json").write_text(json.dumps(summary))
        (path / "samples.csv").write_text(",".join(COLUMNS) + "\n")
        (path / "events.jsonl").touch()

    def add(self, count, **values):
        usual = {"current_a": 1, "voltage_v_1": 3.6, "voltage_v_2": 3.7} | {n: 0.01 for n in COLUMNS if "std" in n}
        rest = ",".join(str((usual | values).get(name, 0.5)) for name in COLUMNS[1:])
        self.append("samples.csv", "".join(f"{self.time_s + n},{rest}\n" for n in range(count)))
        self.time_s += count
        return self

    def tell(self, kind, message, count=1):
        self.append(
            "events.jsonl", (json.dumps({"time_s": self.time_s, "kind": kind, "message": message}) + "\n") * count
        )

    def append(self, name, text):
        with (self.path / name).open("a") as file:
            file.write(text)


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "a")


@pytest.fixture
def small_pieces(monkeypatch):
    """So that a few thousand rows are a long record."""
    monkeypatch.setattr(following, "_PIECE", 2**16)
    monkeypatch.setattr(following, "_LATEST", 2**14)


def looked_at(view, *interval, read_all=False):
    view.refresh()
    state = view.state(Interval(*interval), "s")
    while read_all and view.take_unread():
        pass
    state = view.state(Interval(*interval), "s") if read_all else state
    return state | {"text": " ".join(re.sub("<.*?>", " ", "".join(state["above"] + state["below"])).split())}


def current(state):
    trace = state["figure"]["data"][0]
    return [np.frombuffer(base64.b64decode(trace[axis]["bdata"]), trace[axis]["dtype"]) for axis in "xy"]


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_each_buckets_extremes_in_any_order_and_within_its_size(seed):
    random = np.random.default_rng(seed)
    positions, values = np.arange(5000), random.normal(size=5000)
    values[random.random(5000) < 0.3] = values[1024:1280] = np.nan
    line, spans = Line(1, most=50), Spans(1, most=50)
    for piece in [*random.permutation(np.split(positions, 20)), positions[::7]]:
        line.add(piece, piece / 10, values[piece])
        spans.add(piece, piece / 10, values[piece], values[piece])
    buckets = [values[first : first + 128] for first in range(0, 5000, 128)]  # the least size that gives 50 or fewer
    lows, highs = ([reduce.reduce(each) for each in buckets] for reduce in (np.fmin, np.fmax))
    np.testing.assert_array_equal(spans.spans, [np.arange(0, 5000, 128) / 10, lows, highs])
    time_s, kept = line.points
    np.testing.assert_array_equal(kept, values[np.round(10 * time_s).astype(int)])
    np.testing.assert_array_equal(np.unique(kept), np.unique([*lows, *highs, values[-1]]))


def test_opening_reads_as_little_of_a_long_record_as_of_a_shorter_one(tmp_path, small_pieces, monkeypatch):
    read = []
    for name in ("between", "after"):
        method = getattr(LineFile, name)
        monkeypatch.setattr(LineFile, name, lambda *given, m=method: read.append(lines := m(*given)) or lines)
    sizes = []
    for count in (3000, 100_000):
        (folder := Folder(tmp_path / str(count)).add(count)).tell("step", "Rest", count)
        read.clear()
        time_s, _ = current(looked_at(View(folder.path)))
        sizes.append(sum(len(lines.text) for lines in read))
        assert (time_s[0], time_s[-1]) == (0, count - 1)
    assert sizes[1] < 1.1 * sizes[0]


def test_a_peak_or_a_trip_that_may_be_missing_is_said_to_be_and_then_found(folder, small_pieces):
    folder.add(7003).add(1, current_a=50).tell("trip", "over-current")
    folder.add(9000).tell("step", "Rest", 5000)
    state = looked_at(view := View(folder.path))
    assert (current(state)[1].max(), "may be missing" in state["reading"]) == (1, True)
    state = looked_at(view, read_all=True)
    time_s, current_a = current(state)
    assert (current_a.max(), time_s[current_a.argmax()], state["reading"]) == (50, 7003, "")
    marks = {each["name"]: each["x"] for each in state["figure"]["data"] if each.get("mode") == "markers"}
    assert (marks["trip"], len(marks["step"]) <= 300) == ([7004], True)


def test_zooming_in_shows_every_trip_of_a_run_with_too_many_to_mark(folder):
    for _ in range(1000):
        folder.add(7).tell("trip", "again")
    (marks,) = [each for each in looked_at(View(folder.path), 3500, 3520)["figure"]["data"] if each["name"] == "trip"]
    assert marks["x"] == [3500, 3507, 3514]


def test_zooming_in_shows_every_sample_and_only_those_nearby(folder, small_pieces):
    time_s, _ = current(looked_at(View(folder.add(20_000).path), 9000, 9100))
    assert set(range(9000, 9101)) <= set(time_s) <= set(range(8950, 9150))


def test_a_zoom_beyond_the_end_fills_as_samples_come_and_then_stops_growing(folder):
    looked_at(view := View(folder.add(50).path), 40, 100)
    folder.add(30)
    assert current(looked_at(view, 40, 100))[0].max() == 79
    folder.add(5000)
    assert 100 < current(looked_at(view, 40, 100))[0].max() < 130


def test_what_is_kept_and_sent_does_not_grow_with_the_run(folder):
    view, sizes = View(folder.path), []
    for _ in range(30):
        folder.add(500, current_a=len(sizes)).add(500).tell("step", "Rest", 200)
        sizes.append(len(json.dumps(looked_at(view))))
    assert max(sizes[10:]) < 1.1 * max(sizes[:10])
    assert "figure" not in view.state(Interval(), "s", looked_at(view)["drawn"])


def test_half_a_row_is_not_a_reading_until_it_is_whole(folder):
    folder.add(3).append("samples.csv", "1003,2")
    assert "1.00 A" in looked_at(view := View(folder.path))["text"]
    folder.append("samples.csv", "5" + ",0.5" * (len(COLUMNS) - 2) + "\n")
    assert "25.00 A" in looked_at(view)["text"]


def test_a_reading_stands_until_it_is_stale_and_a_silent_bench_is_no_data(folder):
    view = View(folder.add(3).add(2, voltage_v_2="").path)
    assert "3.600 to 3.700 V" in looked_at(view)["text"]
    folder.add(2, voltage_v_2="")
    assert "3.600 V, and 1 with no reading" in looked_at(view)["text"]
    folder.add(5, voltage_v_1="", voltage_v_2="", current_a="")
    state = looked_at(view)
    assert (state["stale"], "No data" in state["title"], "1.00 A" in state["text"]) == (True, True, False)


def test_a_killed_run_is_stale_from_the_first_look(folder):
    os.utime(folder.add(3).path / "samples.csv", (time.time() - 3600,) * 2)
    state = looked_at(view := View(folder.path))
    assert (state["stale"], state["ended"], "no new sample for 1:00:0" in state["text"]) == (True, False, True)
    folder.add(1)
    assert not looked_at(view)["stale"]


def test_an_soc_that_is_not_known_has_no_number_and_no_energy(folder):
    view = View(folder.add(1).path)
    assert "50.0 ± 3.0 %" in looked_at(view)["text"]
    folder.add(1, soc_std_default_2=0.188)
    text = looked_at(view)["text"]
    assert ("Pack SOC, ±3σ not yet known" in text, "Energy left" in text, "56.4" in text) == (True, False, False)


def test_a_limit_that_rests_on_a_guess_says_so(folder):
    text = looked_at(View(folder.add(1).path))["text"]  # the stored cell's charge current is inferred
    assert "Discharge limit 0.5 A, 0 W Charge limit 0.5 A, 0 W, from a guessed rating" in text


def test_it_waits_for_a_folder_and_follows_a_restart_and_a_folder_used_again(tmp_path):
    view = View(tmp_path / "a")
    assert "Waiting" in looked_at(view)["title"]
    folder = Folder(tmp_path / "a")
    assert "Waiting" in looked_at(view)["title"]
    folder.add(100, current_a=7)
    assert set(current(looked_at(view))[1]) == {7}
    shutil.rmtree(folder.path)
    Folder(tmp_path / "a").add(200, current_a=8)
    assert set(current(looked_at(view))[1]) == {8}
    Folder(tmp_path / "a/monitor-20260101-120000").add(5, current_a=9)
    assert set(current(looked_at(view))[1]) == {9}
    shutil.rmtree(folder.path)
    assert (looked_at(view)["stale"], "Cannot be read" in looked_at(view)["title"]) == (True, True)


@pytest.mark.parametrize("name", ["samples.csv", "events.jsonl"])
@pytest.mark.parametrize("damage", ["\0\0\0\n", "\n", "[1]\n", '{"kind": "trip"}\n'])
def test_a_damaged_line_is_named_and_the_view_goes_on(folder, name, damage):
    folder.add(3).tell("note", "before")
    folder.append(name, damage)
    folder.add(2, current_a=4).tell("note", "after")
    for state in (looked_at(View(folder.path)), looked_at(View(folder.path), 1, 4)):
        assert [each in state["text"] for each in (f"{name} has damaged", "4.00 A", "before", "after")] == [True] * 4
        assert current(state)[1].tolist() == [1, 1, 1, 4, 4]


def test_a_status_that_has_fallen_behind_the_samples_is_dropped_and_said_to_be(folder):
    status = {"format": 2, "step": "Rest for 1 h", "trips": ["over-voltage"], "warning_rules": []}
    (path := folder.add(3).path / "status.json").write_text(json.dumps(status))
    view = View(folder.path)
    assert "Rest for 1 h. Faults: TRIP over-voltage" in looked_at(view)["text"]
    os.utime(path, (time.time() - 60,) * 2)
    text = looked_at(view)["text"]
    assert ("Rest for 1 h" in text, "faults, health and checks are not known" in text) == (False, True)


def test_no_note_is_lost_among_many(folder):
    status = {"format": 2, "warnings": [f"note {n}." for n in range(9)]}
    (folder.add(3).path / "status.json").write_text(json.dumps(status))
    assert [note for note in status["warnings"] if note not in looked_at(View(folder.path))["text"]] == []


def test_beside_a_new_run_an_earlier_record_is_not_shown(folder):
    view = View(folder.add(3).path, summary_stamp(folder.path))
    assert "Waiting" in looked_at(view)["title"]
    Folder(folder.path / "monitor-20260101-120000").add(1)
    assert "Live" in looked_at(view)["title"]


def test_a_bench_that_cannot_give_its_counts_does_not_end_a_run(tmp_path, monkeypatch):
    def steps():
        with monkeypatch.context() as patch:
            patch.setattr("hal.Bench.health", lambda self: 1 / 0)
            yield "Rest for 5 s"

    monkeypatch.setattr("bms.record.recorder._STATUS_EVERY_S", 0)
    monkeypatch.setattr("bms.record.table._LONGEST_WAIT_S", 0)
    assert simulate(steps, out=tmp_path / "a").status == "done"


def test_the_status_of_a_run_agrees_with_its_summary_and_goes_when_it_ends(tmp_path, monkeypatch):
    monkeypatch.setattr("bms.record.recorder._STATUS_EVERY_S", 0)
    monkeypatch.setattr("bms.record.table._LONGEST_WAIT_S", 0)
    seen = []

    def steps():
        yield "Discharge at 1 A for 36 s"
        seen.append(read_status(tmp_path / "a"))
        yield "Rest for 2 s"

    result = simulate(steps, out=tmp_path / "a", scenario={"checks": [{"signal": "current_a", "max": 0.5}]})
    (status,) = seen
    assert (status["step"], status["discharged_ah"]) == ("Discharge at 1 A for 36 s", pytest.approx(0.01, abs=6e-4))
    assert status["final_time_to_empty_s"] == pytest.approx(3600, rel=0.25)  # half of 2 Ah at 1 A
    assert (status["checks"], read_status(tmp_path / "a")) == (result.summary["checks"], None)


def test_the_terminal_gives_no_number_for_an_soc_on_the_plateau_and_shows_health(cli):
    finished = cli("monitor", "--bench", "sim", "--cell", "lfp:280Ah", "--set", "bench.start_soc=0.5", "--duration", 3)
    assert "SOC not yet known   Health: too little data" in finished.err
    assert re.search(r"Final pack SOC +not yet known", finished.out)
    assert "Energy left" not in finished.out
    assert re.search(r"default +not yet known +- ", finished.out)
    assert json.loads(next(Path("runs").glob("*/summary.json")).read_text())["final_pack_soc"] > 0


def test_health_is_given_as_the_cells_range_with_the_widest_uncertainty():
    health = {"capacity": [0.91, 0.97], "capacity_std": [0.01, 0.02], "resistance": [1, 1], "resistance_std": [0, 0.3]}
    assert [text for _, text in wording.health_lines(health)] == ["91 to 97 ± 6 %", "too little data"]
