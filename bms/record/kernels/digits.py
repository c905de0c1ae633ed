"""Writes the record's numbers. A general CSV writer would take a quarter of a large pack's whole run."""

import numpy as np
from numpy.typing import NDArray

from cells.support.arrays import Floats
from cells.support.jit import kernel

WIDEST = 27  # a sign, 18 digits, a point, six decimals and a comma
_ZERO, _MINUS, _POINT, _COMMA, _LINE_END = b"0-.,\n"


@kernel
def write_rows(rows: Floats, width: int, text: NDArray[np.uint8]) -> int:
    """The first `width` columns as CSV to six decimals, with nothing for what is no number. Returns the length."""
    end, ten = 0, np.uint64(10)
    for row in range(len(rows)):
        for column in range(width):
            size = abs(rows[row, column])
            if size < 1e18:
                whole = np.uint64(size)
                millionths = np.uint64(np.rint((size - float(whole)) * 1e6))
                if millionths == np.uint64(1_000_000):
                    whole, millionths = whole + np.uint64(1), np.uint64(0)
                if rows[row, column] < 0.0 and (whole or millionths):
                    text[end] = _MINUS
                    end += 1
                point, rest = end + 1, whole // ten
                while rest:
                    point, rest = point + 1, rest // ten
                for at in range(point - 1, end - 1, -1):
                    text[np.uint64(at)], whole = np.uint64(_ZERO) + whole % ten, whole // ten
                for place in range(6):
                    text[np.uint64(point + 6 - place)], millionths = (
                        np.uint64(_ZERO) + millionths % ten,
                        millionths // ten,
                    )
                text[point], end = _POINT, point + 7
            text[end] = _COMMA if column < width - 1 else _LINE_END
            end += 1
    return end
