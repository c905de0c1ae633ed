"""The words and tables of the live page."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bms.record import wording
from bms.record.result import Outcome
from bms.record.wording import Summary, Table
from bms.report.live.readings import Readings
from bms.report.live.record import Record
from bms.report.page import Page
from bms.report.run import run_page

_MOST_NOTES = 3  # above the readings of a run that is going on
_LEAST_STALE_S = 3.0
_LONGEST_START_S = 60.0  # a run may wait half as long for a device under test


class Content(NamedTuple):
    page: Page
    above: Sequence[Table] = ()  # the figure
    below: Sequence[Table] = ()
    stale: bool = False
    ended: bool = False


def unreadable(folder: Path, problem: str) -> Content:
    return Content(Page(folder.name, str(folder), "Cannot be read", False, problem), stale=True)


def not_begun(folder: Path) -> Content:
    return Content(Page(folder.name, str(folder), "Waiting", True, "The run has not begun.", mark="…"))


def begun(folder: Path, summary: Summary, status: Summary, record: Record | None, since_s: float) -> Content:
    """`status` is empty if there is no current one. `since_s` is how long ago the summary was written."""
    summary = {**summary, **status}
    page, ended = run_page(summary), summary["status"] != Outcome.RUNNING
    page.subtitle += f". Folder: {folder.name}"
    tables = wording.tables(summary, most_cells=6) if "health" in summary else []
    above, below = tables[:2], [wording.event_table("Faults", summary["faults"], 50), *tables[2:]]
    if ended:
        page.verdict, page.headlines = f"The run has ended: {page.verdict}", wording.headlines(summary)
    elif above:
        above[0] = replace(above[0], title="Checks, if the run ended now")
    if not ended and (earlier := page.warnings[:-_MOST_NOTES])[1:]:
        page.warnings = [f"{len(earlier)} earlier notes are below the plots.", *page.warnings[-_MOST_NOTES:]]
        below.insert(0, Table("Earlier notes", [""], [[note] for note in earlier]))
    if record:
        bench = summary["bench"]
        readings = Readings(record.latest.fresh(3 * max(bench["period_s"], bench.get("refresh_s", 0))), summary)
        below += [readings.cells()] * (bench["series"] > 1)
        below += [wording.event_table("Latest events", record.whole.events.latest, 100)]
        page.warnings = [*page.warnings, *(f"{name} has damaged lines, which are left out." for name in record.damaged)]
        if not ended:
            page.headlines = readings.headlines()
            _say_how_it_goes(page, summary, record, readings)
    elif not ended:
        page.good = since_s < _LONGEST_START_S
        page.verdict, page.mark = ("Waiting", "…") if page.good else ("Stale", "")
        page.reason = f"The run began {wording.clock(max(since_s, 0))} ago, and has no sample yet."
    return Content(page, above, below, page.verdict in ("Stale", "No data"), ended)


def _say_how_it_goes(page: Page, summary: Summary, record: Record, readings: Readings) -> None:
    at, bench = wording.clock(record.whole.figure.duration_s), summary["bench"]
    if "trips" in summary:
        rules = wording.faults_in_force(summary["trips"], summary["warning_rules"])
        faults = f" Faults: {', '.join(rules)}." * bool(rules)
    else:
        faults = " The run is not writing its status, so its step, faults, health and checks are not known."
    page.good = False
    if record.age_s > max(_LEAST_STALE_S, 3 * bench["period_s"] * bench.get("paced", bench["real"])):
        page.verdict = "Stale"
        page.reason = (
            f"There has been no new sample for {wording.clock(record.age_s)}, so the run has stalled or was killed."
            f" This is how it stood at {at}.{faults}"
        )
    elif readings.missing:
        page.verdict, page.reason = "No data", f"The run goes on, but at {at} no cell has a fresh voltage.{faults}"
    else:
        step = f" {summary['step']}." if summary.get("step") else ""
        done = f" {100 * summary['done']:.0f} % done." if (summary.get("done") or 0) >= 0.01 else ""
        page.verdict, page.good, page.mark = "Live", not faults, "●"
        page.reason = f"{at} into the run.{step}{done}{faults}"
