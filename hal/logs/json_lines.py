"""Reads JSON Lines, or one JSON list of objects, as a table with a column for each key."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import polars as pl

from cells.support.errors import InputError
from hal.logs import clock
from hal.logs.layout import layout_of_names
from hal.logs.options import ReadOptions
from hal.logs.table import Table, whole

_MOST_VALUES, _MOST_LIST_CHARACTERS, _DEEPEST = 2 * 10**7, 10**8, 6


def read_json_table(pieces: Iterable[str], options: ReadOptions) -> Table:
    """`pieces` are whole lines of text."""
    columns: dict[str, dict[int, str]] = {}
    broken: list[int] = []
    lines, values = list[int](), 0
    for line, record in _records(iter(pieces), broken):
        for key, value in _flattened("", record, _DEEPEST):
            columns.setdefault(key, {})[len(lines)], values = value, values + 1
        lines.append(line)
        if max(values, len(columns) * len(lines)) > _MOST_VALUES:
            raise InputError(f"it holds over {_MOST_VALUES:,} values, which is the most for JSON. Split it.")
    layout = layout_of_names(list(columns), options)
    rows = range(len(lines))
    frame = pl.DataFrame(
        [pl.Series(f"#{n}", [*map(each.get, rows)], pl.String) for n, each in enumerate(columns.values())]
    )
    table = Table("JSON", layout, whole([(frame, 1)]), place="object", lacks_times=True)
    if broken:
        table.warnings.append(f"there is no JSON object in {clock.listed('line', broken)}, which is left out.")
    return table


def _records(pieces: Iterator[str], broken: list[int]) -> Iterator[tuple[int, Any]]:
    first = next(pieces, "")
    if first.lstrip().startswith("["):
        for piece in pieces:
            if len(first := first + piece) > _MOST_LIST_CHARACTERS:
                raise InputError("it is one JSON list of over 100 MB. Save it as JSON Lines, with one object a line.")
        try:
            yield from ((n, each) for n, each in enumerate(json.loads(first), 1) if isinstance(each, dict))
        except (ValueError, RecursionError) as error:
            raise InputError(f"it begins like JSON, but is damaged at line {getattr(error, 'lineno', 1)}.") from None
        return
    lines = (line for piece in chain([first], pieces) for line in piece.removesuffix("\n").split("\n"))
    for number, line in enumerate(lines, start=1):
        try:
            record = json.loads(line.strip().removesuffix(",")) if line.strip() else {}
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            broken.append(number)
        elif record:
            yield number, record


def _flattened(name: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, item in (value.items() if isinstance(value, dict) else enumerate(value, 1)) if depth else ():
            yield from _flattened(f"{name} {key}".strip(), item, depth - 1)
    elif value is not None:
        yield name, str(value).encode(errors="replace").decode()
