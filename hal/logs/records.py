"""Reads the chosen columns of a table's records, and leaves out its summary rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_

import numpy as np
import polars as pl

from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError
from hal.logs import values
from hal.logs.formats import identify
from hal.logs.headings import Column
from hal.logs.table import LINE, SPILL, Table

_DISCHARGING = r"(?i)^d$|d(is)?_?ch|entlad|放电"
_CHARGING = r"(?i)^c$|ch(g|a|rg)|^lad|充电"
_NO_DAY, _MIDNIGHT = r"^1899-12-3[01] ", " 00:00:00"
_LABEL = r"^\W*[^\W\d]"
_SUMMARY = r"(?i)^((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert|min(imum)?|max(imum)?)\b\W*$"


@dataclass
class Records:
    lines: Ints
    time: Floats
    time_form: str  # "numbers", or if they are seconds already, "h:m:s" or "dates"
    columns: dict[Column, Floats]  # a mode is 1 for discharge, -1 for charge, and otherwise 0
    left_out: list[int]
    untimed: list[int]  # those of them that have readings, and are no summary
    decimal_comma: bool


def read_records(table: Table, time: Column, others: Sequence[Column]) -> Records:
    day = next((each for each in table.layout.all_of("time") if each.rank == 2 and time.rank == 1), None)
    wanted = sorted({0, *_indent(table), time.index, *(each.index for each in others), *([day.index] if day else [])})
    numeric = [each for each in others if each.role != "mode"]
    vital = [each for each in numeric if each.role in ("current", "voltage", "cell_voltage", "power")][:4]
    frames, left_out, untimed, form, comma = [], [], [], "", False
    for piece in table.pieces(wanted):
        piece = piece.with_columns(pl.col(pl.String).str.strip_chars(" \t\u00a0'=\""))
        if not form and len(piece):
            sample = pl.concat([piece[str(each.index)].cast(pl.String).rename("") for each in (time, *numeric[:20])])
            comma = values.has_decimal_commas(sample.drop_nulls(), table.separator) and bool(table.separator)
        stamps = _stamps(piece, time, day)
        form = form or _form(stamps, comma)
        times = _times(stamps, form, comma)
        read = {each: values.numbers(piece[str(each.index)], comma) for each in numeric}
        records = ~_outer_rows(table, piece) & ~_begin_with(piece["0"], _SUMMARY)
        kept, odd = records & times.is_not_null(), records & times.is_null()
        untimed += _untimed(table, piece.filter(odd), stamps.filter(odd), [read[each].filter(odd) for each in vital])
        filled = pl.any_horizontal(pl.exclude(LINE, SPILL).cast(pl.String) != "")
        left_out += piece.filter(~kept).filter(filled)[LINE].to_list()
        _require_numbers(table, piece, kept, read)
        modes = {each: _modes(piece[str(each.index)]) for each in others if each.role == "mode"}
        columns = {str(each.index): column for each, column in (read | modes).items()}
        frames.append(pl.DataFrame({LINE: piece[LINE], "time": times, **columns}).filter(kept))
    if not sum(map(len, frames)):
        raise InputError(f"it has a header, but no {table.place} below it has a time in {time.heading}.")
    frame = pl.concat([each for each in frames if len(each)])
    seconds = values.dates_s(frame["time"]) if form == "dates" else frame["time"]
    if seconds is None:
        raise InputError(f"the dates in {time.heading}, from {frame['time'][0]!r} on, are not all of one known form.")
    found = {each: _finite(frame[str(each.index)]) for each in others}
    return Records(frame[LINE].to_numpy(), _finite(seconds), form, found, left_out, untimed, comma)


def _finite(column: pl.Series) -> Floats:
    array = column.cast(pl.Float64).to_numpy(writable=True)
    array[np.isinf(array)] = np.nan
    return array


def _stamps(piece: pl.DataFrame, time: Column, day: Column | None) -> pl.Series:
    stamps = piece[str(time.index)]
    if stamps.dtype == pl.Duration:
        return (stamps.dt.total_microseconds() / 1e6).cast(pl.String).str.replace(r"^(.*)$", "$1 s")
    stamps = stamps if stamps.dtype.is_numeric() else stamps.cast(pl.String)
    if day and stamps.dtype == pl.String and stamps.head(9).str.contains(":").any():
        days = piece[str(day.index)].cast(pl.String)
        if stamps.str.contains(_NO_DAY).all() and days.str.ends_with(_MIDNIGHT).all():  # as a workbook holds the two
            days, stamps = days.str.strip_suffix(_MIDNIGHT), stamps.str.replace(_NO_DAY, "")
        if days.head(9).str.contains(r"^\d+[-/.]\w+[-/.]\d+$").any():  # the date and the clock are in two columns
            return days + " " + stamps
    return stamps


def _form(stamps: pl.Series, comma: bool) -> str:
    counts = {form: _times(stamps.head(2000), form, comma).count() for form in ("numbers", "h:m:s", "dates")}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else ""


def _times(stamps: pl.Series, form: str, comma: bool) -> pl.Series:
    if form == "dates":
        text = stamps.cast(pl.String)
        return text.set(~text.str.contains(values.DATE).fill_null(False), None)
    if form == "h:m:s":
        text = stamps.cast(pl.String)
        return values.spans_s(text).fill_null(text.str.extract(r"^(\S+) s$").cast(pl.Float64, strict=False))
    seconds = values.numbers(stamps, comma)
    return seconds.set(~seconds.is_finite().fill_null(False), None)


def _indent(table: Table) -> list[int]:
    """The nameless columns before the first heading, if the header is indented under other headers, as Neware's is."""
    nameless = next(index for index, heading in enumerate(table.layout.headings) if heading)
    return list(range(nameless)) if nameless > 1 else []


def _outer_rows(table: Table, piece: pl.DataFrame) -> pl.Series:
    """The cycle and step rows, under which the records are indented."""
    outer = pl.repeat(False, len(piece), eager=True)
    for index in _indent(table):
        outer |= (piece[str(index)].cast(pl.String) != "").fill_null(False)
    return outer


def _begin_with(column: pl.Series, pattern: str) -> pl.Series:
    if column.dtype != pl.String:
        return pl.repeat(False, len(column), eager=True)
    return column.str.contains(pattern).fill_null(False)


def _untimed(table: Table, rows: pl.DataFrame, stamps: pl.Series, readings: Sequence[pl.Series]) -> list[int]:
    """The lines of those rows with no time that have readings and a word for a label. With no label, one is damaged."""
    if not len(rows) or not readings:
        return []
    whole, labelled = reduce(and_, (each.is_not_null() for each in readings)), pl.repeat(False, len(rows), eager=True)
    for text in (stamps.cast(pl.String), rows["0"].cast(pl.String)):
        labelled |= _begin_with(text, _LABEL) & ~text.str.to_lowercase().is_in(values.NO_READING).fill_null(True)
    for row in (whole & ~labelled).arg_true()[:1]:
        found = f": it has {stamps[row]!r:.40}" if stamps[row] else ""
        raise InputError(f"{table.place} {rows[LINE][row]} has no time{found}.")
    return rows[LINE].filter(whole).to_list()


def _require_numbers(table: Table, piece: pl.DataFrame, kept: pl.Series, read: dict[Column, pl.Series]) -> None:
    if len(spilt := piece[LINE].filter(piece[SPILL] & kept)) and not identify(table).unnamed_columns:
        raise InputError(
            f"line {spilt[0]} has more values than the header has names. If it has decimal commas, save the "
            "file with semicolons or tabs between its columns."
        )
    for column, found in read.items():
        if found.null_count():
            text = piece[str(column.index)].cast(pl.String)
            for row in (found.is_null() & kept & ~text.str.to_lowercase().is_in(values.NO_READING)).arg_true()[:1]:
                raise InputError(
                    f"{table.place} {piece[LINE][row]}: {column.heading} is {text[row]!r:.40}, which is no number."
                )


def _modes(text: pl.Series) -> pl.Series:
    entry = pl.first().cast(pl.String)
    sign = (
        pl.when(entry.str.contains(_DISCHARGING))
        .then(1.0)
        .when(entry.str.contains(_CHARGING))
        .then(-1.0)
        .otherwise(0.0)
    )
    return text.to_frame().select(sign).to_series()
