"""Decorators for numba code, with a disk cache that cannot go stale."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload

from cells.support.linking import LINK_ONLY

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: it lets the compiler drop the NaN checks that missing readings rely on.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Python never calls a subroutine, and the wrappers that would let it take longer to compile than its body.
_INNER: dict[str, Any] = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, **LINK_ONLY}
_SHARED = Path(__file__).parent, Path(__file__).parents[1] / "kernels"
_IMPLEMENTED: dict[Callable[..., Any], set[type]] = {}


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once."""

    told = False

    def on_start(self, compiling: Any) -> None:
        if not self.told and ".kernels." in (compiling.data["dispatcher"].py_func.__module__ or ""):
            self.told = True
            logging.getLogger("bms").warning("Compiling what this needs. That takes up to a minute, and is done once.")

    def on_end(self, compiled: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk.

    numba only notices edits to the kernel's own file. The cache entry is named after the function, so that name gets
    a digest of everything a kernel may call: the cell models, this folder, and the files beside its own.
    """
    function.__qualname__ += "_" + "".join(map(_digest, (*_SHARED, Path(inspect.getfile(function)).parent)))
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder to cache in is writable
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate, which spares it all reference counting."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


def large_subroutine(function: Function) -> Function:
    """A subroutine that is called, not copied into each caller, which would take too long to compile."""
    return cast(Function, numba.njit(forceinline=False, **_INNER)(function))


def optional(interface: Function) -> Function:
    """Make an interface function's own body the one that runs for a class that does not implement it."""
    _IMPLEMENTED[interface] = set()
    _choose(interface, interface, lambda given: given not in _IMPLEMENTED[interface])
    return interface


def implements(interface: Callable[..., Any], model_class: type) -> Callable[[Function], Function]:
    """Make a function the one that `interface` runs when its first argument is a `model_class` tuple."""

    def register(function: Function) -> Function:
        _IMPLEMENTED.setdefault(interface, set()).add(model_class)
        _choose(interface, function, lambda given: given is model_class)
        return function

    return register


def _choose(interface: Callable[..., Any], function: Callable[..., Any], applies: Callable[[Any], bool]) -> None:
    def choose(*argument_types: Any) -> Callable[..., Any] | None:
        return function if applies(getattr(argument_types[0], "instance_class", None)) else None

    overload(interface, jit_options={"forceinline": True, **_INNER}, strict=False)(choose)


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:8]
