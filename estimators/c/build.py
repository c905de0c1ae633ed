"""Turns an estimator's C into a shared library, once for each content."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cells.support.errors import InputError
from estimators.c.cache import temporary_folder, users_cache
from estimators.c.compiler import Compiler, find_compiler
from estimators.c.includes import read_bytes, with_includes

_HERE = Path(__file__).parent
_INTERFACE = _HERE / "interface.h"
_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


@dataclass(frozen=True)
class Program:
    """C that defines `soc_state_size`, `soc_init` and `soc_step`. Give it `sources` or a `path`.

    Attributes:
        name: What messages call it.
        sources: Each file's text by its name, headers included. Those that end in `.c` are compiled.
        path: A `.c` file, or a shared library.
    """

    name: str
    sources: Mapping[str, str] | None = None
    path: Path | None = None

    def __post_init__(self) -> None:
        if (self.sources is None) == (self.path is None):
            raise TypeError("a Program takes either sources or a path")

    @property
    def is_built(self) -> bool:
        return self.path is not None and self.path.suffix.lower() != ".c"

    def files(self) -> dict[Path, bytes]:
        """All that it is made of. A `path` comes first."""
        if self.path is None:
            return {Path(name): text.encode() for name, text in sorted((self.sources or {}).items())}
        return {self.path.absolute(): read_bytes(self.path)} if self.is_built else with_includes(self.path)

    def digest(self) -> str:
        """Of its content alone, so it is the same wherever the files are and whatever builds them."""
        return digest_of(self.files().values())


def digest_of(contents: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(each).digest() for each in contents)).hexdigest()[:32]


def build(program: Program) -> Path:
    """The program's shared library.

    Raises:
        InputError: A file cannot be read, there is no compiler, or the code does not compile.
    """
    code = program.digest()
    if program.path and program.is_built:
        return program.path.absolute()
    compiler = find_compiler()
    key = digest_of([code.encode(), compiler.identity.encode(), _INTERFACE.read_bytes()])
    if cache := users_cache():
        with suppress(OSError):  # it is read-only, or full
            return _kept(cache / key) or _compile(program, code, compiler, cache / key, None)
    try:
        folder = temporary_folder()
        return _kept(folder / key) or _compile(program, code, compiler, folder / key, folder / "zig")
    except OSError as error:
        raise InputError(
            f"there is nowhere to build {program.name}: {error.strerror}. Make the temporary folder writable."
        ) from None


def build_driver() -> Path | None:
    """Our loop over a log. None if no compiler works, which must not stop a library that is already built."""
    with suppress(InputError):
        return build(Program("the driver", {"driver.c": (_HERE / "driver.c").read_text("utf-8")}))
    return None


def _kept(folder: Path) -> Path | None:
    """A library is named after its own bytes, so a damaged one is never loaded."""
    return next((each for each in folder.glob(f"*{_SUFFIX}") if each.stem == digest_of([each.read_bytes()])), None)


def _compile(program: Program, code: str, compiler: Compiler, folder: Path, compilers_cache: Path | None) -> Path:
    """In a folder of its own, and then moved, so that builds which overlap never see half a file."""
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix="draft-", ignore_cleanup_errors=True) as draft:
        built, arguments = Path(draft, f"estimator{_SUFFIX}"), ["-include", str(_INTERFACE)]
        if program.path:  # named as the user named it, for the compiler's messages
            source = os.fspath(program.path)
            source = f".{os.sep}{source}" if source.startswith(("-", "@")) else source
            arguments += ["-idirafter", str(program.path.absolute().parent), "-x", "c", source]
        else:
            for name, content in program.files().items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(content)
                arguments += [str(name)] * (name.suffix == ".c")
        compiler.make_library(program.name, arguments, built, None if program.path else Path(draft), compilers_cache)
        if program.digest() != code:
            raise InputError(f"{program.name} was changed while it was being compiled. Try again.")
        folder.mkdir(exist_ok=True)
        return _kept(folder) or built.replace(folder / f"{digest_of([built.read_bytes()])}{_SUFFIX}")
