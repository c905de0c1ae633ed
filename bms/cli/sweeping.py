"""What `bms sweep` does and prints."""

import os
import shlex
import subprocess
import time
from contextlib import closing
from pathlib import Path

from bms.cli.activity import Activity
from bms.cli.progress import ProgressBar
from bms.cli.session import conclude
from bms.cli.terminal import out, say, show
from bms.interrupts import stop_signals, undisturbed
from bms.record.folder import fresh_folder, to_json
from bms.record.result import Result
from bms.record.wording import Table
from bms.studies import workers
from bms.studies.cases import Case, Work
from bms.studies.journal import Journal
from bms.studies.study import Study
from bms.studies.sweep_report import SweepReport
from cells.support.errors import located
from cells.support.settings import read_toml


def gather(path: Path) -> Work:
    content = read_toml(path)
    with located(path):
        return Work.gather(Study(content), path.parent)


def run_one(work: Work, number: int, folder: Path | None, as_json: bool) -> None:
    case = Case.from_values(work.study.values(number))

    def start() -> Result:
        with ProgressBar() as bar:
            return work.run(case, out=folder or fresh_folder(f"case {number}"), viewer=bar)

    conclude(start, as_json)


def run_study(work: Work, path: Path, folder: Path, jobs: int | None, scheduler: str | None, as_json: bool) -> int:
    """Returns the exit status."""
    study, command = work.study, ["bms", "sweep", str(path), "--case"]
    heading = {
        "name": study.file.name or path.stem,
        "cases": len(study),
        "varied": study.varied,
        "repeat": subprocess.list2cmdline(command) if os.name == "nt" else shlex.join(command),
        "fingerprint": work.fingerprint(),
        "study": study.file.as_dict(),
        "own_model": work.on_own_model(),
    }
    journal = Journal(folder, heading)
    finished, started_s, ran, interrupted = journal.finished(), time.monotonic(), 0, False
    if finished:
        say(f"{len(finished):,} of {len(study):,} cases are in {folder} already.")
    numbers = (number for number in range(1, len(study) + 1) if number not in finished)
    rows = (
        workers.run_on_dask(work, numbers, scheduler)
        if scheduler
        else workers.run_locally(work, numbers, jobs or os.cpu_count() or 1)
    )
    try:
        with stop_signals(), closing(rows), Activity("Running the first cases") as progress:
            for row in progress.counted(rows, len(study) - len(finished), "cases"):
                with undisturbed():
                    journal.add(row)
                    ran += 1
    except KeyboardInterrupt:
        interrupted = True
        workers.stop_local_workers()
        say("Interrupted. Run the same command again to go on.", "yellow")
    elapsed_s, report = time.monotonic() - started_s, SweepReport(folder)
    with Activity("Drawing the report"):
        page, summary = report.write(), report.summary()
    if as_json:
        print(to_json({**summary, "ran": ran, "elapsed_s": elapsed_s}, indent=2))
    else:
        say(f"{summary['name']}: {ran:,} cases run in {elapsed_s:.0f} s.", "bold", out)
        show(Table("", ["", ""], report.headlines()))
        for table in report.tables():
            show(Table(table.title, table.headings, table.rows[: 12 if "setting" in table.title else 3]))
        say(f"Report: {page}", console=out)
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", "yellow")
    return 130 if interrupted else int(summary["statuses"].get("done", 0) < len(study))
