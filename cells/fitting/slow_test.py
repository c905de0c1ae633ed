"""Reads capacity and a first OCV curve from a slow discharge and charge."""

from dataclasses import dataclass, replace

import numpy as np

from cells.fitting.lab_test import Trial
from cells.support.arrays import Floats
from cells.support.errors import InputError

_SHORTEST_BRANCH_H = 3.0
# A wider gap between charge in and charge out is the cycler's offset or an unfinished branch, not the cell's loss.
LOWEST_EFFICIENCY = 0.98
_LEAST_CHARGE_RETURNED = 0.8
_LEAST_OCV_SLOPE_V = 0.005  # per unit of SOC

# Closer at the ends, where the curve bends.
OCV_KNOTS = np.unique(np.r_[0:0.02:0.002, 0.02:0.1:0.005, 0.1:0.97:0.01, 0.97:0.99:0.005, 0.99:1:0.002, 1].round(3))


@dataclass(frozen=True)
class SlowTest:
    """The branches of a slow test. Each spans SOC 0 to 1 by its own amp-hours, which cancels a cycler's offset."""

    discharge: Trial
    charge: Trial | None
    capacity_ah: float
    coulombic_efficiency: float
    rested_full_v: float | None

    @property
    def temperature_c(self) -> float:
        return float(self.discharge.temperature_c.mean())

    @property
    def branches(self) -> list[Trial]:
        return [self.discharge, self.charge] if self.charge else [self.discharge]

    def curves_v(self) -> tuple[Floats, Floats]:
        """At `OCV_KNOTS`, the mean of the branches and half the gap between them."""
        curves_v = [_voltage_at_knots(branch) for branch in self.branches]
        return np.mean(curves_v, axis=0), np.maximum(curves_v[-1] - curves_v[0], 0.0) / 2


def read_slow_test(test: Trial) -> SlowTest:
    drawn_ah = test.drawn_ah
    falling = widest_swing(drawn_ah, test.current_a)
    if falling is None:
        raise InputError(f"{test.name} has no discharge. An OCV test is a slow discharge from full to empty.")
    discharge = test.part(falling)
    capacity_ah = float(discharge.drawn_ah[-1])
    _check_discharge(discharge, capacity_ah)
    discharge = replace(discharge, soc=1 - discharge.drawn_ah / capacity_ah, first_hysteresis=1.0)

    charge, efficiency = None, 1.0
    if rising := widest_swing(-drawn_ah, -test.current_a):
        branch = test.part(rising)
        returned_ah = -float(branch.drawn_ah[-1])
        if returned_ah > _LEAST_CHARGE_RETURNED * capacity_ah and _hours_under_load(branch) > _SHORTEST_BRANCH_H:
            charge = replace(branch, soc=-branch.drawn_ah / returned_ah, first_hysteresis=-1.0)
            if LOWEST_EFFICIENCY <= capacity_ah / returned_ah <= 1:
                efficiency = capacity_ah / returned_ah

    before = falling.start - 1
    rested = before >= 0 and abs(test.current_a[before]) < capacity_ah / 200 and np.isfinite(test.voltage_v[before])
    return SlowTest(discharge, charge, capacity_ah, efficiency, float(test.voltage_v[before]) if rested else None)


def invertible(ocv_v: Floats) -> Floats:
    """The nearest curve on `OCV_KNOTS` that rises all the way."""
    from scipy.optimize import isotonic_regression

    tilt_v = _LEAST_OCV_SLOPE_V * OCV_KNOTS
    return np.asarray(isotonic_regression(ocv_v - tilt_v).x + tilt_v).round(5)


def widest_swing(charge_ah: Floats, current_a: Floats) -> slice | None:
    """The rows over which `charge_ah` rises the most, less any rest at either end."""
    last = int(np.argmax(charge_ah - np.minimum.accumulate(charge_ah)))
    first = int(np.argmin(charge_ah[: last + 1]))
    if last - first < 2:
        return None
    flowing_a = current_a[first:last]
    typical_a = np.average(flowing_a, weights=np.abs(np.diff(charge_ah[first : last + 1])))
    loaded = np.flatnonzero(current_a[first : last + 1] > 0.2 * typical_a)
    return slice(first + loaded[0], first + loaded[-1] + 1) if len(loaded) > 2 else None


def _hours_under_load(branch: Trial) -> float:
    """How long the branch would take at the current that moved most of its charge."""
    moved_ah = np.diff(branch.drawn_ah)
    return float(abs(moved_ah.sum()) / np.average(np.abs(branch.current_a[:-1]), weights=np.abs(moved_ah)))


def _check_discharge(discharge: Trial, capacity_ah: float) -> None:
    voltage_v = discharge.voltage_v[np.isfinite(discharge.voltage_v)]
    if capacity_ah <= 0 or len(voltage_v) < 10:
        raise InputError(f"{discharge.name} has too few readings on its discharge to draw an OCV curve from.")
    if voltage_v[-1] >= voltage_v[0]:
        raise InputError(f"{discharge.name}: the voltage rises on discharge. Current must be positive on discharge.")
    if (hours := _hours_under_load(discharge)) < _SHORTEST_BRANCH_H:
        raise InputError(
            f"{discharge.name} discharges at about {1 / hours:.2g}C, too fast for an OCV test. "
            "Give a discharge from full to empty at about C/20."
        )


def _voltage_at_knots(branch: Trial) -> Floats:
    # Leaves out pauses, in which the voltage relaxes away from the branch.
    loaded = np.abs(branch.current_a) > 0.2 * np.median(np.abs(branch.current_a))
    rows = np.flatnonzero(loaded & np.isfinite(branch.voltage_v))
    rows = rows[np.argsort(branch.soc[rows])]
    return np.asarray(np.interp(OCV_KNOTS, branch.soc[rows], branch.voltage_v[rows]))
