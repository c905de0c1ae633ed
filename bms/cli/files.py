"""The commands that work on files and start no run."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms.cli import options


def fit(
    out: Annotated[Path, Option(metavar="CELL.toml", help="The cell file to write.")],
    datasheet: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file with the cell's chemistry, capacity and limits.")
    ] = None,
    log: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE|RUN", help="An ordinary log, a run's folder, or a folder of a monitor's records. It repeats."
        ),
    ] = None,
    parallel: options.Parallel = None,
    bench: options.LogBench = None,
    dynamic: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A lab's drive cycle or pulse test. It repeats.")
    ] = None,
    ocv: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A slow discharge and charge, at about C/20. It repeats. A pulse test needs none."),
    ] = None,
    model: Annotated[str, Option(metavar="NAME", help="ecm, arx, hysteresis or spm.")] = "ecm",
    start_cell: Annotated[str | None, Option(metavar="NAME|FILE", help="For spm: the cell to start from.")] = None,
    window: Annotated[
        tuple[str, str] | None, Option(metavar="FROM TO", help="Fit only this part of each test: '30 min' '100 min'.")
    ] = None,
    rc_pairs: Annotated[int, Option(metavar="N", help="The most RC pairs to use.")] = 3,
    hysteresis: Annotated[bool, Option(help="Fit one-state hysteresis.")] = True,
    start_soc: options.StartSoc = None,
    plots: Annotated[bool, Option("--report/--no-report", help="Write the plots to CELL.fit.html.")] = True,
    columns: options.Columns = None,
    units: options.Units = None,
    positive: options.Positive = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Make a cell file from a datasheet, logs or lab tests.

    Example: bms fit --datasheet sheet.toml --log week.csv --out my-cell.toml
    """
    import cells
    import hal
    from bms.cli.activity import Activity
    from bms.cli.fitting import read_service_logs, require_writable, tell_fit
    from bms.cli.reading import log_options
    from bms.cli.session import soc_option
    from cells.support.units import quantity

    ocv, dynamic, log = ocv or [], dynamic or [], log or []
    require_writable(out, inputs=[*ocv, *dynamic, *log, *filter(None, [datasheet])])
    start = soc_option("--start-soc", start_soc)
    reading = log_options(columns, units, positive, sheet)
    with Activity("Reading the logs"):
        logs = {path: hal.read_log(path, **reading) for path in (*ocv, *dynamic)}
        service, warnings = read_service_logs(log, {**reading, "bench": bench})
    with Activity("Fitting"):
        fitted = cells.fit(
            [logs[path].lab_test() for path in ocv],
            [logs[path].lab_test() for path in dynamic],
            logs=service,
            parallel=parallel,
            model=model,
            start_cell=cells.load(start_cell) if start_cell else None,
            window_s=window and (quantity(window[0], "s"), quantity(window[1], "s")),
            name=out.stem,
            rc_pairs=rc_pairs,
            hysteresis=hysteresis,
            start_soc=start,
            datasheet=datasheet,
        )
    out.parent.mkdir(parents=True, exist_ok=True)
    fitted.cell.save(out)
    page = out.with_name(f"{out.stem}.fit.html") if plots else None
    warnings += [warning for each in (*logs.values(), *service) for warning in each.warnings]
    tell_fit(fitted, out, page, warnings, as_json)


def inspect(
    log: Annotated[Path, Argument(help="A recorded file.")],
    bench: options.LogBench = None,
    columns: options.Columns = None,
    units: options.Units = None,
    positive: options.Positive = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Say how a file is read.

    Example: bms inspect export.csv
    """
    import hal
    from bms.cli.activity import Activity
    from bms.cli.inspection import tell_findings
    from bms.cli.reading import log_options

    with Activity(f"Reading {log}"):
        recorded = hal.read_log(log, bench=bench, **log_options(columns, units, positive, sheet))
    tell_findings(recorded, as_json)


def convert(
    log: Annotated[Path, Argument(help="A recorded file.")],
    out: Annotated[Path, Argument(help="The CSV file to write. NAME.bdf.csv is in the Battery Data Format.")],
    force: Annotated[bool, Option("--force", help="Replace OUT if it exists.")] = False,
    series: options.LogSeries = None,
    bench: options.LogBench = None,
    columns: options.Columns = None,
    units: options.Units = None,
    positive: options.Positive = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Write a log as clean CSV.

    Example: bms convert export.xlsx clean.csv
    """
    import hal
    from bms.cli.activity import Activity
    from bms.cli.reading import log_options
    from bms.cli.terminal import say
    from bms.record.folder import to_json
    from cells import InputError
    from hal.logs.writer import write_log

    if out.is_dir() or (out.exists() and log.exists() and out.samefile(log)):
        raise InputError(f"{out} is a folder, or the log itself. Name another file.")
    if out.exists() and out.stat().st_size and not force:
        raise InputError(f"{out} exists already. Name another file, or replace it (--force).")
    with Activity(f"Converting {log}"):
        recorded = hal.read_log(log, bench=bench, series=series, **log_options(columns, units, positive, sheet))
        out.parent.mkdir(parents=True, exist_ok=True)
        lost = write_log(recorded, out)
    warnings = [*recorded.warnings, *[f"the Battery Data Format has no place for {', '.join(lost)}."] * bool(lost)]
    print(to_json({"out": str(out), "rows": len(recorded.time_s), "warnings": warnings}) if as_json else out)
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")


def report(
    run: Annotated[Path, Argument(help="The folder of a run or a sweep.")], as_json: options.Json = False
) -> None:
    """Draw a run's report again.

    Example: bms report runs/udds-20260101-120000
    """
    from bms.cli.activity import Activity
    from bms.record.folder import to_json
    from bms.report.run import write_report
    from bms.studies.journal import STUDY
    from bms.studies.sweep_report import SweepReport

    with Activity("Drawing the report"):
        path = SweepReport(run).write() if (run / STUDY).exists() else write_report(run)
    print(to_json({"report": str(path)}) if as_json else path)


def list_names(
    kind: Annotated[str, Argument(help="cells, estimators, scenarios or benches.")], as_json: options.Json = False
) -> None:
    """List what is bundled or installed.

    Example: bms list estimators
    """
    import cells
    import estimators.registry
    import hal.registry
    import scenarios
    from bms.cli.terminal import drawn, out
    from bms.record.folder import to_json
    from bms.record.wording import Table
    from cells.support.errors import unknown

    kinds: dict[str, tuple[Callable[[], list[str]], Callable[[str], str]]] = {
        "cells": (cells.names, lambda name: cells.load(name).description),
        "estimators": (estimators.names, estimators.registry.REGISTRY.describe),
        "scenarios": (scenarios.names, lambda name: scenarios.load(name).description),
        "benches": (hal.registry.REGISTRY.names, hal.registry.REGISTRY.describe),
    }
    if kind not in kinds:
        raise unknown("kind", kind, kinds)
    names, describe = kinds[kind]
    rows = [(name, describe(name)) for name in names()]
    if as_json:
        print(to_json([{"name": name, "description": description} for name, description in rows], indent=2))
    else:
        out.print(drawn(Table(kind, ["", ""], rows)))
