"""What `bms fit` checks and prints."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from bms.cli.terminal import out, say, show
from bms.record.folder import to_json
from bms.wording import Table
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


def tell_fit(fit: Fit, path: Path, warnings: Sequence[str], as_json: bool) -> None:
    cell, warnings = fit.cell, [*warnings, *fit.warnings]
    if cell.limits.inferred:
        warnings.append(
            "The limits marked `inferred` are only the extremes of these logs. Before driving real cells, state the "
            "datasheet's in the cell file, or fit with --datasheet."
        )
    if as_json:
        errors = [asdict(error) for error in fit.errors]
        print(to_json({"cell": str(path), "capacity_ah": cell.capacity_ah, "errors": errors, "warnings": warnings}, 2))
    else:
        say(f"Wrote {path}: {cell.capacity_ah:.3f} Ah.", "bold", out)
        rows = [
            [
                Path(error.name).name,
                f"{100 * error.start_soc:.0f} %",
                f"{1e3 * error.rms_v:.1f} mV",
                f"{1e3 * error.max_v:.0f} mV",
            ]
            for error in fit.errors
        ]
        show(Table("", ["Fitted test", "Start", "Voltage error, RMS", "Max"], rows))
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
