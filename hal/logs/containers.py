"""Opens a file by what it holds, whatever it is called."""

import zipfile
from pathlib import Path

import polars as pl

from cells.support.errors import InputError
from hal.logs.archives import MOST_UNPACKED_BYTES, require_size
from hal.logs.layout import layout_of_names
from hal.logs.long_form import pivoted
from hal.logs.matlab import read_matlab
from hal.logs.neware import read_neware
from hal.logs.options import ReadOptions
from hal.logs.table import Table, reading, whole
from hal.logs.text_table import read_text_table
from hal.logs.workbook import read_workbook

_MOST_BYTES = 4 * 10**9
_MOST_VALUES = 5 * 10**8


def open_table(path: Path, options: ReadOptions) -> Table:
    """A `sheet` such as `Battery=1` chooses rows, and is no name of a sheet."""
    heading, equals, value = (options.sheet or "").partition("=")
    table = _open(path, options.model_copy(update={"sheet": None}) if equals else options)
    table = table.rows_where(heading, value) if equals else table
    return pivoted(table, options) if table.layout.is_long(options.profile) else table


def _open(path: Path, options: ReadOptions) -> Table:
    require_size(path.stat().st_size, _MOST_BYTES)
    with path.open("rb") as file:
        mark = file.read(200)
    if mark.startswith(b"NEWARE") and b"\0" in mark:
        return read_neware(path, ".nda", options)
    if mark.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "data.ndc" in archive.namelist():
                require_size(sum(part.file_size for part in archive.infolist()), MOST_UNPACKED_BYTES)
                return read_neware(path, ".ndax", options)
    if mark.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(path, options)
    if mark.startswith(b"MATLAB "):
        return read_matlab(path, options)
    if options.sheet is not None:
        raise InputError("it has no sheets to choose from. To choose one battery's rows, write --sheet COLUMN=VALUE.")
    return _parquet(path, options) if mark.startswith(b"PAR1") else read_text_table(path, options)


def _parquet(path: Path, options: ReadOptions) -> Table:
    with reading("a Parquet file"):
        scan = pl.scan_parquet(path, glob=False)
        layout = layout_of_names(scan.collect_schema().names(), options)
        if scan.select(pl.len()).collect().item() * len(layout.columns) > _MOST_VALUES:
            raise InputError(f"it holds over {_MOST_VALUES:,} values. Split it.")
        used = {0, *(column.index for column in layout.columns), *layout.long_form()}
        kept = [
            pl.nth(index) if index in used else pl.lit(None).alias(f"#{index}") for index in range(len(layout.headings))
        ]
        return Table("Parquet", layout, whole([(scan.select(kept).collect(), 1)]))
