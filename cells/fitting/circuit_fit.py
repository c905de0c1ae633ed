"""Finds the circuit's parameters: a search over the few nonlinear ones, around a linear fit of the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cells.circuit import Circuit
from cells.fitting.lab_test import Trial
from cells.fitting.regression import Samples, Term, solve
from cells.fitting.slow_test import OCV_KNOTS, SlowTest, invertible
from cells.support.arrays import Floats, Ints, rounded
from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K
from cells.table import Table

_SOC_KNOTS = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_CORRECTION_KNOTS = np.unique(np.r_[0, 0.01, 0.02, 0.05:0.96:0.05, 0.98, 0.99, 1].round(3))
_ANYWHERE = np.array([0.0])
_SLOW_TEST_WEIGHT = 0.2  # shared by the slow branches; the dynamic tests share 1
_ROWS_TO_SEARCH_ON = 15_000
_DISTINCT_TEMPERATURES_K = 6.0
_LONGEST_TAU_S = 1500.0  # a slower pair cannot be told from a change in the OCV
_HYSTERESIS_RATES = (10.0, 50.0, 300.0)  # lowest, first guess, highest
_ACTIVATIONS_K = (100.0, 3000.0, 10_000.0)


@dataclass(frozen=True)
class Dynamics:
    """The parameters in which voltage is not linear."""

    taus_s: tuple[float, ...]
    hysteresis_rate: float  # 0 for none
    activation_k: float  # 0 for none

    def drives(self, trial: Trial, capacity_ah: float) -> Floats:
        """A column for each resistance and one for hysteresis: the voltage that one unit of it would add."""
        from cells.kernels.circuit import arrhenius_factors
        from cells.kernels.solve import simulate

        # The states do not depend on the tables, so any tables serve to compute them.
        model = Circuit.parse(
            {
                "ocv_v": {"soc": [0, 1], "values": [1, 2]},
                "r0_ohm": 1,
                "rc": [{"r_ohm": 0, "tau_s": tau_s} for tau_s in self.taus_s],
                "hysteresis": {"voltage_v": 0, "rate": self.hysteresis_rate or 1},
            }
        ).compile(capacity_ah, 1.0, Table(values=1))
        start = np.r_[1.0, np.zeros(len(self.taus_s)), trial.first_hysteresis]
        states, _ = simulate(model, start, trial.time_s, trial.current_a, trial.temperature_c)
        factor = arrhenius_factors(self.activation_k, trial.temperature_c)
        return np.column_stack([-factor[:, None] * np.column_stack([trial.current_a, states[:, 1:-1]]), states[:, -1]])


class CircuitFit:
    def __init__(self, slow: SlowTest, dynamic: Sequence[Trial], capacity_ah: float) -> None:
        self._slow, self._dynamic, self._capacity_ah = slow, dynamic, capacity_ah
        self._trials = [*dynamic, *slow.branches]
        self._ocv_v, _ = slow.curves_v()
        self._temperature_knots_c = temperature_groups(dynamic)

    def run(self, rc_pairs: int, hysteresis: bool) -> Circuit:
        dynamics = self._search(rc_pairs, hysteresis)
        (correction_v, *tables), _ = self._solve(dynamics, self._temperature_knots_c, stride=1)
        resistances = tables[: 1 + len(dynamics.taus_s)]
        r0_ohm, *pairs_ohm = (_table(values, _SOC_KNOTS, self._temperature_knots_c) for values in resistances)
        circuit: dict[str, Any] = {
            "ocv_v": {"soc": OCV_KNOTS.tolist(), "values": self._corrected_ocv_v(correction_v[0]).tolist()},
            "r0_ohm": r0_ohm,
            "rc": [{"r_ohm": r_ohm, "tau_s": tau_s} for r_ohm, tau_s in zip(pairs_ohm, dynamics.taus_s, strict=True)],
            "activation_energy_j_per_mol": round(dynamics.activation_k * GAS_CONSTANT_J_PER_MOL_K),
        }
        if hysteresis:
            circuit["hysteresis"] = {"voltage_v": _table(tables[-1], _SOC_KNOTS), "rate": dynamics.hysteresis_rate}
        return Circuit.parse(circuit)

    def _search(self, rc_pairs: int, hysteresis: bool) -> Dynamics:
        from scipy.optimize import least_squares

        step_s = max(min(float(np.median(np.diff(trial.time_s))) for trial in self._dynamic), 0.1)
        shortest_s = min(2 * step_s, _LONGEST_TAU_S / 10)  # a faster pair cannot be told from R0
        guesses_s = np.geomspace(shortest_s, _LONGEST_TAU_S, 2 * rc_pairs + 1)[1::2]
        heated = len(self._temperature_knots_c) > 1
        ranges = [(shortest_s, guess_s, _LONGEST_TAU_S) for guess_s in guesses_s]
        ranges += [_HYSTERESIS_RATES] * hysteresis + [_ACTIVATIONS_K] * heated

        def unpack(logarithms: Floats) -> Dynamics:
            values = np.exp(logarithms).tolist()
            taus_s = tuple(sorted(values[:rc_pairs]))
            return Dynamics(taus_s, values[rc_pairs] if hysteresis else 0.0, values[-1] if heated else 0.0)

        if not ranges:
            return unpack(np.empty(0))
        stride = 1 + sum(len(trial.time_s) for trial in self._trials) // _ROWS_TO_SEARCH_ON
        lowest, guess, highest = np.log(ranges).T
        found = least_squares(
            lambda logarithms: 1e3 * self._solve(unpack(logarithms), _ANYWHERE, stride)[1],
            guess,
            bounds=(lowest, highest),
            diff_step=1e-3,
            ftol=1e-3,
            max_nfev=20,
        )
        best = unpack(found.x)
        # Two pairs with nearly the same time constant are one pair.
        taus_s = [tau_s for tau_s, next_s in pairwise([*best.taus_s, np.inf]) if next_s > 1.5 * tau_s]
        return Dynamics(tuple(rounded(taus_s, 3)), rounded(best.hysteresis_rate, 3), best.activation_k)

    def _solve(self, dynamics: Dynamics, temperature_knots_c: Floats, stride: int) -> tuple[list[Floats], Floats]:
        """The OCV correction, the resistances and the hysteresis, and the weighted residuals."""
        columns = []
        for number, trial in enumerate(self._trials):
            rows = np.flatnonzero(np.isfinite(trial.voltage_v))[::stride]
            if number < len(self._dynamic):
                weight = np.full(len(rows), 1 / len(self._dynamic))
            else:
                weight = _slow_weights(trial, rows) * _SLOW_TEST_WEIGHT / len(self._slow.branches)
            measured = np.column_stack([trial.soc, trial.temperature_c, trial.voltage_v])[rows]
            columns.append(
                np.column_stack([weight / len(rows), measured, dynamics.drives(trial, self._capacity_ah)[rows]])
            )
        weight, soc, temperature_c, voltage_v, *resistances, hysteresis = np.vstack(columns).T
        samples = Samples(soc, temperature_c, voltage_v - np.interp(soc, OCV_KNOTS, self._ocv_v), weight / weight.sum())

        typical_ohm = 0.03 / self._capacity_ah
        terms = [Term(np.ones(len(soc)), _CORRECTION_KNOTS, _ANYWHERE, -np.inf, 0.02, shrink=0.1)]
        for number, drive in enumerate(resistances):
            lowest_ohm = 0.0 if number else 0.01 * typical_ohm
            terms.append(Term(drive, _SOC_KNOTS, temperature_knots_c, lowest_ohm, typical_ohm))
        if dynamics.hysteresis_rate:
            terms.append(Term(hysteresis, _SOC_KNOTS, _ANYWHERE, 0.0, 0.01))
        tables, residual_v = solve(terms, samples)
        return tables, np.sqrt(samples.weight) * residual_v

    def _corrected_ocv_v(self, correction_v: Floats) -> Floats:
        return invertible(self._ocv_v + np.interp(OCV_KNOTS, _CORRECTION_KNOTS, correction_v))


def _slow_weights(branch: Trial, rows: Ints) -> Floats:
    soc = branch.soc[rows]
    # Near its ends a slow branch runs into the cycler's cut-off, which the circuit is not meant to follow. But the
    # start of the discharge is all that pins the OCV of a full cell, when the dynamic tests start under load.
    return np.where(soc > 0.98, 30.0 * (branch.soc[0] > 0.98), soc > 0.02)


def temperature_groups(trials: Sequence[Trial]) -> Floats:
    """The distinct temperatures at which the tests were run."""
    means_c = np.sort([trial.temperature_c.mean() for trial in trials])
    groups = np.split(means_c, 1 + np.flatnonzero(np.diff(means_c) > _DISTINCT_TEMPERATURES_K))
    return np.array([group.mean() for group in groups]).round(1)


def _table(values: Floats, soc_knots: Floats, temperature_knots_c: Floats = _ANYWHERE) -> dict[str, Any]:
    if len(temperature_knots_c) == 1:
        return {"soc": soc_knots.tolist(), "values": rounded(values[0])}
    return {"soc": soc_knots.tolist(), "temperature_c": temperature_knots_c.tolist(), "values": rounded(values)}
