"""What the commands that start the loop have in common."""

import gc
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypedDict

import typer

from bms.cli import exits
from bms.cli.terminal import out, say, show
from bms.pack.estimation import Tuning
from bms.record import wording
from bms.record.folder import REPORT, fresh_folder, require_unused, to_json
from bms.record.result import Outcome, Result
from bms.runtime.resume import may_resume
from bms.runtime.settings_by_name import read_changes
from bms.runtime.viewer import Viewer
from cells.support import units
from cells.support.errors import located


class Options(TypedDict):
    """The keywords that `bms.run`, `bms.replay` and `bms.monitor` share, as the command line fills them."""

    estimator: list[str]
    initial_soc: float | None
    tuning: Tuning
    pack: dict[str, Any]
    state: Path | None
    reset_trips: bool
    arm: bool
    out: Path
    viewer: Viewer


def soc_option(name: str, text: str | None) -> float | None:
    with located(name):
        return None if text is None else units.fraction(text)


class Session:
    """Checks the shared options before anything is opened."""

    def __init__(
        self,
        estimators: list[str] | None,
        initial_soc: str | None,
        settings: list[str] | None,
        pack: Path | None,
        state: Path | None,
        reset_trips: bool,
        arm: bool,
        folder: Path | None,
        restarts: bool = False,  # if so, a used folder gets a new one inside it
    ) -> None:
        if not gc.get_freeze_count():  # what has been imported stays, so no collection need search it, even at exit
            gc.freeze()
        self._estimators, self._folder = estimators or ["default"], folder
        self._initial_soc = soc_option("--initial-soc", initial_soc)
        self.changes = read_changes(settings, self._estimators, pack)
        self._state, self._reset_trips, self._arm = state, reset_trips, arm
        if folder and not (restarts and folder.is_dir()):
            require_unused(folder)

    @contextmanager
    def watched(self, live: bool, as_json: bool, name: str, resumed: Path | None = None) -> Iterator[None]:
        """If `live`, the run's folder is served meanwhile, and the address is printed first."""
        with ExitStack() as stack:
            if live:
                from bms.report.live.process import live_view

                url = stack.enter_context(live_view(resumed or self._chosen_folder(name)))
                print(url, file=sys.stderr if as_json else sys.stdout, flush=True)
            yield

    def _chosen_folder(self, name: str) -> Path:
        self._folder = self._folder or fresh_folder(name)
        return self._folder

    def options(self, name: str, viewer: Viewer) -> Options:
        return Options(
            estimator=self._estimators,
            initial_soc=self._initial_soc,
            tuning=self.changes.tuning,
            pack=self.changes.pack,
            state=self._state,
            reset_trips=self._reset_trips,
            arm=self._arm,
            out=self._chosen_folder(name),
            viewer=viewer,
        )


def conclude(start: Callable[[], Result], as_json: bool) -> None:
    """Run, print the closing table, and exit with the run's status."""
    try:
        result = start()
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "result"):
            raise
        result = interrupt.result
    summary = result.summary
    if as_json:
        print(to_json({**summary, "folder": str(result.folder)}, indent=2))
    else:
        verdict = wording.VERDICTS[result.status]
        say(f"{summary['name']}: {verdict}. {wording.subject(summary)}.", "bold" if result.passed else "bold red", out)
        show(wording.Table("", ["", ""], wording.headlines(summary)))
        for table in wording.tables(summary, most_cells=0):
            show(table)
        if "score_note" in summary:
            say(summary["score_note"], "", out)
        show(wording.event_table("Faults", summary["faults"], most=8))
        assert result.folder
        say("", console=out)
        say(
            f"Report: {result.folder / REPORT}" if (result.folder / REPORT).exists() else f"Record: {result.folder}",
            "",
            out,
        )
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", "bold yellow")
    if summary["reason"]:
        say(summary["reason"], "" if result.passed else "red")
    if may_resume(result):
        say(f"To go on with it: bms run --resume {shlex.quote(str(result.folder))} --arm")
    raise typer.Exit(exits.OF_OUTCOME[Outcome(result.status)])
