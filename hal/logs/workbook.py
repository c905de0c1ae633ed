"""Reads the log in a workbook."""

import re
import zipfile
from pathlib import Path

import polars as pl

from cells.support.errors import InputError, unknown
from hal.logs.archives import MOST_UNPACKED_BYTES, require_size
from hal.logs.layout import Layout, NoHeader, find_header
from hal.logs.options import ReadOptions
from hal.logs.table import Table, reading, whole

_HEADER_ROWS = 200
_MOST_CELLS = 3 * 10**7  # from A1 to the furthest value: the library sets memory aside for them all
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def read_workbook(path: Path, options: ReadOptions) -> Table:
    import fastexcel

    with reading("a workbook"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                require_size(sum(part.file_size for part in archive.infolist()), MOST_UNPACKED_BYTES)
                for name in archive.namelist():
                    if re.search(r"worksheets/[^/]+\.xml$", name):
                        _require_compact(archive, name)
        book = fastexcel.read_excel(path.read_bytes())
        if options.sheet not in (None, *book.sheet_names):
            raise unknown("sheet", str(options.sheet), book.sheet_names)
        found, refusal = {}, NoHeader(None, options)
        for name in book.sheet_names if options.sheet is None else [options.sheet]:
            frame = pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string"))
            try:
                found[name] = _sheet(frame, options)
            except NoHeader as error:
                refusal = error if error.nearest else refusal
    if not found:
        raise refusal
    # A summary sheet has the same quantities and fewer rows. A long test goes on in sheets named like its first.
    layout = max(found.values(), key=lambda sheet: len(sheet[1]))[0]
    alike = [name for name, sheet in found.items() if sheet[0].headings == layout.headings]
    stem = re.sub(r"(?<=\d)_1$", "", alike[0]) + "_"
    names = [name for name in alike if name == alike[0] or name.startswith(stem)]
    table = Table(
        f"workbook, sheet {', '.join(names)}", layout, whole([found[name][1:3] for name in names]), found[names[0]][3]
    )
    if others := [name for name in alike if name not in names]:
        table.warnings.append(f"only the sheet {names[0]} is read. {', '.join(others)} can be chosen (--sheet).")
    for name in [each for each in book.sheet_names if each not in found and options.sheet is None]:
        if name.startswith(stem) or "temp" in name.lower():
            table.warnings.append(f"the sheet {name} is not read, since it lacks a time, a current and a voltage.")
    return table


def _sheet(frame: pl.DataFrame, options: ReadOptions) -> tuple[Layout, pl.DataFrame, int, str]:
    rows = [[entry or "" for entry in row] for row in frame.head(_HEADER_ROWS).rows()]
    last, layout = find_header(enumerate(rows), options)
    preamble = "\n".join(" ".join(row) for row in rows[:last])
    if with_units := layout.with_units(rows[min(last + 1, len(rows) - 1)], options) if last + 1 < len(rows) else None:
        layout, last = with_units, last + 1
    return layout, frame[last + 1 :], last + 2, preamble


def _require_compact(archive: zipfile.ZipFile, name: str) -> None:
    furthest, last_row, rest = b"A", 1, b""
    with archive.open(name) as file:
        while piece := file.read(2**22):
            if cells := _FILLED_CELL.findall(rest + piece):
                letters, rows = zip(*cells, strict=True)
                furthest = max({furthest, *letters}, key=lambda each: (len(each), each))
                last_row = max(last_row, *map(int, set(rows)))
            rest = piece[-200:]
    columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(furthest)))
    if columns * last_row > _MOST_CELLS:
        raise InputError(
            f"a sheet has values as far as column {furthest.decode()} and row {last_row:,}, and may span "
            f"{_MOST_CELLS:,} cells. Delete any stray value out there, or save the sheet as CSV."
        )
