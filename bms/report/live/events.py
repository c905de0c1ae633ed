"""As many of a run's events as a page can show."""

import json
from collections import defaultdict
from contextlib import suppress

from bms.record.line_file import LineFile, Lines
from bms.report.run_figure import MARKS, MOST_MARKS
from cells.support.events import Event

_MOST_LATEST = 100


class EventFile(LineFile):
    def _time_of(self, line: bytes) -> float:
        return float(json.loads(line)["time_s"])


class ShownEvents:
    """The latest ones, and marks from all over the run. Each kind is thinned alone, so steps never hide a trip."""

    def __init__(self) -> None:
        self._latest: dict[int, Event] = {}  # by position
        self._marks: dict[str, dict[int, Event]] = defaultdict(dict)  # by bucket
        self._sizes: dict[str, int] = defaultdict(lambda: 1)  # of a bucket, in bytes

    @property
    def latest(self) -> list[Event]:
        """Newest first."""
        return list(self._latest.values())

    @property
    def marks(self) -> list[Event]:
        return [marks[bucket] for marks in self._marks.values() for bucket in sorted(marks)]

    def take(self, lines: Lines) -> bool:
        """Returns whether every line was sound."""
        events: dict[int, Event] = {}
        for position, line in zip(lines.positions.tolist(), lines.text.split(b"\n"), strict=False):
            with suppress(ValueError, LookupError, TypeError):
                found = json.loads(line)
                events[position] = Event(time_s=float(found["time_s"]), kind=found["kind"], message=found["message"])
                self._mark(position, events[position])
        listed = self._latest | {position: event for position, event in events.items() if event["kind"] != "step-end"}
        self._latest = {position: listed[position] for position in sorted(listed, reverse=True)[:_MOST_LATEST]}
        return len(events) == len(lines.positions)

    def _mark(self, position: int, event: Event) -> None:
        if (kind := event["kind"]) in MARKS:
            self._marks[kind].setdefault(position // self._sizes[kind], event)
            while len(self._marks[kind]) >= MOST_MARKS:
                self._sizes[kind] *= 2
                self._marks[kind] = {bucket // 2: each for bucket, each in self._marks[kind].items()}
