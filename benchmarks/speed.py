"""Times us and our peers on the same work in one run: python benchmarks/speed.py. It needs filterpy and PyBaMM.

Words after it choose the rows whose names have them. `waits` chooses the table of whole commands.
"""

import os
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
LONG_S, LONG_A = np.arange(2.0 * SAMPLES), np.r_[current_a, -current_a]
LONG_V = peers.CELL.simulate(LONG_S, LONG_A, initial_soc=0.72)[1] + np.tile(voltage_v - true_v, 2)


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


def whole_run(n_cells):
    """With the default tuning, and with making the filter inside the time."""
    volts = np.repeat(LONG_V[:, None], n_cells, axis=1)

    def work():
        estimators.create("ekf", peers.CELL, n_cells, peers.GUESS).run(LONG_S, LONG_A, volts, np.full(len(volts), 25.0))

    return timed(work, volts.size)


def plain_filterpy(rows=3000):
    """filterpy at its quickest, on a cell with a straight OCV curve."""
    from filterpy.kalman import ExtendedKalmanFilter

    def work():
        ekf = ExtendedKalmanFilter(2, 1, 1)
        ekf.x, ekf.F, ekf.B, ekf.Q, ekf.R = np.array([peers.GUESS, 0]), peers.F, peers.B[:, None], peers.Q, peers.R
        for now_a, now_v in zip(current_a[:rows], voltage_v[:rows], strict=True):
            ekf.predict(u=np.array([now_a]))
            ekf.update(
                np.array([now_v]),
                lambda state: np.array([[0.8, -peers.R1_OHM]]),
                lambda state, now_a: np.array([3.3 + 0.8 * state[0] - peers.R1_OHM * state[1] - peers.R0_OHM * now_a]),
                hx_args=now_a,
            )

    return timed(work, rows)


def plain_pybamm_steps(rows=200):
    """PyBaMM at its quickest, with a straight OCV curve. Each step's voltage is read."""
    advance = peers.pybamm_stepper(0.72, straight=True)
    advance(0.0)
    return timed(lambda: [advance(now_a)["Voltage [V]"].entries[-1] for now_a in current_a[:rows]], rows)


def whole_ticks(series):
    """A steady discharge, with the set-up inside the time and no folder."""
    cell, scenario = cells.load(), scenarios.Scenario("steady", ["Discharge at C/10 for 5 hours"], initial_soc=0.8)

    def work():
        with hal.open_bench("sim", cell=cell, series=series) as bench:
            return bms.run(scenario, bench, cell=cell)

    whole_us, result = timed(work, 1)
    return whole_us / result.summary["samples"], None


def bms_seconds(*words, empty_cache=False):
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, **({"NUMBA_CACHE_DIR": f"{folder}/cache"} if empty_cache else {})}
        start = time.perf_counter()
        whole = [sys.executable, "-m", "bms", *words, "--out", f"{folder}/run"]
        subprocess.run(whole, check=True, capture_output=True, env=environment)
        return time.perf_counter() - start


def best(seconds):
    """Of three, after one that fills the caches."""
    return min([seconds() for _ in range(4)][1:])


def replay_seconds(rows=500_000):
    """Of `bms replay`, and of only reading the log and running the estimator over it."""
    cell, times = cells.load(), np.arange(float(rows))
    amps = np.where(times % 6000 < 3000, 1.5, -1.5) + 0.5 * np.sin(times / 7)
    volts = np.ravel(cell.simulate(times, amps, initial_soc=0.75)[1]) + np.random.default_rng(0).normal(0, 5e-4, rows)
    with tempfile.TemporaryDirectory() as folder:
        path, header = f"{folder}/long.csv", "time_s,current_a,voltage_v,temperature_c"
        np.savetxt(path, np.c_[times, amps, volts, np.full(rows, 25)], "%.4f", ",", header=header, comments="")

        def read_and_estimate():
            log = hal.read_log(path)
            estimators.create("default", cell).run(log.time_s, log.current_a, log.voltage_v, log.temperature_c)

        floor_s = best(lambda: timed(read_and_estimate, 1e6)[0])
        return best(lambda: bms_seconds("replay", path, "--cell", cell.name)), floor_s


def waits():
    """What a user waits for, and the least that it could take: each with its seconds, and the most that it may be."""
    imports = "importing numba, numpy and scipy.linalg"
    imports_s = best(lambda: command("-c", "import numba, numpy, scipy.linalg")[0] / 1e6)
    again_s = best(lambda: bms_seconds("run", "udds"))
    yield "The first `bms run udds`", bms_seconds("run", "udds", empty_cache=True), imports, imports_s, 20
    yield "The same run again", again_s, imports, imports_s, 5
    replay_s, floor_s = replay_seconds()
    yield "`bms replay` of 500,000 rows, less that run", replay_s - again_s, "`read_log` and `default.run`", floor_s, 5


def bare(volts):
    return timed(lambda: peers.bare_ekf(current_a, volts), volts.size)


ekf_peer = ("filterpy", lambda: peer(peers.filterpy_ekf, 3000))
CASES = [  # the work, ours, the peer and its work, the target, and how closely the SOCs must agree
    ("`ekf.run`, one cell", lambda: run("ekf", voltage_v, iterations=1), *ekf_peer, 200, 1e-9),
    ("`ekf.run`, 96 cells, per cell", lambda: run("ekf", pack_v, iterations=1), *ekf_peer, 400, 1e-9),
    ("`create` and `ekf.run`, one cell", lambda: whole_run(1), "filterpy, straight OCV", plain_filterpy, 400, None),
    ("`create` and `ekf.run`, 96 cells", lambda: whole_run(96), "filterpy, straight OCV", plain_filterpy, 1000, None),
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
    ("A tick with no folder, one cell", lambda: whole_ticks(1), "PyBaMM, straight OCV", plain_pybamm_steps, 30, None),
    ("A tick with no folder, 96 cells", lambda: whole_ticks(96), "PyBaMM, straight OCV", plain_pybamm_steps, 8, None),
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
    if not sys.argv[1:] or "waits" in sys.argv[1:]:
        rows = []
        for name, ours_s, floor_name, floor_s, most in waits():
            rows.append([name, ours_s, floor_name, floor_s, f"{ours_s / floor_s:.1f}", most])
            missed += [name] * (ours_s > most * floor_s)
        table("Waits", ["Work", "Time, s", "Floor", "Floor, s", "Times the floor", "At most"], rows)
    sys.exit(not claim("every target is met" + "".join(f"; missed: {name}" for name in missed), not missed))
