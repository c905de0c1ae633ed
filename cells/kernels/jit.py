"""Decorators for numba code, with a disk cache that cannot go stale."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it lets the compiler drop the NaN checks that missing readings rely on.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk.

    numba only notices edits to the kernel's own file. The cache entry is named after the function, so that name gets
    a digest of everything a kernel may call: the models in this folder, and the files beside its own.
    """
    function.__qualname__ += "_" + _digest(Path(__file__).parent) + _digest(Path(inspect.getfile(function)).parent)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder to cache in is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate, which spares it all reference counting."""
    return cast(Function, numba.njit(_nrt=False, forceinline=True, **_OPTIONS)(function))


def large_subroutine(function: Function) -> Function:
    """A subroutine that is called, not copied into each caller, which would take too long to compile."""
    return cast(Function, numba.njit(_nrt=False, **_OPTIONS)(function))


def implements(interface: Callable[..., Any], model_class: type) -> Callable[[Function], Function]:
    """Make a function the one that `interface` runs when its first argument is a `model_class` tuple."""

    def register(function: Function) -> Function:
        def choose(*argument_types: Any) -> Function | None:
            return function if getattr(argument_types[0], "instance_class", None) is model_class else None

        overload(interface, jit_options={"_nrt": False, "forceinline": True, **_OPTIONS}, strict=False)(choose)
        return function

    return register


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:8]
