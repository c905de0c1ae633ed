"""Finds the circuit's parameters: a search over the few nonlinear ones, around a linear fit of the tables."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from cells.circuit import Circuit
from cells.fitting.dynamics import Dynamics
from cells.fitting.lab_test import Trial, temperature_groups
from cells.fitting.regression import Regression, Samples, Term
from cells.fitting.slow_test import OCV_KNOTS, SlowTest, invertible
from cells.support.arrays import Floats, Ints, rounded
from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K

_SOC_KNOTS = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_FINE_KNOTS = np.unique(np.r_[0, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1:0.95:0.03, 0.96, 0.98, 0.99, 0.996, 1].round(3))
_ANYWHERE = np.array([0.0])
_SLOW_TEST_WEIGHT = 0.2  # shared by the slow branches; the dynamic tests share 1
_ROWS_TO_SEARCH_ON = 12_000
_ROWS_TO_FIT = 150_000
_LONGEST_TAU_S = 1500.0  # a slower pair cannot be told from a change in the OCV
_HYSTERESIS_RATES = (3.0, 30.0, 300.0)  # lowest, first guess, highest
_ACTIVATIONS_K = (100.0, 3000.0, 10_000.0)
_SATURATIONS_C = (0.05, 0.5, 3.0)
_SLOW_SATURATIONS_C = (0.02, 0.2, 3.0)
_GOOD_FIT_V = 0.005
_HYSTERESIS_FORMS = ("exponential", "linear")


class CircuitFit:
    def __init__(
        self,
        slow_test: SlowTest,
        tests: Sequence[Sequence[Trial]],
        capacity_ah: float,
        rc_pairs: int,
        hysteresis: bool,
        dynamics: Dynamics | None = None,
    ) -> None:
        """Each of the dynamic `tests` comes as the folds that can be left out. Given `dynamics` spare the search."""
        slow, dynamic = slow_test.branches, [fold for test in tests for fold in test]
        self._ocv_v, self._dynamic, self._capacity_ah = slow_test.curves_v()[0], dynamic, capacity_ah
        self._trials, self._temperature_knots_c = [*dynamic, *slow], temperature_groups(dynamic)
        self._weights = [np.full(len(fold.soc), 1 / len(test) / len(tests)) for test in tests for fold in test]
        self._weights += [_slow_weights(branch) * _SLOW_TEST_WEIGHT / len(slow) for branch in slow]

        # Where the model cannot follow, as near empty, it must not bend the rest. So those samples count for less.
        self._discount(
            Dynamics((5.0, 50.0, 500.0), 30.0 * hysteresis, 3000.0 * self._heated, capacity_ah / 2, "linear")
        )
        searches = (self._search(rc_pairs, form) for form in (_HYSTERESIS_FORMS if hysteresis else [None]))
        self._dynamics = dynamics or min(searches, key=lambda found: found[0])[1]
        self._regression = self._regress(self._dynamics, self._temperature_knots_c, _ROWS_TO_FIT)[0]

    @property
    def _heated(self) -> bool:
        return len(self._temperature_knots_c) > 1

    def circuit(self, without: int | None = None) -> Circuit:
        """Fitted to all the tests, or with its tables fitted to all but one fold."""
        dynamics, knots_c = self._dynamics, self._temperature_knots_c
        correction_v, by_temperature_v, r0_ohm, *tables = self._regression.solve(without)
        ocv_v = self._ocv_v + np.interp(OCV_KNOTS, _FINE_KNOTS, correction_v[0])
        curves_v = np.array([invertible(ocv_v + np.interp(OCV_KNOTS, _SOC_KNOTS, row)) for row in by_temperature_v])
        circuit: dict[str, Any] = {
            "ocv_v": _table(curves_v, OCV_KNOTS, knots_c, digits=6),
            "r0_ohm": _table(r0_ohm, _SOC_KNOTS, knots_c),
            "rc": [{"r_ohm": _table(tables.pop(0), _SOC_KNOTS, knots_c), "tau_s": tau_s} for tau_s in dynamics.taus_s],
            "saturation": {"voltage_v": _table(tables.pop(0), _SOC_KNOTS, knots_c), "current_a": dynamics.saturation_a},
            "activation_energy_j_per_mol": round(dynamics.activation_k * GAS_CONSTANT_J_PER_MOL_K),
        }
        if dynamics.slow_saturation_a:
            circuit["rc"][-1]["saturation_a"] = dynamics.slow_saturation_a
        if dynamics.hysteresis_rate:
            size_v = _table(tables.pop(0), _FINE_KNOTS, _ANYWHERE)
            circuit["hysteresis"] = {
                "voltage_v": size_v,
                "rate": dynamics.hysteresis_rate,
                "form": dynamics.hysteresis_form,
            }
        return Circuit.parse(circuit)

    def _discount(self, dynamics: Dynamics) -> None:
        regression, rows = self._regress(dynamics, _ANYWHERE, 4 * _ROWS_TO_SEARCH_ON)
        residuals_v = regression.residuals_v(regression.solve())
        for trial, weights, own, residual_v in zip(self._trials, self._weights, rows, residuals_v, strict=True):
            # By the size of the miss around each SOC, not by each sample's own, which would favour the lucky ones.
            bins = np.round(trial.soc / 0.04).astype(int).clip(0, 25)
            squares_v2 = np.bincount(bins[own], residual_v**2, 26) / np.maximum(np.bincount(bins[own], minlength=26), 1)
            weights /= 1 + squares_v2[bins] / (2 * _GOOD_FIT_V) ** 2

    def _search(self, rc_pairs: int, hysteresis_form: str | None) -> tuple[float, Dynamics]:
        """The misfit, and the best values."""
        from scipy.optimize import least_squares

        step_s = max(min(float(np.median(np.diff(trial.time_s))) for trial in self._dynamic), 0.1)
        shortest_s = min(2 * step_s, _LONGEST_TAU_S / 10)  # a faster pair cannot be told from R0
        guesses_s = np.geomspace(shortest_s, _LONGEST_TAU_S, 2 * rc_pairs + 1)[1::2]
        others = {"saturation_a": tuple(rate * self._capacity_ah for rate in _SATURATIONS_C)}
        if rc_pairs > 1:
            others["slow_saturation_a"] = tuple(rate * self._capacity_ah for rate in _SLOW_SATURATIONS_C)
        others |= {"hysteresis_rate": _HYSTERESIS_RATES} if hysteresis_form else {}
        others |= {"activation_k": _ACTIVATIONS_K} if self._heated else {}

        def unpack(logarithms: Floats) -> Dynamics:
            values = np.exp(logarithms).tolist()
            named = dict(zip(others, values[rc_pairs:], strict=True))
            return Dynamics(tuple(sorted(values[:rc_pairs])), hysteresis_form=hysteresis_form or "linear", **named)

        def misses_mv(logarithms: Floats) -> Floats:
            regression, rows = self._regress(unpack(logarithms), _ANYWHERE, _ROWS_TO_SEARCH_ON)
            parts = zip(regression.residuals_v(regression.solve()), self._weights, rows, strict=True)
            return np.concatenate(
                [1e3 * residual_v * np.sqrt(weights[own] / len(own)) for residual_v, weights, own in parts]
            )

        lowest, guess, highest = np.log(
            [*((shortest_s, each, _LONGEST_TAU_S) for each in guesses_s), *others.values()]
        ).T
        found = least_squares(misses_mv, guess, bounds=(lowest, highest), diff_step=1e-3, ftol=3e-3, max_nfev=10)
        best = unpack(np.log(rounded(np.exp(found.x), 3)))
        # Two pairs with nearly the same time constant are one pair.
        taus_s = [tau_s for tau_s, next_s in pairwise([*best.taus_s, np.inf]) if next_s > 1.5 * tau_s]
        return found.cost, replace(
            best, taus_s=tuple(rounded(taus_s)), **{name: rounded(getattr(best, name)) for name in others}
        )

    def _regress(
        self, dynamics: Dynamics, temperature_knots_c: Floats, most_rows: int
    ) -> tuple[Regression, list[Ints]]:
        """The regression, and the rows of each test that it takes."""
        typical_ohm = 0.03 / self._capacity_ah
        terms = [
            Term(_FINE_KNOTS, _ANYWHERE, -0.5, 0.02, shrink=0.1),
            Term(_SOC_KNOTS, temperature_knots_c, -0.1, 0.005, shrink=0.1),
            Term(_SOC_KNOTS, temperature_knots_c, 0.01 * typical_ohm, typical_ohm),
            *[Term(_SOC_KNOTS, temperature_knots_c, 0.0, typical_ohm)] * len(dynamics.taus_s),
            Term(_SOC_KNOTS, temperature_knots_c, 0.0, 0.01, shrink=0.01),
            *[Term(_FINE_KNOTS, _ANYWHERE, 0.0, 0.01)] * bool(dynamics.hysteresis_rate),
        ]
        groups, taken = [], []
        for trial, weights in zip(self._trials, self._weights, strict=True):
            rows = np.flatnonzero(np.isfinite(trial.voltage_v))
            # At random, since an even stride could fall in step with a repeating load.
            share = min(1.0, most_rows / len(self._trials) / len(rows))
            rows = rows[np.random.default_rng(0).random(len(rows)) < share]
            soc = trial.soc[rows]
            drives = np.hstack([np.ones((len(rows), 2)), dynamics.drives(trial, self._capacity_ah)[rows]])
            target_v = trial.voltage_v[rows] - np.interp(soc, OCV_KNOTS, self._ocv_v)
            groups.append(
                Samples(soc, trial.temperature_c[rows], drives[:, : len(terms)], target_v, weights[rows] / len(rows))
            )
            taken.append(rows)
        return Regression(terms, groups), taken


def _slow_weights(branch: Trial) -> Floats:
    # Near its ends a slow branch runs into the cycler's cut-off, which the circuit is not meant to follow. But the
    # start of the discharge is all that pins the OCV of a full cell, when the dynamic tests start under load.
    return np.where(branch.soc > 0.98, 30.0 * (branch.soc[0] > 0.98), branch.soc > 0.02)


def _table(values: Floats, soc_knots: Floats, temperature_knots_c: Floats, digits: int = 4) -> dict[str, Any]:
    if len(temperature_knots_c) == 1:
        return {"soc": soc_knots.tolist(), "values": rounded(values[0], digits)}
    return {"soc": soc_knots.tolist(), "temperature_c": temperature_knots_c.tolist(), "values": rounded(values, digits)}
