"""Names the cells that stand out from the others, and says when the cells do not fit their file."""

import math
from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from bms.pack.health import Health
from bms.pack.self_discharge import SelfDischarge
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Flags, Floats
from cells.support.events import Event
from estimators import default

_EVERY_S = 600.0
_FEWEST_CELLS = 3
_SPREADS = 4.0  # how far a cell must lie from the others, in their own standard deviations
# The least differences that are worth naming.
_CAPACITY, _RESISTANCE, _SOC, _SOC_PER_DAY = 0.04, 0.2, 0.02, 0.005
_KNOWN_RESISTANCE, _KNOWN_SOC = 0.15, 0.03  # the widest standard deviations that are compared
_MISFIT = 0.9


class Outlier(TypedDict):
    """A cell, numbered from 1, that stands out in `capacity`, `resistance`, `self-discharge` or `charge`."""

    cell: int
    quantity: str
    message: str


class Diagnosis:
    """An error that all cells share cancels between them, so one can be told apart before any is known exactly."""

    def __init__(self, cell: Cell, series: int, health: Health) -> None:
        self._name, self._health, self._self_discharge = cell.name, health, SelfDischarge(cell, series)
        self._due_s = math.nan
        self._seen: set[tuple[int, str]] = set()  # at the last look
        self._told: set[tuple[int, str]] = set()

    def take(self, sensors: Sensors, events: list[Event]) -> None:
        """Tell of each finding once, when it has held for two looks running."""
        self._self_discharge.take(sensors, self._health.states[:, 0])
        if math.isnan(self._due_s):
            self._due_s = sensors.time_s + _EVERY_S
        if sensors.time_s < self._due_s:
            return
        self._due_s, learnt = sensors.time_s + _EVERY_S, self._health.learnt()
        # A difference in charge is the `imbalance` rule's to warn of.
        found = {
            (each["cell"], each["quantity"]): each["message"]
            for each in self._outliers(learnt)
            if each["quantity"] != "charge"
        }
        if (unfit := np.flatnonzero(learnt.misfit > _MISFIT)).size:
            found[0, "misfit"] = self._misfit_message(unfit.tolist(), len(learnt.misfit))
        due = sorted((found.keys() & self._seen) - self._told)
        events += [{"kind": "alert", "message": found[key]} for key in due]
        self._seen = set(found)
        self._told.update(due)

    def outliers(self) -> list[Outlier]:
        return list(self._outliers(self._health.learnt()))

    def _misfit_message(self, unfit: list[int], series: int) -> str:
        whose = "The voltages" if 2 * len(unfit) > series else f"The voltages of cell {unfit[0] + 1}"
        whose += f" and {len(unfit) - 1} more" * (1 < len(unfit) <= series / 2)
        return (
            f"{whose} do not fit the cell file {self._name}, so `default` trusts them less and its SOC is less sure. "
            "Check the cell file, the parallel count and the current's sign."
        )

    def _outliers(self, learnt: default.Health) -> Iterator[Outlier]:
        if len(learnt.capacity) < _FEWEST_CELLS:
            return
        for quantity, found in (
            ("capacity", self._low_capacity(learnt)),
            ("resistance", self._high_resistance()),
            ("self-discharge", self._fast_self_discharge()),
            ("charge", self._other_charge()),
        ):
            yield from ({"cell": n + 1, "quantity": quantity, "message": f"Cell {n + 1} {what}."} for n, what in found)

    def _low_capacity(self, learnt: default.Health) -> Iterator[tuple[int, str]]:
        less = 1 - learnt.capacity / np.median(learnt.capacity)
        std = np.maximum(learnt.capacity_std, np.median(learnt.capacity_std))
        for n in _beyond(less, np.maximum(_CAPACITY, 2 * std)):
            yield n, f"has {100 * less[n]:.0f} % less capacity than the median cell"

    def _high_resistance(self) -> Iterator[tuple[int, str]]:
        resistance, known = self._health.comparable_resistance(_KNOWN_RESISTANCE)
        more = resistance / np.median(resistance) - 1
        for n in _beyond(more, _RESISTANCE, known):
            yield n, f"has {100 * more[n]:.0f} % more resistance than the median cell, or a poor connection"

    def _fast_self_discharge(self) -> Iterator[tuple[int, str]]:
        per_day, std, behind = self._self_discharge.estimate()
        # A high cell that a board bleeds also falls against the others, but not below them.
        for n in _beyond(per_day, np.maximum(_SOC_PER_DAY, 3 * std), behind > _SOC / 2):
            yield n, f"loses {100 * per_day[n]:.1f} points of SOC a day more than the median cell"

    def _other_charge(self) -> Iterator[tuple[int, str]]:
        soc, std = self._health.soc()
        if np.isfinite(soc).all():
            known = np.maximum(std, np.median(std)) < _KNOWN_SOC
            for sign, way in ((-1, "below"), (1, "above")):
                apart = sign * (soc - np.median(soc))
                for n in _beyond(apart, _SOC, known):
                    yield n, f"is {100 * apart[n]:.0f} points of SOC {way} the median cell"


def _beyond(excess: Floats, least: float | Floats, known: bool | Flags = True) -> Iterator[int]:
    """The cells whose excess over the median is more than `least`, and more than the others' spread explains."""
    for n in np.flatnonzero((excess > least) & known).tolist():
        others = np.delete(excess, n)
        if excess[n] > _SPREADS * 1.48 * np.median(np.abs(others - np.median(others))):
            yield n
