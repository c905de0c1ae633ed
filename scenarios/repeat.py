"""Lists of steps, and repeating them."""

import math
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

from pydantic import Field, StrictBool, StrictInt

from cells.support.errors import InputError, located
from cells.support.settings import Settings
from hal import Setpoint
from scenarios.instant_steps import Inject
from scenarios.sentences import parse_sentence
from scenarios.session import Place, Session
from scenarios.steps import Ending, Step, Until, parse_duration_s
from scenarios.stops import parse_stops

MOST_STEPS = 100_000
MOST_ROUNDS = 1_000_000
MOST_PLAYS = 100_000_000
DEEPEST = 20
OPEN_TIME_LIMIT_S = 240 * 3600.0

Written = Step | str | Mapping[str, Any]


class Repeat(Step):
    """Repeat some steps, as in `Repeat(steps, times=3)`.

    Args:
        steps: Step objects or their sentences.
        times: How many rounds.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"3.0 V"`, a function of the `bms.Status`, or a list. The first one met ends it.
        finish_round: A duration or a stop ends it after the round, and not at once.

    Raises:
        InputError: A step cannot be read, or it would never end.
    """

    def __init__(
        self,
        steps: Iterable[Written],
        times: int | None = None,
        *,
        duration: str | float | None = None,
        until: Until = (),
        finish_round: bool = False,
    ) -> None:
        self.steps, self.times, self.finish_round = parse_steps(steps), times, finish_round
        self.duration_s, self.stops = parse_duration_s(duration), parse_stops(until)
        if times is None and duration is None and not self.stops:
            raise InputError("this repeat never ends. Give it a count (repeat = 3), a duration, or a stop (until).")
        if times is not None and not (isinstance(times, int) and 1 <= times <= MOST_ROUNDS):
            raise InputError(f"a repeat count runs from 1 to {MOST_ROUNDS:,}, not {times!r}.")
        self.depth: int = 1 + max((step.depth for step in self.steps if isinstance(step, Repeat)), default=0)
        _check_depth(self.depth)
        # A duration or a stop may end it long before its count.
        rounds = 1 if duration is not None or self.stops else times or 1
        self.plays: int = rounds * sum(step.plays if isinstance(step, Repeat) else 1 for step in self.steps)
        if self.plays > MOST_PLAYS:
            raise InputError(f"it would play {self.plays:,} steps, and may play {MOST_PLAYS:,}. Lower a count.")
        directions = {step.direction for step in self.steps if step.moves_charge}
        self.moves_charge, self.direction = bool(directions), directions.pop() if len(directions) == 1 else 0

    def __str__(self) -> str:
        ends = [f"{self.times} times"] * bool(self.times) + [f"until {stop.text}" for stop in self.stops]
        return f"Repeat {' or '.join(ends + ([f'for {self.duration_s:g} s'] if self.duration_s else []))}"

    def as_written(self) -> dict[str, Any]:
        written = {
            "repeat": self.times,
            "duration": self.duration_s,
            "until": [stop.text for stop in self.stops],
            "finish_round": self.finish_round,
            "steps": [step.as_written() for step in self.steps],
        }
        return {key: value for key, value in written.items() if value}

    def play(self, session: Session) -> Iterator[Setpoint]:
        # A counted repeat is bounded by its steps' own time limits.
        with Ending(session, self, self.duration_s, float("inf") if self.times else OPEN_TIME_LIMIT_S) as ending:
            frame = ending.frame
            frame.reason = frame.reason or ending.reason() or ""
            if frame.reason and not self.finish_round:
                session.to_resume.clear()
            while session.to_resume or (not frame.reason and frame.rounds != self.times):
                round_start_s = math.nan if session.to_resume else session.now_s
                session.rounds[frame.place] = frame.rounds + 1
                yield from self._play_round(session, ending)
                frame.rounds += 1
                if session.now_s == round_start_s:
                    frame.reason = "a round with nothing left to do"
        session.stopped_by = frame.reason or "its count"
        session.tell("step-end", f"ended on {session.stopped_by}", step=str(self), rounds=frame.rounds)

    def _play_round(self, session: Session, ending: Ending) -> Iterator[Setpoint]:
        frame = ending.frame
        with closing(play_steps(self.steps, frame.place, session)) as setpoints:
            for setpoint in setpoints:
                if not self.finish_round:
                    ending.keep_time()
                yield setpoint
                if not frame.reason and (reason := ending.reason()):
                    frame.reason = reason
                    session.checkpoint()
                    if not self.finish_round:
                        break


def play_steps(steps: Sequence[Step], parent: Place, session: Session) -> Generator[Setpoint, None, None]:
    """Play each in turn, and keep the session's place. A resumed run goes on from the one that was under way."""
    for number in range(session.to_resume[0].place[-1] if session.to_resume else 1, len(steps) + 1):
        session.place = (*parent, number)
        yield from steps[number - 1].play(session)


class _RepeatTable(Settings):
    repeat: StrictInt | None = None
    duration: Any = None
    until: Any = ()
    finish_round: StrictBool = False
    steps: list[Any] = Field(min_length=1)


def parse_steps(written: Iterable[Written], depth: int = 0) -> tuple[Step, ...]:
    if isinstance(written, str | Mapping | Step):
        raise InputError("steps must be a list, even of one.")
    _check_depth(depth)
    steps = []
    for number, each in enumerate(written, start=1):
        if number > MOST_STEPS:
            raise InputError(f"a list may have {MOST_STEPS:,} steps at the most. Use a repeat.")
        with located(f"step {number} ({each!r:.80})" if isinstance(each, str) else f"step {number}"):
            steps.append(parse_step(each, depth))
    if not steps:
        raise InputError("there are no steps. Add one, such as 'Rest for 1 min'.")
    return tuple(steps)


def numbered(steps: Iterable[Step], parent: Place = ()) -> Iterator[tuple[Place, Step]]:
    """Every step with its place, those inside repeats too."""
    for number, step in enumerate(steps, start=1):
        yield (*parent, number), step
        if isinstance(step, Repeat):
            yield from numbered(step.steps, (*parent, number))


def parse_step(written: object, depth: int = 0) -> Step:
    if isinstance(written, Step):
        return written
    if isinstance(written, str):
        return parse_sentence(written)
    if isinstance(written, Mapping) and "kind" in written:
        return Inject(written)
    if isinstance(written, Mapping):
        table = _RepeatTable.parse(written)
        steps = parse_steps(table.steps, depth + 1)
        return Repeat(steps, table.repeat, duration=table.duration, until=table.until, finish_round=table.finish_round)
    raise InputError(f"a step is a sentence, a table with repeat and steps, or a fault's table, not {written!r:.60}.")


def _check_depth(depth: int) -> None:
    if depth > DEEPEST:
        raise InputError(f"repeats may nest {DEEPEST} deep at the most.")
