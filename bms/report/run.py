"""A run's report, drawn from its folder alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bms.record import wording
from bms.record.folder import REPORT, SAMPLES, read_events, read_summary
from bms.record.result import Outcome
from bms.record.sample_file import SampleFile
from bms.report.page import Page, footnote
from bms.report.run_figure import RunFigure
from cells.support.errors import InputError


def write_report(folder: Path) -> Path:
    with reading(folder):
        page = _report(folder)
    page.write(folder / REPORT)
    return folder / REPORT


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Turns a key that is missing, or a value of the wrong kind, into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{folder}: its files do not belong together, or one is damaged ({error!r}).") from None


def run_page(summary: wording.Summary) -> Page:
    """With its heading and its verdict, and nothing below them."""
    return Page(
        summary["name"],
        wording.subject(summary),
        wording.VERDICTS[summary["status"]],
        good=summary["status"] == Outcome.DONE,
        reason=summary["reason"],
        warnings=[*summary["warnings"], *filter(None, [summary.get("score_note")])],
        footnote=footnote(summary["settings"]["cell"]["credit"], summary["version"]),
    )


def _report(folder: Path) -> Page:
    summary, events, samples = read_summary(folder), list(read_events(folder)), SampleFile(folder / SAMPLES)
    faults = [event for event in events if event["kind"] in ("warning", "trip")]
    figure, rows = RunFigure(summary, samples.time_at(samples.start), samples.end()), 0
    for lines in samples.pieces():
        figure.take(lines.positions, samples.block(samples.rows(lines)))
        rows += len(lines.positions)
    page, verdicts, others = run_page(summary), list[wording.Table](), list[wording.Table]()
    if summary["status"] == Outcome.RUNNING:
        page.reason = "The run was killed, or is still going. This is what it had recorded."
        page.headlines = [("Duration", wording.clock(figure.duration_s)), ("Samples", f"{rows:,}")]
    else:
        page.headlines = wording.headlines(summary)
        tables = wording.tables(summary, most_cells=6)
        verdicts, others = tables[:2], tables[2:]
    page.sections += [*verdicts, wording.event_table("Faults", faults, most=50)]
    if rows:
        page.sections.append(figure.draw(events))
    page.sections += [*others, figure.outliers()]
    page.sections.append(wording.event_table("Events", [event for event in events if event["kind"] != "step-end"], 500))
    return page
