"""What a check of a bench found."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from bms.record.result import Outcome


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_CHECKED = "not checked"


class Failed(Exception):
    """The bench breaks a point. The message says what was seen."""


class NotChecked(Exception):
    """A point cannot be decided on this bench, or with these cells. The message says why."""


class Point(NamedTuple):
    """One requirement. `check` returns what it saw, or raises `Failed` or `NotChecked`."""

    name: str
    check: Callable[[Any], str]
    advice: str


@dataclass(frozen=True)
class Finding:
    name: str
    verdict: Verdict
    seen: str
    advice: str = ""  # what to change, after a failure


@dataclass
class BenchReport:
    """`status` is `done` if no point failed. Only `complete` says that every point was checked and passed."""

    bench: str
    armed: bool
    status: Outcome = Outcome.DONE
    reason: str = ""
    points: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def count(self, verdict: Verdict) -> int:
        return sum(point.verdict is verdict for point in self.points)

    @property
    def complete(self) -> bool:
        return self.status is Outcome.DONE and self.count(Verdict.PASS) == len(self.points)

    def as_dict(self) -> dict[str, Any]:
        return {"format": 1, **asdict(self), "complete": self.complete}
