"""A sweep's folder: what it is of, and each case's result as it comes in."""

import json
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bms.record.folder import require_unused, to_json
from bms.record.line_file import whole_lines_end
from cells import InputError
from cells.support.files import read_text, write_atomically

STUDY, CASES, RESULTS = "study.json", "cases.jsonl", "results.csv"
_FORMAT = 1


class Journal:
    def __init__(self, folder: Path, heading: Mapping[str, Any]) -> None:
        """Start a folder, or go on with one of the same study. `heading` has the study's `fingerprint`."""
        self._path, heading = folder / CASES, {"format": _FORMAT, "version": version("bms-emulator"), **heading}
        if not (folder / STUDY).exists():
            require_unused(folder)
            folder.mkdir(parents=True, exist_ok=True)
            write_atomically(folder / STUDY, to_json(heading, indent=2) + "\n")
        elif any(read_heading(folder).get(key) != heading[key] for key in ("fingerprint", "version")):
            raise InputError(
                f"{folder} holds the results of another study or release, or of this study before it or its files "
                "were changed. Name a new folder (--out)."
            )
        with self._path.open("a+b") as file:  # a kill may have left half a line
            file.truncate(whole_lines_end(file))

    def finished(self) -> set[int]:
        """A case that ended in an error is tried again."""
        return {row["case"] for row in read_rows(self._path.parent) if row["status"] != "error"}

    def add(self, row: Mapping[str, Any]) -> None:
        with self._path.open("ab") as file:
            file.write(to_json(row).encode() + b"\n")


def read_heading(folder: Path) -> dict[str, Any]:
    try:
        heading = dict(json.loads(read_text(folder / STUDY)))
    except (ValueError, TypeError):
        raise InputError(f"{folder / STUDY} is damaged, or is not a sweep's.") from None
    if heading.get("format") != _FORMAT:
        raise InputError(f"{folder} has format {heading.get('format')}, and this release reads {_FORMAT}. Upgrade it.")
    return heading


def read_rows(folder: Path) -> Iterator[dict[str, Any]]:
    with (folder / CASES).open("rb") as file:
        for number, line in enumerate(file, start=1):
            try:
                yield from [json.loads(line)] if line.endswith(b"\n") else ()
            except ValueError:
                raise InputError(f"{folder / CASES}: line {number} is damaged. Delete that line.") from None
