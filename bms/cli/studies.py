"""The commands that make many runs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bms.cli import options

_USUAL_RIVALS = ("default", "ekf", "ukf", "coulomb")


def compare(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Recorded files, with a soc_ref or a known start.")],
    cell: options.Cell,
    estimator: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"A strategy, or module:Class. It repeats.  [default: {', '.join(_USUAL_RIVALS)}]"),
    ] = None,
    start_soc: options.StartSoc = None,
    parallel: Annotated[int, Option(metavar="N", min=1, help="Cells in each parallel group.")] = 1,
    changes: options.Changes = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder for its table and report.")] = None,
    bench: options.LogBench = None,
    columns: options.Columns = None,
    units: options.Units = None,
    positive: options.Positive = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Rank estimators on logs, under wrong starts and sensor errors.

    Example: bms compare drive.csv --cell my-cell.toml --estimator default --estimator mine:Mine
    """
    import cells
    import hal
    from bms.cli.progress import counted
    from bms.cli.reading import log_options
    from bms.cli.session import soc_option
    from bms.cli.terminal import say, show
    from bms.record.folder import REPORT, fresh_folder, require_unused, to_json
    from bms.runtime.settings_by_name import read_changes
    from bms.studies.compare import ranking, ranking_warnings, run_trials
    from bms.studies.compare_report import compare_page, ranking_table
    from bms.studies.journal import RESULTS
    from bms.studies.results import tidy, write_table
    from bms.studies.trials import with_reference
    from hal.logs.step_starts import with_step_starts

    names, chosen, folder = (
        list(dict.fromkeys(estimator or _USUAL_RIVALS)),
        cells.load(cell),
        out or fresh_folder("compare"),
    )
    require_unused(folder)
    changed, start = read_changes(changes, names), soc_option("--start-soc", start_soc)
    if changed.bench or changed.pack:
        raise cells.InputError("a comparison runs the estimators alone, so --set takes only their tuning.")
    read = [
        hal.read_log(path, bench=bench, **log_options(columns, units, positive, sheet)) for path in dict.fromkeys(logs)
    ]
    read = [with_step_starts(log) for log in read]
    warnings = [warning for log in read for warning in log.warnings]
    warnings += [
        f"{log.name} has no soc_ref. One is counted from its current, and shares that current's errors."
        for log in read
        if log.soc_ref is None
    ]
    if start is not None and all(log.soc_ref is not None for log in read):
        raise cells.InputError("--start-soc is for a log with no soc_ref, and these have their own. Leave it out.")
    read = [with_reference(log, chosen, parallel, start) for log in read]
    trials = [
        each
        for log in counted(read, len(read), "logs")
        for each in run_trials(log, chosen, names, parallel, changed.tuning)
    ]
    ranked = ranking(trials)
    warnings += ranking_warnings(trials)
    folder.mkdir(parents=True, exist_ok=True)
    write_table(tidy(trial.as_row() for trial in trials), folder / RESULTS)
    compare_page(chosen, trials, ranked, warnings).write(folder / REPORT)
    if as_json:
        print(to_json({"estimators": ranked, "warnings": warnings, "folder": str(folder)}, indent=2))
    else:
        print(ranking_table(ranked).title)
        show(ranking_table(ranked))
        say(f"Report: {folder / REPORT}")
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")


def sweep(
    study: Annotated[Path, Argument(metavar="STUDY.toml", help="A study file.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Its folder, where it also resumes.  [default: runs/STUDY]")
    ] = None,
    jobs: Annotated[
        int | None, Option(metavar="N", min=1, help="Local processes.  [default: one for each core]")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    case: Annotated[int | None, Option(metavar="N", help="Run only this case, with a whole record and report.")] = None,
    as_json: options.Json = False,
) -> None:
    """Run a grid or a Monte Carlo of cases, here or on a cluster.

    Example: bms sweep study.toml --scheduler tcp://127.0.0.1:8786
    """
    from bms.cli.sweeping import gather, run_one, run_study

    work = gather(study)
    if case is not None:
        run_one(work, case, out, as_json)
    raise Exit(run_study(work, study, out or Path("runs") / study.stem, jobs, scheduler, as_json))
