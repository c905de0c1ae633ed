"""What a person sees while a command is at work."""

import os
import select
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest

from bms.cli.progress import ProgressBar
from cells.support import jit

pytestmark = pytest.mark.slow

SLOW = """
import time
import estimators

class Slow(estimators.Estimator):
    def update(self, dt_s, current_a, voltage_v, temperature_c):
        time.sleep(0.004)
        return estimators.Estimate(voltage_v * 0 + 0.5)
"""
COMPARE = ["compare", "log.csv", "--cell", "nca-18650", "--estimator", "slow:Slow", "--start-soc", "0.5", "--json"]
COMPARE += ["--condition", "start", "--condition", "offset"]


@pytest.fixture
def slow_comparison(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text(SLOW)
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n" + "".join(f"{n},0,3.7\n" for n in range(100)))
    monkeypatch.syspath_prepend(tmp_path)


def test_a_comparison_says_how_far_it_is_within_one_log(cli, slow_comparison, monkeypatch):
    monkeypatch.setattr("bms.cli.activity._FIRST_LINE_S", 0.05)
    monkeypatch.setattr("bms.cli.activity._LONGEST_PAUSE_S", 0.05)
    finished = cli(*COMPARE)
    assert "0%  Scored slow:Slow under start" in finished.err
    assert "50%  Scored slow:Slow under offset" in finished.err
    assert [row["name"] for row in finished.json["estimators"]] == ["slow:Slow"]


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pty")
def test_on_a_terminal_it_is_a_bar_that_leaves_standard_output_alone(slow_comparison, tmp_path):
    ours, theirs = os.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    command, shown = [sys.executable, "-m", "bms", *COMPARE], b""
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=theirs, env=environment) as child:
        os.close(theirs)
        with suppress(OSError):
            while select.select([ours], [], [], 120)[0] and (more := os.read(ours, 4096)):
                shown += more
        assert child.stdout.read().startswith(b"{")
    os.close(ours)
    assert (b"slow:Slow under" in shown, b"After " in shown) == (True, False)


def test_a_run_says_that_it_is_compiling_and_gives_no_percentage_that_it_does_not_know():
    with ProgressBar() as bar:
        jit._WAITING[-1]()  # as numba does when a kernel is not in its cache
        assert bar._activity._words == "Compiling"
        status = SimpleNamespace(time_s=5.0, current_a=1.0, soc=0.5, estimates=[SimpleNamespace(soc_std=[0.01])])
        bar.show(None, None, status, 0.0, "Rest for 9 s")
        assert bar._activity._words.startswith("0:00:05")
