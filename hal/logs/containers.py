"""Opens a file by what it holds, whatever it is called."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cells.support.errors import InputError, unknown
from hal.logs.layout import Layout, NoHeader, find_header
from hal.logs.options import ReadOptions
from hal.logs.table import Table, whole
from hal.logs.text_table import read_text_table

_MOST_BYTES = 4 * 10**9
_MOST_UNPACKED_BYTES = 10**9  # of a workbook or a MATLAB file, which are read whole
_MOST_VALUES = 5 * 10**8
_HEADER_ROWS = 200


def open_table(path: Path, options: ReadOptions) -> Table:
    if not path.is_file():
        raise InputError("it is a folder or a device, not a file." if path.exists() else "there is no such file.")
    _require_size(path.stat().st_size, _MOST_BYTES)
    with path.open("rb") as file:
        mark = file.read(16)
    if mark.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, options)
    if mark.startswith(b"MATLAB "):
        return _matlab(path, options)
    if options.sheet is not None:
        raise InputError("it has no sheets to choose from (--sheet).")
    return _parquet(path, options) if mark.startswith(b"PAR1") else read_text_table(path, options)


def _require_size(size: int, most: int) -> None:
    if size > most:
        raise InputError(f"it holds {size / 1e9:.1f} GB, and a log of its kind may hold {most / 1e9:g}. Split it.")


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"it begins like {kind}, but cannot be read as one: {str(error).partition(chr(10))[0]:.120}"
        ) from None


def _layout(headings: list[str], options: ReadOptions) -> Layout:
    if (layout := Layout.of(headings, options)).lacks(options.profile):
        raise NoHeader(layout, options)
    return find_header([(0, headings)], options)[1]


def _parquet(path: Path, options: ReadOptions) -> Table:
    with _reading("a Parquet file"):
        scan = pl.scan_parquet(path, glob=False)
        layout = _layout(scan.collect_schema().names(), options)
        if scan.select(pl.len()).collect().item() * len(layout.columns) > _MOST_VALUES:
            raise InputError(f"it holds over {_MOST_VALUES:,} values. Split it.")
        used = {column.index for column in layout.columns} | {0}
        kept = [
            pl.nth(index) if index in used else pl.lit(None).alias(f"#{index}") for index in range(len(layout.headings))
        ]
        return Table("Parquet", layout, whole([(scan.select(kept).collect(), 1)]))


def _workbook(path: Path, options: ReadOptions) -> Table:
    import fastexcel

    with _reading("a workbook"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _require_size(sum(part.file_size for part in archive.infolist()), _MOST_UNPACKED_BYTES)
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


def _matlab(path: Path, options: ReadOptions) -> Table:
    from scipy.io import loadmat

    _require_size(path.stat().st_size, _MOST_UNPACKED_BYTES)
    with _reading("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        try:
            content = loadmat(str(path), simplify_cells=True, appendmat=False)
        except NotImplementedError:
            raise InputError("it is in MATLAB's format 7.3. Save it again with -v7.") from None
    frames = {name: frame for name, struct in _structs("", content) if (frame := _arrays(struct)).width}
    logs = [name for name, frame in frames.items() if not Layout.of(frame.columns, options).lacks(options.profile)]
    if options.sheet is not None and options.sheet not in logs:
        raise unknown("struct", options.sheet, logs)
    if options.sheet is None and len(logs) > 1:
        raise InputError(f"it holds several logs. Choose one (--sheet NAME) of {', '.join(logs):.300}.")
    if not frames:
        raise NoHeader(None, options)
    name = options.sheet or (logs[0] if logs else max(frames, key=lambda each: frames[each].width))
    return Table(f"MATLAB {name}".strip(), _layout(frames[name].columns, options), whole([(frames[name], 1)]))


def _structs(name: str, value: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if isinstance(value, Mapping):
        yield name, value
        for key, item in value.items():
            yield from _structs(f"{name}.{key}".lstrip("."), item)
    elif isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _structs(f"{name}({number})", item)


def _arrays(struct: Mapping[str, Any]) -> pl.DataFrame:
    """A struct's longest arrays of numbers. A matrix gives numbered columns."""
    arrays = {
        key: each
        for key, each in struct.items()
        if isinstance(each, np.ndarray) and each.dtype.kind in "fiu" and each.size
    }
    rows = max((max(each.shape) for each in arrays.values() if each.ndim == 1), default=0)
    columns = {key: each.astype(float) for key, each in arrays.items() if each.shape == (rows,)}
    for key, each in arrays.items():
        if each.ndim == 2 and rows in each.shape and min(each.shape) <= 1000:
            for number, values in enumerate(each.T if len(each) == rows else each, start=1):
                columns[f"{key}_{number}"] = values.astype(float)
    return pl.DataFrame(columns)
