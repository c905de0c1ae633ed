"""Names the cells that stand out from the others."""

import math
from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from bms.pack.health import Health
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.differences import EVERY_S, FEWEST_CELLS, Difference, Differences, median
from cells.support.events import Event
from hal import BenchInfo

_EVERY_S = 600.0
_FEWEST_FOR_SPREAD = 8
_SIGMAS = 3.0  # how far a cell must lie from the median, in its own uncertainty and in the pack's spread
# The least differences that are worth naming.
_CAPACITY, _RESISTANCE, _SOC, _SOC_PER_DAY = 0.025, 0.2, 0.02, 0.005
_LARGEST_USUAL_OFFSET_A = 2.5  # for one cell, however large. A house's base load is often more
_LARGE_OFFSET = (
    "The default estimator takes {:.1f} A of the current for the sensor's offset. If that is a real, steady load, its "
    "SOC and health will be wrong. Then use --set default.rest_chance=0."
)


class Outlier(TypedDict):
    """A cell, numbered from 1, that stands out in `capacity`, `resistance`, `self-discharge` or `charge`."""

    cell: int
    quantity: str
    message: str


class Diagnosis:
    def __init__(self, cell: Cell, bench: BenchInfo, health: Health) -> None:
        self._health, self._parallel, self._told_offset = health, bench.parallel, False
        comparable = bench.series >= FEWEST_CELLS and bench.measures_each_cell
        self._differences = Differences(cell, bench.series) if comparable else None
        self._due_s = math.nan
        self._seen: set[tuple[int, str]] = set()  # at the last look
        self._told: set[tuple[int, str]] = set()

    @property
    def due_s(self) -> float:
        """The soonest that `take` has anything to do."""
        if math.isnan(self._due_s):
            return -math.inf
        return min(self._due_s, self._differences.last_s + EVERY_S) if self._differences else self._due_s

    def take(self, sensors: Sensors, events: list[Event]) -> None:
        """Tell of each finding once, when it has held for two looks running."""
        time_s = sensors.now.time_s
        if self._differences and time_s >= self._differences.last_s + EVERY_S:
            self._compare(self._differences, sensors)
        if math.isnan(self._due_s):
            self._due_s = time_s + _EVERY_S
        if time_s < self._due_s:
            return
        self._due_s = time_s + _EVERY_S
        if not self._told_offset and abs(offset_a := self._health.current_offset_a()) > _LARGEST_USUAL_OFFSET_A:
            self._told_offset = True
            events.append({"kind": "alert", "message": _LARGE_OFFSET.format(offset_a * self._parallel)})
        # A difference in charge is the `imbalance` rule's to warn of.
        found = {
            (each["cell"], each["quantity"]): each["message"]
            for each in self.outliers()
            if each["quantity"] != "charge"
        }
        due = sorted((found.keys() & self._seen) - self._told)
        events += [{"kind": "alert", "message": found[key]} for key in due]
        self._seen = set(found)
        self._told.update(due)

    def _compare(self, differences: Differences, sensors: Sensors) -> None:
        voltage_v, health = sensors.voltages.fresh, self._health
        if not (sensors.complete and np.isfinite(voltage_v).all()):
            return
        soc, drops_v = median(health.states[:, 0]), median(health.cells["resistance"]) * health.drops_v()
        if len(sensors.temperatures.held) > 1:
            voltage_v = voltage_v + drops_v - median(drops_v)  # a colder cell has more resistance, which is no fault
        if math.isfinite(soc + sensors.current.held_a):
            source_v = voltage_v - median(health.off_ocv_v())
            differences.take(sensors.time_s, soc, source_v, median(drops_v), sensors.sensing.bled)

    def outliers(self) -> list[Outlier]:
        return [
            Outlier(cell=n + 1, quantity=quantity, message=f"Cell {n + 1} {what}.")
            for quantity, n, what in self._findings()
        ]

    def _findings(self) -> Iterator[tuple[str, int, str]]:
        if not self._differences:
            return
        capacity, resistance, self_discharge, charge, _ = self._differences.estimates()
        for n, less in _beyond(capacity, _CAPACITY):
            yield "capacity", n, f"has about {less:.0f} % less capacity than the median cell"
        for n, more in _beyond(resistance, _RESISTANCE):
            yield "resistance", n, f"has about {more:.0f} % more resistance than the median cell, or a poor connection"
        for n, more in _beyond(self_discharge, _SOC_PER_DAY):
            if charge.value[n] > _SOC / 2:  # a high cell that a board bleeds also falls, but not below the others
                yield "self-discharge", n, f"loses about {more:.1f} points of SOC a day more than the median cell"
        for way, difference in (("below", charge), ("above", charge._replace(value=-charge.value))):
            for n, apart in _beyond(difference, _SOC):
                yield "charge", n, f"is about {apart:.0f} points of SOC {way} the median cell"


def _beyond(difference: Difference, least: float) -> Iterator[tuple[int, float]]:
    """Each cell that stands out, and its difference in hundredths."""
    value, std = difference
    spread = 1.48 * np.median(np.abs(value - np.median(value))) if len(value) >= _FEWEST_FOR_SPREAD else 0.0
    for n in np.flatnonzero(value > np.maximum(least, _SIGMAS * np.maximum(std, spread))).tolist():
        yield n, 100 * float(value[n])
