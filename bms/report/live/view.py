"""A run folder as it is at this moment, for the live page."""

import math
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bms.record.folder import SAMPLES, STATUS, SUMMARY, latest_record, read_status, read_summary, summary_stamp
from bms.record.result import Outcome
from bms.record.sample_file import SampleFile
from bms.report.figure import time_unit
from bms.report.live.content import Content, begun, not_begun, unreadable
from bms.report.live.record import Interval, Record
from bms.report.page import parts
from bms.report.run import reading
from cells.support.errors import InputError

_STATUS_LASTS_S = 3.0  # behind the samples


class View:
    """Its folder need not exist yet. After a monitor's restart it goes on to the new record."""

    def __init__(self, folder: Path, earlier: object = None) -> None:
        """`earlier` is the `summary_stamp` of a record that is not to be shown, since a new run is about to begin."""
        self._given = self._folder = folder
        self._summary: dict[str, Any] = {}
        self._status: dict[str, Any] = {}
        self._record: Record | None = None
        self._earlier, self._stamp, self._begun_s, self._status_s = earlier, earlier, 0.0, 0.0
        self._problem = self._token = ""

    def refresh(self) -> None:
        try:
            with reading(self._folder):
                self._refresh()
            self._problem = ""
        except InputError as error:
            self._fail(str(error))
        except OSError as error:
            self._fail(f"cannot read {error.filename}: {error.strerror}.")

    def take_unread(self) -> bool:
        """One piece of what has only been sampled. Returns whether there was any."""
        try:
            with reading(self._folder):
                return self._record is not None and self._record.take_unread()
        except InputError as error:
            self._fail(str(error))
            return False

    def last(self, duration_s: float) -> Interval:
        """The end of the run. Its start moves in steps, since each new interval is read afresh."""
        elapsed_s, step_s = self._record.whole.figure.duration_s if self._record else 0.0, duration_s / 10
        return Interval(max((elapsed_s - duration_s) // step_s * step_s, 0.0)) if duration_s else Interval()

    def state(self, interval: Interval | None = None, unit: str = "", drawn: str = "") -> dict[str, Any]:
        """For the page's script. There is a figure only for an `interval`, and if it is not the one already `drawn`."""
        try:
            with reading(self._folder):
                content = self._content()
                figure = self._figure(self._record, interval, unit, drawn) if self._record and interval else {}
        except InputError as error:
            content, figure = unreadable(self._given, str(error)), {}
        return {
            "title": f"{content.page.title}: {content.page.verdict}",
            "folder": self._folder.name,
            "ended": content.ended,
            "stale": content.stale,
            "above": [parts.head(content.page), *map(parts.table, content.above)],
            "below": [*map(parts.table, content.below), parts.foot(content.page)],
            "drawn": "",
            "reading": "",
            **figure,
        }

    def _fail(self, problem: str) -> None:
        self._record, self._stamp, self._problem = None, self._earlier, problem

    def _refresh(self) -> None:
        folder = latest_record(self._given)
        if (stamp := summary_stamp(folder)) in (None, self._earlier) and not self._summary:
            return
        if self._record and (folder != self._folder or self._record.replaced):
            self._record = None
        if stamp != self._stamp or stamp is None:
            self._folder, self._summary, self._status, self._stamp = folder, read_summary(folder), {}, stamp
            self._begun_s = (folder / SUMMARY).stat().st_mtime
        if self._summary["status"] == Outcome.RUNNING:
            self._refresh_status()
        if not self._record and math.isfinite((samples := SampleFile(folder / SAMPLES)).time_at(samples.start)):
            self._record, self._token = Record(folder, self._summary, samples), secrets.token_hex(4)
        if self._record:
            self._record.take_new()

    def _refresh_status(self) -> None:
        """One that was caught half written stands for a moment, and one that has fallen behind is dropped."""
        sampled_s = (self._folder / SAMPLES).stat().st_mtime
        if status := read_status(self._folder):
            with suppress(OSError):  # the run has just ended
                self._status, self._status_s = status, (self._folder / STATUS).stat().st_mtime
        if sampled_s - self._status_s > _STATUS_LASTS_S:
            self._status = {}

    def _content(self) -> Content:
        if self._problem:
            return unreadable(self._given, self._problem)
        if not self._summary:
            return not_begun(self._given)
        return begun(self._folder, self._summary, self._status, self._record, time.time() - self._begun_s)

    def _figure(self, record: Record, interval: Interval, unit: str, drawn: str) -> dict[str, Any]:
        window, unit = record.window(interval), unit or time_unit(record.whole.figure.duration_s)[0]
        token = f"{self._token}{hash((interval, unit, *((each.read_to, each.seen_to) for each in window.followers)))}"
        unread = max(each.unread for each in window.followers)
        note = f"Still reading the record ({math.floor(100 * (1 - unread))} %), so a peak or an event may be missing."
        figure = {"figure": window.figure.draw(window.events.marks, unit)} if token != drawn else {}
        return {"drawn": token, "unit": unit, "reading": note * bool(unread), **figure}
