"""Runs the manual as a reader would: each page in an empty folder, block by block."""

import re
import shlex
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
from by_hand import Pack
from c_tools import require
from support import ROOT
from test_promises import PACKAGES

import cells
import scenarios
from bms.cli import app
from bms.cli.sweeping import gather
from bms.pack.settings import PackSettings
from cells.fitting.datasheet import Datasheet
from hal.registry import bench_options

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = [ROOT / "docs" / name for name in ("first-cell.md", "first-estimator.md")]  # benchmarks/campaigns.py runs them
BLOCK = re.compile(r"^```(\w+)\n(?:(?:#|//) ([\w-]+\.\w+)\n)?(.*?)^```", re.DOTALL | re.MULTILINE)
READERS = {"circuit": cells.load, "steps": scenarios.load, "kind": bench_options, "fixed": gather}


def read_toml_of_any_kind(path):
    keys = tomllib.loads(path.read_text(encoding="utf-8"))
    otherwise = Datasheet.read if "name" in keys else PackSettings.read
    return next((reader for key, reader in READERS.items() if key in keys), otherwise)(path)


def run_line(line, cli, servers):
    program, *words = shlex.split(line, comments=True)
    command = [sys.executable, *words] if program == "python" else [sys.executable, "-m", program, *words]
    if words[-1:] == ["&"]:
        server = servers.enter_context(subprocess.Popen(command[:-1], stdout=subprocess.PIPE))
        servers.callback(server.terminate)
        assert server.stdout.readline()
    elif program == "bms":
        finished = cli(*words)
        assert finished.status == int(line.partition("# exits")[2] or 0), (line, finished.err)
    elif program == "cc" or program.startswith("./"):
        subprocess.run([program, *words], check=True)
    else:
        subprocess.run(command, check=True)


@pytest.mark.parametrize(
    "page", [each for each in PAGES if "```" in each.read_text("utf-8") and each not in LONG], ids=lambda p: p.name
)
def test_every_block_of_a_page_works(page, cli):
    with socket.create_server(("127.0.0.1", 0)) as free:
        text = page.read_text(encoding="utf-8").replace(":5555", f":{free.getsockname()[1]}")
    if "\ncc " in text:
        require("cc")
    with ExitStack() as servers:
        for language, name, body in BLOCK.findall(text):
            path = Path(name or f"unnamed.{language}")
            path.write_text(body, encoding="utf-8")
            if language == "toml":
                assert read_toml_of_any_kind(path)
            elif language == "python" and not name:
                exec(body, {})
            elif language == "sh":
                for line in body.splitlines():
                    if not line.startswith("python3 -m venv"):  # that is how these tests were installed
                        run_line(line.removeprefix(".venv/bin/"), cli, servers)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], target


@pytest.mark.parametrize("path", sorted((ROOT / "examples").rglob("*.toml")), ids=lambda p: f"{p.parent.name}/{p.name}")
def test_every_example_file_is_valid(path):
    assert read_toml_of_any_kind(path)


@pytest.mark.parametrize("command", [each.name or each.callback.__name__ for each in app.registered_commands])
def test_every_commands_help_has_an_example_with_flags_that_it_takes(cli, command):
    words = " ".join(cli(command, "--help").out.split())
    example, options = re.search(rf"Example: (bms {command} .*?) (?:Arguments|Options):(.*)", words).groups()
    assert all(f"{flag} " in options for flag in re.findall(r"--[\w-]+", example))


def test_each_test_that_the_safety_page_names_is_there():
    hazards = (ROOT / "docs" / "safety.md").read_text("utf-8").partition("## How the sensors")[0]
    named = [name for row in re.findall(r"\| (`[^|]+`) \|$", hazards, re.MULTILINE) for name in row.split("`")[1::2]]
    written = " ".join(re.findall(r"def test_\w+", "".join(p.read_text("utf-8") for p in ROOT.glob("tests/**/*.py"))))
    assert (len(named) > 30, [name for name in named if name not in written]) == (True, [])


def test_the_api_page_lists_every_exported_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for package in PACKAGES for name in package.__all__ if f"`{name}`" not in page] == []


def test_the_manual_lists_every_rule():
    page = (ROOT / "docs" / "pack.md").read_text("utf-8")
    assert [name for name in Pack().manager.protection.names if f"`{name}`" not in page] == []
