"""Thins samples to what a screen can show, without losing a peak.

Each sample has a position, such as its number or its place in a file, and positions fall into buckets of one `size`.
So samples may be added in any order, or twice. With more than `most` buckets, the size doubles.
"""

import math

import numpy as np

from cells.support.arrays import Floats, Ints


class _Buckets:
    def __init__(self, size: int, most: float = math.inf) -> None:
        self._size, self._most = size, most
        self._kept: list[Floats] = []  # positions, times, and then the values

    def _joined(self, *new: Floats | Ints) -> tuple[Ints, list[Floats]]:
        """Where each bucket starts in the old and the new samples together, and those in order."""
        columns = [np.concatenate(pair) for pair in zip(self._kept, new, strict=True)] if self._kept else new
        order = np.argsort(columns[0], kind="stable")
        ordered = [np.asarray(column[order], float) for column in columns]
        while ordered[0][-1] - ordered[0][0] > self._size * self._most:
            self._size *= 2
        return np.flatnonzero(np.diff(ordered[0] // self._size, prepend=-1)), ordered


class Line(_Buckets):
    """Keeps the lowest and the highest point of each bucket, and the last point of all."""

    def add(self, positions: Ints, time_s: Floats, values: Floats) -> None:
        starts, columns = self._joined(positions, time_s, values)
        extremes = [_least(np.where(np.isnan(columns[2]), np.inf, way * columns[2]), starts) for way in (1, -1)]
        kept = np.unique(np.concatenate([*extremes, [len(columns[0]) - 1]]))
        self._kept = [column[kept] for column in columns]

    @property
    def points(self) -> Floats:
        """Rows of times and of values."""
        return np.array(self._kept[1:])


def _least(values: Floats, starts: Ints) -> Ints:
    """The index of each bucket's first least value."""
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(values)))
    found = np.flatnonzero(values == least)
    return found[np.searchsorted(found, starts)]


def thinned(x: Floats, values: Floats, buckets: int = 600) -> tuple[Floats, Floats]:
    line = Line(1 + len(x) // buckets)
    line.add(np.arange(len(x)), x, values)
    return line.points[0], line.points[1]


class Spans(_Buckets):
    """Keeps the first time of each bucket, and each column's lowest and highest value in it."""

    def add(self, positions: Ints, time_s: Floats, lows: Floats, highs: Floats) -> None:
        starts, (places, time_s, lows, highs) = self._joined(positions, time_s, lows, highs)
        self._kept = [places[starts], time_s[starts], np.fmin.reduceat(lows, starts), np.fmax.reduceat(highs, starts)]

    @property
    def spans(self) -> list[Floats]:
        """Times, lows and highs."""
        return self._kept[1:]
