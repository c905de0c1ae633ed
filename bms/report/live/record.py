"""One run's samples and events, followed as they grow."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from bms.record.folder import EVENTS
from bms.record.line_file import Lines
from bms.record.sample_file import SampleFile
from bms.record.wording import Summary
from bms.report.live.events import ShownEvents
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
    """The figure of one interval."""

    def __init__(self, record: "Record", interval: Interval) -> None:
        samples, self._record, self.interval = record.samples, record, interval
        start, stop = (samples.place_of(record.origin_s + each) for each in interval)
        end, margin = samples.end(), 2 * samples.start + (stop - start) // 20  # so that lines run off both edges
        start, self.growing = max(start - margin, samples.start), math.isinf(samples.time_at(stop))
        self.figure = RunFigure(record.summary, record.origin_s, min(stop + margin, end) - start, _BUCKETS)
        self.follower = Follower(samples, self._take, _BUCKETS, start, math.inf if self.growing else stop + margin)
        self.asked_s = time.monotonic()

    def draw(self, unit: str) -> dict[str, Any]:
        first_s, last_s = (self._record.origin_s + each for each in self.interval)
        return self.figure.draw(
            [each for each in self._record.events.marks if first_s <= each["time_s"] <= last_s], unit
        )

    def _take(self, lines: Lines) -> None:
        rows = self._record.samples.rows(lines)
        self.figure.take(lines.positions, self._record.samples.block(rows))
        self._record.latest.take(rows)


class Record:
    """It begins with the first sample."""

    def __init__(self, folder: Path, summary: Summary, samples: SampleFile) -> None:
        self.folder, self.summary, self.samples = folder, summary, samples
        self.origin_s, self.latest = samples.time_at(samples.start), LatestRow(samples)
        self.events, self.damage = ShownEvents(folder / EVENTS), ""
        self.whole, self._windows = Window(self, Interval()), dict[Interval, Window]()
        self._fingerprint, self._grown_s = b"", -math.inf

    @property
    def age_s(self) -> float:
        """Since the last sample was written, by the wall clock."""
        return time.monotonic() - self._grown_s

    @property
    def replaced(self) -> bool:
        """Whether the file is no longer the one that was read, as when a folder is cleared and used again."""
        return self.samples.bytes_before(self.whole.follower.seen_to, len(self._fingerprint)) != self._fingerprint

    def take_new(self) -> None:
        follower = self.whole.follower
        seen_to = follower.seen_to
        for each in self._followers():
            self._noting_damage(each.take_new)
        if follower.seen_to > seen_to:
            # A network drive's clock may be wrong, so it is believed only for what was there at first.
            age_s = 0.0 if self._fingerprint else max(time.time() - self.samples.path.stat().st_mtime, 0.0)
            self._grown_s = time.monotonic() - age_s
            self._fingerprint = self.samples.bytes_before(follower.seen_to, _FINGERPRINT)

    def take_unread(self) -> bool:
        """One piece. Returns whether there was any."""
        if follower := next((each for each in self._followers() if each.unread), None):
            self._noting_damage(follower.take_unread)
        return follower is not None

    def window(self, interval: Interval) -> Window:
        if interval == self.whole.interval:
            return self.whole
        window = self._windows.pop(interval, None)
        if not window or (window.growing and self.whole.figure.duration_s >= interval.stop_s):
            window = Window(self, interval)
            self._noting_damage(window.follower.take_new)
        window.asked_s = time.monotonic()
        self._windows = dict([(interval, window), *self._windows.items()][:_MOST_WINDOWS])
        return window

    def _followers(self) -> list[Follower]:
        """The most urgent first."""
        asked = [each for each in self._windows.values() if time.monotonic() - each.asked_s < _WINDOW_LASTS_S]
        return [self.events.follower, *(each.follower for each in asked), self.whole.follower]

    def _noting_damage(self, read: Callable[[], None]) -> None:
        try:
            read()
        except InputError as error:
            self.damage = f"{error} The part around that is left out."
