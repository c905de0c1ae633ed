"""Text tables with no header: an iCharger's, which is known by its rows, and one whose columns a user numbers."""

import re
from collections.abc import Iterable, Sequence

import polars as pl

from cells.support.errors import InputError
from hal.logs.layout import Layout
from hal.logs.options import ReadOptions
from hal.logs.table import Table, whole

ICHARGER = "iCharger"
_ROW = re.compile(r"\$\d;\d{1,2};\d+(;-?\d+){10,}")  # a state of 128 or more heads a row of other things
_FIELDS = ["Channel", "Phase", "Time (ms)", "Control", "Cycle", "Current (10 mA)", "Supply (mV)", "Pack voltage (mV)"]
_FIELDS += ["Capacity (mAh)", "Charger (0.1 C)", "Battery temperature (0.1 C)"]


def is_icharger(lines: Sequence[str]) -> bool:
    return sum(bool(_ROW.fullmatch(line.strip())) for line in lines[:20]) > min(len(lines) - 1, 20) / 2


def read_icharger(pieces: Iterable[str], options: ReadOptions) -> Table:
    lines = [line.strip() for piece in pieces for line in piece.split("\n")]
    rows = [line.split(";") for line in lines if _ROW.fullmatch(line)]
    width = int(pl.Series([len(row) for row in rows]).mode().max())  # type: ignore[arg-type]
    if not (rows := [row for row in rows if len(row) == width]) or width > 50:
        raise InputError("it begins like an iCharger's log, but its rows are not one's.")
    headings = [*_FIELDS, *(f"Cell {number} (mV)" for number in range(1, width - len(_FIELDS))), "Checksum"]
    frame = pl.DataFrame(rows, [f"#{number}" for number in range(width)], orient="row")
    if (frame["#10"] == "0").all():  # no probe is plugged in
        headings[10] = "No probe"
    table = Table("text with no header", Layout.of(headings, options), whole([(frame, 1)]), ICHARGER)
    if damaged := sum(bool(re.match(r"\$\d;\d\d?;", line)) for line in lines) - len(rows):
        table.warnings.append(f"{damaged:,} of its rows are damaged or cut short, and are left out.")
    return table


def numbers_its_columns(options: ReadOptions) -> bool:
    names = [name for each in options.columns.values() for name in ([each] if isinstance(each, str) else each)]
    return bool(names) and all(re.fullmatch(r"\d+(-\d+)?", name) for name in names)
