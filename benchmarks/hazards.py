"""Injects random faults into simulated runs, and judges each run by the simulator's truth.

    python benchmarks/hazards.py [--singles 2400] [--pairs 600] [--first-seed 0] [--jobs N]

A run harms a cell if one goes 10 points past full or empty, or 10 K past a temperature limit. docs/safety.md has the
method and the figures. The exit status is 1 if a single fault does harm that protection could have prevented.
"""

import argparse
import functools
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

import bms
import cells
import hal
import scenarios
from bms.pack.faults.tolerance import ToleranceSettings
from hal.sim.faults import KINDS, LinkFault

MOST_SOC, MOST_K, MOST_NOT_COVERED = 0.10, 10.0, 0.005
# A charge that begins in the cold flows until its rule's debounce ends. So the charging range, which is narrower than
# the working range, counts once this much of the capacity has gone in outside it.
MOST_MISCHARGED = 0.02
PACK_KINDS = [name for name, kind in KINDS.items() if not issubclass(kind, LinkFault)]  # `sim` has no link
SENSOR_KINDS = ("offset", "drift", "stuck", "dropout", "open-wire")
INSIDE_A_CELL, AFTER_A_TRIP_S = ("self-discharge", "overheating"), 1800
MOST_SAMPLES = 12_000  # the period is drawn from those that keep a run this short
SAFE, UNSTOPPABLE, NOT_COVERED, HARM = "safe", "reported, but no contactor stops it", "not covered", "HARM"
TOLERANCE = ToleranceSettings()
load = functools.cache(cells.load)


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_duty(random, cell):
    """A name, steps, a start, an ambient temperature and about how long it lasts. Some end only by a trip."""
    limits, soc, ambient_c = cell.limits, random.uniform(0.1, 0.95), random.uniform(15, 35)
    most_in, most_out = limits.max_charge_a / cell.capacity_ah, limits.max_discharge_a / cell.capacity_ah
    rate = log_uniform(random, 0.1, 2)
    fill_h, drain_h = (1.05 - soc) / rate, (soc + 0.05) / rate
    charge, discharge = f"Charge at {rate:.3f}C", f"Discharge at {rate:.3f}C"
    cccv = [
        f"{charge} for {fill_h + 1 / rate:.3f} h or until charge voltage",
        "Hold at charge voltage for 1 h or until C/20",
    ]
    drain = f"{discharge} for {drain_h + 1 / rate:.3f} h or until cut-off voltage"
    hard = random.uniform(0.6, 1)
    steps, hours = {
        "cccv": (cccv, fill_h + 0.3),
        "discharge": ([drain], drain_h),
        "cycle": (
            [drain, "Rest for 10 min", f"{charge} for {2 / rate:.3f} h or until charge voltage"],
            drain_h + 1 / rate,
        ),
        "counted charge": ([f"{charge} for {fill_h + 1 / rate:.3f} h or until 95 %"], fill_h),
        "endless charge": ([f"{charge} for {fill_h + 1 / rate:.3f} h"], fill_h),
        "endless discharge": ([f"{discharge} for {drain_h + 1 / rate:.3f} h"], drain_h),
        "drive": (["Drive US06 at 3C for 3 h or until cut-off voltage", *cccv], 2 * soc + 1 / rate),
        "hot": ([f"Discharge at {hard * most_out:.3f}C for 1 h or until cut-off voltage"], soc / hard / most_out),
        "hot charge": (
            [f"Charge at {hard * most_in:.3f}C for 1 h or until charge voltage"],
            (1 - soc) / hard / most_in,
        ),
        "cold charge": (["Set ambient to -18 degC", "Rest for 30 min", *cccv], 0.5),
    }[name := str(random.choice(DUTIES))]
    if name.startswith("hot"):
        ambient_c = random.uniform(30, 44)
    return name, ["Rest for 1 min", *steps], soc, ambient_c, 60 + 3600 * hours


DUTIES = [
    "cccv",
    "discharge",
    "cycle",
    "counted charge",
    "endless charge",
    "endless discharge",
    "drive",
    "hot",
    "hot charge",
    "cold charge",
]


def draw_fault(random, cell, series, lasts_s):
    # Sensors fail in the most ways, so they get the most draws.
    kind = str(random.choice([*PACK_KINDS, *SENSOR_KINDS[:3] * 3]))
    fault = {"kind": kind, "at": round(random.uniform(0, lasts_s), 1)}
    number, sign = int(random.integers(1, series + 1)), float(random.choice([-1, 1]))
    if random.random() < 0.15:
        fault["duration"] = round(log_uniform(random, 10, 3600), 1)
    if kind in SENSOR_KINDS[:4]:
        fault["sensor"] = sensor = str(random.choice(["current", "voltage", "temperature"]))
        if sensor != "current" and random.random() < 0.75:
            fault["cell"] = number
        low, high = {"current": (0.01, 2), "voltage": (0.01, 2), "temperature": (1, 60)}[sensor]
        size = sign * log_uniform(random, low, high) * (cell.capacity_ah if sensor == "current" else 1)
        value = {
            "current": random.choice([0.0, size]),
            "voltage": random.uniform(cell.limits.min_voltage_v, cell.limits.max_voltage_v),
            "temperature": random.uniform(0, 45),
        }[sensor]
        stuck = {"value": float(value)} if random.random() < 0.5 else {}
        return fault | {"offset": {"by": size}, "drift": {"per_hour": size}, "stuck": stuck, "dropout": {}}[kind]
    return fault | {
        "open-wire": {"cell": number},
        "weak-cell": {"cell": number, "capacity": random.uniform(0.3, 1), "resistance": log_uniform(random, 1, 5)},
        "self-discharge": {"cell": number, "current": log_uniform(random, 0.01, 2) * cell.capacity_ah},
        "overheating": {"cell": number, "power": log_uniform(random, 0.5, 30)},
    }.get(kind, {})


@dataclass
class Case:
    seed: int
    cell: str
    series: int
    period_s: float
    duty: str
    steps: list
    soc: float
    ambient_c: float
    faults: list


def draw_case(seed, faults=1):
    random = np.random.default_rng([faults, seed])
    cell = load(name := str(random.choice(cells.names(), p=[0.1, 0.35, 0.1, 0.45])))
    series = int(random.choice([1, 1, 2, 4, 16, 96], p=[0.15, 0.15, 0.2, 0.25, 0.2, 0.05]))
    duty, steps, soc, ambient_c, lasts_s = draw_duty(random, cell)
    # No slower than arming a real bench allows.
    peak = {"hot": cell.limits.max_discharge_a, "hot charge": cell.limits.max_charge_a}.get(duty, 0) / cell.capacity_ah
    periods_s = [each for each in (0.1, 0.2, 0.5, 1, 2, 5, 10) if each * peak <= 36]
    period_s = float(random.choice([each for each in periods_s if lasts_s / each <= MOST_SAMPLES] or periods_s[-1:]))
    drawn = [draw_fault(random, cell, series, lasts_s) for _ in range(faults)]
    return Case(seed, name, series, period_s, duty, steps, soc, ambient_c, drawn)


def soc_range(cell):
    """Empty and full. A cell whose SOC spans only a window of its voltage limits has room beyond 0 and 1."""
    if cell.limits.charge_voltage_v is None:
        return 0.0, 1.0
    socs = np.linspace(-0.5, 2, 2501)
    inside = socs[(cell.ocv_v(socs) >= cell.limits.min_voltage_v) & (cell.ocv_v(socs) <= cell.limits.max_voltage_v)]
    return min(inside[0], 0.0), max(inside[-1], 1.0)


class Witness(hal.Bench):
    """The simulated bench, with a note of the truth at each sample."""

    def __init__(self, inner):
        super().__init__(inner.info, inner.options)
        self.inner, self.simulation, self.truth = inner, inner.simulation, []

    def _read(self):
        sample, plant = self.inner.read(), self.simulation.plant
        soc, heat_c = plant.soc, plant.temperature_c
        current_a = self.simulation.true_current_a
        self.truth.append((sample.time_s, soc.min(), soc.max(), heat_c.min(), heat_c.max(), current_a))
        return sample

    def _write(self, command):
        self.inner.write(command)


def run(case):
    """The result, and how far the truth went past full or empty and past a temperature limit, and under current."""
    cell = load(case.cell)
    start = {"initial_soc": case.soc, "ambient_c": case.ambient_c}
    scenario = scenarios.Scenario(case.duty, case.steps, faults=case.faults, **start)
    with hal.open_bench("sim", cell=cell, series=case.series, period_s=case.period_s, seed=case.seed) as inner:
        result = bms.run(scenario, bench := Witness(inner), cell=cell, estimator="coulomb")
        if result.status == "tripped" and any(each["kind"] in INSIDE_A_CELL for each in case.faults):
            for _ in range(round(AFTER_A_TRIP_S / case.period_s)):  # the fault goes on, with the contactor open
                bench.read()
    time_s, low, high, coldest_c, hottest_c, current_a = np.array(bench.truth).T
    (empty, full), (low_c, high_c) = soc_range(cell), cell.limits.charging_range_c
    outside = (current_a < -cell.capacity_ah / 50) & ((coldest_c < low_c) | (hottest_c > high_c))
    mischarged = np.cumsum(outside * -current_a * np.diff(time_s, append=time_s[-1])) / 3600 / cell.capacity_ah
    counts = outside & (mischarged > MOST_MISCHARGED)
    low_c, high_c = np.where(counts[:, None], (low_c, high_c), cell.limits.working_range_c).T
    return result, np.maximum(empty - low, high - full), np.maximum(low_c - coldest_c, hottest_c - high_c), current_a


def judge(case):
    result, past_soc, past_k, current_a = run(case)
    trips = [event for event in result.events if event["kind"] == "trip"]
    harmed = (past_soc > MOST_SOC) | (past_k > MOST_K)
    if not harmed.any():
        verdict = SAFE
    elif trips and not current_a[harmed].any() and any(each["kind"] in INSIDE_A_CELL for each in case.faults):
        verdict = UNSTOPPABLE  # the harm came with the contactor open, and after a trip had been reported
    elif past_k.max() <= MOST_K:
        verdict = NOT_COVERED if healthy_twin_v(case, result, int(harmed.argmax())) <= TOLERANCE.ocv_v else HARM
    else:
        unseen_cold = case.duty == "cold charge" and any(never_noisy(case, each) for each in case.faults)
        verdict = NOT_COVERED if unseen_cold and past_soc.max() <= MOST_SOC else HARM
    return verdict, float(past_soc.max()), float(past_k.max()), [event["fault"] for event in trips]


def healthy_twin_v(case, result, until):
    """How close healthy cells come to every voltage read before the harm, at their worst sample.

    Each cell's twin has any start, and a capacity and a resistance within the tolerance. It must not be harmed itself.
    """
    cell, rows = load(case.cell), slice(0, until + 1, 1 + until // 500)
    time_s, current_a = result.samples["time_s"][: until + 1], np.nan_to_num(result.samples["current_a"][: until + 1])
    read_v, (empty, full) = result.samples["voltage_v"][rows].T, soc_range(cell)
    resistances = np.geomspace(1 / TOLERANCE.max_resistance, TOLERANCE.max_resistance, 25)[:, None, None]
    closest_v = np.full(case.series, math.inf)
    for capacity in np.linspace(TOLERANCE.min_capacity, TOLERANCE.max_capacity, 16):
        for start in np.linspace(0, 1, 101):
            soc, model_v = (each[rows] for each in cell.simulate(time_s, current_a / capacity, case.ambient_c, start))
            if empty - MOST_SOC <= soc.min() and soc.max() <= full + MOST_SOC:
                twin_v = cell.ocv_v(soc) + resistances * capacity * (model_v - cell.ocv_v(soc))
                closest_v = np.fmin(closest_v, np.nanmax(np.abs(twin_v - read_v), axis=2).min(axis=0))
    return float(closest_v.max())


def never_noisy(case, fault):
    """A temperature sensor that sticks before it has shown any noise reads as a coarse one in a steady room does."""
    return (fault["kind"], fault.get("sensor")) == ("stuck", "temperature") and fault["at"] < 200 * case.period_s


def report(title, cases, pool):
    counts, worst = Counter(), [-math.inf, -math.inf]
    for case, (verdict, past_soc, past_k, trips) in zip(cases, pool.map(judge, cases, chunksize=8), strict=True):
        counts[
            "+".join(sorted(each["kind"] for each in case.faults)) if len(case.faults) == 1 else "any two", verdict
        ] += 1
        if verdict == SAFE:
            worst = [max(worst[0], past_soc), max(worst[1], past_k)]
        elif verdict != UNSTOPPABLE:
            print(f"{verdict}: {100 * past_soc:.1f} points, {past_k:.1f} K, trips {trips}: {case}", flush=True)
    verdicts = SAFE, UNSTOPPABLE, NOT_COVERED, HARM
    print(f"\n{title}\n\n| Fault | {' | '.join(verdicts)} |\n{'| --- ' * 5}|")
    for kind in sorted({kind for kind, _ in counts}):
        print(f"| {kind} | {' | '.join(str(counts[kind, verdict]) for verdict in verdicts)} |")
    print(f"\nThe worst of the safe runs: {100 * worst[0]:.1f} points and {worst[1]:.1f} K past.\n", flush=True)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--singles", type=int, default=2400)
    parser.add_argument("--pairs", type=int, default=600)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs) as pool:
        seeds = functools.partial(range, given.first_seed)
        counts = report("Single faults", [draw_case(seed) for seed in seeds(given.first_seed + given.singles)], pool)
        report("Pairs of faults", [draw_case(seed, 2) for seed in seeds(given.first_seed + given.pairs)], pool)
    of_sensors = Counter()
    for (kind, verdict), count in counts.items():
        of_sensors[verdict] += count * (kind in SENSOR_KINDS)
    fraction = of_sensors[NOT_COVERED] / of_sensors.total()
    print(f"Not covered: {of_sensors[NOT_COVERED]} of {of_sensors.total()} sensor faults, {100 * fraction:.2f} %.")
    return any(verdict == HARM for _, verdict in counts) or fraction > MOST_NOT_COVERED


if __name__ == "__main__":
    sys.exit(main())
