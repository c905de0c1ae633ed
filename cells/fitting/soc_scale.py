"""Puts each dynamic test on the cell's SOC scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cells.fitting.dynamics import Dynamics
from cells.fitting.lab_test import Trial
from cells.fitting.slow_test import LOWEST_EFFICIENCY, OCV_KNOTS, SlowTest
from cells.support.errors import InputError

_FULL = 0.98
_LEAST_SOC_SWING = 0.3
_CYCLES_FOR_EFFICIENCY = 2
_SLOW_CAPACITY_DOUBT = 0.01
_WIDEST_CAPACITY_MISMATCH = 0.2
_ROUGH_DYNAMICS = Dynamics(taus_s=(5.0, 50.0, 500.0), hysteresis_rate=50.0, activation_k=3000.0)


def settle_efficiency(slow: SlowTest, trials: Sequence[Trial]) -> float:
    """The coulombic efficiency that the tests' soc_ref implies, if they hold whole cycles. Or else the slow test's.

    A new cell loses more in one slow cycle than it ever will again.
    """
    found = []
    for trial in trials:
        out_ah, in_ah = (replace(trial, current_a=np.maximum(sign * trial.current_a, 0)).drawn_ah for sign in (1, -1))
        if np.isfinite(trial.soc).all() and min(out_ah[-1], in_ah[-1]) > _CYCLES_FOR_EFFICIENCY * slow.capacity_ah:
            per_out, per_in, _ = np.linalg.lstsq(np.c_[out_ah, in_ah, np.ones(len(in_ah))], trial.soc, rcond=None)[0]
            found.append(-per_in / per_out)
    return float(np.clip(np.mean(found), LOWEST_EFFICIENCY, 1)) if found else slow.coulombic_efficiency


def settle_capacity_ah(slow: SlowTest, trials: Sequence[Trial]) -> float:
    """The capacity that the tests' soc_ref implies, since that is the user's scale.

    The more the tests disagree on it, the more the slow test's own counts.
    """
    for trial in trials:
        moved_ah = np.ptp(stored_charge_drawn_ah(trial, slow.coulombic_efficiency))
        if moved_ah > (1 + _WIDEST_CAPACITY_MISMATCH) * slow.capacity_ah:
            raise InputError(
                f"{trial.name} moves {moved_ah:.3g} Ah, but {slow.discharge.name} shows a capacity of "
                f"{slow.capacity_ah:.3g} Ah. Both must be of one cell, and the slow test from full to empty."
            )
        for each_ah in implied_capacities_ah([trial], slow.coulombic_efficiency):
            if abs(each_ah / slow.capacity_ah - 1) > _WIDEST_CAPACITY_MISMATCH:
                raise InputError(
                    f"{trial.name}: its soc_ref and current imply {each_ah:.3g} Ah, but "
                    f"{slow.discharge.name} shows {slow.capacity_ah:.3g} Ah. Check that both are of the same cell, "
                    "or remove the soc_ref column."
                )
    if not (implied_ah := implied_capacities_ah(trials, slow.coulombic_efficiency)):
        return slow.capacity_ah
    doubt_ah2 = np.var(implied_ah, ddof=1) / len(implied_ah) if len(implied_ah) > 1 else 0.0
    share = doubt_ah2 / (doubt_ah2 + (_SLOW_CAPACITY_DOUBT * slow.capacity_ah) ** 2)
    return float(np.mean(implied_ah) + share * (slow.capacity_ah - np.mean(implied_ah)))


def implied_capacities_ah(trials: Sequence[Trial], efficiency: float) -> list[float]:
    """Charge drawn over SOC lost, for each test whose SOC is known and moves far enough."""
    return [
        -float(np.polyfit(trial.soc, stored_charge_drawn_ah(trial, efficiency), 1)[0])
        for trial in trials
        if np.ptp(trial.soc) >= _LEAST_SOC_SWING
    ]


def own_capacity_ah(trial: Trial, efficiency: float, otherwise_ah: float) -> float:
    """What to count a test's charge by, so that a wrong SOC is not taken for an error of the model."""
    return (implied_capacities_ah([trial], efficiency) or [otherwise_ah])[0]


def with_soc(trial: Trial, slow: SlowTest, capacity_ah: float, start_soc: float | None = None) -> Trial:
    """The test with its SOC: soc_ref where it has one, or else counted from the start given or found."""
    if np.isnan(trial.soc).all():
        drawn = stored_charge_drawn_ah(trial, slow.coulombic_efficiency) / capacity_ah
        if start_soc is None:
            start_soc = _start_soc(replace(trial, soc=-drawn), slow, capacity_ah)
        trial = replace(trial, soc=start_soc - drawn)
        if trial.soc.min() < -0.1 or trial.soc.max() > 1.1:
            raise InputError(
                f"{trial.name}: from a start of {start_soc:.0%} its SOC would span {trial.soc.min():.0%} to "
                f"{trial.soc.max():.0%}. Check the start, and that the slow test is of the same cell."
            )
    # A cell gets full by charging. At any other start its history is unknown.
    return replace(trial, first_hysteresis=float(trial.soc[0] >= _FULL))


def stored_charge_drawn_ah(trial: Trial, efficiency: float) -> np.ndarray:
    return replace(trial, current_a=np.where(trial.current_a < 0, efficiency, 1.0) * trial.current_a).drawn_ah


def _start_soc(trial: Trial, slow: SlowTest, capacity_ah: float) -> float:
    """`trial.soc` counts from zero. Slide it along the slow test's curve to where a rough circuit fits best."""
    from scipy.optimize import nnls

    rows = np.flatnonzero(np.isfinite(trial.voltage_v))
    full_v = slow.rested_full_v or float(np.nanmax(slow.discharge.voltage_v))
    ocv_v, half_gap_v = slow.curves_v()
    # Halfway down to 98 % leaves room for the relaxation of a full cell, which is tens of millivolts in LFP.
    if trial.voltage_v[rows[0]] >= (full_v + np.interp(_FULL, OCV_KNOTS, ocv_v)) / 2 and trial.current_a[rows[0]] >= 0:
        return 1.0

    rows = rows[:: 1 + len(rows) // 5000]
    drives = _ROUGH_DYNAMICS.drives(trial, capacity_ah)[rows]
    # In the cold the drop grows less than in proportion to the current.
    drops = np.hstack([drives[:, :-1], np.arcsinh(drives[:, :-1] / (0.2 * capacity_ah))])

    def misfit_v(start: float) -> float:
        soc = start + trial.soc[rows]
        source_v = np.interp(soc, OCV_KNOTS, ocv_v) + drives[:, -1] * np.interp(soc, OCV_KNOTS, half_gap_v)
        # Resistances climb towards the ends, which a constant one would take for a lower SOC.
        shapes = (np.ones(len(soc)), np.exp(-5 * np.maximum(soc, 0)), np.exp(-15 * np.maximum(soc, 0)), soc**4)
        resistive = np.hstack([drops * shape[:, None] for shape in shapes])
        return float(nnls(resistive, trial.voltage_v[rows] - source_v)[1])

    highest = 1 - trial.soc.max()
    starts = np.arange(highest, min(-trial.soc.min(), highest) - 1e-9, -0.002)
    best = min(starts, key=misfit_v)
    # A slow polarisation looks much like a lower start. Most tests start full, so that stands unless it fits badly.
    return float(np.clip(highest if misfit_v(highest) < 1.3 * misfit_v(best) else best, 0, 1))
