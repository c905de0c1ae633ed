import numpy as np
import pytest
from support import ALIKE, linear_cell, simulate

import bms
import cells
import hal
import scenarios
from cells import InputError

pytestmark = pytest.mark.slow


def test_limits_match_the_closed_form_for_the_weakest_cell():
    bench = {"cells": {"soc": [0.5, 0.1, 0.9]}, "parallel": 2, **ALIKE}
    pack = {"limits": {"min_voltage_v": 2.9, "max_voltage_v": 4.0, "horizon_s": 20}}
    samples = simulate(["Rest for 1 s"], bench=bench, pack=pack).samples
    precharge, first = ({name: values[n] for name, values in samples.items()} for n in (0, 1))
    assert (precharge["discharge_limit_a"], precharge["charge_limit_a"]) == (0, 0)
    ohms = 0.02 + 0.03 * (1 - np.exp(-20 / 40)) + 20 / 7200
    assert (first["discharge_limit_a"], first["charge_limit_a"]) == pytest.approx(
        (2 * 0.2 / ohms, 2 * 0.1 / ohms), rel=2e-3
    )
    assert first["discharge_limit_w"] == pytest.approx(2 * 0.2 / ohms * (10.5 - 3 * 0.2), rel=2e-3)


@pytest.mark.parametrize(("ambient_c", "limits_a"), [(25, (20, 10)), (2.5, (20, 5)), (-10, (20, 0)), (59, (4, 0))])
def test_limits_are_the_datasheets_and_fade_towards_its_temperatures(ambient_c, limits_a):
    samples = simulate(["Rest for 1 s"], scenario={"ambient_c": ambient_c}).samples
    assert (samples["discharge_limit_a"][1], samples["charge_limit_a"][1]) == pytest.approx(limits_a, abs=0.01)


@pytest.mark.parametrize(
    ("name", "soc", "ambient_c", "series", "verb"),
    [
        ("nca-18650", 0.10, 25, 1, "Discharge"),
        ("nca-18650", 0.35, -5, 12, "Discharge"),
        ("nca-18650", 0.90, 25, 12, "Charge"),
        ("lfp-26650", 0.10, 10, 1, "Discharge"),
        ("lfp-26650", 0.99, 10, 12, "Charge"),
    ],
)
def test_drawing_the_announced_limit_ends_at_the_voltage_limit(name, soc, ambient_c, series, verb):
    cell = cells.load(name)
    steps = [{"repeat": 3, "steps": ["Discharge at C/2 for 5 s", "Rest for 30 s"]}, f"{verb} at the limit for 10 s"]
    with hal.open_bench("sim", cell=cell, series=series, start_soc=soc, ambient_c=ambient_c, period_s=0.1) as bench:
        result = bms.run(scenarios.Scenario("limit", steps), bench, cell=cell)
    last_v = result.samples["voltage_v"][-2]
    assert result.passed
    if verb == "Charge":
        assert last_v.max() == pytest.approx(cell.limits.max_voltage_v, abs=0.02)
    else:
        assert last_v.min() == pytest.approx(cell.limits.min_voltage_v, abs=0.02)


def test_a_step_within_limits_does_not_trip_where_a_plain_one_does(nca):
    for sentence in ("Charge at 3C for 1 h", "Discharge at 5C for 1 h"):
        assert simulate([sentence], nca).status == "tripped"
        result = simulate([f"{sentence} within limits"], nca, bench={"series": 3})
        assert (result.status, result.summary["final_pack_soc"]) == (
            "done",
            pytest.approx(float("Charge" in sentence), abs=0.08),
        )


def test_pack_soc_and_energy_follow_the_limiting_cells():
    samples = simulate(["Rest for 1 s"], bench={"cells": {"soc": [0.3, 0.8]}, **ALIKE}, estimator="ekf").samples
    assert samples["pack_soc"][0] == pytest.approx(0.3 / (0.3 + 0.2), abs=1e-4)
    assert samples["energy_wh"][0] == pytest.approx(0.6 * (3.15 + 3.65), abs=1e-3)


@pytest.mark.parametrize("by", ["charge", "voltage"])
@pytest.mark.parametrize("period_s", [10])  # benchmarks/campaigns.py has 1 s
def test_twelve_cells_balance_in_six_hours_and_the_replay_agrees(nca, by, tmp_path, period_s):
    check = {"signal": "soc_spread", "max": "1 %", "at_end": True}
    options = {"series": 12, "start_soc": 0.7, "spread": {"soc": "5 %"}, "bleed_a": "100 mA", "period_s": period_s}
    with hal.open_bench("sim", cell=nca, **options) as bench:
        scenario = scenarios.Scenario("balance", ["Rest for 6 h"], checks=[check])
        ran = bms.run(scenario, bench, cell=nca, pack={"balancing": {"by": by}}, out=tmp_path / "a").summary
    log = hal.read_log(tmp_path / "a" / "samples.csv")
    assert (np.ptp(log.soc_ref[0]), ran["status"]) == (pytest.approx(0.1), "done")
    assert min(ran["final_soc_ref"]) == pytest.approx(0.65, abs=0.002)
    assert ran["estimators"]["default"]["final_soc"] == pytest.approx(ran["final_soc_ref"], abs=0.01)
    replayed = bms.replay(log, cell=nca).summary["estimators"]["default"]
    assert replayed["final_soc"] == pytest.approx(ran["estimators"]["default"]["final_soc"], abs=1e-5)


def test_counting_accounts_for_the_bleed():
    result = simulate(
        ["Rest for 1 h"],
        bench={"cells": {"soc": [0.5, 0.6]}, "parallel": 2, **ALIKE},
        estimator=["ekf", "coulomb"],  # counting has no uncertainty, so it cannot steer the balancing
        pack={"balancing": {"by": "charge"}},
    )
    assert result.summary["final_soc_ref"][1] == pytest.approx(0.6 - 0.1 / 4, abs=0.001)
    assert result.summary["estimators"]["coulomb"]["max_pct"] < 0.01


def test_an_unsure_estimate_is_not_balanced_on():
    result = simulate(
        ["Rest for 10 min"],
        cells.load("lfp-26650"),
        bench={"cells": {"soc": [0.5, 0.6]}},
        pack={"balancing": {"by": "charge"}},
    )
    assert not result.samples["bleed_a"].any()


def test_any_cell_may_have_its_own_strategy():
    options = {"estimator": ["ekf", "ocv"], "initial_soc": 0.8, "pack": {"strategies": {2: "coulomb"}}}
    found = simulate(["Rest for 1 min"], bench={"series": 3, **ALIKE}, **options).summary["estimators"]
    assert found["mixed"]["final_soc"] == pytest.approx([0.5, 0.8, 0.5], abs=0.01)
    assert list(found) == ["mixed", "ocv"]


@pytest.mark.parametrize(
    ("pack", "bench", "cause"),
    [
        ({"strategies": {2: "ekf"}}, {}, "no cell 2"),
        ({"balancing": {"by": "soc"}}, {}, "balancing.by"),
        ({"balancing": {"by": "charge"}}, {"bleed_a": 0}, "no bleed resistors"),
        ({"limits": {"max_voltage_v": 48}}, {}, "no range for one"),
    ],
)
def test_a_bad_pack_setting_is_refused(pack, bench, cause):
    with pytest.raises(InputError, match=cause):
        simulate(["Rest for 1 s"], linear_cell(), bench=bench, pack=pack)
