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
from cells.support.files import FileInUseError, PathLike, read_text, write_atomically

_RETRY_S = 5.0


class StateFile:
    """Restores the manager from the file if there is one, and keeps the file up with the record."""

    def __init__(self, path: PathLike, manager: PackManager, reset_trips: bool, every_s: float) -> None:
        """`every_s` is the least time between two saves, unless a rule trips."""
        self._path, self._manager, self._every_s = Path(path), manager, every_s
        self._due_s = self._retry_s = 0.0
        self._in_use = self._told_in_use = False  # whether the last write found the file held by another program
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
        self._trips = set(manager.protection.trips)  # those that call for no further save

    @property
    def warnings(self) -> list[str]:
        warning = (
            f"{self._path} could not be replaced, so it holds an earlier state and lacks any trip latched since. "
            "Another program has it open, or it is read-only."
        )
        return [warning] * self._in_use

    def keep_up(self, disk: Worker) -> None:
        start_s, protection = time.monotonic(), self._manager.protection
        if self._in_use and not self._told_in_use:
            message = f"{self._path} is in use by another program, and will be saved when it is free"
            self._manager.events.append({"kind": "note", "message": message})
        self._told_in_use = self._in_use
        due = start_s >= (self._retry_s if self._in_use else self._due_s) and disk.backlog < 10
        if due or not self._trips.issuperset(protection.trips):
            # A trip that comes and goes is saved once between two regular saves. A latched one is saved every time.
            self._trips = set(protection.trips) | (set() if due else self._trips.difference(protection.manual_reset))
            self.save(disk)
            least_s = 10 * (time.monotonic() - start_s)  # a large state must not slow the loop
            self._due_s, self._retry_s = start_s + max(least_s, self._every_s), start_s + max(least_s, _RETRY_S)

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
            self._in_use = False
        except FileInUseError:
            self._in_use = True
        except OSError as error:
            raise RecordError(f"cannot write {self._path}: {error.strerror}.") from None
