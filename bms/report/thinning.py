"""Reads a run's samples a piece at a time, and thins them to what a screen can show without losing a peak."""

import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from bms.record.table import Block
from cells.support.arrays import Floats
from cells.support.errors import InputError

_VALUES_AT_A_TIME = 2**21


class SampleFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with path.open("rb") as file:
                self.columns = next(csv.reader([file.readline().decode(errors="replace")]), [])
                # Only whole lines count: a killed run may end on half of one.
                self.rows = sum(piece.count(b"\n") for piece in iter(lambda: file.read(2**20), b""))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}.") from None
        if self.columns[:2] != ["time_s", "current_a"]:
            raise InputError(f"{path} is not a run's record: it does not begin with time_s and current_a.")
        self._groups: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            self._groups.setdefault(re.sub(r"_\d+$", "", column), []).append(index)

    def blocks(self, multiple_of: int) -> Iterator[Block]:
        """Each group of columns as (rows, columns). Only the last block may have another number of rows."""
        for rows in self.row_blocks(multiple_of):
            yield {name: rows[:, columns] for name, columns in self._groups.items()}

    def row_blocks(self, multiple_of: int = 1) -> Iterator[Floats]:
        import polars as pl  # slow to import, and a run with no folder does without it

        size = multiple_of * max(1, _VALUES_AT_A_TIME // len(self.columns) // multiple_of)
        schema = {str(index): pl.Float64 for index in range(len(self.columns))}
        with self._path.open("rb") as file:
            lines = islice(file, 1, 1 + self.rows)
            while text := b"".join(islice(lines, size)):
                try:
                    yield pl.read_csv(io.BytesIO(text), has_header=False, schema=schema).to_numpy()
                except pl.exceptions.PolarsError as error:
                    raise InputError(f"{self._path} is damaged: {str(error).splitlines()[0]}.") from None


def _in_buckets(values: Floats, size: int) -> Floats:
    padding = np.full((-len(values) % size, *values.shape[1:]), math.nan)
    return np.concatenate([values, padding]).reshape(-1, size, *values.shape[1:])


class Line:
    """Keeps the lowest and the highest point of every `size` samples."""

    def __init__(self, size: int) -> None:
        self._size, self._pieces = size, [np.empty((2, 0))]

    def add(self, time_s: Floats, values: Floats) -> None:
        buckets = _in_buckets(values, self._size)
        lowest = np.where(np.isnan(buckets), np.inf, buckets).argmin(axis=1)
        highest = np.where(np.isnan(buckets), -np.inf, buckets).argmax(axis=1)
        rows = np.unique(np.arange(len(buckets)) * self._size + np.array([lowest, highest]))
        self._pieces.append(np.array([time_s[rows], values[rows]]))

    @property
    def points(self) -> Floats:
        """Rows of times and of values."""
        return np.concatenate(self._pieces, axis=1)


def thinned(x: Floats, values: Floats, buckets: int = 600) -> tuple[Floats, Floats]:
    line = Line(1 + len(x) // buckets)
    line.add(x, values)
    return line.points[0], line.points[1]


class Spans:
    """Keeps the first time of every `size` samples, and each column's lowest and highest value over them."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pieces: list[tuple[Floats, Floats, Floats]] = []

    def add(self, time_s: Floats, lows: Floats, highs: Floats) -> None:
        lowest, highest = (
            np.fmin.reduce(_in_buckets(lows, self._size), 1),
            np.fmax.reduce(_in_buckets(highs, self._size), 1),
        )
        self._pieces.append((time_s[:: self._size].copy(), lowest, highest))

    @property
    def spans(self) -> tuple[Floats, ...]:
        return tuple(np.concatenate(parts) for parts in zip(*self._pieces, strict=True))
