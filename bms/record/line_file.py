"""Reads any part of a file of lines that may still be growing. Only whole lines count: the last may be half written."""

import math
import os
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from cells.support.arrays import Ints
from cells.support.errors import InputError

_PIECE = 2**16


class Lines(NamedTuple):
    positions: Ints  # where each begins in the file, in bytes
    text: bytes


def whole_lines_end(file: IO[bytes]) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - _PIECE, 0))
        if (found := file.read(end - start).rfind(b"\n")) >= 0:
            return start + found + 1
        end = start
    return 0


class LineFile(ABC):
    """Its lines are in order of time. It is opened for each read, so nothing keeps its writer from replacing it."""

    def __init__(self, path: Path) -> None:
        self.path, self.start = path, 0  # where the lines after any header begin

    @abstractmethod
    def _time_of(self, line: bytes) -> float: ...

    def time_at(self, place: int) -> float:
        """Of the first sound line to begin at or after this byte. It is infinite if there is none yet."""
        with self._opened() as file:
            _seek_line(file, place)
            while (line := file.readline()).endswith(b"\n"):
                with suppress(ValueError, LookupError, TypeError):
                    return self._time_of(line)
        return math.inf

    def place_of(self, time_s: float) -> int:
        """A byte after the start of every line that is earlier, and not after the start of any other."""
        return bisect_left(range(self.end()), time_s, lo=self.start, key=self.time_at)

    def end(self) -> int:
        with self._opened() as file:
            return whole_lines_end(file)

    def between(self, start: int, stop: int) -> Lines:
        """The lines that begin from `start` up to `stop`."""
        with self._opened() as file:
            first = _seek_line(file, start)
            text = file.read(max(stop - first, 0))
            text += b"" if text[-1:] in b"\n" else file.readline()
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1
        return Lines(first + np.r_[0, ends][:-1], text[: text.rfind(b"\n") + 1])

    def after(self, places: range) -> Lines:
        """The first line to begin at or after each place."""
        with self._opened() as file:
            lines = {_seek_line(file, place): file.readline() for place in places}
        whole = {position: line for position, line in lines.items() if line.endswith(b"\n")}
        return Lines(np.fromiter(whole, np.int64), b"".join(whole.values()))

    def bytes_before(self, place: int, count: int) -> bytes:
        with self._opened() as file:
            return file.read(place - file.seek(max(place - count, 0)))

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file:
                yield file
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}.") from None


def _seek_line(file: IO[bytes], place: int) -> int:
    file.seek(max(place - 1, 0))
    if place:
        file.readline()
    return file.tell()
