"""Knows a CAN log by its content, and gives its frames."""

import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

from cells.support.errors import InputError
from cells.support.files import encoding_of
from hal.logs.can.binary import BINARY_FORMATS, CUT_SHORT, BinaryFormat
from hal.logs.can.text import TEXT_FORMATS, Stamped, TextFormat

BROKEN = "broken lines"
_HEAD_BYTES, _LONGEST_LINE = 32_768, 1024
_GZIP_FAULTS = EOFError, zlib.error, gzip.BadGzipFile


class CanLogFile:
    """A file that may be a CAN log, gzipped or not. Making one reads only its start, and may raise OSError.

    Attributes:
        format: None if it is no CAN log.
        first_broken_line: The number of the first line that `frames` has skipped, or 0.
    """

    def __init__(self, path: Path) -> None:
        self._path, self.first_broken_line = path, 0
        head = b""
        with self._open() as file, suppress(*_GZIP_FAULTS):
            while len(head) < _HEAD_BYTES and (more := file.read(512)):
                head += more
        self._encoding = encoding_of(head.lstrip(b"\0") if head.startswith(b"\0\0") else head)
        self._head = [_tidy(line[:_LONGEST_LINE]) for line in head.decode(self._encoding, "replace").splitlines()]
        binary = (each for each in BINARY_FORMATS if re.match(each.signature, head, re.DOTALL))
        text = (each for each in TEXT_FORMATS if any(map(re.compile(each.signature).match, self._head)))
        self.format: BinaryFormat | type[TextFormat] | None = next(binary, None) or next(text, None)

    def frames(self, counts: Counter[str], per_s: float | None) -> Iterator[Stamped]:
        """Its data frames, in order. What is skipped goes into `counts`. `per_s` times frames that have no times."""
        if self.format is None:
            names = ", ".join([each.name for each in TEXT_FORMATS[::-1]] + [each.name for each in BINARY_FORMATS])
            raise InputError(f"it is no CAN log of a known format. These are read, gzipped or not: {names}.")
        with self._open() as file:
            try:
                if isinstance(self.format, BinaryFormat):
                    yield from self.format.frames(self._path, file, counts)
                elif (parser := self.format(self._head)).timed:
                    yield from self._text_frames(parser, file, counts)
                elif per_s:
                    for number, (_, bus, frame) in enumerate(self._text_frames(parser, file, counts)):
                        counts["frames timed only by log_frames_per_s"] += 1
                        yield Stamped(number / per_s, bus, frame)
                else:
                    raise InputError(
                        "this candump output has no time stamps. Record with candump -l, or state how many frames "
                        "the bus carried each second as log_frames_per_s in the bench file."
                    )
            except _GZIP_FAULTS:
                counts[CUT_SHORT] += 1

    def _open(self) -> IO[bytes]:
        with self._path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        return cast(IO[bytes], gzip.open(self._path)) if zipped else self._path.open("rb")

    def _text_frames(self, parser: TextFormat, file: IO[bytes], counts: Counter[str]) -> Iterator[Stamped]:
        for number, line in enumerate(_lines(io.TextIOWrapper(file, self._encoding, "replace")), 1):
            try:
                if line and (stamped := parser.parse(line)):
                    yield stamped
            except (ValueError, LookupError, OverflowError):
                counts[BROKEN] += 1
                self.first_broken_line = self.first_broken_line or number


def _lines(file: IO[str]) -> Iterator[str]:
    """Of a line too long to be a frame's, only the start is kept."""
    line = ""
    while part := file.readline(_LONGEST_LINE):
        line = line or _tidy(part)
        if part.endswith("\n"):
            yield line
            line = ""
    yield line


def _tidy(line: str) -> str:
    return line.strip(" \t\r\n\0\ufeff")  # a logger that loses power leaves zeros
