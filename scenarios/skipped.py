"""The steps that a run did not carry out."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

from scenarios.repeat import Repeat
from scenarios.session import Place, Session, describe
from scenarios.steps import Step

_MOST_LISTED = 100


def skipped_steps(steps: Sequence[Step], session: Session, finished: bool) -> list[dict[str, str]]:
    """Each has a `name` and a `reason`. Past a hundred, one last entry counts the rest."""
    played = (session.skipped[place] for place in sorted(session.skipped))
    left = ((describe(place, step), why) for place, step, why in _not_reached(steps, (), session))
    if not steps:  # a script's are not known
        left = (each for each in [("the rest of the script", f"the run ended at {session.script_line or 'its start'}")])
    skipped = chain(played, () if finished else left)
    listed = [{"name": name, "reason": why} for name, why in islice(skipped, _MOST_LISTED)]
    if more := sum(1 for _ in skipped):
        listed.append({"name": f"{more:,} more steps", "reason": "they were skipped too"})
    return listed


def _not_reached(steps: Sequence[Step], parent: Place, session: Session) -> Iterator[tuple[Place, Step, str]]:
    for number, step in enumerate(steps, start=1):
        place = (*parent, number)
        if not isinstance(step, Repeat):
            if place > session.place:
                yield place, step, "the run ended before it"
        elif place > session.place:
            yield from _not_reached(step.steps, place, session)
        elif place == session.place[: len(place)]:
            now = session.rounds.get(place, 1)
            if now < (step.times or 0):
                yield place, step, f"the run ended in round {now:,} of {step.times:,}"
            if now == 1:  # or else each of its steps has been played
                yield from _not_reached(step.steps, place, session)
