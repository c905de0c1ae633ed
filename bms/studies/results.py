"""Tables of results, one row for each case or trial."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from bms.record.folder import to_json
from cells.support.files import replacing


def tidy(rows: Iterable[Mapping[str, Any]]) -> pl.DataFrame:
    """A column that is not all numbers is text."""
    columns: dict[str, list[Any]] = {}
    for count, row in enumerate(rows):
        for key in (*columns, *(key for key in row if key not in columns)):
            (columns[key] if key in columns else columns.setdefault(key, [None] * count)).append(row.get(key))
    return pl.DataFrame([_column(name, values) for name, values in columns.items()])


def _column(name: str, values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int}:
        return pl.Series(name, values, pl.Int64)
    if all(issubclass(kind, float) or kind is int for kind in kinds):
        return pl.Series(name, values, pl.Float64).fill_nan(None)
    return pl.Series(
        name, [each if each is None or isinstance(each, str) else to_json(each) for each in values], pl.String
    )


def write_table(table: pl.DataFrame, path: Path) -> None:
    texts = [
        pl.Series(name, list(map(_as_text, table[name])), pl.String) for name in table.select(pl.col(pl.String)).columns
    ]
    with replacing(path) as file:
        table.with_columns(texts).rename(lambda name: _as_text(name) or "").write_csv(file)


def _as_text(text: str | None) -> str | None:
    """A control character is spelt out. What a spreadsheet would run as a formula gets an apostrophe in front."""
    if text is None:
        return None
    text = "'" * text.startswith(tuple("=+-@\t\r")) + text
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]", lambda match: ascii(match[0])[1:-1], text
    )
