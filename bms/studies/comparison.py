"""A whole comparison of estimators, from logs to a ranking and its folder."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import hal
from bms.pack.estimation import Strategy, Tuning, by_name, listed_strategies, tuning_by_name
from bms.record.folder import REPORT, require_unused
from bms.studies.compare_report import compare_page
from bms.studies.conditions import USUAL, chosen
from bms.studies.journal import RESULTS
from bms.studies.ranking import Rank, ranking, ranking_warnings, run_trials
from bms.studies.results import tidy, write_table
from bms.studies.trials import with_reference
from cells import Cell, InputError
from cells.cell import require_cell
from cells.support import units
from cells.support.errors import located
from cells.support.files import PathLike
from hal.logs.corrections import corrected


@dataclass(frozen=True)
class Comparison:
    """What `bms.compare` found.

    Attributes:
        ranking: A dict for each estimator, best first: `name`, its mean `rmse_pct` in points, that under each of the
            `conditions`, `worst_rmse_pct`, `mean_std_pct` and `outside_3sigma_pct`. One that failed comes last, with
            NaN for its overall scores and its first exception as `error`.
        trials: A dict for each row of `results.csv`: the log, the condition, the estimator and its scores.
        warnings: Reasons not to believe the ranking.
        folder: Where the table and the report are, or None.
    """

    ranking: list[Rank]
    trials: list[dict[str, Any]]
    warnings: list[str]
    folder: Path | None


def compare(
    logs: hal.Log | PathLike | Iterable[hal.Log | PathLike],
    *,
    cell: Cell,
    estimator: Strategy | Sequence[Strategy] = ("default", "ekf", "ukf", "coulomb"),
    conditions: str | Sequence[str] = USUAL,
    tuning: Tuning | None = None,
    start_soc: float | str | None = None,
    parallel: int | None = None,
    out: PathLike | None = None,
    progress: Callable[[Sequence[hal.Log]], Iterable[hal.Log]] = iter,
    on_trial: Callable[[dict[str, Any]], object] | None = None,
) -> Comparison:
    """Rank estimators on logs, under wrong starts and sensor errors. One that raises, crashes or hangs is a failed row.

    Args:
        logs: One or several, each a `hal.Log` or a file's path.
        cell: The cell's model and limits, from `cells.load`.
        estimator: Names, `module:Class` names, `Estimator` classes, or paths of `.c` files or shared libraries.
        conditions: Any of `start`, `offset`, `voltage`, `mid-run`, `gain`, `poll-10`, `poll-60`, `no-temp` and `worn`,
            or `all`.
        tuning: Tuning values, by the estimator's name.
        start_soc: The true start of the logs that have no `soc_ref`, as a fraction or such as `"80 %"`.
        parallel: The cells in each parallel group. By default the log's own count, or else 1.
        out: A new folder for `results.csv` and `report.html`. Without it nothing is written.
        progress: Wraps the list of logs as they are worked through, as `tqdm` does.
        on_trial: Is given each trial's row as soon as it has been scored.

    Returns:
        The ranking, each trial's scores, and any warnings.

    Raises:
        InputError: A log has no reference or is of another cell, a name or a tuning key is unknown, or `out` is in use.

    Examples:
        >>> import bms, cells, hal, numpy as np
        >>> cell, time_s = cells.load("nca-18650"), np.arange(0.0, 1800, 10)
        >>> soc, voltage_v = cell.simulate(time_s, 2.0, initial_soc=0.9)
        >>> log = hal.Log("made up", time_s, np.full(180, 2.0), voltage_v, soc_ref=soc)
        >>> [row["name"] for row in bms.compare(log, cell=cell, estimator=["coulomb", "ekf"]).ranking]
        ['ekf', 'coulomb']
    """
    require_cell(cell)
    strategies, conditions = by_name(listed_strategies(estimator)), chosen(conditions)
    tuning = tuning_by_name(tuning or {}, strategies)
    if parallel is not None and (not isinstance(parallel, Integral) or parallel < 1):
        raise InputError(f"parallel must be a whole number from 1 up, not {parallel!r}.")
    if out is not None:
        require_unused(out)
    with located("start_soc"):
        start = None if start_soc is None else units.fraction(start_soc)
    if hasattr(logs, "keys"):  # its column names would be taken for paths
        raise InputError(
            "logs cannot be a data frame or a dict. Make a hal.Log(name, time_s, current_a, ...) of its columns."
        )
    given = list(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else [logs]
    if not given or not all(isinstance(each, hal.Log | str | os.PathLike) for each in given):
        raise InputError(f"logs must be at least one hal.Log or path, such as a run's samples.csv, not {logs!r:.60}.")
    read = [corrected(each) if isinstance(each, hal.Log) else hal.read_log(each) for each in given]
    if start is not None and all(log.soc_ref is not None for log in read):
        raise InputError(
            "--start-soc is for a log with no soc_ref, and these have their own. Leave it (start_soc) out."
        )
    warnings = [warning for log in read for warning in log.warnings] + [
        f"{log.name} has no soc_ref. One is counted from its current, and shares that current's errors."
        for log in read
        if log.soc_ref is None
    ]
    read = [with_reference(log, cell, parallel or log.parallel or 1, start) for log in read]
    trials = []
    for log in progress(read):
        for trial in run_trials(log, cell, strategies, parallel or log.parallel or 1, tuning, conditions):
            trials.append(trial)
            if on_trial:
                on_trial(trial.as_row())
    long_enough = {trial.log for trial in trials if trial.condition == "mid-run"}
    too_short = [log.name for log in read if "mid-run" in conditions and log.name not in long_enough]
    if not trials:
        raise InputError("no log is long enough for mid-run, which needs 15 minutes after its start.")
    found = Comparison(
        ranking(trials),
        [trial.as_row() for trial in trials],
        [*warnings, *ranking_warnings(trials, too_short)],
        None if out is None else Path(out),
    )
    if found.folder:
        found.folder.mkdir(parents=True, exist_ok=True)
        write_table(tidy(found.trials), found.folder / RESULTS)
        compare_page(cell, trials, found.ranking, found.warnings).write(found.folder / REPORT)
    return found
