"""The steps that ask for one thing until they end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from cells.support import units
from cells.support.errors import InputError
from hal import Mode, Setpoint
from scenarios.amounts import Rate, Voltage
from scenarios.session import Session, StepFailure
from scenarios.stops import FALLING, RISING, CurrentStop, Stop, off_held_voltage, parse_stops

Until = str | Iterable[str]
_USUAL_TIME_LIMIT_S = 24 * 3600.0
_LONGEST_S = 10 * 365 * 24 * 3600.0
_NEAREST = 0.499  # of a period: the nearest sample ends a timed step


class Step(ABC):
    direction = 0  # the way that it moves voltage and SOC, where that is known
    moves_charge = True
    needs_supply = needs_load = False
    stops: tuple[Stop, ...] = ()
    duration_s: float | None = None

    @abstractmethod
    def play(self, session: Session) -> Iterator[Setpoint]:
        """A setpoint for each reading, until the step ends."""

    @abstractmethod
    def as_written(self) -> Any:
        """The step as a scenario file holds it."""

    def limit_violations(self, session: Session) -> list[str]:
        """Ways in which the step would take this pack past its limits. What cannot work at all is an InputError."""
        return [violation for stop in self.stops for violation in stop.limit_violations(session)]

    def peak_a(self, session: Session) -> float:
        """About the largest current, either way, that the step itself can ask of the pack."""
        return 0.0

    def __repr__(self) -> str:
        return f"<{self}>"

    def __str__(self) -> str:
        return str(self.as_written())


class Ending:
    """Watches the time and the stops of one step as it plays."""

    def __init__(self, session: Session, step: Step, duration_s: float | None, time_limit_s: float) -> None:
        self._session, self._step, self._timed = session, step, duration_s is not None
        self._start_s, self._longest_s = session.reading.time_s, time_limit_s if duration_s is None else duration_s
        self._gaps = [(stop.text, stop.watch(session, step.direction)) for stop in step.stops]
        self._widest_gaps = [1e-12] * len(self._gaps)
        self.elapsed_s = 0.0

    def reason(self) -> str | None:
        """Why the step ends now, or None if it goes on."""
        self.elapsed_s = self._session.reading.time_s - self._start_s
        for text, gap in self._gaps:
            if gap() <= 0:
                return text
        if self.elapsed_s < self._longest_s - _NEAREST * self._session.bench.period_s:
            return None
        if self._timed:
            return "time"
        raise StepFailure(
            f"'{self._step}' did not end within its time limit of {self._longest_s / 3600:g} h. "
            "To allow longer, give it a duration."
        )

    def progress(self) -> float:
        done = self.elapsed_s / max(self._longest_s, 1e-9)
        for number, (_, gap) in enumerate(self._gaps):
            if (left := gap()) > 0:
                self._widest_gaps[number] = max(self._widest_gaps[number], left)
                done = max(done, 1 - left / self._widest_gaps[number])
        return min(done, 1.0)


def periods_in(duration_s: float, period_s: float) -> int:
    """How many periods a step of this duration is played for."""
    return math.ceil(duration_s / period_s - _NEAREST)


def parse_duration_s(duration: object) -> float | None:
    if duration is None:
        return None
    duration_s = units.quantity(duration, "s")
    if not 0 < duration_s <= _LONGEST_S:
        raise InputError(f"the duration {duration!r} must be above zero, and ten years at the most.")
    return duration_s


class Action(Step):
    """A step with a sentence. It ends after its `duration`, or on the first of its stops, whichever comes sooner."""

    _ends_by_itself = False
    _own_end = "its last point"  # what it ended on, when it had no more setpoints

    def __init__(self, head: str, duration: str | float | None, until: Until, within_limits: bool = False) -> None:
        self.within_limits = within_limits
        self.duration_s, self.stops = parse_duration_s(duration), parse_stops(until)
        if duration is None and not self.stops and not self._ends_by_itself:
            raise InputError("it never ends. Add a duration or a stop, such as 'for 10 min' or 'until 3.0 V'.")
        ends = [f"for {duration}" if isinstance(duration, str) else f"for {duration:.12g} s"] if duration else []
        self._sentence = " ".join([head, " or ".join(ends + [f"until {stop.text}" for stop in self.stops])]).strip()
        self._sentence += " within limits" * within_limits

    @abstractmethod
    def _setpoints(self, session: Session) -> Callable[[float], Setpoint | None]:
        """The setpoint by the time since the step began. None ends the step."""

    def _time_limit_s(self, session: Session) -> float:
        return _USUAL_TIME_LIMIT_S

    def as_written(self) -> str:
        return self._sentence

    def play(self, session: Session) -> Iterator[Setpoint]:
        ending, setpoint_at = (
            Ending(session, self, self.duration_s, self._time_limit_s(session)),
            self._setpoints(session),
        )
        session.step = self._sentence
        session.tell("step", self._sentence)
        session.progress.append(ending.progress)
        start_s, open_s, tripped_s = session.reading.time_s, session.open_s, session.tripped_s
        try:
            while not (reason := ending.reason()) and (setpoint := setpoint_at(ending.elapsed_s)):
                yield _within(setpoint, session.reading.limits) if self.within_limits else setpoint
        finally:
            session.progress.pop()
            open_s, played_s = session.open_s - open_s, session.reading.time_s - start_s
            # The precharge after a reset takes a little from the next step, which matters only to a short one.
            if session.tripped_s > tripped_s or open_s > played_s / 2:
                why = f"a trip had the contactor open for {open_s:g} s of its {played_s:g} s"
                session.skipped.setdefault(session.place, why)
        session.tell("step-end", f"ended on {reason or self._own_end}", step=self._sentence)


def _within(setpoint: Setpoint, limits: tuple[float, ...]) -> Setpoint:
    mode, value, max_discharge_a, max_charge_a, ceiling_v = setpoint
    return Setpoint(mode, value, min(max_discharge_a, limits[0]), min(max_charge_a, limits[1]), ceiling_v)


class _AtRate(Action):
    def __init__(
        self, at: str, *, duration: str | float | None = None, until: Until = (), within_limits: bool = False
    ) -> None:
        self.rate = Rate.parse(at, or_limit=True)
        super().__init__(f"{type(self).__name__} at {self.rate.text}", duration, until, within_limits)
        if self.rate.mode == Mode.CURRENT and duration is None and all(isinstance(s, CurrentStop) for s in self.stops):
            raise InputError(
                "a constant current never falls to a stop. Stop on a voltage, then 'Hold at' that voltage."
            )

    def limit_violations(self, session: Session) -> list[str]:
        if self.within_limits or self.rate.is_the_limit:
            return super().limit_violations(session)
        return super().limit_violations(session) + rate_violations(
            session, self.rate.about_a(session) * -self.direction
        )

    def peak_a(self, session: Session) -> float:
        most_a = limit_a(session, discharge=self.direction == FALLING)
        if self.rate.is_the_limit:
            return most_a
        return min(self.rate.about_a(session), most_a if self.within_limits else math.inf)

    def _time_limit_s(self, session: Session) -> float:
        return min(max(_USUAL_TIME_LIMIT_S, 2 * 3600 * session.capacity_ah / self.rate.about_a(session)), _LONGEST_S)

    def _setpoints(self, session: Session) -> Callable[[float], Setpoint]:
        announced_a = session.reading.limits[self.direction == RISING]
        size = announced_a if self.rate.is_the_limit else self.rate.of_pack(session)
        setpoint = Setpoint(self.rate.mode, -self.direction * size)
        return lambda elapsed_s: setpoint


class Discharge(_AtRate):
    """Discharge at a constant current or power, as in `Discharge("1C", until="3.0 V")`.

    Args:
        at: A C-rate, the pack's current or power with its unit, or `"the limit"`.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"3.0 V"`, or a list of them. The first one met ends the step.
        within_limits: Keeps the current within the pack's state of power (SOP).

    Raises:
        InputError: An argument cannot be read, or the step would never end.
    """

    direction, needs_load = FALLING, True


class Charge(_AtRate):
    """Charge at a constant current or power, as in `Charge("C/2", duration="1 h", until="4.2 V")`.

    Args:
        at: A C-rate, the pack's current or power with its unit, or `"the limit"`.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"3.0 V"`, or a list of them. The first one met ends the step.
        within_limits: Keeps the current within the pack's state of power (SOP).

    Raises:
        InputError: An argument cannot be read, or the step would never end.
    """

    direction, needs_supply = RISING, True


class Hold(Action):
    """Keep the highest cell at a voltage, within the cell's current limits, as in `Hold("4.2 V", until="C/20")`.

    Args:
        at: One cell's voltage with its unit, or `"charge voltage"`.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"C/20"`, or a list of them. The first one met ends the step.
        within_limits: Keeps the current within the pack's state of power (SOP).

    Raises:
        InputError: An argument cannot be read, or the step would never end.
    """

    needs_supply = True
    _own_end = "an open contactor"

    def __init__(
        self, at: str, *, duration: str | float | None = None, until: Until = (), within_limits: bool = False
    ) -> None:
        self.voltage = Voltage.parse(at)
        super().__init__(f"Hold at {self.voltage.text}", duration, until, within_limits)

    def limit_violations(self, session: Session) -> list[str]:
        return super().limit_violations(session) + self.voltage.limit_violations(session.cell)

    def peak_a(self, session: Session) -> float:
        cell = session.cell
        full = self.voltage.of(cell) >= min(cell.limits.full_voltage_v, float(cell.ocv_v(1.0)))
        return max(limit_a(session, discharge=False), limit_a(session, session.bench.discharges and not full))

    def _setpoints(self, session: Session) -> Callable[[float], Setpoint | None]:
        held_v = self.voltage.of(session.cell)
        setpoint = Setpoint(Mode.VOLTAGE, held_v, limit_a(session, discharge=True), limit_a(session, discharge=False))
        least_a, patience_s = session.capacity_ah / 200, max(10.0, 2 * session.bench.stale_after_s)
        awaits_taper, working_s = any(isinstance(stop, CurrentStop) for stop in self.stops), 0.0

        def setpoint_at(elapsed_s: float) -> Setpoint | None:
            nonlocal working_s
            now = session.reading
            barred = self.within_limits and not now.trips and now.limits[now.highest_v < held_v] <= 2 * least_a
            if abs(now.current_a) > least_a or barred or not off_held_voltage(session):
                working_s = elapsed_s
            elif elapsed_s - working_s >= patience_s:
                if now.state == "run":
                    raise StepFailure(
                        f"'{self}' is not holding its voltage: the highest cell reads {now.highest_v:.3f} V, and no "
                        f"current has flowed for {patience_s:g} s. Check the wiring, the supply and the voltage sensor."
                    )
                working_s = elapsed_s
                return None if awaits_taper else setpoint
            return setpoint

        return setpoint_at


class Rest(Action):
    """Pass no current, with the contactor closed, as in `Rest("10 min")`.

    Args:
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"30 degC"`, or a list of them. The first one met ends the step.

    Raises:
        InputError: An argument cannot be read, or the step would never end.
    """

    moves_charge = False

    def __init__(self, duration: str | float | None = None, *, until: Until = ()) -> None:
        super().__init__("Rest", duration, until)

    def _setpoints(self, session: Session) -> Callable[[float], Setpoint]:
        setpoint = Setpoint()
        return lambda elapsed_s: setpoint


def limit_a(session: Session, discharge: bool) -> float:
    limits = session.cell.limits
    return session.bench.parallel * (limits.max_discharge_a if discharge else limits.max_charge_a)


def rate_violations(session: Session, current_a: float) -> list[str]:
    way, most_a = "discharge" if current_a > 0 else "charge", limit_a(session, current_a > 0)
    if abs(current_a) <= most_a or math.isclose(abs(current_a), most_a):
        return []
    return [f"{abs(current_a):.4g} A is above the pack's {way} limit of {most_a:g} A"]
