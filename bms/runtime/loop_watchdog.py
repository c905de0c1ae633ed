"""Stops the current when the loop is held up by what it cannot hand to a worker: an estimator or a script."""

import math
import threading
import time
from collections.abc import Callable

_POLL_S = 0.02


class LoopWatchdog:
    """The loop calls `start` as it leaves the bench, and `stop` before it touches the bench again.

    If the time runs out in between, another thread calls `on_expiry`. The two threads never have the bench at once.
    """

    def __init__(self, on_expiry: Callable[[], None]) -> None:
        self._on_expiry, self._lock, self._closed = on_expiry, threading.Lock(), threading.Event()
        self._due_s, self._expired = math.inf, False
        threading.Thread(target=self._watch, name="loop watchdog", daemon=True).start()

    def start(self, due_s: float) -> None:
        """`due_s` is on the clock of `time.monotonic`."""
        self._due_s = due_s

    def stop(self) -> bool:
        """Returns whether the time ran out."""
        with self._lock:
            expired, self._due_s, self._expired = self._expired, math.inf, False
        return expired

    def close(self) -> None:
        self._closed.set()
        self.stop()

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_S):
            with self._lock:
                if time.monotonic() >= self._due_s:
                    self._due_s, self._expired = math.inf, True
                    self._on_expiry()
