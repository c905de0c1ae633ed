"""Finds a C compiler, and makes a shared library with it."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from cells.support.errors import InputError

# Without fused multiply-adds, a processor of another kind gives the same answers.
FLAGS = ("-O2", "-ffp-contract=off", "-shared")
FLAGS_FOR_SYSTEM = {
    "win32": (),
    "darwin": ("-fPIC",),
}.get(sys.platform, ("-fPIC", "-Wl,-Bsymbolic"))  # or the C library's `step` would replace the estimator's own
_LONGEST_BUILD_S = 600
_HOW_TO_GET_ONE = "Install gcc or clang, or install bms-emulator with its c extra: pip install 'bms-emulator[c]'."
_MISSING_HEADER = re.compile(r"\.h(: No such file|' file not found)")
_HOW_TO_FIND_HEADERS = ' For headers in another folder, name it in the variable CC, as in CC="cc -Iinclude".'


class CompileError(InputError):
    """Its message has several lines: a sentence, and then the compiler's output as it came."""


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    program: Path  # the file that changes when the compiler is upgraded

    @property
    def identity(self) -> str:
        """Changes with anything but the sources that could change a build. Finding it starts no process."""
        file = self.program.resolve()
        facts = file.stat()
        return repr((self.command, FLAGS, FLAGS_FOR_SYSTEM, str(file), facts.st_size, facts.st_mtime_ns))

    def make_library(
        self, name: str, arguments: Sequence[str], library: Path, folder: Path | None, own_cache: Path | None = None
    ) -> None:
        """`arguments` name the sources, as seen from `folder`. `own_cache` is for zig, which needs one it can write."""
        command = [*self.command, *FLAGS, *FLAGS_FOR_SYSTEM, *arguments, "-o", str(library), "-lm"]
        environment = {"ZIG_LOCAL_CACHE_DIR": str(library.parent), **os.environ}
        if own_cache:
            environment.setdefault("ZIG_GLOBAL_CACHE_DIR", str(own_cache))
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                timeout=_LONGEST_BUILD_S,
            )
        except OSError as error:
            raise InputError(
                f"cannot run the compiler {self.command[0]}: {error.strerror}. {_HOW_TO_GET_ONE}"
            ) from None
        except subprocess.TimeoutExpired:
            raise InputError(f"the compiler had not built {name} after {_LONGEST_BUILD_S} s.") from None
        if done.returncode or not library.is_file():
            said = done.stdout.decode(errors="replace").replace("\r\n", "\n").rstrip()
            silent = f"{shlex.join(self.command)} made no library and gave no reason. Set CC to a working C compiler."
            advice = _HOW_TO_FIND_HEADERS if _MISSING_HEADER.search(said) else ""
            raise CompileError(f"{name} does not compile.{advice}\n{said or silent}")


def find_compiler() -> Compiler:
    """The one that CC names, else the system's, else the one from the extra `c`."""
    if named := os.environ.get("CC", "").strip():
        try:
            words = [named] if shutil.which(named) else shlex.split(named, posix=os.name != "nt")
        except ValueError:
            words = [named]
        if not (found := shutil.which(words[0].strip('"'))):
            raise InputError(
                f"CC names the C compiler {named!r}, which is not there. Change or unset CC. {_HOW_TO_GET_ONE}"
            )
        return Compiler((str(Path(found).absolute()), *words[1:]), Path(found))
    for name in ("cc", "gcc", "clang"):
        if found := shutil.which(name):
            return Compiler((str(Path(found).absolute()),), Path(found))
    if (zig := find_spec("ziglang")) and zig.origin:
        return Compiler((sys.executable, "-m", "ziglang", "cc"), Path(zig.origin))
    raise InputError(f"an estimator in C needs a C compiler, and none was found. {_HOW_TO_GET_ONE}")
