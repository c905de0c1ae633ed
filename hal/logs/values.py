"""Turns a column's text into numbers, spans of time or dates. What is none of these becomes null."""

from contextlib import suppress
from itertools import product

import polars as pl

NO_READING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--")
_SPAN = r"(?i)^:?(?:(\d+)\s*(?:d|days?,?|-|\.|:)\s*)?(\d+):(\d\d?):(\d\d?)(?:[.,:](\d+))?$"
_MINUTES = r"^(\d+):(\d\d[.,]\d+)$"
DATE = r"^\d{1,4}[-/. ]\w{1,3}[-/. ]\d{1,4}[ T]+\d\d?:\d\d"
_DAYS = ("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%d-%b-%y", "%d-%b-%Y")
_CLOCKS = ("%H:%M:%S%.f", "%I:%M:%S%.f %p", "%H:%M:%S%.f%#z", "%H:%M", "%I:%M %p")


def _grouped(mark: str, point: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{point}]\d*)?$"


def has_decimal_commas(text: pl.Series, separator: str) -> bool:
    """By the numbers that can be read only one way, and failing those, by the separator."""
    commas, points = (text.filter(text.str.contains(rf"^[-+\d.,]*[{mark}]\d[-+\d.,eE]*$")) for mark in ",.")
    sure_comma = not commas.str.contains(_grouped(",", ".")).all()
    sure_point = not points.str.contains(_grouped(".", ",")).all()
    if sure_comma != sure_point:
        return sure_comma
    return len(commas) > 0 and (not len(points) or separator == ";")


def numbers(text: pl.Series, decimal_comma: bool) -> pl.Series:
    if text.dtype != pl.String:
        return text.cast(pl.Float64, strict=False)
    if (
        not decimal_comma
        and (plain := text.cast(pl.Float64, strict=False)).null_count() <= (text == "").sum() + text.null_count()
    ):
        return plain
    mark, point = ".," if decimal_comma else ",."
    marks = mark + " '\u00a0\u202f\u2019"
    entry = pl.first().str.replace("\u2212", "-", literal=True)
    entry = (
        pl.when(entry.str.contains(_grouped(marks, point)))
        .then(entry.str.replace_all(f"[{marks}]", ""))
        .otherwise(entry)
    )
    return (
        text.to_frame().select(entry.str.replace(point, ".", literal=True).cast(pl.Float64, strict=False)).to_series()
    )


def spans_s(text: pl.Series) -> pl.Series:
    """From `27:03:05.2`, `1d 03:03:05.2` or `03:05.2`."""
    parts = text.str.replace(_MINUTES, "0:$1:$2").str.extract_groups(_SPAN).struct.unnest()
    days, hours, minutes, seconds = (part.cast(pl.Float64) for part in parts.get_columns()[:4])
    share = ("0." + parts.get_columns()[4]).cast(pl.Float64).fill_null(0)
    return days.fill_null(0) * 86400 + hours * 3600 + minutes * 60 + seconds + share


def dates_s(text: pl.Series) -> pl.Series | None:
    """Seconds from the first. Where day and month can be swapped, the reading that runs on most evenly wins."""
    text = text.str.replace(r"^(\w+)[-/. ](\w+)[-/. ](\d+)[ T]+", "$1-$2-$3 ").str.replace(r"(:\d\d),", "$1.")
    readings = []
    for form in map(" ".join, product(_DAYS, _CLOCKS)):
        with suppress(pl.exceptions.PolarsError):
            text.head(1).str.to_datetime(form)
            micros = text.str.to_datetime(form, time_unit="us").dt.epoch("us")
            readings.append((micros - micros[0]) / 1e6)
    return min(readings, key=lambda seconds: seconds.diff().abs().sum(), default=None)
