"""The files of a run folder."""

import csv
import io
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.events import Event
from cells.support.files import PathLike, read_text, write_atomically

SAMPLES, EVENTS, SUMMARY, REPORT = "samples.csv", "events.jsonl", "summary.json", "report.html"
PROGRESS = "progress.jsonl"  # only until a run on a real bench has its verdict
STATUS = "status.json"  # only until a run has ended
FORMAT = 2  # which has only added files, keys and columns


class RecordError(Exception):
    """The record could not be written."""


def fresh_folder(name: str, parent: Path = Path("runs")) -> Path:
    """A path for a run that was given none. It does not exist yet."""
    stem = f"{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')[:40].lower() or 'run'}-{datetime.now():%Y%m%d-%H%M%S}"
    return next(path for n in count(1) if not (path := parent / (stem if n == 1 else f"{stem}-{n}")).exists())


def records_in(folder: Path) -> list[Path]:
    """The folder itself, and those that a monitor has made inside it at its restarts. Any may have no record yet."""
    return [folder, *sorted(folder.glob("monitor-[0-9]*"))]


def latest_record(folder: Path) -> Path:
    """The last of `records_in` it."""
    written_s = {}
    for each in records_in(folder):
        with suppress(OSError):  # by the files, since a name has the local time, which may go back
            written_s[each] = (each / SUMMARY).stat().st_mtime_ns
    return max(written_s, key=lambda each: (each != folder, written_s[each]), default=folder)


def summary_stamp(folder: Path) -> object:
    """Something that changes whenever the summary is written, or None if there is none."""
    try:
        found = (folder / SUMMARY).stat()
    except OSError:
        return None
    return folder, found.st_ino, found.st_mtime_ns, found.st_size


def has_files(folder: PathLike) -> bool:
    return Path(folder).is_dir() and any(Path(folder).iterdir())


def require_unused(folder: PathLike) -> None:
    if has_files(folder) or (Path(folder).exists() and not Path(folder).is_dir()):
        raise InputError(f"{folder} exists already, and a run is never overwritten. Name a new folder.")


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: a number that is not known is null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False, default=str)


def _finite(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class RunFolder:
    """Writes as the run goes, and only whole lines."""

    def __init__(self, path: PathLike, columns: Sequence[str]) -> None:
        self.path, self._width = Path(path), len(columns)
        self._progress: io.FileIO | None = None
        self._status: io.FileIO | None = None
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(columns)
        self._open(header.getvalue().encode())
        self.add_rows(np.empty((0, self._width)))  # compiling takes seconds, and must not happen while current flows

    def add_rows(self, rows: Floats) -> None:
        """Columns beyond those named are left out."""
        from bms.record.kernels import digits  # not above, since commands that only read need no numba

        text = np.empty(len(rows) * self._width * digits.WIDEST, np.uint8)
        self._append(self._samples, text[: digits.write_rows(rows, self._width, text)].tobytes())

    def add_events(self, events: Iterable[Event]) -> None:
        self._append(self._events, "".join(to_json(event) + "\n" for event in events).encode())

    def add_progress(self, lines: Iterable[Mapping[str, Any]]) -> None:
        with self._writing(PROGRESS):
            if not self._progress:
                (self.path / PROGRESS).touch()
                self._progress = io.FileIO(self.path / PROGRESS, "r+")
        self._append(self._progress, "".join(to_json(line) + "\n" for line in lines).encode())

    def sync(self) -> None:
        """So that a power cut leaves the journal and the rows in agreement."""
        for file in filter(None, (self._progress, self._samples)):
            with self._writing(Path(str(file.name)).name):
                os.fsync(file.fileno())

    def drop_progress(self) -> None:
        if self._progress:
            self._progress.close()
            with suppress(OSError):
                (self.path / PROGRESS).unlink()

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        with self._writing(SUMMARY):
            write_atomically(self.path / SUMMARY, to_json(summary, indent=2) + "\n")

    def write_status(self, status: Mapping[str, Any]) -> None:
        """In place, since a new file twice a second would wear an SD card out. It is no part of the record."""
        with suppress(OSError):
            self._status = self._status or io.FileIO(self.path / STATUS, "w")
            longest = self._status.seek(0, os.SEEK_END)
            self._status.seek(0)
            self._status.write(to_json(status).encode().ljust(longest))

    def drop_status(self) -> None:
        if self._status:
            self._status.close()
        with suppress(OSError):
            (self.path / STATUS).unlink()

    def close(self) -> None:
        for file in filter(None, (self._samples, self._events, self._progress, self._status)):
            file.close()

    def _open(self, header: bytes) -> None:
        require_unused(self.path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._samples, self._events = (io.FileIO(self.path / name, "x") for name in (SAMPLES, EVENTS))
        except OSError as error:
            raise InputError(f"cannot make the run folder {self.path}: {error.strerror}.") from None
        self._lock()
        self._append(self._samples, header)

    def _lock(self) -> bool:
        """Until it is closed, or this process ends. Returns False if another process is writing to the folder."""
        try:
            if sys.platform == "win32":
                import msvcrt

                place = self._events.tell()
                self._events.seek(2**40)  # there a lock keeps readers out too, so it is put beyond any data
                try:
                    msvcrt.locking(self._events.fileno(), msvcrt.LK_NBLCK, 1)
                finally:
                    self._events.seek(place)
            else:
                import fcntl

                fcntl.flock(self._events, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some file systems have no locks
            return not isinstance(error, BlockingIOError | PermissionError)
        return True

    def _append(self, file: io.FileIO, data: bytes) -> None:
        whole = file.tell()
        with self._writing(Path(str(file.name)).name):
            try:
                while data:
                    data = data[file.write(data) :]
            except OSError:
                with suppress(OSError):  # half a row could be read as a wrong number
                    file.truncate(whole)
                    file.seek(whole)
                raise

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RecordError(f"cannot write {self.path / name}: {error.strerror}.") from None


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {SUMMARY}.")
    try:
        summary = json.loads(read_text(folder / SUMMARY))
        version = summary["format"]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{folder / SUMMARY} is damaged, or is not a run's summary.") from None
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{folder} has format {version}, and this release reads up to {FORMAT}. Upgrade bms-emulator.")
    return dict(summary)


def read_status(folder: Path) -> dict[str, Any] | None:
    """What a run has found so far. None if it has not said, or is saying it at this moment."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        text = (folder / STATUS).read_bytes()
        if text == (folder / STATUS).read_bytes() and (status := json.loads(text))["format"] == FORMAT:
            return dict(status)
    return None


def read_events(folder: Path) -> Iterator[Event]:
    return read_lines(folder / EVENTS)


def read_lines(path: Path) -> Iterator[Any]:
    # Only whole lines: a killed run may end on half of one.
    for number, line in enumerate(read_text(path).split("\n")[:-1], start=1):
        try:
            yield json.loads(line)
        except ValueError:
            raise InputError(f"{path}: line {number} is damaged.") from None
