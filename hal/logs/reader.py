"""Reads a log in the product's own CSV form."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError, located
from cells.support.files import PathLike, read_text
from hal.logs.log import Log
from hal.logs.sign import voltage_evidence

if TYPE_CHECKING:
    import polars as pl

_COLUMNS = {
    "time_s": r"time_s",
    "current_a": r"current_a",
    "voltage_v": r"voltage_v(?:_(\d+))?|cell(\d+)_v",
    "temperature_c": r"temperature_c(?:_(\d+))?",
    "soc_ref": r"soc_ref(?:_(\d+))?",
    "bleed_a": r"bleed_a(?:_(\d+))?",
}
_NO_READING = ("", "nan", "na", "n/a", "null")


def read_log(path: PathLike, *, bench: PathLike | None = None, profile: bool = False) -> Log:
    """Read a table of measurements, or with the `bench` file that maps its signals, a CAN log.

    A `profile` is a load to be played. It needs no voltage, and may have a power in place of a current.
    """
    if bench is None:
        return _read_table(path, profile)
    from hal.devices.can_device import DbcOptions
    from hal.logs.can_log import read_can_log
    from hal.registry import bench_options

    _, options = bench_options(bench)
    if not isinstance(options, DbcOptions):
        raise InputError(f"{bench} maps no CAN signals. A CAN log needs a bench file with kind = 'dbc'.")
    with located(bench):
        decoder = options.decoder()
    with located(path):
        return read_can_log(Path(path), decoder, options)


def _read_table(path: PathLike, profile: bool) -> Log:
    """Read a CSV file with `time_s`, `current_a` (positive on discharge) and `voltage_v`, or `voltage_v_1` and on."""
    text = read_text(path)
    with located(path):
        warnings = []
        if text.count("\n") > 1 and not text.endswith("\n") and _may_be_cut(text):
            text = text[: text.rindex("\n") + 1]
            warnings.append(f"{path}: its last line was cut short, and is left out.")
        table = _table(text)
        found = {name: _numbers(table, pattern) for name, pattern in _COLUMNS.items()}
        power_w = _numbers(table, "power_w") if profile else None
        for name in ("voltage_v", "current_a")[: profile + (power_w is not None)]:
            found[name] = np.full((len(table), 1), np.nan) if found[name] is None else found[name]
        if found["current_a"] is None and "current_a" in table.columns and not profile:
            found["current_a"] = np.full((len(table), 1), np.nan)
            warnings.append(f"{path}: current_a is empty, so estimates rest on the voltage alone.")
        time_s, current_a, voltage_v = (_required(found, name, table) for name in ("time_s", "current_a", "voltage_v"))
        _check_time(time_s[:, 0], table["#line"].to_numpy())
        log = Log(
            str(path),
            time_s[:, 0],
            current_a[:, 0],
            voltage_v,
            found["temperature_c"],
            found["soc_ref"],
            found["bleed_a"],
            None if power_w is None else power_w[:, 0],
            tuple(warnings),
        )
        _check_meaning(log)
    return log


def _may_be_cut(text: str) -> bool:
    before, last = (line.split(",") for line in text.rsplit("\n", 2)[-2:])
    return len(last) < len(before)


def _table(text: str) -> "pl.DataFrame":
    import polars as pl

    try:
        table = pl.read_csv(io.StringIO(text), infer_schema=False)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"this is not a table of comma-separated values: {str(error).splitlines()[0]}.") from None
    filled = pl.any_horizontal(pl.exclude("#line").str.strip_chars() != "")
    return table.with_row_index("#line", offset=2).filter(filled)


def _numbers(table: "pl.DataFrame", pattern: str) -> Floats | None:
    import polars as pl

    numbered = []
    for name in table.columns:
        if match := re.fullmatch(pattern, name.strip().lower()):
            numbered.append((int(match[match.lastindex]) if match.lastindex else 0, name))
    # Beside numbered columns, one with no number is the whole pack's.
    numbered = [pair for pair in numbered if pair[0]] or [(1, name) for _, name in numbered]
    if [number for number, _ in sorted(numbered)] != list(range(1, len(numbered) + 1)):
        raise InputError(f"the columns {', '.join(name for _, name in numbered)} must be numbered 1, 2, 3 and so on.")
    columns = []
    for _, name in sorted(numbered):
        text = table[name].str.strip_chars()
        values = text.cast(pl.Float64, strict=False)
        if len(bad := (values.is_null() & ~text.str.to_lowercase().is_in(_NO_READING)).arg_true()):
            raise InputError(f"line {table['#line'][bad[0]]}: {name} is {text[bad[0]]!r:.40}, which is no number.")
        columns.append(values.to_numpy())
    if not columns or not np.isfinite(block := np.column_stack(columns)).any():
        return None
    return np.where(np.isfinite(block), block, np.nan)


def _required(found: dict[str, Floats | None], name: str, table: "pl.DataFrame") -> Floats:
    values = found[name]
    if values is None:
        raise InputError(
            f"there is no {name} column with numbers in it. The columns are {', '.join(table.columns[1:]):.200}."
        )
    return values


def _check_time(time_s: Floats, lines: np.ndarray) -> None:
    if len(missing := np.flatnonzero(np.isnan(time_s))):
        raise InputError(f"line {lines[missing[0]]} has no time.")
    if len(back := np.flatnonzero(np.diff(time_s) < 0)):
        at = back[0]
        raise InputError(f"line {lines[at + 1]}: time runs backwards, from {time_s[at]:g} s to {time_s[at + 1]:g} s.")


def _check_meaning(log: Log) -> None:
    if voltage_evidence(log.current_a, log.voltage_v[:, 0]) < 0:
        raise InputError("the voltage rises with current_a, so charge is positive here. Discharge must be positive.")
    if log.soc_ref is not None and np.nanmax(np.abs(log.soc_ref)) > 1.5:
        raise InputError(f"soc_ref reaches {np.nanmax(log.soc_ref):g}. It must be a fraction, from 0 to 1.")
    for name, values in (("soc_ref", log.soc_ref), ("bleed_a", log.bleed_a)):
        if values is not None and values.shape[1] != log.cells:
            raise InputError(f"there are {values.shape[1]} {name} columns for {log.cells} cells.")
