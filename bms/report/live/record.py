"""One run's samples and events, followed as they grow."""

import math
import time
from pathlib import Path
from typing import NamedTuple

from bms.record.folder import EVENTS, SAMPLES
from bms.record.line_file import Lines
from bms.record.sample_file import SampleFile
from bms.record.wording import Summary
from bms.report.live.events import EventFile, ShownEvents
from bms.report.live.following import Follower
from bms.report.live.readings import LatestRow
from bms.report.run_figure import RunFigure
from cells.support.errors import InputError

_BUCKETS = 700
_MOST_WINDOWS, _WINDOW_LASTS_S = 4, 5.0  # besides the whole run; each browser asks for its own
_FINGERPRINT = 200  # bytes


class Interval(NamedTuple):
    """In seconds from the first sample."""

    start_s: float = 0.0
    stop_s: float = math.inf


class Window:
    """The figure and the events of one interval."""

    def __init__(self, record: "Record", interval: Interval) -> None:
        self._record, self.interval, self.asked_s = record, interval, time.monotonic()
        samples, events = record.samples, record.events
        first_s, last_s = (record.origin_s + each for each in interval)
        start, stop = samples.place_of(first_s), samples.place_of(last_s)
        self.growing = math.isinf(samples.time_at(stop))  # so it has no end yet
        margin = 2 * samples.start + (stop - start) // 20  # so that lines run off both edges
        start, stop = max(start - margin, samples.start), stop + margin
        self.figure = RunFigure(record.summary, record.origin_s, min(stop, samples.end()) - start, _BUCKETS)
        self.events, first_event = ShownEvents(), events.place_of(first_s) if interval.start_s > 0 else 0
        self.followers = (
            Follower(events, self._take_events, 0, first_event, math.inf if self.growing else events.place_of(last_s)),
            Follower(samples, self._take_rows, _BUCKETS, start, math.inf if self.growing else stop),
        )

    def _take_events(self, lines: Lines) -> None:
        if not self.events.take(lines):
            self._record.damaged.add(EVENTS)

    def _take_rows(self, lines: Lines) -> None:
        samples = self._record.samples
        try:
            rows = samples.rows(lines)
        except InputError:
            self._record.damaged.add(SAMPLES)
            if not (lines := samples.sound(lines)).text:
                return
            rows = samples.rows(lines)
        self.figure.take(lines.positions, samples.block(rows))
        self._record.latest.take(rows)


class Record:
    """It begins with the first sample."""

    def __init__(self, folder: Path, summary: Summary, samples: SampleFile) -> None:
        self.summary, self.samples = summary, samples
        self.origin_s, self.latest = samples.time_at(samples.start), LatestRow(samples)
        self.events, self.damaged = EventFile(folder / EVENTS), set[str]()  # the names of such files
        self.whole, self._windows = Window(self, Interval()), dict[Interval, Window]()
        self._fingerprint, self._grown_s, self._looked_s = b"", -math.inf, -math.inf

    @property
    def age_s(self) -> float:
        """Since the last sample was written, by the wall clock."""
        return time.monotonic() - self._grown_s

    @property
    def replaced(self) -> bool:
        """Whether the file is no longer the one that was read, as when a folder is cleared and used again."""
        return self.samples.bytes_before(self._seen_to, len(self._fingerprint)) != self._fingerprint

    @property
    def _seen_to(self) -> int:
        return self.whole.followers[1].seen_to

    def take_new(self) -> None:
        seen_to, now_s = self._seen_to, time.monotonic()
        for each in self._followers():
            each.take_new()
        if self._seen_to > seen_to:
            # A network drive's clock may be wrong, but new rows cannot be older than the last look.
            written_s = now_s - max(time.time() - self.samples.path.stat().st_mtime, 0.0)
            self._grown_s = max(written_s, self._looked_s)
            self._fingerprint = self.samples.bytes_before(self._seen_to, _FINGERPRINT)
        self._looked_s = now_s

    def take_unread(self) -> bool:
        """One piece. Returns whether there was any."""
        if follower := next((each for each in self._followers() if each.unread), None):
            follower.take_unread()
        return follower is not None

    def window(self, interval: Interval) -> Window:
        if interval == self.whole.interval:
            return self.whole
        window = self._windows.pop(interval, None)
        if not window or (window.growing and self.whole.figure.duration_s >= interval.stop_s):
            window = Window(self, interval)
            for each in window.followers:
                each.take_new()
        window.asked_s = time.monotonic()
        self._windows = dict([(interval, window), *self._windows.items()][:_MOST_WINDOWS])
        return window

    def _followers(self) -> list[Follower]:
        """The most urgent first."""
        asked = [each for each in self._windows.values() if time.monotonic() - each.asked_s < _WINDOW_LASTS_S]
        return [follower for window in (*asked, self.whole) for follower in window.followers]
