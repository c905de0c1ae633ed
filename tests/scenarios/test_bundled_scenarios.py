"""A case or a few of each kind. benchmarks/campaigns.py runs the same checks on every bundled cell."""

from itertools import cycle

import numpy as np
import pytest

import bms
import cells
import hal
import scenarios

pytestmark = pytest.mark.slow

SLOW_PERIODS_S = {"ocv-test": 10, "cycling": 10, "cccv": 2}


def run(name, cell, estimator="default", **bench):
    with hal.open_bench("sim", cell=cell, **bench) as opened:
        return bms.run(scenarios.load(name), opened, cell=cell, estimator=estimator)


def test_the_designs_scenarios_are_all_there():
    assert set(scenarios.names()) == {
        "udds",
        "us06",
        "hwfet",
        "wltc",
        "pulse",
        "hppc",
        "cccv",
        "ocv-test",
        "cycling",
        "charge-rest",
        "capacity",
        "dcir",
    }


@pytest.mark.parametrize("usual_period_s", [5])
@pytest.mark.parametrize(("name", "cell"), list(zip(scenarios.names(), cycle(cells.names()))))
def test_no_bundled_scenario_trips_on_a_bundled_cell(name, cell, usual_period_s):
    result = run(name, cells.load(cell), series=2, period_s=SLOW_PERIODS_S.get(name, usual_period_s))
    assert (result.status, [event for event in result.events if event["kind"] == "trip"]) == ("done", [])
    assert -0.01 < result.samples["soc_ref"].min() < result.samples["soc_ref"].max() < 1.025


@pytest.mark.parametrize("cell", ["nca-18650"])
def test_cycling_stays_in_range_while_counting_drifts_away(cell):
    result = run("cycling", cells.load(cell), "coulomb", period_s=SLOW_PERIODS_S["cycling"])
    last_cycle = result.samples["soc_ref"][-len(result.samples["time_s"]) // 5 :]
    assert (last_cycle.min(), last_cycle[-1, 0]) == pytest.approx((0.05, 0.95), abs=0.05)
    assert result.summary["estimators"]["coulomb"]["max_pct"] > 10


@pytest.mark.parametrize(
    ("name", "cell"), [("us06", "lfp-26650"), ("cccv", "nmc:4Ah"), ("dcir", "nca-18650"), ("dcir", "lfp:100Ah")]
)
def test_realistic_cells_and_sensors_trip_nothing(name, cell):
    result = run(name, cells.load(cell), series=3, realistic=True, seed=len(name + cell))
    assert (result.status, "score_note" in result.summary) == ("done", False), result.summary["reason"]


def test_hppc_pulses_at_every_ten_points(nca):
    samples = run("hppc", nca).samples
    starts = np.flatnonzero((samples["current_a"][1:] > 4) & (samples["current_a"][:-1] < 0.1))
    assert samples["soc_ref"][starts, 0] == pytest.approx(np.arange(10, 0, -1) / 10, abs=0.005)
