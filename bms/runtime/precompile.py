"""Compiles a first run's kernels on two cores.

The default estimator's kernel takes longer than all the others together. While this process compiles it, a second one
makes a short run without it, and so leaves the others in the disk cache. If that one fails, they are compiled here.
"""

import json
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import cells
import estimators
import hal
from bms.child import start_module
from cells.support.jit import on_cache_miss

_PATIENCE_S = 30.0  # after this process has done its own, longer part


def precompile(cell: cells.Cell, bench: hal.Bench) -> None:
    """With the estimator's kernel in the cache, this only loads it. No process outlives the call."""
    started: list[subprocess.Popen[bytes]] = []
    with ExitStack() as stack:

        def start() -> None:
            with suppress(OSError):
                job = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
                cell.save(job / "cell.toml")
                kind = {"simulated": bool(bench.simulation), "realistic": getattr(bench.options, "realistic", False)}
                (job / "bench.json").write_text(json.dumps(kind))
                started.append(stack.enter_context(_start_process(job)))
                stack.callback(started[0].kill)

        with on_cache_miss(start if _has_a_core_to_spare() else lambda: None):
            estimators.create("default", cell).step(0.0, 0.0, math.nan)
        for process in started:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_PATIENCE_S)


def _has_a_core_to_spare() -> bool:
    """A frozen program's executable is not Python, and a study's workers fill the cores already."""
    if not sys.executable or getattr(sys, "frozen", False) or multiprocessing.parent_process():
        return False
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1) > 1


def _start_process(job: Path) -> subprocess.Popen[bytes]:
    return start_module("bms.runtime.precompile_process", job, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
