"""Reads capacity and a first OCV curve from the rests of a pulse test, for a cell that has no slow test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cells.fitting.lab_test import Trial
from cells.fitting.slow_test import OCV_KNOTS, SlowTest, widest_swing
from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError

_SHORTEST_REST_S = 600.0
_FEWEST_RESTS = 4
_DISTINCT_SOC = 0.02


@dataclass(frozen=True)
class RestedCurve(SlowTest):
    """Stands in for a slow test. Its `discharge` is the pulse test's way from its fullest to its emptiest."""

    soc: Floats
    voltage_v: Floats

    @property
    def branches(self) -> list[Trial]:
        return []

    def curves_v(self) -> tuple[Floats, Floats]:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.soc, self.voltage_v)(OCV_KNOTS), np.zeros(len(OCV_KNOTS))


def is_pulse_test(tests: Sequence[Trial]) -> bool:
    return any(map(_rested_curve, tests))


def read_pulse_test(tests: Sequence[Trial]) -> RestedCurve:
    """From the test nearest room temperature, of those that rest often enough."""
    curves = [curve for curve in map(_rested_curve, tests) if curve]
    if not curves:
        raise InputError(
            f"with no slow OCV test (--ocv), one dynamic test must go from full to empty with rests of "
            f"{_SHORTEST_REST_S / 60:g} min or more at {_FEWEST_RESTS} or more levels. None of these does."
        )
    deep_ah = 0.9 * max(curve.capacity_ah for curve in curves)
    return min(curves, key=lambda curve: (curve.capacity_ah < deep_ah, abs(curve.temperature_c - 25)))


def _rested_curve(test: Trial) -> RestedCurve | None:
    drawn_ah = test.drawn_ah
    if (falling := widest_swing(drawn_ah, test.current_a)) is None:
        return None
    full_ah = drawn_ah[: falling.stop].min()
    capacity_ah = float(drawn_ah[falling.start :].max() - full_ah)
    soc = 1 - (drawn_ah - full_ah) / capacity_ah
    rows = _ends_of_rests(test, capacity_ah)
    rows = rows[(soc[rows] > 1 - _DISTINCT_SOC) | (rows >= falling.start)]
    rows = rows[np.unique(np.round(soc[rows] / _DISTINCT_SOC), return_index=True)[1]]
    if len(rows) < _FEWEST_RESTS:
        return None
    socs, voltages_v = soc[rows], test.voltage_v[rows]
    if voltages_v[-1] <= voltages_v[0]:
        raise InputError(f"{test.name}: the voltage rises on discharge. Current must be positive on discharge.")
    discharge = replace(test, soc=soc).part(falling)
    if socs[0] > _DISTINCT_SOC:  # no rest when empty: the fit then corrects this loaded voltage
        socs, voltages_v = np.r_[0.0, socs], np.r_[min(np.nanmin(discharge.voltage_v), voltages_v[0]), voltages_v]
    rested_full_v = float(voltages_v[-1]) if socs[-1] > 1 - _DISTINCT_SOC else None
    return RestedCurve(discharge, None, capacity_ah, 1.0, rested_full_v, socs, voltages_v)


def _ends_of_rests(test: Trial, capacity_ah: float) -> Ints:
    edges = np.diff(np.r_[0, np.abs(test.current_a) < capacity_ah / 200, 0])
    firsts, lasts = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0) - 1
    return lasts[(test.time_s[lasts] - test.time_s[firsts] >= _SHORTEST_REST_S) & np.isfinite(test.voltage_v[lasts])]
