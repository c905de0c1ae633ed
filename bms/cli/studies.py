"""The commands that make many runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from bms.cli import options

_USUAL_RIVALS = ("default", "ekf", "ukf", "coulomb")


def compare(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Recorded files, with a soc_ref or a known start.")],
    cell: options.Cell,
    estimator: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A strategy, module:Class, .c file or shared library. It repeats.  "
            f"[default: {', '.join(_USUAL_RIVALS)}]",
        ),
    ] = None,
    condition: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="start, offset, voltage, mid-run, gain, poll-10, poll-60, no-temp, worn or all. It repeats.  "
            "[default: the first four]",
        ),
    ] = None,
    start_soc: options.StartSoc = None,
    parallel: options.Parallel = None,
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
    from bms.cli.activity import Activity
    from bms.cli.reading import log_options
    from bms.cli.session import soc_option
    from bms.cli.terminal import say, show
    from bms.record.folder import REPORT, fresh_folder, require_unused, to_json
    from bms.runtime.settings_by_name import read_changes
    from bms.studies import comparison, conditions
    from bms.studies.compare_report import ranking_table

    names, chosen = list(dict.fromkeys(estimator or _USUAL_RIVALS)), cells.load(cell)
    require_unused(folder := out or fresh_folder("compare"))
    changed, start = read_changes(changes, names), soc_option("--start-soc", start_soc)
    if changed.bench or changed.pack:
        raise cells.InputError("a comparison runs the estimators alone, so --set takes only their tuning.")
    how = log_options(columns, units, positive, sheet)
    with Activity("Reading the logs") as activity:
        read = [hal.read_log(path, bench=bench, **how) for path in dict.fromkeys(logs)]
        stages = [(log.name, each) for log in read for each in conditions.chosen(condition or conditions.USUAL)]

        def show_trial(row: dict[str, Any]) -> None:
            done = stages.index((row["log"], row["condition"])) / len(stages)
            activity.doing(
                f"Scored {row['estimator']} under {row['condition']} ({row['detail']}) on {row['log']}", done
            )

        activity.doing("Running the first trial", 0.0)
        found = comparison.compare(
            read,
            cell=chosen,
            estimator=names,
            conditions=condition or conditions.USUAL,
            tuning=changed.tuning,
            start_soc=start,
            parallel=parallel,
            out=folder,
            on_trial=show_trial,
        )
    if as_json:
        print(to_json({"estimators": found.ranking, "warnings": found.warnings, "folder": str(folder)}, indent=2))
    else:
        print((table := ranking_table(found.ranking)).title)
        show(table)
        say(f"Report: {folder / REPORT}")
    for warning in found.warnings:
        say(f"Warning: {warning}", "yellow")
    if all("error" in row for row in found.ranking):
        raise Exit(1)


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
