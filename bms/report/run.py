"""A run's report, drawn from its folder alone."""

from pathlib import Path

from bms.record import wording
from bms.record.folder import REPORT, SAMPLES, read_events, read_summary
from bms.record.result import Outcome
from bms.report.page import Page, footnote
from bms.report.run_figure import RunFigure
from bms.report.thinning import SampleFile
from cells.support.errors import InputError


def write_report(folder: Path) -> Path:
    try:
        page = _page(folder)
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder}: its files do not belong together, or one is damaged ({error!r}).") from None
    page.write(folder / REPORT)
    return folder / REPORT


def _page(folder: Path) -> Page:
    summary, events, samples = read_summary(folder), list(read_events(folder)), SampleFile(folder / SAMPLES)
    faults = [event for event in events if event["kind"] in ("warning", "trip")]
    tracks = {name: list(each.get("tracked", ())) for name, each in summary["estimators"].items()}
    figure = RunFigure(samples, tracks, summary["bench"]["series"])
    page = Page(
        summary["name"],
        wording.subject(summary),
        wording.VERDICTS[summary["status"]],
        good=summary["status"] == Outcome.DONE,
        reason=summary["reason"],
        warnings=[*summary["warnings"], *filter(None, [summary.get("score_note")])],
        footnote=footnote(summary["settings"]["cell"]["credit"], summary["version"]),
    )
    verdicts, others = list[wording.Table](), list[wording.Table]()
    if summary["status"] == Outcome.RUNNING:
        page.reason = "The run was killed, or is still going. This is what it had recorded."
        page.headlines = [("Duration", wording.clock(figure.duration_s)), ("Samples", f"{samples.rows:,}")]
    else:
        page.headlines = wording.headlines(summary)
        tables = wording.tables(summary, most_cells=6)
        verdicts, others = tables[:2], tables[2:]
    page.sections += [*verdicts, wording.event_table("Faults", faults, most=50)]
    if samples.rows:
        page.sections.append(figure.draw(events))
    page.sections += [*others, figure.outliers()]
    page.sections.append(wording.event_table("Events", [event for event in events if event["kind"] != "step-end"], 500))
    return page
