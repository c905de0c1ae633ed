"""The interface of a bench."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, Self, TypeVar

from pydantic import Field

from cells.support.aliases import keyword_aliases
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.settings import Seconds, Settings, format_version
from hal.messages import Command, Contactor, Sample
from hal.segments import Segment, Trace

if TYPE_CHECKING:
    from cells import Cell

MOST_CELLS = 10_000
Fault = TypeVar("Fault", contravariant=True)  # each simulation has its own kinds


class BenchError(Exception):
    """The bench or its link failed."""


class NoSuchPortError(BenchError):
    """The port is not there. It may be later, when an adapter is plugged in or a server has started."""


class RunLostError(BenchError):
    """A served simulation cannot go on with this run, so that opening its link again will not help."""


@keyword_aliases(sign_unverified="sign_in_doubt", real_time="paced")
@dataclass(frozen=True)
class BenchInfo:
    """Describes a bench. By default it is real, takes commands, and has no temperature sensor, watchdog or contactor.

    Attributes:
        name: What messages call it.
        series: The groups in series, each with a voltage.
        parallel: The cells in each group.
        sensors: How many temperatures it measures.
        period_s: The usual time from one sample to the next.
        refresh_s: The time between updates of the slowest channel, if that is longer than a period.
        real: It may be wired to real cells, so a run must be armed.
        actuator: It takes commands.
        watchdog: It stops the current by itself when commands stop.
        contactor: It has a contactor, and a precharge circuit.
        confirms_commands: `write` raises unless the command has been carried out.
        balancing: It has bleed resistors.
        charges: It has a supply.
        discharges: It has a load.
        measures_current: It has a current sensor.
        sign_unverified: The current's sign comes from a user's mapping or wiring, so a run first tests it.
        real_time: Its clock is the wall clock.
        sign_in_doubt: The older name of `sign_unverified`.
        paced: The older name of `real_time`.
        reports_soc: Its samples carry the device's own SOC, as `board_soc`.
        measures_each_cell: Each voltage is one cell's own. If not, they stand in for the total or the extreme cells.
    """

    name: str
    series: int
    parallel: int = 1
    sensors: int = 0
    period_s: float = 1.0
    refresh_s: float = 0.0
    real: bool = True
    actuator: bool = True
    watchdog: bool = False
    contactor: bool = False
    confirms_commands: bool = False
    balancing: bool = False
    charges: bool = True
    discharges: bool = True
    measures_current: bool = True
    sign_in_doubt: bool = False
    paced: bool = True
    reports_soc: bool = False
    measures_each_cell: bool = True

    @property
    def sign_unverified(self) -> bool:
        """Whether the current's sign comes from a user's mapping or wiring, so that a run first tests it."""
        return self.sign_in_doubt

    @property
    def real_time(self) -> bool:
        """Whether its clock is the wall clock."""
        return self.paced

    @property
    def stale_after_s(self) -> float:
        """How long a channel may go without a good reading."""
        return max(3.0, 3 * self.period_s, 3 * self.refresh_s)


class SimulatedPack(Protocol[Fault]):
    """What any simulation can do, in this process or over a link: the things that nobody can do to real cells."""

    @property
    def start_soc(self) -> float:
        """Where the pack starts: the mean of its cells."""

    def prepare(self, start_soc: float | None, ambient_c: float | None, insist: bool = False) -> None:
        """Set the start, before the first sample. The bench's own settings come first, unless you `insist`."""

    def set_ambient(self, ambient_c: float) -> None: ...

    def truth(self) -> dict[str, Any]:
        """The cells' true health, for the summary."""

    def inject(self, fault: Fault) -> None:
        """Have a fault begin when its time comes."""

    def began_s(self, fault: Fault) -> float:
        """The time of the first sample with this fault in force: infinite until then, NaN if it fell between two."""

    @property
    def true_current_a(self) -> float:
        """The pack's at the last sample, whatever its sensor read."""

    @property
    def contactor_closed(self) -> bool:
        """At the last sample, even if the link did not carry it."""

    @property
    def pending_events(self) -> list[str]:
        """Of faults beginning and ending, for the caller to take away."""


class Simulation(SimulatedPack[Fault], Protocol[Fault]):
    """One in this process. It can also follow steps within a period, and a run on it resumes by running again."""

    def divide_period(self, segments: Sequence[Segment]) -> None:
        """Have the next period go through these, if its command lets the first one's setpoint through."""

    @property
    def trace(self) -> Trace | None:
        """What truly happens from the last sample to the next, if that period is divided."""

    def preview(self, segments: Sequence[Segment]) -> tuple[Trace, Floats]:
        """What the next period would bring if it began with these, and what the sensors would read as they end."""


class ServedSimulation(SimulatedPack[Fault], Protocol[Fault]):
    """One behind `bms serve`. Its cells outlive a run. Given no start they stay as they are, and `start_soc` is NaN."""

    @property
    def own_ambient_c(self) -> float | None:
        """The ambient in the server's own settings, which comes before a scenario's."""

    def is_own_model(self, cell: "Cell") -> bool:
        """Whether its cells obey the very equations of a cell of this name."""

    def keep_cells(self) -> None:
        """After `prepare`, for a resumed run: leave their charge and temperature as they are."""

    def set_clock(self, time_s: float) -> None:
        """Time the faults by a clock that showed this at the last sample, or that will at a run's first."""

    def leave_link(self) -> None:
        """Its link has failed. Closing that must not end the run."""

    def take_link_of(self, other: Self) -> None:
        """Go on with the run over the link of one that has just been opened."""


class BenchOptions(Settings):
    """The keys that every bench file has."""

    format: Annotated[int, format_version(2)] = 2
    kind: str = ""
    series: int | None = Field(default=None, ge=1, le=MOST_CELLS)
    parallel: int | None = Field(default=None, ge=1, le=MOST_CELLS)
    no_temperature: bool = False  # the user knows that there is no sensor, and will drive it all the same
    link_loss_s: Seconds | None = Field(default=None, gt=0)  # a run waits this long for a lost link, with no current
    folder: Path = Field(default=Path(), exclude=True)  # the bench file's, where its relative paths start

    def require_cells_protected(self) -> None:
        """Raise an InputError if no current must be allowed on the strength of these readings."""


class Bench(ABC):
    """A source of samples that may take commands. Use it in a `with` block, which leaves it safe.

    A back end writes `_read()`, which waits for the next `Sample` and returns it. It adds `_write(command)` if it takes
    commands, and `_close()` if it holds a port. Its own `Options` class declares the keys of its bench file. Open it
    with `open_bench("module:Class")`, or as `Mine(Mine.Options())`.

    Args:
        info: What it declares of itself.
        options: The checked keys of its bench file.

    Attributes:
        simulation: Sets the start and injects faults. Only a bench that is simulated in this process has one.
        served_simulation: The same over a link to `bms serve`. Such a bench is still treated as real.
        has_reference: Whether `reference_soc` knows anything.
    """

    Options: ClassVar[Any] = BenchOptions  # subclass this inside your bench to declare the keys of its bench file
    simulation: Simulation[Any] | None = None
    served_simulation: ServedSimulation[Any] | None = None
    always_real = False  # known before it is opened, so that a missing --arm is named before a missing port
    has_reference = False  # whether `reference_soc` knows anything
    stop_delay_s = 0.0  # how long a setpoint outlasts its period when commands stop, on the bench's clock

    def __init__(self, info: BenchInfo, options: BenchOptions | None = None) -> None:
        self.info = info
        self.options: Any = options or BenchOptions()
        self._last_command: Command | None = None
        self._closed = False
        self._time_s = -math.inf

    @property
    def simulated_pack(self) -> SimulatedPack[Any] | None:
        """Whichever of `simulation` and `served_simulation` it has."""
        return self.simulation or self.served_simulation

    @classmethod
    def from_options(cls, options: Any, cell: "Cell | None") -> "Bench":
        """Make one, as `open_bench` does. Override it if the bench needs the cell.

        Args:
            options: The checked keys of its bench file.
            cell: The cell that `open_bench` was given, if any.

        Returns:
            The open bench.
        """
        return cls(options)

    @abstractmethod
    def _read(self) -> Sample | None:
        """Wait for the next sample. Return None when there will be no more, or raise BenchError."""

    def _write(self, command: Command) -> None:
        """Carry out the command in whichever `Mode` it has, or raise BenchError. `Command()` must stop the current."""
        raise InputError(f"{self.info.name} takes no commands.")

    def _close(self) -> None:  # noqa: B027
        """Let go of ports and files."""

    def reference_soc(self) -> Floats | None:
        """Each group's true or reference SOC at the last sample. It is for scoring, so no sample carries it."""
        return None

    def health(self) -> Counter[str]:
        """Counts of what the link has carried, lost and refused."""
        return Counter()

    def require_drivable(self) -> None:
        """Raise an InputError if a scenario must not be run on this bench."""
        if not self.info.actuator:
            raise InputError(f"{self.info.name} takes no commands, so it cannot run a scenario.")
        if self.info.real and not self.info.sensors and not self.options.no_temperature:
            raise InputError(
                f"{self.info.name} measures no temperature, so nothing will stop an overheating cell. If it has "
                "sensors, map them in its bench file, or in a bench of your own give BenchInfo(sensors=...). To drive "
                "it without, write no_temperature = true in its bench file."
            )

    def read(self) -> Sample | None:
        """Wait for the next sample.

        Returns:
            The sample, or None at the end of a recording.

        Raises:
            BenchError: The bench or its link has failed, or it is closed.
        """
        self._require_open()
        sample = self._read()
        if sample is not None:
            if not hasattr(sample, "voltage_v"):
                raise BenchError(f"_read of {self.info.name} must return a hal.Sample or None, not {sample!r:.60}.")
            if len(sample.voltage_v) != self.info.series or len(sample.temperature_c) != self.info.sensors:
                raise BenchError(
                    f"{self.info.name} declared {self.info.series} voltages and {self.info.sensors} temperatures, "
                    f"but gave {len(sample.voltage_v)} and {len(sample.temperature_c)}. "
                    "Its BenchInfo's series and sensors must match its samples."
                )
            if not self._time_s <= sample.time_s < math.inf:
                raise BenchError(f"the clock of {self.info.name} went from {self._time_s:g} s to {sample.time_s:g} s.")
            self._time_s = sample.time_s
        return sample

    def write(self, command: Command) -> None:
        """Send a command, which is also the heartbeat. Its effect shows in the next sample.

        Args:
            command: What to do until the next one.

        Raises:
            InputError: The bench takes no commands, or this one is not sound.
            BenchError: The bench or its link has failed, or it is closed.
        """
        self._require_open()
        if not command.setpoint.is_sound():
            raise InputError(f"a setpoint needs a finite value and bounds from zero up, not {command.setpoint}.")
        if command.balancing is not None and len(command.balancing) != self.info.series:
            raise InputError(f"balancing needs a flag for each of {self.info.series} cells.")
        self._last_command = command if self.info.actuator else None
        self._write(command)

    def close(self) -> None:
        """Leave the bench in its safe state, if it was ever commanded, and free its port.

        Raises:
            BenchError: The contactor may still be closed, since the last command could not be sent.
        """
        if self._closed:
            return
        self._closed = True
        try:
            if self._last_command:
                self._write(Command())
        except BenchError:
            # After a command to stop, this was only a repeat, and its caller has heard of any failure.
            if self._last_command and self._last_command.contactor != Contactor.OPEN:
                raise
        finally:
            self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            self.close()
        except BenchError:
            if error is None:  # otherwise the first failure is the one to report
                raise

    def _require_open(self) -> None:
        if self._closed:
            raise BenchError(f"{self.info.name} is closed.")
