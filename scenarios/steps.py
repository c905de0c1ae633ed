"""The steps that ask for one thing until they end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

from cells.support import units
from cells.support.errors import InputError
from hal import Mode, Setpoint
from scenarios.amounts import Rate, Voltage
from scenarios.session import RESOLUTION_S, Frame, Session, StepFailure
from scenarios.stops import FALLING, RISING, Condition, CurrentStop, Stop, off_held_voltage, parse_stops

Until = Condition | Iterable[Condition]
_USUAL_TIME_LIMIT_S = 24 * 3600.0
_LONGEST_S = 10 * 365 * 24 * 3600.0
_NEAREST = 0.499  # of a period: on a real bench, the nearest sample ends a timed step


class Step(ABC):
    direction = 0  # the way that it moves voltage and SOC, where that is known
    moves_charge = True
    needs_supply = needs_load = False
    assumptions: tuple[str, ...] = ()  # what it had to take for granted, in words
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
    """Watches the time and the stops of one step. The step is under way for the length of its `with` block."""

    def __init__(self, session: Session, step: Step, duration_s: float | None, time_limit_s: float) -> None:
        self._session, self._step, self._timed = session, step, duration_s is not None
        self._longest_s = time_limit_s if duration_s is None else duration_s
        self._slack_s = slack_s(session) if self._timed else _NEAREST * session.bench.period_s
        if session.to_resume:
            self.frame = session.to_resume.pop(0)
        else:
            origins = [stop.origin(session, step.direction) for stop in step.stops]
            self.frame = Frame(session.place, session.now_s, origins)
        self._watch()
        self._left, self._widest_gaps = [math.nan] * len(step.stops), [1e-12] * len(step.stops)
        self.elapsed_s = 0.0

    def __enter__(self) -> Self:
        self._session.under_way.append(self.frame)
        self._session.progress.append(self._progress)
        if not self._session.to_resume:
            self._session.checkpoint()
        return self

    def __exit__(self, *error: object) -> None:
        self._session.under_way.pop()
        self._session.progress.pop()

    def reason(self) -> str | None:
        """Why the step ends now, or None if it goes on."""
        session = self._session
        self.elapsed_s = session.now_s - self.frame.start_s
        if session.restarts != self._restarts:
            self._watch()
            session.checkpoint()
        for number, gap in enumerate(self._gaps):
            self._left[number] = left = gap()
            if left <= 0:
                return self._step.stops[number].text
        if self.elapsed_s < self._longest_s - self._slack_s:
            return None
        if self._timed:
            return "time"
        raise StepFailure(
            f"'{self._step}' did not end within its time limit of {self._longest_s / 3600:g} h. "
            "To allow longer, give it a duration."
        )

    def keep_time(self) -> None:
        """Keep the setpoint that is being chosen from outlasting the step's duration."""
        if self._timed:
            self._session.end_within(self.frame.start_s + self._longest_s - self._session.now_s)

    def _watch(self) -> None:
        session, self._restarts = self._session, self._session.restarts
        self._gaps = [
            stop.watch(session, each) for stop, each in zip(self._step.stops, self.frame.origins, strict=True)
        ]

    def _progress(self) -> float:
        done = self.elapsed_s / max(self._longest_s, 1e-9)
        for number, left in enumerate(self._left):
            if left > 0:
                self._widest_gaps[number] = max(self._widest_gaps[number], left)
                done = max(done, 1 - left / self._widest_gaps[number])
        return min(max(done, self.frame.rounds / (getattr(self._step, "times", None) or math.inf)), 1.0)


def slack_s(session: Session) -> float:
    """How near its end a timed step counts as over."""
    return RESOLUTION_S if session.simulation else _NEAREST * session.bench.period_s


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
        setpoint_at, session.step = self._setpoints(session), self._sentence
        session.begin(self._sentence)
        start_s, open_s, tripped_s = session.now_s, session.open_s, session.tripped_s
        with Ending(session, self, self.duration_s, self._time_limit_s(session)) as ending:
            try:
                while not (reason := ending.reason()):
                    ending.keep_time()
                    if not (setpoint := setpoint_at(ending.elapsed_s)):
                        break
                    yield _within(setpoint, session.reading.limits) if self.within_limits else setpoint
            finally:
                open_s, played_s = session.open_s - open_s, session.now_s - start_s
                if session.segments and session.reading.trips:  # all of it may have fallen between two samples
                    open_s = max(open_s, min(played_s, session.bench.period_s))
                # The precharge after a reset takes a little from the next step, which matters only to a short one.
                if session.tripped_s > tripped_s or open_s > played_s / 2:
                    session.skip(self, f"a trip had the contactor open for {open_s:g} s of its {played_s:g} s")
        session.stopped_by = reason or self._own_end
        session.tell("step-end", f"ended on {session.stopped_by}", step=self._sentence)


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
        sop_a = session.reading.limits[self.direction == RISING]
        size = sop_a if self.rate.is_the_limit else self.rate.of_pack(session)
        setpoint = Setpoint(self.rate.mode, -self.direction * size)
        return lambda elapsed_s: setpoint


class Discharge(_AtRate):
    """Discharge at a constant current or power, as in `Discharge("1C", until="3.0 V")`.

    Args:
        at: A C-rate, the pack's current or power with its unit, or `"the limit"`.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"3.0 V"`, a function of the `bms.Status`, or a list. The first one met ends it.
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
        until: A stop such as `"3.0 V"`, a function of the `bms.Status`, or a list. The first one met ends it.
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
        until: A stop such as `"C/20"`, a function of the `bms.Status`, or a list. The first one met ends it.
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
        until: A stop such as `"30 degC"`, a function of the `bms.Status`, or a list. The first one met ends it.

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
