"""Arrays of records, for what a kernel changes in place. A NamedTuple's numbers cannot be changed.

A class with annotations and no body declares the fields, so that mypy checks their names. A field is a `float`, an
`int`, or an array of a fixed shape, as in `Annotated[Floats, (4, 4)]`. `cells[n].soc` is one cell's, in Python and in
kernels, and `cells["soc"]` is a view of every cell's.
"""

from functools import cache
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

Records = NDArray[Any]

_CACHE_LINE_BYTES = 64


@cache
def record_dtype(declaration: type, padded: bool = False) -> np.dtype[Any]:
    """A `padded` record shares its cache lines with nothing that another thread may use."""
    hints, padding = get_type_hints(declaration, include_extras=True), _CACHE_LINE_BYTES * padded
    formats = [np.dtype(hint if hint in (float, int) else (float, hint.__metadata__[0])) for hint in hints.values()]
    *offsets, end = np.cumsum([padding, *(each.itemsize for each in formats)]).tolist()
    layout: Any = {"names": list(hints), "formats": formats, "offsets": offsets, "itemsize": end + padding}
    return np.dtype((np.record, np.dtype(layout, align=True)))


def new_records(declaration: type, count: int, padded: bool = False, **values: Any) -> Records:
    """A field starts at its entry in `values`, or else at zero."""
    records = np.zeros(count, record_dtype(declaration, padded))
    for name, value in values.items():
        records[name] = value
    return records
