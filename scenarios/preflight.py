"""Checks steps against the pack and the bench before any of them is played."""

from collections.abc import Iterator, Sequence

from cells.support.errors import InputError, located
from scenarios.demand import FollowDemand
from scenarios.instant_steps import Inject
from scenarios.profiles import Follow
from scenarios.repeat import numbered
from scenarios.resolution import Namer
from scenarios.session import NeedsSimulation, Session
from scenarios.steps import Step


def step_warnings(steps: Sequence[Step], session: Session, name_of: Namer) -> Iterator[str]:
    """What cannot work, and on a real bench what exceeds a limit, is an InputError."""
    bench = session.bench
    for place, step in numbered(steps):
        name = name_of(place, step)
        if isinstance(step, Inject) and not session.simulated_pack:
            raise NeedsSimulation(f"{name}: only the simulated bench can have faults.")
        with located(name):
            if not bench.sensors and any(stop.needs == "temperature" for stop in step.stops):
                raise InputError(f"it stops on a temperature, and {bench.name} measures none.")
            if (step.needs_supply and not bench.charges) or (step.needs_load and not bench.discharges):
                raise InputError(f"it needs a {'supply' if step.needs_supply else 'load'}, and {bench.name} has none.")
            for violation in step.limit_violations(session):
                if bench.real:  # in a simulation, running into the protection is a fair thing to try
                    raise InputError(f"{violation}. On a real bench a step must keep within the cell's limits.")
                yield f"{name}: {violation}, so the protection may trip."
        yield from (f"{name}: {assumption}" for assumption in step.assumptions)


def peak_a(steps: Sequence[Step], session: Session) -> float:
    """The largest current, either way, that the steps can ask of the pack."""
    return max((step.peak_a(session) for _, step in numbered(steps)), default=0.0)


def profile_digests(steps: Sequence[Step]) -> list[str]:
    """A step's sentence names its file, and says nothing of what is in it."""
    return [step.shape.digest for _, step in numbered(steps) if isinstance(step, Follow)]


def counts_soc(steps: Sequence[Step]) -> bool:
    return any(stop.needs == "soc" for _, step in numbered(steps) for stop in step.stops)


def follows_demand(steps: Sequence[Step]) -> bool:
    return any(isinstance(step, FollowDemand) for _, step in numbered(steps))
