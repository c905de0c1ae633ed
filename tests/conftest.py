import gc
import json
import os
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

import cells
from bms.cli import main

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
# Under nohup or in a shell's background these are ignored, and the programs that tests send them to would inherit that.
for name, usual in (("SIGINT", signal.default_int_handler), ("SIGHUP", signal.SIG_DFL), ("SIGQUIT", signal.SIG_DFL)):
    if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_IGN:
        signal.signal(getattr(signal, name), usual)


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay to the end, so no collection need search them


@pytest.fixture(scope="session")
def data():
    """Finds a measured file. With BMS_DATA set, a missing one fails."""
    if "BMS_DATA" not in os.environ:
        pytest.skip("needs the measured data: set BMS_DATA to its folder")

    def find(name):
        path = Path(os.environ["BMS_DATA"]).resolve() / name
        assert path.exists(), f"BMS_DATA is set, but {path} is missing"
        return path

    return find


@pytest.fixture(scope="session")
def nca():
    return cells.load("nca-18650")


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the bms command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bms", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        return Finished(exit_.value.code or 0, *capsys.readouterr())

    return run
