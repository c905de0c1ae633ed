"""What the steps of one run share: the pack they act on, its latest reading, and the charge counted so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

from cells import Cell
from cells.support.arrays import Floats
from cells.support.events import Event, Kind
from hal import BenchInfo, Setpoint
from hal.bench import Simulation
from hal.sim.faults import Fault

Place = tuple[int, ...]  # a step's number in each list that holds it, outermost first


def describe(place: Place, step: object) -> str:
    return f"step {'.'.join(map(str, place))} ('{step}')"


class Reading(Protocol):
    """What a scenario is told of the pack. Measured values are the last known, and NaN if there has been none."""

    time_s: float
    current_a: float
    lowest_v: float
    highest_v: float
    coldest_c: float
    hottest_c: float
    soc: float  # the pack's, as estimated
    trips: tuple[str, ...]

    @property
    def state(self) -> str:
        """The pack manager's. Only in "run" does a setpoint reach the bench."""

    @property
    def cell_socs(self) -> Floats: ...

    @property
    def limits(self) -> tuple[float, ...]:
        """Those announced: first the discharge current's, then the charge current's."""


class StepFailure(Exception):
    """A step cannot do what it says, or ran into its time limit before any of its stops."""


@dataclass
class Session:
    cell: Cell
    bench: BenchInfo
    simulation: Simulation[Fault] | None = None
    start_soc: float = math.nan
    reading: Reading = field(init=False)
    last_loaded: Reading | None = None  # the last reading with current flowing
    reset_trips: Callable[[], None] = field(init=False)
    voltages_v: Callable[[], Floats] = field(init=False)
    drawn_ah: float = 0.0  # from the pack, by the end of the period that has just begun
    soc: float = math.nan  # likewise, counted from the start as a cycler counts
    events: list[Event] = field(default_factory=list)
    step: str = ""
    setpoint: Setpoint | None = None  # the last that a step gave
    place: Place = ()  # of the step that began last
    rounds: dict[Place, int] = field(default_factory=dict)  # the round that each repeat is in, from 1
    skipped: dict[Place, str] = field(default_factory=dict)  # steps that were reached but not carried out, and why
    open_s: float = 0.0  # how long steps have been played with the contactor open
    tripped_s: float = 0.0  # the part of that with a trip in force; the rest is precharge
    progress: list[Callable[[], float]] = field(default_factory=list)  # of each step under way, outermost first

    def __post_init__(self) -> None:
        self.capacity_ah = self.cell.capacity_ah * self.bench.parallel
        self._time_s, self._flowing_a = math.nan, 0.0
        self._counted_ah = self._stored_ah = 0.0

    def take(self, reading: Reading) -> None:
        dt_s, period_s = reading.time_s - self._time_s, self.bench.period_s
        if dt_s > 0:
            self._counted_ah += self._flowing_a * dt_s / 3600
            self._stored_ah += self._stored_a(self._flowing_a) * dt_s / 3600
            if self.reading.state != "run":
                self.open_s += dt_s
                self.tripped_s += dt_s * bool(reading.trips)
        self.reading, self._time_s = reading, reading.time_s
        if math.isfinite(reading.current_a):
            self._flowing_a = reading.current_a
        if abs(reading.current_a) > self.capacity_ah / 100:
            self.last_loaded = reading
        # This sample's current flows until the next, whatever is decided now.
        self.drawn_ah = self._counted_ah + self._flowing_a * period_s / 3600
        stored_ah = self._stored_ah + self._stored_a(self._flowing_a) * period_s / 3600
        self.soc = self.start_soc - stored_ah / self.capacity_ah

    def tell(self, kind: Kind, message: str, **details: Any) -> None:
        self.events.append(cast(Event, {"kind": kind, "message": message, **details}))

    def _stored_a(self, current_a: float) -> float:
        return current_a if current_a > 0 else current_a * self.cell.coulombic_efficiency
