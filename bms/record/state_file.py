"""The file that carries the pack manager's state across a restart."""

import json
import time
from functools import partial
from pathlib import Path
from typing import Any

from bms.pack.manager import PackManager
from bms.record.folder import RecordError
from bms.worker import Worker
from cells.support.errors import InputError, located
from cells.support.files import PathLike, read_text, write_atomically


class StateFile:
    """Restores the manager from the file if there is one, and keeps the file up with the record."""

    def __init__(self, path: PathLike, manager: PackManager, reset_trips: bool) -> None:
        self._path, self._manager, self._due_s = Path(path), manager, 0.0
        self._saved: dict[str, Any] = {}
        with located(path):
            if self._path.exists():
                try:
                    self._saved = json.loads(read_text(path))
                except (ValueError, RecursionError):
                    raise InputError("it is no state file, or is damaged. Name another, or delete it.") from None
                if reset_trips and isinstance(self._saved, dict) and self._saved.pop("trips", None):
                    manager.events.append({"kind": "note", "message": "the latched trips were reset"})
                manager.restore(self._saved)
            elif not self._path.parent.is_dir():
                raise InputError("its folder does not exist.")
            manager.state()  # a strategy that cannot be saved is found out now, not under load
        self._trips = manager.protection.trips

    def keep_up(self, disk: Worker) -> None:
        start_s, trips = time.monotonic(), self._manager.protection.trips
        if trips != self._trips or (start_s >= self._due_s and disk.backlog < 10):
            self._trips = trips
            self.save(disk)
            self._due_s = start_s + 10 * (time.monotonic() - start_s)  # a large state must not slow the loop

    def save(self, disk: Worker) -> None:
        state = self._manager.state()
        if None in state["soc"] and self._saved:  # but for the trips, nothing is known that is worth more than that
            state = {**self._saved, "trips": state.get("trips")}
            if not state["trips"]:
                del state["trips"]
        self._saved = state
        disk.submit(partial(self._write, json.dumps(state)))

    def _write(self, text: str) -> None:
        try:
            write_atomically(self._path, text)
        except OSError as error:
            raise RecordError(f"cannot write {self._path}: {error.strerror}.") from None
