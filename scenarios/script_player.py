"""Plays the steps that a script yields, and gives it their results."""

import inspect
import math
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cells.support import units
from cells.support.errors import InputError, located
from hal import Setpoint
from hal.segments import Segment, split_readings
from scenarios import preflight
from scenarios.checks import Verdict
from scenarios.profiles import profiles_beside
from scenarios.repeat import numbered, parse_step, parse_steps, play_steps
from scenarios.resolution import period_warnings
from scenarios.scenario import Scenario
from scenarios.script import FINISHED, FailedAssert, Record, Script, StepResult, figure_text
from scenarios.script_thread import ScriptThread
from scenarios.session import Place, Readings, Session, StepFailure, other_steps
from scenarios.steps import Step, periods_in

_MOST_FIGURES, _MOST_IDLE_YIELDS, _MOST_WARNINGS = 100_000, 10_000, 20
_LONGEST_WAIT_S = 0.1  # at one sample, with the last step's current still on
_CLOSING_S = 2.0


class _Request(NamedTuple):
    """One yield, checked."""

    line: str
    steps: tuple[Step, ...] = ()
    record: Record | None = None
    warnings: Sequence[str] = ()

    @property
    def written(self) -> list[Any]:
        return [step.as_written() for step in self.steps]


class _Totals(NamedTuple):
    time_s: float
    charge_ah: float
    energy_wh: float


class ScriptPlayer:
    """On a live bench the loop goes on, with no current, while the script thinks."""

    def __init__(self, scenario: Scenario, session: Session, check_peak: Callable[[float], list[str]]) -> None:
        assert scenario.script
        self._scenario, self._session, self._check_peak = scenario, session, check_peak
        self._script, self._thread = (
            Script(scenario.script),
            ScriptThread(session.bench.real and session.bench.real_time),
        )
        self.figures: list[dict[str, Any]] = []
        self.failed_asserts: list[Verdict] = []  # in a `finally` block, once the run has ended
        self._result: StepResult | None = None  # what the script is to be given next
        self._resumed: tuple[_Request, _Totals] | None = None
        self._played, self._played_s, self._peak_a = 0, 0.0, 0.0
        self._warned, self._timed = set[str](), set[str]()
        self._asked_at, self._wait_until_s, self._idle_yields = math.nan, 0.0, 0
        session.counts_energy = True
        units.warm_up()  # that takes a second, which no step should wait for

    def replay(self, entries: Sequence[Mapping[str, Any]]) -> None:
        """Give the script its recorded results again. It must ask for the recorded steps."""
        for entry in entries:
            if "result" in entry:
                self._result, self._resumed = _stored_result(entry["result"]), None
                self._played_s += self._result.duration_s
                continue
            request, recorded = self._replayed_request(), entry["steps"]
            if request is None or request.written != recorded:
                asked = "nothing more" if request is None else repr(request.written)
                raise other_steps(self._script.line, asked, repr(recorded))
            if preflight.profile_digests(request.steps) != entry["profiles"]:
                raise other_steps(self._script.line, "a changed profile", "the one that its file held")
            self._resumed, self._played = (request, _Totals(*entry["start"])), self._played + 1

    def play(self) -> Generator[Setpoint, None, None]:
        session = self._session
        if self._resumed:
            yield from self._play(*self._resumed, restarts=-1)
        while request := (yield from self._next_request()):
            for warning in request.warnings:
                session.tell("alert", warning)
            if request.record:
                self._record(request)
                session.tell("figure", f"{self.figures[-1]['name']}: {figure_text(self.figures[-1])}")
                continue
            self._played, start = self._played + 1, self._now()[0]
            profiles = preflight.profile_digests(request.steps)
            session.checkpoint(script={"steps": request.written, "profiles": profiles, "start": start})
            yield from self._play(request, start, session.restarts)
        if session.recorded_steps:
            raise other_steps(self._script.line, "nothing more", f"'{session.recorded_steps[0]}'")
        if not self._played_s:
            raise StepFailure("The script ended without a step that took any time, so nothing was tested.")

    def close(self) -> None:
        closed = self._thread.submit(self._script.close)
        self._thread.close()
        if wait([closed], _CLOSING_S).done and closed.exception() is None and (trouble := closed.result()):
            if isinstance(trouble, Verdict):
                self.failed_asserts.append(trouble)
            else:
                self._session.tell("alert", trouble)

    def _play(self, request: _Request, start: _Totals, restarts: int) -> Generator[Setpoint, None, None]:
        session = self._session
        session.script_line, session.stopped_by = request.line, ""
        yield from play_steps(request.steps, (self._played,), session)
        (end, soc, last), trips = self._now(), session.reading.trips
        duration_s, charge_ah, energy_wh = (float(now - then) for now, then in zip(end, start, strict=True))
        self._result = StepResult(
            round(duration_s, 6),
            charge_ah,
            energy_wh,
            session.stopped_by,
            *last,
            soc,
            trips,
            session.restarts != restarts,
        )
        self._played_s += duration_s
        session.checkpoint(script={"result": asdict(self._result)})

    def _next_request(self) -> Generator[Setpoint, None, _Request | None]:
        session, began_s = self._session, time.monotonic()
        if session.now_s != self._asked_at:
            self._asked_at, self._idle_yields = session.now_s, 0
            self._wait_until_s = began_s + min(_LONGEST_WAIT_S, session.bench.period_s / 2)
        self._idle_yields += 1
        if self._idle_yields > _MOST_IDLE_YIELDS:
            raise StepFailure(
                f"{self._script.line}: it has yielded {_MOST_IDLE_YIELDS:,} times, and no time has passed."
            )
        answer, self._result = self._thread.submit(partial(self._ask, self._result)), None
        if not (answer.done() or wait([answer], self._wait_until_s - time.monotonic()).done):
            yield from self._rest_until(answer, began_s)
        return answer.result()

    def _rest_until(self, answer: Future[Any], began_s: float) -> Generator[Setpoint, None, None]:
        session, line, patience_s = self._session, self._script.line, self._scenario.yield_within_s
        session.step = "waiting for the script"
        while not answer.done():
            if time.monotonic() - began_s > patience_s:
                raise StepFailure(
                    f"{self._script.line}: the script has not yielded for {patience_s:g} s. "
                    "To allow longer, give its Scenario yield_within."
                )
            yield Setpoint()
        session.tell("note", f"{line}: the script took {time.monotonic() - began_s:.2g} s, with no current meanwhile")
        # The wait is no step, so a script that yields only what takes no time is still found out.
        self._asked_at, self._wait_until_s = session.now_s, time.monotonic() + min(_LONGEST_WAIT_S, session.span_s / 2)

    def _replayed_request(self) -> _Request | None:
        while True:
            try:
                request, self._result = self._ask(self._result), None
            except FailedAssert as failure:
                raise InputError(
                    f"{failure}. With its recorded results the script now fails, so it cannot resume."
                ) from None
            if request is None or not request.record:
                return request
            self._record(request)

    def _record(self, request: _Request) -> None:
        assert request.record
        if len(self.figures) == _MOST_FIGURES:
            raise InputError(f"{request.line}: a run may record {_MOST_FIGURES:,} figures at the most.")
        self.figures.append(request.record.figure)

    def _ask(self, result: StepResult | None) -> _Request | None:
        """This may be on the script's thread, so it changes nothing that the loop uses."""
        with profiles_beside(self._scenario.source):
            if (yielded := self._script.send(result)) is FINISHED:
                return None
            line = self._script.line
            if isinstance(yielded, Record):
                return _Request(line, record=yielded)
            with located(line):
                _refuse_slips(yielded)
                steps = parse_steps(yielded) if isinstance(yielded, list | tuple) else (parse_step(yielded),)
        return _Request(line, steps, warnings=self._check(steps, line))

    def _check(self, steps: tuple[Step, ...], line: str) -> list[str]:
        def name_of(place: Place, step: Step) -> str:
            return f"{line} ('{step}')"

        session = self._session
        warnings = list(preflight.step_warnings(steps, session, name_of))
        with located(line):
            if math.isnan(session.start_soc) and preflight.counts_soc(steps):
                raise InputError("it stops on the counted SOC, and the start is not known. Give it with --start-soc.")
            for _, step in () if session.simulation else numbered(steps):
                if step.duration_s and not periods_in(step.duration_s, session.bench.period_s):
                    raise InputError(
                        f"'{step}' is too short for the bench's period of {session.bench.period_s:g} s, so it would "
                        "not be played, and its result would be of no step. Shorten the period."
                    )
            if (peak_a := preflight.peak_a(steps, session)) > self._peak_a:
                warnings += self._check_peak(peak_a)
                self._peak_a = peak_a
        if (text := str(steps)) not in self._timed and len(self._timed) < _MOST_IDLE_YIELDS:
            self._timed.add(text)
            warnings += period_warnings(steps, (), session, name_of)
        new = [each for each in dict.fromkeys(warnings) if each not in self._warned][
            : _MOST_WARNINGS - len(self._warned)
        ]
        self._warned.update(new)
        return new

    def _now(self) -> tuple[_Totals, float, Readings]:
        """The totals, the counted SOC and the readings, once every setpoint that has been chosen has had its time."""
        session, counter = self._session, self._session.counter
        simulation, soc, last = (
            session.simulation,
            session.soc,
            session.before_pause or session.readings(counter.time_s),
        )
        charge_ah, energy_wh = session.drawn_ah, counter.energy_wh + counter.power_w * session.bench.period_s / 3600
        if simulation and (session.segments or simulation.trace):
            connected = session.reading.state == "run"
            segments = [each if connected else Segment(Setpoint(), each.duration_s) for each in session.segments]
            trace, values = simulation.preview(segments)
            current_a, voltage_v, temperature_c = split_readings(values)
            last = Readings(current_a.item(), voltage_v, temperature_c)
            if segments:
                more_ah, stored_ah, more_wh = counter.totals(trace)
                charge_ah, energy_wh, soc = (
                    charge_ah + more_ah,
                    energy_wh + more_wh,
                    soc - stored_ah / session.capacity_ah,
                )
        temperature_c = last.temperature_c.copy() if len(last.temperature_c) else np.full(1, math.nan)
        last = Readings(last.current_a, last.voltage_v.copy(), temperature_c)
        return _Totals(session.now_s, charge_ah, energy_wh), float(soc), last


def _refuse_slips(yielded: object) -> None:
    if inspect.isgenerator(yielded):
        raise InputError(f"to run another generator, write: yield from {yielded.__name__}(...)")
    if isinstance(yielded, list | tuple) and any(isinstance(each, Record) for each in yielded):
        raise InputError("a Record cannot be in a list of steps. Yield it by itself.")


def _stored_result(stored: Mapping[str, Any]) -> StepResult:
    numbers = {key: np.array(value, float) for key, value in stored.items() if key not in ("stopped_by", "trips")}
    fields: dict[str, Any] = {key: value if value.ndim else float(value) for key, value in numbers.items()}
    return StepResult(**{**stored, **fields, "trips": tuple(stored["trips"]), "interrupted": stored["interrupted"]})
