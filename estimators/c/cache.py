"""The folder where builds are kept. What is in it gets run, so nobody but the user may be able to write there."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path


def users_cache() -> Path | None:
    """None if there can be no such folder, or if it is not the user's alone. It may be read-only."""
    with suppress(OSError, RuntimeError):
        folder = user_cache_path("bms-emulator", appauthor=False) / "c"
        if folder.is_absolute():  # with no home, it is not
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            if sys.platform == "win32":
                return folder
            if folder.parent.stat().st_uid == folder.stat().st_uid == os.getuid() and not folder.stat().st_mode & 0o022:
                return folder
    return None


@cache
def temporary_folder() -> Path:
    """A private one, which lasts as long as this process. It stands in for a cache that cannot be written."""
    folder = tempfile.mkdtemp(prefix="bms-c-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
