"""What `bms fit` reads, checks and prints."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bms.cli.terminal import out, say, show
from bms.record.folder import SAMPLES, SUMMARY, read_summary, records_in, to_json
from bms.report.fit import conclusions, fit_page, tables
from cells import Fit, InputError, load
from hal import Log, read_log


def require_writable(path: Path, inputs: Sequence[Path]) -> None:
    """An earlier fit may be replaced. Nothing else may."""
    if not path.exists():
        return
    if any(each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"--out {path} is one of the inputs. Name another file.")
    if path.is_dir() or path.stat().st_size:
        try:
            load(path)
        except InputError:
            raise InputError(f"--out {path} exists and is not a cell file. Name another file.") from None


def read_service_logs(paths: Sequence[Path], reading: Mapping[str, Any]) -> tuple[list[Log], list[str]]:
    """The logs, each once, and a warning for each of a monitor's records that is left out."""
    logs: dict[Path, Log] = {}
    warnings = []
    for path in paths:
        if not path.is_dir():
            log = read_log(path, **reading)
            recorded = path.name == SAMPLES and path.with_name(SUMMARY).is_file()
            logs[path.resolve()] = _as_recorded(log, path.parent) if recorded else log
            continue
        folders = [each for each in records_in(path) if (each / SUMMARY).is_file()]
        found, failures = {}, []
        for folder in folders or [path]:
            try:
                read_summary(folder)
                found[(folder / SAMPLES).resolve()] = _as_recorded(read_log(folder / SAMPLES), folder)
            except InputError as error:  # a monitor that was killed as it started has recorded nothing
                failures.append(error)
        if not found:
            raise failures[0]
        if len(sizes := sorted({f"{log.cells}s{log.parallel}p" for log in found.values()})) > 1:
            raise InputError(f"{path} holds records of {' and '.join(sizes)} packs. Give --log for each one to use.")
        logs |= found
        warnings += [f"{error} That record is left out." for error in failures]
    return list(logs.values()), warnings


def _as_recorded(log: Log, folder: Path) -> Log:
    """With what only the run's summary says."""
    bench = read_summary(folder).get("bench")
    bench = bench if isinstance(bench, dict) else {}
    return replace(
        log,
        name=str(folder),
        parallel=parallel if isinstance(parallel := bench.get("parallel"), int) else None,
        measures_each_cell=bench.get("measures_each_cell") is not False,
    )


def tell_fit(fit: Fit, path: Path, report: Path | None, warnings: Sequence[str], as_json: bool) -> None:
    cell, warnings = fit.cell, [*warnings, *fit.warnings]
    if cell.limits.inferred:
        warnings.append(
            f"These limits were not given, so they are `inferred` and arm no bench: {', '.join(cell.limits.inferred)}. "
            "Before driving real cells, state them under [limits] in the file for --datasheet."
        )
    if report:
        fit_page(fit, warnings).write(report)
    if as_json:
        found = {
            "capacity_ah": cell.capacity_ah,
            "errors": [
                {key: each for key, each in vars(error).items() if isinstance(each, str | float)}
                for error in fit.errors
            ],
            "warnings": warnings,
            **{key: getattr(fit, key) for key in ("basis", "next_test", "usable_ah")},
            **{key: [vars(each) for each in getattr(fit, key)] for key in ("quantities", "differences")},
        }
        print(to_json({"cell": str(path), "report": report, **found}, indent=2))
    else:
        say(
            f"Wrote {path}: {cell.capacity_ah:.3f} Ah, from the {fit.basis}." + f" Report: {report}" * bool(report),
            "bold",
            out,
        )
        for table in tables(fit):
            show(table)
        for sentence in conclusions(fit):
            say(sentence, "", out)
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
