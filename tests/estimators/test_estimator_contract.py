"""All of our strategies keep the contract, and each part of it catches a strategy that breaks that part."""

import numpy as np
import pytest
from support import ROOT

import estimators
from estimators.testing import Contract

pytestmark = pytest.mark.slow

UNDER_LOAD = {"accuracy under load": "it takes polarisation for a change in the OCV"}
EXEMPT = {"coulomb": {"convergence": "it never looks at the voltage"}, "ocv": UNDER_LOAD, "rc-ekf": UNDER_LOAD}
# Each filter is compiled anew for each model, so benchmarks/campaigns.py has the others.
ON_PARTICLES = ["default", "ekf", "spm-observer-1", "spm-observer-2"]
FEWER = {"pf": {"particles": 200}, "joint-pf": {"particles": 300}, "enkf": {"members": 50}}  # to be quick
# test_embedded.py has that one, which needs a compiler.
CASES = [(name, "nca-18650") for name in estimators.names() if not name.startswith(("spm", "embedded"))]


def contract_classes(cases):
    classes = {}
    for name, cell in cases:
        keys = {"strategy": name, "cell": cell, "does_not_apply": EXEMPT.get(name, {}), "tuning": FEWER.get(name, {})}
        classes[f"Test {name} on {cell}"] = type(f"Test {name} on {cell}", (Contract,), keys)
    return classes


globals().update(contract_classes(CASES + [(name, "hev-spm") for name in ON_PARTICLES]))


@pytest.fixture
def leaky(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "estimators")
    from test_leaky import Leaky

    return Leaky


def broken_ones(leaky):
    class Deaf(leaky):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            return super().update(dt_s, current_a, voltage_v * np.nan, temperature_c)

    class Unbounded(leaky):
        def update(self, *sample):
            return estimators.Estimate(self.soc - self.previous_current_a * sample[0] / 3600 / self.cell.capacity_ah)

    class WrongSign(leaky):
        def update(self, *sample):
            self.previous_current_a = -self.previous_current_a
            return super().update(*sample)

    class Averaging(leaky):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            return super().update(dt_s, current_a, 0 * voltage_v + np.nanmean(voltage_v), temperature_c)

    class AssumesOneSecond(leaky):
        def update(self, dt_s, *readings):
            return estimators.Estimate(super().update(dt_s, *readings).soc if dt_s or not self.soc[0] < 0.8 else np.nan)

    class Euler(leaky):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            pull = np.nan_to_num(self.cell.soc_at_ocv(voltage_v) - self.soc)
            return estimators.Estimate(self.soc + pull * dt_s / 10)

    class Trusting(leaky):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            return estimators.Estimate(self.cell.soc_at_ocv(voltage_v))

    class Forgetful(leaky):
        def restore(self, state):
            pass

    class Unseeded(leaky):
        def update(self, *sample):
            return estimators.Estimate(super().update(*sample).soc + np.random.default_rng().normal(0, 1e-6))

    class TwoPaths(leaky):
        def run(self, time_s, *readings):
            return super().run(1.01 * time_s, *readings)

    return [
        (Deaf, "test_it_converges_from_a_wrong_start", "points off"),
        (WrongSign, "test_it_is_accurate_under_load", "under load"),
        (Unbounded, "test_it_stays_finite_and_within_0_and_1", "leaves 0..1"),
        (TwoPaths, "test_step_equals_run", "different"),
        (Averaging, "test_cells_do_not_affect_each_other", "neighbours"),
        (AssumesOneSecond, "test_it_survives_uneven_and_zero_time_steps", "not finite"),
        (Euler, "test_it_survives_long_gaps", "leaves 0..1"),
        (Trusting, "test_it_survives_missing_readings", "not finite"),
        (Trusting, "test_it_survives_outliers", "not finite"),
        (Forgetful, "test_its_state_saves_and_restores", "after a restore"),
        (Unseeded, "test_a_seed_repeats", "same seed"),
    ]


def test_each_broken_strategy_fails_the_part_that_it_breaks(leaky):
    for strategy, test, complaint in broken_ones(leaky):
        contract = type("Broken", (Contract,), {"strategy": strategy})()
        with pytest.raises(pytest.fail.Exception, match=complaint):
            getattr(contract, test)(*(0.03, 0.5) * ("finite" in test))


def test_the_example_is_under_40_lines():
    assert len((ROOT / "examples" / "estimators" / "test_leaky.py").read_text().splitlines()) < 40
