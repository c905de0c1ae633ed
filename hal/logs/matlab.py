"""Reads the log in a MATLAB file."""

import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cells.support.errors import InputError, unknown
from hal.logs.archives import MOST_UNPACKED_BYTES, require_size
from hal.logs.layout import Layout, NoHeader, layout_of_names
from hal.logs.options import ReadOptions
from hal.logs.table import Table, reading, whole

_MOST_VALUES = 5 * 10**7  # of a log's own columns, which become 64-bit and are copied as they are read
_COMPRESSED, _PIECE = 15, 2**22


def read_matlab(path: Path, options: ReadOptions) -> Table:
    from scipy.io import loadmat

    require_size(path.stat().st_size, MOST_UNPACKED_BYTES)
    with reading("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        _require_small_unpacked(path)
        try:
            content = loadmat(str(path), simplify_cells=True, appendmat=False)
        except NotImplementedError:
            raise InputError("it is in MATLAB's format 7.3. Save it again with -v7.") from None
    frames = {name: frame for name, each in _structs("", content) if (frame := _arrays(each)).width}
    logs = [name for name, frame in frames.items() if not Layout.of(frame.columns, options).lacks(options.profile)]
    if options.sheet is not None and options.sheet not in logs:
        raise unknown("struct", options.sheet, logs)
    if options.sheet is None and len(logs) > 1:
        raise InputError(f"it holds several logs. Choose one (--sheet NAME) of {', '.join(logs[:40])}.")
    if not frames:
        raise NoHeader(None, options)
    name = options.sheet or (logs[0] if logs else max(frames, key=lambda each: frames[each].width))
    return Table(f"MATLAB {name}".strip(), layout_of_names(frames[name].columns, options), whole([(frames[name], 1)]))


def _structs(name: str, value: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if isinstance(value, Mapping):
        yield name, value
        for key, item in value.items():
            yield from _structs(f"{name}.{key}".lstrip("."), item)
    elif isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _structs(f"{name}({number})", item)


def _arrays(fields: Mapping[str, Any]) -> pl.DataFrame:
    """A struct's longest arrays of numbers. A matrix gives numbered columns."""
    arrays = {
        key: each
        for key, each in fields.items()
        if isinstance(each, np.ndarray) and each.dtype.kind in "fiu" and each.size
    }
    rows = max((max(each.shape) for each in arrays.values() if each.ndim == 1), default=0)
    if sum(each.size for each in arrays.values() if rows in each.shape) > _MOST_VALUES:
        raise InputError(f"a struct in it holds over {_MOST_VALUES:,} values. Split it, or save it as Parquet.")
    columns = {key: each.astype(float, copy=False) for key, each in arrays.items() if each.shape == (rows,)}
    for key, each in arrays.items():
        if each.ndim == 2 and rows in each.shape and min(each.shape) <= 1000:
            for number, values in enumerate(each.T if len(each) == rows else each, start=1):
                columns[f"{key}_{number}"] = values.astype(float)
    return pl.DataFrame(columns)


def _require_small_unpacked(path: Path) -> None:
    """Each variable is compressed on its own, so the file's size says little."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + size, zlib.decompressobj()
            while kind == _COMPRESSED and (data := stream.unconsumed_tail or file.read(min(_PIECE, end - file.tell()))):
                total += len(stream.decompress(data, _PIECE))
                require_size(total, MOST_UNPACKED_BYTES)
            file.seek(end)
