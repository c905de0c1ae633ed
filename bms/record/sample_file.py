"""Reads a run's `samples.csv` a piece at a time."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms.record.line_file import LineFile, Lines
from bms.record.table import Block
from cells.support.arrays import Floats
from cells.support.errors import InputError

_BYTES_AT_A_TIME = 2**24
_NUMBER = rb"-?\d++(?:\.\d++)?(?:e[-+]?\d++)?"
_ROW = re.compile(rb"%b(?:,(?:%b)?)*+\r?\n" % (_NUMBER, _NUMBER))


class SampleFile(LineFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = self.between(0, 1).text
        self.columns, self.start = next(csv.reader([header.decode(errors="replace")]), []), len(header)
        if self.columns[:2] != ["time_s", "current_a"]:
            raise InputError(f"{path} is not a run's record: it does not begin with time_s and current_a.")
        self._groups: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            self._groups.setdefault(re.sub(r"_\d+$", "", column), []).append(index)

    def pieces(self) -> Iterator[Lines]:
        end = self.end()
        for start in range(self.start, end, _BYTES_AT_A_TIME):
            if (lines := self.between(start, min(start + _BYTES_AT_A_TIME, end))).text:
                yield lines

    def rows(self, lines: Lines) -> Floats:
        import polars as pl  # slow to import, and a run with no folder does without it

        schema = {str(index): pl.Float64 for index in range(len(self.columns))}
        try:
            rows = pl.read_csv(io.BytesIO(lines.text), has_header=False, schema=schema).to_numpy()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{self.path} is damaged: {str(error).splitlines()[0]}.") from None
        if len(rows) != len(lines.positions) or not np.isfinite(rows[:, 0]).all():
            raise InputError(f"{self.path} is damaged: a row has no time.")
        return rows

    def block(self, rows: Floats) -> Block:
        """Each group of columns, as (rows, columns)."""
        return {name: rows[:, columns] for name, columns in self._groups.items()}

    def sound(self, lines: Lines) -> Lines:
        """Without any damaged row, such as a power cut may leave."""
        each = io.BytesIO(lines.text).readlines()
        kept = [n for n, line in enumerate(each) if line.count(b",") == len(self.columns) - 1 and _ROW.fullmatch(line)]
        return Lines(lines.positions[kept], b"".join(each[n] for n in kept))

    def _time_of(self, line: bytes) -> float:
        return float(line.partition(b",")[0])
