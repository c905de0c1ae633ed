"""Runs a user's Python file, and names the line of theirs that an error came from."""

import sys
import traceback
from collections.abc import Callable, Generator
from contextlib import suppress
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from cells.support.errors import InputError

ScriptFunction = Callable[[], Generator[Any, Any, Any]]

_numbers = count(1)


def read_source(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def run_file(path: Path, text: bytes) -> dict[str, Any]:
    """The names that it sets. It may import the modules beside it."""
    module, file = ModuleType(f"_scenario_{next(_numbers)}"), str(path.absolute())
    try:
        code = compile(text, file, "exec", dont_inherit=True, optimize=0)  # its asserts count even under python -O
    except (SyntaxError, ValueError) as error:
        where = line_name(file, getattr(error, "lineno", None) or 1)
        raise InputError(f"{where}: {type(error).__name__}: {getattr(error, 'msg', error)}.") from None
    module.__file__, sys.modules[module.__name__] = file, module  # dataclasses look for it there
    sys.path.append(folder := str(Path(file).parent))
    try:
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise blamed(error, file) from error
    finally:
        with suppress(ValueError):
            sys.path.pop(len(sys.path) - 1 - sys.path[::-1].index(folder))
    return vars(module)


def line_name(file: str, line: int | None) -> str:
    return f"{Path(file).name}, line {line}"


def users_frame(error: BaseException, file: str) -> traceback.FrameSummary:
    """The innermost of the error's frames that is in `file` or in a file beside it."""
    frames = traceback.extract_tb(error.__traceback__)
    return next((each for each in reversed(frames) if Path(each.filename).parent == Path(file).parent), frames[-1])


def blamed(error: BaseException, file: str) -> InputError:
    frame = users_frame(error, file)
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}".rstrip(": .") + "."
    return InputError(f"{line_name(frame.filename, frame.lineno)}: {cause}")
