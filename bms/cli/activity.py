"""Shows that work is going on, and how far it has got."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Self, TypeVar

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column

from bms.cli.terminal import err, plain, say

_FIRST_LINE_S, _LONGEST_PAUSE_S = 2.0, 60.0

Item = TypeVar("Item")


class Activity:
    """For the length of its `with` block: a bar on a terminal, and elsewhere a line at growing intervals.

    Both come from a thread, so they go on while the work is inside one long call.
    """

    def __init__(self, doing: str) -> None:
        words = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1))
        columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), words
        # What is printed meanwhile must stay on its own stream, which may be a pipe.
        self._bar = Progress(*columns, console=err, transient=True, expand=True, redirect_stdout=sys.stdout.isatty())
        self._task, self._over = self._bar.add_task("", total=None), threading.Event()
        self._lines = threading.Thread(target=self._say_lines, name="progress", daemon=True)
        self._has_bar = err.is_terminal and not err.is_dumb_terminal  # rich draws nothing on that
        self.doing(doing)

    def __enter__(self) -> Self:
        if self._has_bar:
            self._bar.start()
        else:
            self._lines.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._over.set()
        if self._has_bar:
            self._bar.stop()
        else:
            self._lines.join(1.0)

    def doing(self, words: str, done: float | None = None) -> None:
        """`done` is a fraction, if that is known."""
        self._words = words if done is None else f"{done:.0%}  {words}"
        total = None if done is None else 1.0
        self._bar.update(self._task, description=plain(words).plain, total=total, completed=done)

    def counted(self, items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
        for count, item in enumerate(items, start=1):
            yield item
            self.doing(f"{count:,} of {total:,} {what}", count / max(total, 1))

    def _say_lines(self) -> None:
        began_s = time.monotonic()
        with suppress(OSError, SystemExit):  # rich exits when its pipe is broken
            while not self._over.wait(min(max(time.monotonic() - began_s, _FIRST_LINE_S), _LONGEST_PAUSE_S)):
                say(f"After {time.monotonic() - began_s:.0f} s: {self._words}")
