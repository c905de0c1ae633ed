"""Reads a step from its sentence. The wording is that of PyBaMM's experiments."""

import re
from collections.abc import Callable
from typing import Any

from cells.support.errors import InputError, unknown
from scenarios.demand import FollowDemand
from scenarios.instant_steps import CompareOcv, ResetTrips, SetAmbient
from scenarios.profiles import Drive, Follow
from scenarios.steps import Charge, Discharge, Hold, Rest, Step

_LONGEST = 500
_ENDS = re.compile(r"(?i)(?: (?:or )?(?=for |until ))")
_FOLLOWED = re.compile(r'(?i)follow (?:"[^"]*")?')
_ABOUT_THE_FILE = re.compile(
    r"(?i),? (?:with|and) (?:(?P<positive>charge|discharge) positive"
    r'|(?P<quantity>time|current|power|voltage)(?= "| in )(?: "(?P<column>[^"]+)")?(?: in (?P<unit>[^\s,]+))?)'
)


def _at(step: Callable[..., Step]) -> Callable[..., Step | None]:
    def build(head: str, **ends: Any) -> Step | None:
        return step(head[3:], **ends) if head.lower().startswith("at ") else None

    return build


def _rest(head: str, within_limits: bool, **ends: Any) -> Step | None:
    return None if head else Rest(**ends)


def _drive(head: str, **ends: Any) -> Step | None:
    match = re.fullmatch(r"(?i)(\S+)(?: at (.+?)(?: peak)?)?", head)
    return Drive(match[1], match[2] or "2C", **ends) if match else None


def _follow(head: str, **ends: Any) -> Step | None:
    if head.lower() == "the demand":
        return None if ends.keys() & {"positive", "columns", "units"} else FollowDemand(**ends)
    match = re.fullmatch(r"(?i)(.+?)(?: times ([-+]?\d*\.?\d+(?:e[-+]?\d+)?))?", head)
    return Follow(match[1].strip("\"'"), float(match[2] or 1), **ends) if match else None


def _moment(words: str, step: Callable[..., Step]) -> Callable[..., Step | None]:
    def build(head: str, **ends: Any) -> Step | None:
        match = re.fullmatch(f"(?i){words}", head)
        return step(*match.groups()) if match and not any(ends.values()) else None

    return build


# For each verb: how to build its step from the words before any "for" or "until", and an example.
_VERBS: dict[str, tuple[Callable[..., Step | None], str]] = {
    "discharge": (_at(Discharge), "Discharge at 1C until 3.0 V"),
    "charge": (_at(Charge), "Charge at C/2 for 1 h or until 4.2 V"),
    "hold": (_at(Hold), "Hold at 4.2 V until C/20"),
    "rest": (_rest, "Rest for 10 min"),
    "drive": (_drive, "Drive UDDS at 2C until 10 %"),
    "follow": (_follow, "Follow load.csv times 0.5"),
    "set": (_moment("ambient (?:temperature )?to (.+)", SetAmbient), "Set ambient to 0 degC"),
    "reset": (_moment("(?:trips|faults)", ResetTrips), "Reset trips"),
    "compare": (_moment("OCV", CompareOcv), "Compare OCV"),
}


def _take_file_options(words: str) -> tuple[str, dict[str, Any]]:
    """A `Follow` sentence without its `with` clauses, and those as keywords."""
    options: dict[str, Any] = {}
    path = _FOLLOWED.match(words)
    while path and (clause := _ABOUT_THE_FILE.search(words, path.end())):
        words = words[: clause.start()] + words[clause.end() :]
        if clause["positive"]:
            options["positive"] = clause["positive"].lower()
        for key in ("column", "unit"):
            if clause[key]:
                options.setdefault(f"{key}s", {})[clause["quantity"].lower()] = clause[key]
    return words, options


def parse_sentence(sentence: str) -> Step:
    if len(sentence) > _LONGEST:
        raise InputError(f"a step's sentence may have {_LONGEST} characters at the most.")
    words, within_limits = re.subn(r"(?i),? within (?:the )?limits", "", " ".join(sentence.split()))
    words, about_the_file = _take_file_options(words)
    quoted = words.rfind('"') + 1  # a path may have "for" in it
    opening, *clauses = _ENDS.split(words[quoted:])
    verb, _, head = (words[:quoted] + opening).partition(" ")
    if verb.lower() not in _VERBS:
        raise unknown("verb", verb, _VERBS)
    build, example = _VERBS[verb.lower()]
    durations = [clause[4:] for clause in clauses if clause.lower().startswith("for ")]
    stops = [clause[6:] for clause in clauses if clause.lower().startswith("until ")]
    if len(durations) > 1:
        raise InputError("it has two durations. Keep one.")
    duration = next(iter(durations), None)
    step = build(head, duration=duration, until=stops, within_limits=bool(within_limits), **about_the_file)
    if step is None:
        raise InputError(f"cannot follow the words after {verb!r}. Write it like {example!r}.")
    return step
