"""Gathers a run's rows, and hands them on a block at a time."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cells.support.arrays import Floats

_VALUES_IN_A_BLOCK = 2**18
_LONGEST_WAIT_S = 0.5  # of wall time: the most that a killed run can lose


@dataclass(frozen=True)
class Group:
    """Neighbouring columns of one quantity: `count` numbered ones, or with None, a single unnumbered one."""

    name: str
    count: int | None = None

    @property
    def columns(self) -> list[str]:
        return [self.name] if self.count is None else [f"{self.name}_{n + 1}" for n in range(self.count)]


Block = Mapping[str, Floats]  # by group: (rows,) for a single column, or else (rows, count)


def split(rows: Floats, groups: Sequence[Group]) -> Block:
    block, first = {}, 0
    for group in groups:
        block[group.name] = rows[:, first] if group.count is None else rows[:, first : first + group.count]
        first += 1 if group.count is None else group.count
    return block


class Table:
    def __init__(self, groups: Sequence[Group], sink: Callable[[Floats, Block], None]) -> None:
        self.groups, self.rows, self._sink = groups, 0, sink
        width = sum(len(group.columns) for group in groups)
        self._buffer = np.empty((1 + _VALUES_IN_A_BLOCK // width, width))
        self._filled, self._due_s = 0, 0.0

    def add(self, parts: Sequence[Any]) -> bool:
        """Add a row, given as arrays that follow on from each other. Returns whether it is time to flush."""
        np.concatenate(parts, out=self._buffer[self._filled])
        self._filled += 1
        return self._filled == len(self._buffer) or time.monotonic() >= self._due_s

    def add_rows(self, parts: Sequence[Floats]) -> bool:
        """Likewise several rows, with each part as (rows, columns)."""
        rows = np.concatenate(parts, axis=1)
        while len(rows):
            if self._filled == len(self._buffer):
                self.flush()
            count = min(len(rows), len(self._buffer) - self._filled)
            self._buffer[self._filled : self._filled + count], rows = rows[:count], rows[count:]
            self._filled += count
        return self._filled == len(self._buffer) or time.monotonic() >= self._due_s

    def flush(self) -> None:
        rows, self._filled = self._buffer[: self._filled], 0
        self._due_s = time.monotonic() + _LONGEST_WAIT_S
        if len(rows):
            self._sink(rows, split(rows, self.groups))
            self.rows += len(rows)
