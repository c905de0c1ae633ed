"""Does slow work, such as a disk's or a terminal's, where it cannot hold up the loop."""

import threading
import time
from collections import deque
from collections.abc import Callable

from bms.interrupts import undisturbed

Job = Callable[[], object]
_IDLE_S = 2.0


class Worker:
    """Runs jobs in order: on a thread of its own, or at once where no real current depends on the loop.

    A job's exception is raised by the next `submit` or by `drain`. Later jobs still run.
    """

    def __init__(self, name: str, threaded: bool) -> None:
        self._name, self._threaded = name, threaded
        self._jobs = deque[Job]()  # the first is the one in hand
        self._changed = threading.Condition()
        self._running, self._began_s = False, 0.0
        self._error: BaseException | None = None

    @property
    def backlog(self) -> int:
        return len(self._jobs)

    @property
    def stalled_s(self) -> float:
        """How long the job in hand has taken."""
        return time.monotonic() - self._began_s if self._jobs else 0.0

    def submit(self, job: Job) -> None:
        if not self._threaded:
            job()
            return
        with undisturbed(), self._changed:
            if not self._jobs:
                self._began_s = time.monotonic()
            self._jobs.append(job)
            self._changed.notify_all()
            if not self._running:
                self._running = True
                threading.Thread(target=self._work, name=self._name, daemon=True).start()
        self._raise_error()

    def drain(self, patience_s: float) -> bool:
        """Wait for every job, unless one takes longer than `patience_s`. Returns whether all are done."""
        with self._changed:
            while self._jobs and self.stalled_s < patience_s:
                self._changed.wait(0.05)
        self._raise_error()
        return not self._jobs

    def _raise_error(self) -> None:
        if error := self._error:
            self._error = None
            raise error

    def _work(self) -> None:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self._jobs, timeout=_IDLE_S):
                    self._running = False  # so that nobody has to close it
                    return
            try:
                self._jobs[0]()
            except BaseException as error:  # or the thread would end, and leave the later jobs waiting
                self._error = self._error or error
            with self._changed:
                self._jobs.popleft()
                self._began_s = time.monotonic()
                self._changed.notify_all()
