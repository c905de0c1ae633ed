"""A table in any kind of file, as the reader sees it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import polars as pl

from cells.support.errors import InputError, unknown
from hal.logs.headings import squeezed
from hal.logs.layout import Layout

LINE, SPILL = "line", "spill"


@dataclass
class Table:
    """`pieces` gives the wanted columns, named by their index, a frame at a time.

    Each frame also has every row's `LINE`, and as `SPILL`, whether it has more values than the header has names.
    """

    container: str
    layout: Layout
    pieces: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    preamble: str = ""
    place: str = "row"  # what a row is called
    separator: str = ""
    warnings: list[str] = field(default_factory=list)
    lacks_times: bool = False  # a row may be of something else altogether

    def rows_where(self, heading: str, value: str) -> "Table":
        """Only the rows that have this text in that column."""
        headings = self.layout.headings
        if (index := next((n for n, each in enumerate(headings) if squeezed(each) == squeezed(heading)), None)) is None:
            raise unknown("column", heading, filter(None, headings))

        def pieces(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
            found = 0
            for piece in self.pieces(sorted({*wanted, index})):
                rows = piece.filter(pl.col(str(index)).cast(pl.String).str.strip_chars(" \t'\"") == value.strip())
                found += len(rows)
                yield rows
            if not found:
                raise InputError(f"no {self.place} has {value.strip()!r} in {headings[index]}.")

        return replace(self, pieces=pieces)


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        raise InputError(
            f"it begins like {kind}, but cannot be read as one: {str(error).partition(chr(10))[0]:.120}"
        ) from None


def whole(frames: Sequence[tuple[pl.DataFrame, int]]) -> Callable[[Sequence[int]], Iterator[pl.DataFrame]]:
    """The pieces of frames that are in memory, each with the number of its first row."""

    def pieces(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        for frame, first in frames:
            columns = [pl.nth(index).alias(str(index)) for index in wanted]
            yield frame.select(*columns, pl.lit(False).alias(SPILL)).with_row_index(LINE, offset=first)

    return pieces
