"""Sends a mapping's messages at their cycle times."""

import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from hal.bench import BenchError
from hal.broadcast.lateness import Lateness
from hal.broadcast.mapping import SendMapping
from hal.broadcast.report import PackReport
from hal.broadcast.schedule import Schedule
from hal.broadcast.sources import Readings
from hal.links.can import Frame, FrameLink
from hal.sim.faults import LinkFault

_CATCH_UP_S = 0.5  # a frame that is later than this is lost
_LONGEST_WAIT_S = 0.05
_CLOSING_S = 2.0
_SWITCH_INTERVAL_S = 0.0005


class _Latest(NamedTuple):
    readings: Readings
    faults: tuple[LinkFault, ...]
    expires_s: float


class _ShortSwitchInterval:
    """A thread that wakes waits for the GIL for Python's switch interval, which is 5 ms unless it is changed."""

    _lock, _users, _usual_s = threading.Lock(), 0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._usual_s = sys.getswitchinterval()
                sys.setswitchinterval(min(self._usual_s, _SWITCH_INTERVAL_S))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                sys.setswitchinterval(self._usual_s)


_SHORT_SWITCH_INTERVAL = _ShortSwitchInterval()


class CyclicSender:
    """Repeats the latest report from a thread of its own, on the monotonic clock, until that report expires.

    Attributes:
        failure: Why the thread has ended, if it has.
    """

    def __init__(self, mapping: SendMapping, link: FrameLink) -> None:
        self._mapping, self._link, self._schedule = mapping, link, Schedule(mapping.messages, _CATCH_UP_S)
        self._latest: _Latest | None = None
        self._requests = deque[Frame](maxlen=64)
        self._writing, self._wake, self._closed = threading.Lock(), threading.Event(), False
        self._sent, self._lateness = 0, Lateness()
        self.failure: BenchError | None = None
        self._thread = threading.Thread(target=self._work, name="CAN sender", daemon=True)
        self._thread.start()

    def publish(self, report: PackReport, lasts_s: float, faults: Sequence[LinkFault] = ()) -> None:
        """It does not wait for the link."""
        if self.failure:
            raise self.failure
        is_first = self._latest is None
        self._latest = _Latest(self._mapping.sources.read(report), tuple(faults), time.monotonic() + lasts_s)
        if is_first:
            self._wake.set()

    def flush(self, status_now: bool) -> None:
        """Wait for the frames in hand. With `status_now`, then send the limits, state and trips out of turn."""
        with self._writing:
            if status_now:
                self._write_at_once(only_status=True)

    def hear(self, request: Frame) -> None:
        """Take a frame that may ask for a diagnostic reply."""
        self._requests.append(request)
        self._wake.set()

    def figures(self) -> dict[str, Any]:
        return {"sent": self._sent, "lost": self._schedule.lost, **self._lateness.figures()}

    def close(self) -> None:
        """Send everything once more, unless the link has failed or hangs. The link stays open."""
        self._closed = True
        self._wake.set()
        self._thread.join(_CLOSING_S)

    def _work(self) -> None:
        try:
            with _SHORT_SWITCH_INTERVAL:
                while not self._closed:
                    self._wake.clear()
                    with self._writing:
                        self._write_due()
                    self._wake.wait(min(self._schedule.next_s - time.monotonic(), _LONGEST_WAIT_S))
            with self._writing:
                self._write_at_once(only_status=False)
        except BenchError as failure:
            self.failure = failure
        except Exception as error:  # or the caller would go on as if frames were going out
            self.failure = BenchError(f"sending on {self._link.name} failed: {type(error).__name__}: {error}.")

    def _write_due(self) -> None:
        latest, now_s = self._latest, time.monotonic()
        if latest is None or now_s > latest.expires_s:
            self._requests.clear()
            self._schedule.pause(now_s)
            return
        self._schedule.set_faults(latest.faults)
        while self._requests:
            self._schedule.answer(self._requests.popleft(), now_s, latest.readings)
        if frames := self._schedule.due(now_s, latest.readings):
            self._link.write([frame for _, frame in frames])
            self._sent, now_s = self._sent + len(frames), time.monotonic()
            for due_s, _ in frames:
                self._lateness.add(now_s - due_s)

    def _write_at_once(self, only_status: bool) -> None:
        if (latest := self._latest) and time.monotonic() <= latest.expires_s and not self.failure:
            self._schedule.set_faults(latest.faults)
            self._link.write(frames := self._schedule.at_once(latest.readings, only_status))
            self._sent += len(frames)
