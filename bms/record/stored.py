"""A run folder's samples and events, read when they are first used, so that a long run needs no memory for them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from bms.record.folder import EVENTS, read_events
from bms.record.table import Block, Group, split
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.events import Event


class _FinishedFile:
    """A folder may be cleared and used again, and another run's figures must not pass for this one's."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._as_left = self._stamp()

    def require_unchanged(self) -> None:
        if not self._as_left or self._stamp() != self._as_left:
            raise InputError(f"{self.path} has been moved or changed since the run.")

    def _stamp(self) -> tuple[int, int] | None:
        try:
            found = self.path.stat()
        except OSError:
            return None
        return found.st_size, found.st_mtime_ns


class StoredSamples(Mapping[str, Floats]):
    def __init__(self, path: Path, groups: Sequence[Group]) -> None:
        self._file, self._groups = _FinishedFile(path), groups

    @cached_property
    def _block(self) -> Block:
        import polars as pl

        schema = {column: pl.Float64 for group in self._groups for column in group.columns}
        self._file.require_unchanged()
        return split(pl.read_csv(self._file.path, schema=schema, glob=False).to_numpy(writable=True), self._groups)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __getitem__(self, name: str) -> Floats:
        return self._block[name]

    def __iter__(self) -> Iterator[str]:
        return (group.name for group in self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"<{', '.join(self)} in {self._file.path}>"


class StoredEvents(Sequence[Event]):
    def __init__(self, folder: Path) -> None:
        self._file = _FinishedFile(folder / EVENTS)

    @cached_property
    def _events(self) -> list[Event]:
        self._file.require_unchanged()
        return list(read_events(self._file.path.parent))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._events == list(other)

    def __getitem__(self, index: Any) -> Any:
        return self._events[index]

    def __len__(self) -> int:
        return len(self._events)

    def __repr__(self) -> str:
        return f"<the events in {self._file.path}>"
