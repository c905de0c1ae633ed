"""Records that kernels and Python share, field by field.

Python reads a field of a ctypes structure thirty times as fast as one of a numpy record. A kernel is given the same
memory as a record array.
"""

import ctypes
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np

from cells.support.records import Records

Struct = ctypes.Structure
Declared = TypeVar("Declared", bound=type[Struct])

_C_TYPES: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}


def struct(declaration: Declared) -> Declared:
    """Give a `Struct` a field for each annotation: a `float`, an `int`, a `bool` or another struct. All start at 0."""
    declaration._fields_ = [(name, _C_TYPES.get(hint, hint)) for name, hint in get_type_hints(declaration).items()]
    return declaration


def as_records(values: Any) -> Records:
    """A struct as an array of one record, or a ctypes array of structs as one of as many."""
    declaration: Any = values._type_ if isinstance(values, ctypes.Array) else type(values)
    return np.frombuffer(values, _dtype(declaration))


@cache
def _dtype(declaration: Any) -> np.dtype[Any]:
    names = [name for name, _ in declaration._fields_]
    layout: Any = {
        "names": names,
        "formats": [_dtype(kind) if issubclass(kind, Struct) else kind for _, kind in declaration._fields_],
        "offsets": [getattr(declaration, name).offset for name in names],
        "itemsize": ctypes.sizeof(declaration),
    }
    return np.dtype((np.record, np.dtype(layout, align=True)))


@struct
class Finding(Struct):
    """The worst value of some signal, and the index from 0 of the cell or sensor that has it. It changes in place."""

    value: float
    channel: int

    def __call__(self) -> tuple[float, int]:
        """Both, as they are now."""
        return self.value, self.channel

    def __getitem__(self, index: int) -> float:
        return self()[index]
