"""A path in place of an estimator's name: which ones count, and what each is called."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

from cells.support.files import PathLike

_C_SUFFIX = re.compile(r"\.(c|dll|dylib|so(\.\d+)*)\Z", re.IGNORECASE)


@dataclass(frozen=True)
class NamedPath:
    """A file that keeps the name it was given by, though it was found from another folder than the working one."""

    name: str
    path: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.path


def is_c_path(strategy: object) -> TypeGuard[PathLike]:
    """Whether this names a `.c` file or a shared library, there or not."""
    return isinstance(strategy, str | os.PathLike) and bool(_C_SUFFIX.search(os.fsdecode(strategy)))


def as_path(given: PathLike) -> Path:
    return Path(os.path.expanduser(given))  # noqa: PTH111  (Path's own raises for a name such as ~old.c)


def anchored(strategy: Any, folder: Path = Path()) -> Any:
    """A path to C as text that holds from any working folder. Any other strategy is left as it is."""
    if not is_c_path(strategy):
        return strategy
    path = folder / as_path(strategy)
    return str(path.parent.resolve() / path.name)  # a link keeps its own name


def beside(strategy: Any, folder: Path) -> Any:
    """For a test: a path to C is looked for in the test's folder, and then in the working one."""
    if is_c_path(strategy) and Path(path := anchored(strategy, folder)).exists():
        return NamedPath(path_name(strategy), path)
    return strategy


def path_name(path: PathLike) -> str:
    """The path as it was written, less what could split a CSV file's heading or cannot be printed."""
    text = path.name if isinstance(path, NamedPath) else os.fspath(path)
    return "".join(each if each.isprintable() and each not in ',;|"' else "_" for each in text)
