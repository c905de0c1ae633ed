"""The second process of a first run does its work, and never outlives the run."""

import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import hal
from bms.runtime import precompile, precompile_process
from hal.logs.bench import LogBench

pytestmark = pytest.mark.slow


@pytest.fixture
def started(monkeypatch):
    """Acts as if the cache were empty, and lists the processes that are started, each with its folder."""
    found, start_process = [], precompile._start_process

    @contextmanager
    def always(action):
        action()
        yield

    def noting(job):
        found.append((start_process(job), job))
        return found[-1][0]

    monkeypatch.setattr(precompile, "on_cache_miss", always)
    monkeypatch.setattr(precompile, "_has_a_core_to_spare", lambda: True)
    monkeypatch.setattr(precompile, "_start_process", noting)
    monkeypatch.setattr(precompile, "_PATIENCE_S", 600.0)
    return found


@pytest.fixture
def sim(nca):
    with hal.open_bench("sim", cell=nca) as bench:
        yield bench


@pytest.mark.parametrize("simulated", [True, False])
def test_its_short_run_succeeds_and_leaves_no_folder(started, nca, sim, simulated):
    log = hal.Log("log", np.arange(3.0), np.zeros(3), np.full((3, 1), 3.7))
    precompile.precompile(nca, sim if simulated else LogBench(log, LogBench.Options.parse({"address": "log"})))
    ((process, job),) = started
    assert process.returncode == 0
    assert not job.exists()


def test_ctrl_c_ends_it(started, nca, sim, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(precompile.estimators, "create", interrupt)
    with pytest.raises(KeyboardInterrupt):
        precompile.precompile(nca, sim)
    ((process, job),) = started
    assert process.returncode not in (None, 0)
    assert not job.exists()


def test_a_python_that_cannot_be_started_is_no_error(started, nca, sim, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    precompile.precompile(nca, sim)
    assert not started


def test_a_frozen_program_starts_none(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert not precompile._has_a_core_to_spare()


def test_with_the_kernels_cached_a_run_starts_none_and_imports_nothing_slow(tmp_path):
    code = """if True:
        import sys, bms, cells, hal, scenarios
        from bms.runtime import precompile
        precompile._start_process = lambda job: open("started", "w").close() or open("/no/such/program")
        with hal.open_bench("sim", cell=cells.load()) as bench:
            bms.run(scenarios.Scenario("short", ["Discharge at 500 mA for 0.1 min"]), bench, cell=cells.load())
        print(*sys.modules)
    """
    for _ in range(2):
        (tmp_path / "started").unlink(missing_ok=True)
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
        if "Compiling" not in done.stderr:
            break
    assert not (tmp_path / "started").exists()
    slow = {"pint", "polars", "plotly", "can", "cantools", "cvxpy", "hal.emulation.catalogue"}
    assert not slow & set(done.stdout.split())


def test_it_removes_its_folder_when_the_run_is_killed(tmp_path, monkeypatch):
    (job := tmp_path / "job").mkdir()
    monkeypatch.setattr(precompile_process, "os", SimpleNamespace(read=lambda *arguments: b"", _exit=sys.exit))
    with pytest.raises(SystemExit):
        precompile_process._exit_with_parent(job)
    assert not job.exists()
