"""Reads the numbers in one printed line. A line that does not wholly fit its form gives None."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

# No pattern here may match one text in many ways, or a long line of noise would take minutes.
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_VALUE = rf"{_NUMBER}|(?i:[-+]?(?:nan|inf|ovf|null))"  # an Arduino prints these for what it cannot
_UNIT = r"[mu]?[VA]|[mu]?s|(?:°|deg|\*)?[CF]|K|m?W|m?Ah|%"
# What lies between one label's colon and the next one's.
_PIECE = re.compile(rf"(?:({_VALUE}) ?({_UNIT})?|[A-Za-z_]+)(?:[\s,;|]+([^\W\d][^:=,;|]*)?)?")


class Line(NamedTuple):
    numbers: dict[str, float]
    units: dict[str, str]


def _number(text: str) -> float:
    return float(text) if re.fullmatch(_NUMBER, text, re.ASCII) else math.nan


def read_columns(text: str, columns: int) -> Line | None:
    fields = re.split(r"(?<!\s)\s*[,;]\s*|[,;]\s*|\t| +", text.strip(" \t"))
    if len(fields) == columns + 1 and not fields[-1]:
        fields.pop()
    if len(fields) != columns or not any(re.fullmatch(_NUMBER, field) for field in fields):
        return None
    return Line({str(place): _number(field) for place, field in enumerate(fields, start=1)}, {})


def read_labelled(text: str) -> Line | None:
    label, *pieces = re.split("[:=]", text)
    line = Line({}, {})
    for place, piece in enumerate(map(str.strip, pieces), start=1):
        # In "v:3.7 A:2" the A is a label. Only at the end of the line, or before a label, can it be a unit.
        match = _PIECE.fullmatch(piece)
        if match and match[2] and not match[3] and place < len(pieces) and piece[match.start(2) - 1] == " ":
            value, unit, next_label = match[1], None, match[2]
        elif match:
            value, unit, next_label = match.groups()
        if not match or bool(next_label) != (place < len(pieces)) or label.strip() in line.numbers:
            return None
        line.numbers[label.strip()] = _number(value or "")
        if unit:
            line.units[label.strip()] = unit.replace("*", "°")
        label = next_label or ""
    return line if pieces else None


def read_json(text: str) -> Line | None:
    """Nested names are joined by dots, and a list's entries are numbered from 1: "cells.1"."""
    try:
        mended = re.sub(r"(?i)(?<=[:,\[]) ?-?(nan|inf|ovf)(?= ?[,}\]])", "null", text[text.index("{") :])
        values = dict(_flattened(json.JSONDecoder().raw_decode(mended)[0], ""))
        # True and false serve as flags. Their "unit" keeps them from passing for a reading.
        flags = {name: "flag" for name, value in values.items() if isinstance(value, bool)}
        return Line({name: _json_number(value) for name, value in values.items()}, flags)
    except (ValueError, RecursionError, OverflowError):
        return None


def _json_number(value: Any) -> float:
    return _number(value) if isinstance(value, str) else math.nan if value is None else float(value)


def _flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            yield from _flattened(item, f"{name}.{key}" if name else str(key))
    else:
        yield name, value
