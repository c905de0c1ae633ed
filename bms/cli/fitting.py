"""What `bms fit` checks and prints."""

from collections.abc import Sequence
from pathlib import Path

from bms.cli.terminal import out, say, show
from bms.record.folder import to_json
from bms.report.fit import error_table, fit_page
from cells import Fit, InputError, load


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


def tell_fit(fit: Fit, path: Path, report: Path | None, warnings: Sequence[str], as_json: bool) -> None:
    cell, warnings = fit.cell, [*warnings, *fit.warnings]
    if cell.limits.inferred:
        warnings.append(
            "The limits marked `inferred` are only the extremes of these logs. Before driving real cells, state the "
            "datasheet's in the cell file, or fit with --datasheet."
        )
    if report:
        fit_page(fit, warnings).write(report)
    if as_json:
        errors = [
            {key: value for key, value in vars(error).items() if isinstance(value, str | float)} for error in fit.errors
        ]
        found = {"capacity_ah": cell.capacity_ah, "errors": errors, "warnings": warnings}
        print(to_json({"cell": str(path), "report": report, **found}, indent=2))
    else:
        say(f"Wrote {path}: {cell.capacity_ah:.3f} Ah." + f" Report: {report}" * bool(report), "bold", out)
        show(error_table(fit))
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
