"""Times us and our peers on the same work in one run: python benchmarks/speed.py. It needs filterpy and PyBaMM."""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import peers
from common import claim, table

import bms
import cells
import estimators
import hal
import scenarios

SAMPLES, ROUNDS, MEMBERS = 20_000, 9, 2000
time_s = np.arange(float(SAMPLES))
current_a = np.repeat(np.random.default_rng(0).uniform(-3, 3, SAMPLES // 10), 10) + 0.15
_, true_v = peers.CELL.simulate(time_s, current_a, initial_soc=0.72)
voltage_v = true_v + np.random.default_rng(1).normal(0, 0.005, SAMPLES)
pack_v = voltage_v[:, None] + np.linspace(0, 0.01, 96)


def timed(work, units):
    """Microseconds for each unit, and the result."""
    start = time.perf_counter()
    result = work()
    return 1e6 * (time.perf_counter() - start) / units, result


def create(name, n_cells=1, **tuning):
    return estimators.create(name, peers.CELL, n_cells, peers.GUESS, **peers.TEXTBOOK, **tuning)


def run(name, volts, **tuning):
    estimator, rows = create(name, volts[0].size, **tuning), len(volts)
    return timed(lambda: estimator.run(time_s[:rows], current_a[:rows], volts).soc, volts.size)


def step():
    ekf, samples = (
        create("ekf", iterations=1),
        list(zip(np.sign(time_s).tolist(), current_a.tolist(), voltage_v.tolist(), strict=True)),
    )
    return timed(lambda: np.array([ekf.step(*sample, 25.0).soc for sample in samples]), SAMPLES)


def peer(function, rows, *more):
    return timed(lambda: function(current_a[:rows], voltage_v[:rows], *more), rows)


def pybamm_steps(read=True, rows=200):
    """A closed loop must read each step's voltage. Without `read`, that is left out of the time."""
    advance = peers.pybamm_stepper(0.72)
    advance(0.0)
    voltage_of = cache(lambda solution: solution["Voltage [V]"].entries[-1])

    def steps():
        for now_a in current_a[:rows]:
            yield (solution := advance(now_a))
            if read:
                voltage_of(solution)

    each_us, solutions = timed(lambda: list(steps()), rows)
    found_v = np.array([voltage_of(each) for each in solutions])
    ours_v = true_v[1 : rows + 1] + peers.R0_OHM * np.diff(current_a[: rows + 1])  # just before the current changes
    assert np.abs(found_v - ours_v).max() < 5e-4, "PyBaMM's voltage is not ours"
    return each_us, None


class Stopwatch:
    """Sees the run from its first tick to its last, without the set-up and the report."""

    def __init__(self):
        self.times = []

    def show(self, *status):
        self.times.append(time.perf_counter())

    def tell(self, time_s, event):
        if event["kind"] == "end":
            self.times.append(time.perf_counter())


def ticks(series):
    cell, watch = cells.load(), Stopwatch()
    scenario = scenarios.Scenario("ticks", ["Drive UDDS at 2C for 3 h"], initial_soc=0.9)
    with tempfile.TemporaryDirectory() as folder, hal.open_bench("sim", cell=cell, series=series, period_s=1) as bench:
        result = bms.run(scenario, bench, cell=cell, out=Path(folder) / "run", viewer=watch)
    assert result.passed, result.summary["reason"]
    return 1e6 * (watch.times[-1] - watch.times[0]) / result.summary["samples"], None


def command(*words, times=1):
    return timed(
        lambda: (
            [subprocess.run([sys.executable, *words], check=True, capture_output=True) for _ in range(times)] and None
        ),
        1,
    )


def bare(volts):
    return timed(lambda: peers.bare_ekf(current_a, volts), volts.size)


ekf_peer = ("filterpy", lambda: peer(peers.filterpy_ekf, 3000))
CASES = [  # the work, ours, the peer and its work, the target, and how closely the SOCs must agree
    ("`ekf.run`, one cell", lambda: run("ekf", voltage_v, iterations=1), *ekf_peer, 200, 1e-9),
    ("`ekf.run`, 96 cells, per cell", lambda: run("ekf", pack_v, iterations=1), *ekf_peer, 400, 1e-9),
    ("`ukf.run`", lambda: run("ukf", voltage_v), "filterpy", lambda: peer(peers.filterpy_ukf, 1000), 400, 1e-4),
    (
        "`enkf.run`, 2000 members",
        lambda: run("enkf", voltage_v[:1000], members=MEMBERS),
        "filterpy",
        lambda: peer(peers.filterpy_enkf, 25, MEMBERS),
        300,
        3e-3,
    ),
    ("`ekf.step` from Python", step, *ekf_peer, 5, 1e-9),
    ("A closed-loop tick, one cell", lambda: ticks(1), "a PyBaMM step", pybamm_steps, 15, None),
    ("A closed-loop tick, 96 cells", lambda: ticks(96), "a PyBaMM step", pybamm_steps, 4, None),
    (
        "`bms --help`",
        lambda: command("-m", "bms", "--help"),
        "importing numpy twice",
        lambda: command("-c", "import numpy", times=2),
        1,
        None,
    ),
    (
        "A closed-loop tick, one cell",
        lambda: ticks(1),
        "a PyBaMM step, unread",
        lambda: pybamm_steps(False),
        None,
        None,
    ),
    (
        "A closed-loop tick, 96 cells",
        lambda: ticks(96),
        "a PyBaMM step, unread",
        lambda: pybamm_steps(False),
        None,
        None,
    ),
    (
        "`ekf.run`, one cell",
        lambda: run("ekf", voltage_v, iterations=1),
        "a bare kernel",
        lambda: bare(pack_v[:, :1].copy()),
        None,
        1e-9,
    ),
    (
        "`ekf.run`, 96 cells, per cell",
        lambda: run("ekf", pack_v, iterations=1),
        "a bare kernel",
        lambda: bare(pack_v),
        None,
        1e-9,
    ),
]

if __name__ == "__main__":
    rows, missed = [], []
    for name, ours, peer_name, theirs, target, tolerance in CASES:
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        if tolerance:
            own, other = (np.reshape(soc, (len(soc), -1))[:, 0] for _, soc in (ours(), theirs()))
            assert (apart := np.abs(own[: len(other)] - other).max()) < tolerance, f"{name}: {apart:g} from {peer_name}"
        rounds = [(ours()[0], theirs()[0]) for _ in range(ROUNDS)]  # in turn, so that both meet the same machine
        ours_us, theirs_us = np.min(rounds, axis=0).tolist()
        ratio = theirs_us / ours_us
        rows.append([name, f"{ours_us:.3g}", peer_name, f"{theirs_us:.3g}", f"{ratio:.3g}", target or ""])
        missed += [name] * (ratio < (target or 0))
    table(f"Best of {ROUNDS}", ["Work", "Ours, µs", "Peer", "Peer, µs", "Times faster", "Target"], rows)
    sys.exit(not claim("every target is met" + "".join(f"; missed: {name}" for name in missed), not missed))
