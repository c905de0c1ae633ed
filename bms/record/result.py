"""How a run came out."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from cells.support.arrays import Floats
from cells.support.events import Event


class Outcome(StrEnum):
    RUNNING = "running"  # which is what a killed run's summary is left saying
    DONE = "done"
    FAILED = "failed"  # a check, or a step's time limit
    TRIPPED = "tripped"
    BENCH_FAILED = "bench-failed"
    RECORD_FAILED = "record-failed"
    INTERRUPTED = "interrupted"
    ERROR = "error"


@dataclass(frozen=True)
class Result:
    """A run with a folder keeps its samples and events there. One without keeps them here."""

    summary: dict[str, Any]  # as in summary.json
    folder: Path | None
    samples: dict[str, Floats] | None  # by column name less its cell number: (samples,) or (samples, cells)
    events: list[Event] | None

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def passed(self) -> bool:
        return self.status == Outcome.DONE
