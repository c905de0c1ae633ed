"""What `bms fit` reads, checks and prints."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bms.cli.terminal import out, say, show
from bms.record.folder import SAMPLES, read_summary, to_json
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


def read_service_log(path: Path, reading: Mapping[str, Any]) -> Log:
    """A run's folder is in our own format, and states its parallel count."""
    if not path.is_dir():
        return read_log(path, **reading)
    bench = read_summary(path).get("bench")
    parallel = bench.get("parallel") if isinstance(bench, dict) else None
    return replace(read_log(path / SAMPLES), name=str(path), parallel=parallel if isinstance(parallel, int) else None)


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
