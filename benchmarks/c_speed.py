"""Times an estimator in C, with all that it costs to reach it in its own process."""

import os
import timeit
from pathlib import Path

import numpy as np

import cells
import estimators
from estimators.c.build import Program, build

SOURCE = Path(__file__).parents[1] / "examples" / "estimators" / "leaky.c"
SAMPLES = 1_000_000


def best_s(action, number):
    action()
    return min(timeit.repeat(action, number=number, repeat=5)) / number


def report(title, strategy):
    cell, time_s, voltage_v = cells.load(), np.arange(float(SAMPLES)), np.full(SAMPLES, 3.7)
    one, pack = (estimators.create(strategy, cell, n_cells, 0.5) for n_cells in (1, 96))
    print(
        f"{title}: create {1e3 * best_s(lambda: estimators.create(strategy, cell), 2):.0f} ms, "
        f"step {1e6 * best_s(lambda: one.step(1.0, 0.0, 3.7, 25.0), 1000):.0f} us, "
        f"step of 96 cells {1e6 * best_s(lambda: pack.step(1.0, 0.0, voltage_v[:96], 25.0), 1000):.0f} us, "
        f"run of {SAMPLES:,} samples {best_s(lambda: one.run(time_s, 0.0, voltage_v), 1):.2f} s"
    )


if __name__ == "__main__":
    report("ekf", "ekf")
    report("leaky.c", SOURCE)
    library = build(Program("leaky.c", path=SOURCE))
    os.environ["CC"] = "no-such-compiler"
    report("its library, with no compiler", library)
