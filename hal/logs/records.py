"""Reads the chosen columns of a table's records, and leaves out its summary rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

import numpy as np
import polars as pl

from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError
from hal.logs import batteries, values
from hal.logs.formats import identify
from hal.logs.headings import UNITS, ZEROS, Column, recognise, unit_of
from hal.logs.table import LINE, SPILL, Table

_DISCHARGING = r"(?i)^d$|d(is)?_?ch|entlad|放电"
_CHARGING = r"(?i)^c$|ch(g|a|rg)|^lad|充电"
_NO_DAY, _MIDNIGHT = r"^1899-12-3[01] ", " 00:00:00"
_NUMBER_AND_UNIT = r"^([-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*([^\d\s.,:+-][^\d]{0,9})$"
_SAMPLE_ROWS = 2000
_LABEL = r"^\W*[^\W\d]"
_SUMMARY = r"(?i)^((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert|min(imum)?|max(imum)?)\b\W*$"


@dataclass
class Records:
    lines: Ints
    time: Floats
    time_form: str  # "numbers", or if they are seconds already, "h:m:s", "h:m" or "dates"
    columns: dict[Column, Floats]  # a mode is 1 for discharge, -1 for charge, and otherwise 0
    left_out: list[int]
    untimed: list[int]  # those of them that have readings, and are no summary
    decimal_comma: bool

    def reversed(self) -> "Records":
        columns = {each: found[::-1].copy() for each, found in self.columns.items()}
        return replace(self, lines=self.lines[::-1], time=self.time[::-1].copy(), columns=columns)


class Sample:
    """Some rows from the start of a table, to choose its columns by."""

    def __init__(self, table: Table) -> None:
        columns, warnings = table.layout.columns, list(table.warnings)
        piece = next(filter(len, table.pieces(sorted({0, *(each.index for each in columns)}))), None)
        table.warnings[:] = warnings  # those of the columns that are chosen come when they are read
        self._rows = None if piece is None else _stripped(piece.gather_every(1 + len(piece) // _SAMPLE_ROWS))
        self._comma = self._rows is not None and _has_commas(
            table, self._rows, [each for each in columns if each.role != "mode"]
        )

    def with_unit(self, column: Column) -> Column:
        """Marked, if its values have their units after them."""
        role = column.role.removeprefix("cell_")
        if self._rows is None or role not in UNITS or (text := self._rows[str(column.index)]).dtype != pl.String:
            return column
        units = text.head(200).str.extract(_NUMBER_AND_UNIT, 2).drop_nulls()
        if sum(bool(unit_of(role, each)) for each in units) > text.head(200).str.contains(r"[1-9]").sum() / 2:
            return replace(column, unit=next(iter(UNITS[role])), suffixed=True)
        return column

    def values(self, column: Column) -> Floats:
        return (
            np.empty(0) if self._rows is None else _finite(_numbers(self._rows[str(column.index)], column, self._comma))
        )

    def distinct(self, column: Column) -> int:
        return 0 if self._rows is None else self._rows[str(column.index)].head(500).n_unique()


def read_records(table: Table, time: Column, others: Sequence[Column]) -> Records:
    day = next((each for each in table.layout.all_of("time") if each.rank == 2 and time.rank == 1), None)
    taken = {time.index, *(each.index for each in others)}
    named = enumerate(table.layout.headings) if others else ()
    labels = [index for index, heading in named if index not in taken and batteries.may_name_batteries(heading)][:8]
    wanted = sorted({0, *_indent(table), *taken, *labels, *([day.index] if day else [])})
    numeric = [each for each in others if each.role != "mode"]
    vital = [each for each in numeric if each.role in ("current", "voltage", "cell_voltage", "power")][:4]
    frames, left_out, untimed, form, comma = [], [], [], "", False
    for piece in table.pieces(wanted):
        piece = _stripped(piece)
        if table.lacks_times:
            piece = piece.filter(pl.col(str(time.index)).is_not_null())
        if not form and len(piece):
            comma = _has_commas(table, piece, [time, *numeric])
        stamps = _numbers(piece[str(time.index)], time, comma) if time.suffixed else _stamps(piece, time, day)
        form = form or _form(stamps, comma)
        times = _times(stamps, form, comma)
        read = {each: _numbers(piece[str(each.index)], each, comma) for each in numeric}
        records = ~_outer_rows(table, piece) & ~_begin_with(piece["0"], _SUMMARY)
        kept, odd = records & times.is_not_null(), records & times.is_null()
        _require_same_headers(table, piece.filter(odd), [time, *vital])
        untimed += _untimed(table, piece.filter(odd), stamps.filter(odd), [read[each].filter(odd) for each in vital])
        filled = pl.any_horizontal(pl.exclude(LINE, SPILL).cast(pl.String) != "")
        left_out += piece.filter(~kept).filter(filled)[LINE].to_list()
        _require_numbers(table, piece, kept, {each: found for each, found in read.items() if each.role != "counter"})
        modes = {each: _modes(piece[str(each.index)]) for each in others if each.role == "mode"}
        columns = {str(each.index): column for each, column in (read | modes).items()}
        columns |= {str(index): piece[str(index)].cast(pl.String) for index in labels}
        frames.append(pl.DataFrame({LINE: piece[LINE], "time": times, **columns}).filter(kept))
    if not sum(map(len, frames)):
        raise InputError(f"it has a header, but no {table.place} below it has a time in {time.heading}.")
    frame = pl.concat([each for each in frames if len(each)])
    seconds = values.dates_s(frame["time"]) if form == "dates" else frame["time"]
    if seconds is None:
        raise InputError(f"the dates in {time.heading}, from {frame['time'][0]!r} on, are not all of one known form.")
    for index in labels:
        batteries.require_one(
            table.layout.headings[index], frame[str(index)], seconds, [frame[str(each.index)] for each in vital]
        )
    found = {each: _finite(frame[str(each.index)]) for each in others}
    return Records(frame[LINE].to_numpy(), _finite(seconds), form, found, left_out, untimed, comma)


def read_seconds(stamps: pl.Series, time: Column) -> tuple[pl.Series, str]:
    """A column's times, null where it has none, and their form. Those of `numbers` are in the column's own unit."""
    stamps = stamps if stamps.dtype.is_numeric() else stamps.cast(pl.String)
    comma = stamps.dtype == pl.String and bool(stamps.head(2000).str.contains(r"^\d+,\d+$").any())
    times = _times(stamps, form := _form(stamps, comma), comma)
    if form != "dates":
        return times, form
    if (seconds := values.dates_s(times.fill_null(strategy="forward").fill_null(strategy="backward"))) is None:
        raise InputError(f"the dates in {time.heading} are not all of one known form.")
    return (seconds - seconds.min()).set(times.is_null(), None), form


def _stripped(piece: pl.DataFrame) -> pl.DataFrame:
    return piece.with_columns(pl.col(pl.String).str.strip_chars(" \t\u00a0'=\""))


def _has_commas(table: Table, piece: pl.DataFrame, columns: Sequence[Column]) -> bool:
    """Whether its decimal mark is a comma."""
    if not table.separator or not columns:
        return False
    sample = pl.concat([piece[str(each.index)].cast(pl.String).rename("") for each in columns[:21]]).drop_nulls()
    volts = [each for each in columns if each.role.endswith("voltage")]
    millivolts = bool(volts) and all(unit_of("voltage", each.unit) == "mV" for each in volts)
    millivolts = millivolts and any(piece[str(each.index)].cast(pl.String).str.contains("[.,]").any() for each in volts)
    return values.has_decimal_commas(sample, table.separator, millivolts)


def _numbers(text: pl.Series, column: Column, comma: bool) -> pl.Series:
    """Values that have units of their own, which may change from row to row, come in the role's first unit."""
    if not column.suffixed:
        return values.numbers(text, comma)
    role, units = column.role.removeprefix("cell_"), text.str.extract(_NUMBER_AND_UNIT, 2)
    known = {each: unit for each in units.drop_nulls().unique().head(100) if (unit := unit_of(role, each))}
    scales, zeros = (
        units.replace_strict(dict(zip(known, each, strict=True)), default=None, return_dtype=pl.Float64)
        for each in ([UNITS[role][unit] for unit in known.values()], [ZEROS.get(unit, 0.0) for unit in known.values()])
    )
    bare = values.numbers(text, comma)
    return (values.numbers(text.str.extract(_NUMBER_AND_UNIT, 1), comma) * scales + zeros).fill_null(
        bare.set(bare != 0, None)
    )


def _require_same_headers(table: Table, rows: pl.DataFrame, columns: Sequence[Column]) -> None:
    """A header may come again, but the columns under it must be the same."""
    if _indent(table) or any(each.suffixed or each.named for each in columns):
        return
    entries = rows.select(
        LINE, *(pl.col(str(each.index)).cast(pl.String).alias(str(n)) for n, each in enumerate(columns))
    )
    for line, *texts in entries.unique(entries.columns[1:], maintain_order=True).head(5000).iter_rows():
        found = [each for text in texts if (each := recognise(0, text or ""))]
        if len(found) == len(columns) > 1 and not all(map(_alike, found, columns)):
            raise InputError(
                f"{table.place} {line} is another header, with other columns or units. Split the file there."
            )


def _alike(new: Column, old: Column) -> bool:
    same_unit = not new.unit or unit_of(new.role, new.unit) == unit_of(old.role, old.unit)
    return (new.role, new.number) == (old.role, old.number) and same_unit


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
        if (
            days.head(9).str.contains(r"^\d+[-/.]\w+[-/.]\d+$|^\w+\.? \w+\.?,? \d{4}$").any()
        ):  # the date and the clock are in two columns
            return days + " " + stamps
    return stamps


def _form(stamps: pl.Series, comma: bool) -> str:
    counts = {form: _times(stamps.head(2000), form, comma).count() for form in ("numbers", "h:m:s", "dates")}
    form = max(counts, key=counts.__getitem__) if any(counts.values()) else ""
    two_fields = form == "h:m:s" and 2 * stamps.head(2000).str.contains(values.TWO_FIELDS).sum() > counts[form]
    return "h:m" if two_fields else form


def _times(stamps: pl.Series, form: str, comma: bool) -> pl.Series:
    if form == "dates":
        return values.as_dates(stamps.cast(pl.String))
    if form in ("h:m:s", "h:m"):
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
