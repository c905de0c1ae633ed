"""A table in any kind of file, as the reader sees it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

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


def whole(frames: Sequence[tuple[pl.DataFrame, int]]) -> Callable[[Sequence[int]], Iterator[pl.DataFrame]]:
    """The pieces of frames that are in memory, each with the number of its first row."""

    def pieces(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        for frame, first in frames:
            columns = [pl.nth(index).alias(str(index)) for index in wanted]
            yield frame.select(*columns, pl.lit(False).alias(SPILL)).with_row_index(LINE, offset=first)

    return pieces
