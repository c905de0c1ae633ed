"""The two small circuits of the papers. Each has constant parameters, on the mean of the slow test's branches."""

from collections.abc import Sequence

import numpy as np

from cells.circuit import Circuit
from cells.fitting.dynamics import Dynamics
from cells.fitting.lab_test import Trial
from cells.fitting.slow_test import OCV_KNOTS, SlowTest, invertible
from cells.support.arrays import Floats, rounded
from cells.support.errors import InputError

_HYSTERESIS_RATES = np.geomspace(0.1, 1000, 41)


def _circuit(slow: SlowTest, **elements: object) -> Circuit:
    ocv_v = {"soc": OCV_KNOTS.tolist(), "values": invertible(slow.curves_v()[0]).tolist()}
    return Circuit.parse({"ocv_v": ocv_v, **rounded(elements, 5)})


def _drop_v(slow: SlowTest, trial: Trial) -> Floats:
    return np.asarray(np.interp(trial.soc, OCV_KNOTS, slow.curves_v()[0]) - trial.voltage_v)


def fit_arx(slow: SlowTest, trials: Sequence[Trial]) -> Circuit:
    """R0, R1 and C1 by the regression of Sjöberg and Nagaraju, of each drop on the last drop and the two currents."""
    step_s = float(np.median(np.concatenate([np.diff(trial.time_s) for trial in trials])))
    parts = []
    for trial in trials:
        drop_v, current_a = _drop_v(slow, trial), trial.current_a
        rows = np.column_stack([drop_v[1:], -drop_v[:-1], current_a[1:], current_a[:-1]])
        parts.append(rows[(np.abs(np.diff(trial.time_s) - step_s) < 0.05 * step_s) & np.isfinite(rows).all(axis=1)])
    rows = np.vstack(parts)
    (alpha, beta0, beta1), _, rank, _ = np.linalg.lstsq(rows[:, 1:], rows[:, 0])
    if rank < 3 or abs(alpha) >= 1 or beta0 <= beta1 or beta1 <= beta0 * alpha:
        raise InputError(
            "the ARX regression gives no circuit with positive elements. It needs a varying current at even time "
            "steps. Try another window, or the model ecm."
        )
    r0_ohm, r1_ohm = (beta0 - beta1) / (1 - alpha), 2 * (beta1 - beta0 * alpha) / (1 - alpha**2)
    return _circuit(slow, r0_ohm=r0_ohm, rc=[{"r_ohm": r1_ohm, "tau_s": step_s * (1 - alpha) / (2 * (1 + alpha))}])


def fit_hysteresis(slow: SlowTest, trials: Sequence[Trial], capacity_ah: float) -> Circuit:
    """The five parameters of Farag and others: a resistance and a hysteresis for each direction, and a rate."""
    from scipy.optimize import minimize_scalar, nnls

    drop_v = np.concatenate([_drop_v(slow, trial) for trial in trials])
    known = np.isfinite(drop_v)

    def solve(rate: float) -> tuple[Floats, float]:
        drives = -np.vstack([Dynamics((), rate, 0.0).drives(trial, capacity_ah) for trial in trials])[known]
        values, misfit_v = nnls(np.hstack([np.maximum(drives, 0), np.minimum(drives, 0)]), drop_v[known])
        # A direction that the tests never took gets the other one's values.
        seen = np.r_[drives.max(axis=0) > 0, drives.min(axis=0) < 0]
        return np.where(seen, values, np.roll(values, 2)), misfit_v

    rough = np.log(min(_HYSTERESIS_RATES, key=lambda rate: solve(rate)[1]))
    rate = float(np.exp(minimize_scalar(lambda log: solve(np.exp(log))[1], bounds=(rough - 0.25, rough + 0.25)).x))
    r0_ohm, down_v, r0_charge_ohm, up_v = solve(rate)[0].tolist()
    hysteresis = {"voltage_v": down_v, "charge_voltage_v": up_v, "rate": rate}
    return _circuit(slow, r0_ohm=r0_ohm, r0_charge_ohm=r0_charge_ohm, hysteresis=hysteresis)
