"""The circuit's parameters in which voltage is not linear, and what they make of a test's current."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cells.circuit import Circuit
from cells.fitting.lab_test import Trial
from cells.support.arrays import Floats
from cells.table import Table


@dataclass(frozen=True)
class Dynamics:
    """A zero leaves that part out."""

    taus_s: tuple[float, ...]
    hysteresis_rate: float = 0.0
    activation_k: float = 0.0
    saturation_a: float = 0.0
    hysteresis_form: str = "exponential"
    slow_saturation_a: float = 0.0  # of the slowest pair

    def drives(self, trial: Trial, capacity_ah: float) -> Floats:
        """The voltage that one unit would add, of R0, of each pair, of any saturating term, and of hysteresis."""
        from cells.kernels.circuit import arrhenius_factors
        from cells.kernels.solve import simulate
        from cells.support.jit import pinned

        # The states do not depend on the tables, so any tables serve to compute them.
        circuit: dict[str, Any] = {
            "ocv_v": {"soc": [0, 1], "values": [1, 2]},
            "r0_ohm": 1,
            "rc": [{"r_ohm": 0, "tau_s": tau_s} for tau_s in self.taus_s],
            "hysteresis": {"voltage_v": 0, "rate": self.hysteresis_rate or 1, "form": self.hysteresis_form},
        }
        model = pinned(Circuit.parse(circuit).compile(capacity_ah, 1.0, Table(values=1)))
        start = np.r_[1.0, np.zeros(len(self.taus_s)), trial.first_hysteresis]
        states, _ = simulate(model, start, trial.time_s, trial.current_a, trial.temperature_c)
        if self.slow_saturation_a:
            states[:, -2] = self.slow_saturation_a * np.arcsinh(states[:, -2] / self.slow_saturation_a)
        loads = [trial.current_a, states[:, 1:-1]]
        if self.saturation_a:
            loads.append(np.arcsinh(trial.current_a / self.saturation_a))
        factor = arrhenius_factors(self.activation_k, trial.temperature_c)
        return np.column_stack([-factor[:, None] * np.column_stack(loads), states[:, -1]])
