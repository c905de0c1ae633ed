"""Turns a column's text into numbers, spans of time or dates. What is none of these becomes null."""

from contextlib import suppress
from itertools import product

import polars as pl

NO_READING = (
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "---",
    "unavailable",
    "unknown",
    "undefined",
)
_SPAN = r"(?i)^:?(?:(\d+)\s*(?:d|days?,?|-|\.|:)\s*)?(\d+):(\d\d?):(\d\d?)(?:[.,:](\d+))?$"
_MINUTES = r"^(\d+):(\d\d[.,]\d+)$"
TWO_FIELDS = r"^\d+:\d\d$"  # hours and minutes, or minutes and seconds
_HALF_DAY = r"(?i)\s*([ap])\.? ?m\.?$"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_SUMMER = r" (?:[ECMP]DT|AKDT|[CEW]EST|MESZ|BST|A[CE]DT|NZDT)\b"
# Other ways to write a date, each with how to put it as day-month-year or year-month-day.
_DATE_FORMS = (
    (r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +", ""),
    (r" (?:[A-Z]{1,3}[DS]?T|UTC|MES?Z)\b", ""),
    (rf"(?i)^{_MONTH} +(\d\d?) (\d\d?:\S+) (\d{{4}})$", "$2-$1-$4 $3"),
    (rf"(?i)^{_MONTH} +(\d\d?),? (\d{{4}}),? (?:at )?", "$2-$1-$3 "),
    (rf"(?i)^(\d\d?)\.? {_MONTH},? (\d{{4}}),? ", "$1-$2-$3 "),
    (r"^(\d{4})(\d\d)(\d\d)[ T_-](\d\d):?(\d\d):?(\d\d)", "$1-$2-$3 $4:$5:$6"),
    (r"^(\d+[-/.]\d+[-/.]\d+)(?:_|, |-)(\d\d?)[-:.](\d\d)[-:.](\d\d)", "$1 $2:$3:$4"),
    (r"(:\d\d:\d\d):(\d{3})$", "$1.$2"),
    (r"(?i)(\d)\s*([ap])\.? ?m\.?$", "$1 ${2}m"),
    (r"(\d) ([-+]\d\d:?\d\d)$", "$1$2"),
)
DATE = r"^\d{1,4}[-/. ]\w{1,3}[-/. ]\d{1,4}[ T]+\d\d?:\d\d"
_DAYS = ("%Y-%m-%d", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%d-%b-%y", "%d-%b-%Y")
_CLOCKS = ("%H:%M:%S%.f", "%I:%M:%S%.f %p", "%H:%M:%S%.f%#z", "%H:%M", "%I:%M %p")


def _grouped(mark: str, point: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{point}]\d*)?$"


def has_decimal_commas(text: pl.Series, separator: str, millivolts: bool) -> bool:
    """By the numbers that can be read only one way. Failing those, 3,900 mV is thousands, or the separator tells."""
    text = text.str.replace(r"\s*[^\d\s.,:+-][^\d]*$", "")
    commas, points = (text.filter(text.str.contains(rf"^[-+\d.,]*[{mark}]\d[-+\d.,eE]*$")) for mark in ",.")
    sure_comma = not commas.str.contains(_grouped(",", ".")).all()
    sure_point = not points.str.contains(_grouped(".", ",")).all()
    if sure_comma != sure_point:
        return sure_comma
    if millivolts and not sure_comma and bool(len(commas)) != bool(len(points)):
        return len(points) > 0 and separator != ","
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
    """From `27:03:05.2`, `1d 03:03:05.2`, `03:05.2`, `3:03:05 PM` or, as hours and minutes, `03:05`."""
    half = text.str.extract(_HALF_DAY).str.to_lowercase()
    text = text.str.replace(_HALF_DAY, "").str.replace(TWO_FIELDS, "$0:00")
    parts = text.str.replace(_MINUTES, "0:$1:$2").str.extract_groups(_SPAN).struct.unnest()
    days, hours, minutes, seconds = (part.cast(pl.Float64) for part in parts.get_columns()[:4])
    hours = (hours % 12 + 12 * (half == "p").cast(pl.Float64)).fill_null(hours)
    share = ("0." + parts.get_columns()[4]).cast(pl.Float64).fill_null(0)
    return days.fill_null(0) * 86400 + hours * 3600 + minutes * 60 + seconds + share


def as_dates(text: pl.Series) -> pl.Series:
    """In a form that `DATE` matches, or else null. A time in a zone's summer time ends in `S`."""
    if not text.head(50).drop_nulls().str.contains(DATE + r"(:\d\d([.,]\d+)?)?Z?$").all():
        summer = text.str.contains(_SUMMER).cast(pl.String).replace({"true": "S", "false": ""})
        for pattern, replacement in _DATE_FORMS:
            text = text.str.replace(pattern, replacement)
        text = text + summer
    return text.set(~text.str.contains(DATE).fill_null(False), None)


def dates_s(text: pl.Series) -> pl.Series | None:
    """Seconds from the first. Where day and month can be swapped, the reading that runs on most evenly wins."""
    summer_s, text = 3600 * text.str.ends_with("S").cast(pl.Float64), text.str.strip_suffix("S")
    text = text.str.replace(r"^(\w+)[-/. ](\w+)[-/. ](\d+)[ T]+", "$1-$2-$3 ").str.replace(r"(:\d\d),", "$1.")
    readings = []
    for form in map(" ".join, product(_DAYS, _CLOCKS)):
        with suppress(pl.exceptions.PolarsError):
            text.head(1).str.to_datetime(form)
            micros = text.str.to_datetime(form, time_unit="us").dt.epoch("us")
            readings.append((micros - micros[0]) / 1e6 - (summer_s - summer_s[0]))
    return min(readings, key=lambda seconds: seconds.diff().abs().sum(), default=None)
