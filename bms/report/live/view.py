"""What the live page shows of a run folder at this moment."""

import math
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

from bms.record import wording
from bms.record.folder import SAMPLES, SUMMARY, latest_record, read_status, read_summary
from bms.record.result import Outcome
from bms.record.sample_file import SampleFile
from bms.record.wording import Table
from bms.report.figure import time_unit
from bms.report.live.readings import Readings
from bms.report.live.record import Interval, Record
from bms.report.page import Page, parts
from bms.report.run import reading, run_page
from cells.support.errors import InputError

_MOST_NOTES = 3  # the events list the others


class View:
    """Its folder need not exist yet. After a monitor's restart it goes on to the new record."""

    def __init__(self, folder: Path) -> None:
        self._given = self._folder = folder
        self._summary: dict[str, Any] = {}
        self._status: dict[str, Any] = {}
        self._record: Record | None = None
        self._stamp: object = None
        self._problem = self._token = ""

    @property
    def ended(self) -> bool:
        return self._summary.get("status", Outcome.RUNNING) != Outcome.RUNNING and not self._problem

    def refresh(self) -> None:
        try:
            with reading(self._folder):
                self._refresh()
            self._problem = ""
        except (InputError, OSError) as error:
            self._record, self._stamp = None, None
            self._problem = (
                f"cannot read {error.filename}: {error.strerror}." if isinstance(error, OSError) else str(error)
            )

    def take_unread(self) -> bool:
        """One piece of what has only been sampled. Returns whether there was any."""
        return self._record is not None and self._record.take_unread()

    def last(self, duration_s: float) -> Interval:
        """The end of the run. Its start moves in steps, since each new interval is read afresh."""
        elapsed_s, step_s = self._record.whole.figure.duration_s if self._record else 0.0, duration_s / 10
        return Interval(max((elapsed_s - duration_s) // step_s * step_s, 0.0)) if duration_s else Interval()

    def state(self, interval: Interval | None = None, unit: str = "", drawn: str = "") -> dict[str, Any]:
        """For the page's script. There is a figure only for an `interval`, and if it is not the one already `drawn`."""
        try:
            with reading(self._folder):
                page, above, below, stale = self._page()
                figure = self._figure(self._record, interval, unit, drawn) if self._record and interval else {}
        except InputError as error:
            page, above, below, stale, figure = self._unreadable(str(error)), [], [], True, {}
        return {
            "title": f"{page.title}: {page.verdict}",
            "ended": self.ended,
            "stale": stale,
            "above": [parts.head(page), *map(parts.table, above)],
            "below": [*map(parts.table, below), parts.foot(page)],
            "drawn": "",
            "reading": "",
            **figure,
        }

    def _refresh(self) -> None:
        folder = latest_record(self._given)
        if not (self._summary or (folder / SUMMARY).exists()):
            return
        if self._record and (folder != self._folder or self._record.replaced):
            self._record = None
        found = (folder / SUMMARY).stat()
        if (stamp := (folder, found.st_ino, found.st_mtime_ns, found.st_size)) != self._stamp:
            self._folder, self._summary, self._status, self._stamp = folder, read_summary(folder), {}, stamp
        if self._summary["status"] == Outcome.RUNNING:
            self._status = read_status(folder) or self._status
        if not self._record and (samples := SampleFile(folder / SAMPLES)).end() > samples.start:
            self._record, self._token = Record(folder, self._summary, samples), secrets.token_hex(4)
        if self._record:
            self._record.take_new()

    def _unreadable(self, problem: str) -> Page:
        return Page(self._given.name, str(self._given), "Cannot be read", False, problem)

    def _page(self) -> tuple[Page, list[Table], list[Table], bool]:
        """With the tables above and below the figure, and whether its numbers are old."""
        if self._problem:
            raise InputError(self._problem)
        if not self._summary:
            return (
                Page(self._given.name, str(self._given), "Waiting", True, "The run has not begun.", mark="…"),
                [],
                [],
                False,
            )
        record, summary = self._record, self._summary | self._status
        page = run_page(summary)
        page.subtitle += f". Folder: {self._folder.name}"
        page.warnings = [*page.warnings[-_MOST_NOTES:], *([record.damage] if record and record.damage else [])]
        tables = wording.tables(summary, most_cells=6) if "health" in summary else []
        above, below = tables[:2], [wording.event_table("Faults", summary["faults"], 50), *tables[2:]]
        if self.ended:
            page.verdict, page.headlines = f"The run has ended: {page.verdict}", wording.headlines(summary)
        elif above:
            above[0] = replace(above[0], title="Checks, if the run ended now")
        if not record:
            if not self.ended:
                page.verdict, page.reason, page.good, page.mark = "Waiting", "There is no sample yet.", True, "…"
            return page, above, below, False
        bench = summary["bench"]
        stale_after_s = max(3.0, 3 * bench["period_s"])
        readings = Readings(record.latest.fresh(max(stale_after_s, 3 * bench.get("refresh_s", 0))), summary)
        below += [readings.cells()] * (bench["series"] > 1)
        below += [wording.event_table("Latest events", record.events.latest, 100)]
        if self.ended:
            return page, above, below, False
        page.headlines = readings.headlines()
        return page, above, below, self._describe(page, record, readings, stale_after_s)

    def _describe(self, page: Page, record: Record, readings: Readings, stale_after_s: float) -> bool:
        """Say how a run that has not ended is going. Returns whether its numbers are old."""
        status, at = self._status, wording.clock(record.whole.figure.duration_s)
        trips = status.get("trips", ())
        rules = [f"TRIP {name}" for name in trips] + [n for n in status.get("warning_rules", ()) if n not in trips]
        faults = f" Faults: {', '.join(rules)}." * bool(rules)
        if record.age_s > stale_after_s:
            page.verdict, page.good = "Stale", False
            page.reason = (
                f"There has been no new sample for {wording.clock(record.age_s)}, so the run has stalled or was killed."
                f" This is how it stood at {at}.{faults}"
            )
        elif readings.missing:
            page.verdict, page.good = "No data", False
            page.reason = f"The run goes on, but at {at} no cell has a fresh voltage.{faults}"
        else:
            step = f" {status['step']}." if status.get("step") else ""
            done = f" {100 * status['done']:.0f} % done." if (status.get("done") or 0) >= 0.01 else ""
            page.verdict, page.good, page.mark, page.reason = (
                "Live",
                not rules,
                "●",
                f"{at} into the run.{step}{done}{faults}",
            )
        return page.verdict != "Live"

    def _figure(self, record: Record, interval: Interval, unit: str, drawn: str) -> dict[str, Any]:
        window = record.window(interval)
        followers, duration_s = (window.follower, record.events.follower), record.whole.figure.duration_s
        unit = unit or time_unit(duration_s)[0]
        token = f"{self._token}{hash((interval, unit, *((each.read_to, each.seen_to) for each in followers)))}"
        unread = max(each.unread for each in followers)
        note = f"Still reading the record ({math.floor(100 * (1 - unread))} %), so a peak or an event may be missing."
        figure = {"figure": window.draw(unit)} if token != drawn else {}
        return {"drawn": token, "unit": unit, "reading": note * bool(unread), **figure}
