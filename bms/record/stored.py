"""A run folder's samples and events, read when they are first used, so that a long run needs no memory for them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from bms.record.folder import read_events
from bms.record.table import Block, Group, split
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.events import Event


class StoredSamples(Mapping[str, Floats]):
    def __init__(self, path: Path, groups: Sequence[Group]) -> None:
        self._path, self._groups = path.absolute(), groups

    @cached_property
    def _block(self) -> Block:
        import polars as pl

        schema = {column: pl.Float64 for group in self._groups for column in group.columns}
        try:
            return split(pl.read_csv(self._path, schema=schema, glob=False).to_numpy(writable=True), self._groups)
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(f"{self._path} has been moved or changed since the run.") from None

    def __getitem__(self, name: str) -> Floats:
        return self._block[name]

    def __iter__(self) -> Iterator[str]:
        return (group.name for group in self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"<{', '.join(self)} in {self._path}>"


class StoredEvents(Sequence[Event]):
    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()

    @cached_property
    def _events(self) -> list[Event]:
        return list(read_events(self._folder))

    def __getitem__(self, index: Any) -> Any:
        return self._events[index]

    def __len__(self) -> int:
        return len(self._events)

    def __repr__(self) -> str:
        return f"<the events in {self._folder}>"
