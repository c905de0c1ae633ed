"""Reads text however an editor saved it, and writes files whole or not at all."""

import codecs
import errno
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cells.support.errors import InputError

PathLike = str | os.PathLike[str]
_RETRIES_S = 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.3


class FileInUseError(PermissionError):
    """Windows lets nobody replace a file while an editor, a virus scanner or any other program has it open."""


def read_text(path: PathLike) -> str:
    """The file's text, with LF line ends. Takes UTF-8, UTF-16 and Windows-1252."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    return raw.decode(encoding_of(raw), errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(raw: bytes) -> str:
    """Of a file that begins with these bytes."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 still shows itself: every other byte of ASCII text is zero.
    for encoding, high_bytes in (("utf-16-le", raw[1:200:2]), ("utf-16-be", raw[0:200:2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw)
    except UnicodeDecodeError:
        # One stray byte does not make a code page of a file whose other letters are UTF-8.
        stray = raw.decode(errors="replace").count("\ufffd") - raw.count("\ufffd".encode())
        if stray > len(re.findall(rb"[\xc2-\xf4][\x80-\xbf]", raw)):
            return "cp1252"
    return "utf-8-sig"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` in one move, so that a crash or a full disk leaves the old one as it was."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
        _replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _replace(draft: Path, path: Path) -> None:
    for wait_s in (0.0, *_RETRIES_S):
        time.sleep(wait_s)
        with suppress(PermissionError):
            draft.replace(path)
            return
    raise FileInUseError(errno.EACCES, "another program has it open, or it is read-only", str(path))


def write_atomically(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))
