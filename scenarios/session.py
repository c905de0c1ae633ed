"""What the steps of one run share: the pack they act on, its latest reading, their clock and the charge counted."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, cast

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.events import Event, Kind
from hal import BenchInfo, Setpoint
from hal.bench import ServedSimulation, SimulatedPack, Simulation
from hal.segments import Segment
from hal.sim.faults import Fault
from scenarios.counting import ChargeCounter

Place = tuple[int, ...]  # a step's number in each list that holds it, outermost first
RESOLUTION_S = 1e-7  # a simulation takes times that are closer than this as the same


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
        """The SOP limits: first the discharge current's, then the charge current's."""


class StepFailure(Exception):
    """A step cannot do what it says, or ran into its time limit before any of its stops."""


class NeedsSimulation(InputError):
    """A scenario asks a real bench for a fault."""


class Readings(NamedTuple):
    """Every channel's last plausible reading, or NaN where that is stale."""

    current_a: float
    voltage_v: Floats
    temperature_c: Floats


@dataclass
class Frame:
    """A step or a repeat that is under way: all that it takes to go on with it in another process."""

    place: Place
    start_s: float  # on the steps' clock
    origins: list[float]  # what each of its stops is measured from
    rounds: int = 0  # those that a repeat has finished
    reason: str = ""  # why a repeat is to end once its round does


@dataclass
class Session:
    cell: Cell
    bench: BenchInfo
    simulation: Simulation[Fault] | None = None  # only one in this process
    served_simulation: ServedSimulation[Fault] | None = None
    start_soc: float = math.nan
    demand: Callable[[], Setpoint] | None = None  # that of a device under test
    reading: Reading = field(init=False)
    last_loaded: Reading | None = None  # the last reading with current flowing
    reset_trips: Callable[[], None] = field(init=False)
    voltages_v: Callable[[], Floats] = field(init=False)
    readings: Callable[[float], Readings] = field(init=False)  # stale by the time given
    counts_energy: bool = False  # only a script asks for it
    drawn_ah: float = 0.0  # from the pack, by the end of the period that has just begun
    soc: float = math.nan  # likewise, counted from the start as a cycler counts
    events: list[Event] = field(default_factory=list)
    step: str = ""
    stopped_by: str = ""  # what ended the last step or repeat
    setpoint: Setpoint | None = None  # the last that a step gave
    place: Place = ()  # of the step that began last
    script_line: str = ""  # where a script yielded that step
    rounds: dict[Place, int] = field(default_factory=dict)  # the round that each repeat is in, from 1
    skipped: dict[Place, tuple[str, str]] = field(default_factory=dict)  # steps reached but not carried out, and why
    faults: list[Fault] = field(default_factory=list)  # those that have been injected
    ambient_c: float | None = None  # the last that a step has set
    open_s: float = 0.0  # how long steps have been played with the contactor open
    tripped_s: float = 0.0  # the part of that with a trip in force; the rest is precharge
    under_way: list[Frame] = field(default_factory=list)  # outermost first
    progress: list[Callable[[], float]] = field(default_factory=list)  # of each of those

    # The steps' clock is the bench's, less the time for which they were paused. It runs a period ahead of the cells,
    # and a simulation moves it on within a period too.
    now_s: float = math.nan
    span_s: float = math.nan  # how long the setpoint that is being chosen will hold
    segments: list[Segment] = field(default_factory=list)  # what comes before it in the same period
    paused_s: float = 0.0
    stopped_s: float = math.nan  # in a pause, when the current stopped
    restarts: int = 0
    before_pause: Readings | None = None  # until a sample shows the steps going on again

    # For resuming:
    to_resume: list[Frame] = field(default_factory=list)  # those that were under way, and have yet to be entered again
    recorded_steps: deque[str] = field(default_factory=deque)  # what a repeated simulation must ask for
    interrupted_s: float = -math.inf  # faults that were due before this began in an earlier process
    held_faults: list[int] = field(default_factory=list)  # indices of those to inject when the steps go on
    checkpoint: Callable[..., None] = lambda **entries: None  # called wherever a run could be resumed from

    def __post_init__(self) -> None:
        self.capacity_ah = self.cell.capacity_ah * self.bench.parallel
        self.counter = ChargeCounter(self.cell.coulombic_efficiency)
        self._stopped_below_a = math.nan  # a number only in a pause

    @property
    def simulated_pack(self) -> SimulatedPack[Fault] | None:
        return self.simulation or self.served_simulation

    def began_s(self, fault: Fault) -> float:
        """Infinite until it does, and NaN if it fell between two samples."""
        assert self.simulated_pack
        return fault.at if fault.at < self.interrupted_s else self.simulated_pack.began_s(fault)

    def fault_s(self, fault: Fault) -> float:
        """When it was due, or if a link brought it too late for that, when it began."""
        began_s = self.began_s(fault) if self.served_simulation else math.nan
        return began_s if self.bench.period_s - 1e-6 < began_s - fault.at < math.inf else fault.at

    def postpone_fault(self, index: int, by_s: float) -> None:
        """Inject one that a resumed run has not yet come to."""
        assert self.simulated_pack
        self.faults[index] = self.faults[index].model_copy(update={"at": round(self.faults[index].at + by_s, 6)})
        self.simulated_pack.inject(self.faults[index])

    def take(self, reading: Reading) -> None:
        """The steps are to go on from this reading."""
        if not math.isnan(self._stopped_below_a):
            self._restart(reading)
        elif (dt_s := reading.time_s - self.counter.time_s) > 0:
            self.before_pause = None
            if self.reading.state != "run":
                self.open_s += dt_s
                self.tripped_s += dt_s * bool(reading.trips)
        self._count(reading)
        self.now_s, self.span_s = reading.time_s - self.paused_s, self.bench.period_s
        if abs(reading.current_a) > self.capacity_ah / 100:
            self.last_loaded = reading

    def wait(self, reading: Reading) -> None:
        """The steps are paused, or have yet to begin. Their clock stops once their current has."""
        if math.isnan(self._stopped_below_a) and self.place:
            self.pause(self.before_pause or self.readings(self.reading.time_s))
        self._count(reading)
        if math.isnan(self.stopped_s) and abs(reading.current_a) < self._stopped_below_a:
            self.stopped_s = reading.time_s
            self.checkpoint()

    def pause(self, last: Readings, stopped_s: float = math.nan) -> None:
        """`last` were read before the pause. `stopped_s` is when the current stopped, if that is known by now."""
        if math.isnan(self._stopped_below_a):  # a run that was interrupted in a pause is paused already
            self.before_pause, self.stopped_s = last, stopped_s
            self._stopped_below_a = max(self.capacity_ah / 50, abs(self.counter.current_a) / 2)
            if not math.isnan(stopped_s):
                self.checkpoint()

    def end_within(self, left_s: float) -> None:
        """Have the setpoint that is being chosen hold no longer than this, where the bench can do that."""
        if left_s < self.span_s - RESOLUTION_S and self.simulation:
            self.span_s = left_s

    def begin(self, sentence: str) -> None:
        """Record the start of a step."""
        if self.recorded_steps and (recorded := self.recorded_steps.popleft()) != sentence:
            raise other_steps(self.script_line, f"'{sentence}'", f"'{recorded}'")
        self.tell("step", sentence)

    def skip(self, step: object, reason: str) -> None:
        """The step in hand was not carried out."""
        if self.place not in self.skipped:
            name = f"{self.script_line} ('{step}')" if self.script_line else describe(self.place, step)
            self.skipped[self.place] = name, reason
            self.checkpoint(skipped=[self.place, name, reason])

    def tell(self, kind: Kind, message: str, **details: Any) -> None:
        if self.segments:
            details["time_s"] = round(self.now_s + self.paused_s, 6)
        self.events.append(cast(Event, {"kind": kind, "message": message, **details}))

    def _count(self, reading: Reading) -> None:
        counter, period_s, self.reading = self.counter, self.bench.period_s, reading
        counter.take(reading.time_s, reading.current_a, self.voltages_v().sum() if self.counts_energy else math.nan)
        if self.simulation and (trace := self.simulation.trace):
            counter.take_trace(trace)
        # This sample's current flows until the next, whatever is decided now.
        self.drawn_ah = counter.charge_ah + counter.current_a * period_s / 3600
        self.soc = self.start_soc - (counter.stored_ah + counter.stored_a * period_s / 3600) / self.capacity_ah

    def _restart(self, reading: Reading) -> None:
        if not math.isnan(self.stopped_s):
            pause_s = reading.time_s + self.bench.period_s - self.stopped_s
            self.paused_s += pause_s
            while self.held_faults:
                self.postpone_fault(self.held_faults.pop(0), pause_s)
        self.stopped_s = self._stopped_below_a = math.nan
        self.restarts += 1


def other_steps(where: str, asked: str, recorded: str) -> InputError:
    return InputError(
        f"{where or 'the scenario'}: it now asks for {asked} where the record has {recorded}, so the run cannot be "
        "resumed. Undo the change, or start a new run."
    )
