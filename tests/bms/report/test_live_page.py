"""The live view's processes: in a real browser against a growing run, and over plain HTTP."""

import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from c_tools import require
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")]

HOSTILE = "</script><img src=x onerror=alert(1)>%{y}"
PATIENCE_S = 120  # a first run compiles
SCRIPT = f"""
import time
from pathlib import Path
import scenarios

def steps():
    while not Path("end").exists():
        yield "Discharge at 2 A for 15 s" if Path("faster").exists() else "Discharge at 0.1 A for 1 s"
        Path("faster").unlink(missing_ok=True)
        time.sleep(0.1)
        while Path("stall").exists():
            time.sleep(0.05)

checks = [{{"signal": "current_a", "max": 1, "name": "<b>gentle"}}]
scenario = scenarios.Scenario({HOSTILE!r}, steps, initial_soc=0.8, checks=checks)
"""


@contextmanager
def started(*arguments):
    """A command that prints a URL first."""
    with subprocess.Popen(
        [sys.executable, "-m", "bms", *map(str, arguments)], stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run, run.stdout.readline().strip()
        finally:
            run.kill()


def get(url, path="/", method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def assert_closes(url):
    give_up_s = time.monotonic() + PATIENCE_S
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", urlsplit(url).port)):
                return
        assert time.monotonic() < give_up_s, "the viewer outlives its run"
        time.sleep(0.1)


@pytest.fixture
def page(tmp_path, monkeypatch):
    """On a phone's width. It must ask nothing of another address, and log no error but a refused connection."""
    require("playwright", "chromium")
    from playwright.sync_api import sync_playwright

    monkeypatch.chdir(tmp_path)
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, complaints, asked = browser.new_page(viewport={"width": 375, "height": 800}), [], set()
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: asked.add(urlsplit(request.url).netloc))
        yield page
        assert [each for each in complaints if "ERR_CONNECTION" not in each] == []
        assert asked - {""} == {urlsplit(page.url).netloc}
        browser.close()


def until(page, expression):
    """Playwright's own wait needs `eval`, which the page forbids."""
    give_up_s = time.monotonic() + PATIENCE_S
    while not page.evaluate(expression):
        assert time.monotonic() < give_up_s, f"never true: {expression}"
        page.wait_for_timeout(50)


def test_the_page_follows_a_run_keeps_its_zoom_and_says_when_it_stalls_and_ends(page):
    Path("s.py").write_text(SCRIPT)
    last_s, ranges = "figure._fullData?.[0].x.at(-1)", "[figure.layout.xaxis.range, figure.layout.yaxis.range]"
    with started("run", "s.py", "--series", 6, "--out", "a", "--live") as (run, url):
        page.goto(url)
        page.wait_for_selector(".verdict.good:has-text('Live'):has-text('Discharge at 0.1 A')")
        until(page, f"{last_s} > 5")
        assert (page.inner_text("h1"), page.locator("img").count()) == (HOSTILE, 0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        for shown in ("Pack SOC", "Discharge limit", "Health: capacity", "Weakest cell", "Cell voltage", "Temperature"):
            assert page.locator(f"dt:has-text('{shown}')").count() == 1
        assert page.inner_text("tr:has-text('<b>gentle') td") == "pass"

        page.locator(".nsewdrag[data-subplot=xy]").scroll_into_view_if_needed()
        box = page.locator(".nsewdrag[data-subplot=xy]").bounding_box()
        page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 120, steps=3)
        page.wait_for_timeout(700)  # new samples come during the drag
        page.mouse.up()
        page.wait_for_selector("button[aria-pressed=false]:text('Whole run')")
        zoomed = page.evaluate(ranges)
        Path("faster").touch()
        page.wait_for_selector("tr.failed:has-text('<b>gentle')")
        page.wait_for_timeout(500)
        assert page.evaluate(ranges) == zoomed
        page.click("text=Whole run")
        until(page, "Math.max(...figure._fullData[0].y) > 1.9 && figure.layout.yaxis.range[1] > 1.9")

        Path("stall").touch()
        page.wait_for_selector("body.old .verdict.bad:has-text('no new sample')")
        Path("stall").unlink()
        page.wait_for_selector("body:not(.old) .verdict:has-text('Live')")
        Path("end").touch()
        page.wait_for_selector(".verdict:has-text('The run has ended: Failed')")
        assert run.wait(PATIENCE_S) == 1
    assert_closes(url)
    page.wait_for_timeout(1200)
    assert (page.is_hidden("#offline"), Path("a/status.json").exists()) == (True, False)


def test_when_the_run_is_killed_its_viewer_ends_and_the_page_says_that_it_is_stale(page):
    with started("monitor", "--bench", "sim", "--cell", "nca-18650", "--live") as (run, url):
        page.goto(url)
        page.wait_for_selector(".verdict:has-text('Live')")
        run.kill()
    assert_closes(url)
    page.wait_for_selector("body.old #offline:has-text('nothing below is current')")
    assert "Live" not in page.inner_text("body") + page.title()


def test_the_server_answers_its_own_address_alone_and_serves_no_file(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/1/run", tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with started("view", folder) as (server, url):
        port = urlsplit(url).port
        assert url == f"http://127.0.0.1:{port}/"
        assert "The run has ended" in get(url)[1]
        assert json.loads(get(url, "/state")[1])["figure"]["data"]
        assert get(url, Host=f"localhost:{port}")[0] == 200
        for host in ("example.test", f"example.test:{port}", "127.0.0.1.example.test", "a@localhost", "10.0.0.5", "["):
            assert [get(url, path, Host=host)[0] for path in ("/", "/state")] == [400, 400]
        for path in ("/samples.csv", "/summary.json", "/../run/summary.json", "/%2e%2e/", "/live.html", "/state/"):
            assert get(url, path)[0] == 404
        assert get(url, "/state", "POST")[0] == 405
        for query in ("last=nan", "last=x", "from=0&to=inf&unit=s", "from=0&to=1&unit=days", "unit=s"):
            assert get(url, f"/state?{query}")[0] == 400
        for query in ("last=600", "from=-9&to=-5&unit=s", "from=1e6&to=2e6&unit=h", "from=3&to=3&unit=s"):
            assert "The run has ended" in get(url, f"/state?{query}")[1]
        os.kill(server.pid, signal.SIGINT)
        assert server.wait(PATIENCE_S) == 0
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_folder_or_a_port_that_cannot_be_used_is_named(cli):
    assert (cli("view", "nowhere").status, "is not a run folder" in cli("view", "nowhere").err) == (2, True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        finished = cli("view", ROOT / "tests/stored/1/run", "--port", taken.getsockname()[1])
    assert (finished.status, finished.out, "in use" in finished.err) == (2, "", True)


def test_with_json_the_address_goes_to_standard_error(cli):
    finished = cli("replay", ROOT / "tests/stored/1/run/samples.csv", "--cell", "nca-18650", "--live", "--json")
    assert (finished.json["status"], finished.err.startswith("http://127.0.0.1:")) == ("done", True)
