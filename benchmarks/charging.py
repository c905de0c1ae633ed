"""`default` where the measured cycles do not go: charging, parked starts, and fifty cycles with a drifting sensor."""

import sys
from functools import partial

import numpy as np
from common import claim, table

import bms
import cells
import hal
import scenarios

CCCV = ["Charge at C/2 until charge voltage", "Hold at charge voltage until C/20", "Rest for 30 min"]
DRIVE = ["Drive UDDS at 2C until 20 %", "Rest for 10 min"]


def score(cell, steps, start_soc, guess, faults=(), tuning=(), **bench):
    scenario = scenarios.Scenario("study", steps, initial_soc=start_soc, faults=faults)
    with hal.open_bench("sim", cell=cell, **bench) as opened:
        result = bms.run(scenario, opened, cell=cell, initial_soc=guess, tuning={"default": dict(tuning)})
    assert result.passed, result.summary["reason"]
    error, std = result.samples["soc_est_default"] - result.samples["soc_ref"], result.samples["soc_std_default"]
    return [
        100 * float(each)
        for each in (np.sqrt(np.mean(error**2)), abs(error[-1, 0]), std.mean(), np.mean(abs(error) <= 3 * std))
    ]


def fitted_to_pybamm():
    """A circuit fitted to the P2D plant, as one would be to a real cell."""
    plant, tests = cells.load("hev-spm"), []
    slow = [
        "Rest for 10 min",
        "Discharge at C/20 until cut-off voltage",
        "Rest for 1 h",
        "Charge at C/20 until charge voltage",
    ]
    for steps, period_s in ((slow, 60), (["Rest for 1 min", "Drive UDDS at 6C until 8 %"], 1)):
        with hal.open_bench("sim", cell=plant, plant="pybamm", period_s=period_s) as opened:
            samples = bms.run(scenarios.Scenario("lab", steps), opened, cell=plant, estimator="coulomb").samples
        columns = (np.ravel(samples[name]) for name in ("time_s", "current_a", "voltage_v", "temperature_c", "soc_ref"))
        tests.append(cells.LabTest("lab", *columns))
    return cells.fit(tests[:1], tests[1:]).cell.model_copy(update={"limits": plant.limits})


rows = []
for cell in map(cells.load, ("nca-18650", "lfp-26650")):
    offset = {"adc": {"current": {"offset": cell.capacity_ah / 50}}}
    cycles = [scenarios.Repeat(["Discharge at 1C until voltage of 5 %", "Rest for 10 min", *CCCV[:2]], times=50)]
    drift = [{"kind": "drift", "sensor": "current", "per_hour": f"{cell.capacity_ah / 50 / 150} A"}]
    worn = partial(
        score, cell, [scenarios.Repeat(cycles[0].steps, times=3)], 1.0, 0.8, period_s=2, cells={"capacity": [0.85]}
    )
    rows += [
        [cell.name, "CC-CV from 10 %, guess 40 %", *score(cell, CCCV, 0.1, 0.4)],
        [cell.name, "The same, offset C/50", *score(cell, CCCV, 0.1, 0.4, **offset)],
        [cell.name, "Parked at 55 %, guess 90 %, then a drive", *score(cell, ["Rest for 1 h", *DRIVE], 0.55, 0.9)],
        [cell.name, "Parked at 55 %, guess 20 %, then CC-CV", *score(cell, ["Rest for 1 h", *CCCV], 0.55, 0.2)],
        [cell.name, "A true C/30 discharge", *score(cell, ["Discharge at C/30 for 25 h"], 1.0, 0.8, period_s=10)],
        [cell.name, "A cell at 85 % capacity, three cycles", *worn()],
        [cell.name, "The same, with capacity_std = 0.1", *worn(tuning={"capacity_std": 0.1})],
        [cell.name, "50 cycles, offset drifting C/50 in 150 h", *score(cell, cycles, 1.0, 0.8, drift, period_s=5)],
    ]
if "--quick" not in sys.argv:
    p2d = {"plant": "pybamm", "true_cell": "hev-spm", "period_s": 2}
    rows.append(
        [
            "PyBaMM P2D",
            "Parked at 40 %, guess 70 %, CC-CV, a drive",
            *score(fitted_to_pybamm(), ["Rest for 10 min", *CCCV, "Drive UDDS at 6C for 1 h"], 0.4, 0.7, **p2d),
        ]
    )
table("SOC error in points", ["Cell", "Case", "RMSE", "At the end", "Mean σ", "Inside 3σ, %"], rows)
missed = "".join(f"; not: {name}, {case}" for name, case, *scores in rows if scores[-1] < 95)
claim(f"95 % of the samples of every case lie inside 3σ{missed}", not missed)
