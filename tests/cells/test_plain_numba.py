"""Without numba's internals, everything gives the same numbers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import drive, linear_cell, simulate

from cells.support import jit


def python(code, plain=""):
    """What `code` prints in a new process, as JSON."""
    code = f"import json, sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); {code}"
    paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "BMS_PLAIN_NUMBA": plain, "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-P", "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def short_run():
    """One filter on one model, since each pair is compiled anew. It reaches the bench's and the pack's kernels too."""
    steps = ["Discharge at 1C for 40 s", "Charge at 3 W for 20 s", "Hold at 3.5 V for 10 s"]
    result = simulate(steps, bench={"series": 2}, estimator="ekf")
    assert result.passed
    return {name: np.asarray(result.samples[name], dtype=float).tolist() for name in result.samples}


def model_alone():
    """Even one filter takes over half a minute to compile this way, so benchmarks/campaigns.py has `short_run`."""
    soc, voltage_v = linear_cell().simulate(*drive(100), 25.0, 0.5)
    return {"soc": soc.tolist(), "voltage_v": voltage_v.tolist()}


@pytest.mark.slow
@pytest.mark.parametrize("work", [model_alone])
def test_the_plain_path_gives_the_same_numbers(work):
    code = f"import {Path(__file__).stem} as test; print(json.dumps([test.{work.__name__}(), list(sys.modules)]))"
    samples, modules = python(code, plain="1")
    assert "cells.support.numba_internals" not in modules
    expected = work()
    assert samples.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(samples[name], values, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "change",
    [
        "import numba; numba.version_info = numba.version_info._replace(short=(99, 0))",
        "sys.modules['cells.support.numba_internals'] = None",
    ],
    ids=["a newer numba", "internals that do not import"],
)
def test_the_plain_path_is_taken_on(change):
    assert python(f"{change}; from cells.support import jit; print(json.dumps(jit.PLAIN))")


def test_the_internals_import_on_a_numba_that_was_tried():
    """A failed import is otherwise silent, and only slow."""
    if jit.numba.version_info.short <= jit._NEWEST_TRIED:
        assert not python("from cells.support import jit; print(json.dumps(jit.PLAIN))")
