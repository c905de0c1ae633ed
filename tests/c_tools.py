"""What the tests of C need."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from cells import InputError
from estimators.c.compiler import find_compiler

ZIG = [sys.executable, "-m", "ziglang"]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]


def require(*tools):
    """Each is a program, a module, an absolute path, or "a compiler". A missing one skips, but in CI fails."""
    for tool in tools:
        if not _is_there(tool):
            (pytest.fail if os.environ.get("BMS_REQUIRE_TOOLS") else pytest.skip)(f"needs {tool}")


def _is_there(tool):
    if tool != "a compiler":
        return Path(tool).exists() if tool.startswith("/") else shutil.which(tool) or find_spec(tool)
    try:
        return bool(find_compiler())
    except InputError:
        return False
