"""Decorators for numba code, with a disk cache that cannot go stale.

`numba_internals` makes that code quicker to compile and to call. The plain path gives the same numbers with numba's
public API alone. It is taken on a numba newer than the last one tried, if the internals fail to import, or with
BMS_PLAIN_NUMBA=1.
"""

import gc
import hashlib
import inspect
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, overload

from cells.support.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

_NEWEST_TRIED = (0, 68)


def _load_internals() -> ModuleType | None:
    if os.environ.get("BMS_PLAIN_NUMBA") == "1":
        return None
    with suppress(Exception):  # internals that have changed can fail in any way
        if numba.version_info.short <= _NEWEST_TRIED:
            import cells.support.numba_internals as internals

            return internals
    return None


_INTERNALS = _load_internals()
PLAIN = _INTERNALS is None

# No fastmath: it lets the compiler drop the NaN checks that missing readings rely on.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_KERNEL = _OPTIONS | (_INTERNALS.KERNEL_OPTIONS if _INTERNALS else {})
_CALLED = _OPTIONS | (_INTERNALS.CALLED_OPTIONS if _INTERNALS else {})
_INLINED = _OPTIONS | (_INTERNALS.INLINED_OPTIONS if _INTERNALS else {})
_SHARED = Path(__file__).parent, Path(__file__).parents[1] / "kernels"
_IMPLEMENTED: dict[Callable[..., Any], set[type]] = {}
_WAITING: list[Callable[[], None]] = []  # to be called when a kernel that has a cache is next compiled

with suppress(ImportError, AttributeError):  # the event API is documented, but lives in numba.core and may move
    from numba.core import event

    class _Compiling(event.Listener):  # type: ignore[misc]
        """Explains the wait, once, and pauses the garbage collector, which would take a tenth of it."""

        told = False
        paused_for: Any = None

        def on_start(self, compiling: Any) -> None:
            with suppress(LookupError, AttributeError):
                dispatcher = compiling.data["dispatcher"]
                if ".kernels." not in (dispatcher.py_func.__module__ or ""):
                    return
                if not self.told:
                    self.told = True
                    logging.getLogger("bms").warning(
                        "Compiling what this needs. That takes up to a minute, and is done once."
                    )
                while _WAITING and dispatcher.stats.cache_path:
                    _WAITING.pop()()
                if gc.isenabled():
                    self.paused_for = compiling.data
                    gc.disable()

        def on_end(self, compiled: Any) -> None:
            if compiled.data is self.paused_for:
                self.paused_for = None
                gc.enable()

    event.register("numba:compile", _Compiling())


@contextmanager
def on_cache_miss(action: Callable[[], None]) -> Iterator[None]:
    """Inside this, call `action` before the first kernel is compiled, unless there is no cache to put it in."""
    _WAITING.append(action)
    try:
        yield
    finally:
        with suppress(ValueError):
            _WAITING.remove(action)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk.

    numba only notices edits to the kernel's own file. The cache entry is named after the function, so that name gets
    a digest of everything a kernel may call: the cell models, this folder, and the files beside and below its own.
    """
    function.__qualname__ += "_" + "".join(map(_digest, (*_SHARED, Path(inspect.getfile(function)).parent)))
    function.__qualname__ += "_plain" if PLAIN else ""
    try:
        compiled = numba.njit(cache=True, nogil=True, **_KERNEL)(function)
    except RuntimeError:  # no folder to cache in is writable
        return cast(Function, numba.njit(nogil=True, **_KERNEL)(function))
    if _INTERNALS and is_jitted(compiled):
        _INTERNALS.load_quickly(compiled)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate, which spares it all reference counting."""
    return _subroutine(function, _INLINED)


def large_subroutine(function: Function) -> Function:
    """A subroutine that is called, not copied into each caller, which would take too long to compile."""
    return _subroutine(function, _CALLED)


def _subroutine(function: Function, options: dict[str, Any]) -> Function:
    compiled = numba.njit(**options)(function)
    if _INTERNALS and is_jitted(compiled):
        _INTERNALS.ignore_constants(compiled)
    return cast(Function, compiled)


def pinned(fields: Any) -> Any:
    """Stands in for a NamedTuple of numbers, C-ordered arrays and other such tuples, in Python and in kernels.

    It is passed as one pointer. numba unpacks a plain tuple's every field and array at each call from Python, which
    takes a hundred times as long as a filter's step.
    """
    return _INTERNALS.Pinned(fields) if _INTERNALS and isinstance(fields, tuple) else fields


def bound(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """A kernel with all its arguments, so that numba need not look up their types at each call."""
    if _INTERNALS and is_jitted(function):
        function = _INTERNALS.entry_point(function, arguments)
    return partial(function, *arguments)


def _heap_vector(length: int) -> Floats:
    return np.empty(length)


# A vector for results that are not wanted. It is on the stack, so the compiler drops all the work of filling it.
# Call this in a `large_subroutine` and outside any loop, or the stack grows.
discarded: Callable[[int], Floats] = _INTERNALS.stack_vector if _INTERNALS else subroutine(_heap_vector)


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
    compiled = subroutine(function)  # an overload is compiled again for each kind of caller, so it only calls this

    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    def choose(*argument_types: Any) -> Callable[..., Any] | None:
        return call if applies(getattr(argument_types[0], "instance_class", None)) else None

    overload(interface, jit_options=dict(_INLINED), strict=False)(choose)


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))).hexdigest()[:8]
