"""Unpacks a compressed log into a temporary file."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cells.support.errors import InputError, unknown

MOST_UNPACKED_BYTES = 10**9
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_OWN_KINDS = "[Content_Types].xml", "mimetype", "data.ndc"  # in a workbook, and in Neware's .ndax


def require_size(size: int, most: int) -> None:
    if size > most:
        raise InputError(f"it holds over {most / 1e9:g} GB, which is the most for a log of its kind. Split it.")


@contextmanager
def unpacked(path: Path, sheet: str | None, zip_only: bool = False) -> Iterator[tuple[Path, str | None]]:
    """The file to read, and `sheet` unless that has chosen a file in a zip archive."""
    if not path.is_file():
        raise InputError("it is a folder or a device, not a file." if path.exists() else "there is no such file.")
    with path.open("rb") as file:
        mark = file.read(8)
    with ExitStack() as stack:
        try:
            source, name = None, path.stem
            if opener := next(
                (each for start, each in _STREAMS.items() if mark.startswith(start) and not zip_only), None
            ):
                source = stack.enter_context(opener(path))
            elif mark.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
                archive = stack.enter_context(zipfile.ZipFile(path))
                if not set(_OWN_KINDS) & set(archive.namelist()):
                    name, sheet = _member(archive, sheet)
                    source = stack.enter_context(archive.open(name))
            if source:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "log" + PurePosixPath(name).suffix[:8])
                _copy(source, path)
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile, RuntimeError):
            raise InputError("it is compressed, but is damaged, cut short or encrypted. Unpack it yourself.") from None
        yield path, sheet


def _member(archive: zipfile.ZipFile, sheet: str | None) -> tuple[str, str | None]:
    names = [name for name in archive.namelist() if not name.endswith("/") and not _is_hidden(name)]
    if sheet in names:
        return str(sheet), None
    if len(names) == 1:
        return names[0], sheet
    if sheet or not names:
        raise unknown("file in the archive", str(sheet), names)
    listed = ", ".join(names[:40]) + " and more" * (len(names) > 40)
    raise InputError(f"it is an archive of several files. Choose one (--sheet NAME) of {listed}.")


def _is_hidden(name: str) -> bool:
    return name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith(".")


def _copy(source: IO[bytes], path: Path) -> None:
    with path.open("wb") as file:
        while piece := source.read(2**22):
            require_size(file.tell() + len(piece), MOST_UNPACKED_BYTES)
            file.write(piece)
