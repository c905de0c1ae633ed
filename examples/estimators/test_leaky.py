"""A complete strategy and its tests. Run `pytest test_leaky.py`, or `bms run udds --estimator test_leaky:Leaky`."""

import numpy as np

import estimators
from estimators.testing import Contract


class Leaky(estimators.Estimator):
    """Counts charge, and leaks towards the OCV curve. The larger the current, the less it trusts the voltage."""

    class Tuning(estimators.Estimator.Tuning):
        tau_s: float = 900.0

    def update(self, dt_s, current_a, voltage_v, temperature_c):
        capacity_ah = self.cell.capacity_ah
        counted = self.soc - self.previous_current_a * dt_s / 3600 / capacity_ah
        trust = 1 / (1 + (20 * current_a / capacity_ah) ** 2)
        pull = np.nan_to_num(self.cell.soc_at_ocv(voltage_v) - counted)  # a missing voltage is NaN
        leak = 1 - np.exp(-trust * dt_s / self.tuning.tau_s)
        return estimators.Estimate(np.clip(counted + leak * pull, 0, 1))


class TestLeaky(Contract):
    strategy = Leaky
