"""Reports, as a browser draws them."""

import base64
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import linear_cell

pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=alert(1)>%{y}"
# Every name fails to resolve, so that the browser's own errands go nowhere either.
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --enable-logging=stderr --virtual-time-budget=5000 --window-size=500,900 --dump-dom"
)


@pytest.fixture
def browse(tmp_path):
    """The page as drawn, and its console. The page's own policy turns any request into a message there."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")

    def draw(page):
        flags = [*FLAGS.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        done = subprocess.run(
            [chromium, *flags, Path(page).resolve().as_uri()], capture_output=True, check=True, timeout=120
        )
        drawn = re.sub(r"<script>.*?</script>", "", done.stdout.decode(), flags=re.DOTALL)
        return drawn, [line for line in done.stderr.decode().splitlines() if ":CONSOLE" in line]

    return draw


def assert_draws(browse, page):
    drawn, console = browse(page)
    assert console == []
    figures = drawn.split('class="figure')[1:]
    assert figures
    assert all(re.search(r'class="(js-line|point)"[^>]* d="M', figure) for figure in figures)
    assert "<img" not in drawn
    return drawn


def lines_of(page):
    """Each trace's values, from the data in the page."""
    (figure,) = re.findall(r"\{ \.\.\.(\{.*\}), config", Path(page).read_text(encoding="utf-8").rpartition("<body>")[2])
    traces = [each for each in json.loads(figure)["data"] if each.get("mode") == "lines"]
    return [np.frombuffer(base64.b64decode(each["y"]["bdata"]), "<f4") for each in traces]


def test_a_packs_report_draws_with_names_as_text_and_a_request_would_be_noticed(cli, browse):
    Path("s.toml").write_text(
        f'name = "{HOSTILE}"\nsteps = ["Discharge at 1C for 2 min"]\n'
        '[[faults]]\nkind = "overheating"\ncell = 5\npower = "40 W"'
    )
    assert cli("run", "s.toml", "--series", 8, "--estimator", "joint-ekf", "--out", "a").status == 1
    drawn = assert_draws(browse, "a/report.html")
    for shown in ("&lt;/script&gt;&lt;img", "Tripped", "Tracked: R0", 'class="hm"', "<td>cell 5: +"):
        assert shown in drawn

    page = Path("a/report.html")
    page.write_bytes(page.read_bytes().replace(b"<h1>", b'<img src="http://127.0.0.1:9/x.png"><h1>'))
    assert "127.0.0.1:9" in browse(page)[1][0]


def test_the_reports_of_a_fit_a_comparison_and_a_sweep_draw(cli, browse):
    cell = linear_cell()
    for name, step_s, current_a in (("slow", 60, np.full(1200, 0.1)), ("<b>fast", 2, np.tile([0.0] * 9 + [4] * 9, 95))):
        time_s = step_s * np.arange(len(current_a))
        soc, voltage_v = cell.simulate(time_s, current_a)
        header = {"header": "time_s,current_a,voltage_v,soc_ref", "comments": "", "delimiter": ","}
        np.savetxt(log := f"{name}.csv", np.column_stack([time_s, current_a, voltage_v, soc]), **header)
    Path("study.toml").write_text(
        f'draws = 5\n[fixed]\nlog = "{log}"\ncell = "c.toml"\n[random]\ncurrent_gain = {{ normal = [1, 0.1] }}'
    )
    for page, arguments in {
        "c.fit.html": ["fit", "--ocv", "slow.csv", "--dynamic", log, "--rc-pairs", 1, "--out", "c.toml"],
        "ranks/report.html": ["compare", log, "--cell", "c.toml", "--estimator", "default", "--out", "ranks"],
        "runs/study/report.html": ["sweep", "study.toml", "--jobs", 1],
    }.items():
        assert cli(*arguments).status == 0
        assert "<b>fast" not in assert_draws(browse, page)


@pytest.mark.parametrize(("hours", "series"), [(2, 2)])
def test_a_long_run_stays_under_10_mb_and_keeps_a_one_sample_peak(cli, hours, series):
    """benchmarks/campaigns.py does this with ten hours of 96 cells."""
    steps = [f"Rest for {hours / 2} h", "Discharge at 9 A for 1 s", f"Drive UDDS at 0.5C for {hours / 2} h"]
    Path("s.toml").write_text(f"steps = {steps}\ninitial_soc = 0.9")
    assert cli("run", "s.toml", "--series", series, "--out", "a").status == 0
    assert Path("a/report.html").stat().st_size < 10e6
    current_a = lines_of("a/report.html")[0]
    assert (current_a.max(), len(current_a) < 3000) == (pytest.approx(9, abs=0.02), True)
    Path("a/samples.csv").unlink()  # it is large
