"""Turns the options about a log into keywords of `hal.read_log`."""

from typing import Any

from cells import InputError


def log_options(
    columns: list[str] | None, units: list[str] | None, positive: str | None, sheet: str | None
) -> dict[str, Any]:
    named: dict[str, list[str]] = {}
    for role, heading in _pairs("--column", columns, "voltage=U1"):
        named.setdefault(role, []).append(heading)
    return {
        "columns": named,
        "units": dict(_pairs("--unit", units, "current=mA")),
        "positive": positive,
        "sheet": sheet,
    }


def _pairs(option: str, given: list[str] | None, example: str) -> list[tuple[str, str]]:
    parts = [text.partition("=") for text in given or ()]
    for key, _, value in parts:
        if not value.strip():
            raise InputError(f"{option} {key!r}: write it as in {option} {example}.")
    return [(key.strip(), value.strip()) for key, _, value in parts]
