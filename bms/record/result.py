"""How a run came out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from bms.record.summary import Summary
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
    """The record of a run, a replay or a monitor.

    Attributes:
        summary: Its figures, checks and settings, as in `summary.json`.
        folder: The run folder, or None if there was no `out`.
        samples: An array for each quantity, by its column's name without the cell's number: (samples,) for the pack's,
            such as `time_s` and `current_a`, and (samples, cells) for `voltage_v` or `soc_est_NAME`. With a folder
            they are read from it on first use, to six decimals and without `voltage_est_NAME`. That is an
            `InputError` if the folder has been moved or changed by then.
        events: What happened, in order. With a folder they are read likewise, and `list` gives a plain list.
    """

    summary: Summary
    folder: Path | None
    samples: Mapping[str, Floats]
    events: Sequence[Event]

    def __repr__(self) -> str:
        return f"<Result of {self.summary['name']!r}: {self.status}, {self.summary['samples']:,} samples>"

    @property
    def status(self) -> str:
        """`done`, `failed`, `tripped`, `bench-failed`, `record-failed`, `interrupted` or `error`."""
        return self.summary["status"]

    @property
    def passed(self) -> bool:
        """Whether the status is `done`."""
        return self.status == Outcome.DONE
