"""A lazy table from names to classes, which entry points and `module:Class` names extend."""

import importlib
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Generic, TypeVar

from cells.support.errors import InputError, unknown

Base = TypeVar("Base", bound=type)


class Registry(Generic[Base]):
    def __init__(self, kind: str, base: Base, group: str, builtin: Mapping[str, str]) -> None:
        self._kind, self._base, self._group, self._builtin = kind, base, group, builtin

    def names(self) -> list[str]:
        return list(self._builtin | self._installed())  # type: ignore[operator]

    def find(self, name: str) -> Base:
        target = self._builtin.get(name) or (name if ":" in name else self._installed().get(name))
        if target is None:
            raise unknown(self._kind, name, self.names(), ", or name your own as module:Class")
        module, _, attribute = target.partition(":")
        if module.endswith(".py") and Path(module).is_file():
            raise InputError(f"name the {self._kind}'s module without .py, as {Path(module).stem}:{attribute}.")
        try:
            found = getattr(_import(module), attribute)
        except Exception as error:  # a user's module can fail in any way
            raise InputError(f"cannot load the {self._kind} {name!r}: {type(error).__name__}: {error}.") from error
        if not (isinstance(found, type) and issubclass(found, self._base)):
            raise InputError(f"the {self._kind} {name!r} must be a subclass of {self._base.__name__}.")
        if unwritten := sorted(getattr(found, "__abstractmethods__", ())):
            raise InputError(f"the {self._kind} {name!r} must define {' and '.join(unwritten)}.")
        return found  # type: ignore[return-value]

    def describe(self, name: str) -> str:
        """The first line of the class's docstring, or why the class cannot be loaded."""
        try:
            return (self.find(name).__doc__ or "").strip().partition("\n")[0]
        except InputError as error:
            return str(error)

    def _installed(self) -> dict[str, str]:
        return {entry.name: entry.value for entry in entry_points(group=self._group)}


def _import(module: str) -> object:
    # An installed command does not search the working folder, which is where users keep their own classes.
    here = str(Path.cwd())
    sys.path.append(here)
    try:
        return importlib.import_module(module)
    finally:
        sys.path.pop(len(sys.path) - 1 - sys.path[::-1].index(here))
