"""The folder of an interrupted run, opened to go on with. Nothing in it changes until the run has gone on."""

import io
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

from bms.record.folder import EVENTS, SAMPLES, RunFolder, read_events, to_json
from bms.record.line_file import whole_lines_end
from bms.record.result import Outcome
from cells.support.errors import InputError
from cells.support.events import Event
from cells.support.files import PathLike


class ContinuedFolder(RunFolder):
    """What is new is added after what is there."""

    def _open(self, header: bytes) -> None:
        try:
            self._samples, self._events = (io.FileIO(self.path / name, "r+") for name in (SAMPLES, EVENTS))
        except OSError as error:
            raise InputError(f"cannot open {error.filename}: {error.strerror}.") from None
        if not self._lock():
            self.close()
            raise InputError(f"the run in {self.path} is still going on in another process.")
        if self._samples.read(len(header)) != header:
            self.close()
            raise InputError(f"{self.path / SAMPLES} has other columns than this run would write. Start a new run.")

    def _append(self, file: io.FileIO, data: bytes) -> None:
        if data and file.tell() != os.fstat(file.fileno()).st_size:
            _cut_last_part_line(file)
        super()._append(file, data)


class RepeatedFolder(ContinuedFolder):
    """A simulation is run again from its start. It must give the recorded rows, and only what follows is added."""

    def __init__(self, path: PathLike, columns: Sequence[str]) -> None:
        self._left, self._differs = 0, False
        self._held_events: list[Event] = []
        self._held_summary: Mapping[str, Any] | None = None
        super().__init__(path, columns)
        self._recorded = Counter(map(to_json, read_events(self.path)))
        first = self._samples.tell()
        self._left = whole_lines_end(self._samples) - first  # in bytes, of the rows yet to be repeated
        self._samples.seek(first)

    @property
    def caught_up(self) -> bool:
        return not (self._left or self._differs)

    def add_events(self, events: Iterable[Event]) -> None:
        for event in events:
            if self._recorded[line := to_json(event)] and event["kind"] != "end":
                self._recorded[line] -= 1
            else:
                self._held_events.append(event)
        if self.caught_up:
            events, self._held_events = self._held_events, []
            super().add_events(events)

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        self._held_summary = summary
        if self.caught_up:
            super().write_summary(summary)
        elif summary["status"] not in (Outcome.RUNNING, Outcome.INTERRUPTED, Outcome.ERROR):
            self._refuse()

    def write_status(self, status: Mapping[str, Any]) -> None:
        if self.caught_up:
            super().write_status(status)

    def drop_status(self) -> None:
        if self.caught_up:
            super().drop_status()

    def _append(self, file: io.FileIO, data: bytes) -> None:
        if file is self._samples and self._left and not self._differs:
            old, data = data[: self._left], data[self._left :]
            self._differs, self._left = file.read(len(old)) != old, self._left - len(old)
            if self._differs:
                self._refuse()
            if self.caught_up:
                time_s = float(old[old.rfind(b"\n", 0, -1) + 1 :].partition(b",")[0])
                self.add_events([{"time_s": time_s, "kind": "note", "message": "the run was resumed"}])
                if self._held_summary:
                    self.write_summary(self._held_summary)
        if self.caught_up:
            super()._append(file, data)

    def _refuse(self) -> NoReturn:
        self._differs = True
        self.close()
        raise InputError(
            f"the simulation no longer gives the samples in {self.path}, so it cannot be resumed. The scenario, a file "
            "that it reads, an estimator or this software has changed. Start a new run."
        )


def _cut_last_part_line(file: io.FileIO) -> None:
    """A kill may have left half a line."""
    file.seek(file.truncate(whole_lines_end(file)))
