"""The live view after a minute, an hour and a week of 96 cells, and how soon a page shows a new sample.

It needs playwright and Chromium, Linux, and 3 GB of disk. Exits 1 if a target is missed.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.request import urlopen

import numpy as np
from common import claim, table
from playwright.sync_api import sync_playwright

import bms
import cells
import hal
import scenarios

WEEK_S, WATCHED_S = 7 * 86400, 120
FLAGS = ["--disable-gpu", "--js-flags=--expose-gc", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


class Record:
    """A drive's rows, repeated with new times. Its summary says that it is still running."""

    def __init__(self, folder, seconds):
        cell, scenario = cells.load(), scenarios.Scenario("drive", ["Drive US06 at 1C for 10 min"], initial_soc=0.8)
        with hal.open_bench("sim", cell=cell, series=96, realistic=True) as bench:
            summary = bms.run(scenario, bench, cell=cell, out=folder).summary
        (folder / "summary.json").write_text(json.dumps({**summary, "status": "running"}))
        self.folder, self.path, self.rows = folder, folder / "samples.csv", 0
        header, *rows = self.path.read_bytes().splitlines(keepends=True)
        self._rest = [row[row.index(b",") :] for row in rows]
        self.path.write_bytes(header)
        self.add(seconds)

    def add(self, count):
        with self.path.open("ab") as file:
            file.writelines(b"%d%b" % (n, self._rest[n % len(self._rest)]) for n in range(self.rows, self.rows + count))
        self.rows += count


@contextmanager
def served(folder):
    with subprocess.Popen([sys.executable, "-m", "bms", "view", folder], stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.pid, server.stdout.readline().strip()
        finally:
            server.kill()


def wait_for(page, expression):
    while not page.evaluate(expression):
        time.sleep(0.01)


def server_mb(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3


def page_mb(page):
    page.evaluate("gc()")
    heap = page.context.new_cdp_session(page).send("Runtime.getHeapUsage")
    return (heap["usedSize"] + heap.get("backingStorageSize", 0)) / 1e6


def opening_s(browser, record):
    """From the command to a drawn figure."""
    page, began_s = browser.new_page(), time.monotonic()
    with served(record.folder) as (_, url):
        page.goto(url)
        page.wait_for_selector(".js-line", state="attached")
        taken_s = time.monotonic() - began_s
        page.close()
    return taken_s


def watch(browser, record):
    """The time to read it all, then a sample a second: how late each is drawn, and the memory at a third and last."""
    with served(record.folder) as (pid, url):
        began_s = time.monotonic()
        while json.load(urlopen(f"{url}state"))["reading"]:
            time.sleep(1)
        read_s, page, late_s, memory = time.monotonic() - began_s, browser.new_page(), [], []
        page.goto(url)
        page.wait_for_selector(".js-line", state="attached")
        for second in range(1, WATCHED_S + 1):
            record.add(1)
            written_s, scale = time.monotonic(), "({s: 1, min: 60, h: 3600})[unit]"
            wait_for(page, f"figure._fullData[0].x.at(-1) * {scale} > {record.rows - 1.5}")
            late_s.append(time.monotonic() - written_s)
            if second in (WATCHED_S // 3, WATCHED_S):
                memory.append((server_mb(pid), page_mb(page)))
            time.sleep(max(written_s + 1 - time.monotonic(), 0))
        page.close()
    return read_s, late_s, np.transpose(memory)


def main():
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        minute, hour, week = (Record(Path(scratch, str(seconds)), seconds) for seconds in (60, 3600, WEEK_S))
        opened_s = np.min([[opening_s(browser, each) for each in (minute, hour, week)] for _ in range(5)], axis=0)
        read_s, late_s, (server, page) = watch(browser, week)
        rows = [
            ["Opening after a minute, then a week, s", opened_s[0], opened_s[2]],
            ["After an hour, when the plots are as full as they get, s", opened_s[1], ""],
            [f"Reading all {week.path.stat().st_size / 1e9:.1f} GB, s", read_s, ""],
            ["From a row on disk to the plot: median and longest, s", np.median(late_s), max(late_s)],
            [f"The server's memory after {WATCHED_S // 3} and {WATCHED_S} updates, MB", *server],
            ["The page's, MB", *page],
        ]
    table("The live view of 96 cells", ["What", "", ""], rows)
    return all(
        [
            claim("a week opens in 1.5 times a minute's time", opened_s[2] < 1.5 * opened_s[0]),
            claim("and in 1.15 times an hour's", opened_s[2] < 1.15 * opened_s[1]),
            claim("a sample is drawn before the next one comes", max(late_s) < 1),
            claim("neither side's memory grows by a tenth", max(server[1] / server[0], page[1] / page[0]) < 1.1),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
