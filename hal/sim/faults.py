"""Things that can be made to go wrong on the simulated bench, each from a set time and for a set while."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from cells.support import units
from cells.support.arrays import Floats
from cells.support.errors import InputError, located, unknown
from cells.support.settings import Seconds, Settings, Watts, measured_in
from hal.sim.plant import Plant


@dataclass
class FaultTarget:
    """The parts of a rig that a fault can reach."""

    plant: Plant
    capacity_ah: float  # the pack's
    welded: int = 0  # these two count the faults in force
    unplugged: int = 0

    def amps(self, given: float | str) -> float:
        rate = units.c_rate(given) if isinstance(given, str) else None
        return units.quantity(given, "A") if rate is None else rate * self.capacity_ah


class Fault(Settings):
    kind: str
    at: Seconds = Field(default=0.0, ge=0)  # on the bench's clock
    duration: Seconds | None = Field(default=None, gt=0)

    def switch(self, target: FaultTarget, on: bool) -> None:
        """Change the rig as the fault begins, or change it back."""

    def distort(self, target: FaultTarget, readings: Floats, since_s: float, first: Floats) -> None:
        """Change what the ADCs are about to see. `first` is what they saw as the fault began."""

    def is_over(self, time_s: float) -> bool:
        return self.duration is not None and time_s >= self.at + self.duration - 1e-9

    def require_fit(self, series: int, served: bool = False) -> None:
        if (cell := getattr(self, "cell", None) or 0) > series:
            way_out = f"Start `bms serve` with --series {cell}" if served else f"Set series = {cell}"
            raise InputError(f"it is on cell {cell}, but the pack has {series}. {way_out} or more.")

    def __str__(self) -> str:
        details = self.model_dump(exclude={"kind", "at", "duration"}, exclude_none=True)
        return " ".join([self.kind, ", ".join(f"{key} {value}" for key, value in details.items())]).strip()


class _SensorFault(Fault):
    sensor: Literal["current", "voltage", "temperature"]
    cell: int | None = Field(default=None, ge=1)  # left out, it is on every cell's sensor

    _amount: ClassVar[str] = ""  # the key that holds a quantity in the sensor's unit

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sensor == "current" and self.cell:
            raise InputError("the current sensor belongs to no cell. Leave cell out.")
        with located(self._amount):
            self._size(FaultTarget(None, 1.0))  # type: ignore[arg-type]
        return self

    def _size(self, target: FaultTarget) -> float | None:
        given = getattr(self, self._amount, None)
        if given is None or self.sensor == "current":
            return given and target.amps(given)
        return units.quantity(
            given, "V" if self.sensor == "voltage" else "degC" if self._amount == "value" else "delta_degC"
        )

    def _channels(self, target: FaultTarget) -> slice:
        series = target.plant.series
        first = {"current": 0, "voltage": 1, "temperature": 1 + series}[self.sensor]
        if self.cell:
            return slice(first + self.cell - 1, first + self.cell)
        return slice(first, first + (1 if self.sensor == "current" else series))


class Offset(_SensorFault):
    by: float | str
    _amount = "by"

    def distort(self, target: FaultTarget, readings: Floats, since_s: float, first: Floats) -> None:
        readings[self._channels(target)] += self._size(target) or 0.0


class Drift(_SensorFault):
    per_hour: float | str
    _amount = "per_hour"

    def distort(self, target: FaultTarget, readings: Floats, since_s: float, first: Floats) -> None:
        readings[self._channels(target)] += (self._size(target) or 0.0) * since_s / 3600


class Stuck(_SensorFault):
    value: float | str | None = None  # left out, where it was
    _amount = "value"

    def distort(self, target: FaultTarget, readings: Floats, since_s: float, first: Floats) -> None:
        channels, value = self._channels(target), self._size(target)
        readings[channels] = first[channels] if value is None else value


class Dropout(_SensorFault):
    def distort(self, target: FaultTarget, readings: Floats, since_s: float, first: Floats) -> None:
        readings[self._channels(target)] = math.nan


class _CellFault(Fault):
    cell: int = Field(default=1, ge=1)


class OpenWire(_CellFault):
    """The wire above the cell is open. The cell reads nothing, and the next one up reads both."""

    def distort(self, target: FaultTarget, readings: Floats, since_s: float, first: Floats) -> None:
        if self.cell < target.plant.series:
            readings[self.cell + 1] += readings[self.cell]
        readings[self.cell] = 0.0


class WeakCell(_CellFault):
    """It keeps its SOC as it changes."""

    capacity: Annotated[float, measured_in("dimensionless")] = Field(default=0.7, ge=0.05, le=1)
    resistance: float = Field(default=1.0, ge=1, le=100)

    def switch(self, target: FaultTarget, on: bool) -> None:
        for field, factor in (("capacity", self.capacity), ("resistance", self.resistance)):
            target.plant.group(self.cell)[field] *= factor if on else 1 / factor


class SelfDischarge(_CellFault):
    """An internal short. All of its power heats the cell."""

    current: float | str

    @model_validator(mode="after")
    def _check(self) -> Self:
        with located("current"):
            if FaultTarget(None, 1.0).amps(self.current) <= 0:  # type: ignore[arg-type]
                raise InputError("it must be above zero.")
        return self

    def switch(self, target: FaultTarget, on: bool) -> None:
        leak_a = target.amps(self.current) / target.plant.parallel
        target.plant.group(self.cell)["leak_a"] += leak_a if on else -leak_a


class Overheating(_CellFault):
    power: Watts = Field(gt=0)

    def switch(self, target: FaultTarget, on: bool) -> None:
        heater_w = self.power / target.plant.parallel
        target.plant.group(self.cell)["heater_w"] += heater_w if on else -heater_w


class WeldedContactor(Fault):
    def switch(self, target: FaultTarget, on: bool) -> None:
        target.welded += 1 if on else -1


class LostLink(Fault):
    def switch(self, target: FaultTarget, on: bool) -> None:
        target.unplugged += 1 if on else -1


class LinkFault(Fault):
    """It spoils what is sent on a link, so it needs one: that of `bms serve`, or of an emulated device."""

    message: str | None = None  # left out, it is on every message


class FrozenCounter(LinkFault):
    """The alive counter stands still, and the checksum is right for it."""


class BadChecksum(LinkFault):
    pass


class LateMessage(LinkFault):
    by: Seconds = Field(gt=0, le=60)


class MissingMessage(LinkFault):
    pass


KINDS: dict[str, type[Fault]] = {
    "offset": Offset,
    "drift": Drift,
    "stuck": Stuck,
    "dropout": Dropout,
    "open-wire": OpenWire,
    "weak-cell": WeakCell,
    "self-discharge": SelfDischarge,
    "overheating": Overheating,
    "welded-contactor": WeldedContactor,
    "lost-link": LostLink,
    "frozen-counter": FrozenCounter,
    "bad-checksum": BadChecksum,
    "late-message": LateMessage,
    "missing-message": MissingMessage,
}


def parse_fault(written: object) -> Fault:
    if not isinstance(written, Mapping) or "kind" not in written:
        raise InputError(f"a fault is a table with a kind, one of {', '.join(KINDS)}.")
    if str(written["kind"]) not in KINDS:
        raise unknown("kind of fault", str(written["kind"]), KINDS)
    return KINDS[written["kind"]].parse(written)


class Schedule:
    """Begins and ends faults as their times come."""

    def __init__(self, target: FaultTarget) -> None:
        self._target = target
        self.waiting: list[Fault] = []
        self.active: list[list[Any]] = []  # each fault, and the readings as it began
        self.pending_events: list[str] = []
        self.began_s: dict[Fault, float] = {}

    def advance(self, time_s: float) -> None:
        for fault in [fault for fault in self.waiting if time_s >= fault.at - 1e-9]:
            self.waiting.remove(fault)
            if fault.is_over(time_s):
                self.began_s[fault] = math.nan
                self.pending_events.append(f"{fault} falls between two samples")
                continue
            self.began_s[fault] = time_s
            self.active.append([fault, None])
            fault.switch(self._target, True)
            self.pending_events.append(f"{fault} begins")
        for fault, _ in self.active:
            if fault.is_over(time_s):
                self.active = [entry for entry in self.active if entry[0] is not fault]
                fault.switch(self._target, False)
                self.pending_events.append(f"{fault} ends")

    def clear(self) -> None:
        """Undo those in force, and forget them all."""
        for fault, _ in self.active:
            fault.switch(self._target, False)
        self.waiting, self.active, self.began_s = [], [], {}
        self.pending_events.clear()

    def distort(self, time_s: float, readings: Floats) -> list[slice]:
        """Returns the channels that are frozen, noise and all."""
        for entry in self.active:
            entry[1] = readings.copy() if entry[1] is None else entry[1]
            entry[0].distort(self._target, readings, time_s - entry[0].at, entry[1])
        return [fault._channels(self._target) for fault, _ in self.active if isinstance(fault, Stuck)]
