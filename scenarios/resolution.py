"""Warns of what a scenario has that is too fine for the bench's sample period."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from hal.sim.faults import Fault
from scenarios.instant_steps import Inject
from scenarios.profiles import Profile
from scenarios.repeat import OPEN_TIME_LIMIT_S, Repeat, numbered
from scenarios.session import Place, Session
from scenarios.steps import Step, periods_in

Namer = Callable[[Place, Step], str]

_ONLY_SAMPLES = (
    "the simulated cells follow it exactly, but protection and the estimators miss what falls between samples"
)
_MOST_WARNINGS = 5
_MATERIAL = 0.02  # of a duration, or of a profile's peak or mean
# A smaller rounding still matters once its repeats add up to several periods.
_MATERIAL_IF_REPEATED, _SEVERAL_PERIODS = 0.001, 5
_ROUND_PERIODS_S = [float(f"{digits}e{power}") for power in range(2, -5, -1) for digits in (5, 2.5, 2, 1)]


@dataclass
class _Duration:
    """All the steps of one length, named by the first."""

    name: str
    duration_s: float
    plays: float = 0.0

    def loss(self, period_s: float) -> str:
        played_s = periods_in(self.duration_s, period_s) * period_s
        error_s = abs(played_s - self.duration_s)
        if not played_s:
            return f"its {self.duration_s:g} s round to nothing, so it is not played"
        rounded = f"its {self.duration_s:g} s are played as {played_s:g} s"
        if error_s > _MATERIAL * self.duration_s or self.duration_s < period_s * (1 - _MATERIAL_IF_REPEATED):
            return rounded
        if error_s > _MATERIAL_IF_REPEATED * self.duration_s and error_s * self.plays > _SEVERAL_PERIODS * period_s:
            return f"{rounded}, which adds up over its repeats"
        return ""


@dataclass
class _Rows:
    name: str
    step: Profile
    session: Session

    def loss(self, period_s: float) -> str:
        shape, (scale, unit) = self.step.shape, self.step.scale(self.session)
        asked, played = shape.worst_averaged(period_s, _MATERIAL)
        if asked == played:
            fraction = shape.averaged_fraction(period_s)
            return f"its rows are averaged, which changes the load by {100 * fraction:.0f} %" * (fraction > _MATERIAL)
        kind = "peak" if abs(asked) > abs(played) else "row"
        asked, played = scale * asked, scale * played
        return f"its rows are averaged, so a {kind} of {asked:.4g} {unit} is played as {played:z.4g} {unit}"


@dataclass
class _FaultDuration:
    name: str
    duration_s: float

    def loss(self, period_s: float) -> str:
        brief = self.duration_s < period_s * (1 - _MATERIAL_IF_REPEATED)
        return f"its {self.duration_s:g} s become a whole period or nothing" * brief


def period_warnings(steps: Sequence[Step], faults: Sequence[Fault], session: Session, name_of: Namer) -> Iterator[str]:
    """Each names the same period: the longest round one that suits all of these."""
    period_s, details = session.bench.period_s, _details(steps, faults, session, name_of)
    losses = [
        (detail.name, _ONLY_SAMPLES if session.simulation and not isinstance(detail, _FaultDuration) else loss)
        for detail in details
        if (loss := detail.loss(period_s))
    ]
    if not losses:
        return
    shorter_s = (each for each in _ROUND_PERIODS_S if each < period_s)
    if better_s := next((each for each in shorter_s if not any(detail.loss(each) for detail in details)), None):
        way_out = f"Use a period of {better_s:g} s: --set bench.period_s={better_s:g}, or period_s in the bench file"
        way_out += ", unless the device sets its own." if session.bench.real else "."
    else:
        way_out = f"Even a period of {_ROUND_PERIODS_S[-1]:g} s is too long for this scenario. Make it coarser."
    for name, loss in losses[:_MOST_WARNINGS]:
        yield f"{name}: at a sample period of {period_s:g} s, {loss}. {way_out}"
    if more := len(losses[_MOST_WARNINGS:]):
        yield f"the sample period is too long for {more:,} more of its steps or faults. {way_out}"


def _details(
    steps: Sequence[Step], faults: Sequence[Fault], session: Session, name_of: Namer
) -> list[_Rows | _Duration | _FaultDuration]:
    profiles: dict[str, _Rows] = {}
    durations: dict[float, _Duration] = {}
    named = {f"fault {number} ('{fault}')": fault for number, fault in enumerate(faults, start=1)}
    for place, step, plays in _plays(steps, (), 1.0):
        if isinstance(step, Inject):
            named[name_of(place, step)] = step.fault
        if isinstance(step, Profile) and str(step) not in profiles:
            profiles[str(step)] = _Rows(name_of(place, step), step, session)
        if duration_s := _timed_s(step):
            if duration_s not in durations:
                durations[duration_s] = _Duration(name_of(place, step), duration_s)
            durations[duration_s].plays += plays
    brief = [_FaultDuration(name, fault.duration) for name, fault in named.items() if fault.duration]
    return [*profiles.values(), *durations.values(), *brief]


def _plays(steps: Sequence[Step], parent: Place, plays: float) -> Iterator[tuple[Place, Step, float]]:
    """Every step, with its place and about how often it may be played."""
    for number, step in enumerate(steps, start=1):
        yield (*parent, number), step, plays
        if isinstance(step, Repeat):
            longest_s = step.duration_s or (math.inf if step.times else OPEN_TIME_LIMIT_S)
            round_s = sum(_timed_s(each) or 0.0 for _, each in numbered(step.steps) if not isinstance(each, Repeat))
            rounds = min(step.times or math.inf, max(longest_s / max(round_s, 1e-9), 1.0))
            yield from _plays(step.steps, (*parent, number), plays * rounds)


def _timed_s(step: Step) -> float | None:
    """The time after which the nearest sample ends the step."""
    if isinstance(step, Repeat) and step.finish_round:
        return None
    if isinstance(step, Profile) and not step.laps:
        return step.shape.duration_s
    return step.duration_s
