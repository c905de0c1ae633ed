"""How a run is shown to a person."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol

from bms.pack.manager import PackManager, Status
from bms.worker import Job, Worker
from cells.support.events import Event
from hal import Bench

_REFRESH_S = 0.1
_MOST_WAITING = 1000  # events for a paused terminal; the record has them all


class Viewer(Protocol):
    """Shows a run to a person. On a live bench, it is called from another thread than the loop's."""

    def show(self, bench: Bench, manager: PackManager, status: Status, done: float, doing: str) -> None:
        """Called about ten times a second."""

    def tell(self, time_s: float, event: Event) -> None: ...


class ViewerFeed:
    """Passes a run on to its viewer, if it has one. A terminal that is paused or gone only misses things."""

    def __init__(self, viewer: Viewer | None, bench: Bench, manager: PackManager, live: bool) -> None:
        self._viewer, self._bench, self._manager = viewer, bench, manager
        self._worker, self._due_s = Worker("viewer", live), 0.0
        self._ignored: tuple[type[BaseException], ...] = OSError, SystemExit  # rich exits when its pipe is broken

    def show(self, status: Status, progress: Callable[[], tuple[float, str]]) -> None:
        if self._viewer and (now_s := time.monotonic()) >= self._due_s and not self._worker.backlog:
            self._due_s = now_s + _REFRESH_S
            self._submit(partial(self._viewer.show, self._bench, self._manager, status, *progress()))

    def tell(self, time_s: float, events: Iterable[Event]) -> None:
        for event in events:
            if self._viewer and self._worker.backlog < _MOST_WAITING:
                self._submit(partial(self._viewer.tell, time_s, event))

    def ignore_errors(self) -> None:
        """For a run that is ending anyway, whose record has yet to be completed."""
        self._ignored = (BaseException,)

    def close(self) -> None:
        with suppress(*self._ignored):
            self._worker.drain(patience_s=1.0)

    def _submit(self, job: Job) -> None:
        with suppress(*self._ignored):
            self._worker.submit(job)
