"""Finds the files that a C file includes, without running a compiler. It may find too many, which does no harm."""

import os
import re
import shlex
from contextlib import suppress
from pathlib import Path

from cells.support.errors import InputError

_DIRECTIVE = re.compile(rb"#[ \t]*(?:include|include_next|import|embed|define)\b(.*)")
_FILE_NAME = re.compile(rb'"([^"]+)"|<([^>]+)>')
_BY_MACRO = re.compile(rb"#[ \t]*include[ \t]+\w")
_FOLDER_OPTION = re.compile(r"(?:-I|-iquote|-isystem|-idirafter)(.*)")
_FILE_OPTION = re.compile(r"--?(?:include|imacros)=?(.*)")
_INPUT_FILE = re.compile(r"([^-].*\.[coa])")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def with_includes(source: Path) -> dict[Path, bytes]:
    """The file, then all that it includes or CC names but the system's headers, each with its content."""
    folders, waiting = [source.absolute().parent, *_search_folders()], [source.absolute()]
    found, seen = {waiting[0]: read_bytes(source)}, {source.resolve()}
    for path in waiting:
        text = re.sub(rb"\\\r?\n", b"", found[path])
        names = [os.fsdecode(a or b) for line in _DIRECTIVE.findall(text) for a, b in _FILE_NAME.findall(line)]
        candidates = [folder / name for name in names for folder in (path.parent, *folders)]
        if path == waiting[0]:
            named = _in_cc(_FILE_OPTION) + _in_cc(_INPUT_FILE)
            candidates += [folder / name for name in named for folder in (Path.cwd(), *folders)]
        if _BY_MACRO.search(text):  # which file that is, only the preprocessor can tell
            candidates += [each for folder in (path.parent, *folders) for each in sorted(folder.glob("*.h"))]
        for each in candidates:
            with suppress(OSError, ValueError):  # a macro's text need not be a file's name
                if each.is_file() and each.resolve() not in seen:
                    seen.add(each.resolve())
                    found[each] = each.read_bytes()
                    waiting.append(each)
    return found


def _search_folders() -> list[Path]:
    """Those that the environment gives the compiler."""
    folders = [each for name in ("CPATH", "C_INCLUDE_PATH") for each in os.environ.get(name, "").split(os.pathsep)]
    return [Path(each).absolute() for each in folders + _in_cc(_FOLDER_OPTION) if each]


def _in_cc(option: re.Pattern[str]) -> list[str]:
    """What CC gives for an option, in the same word or in the next."""
    try:
        words = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    except ValueError:
        return []
    pairs = zip(words, [*words[1:], ""], strict=False)
    return [found[1] or following for word, following in pairs if (found := option.fullmatch(word))]
