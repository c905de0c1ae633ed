"""Progress bars."""

import time
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column

from bms.cli.terminal import err, plain, say
from bms.pack.manager import PackManager, Status
from bms.record.wording import clock, number
from cells.support.events import Event
from hal import Bench

_STYLES = {
    "alert": "bold yellow",
    "bench": "",
    "note": "",
    "injected": "",
    "dut": "",
    "warning": "yellow",
    "trip": "bold red",
}
_LINE_EVERY_S = 10.0

Item = TypeVar("Item")


def say_event(time_s: float, event: Event) -> None:
    if event["kind"] in _STYLES:
        say(f"{time_s:.1f} s, {event['kind']}: {event['message']}", _STYLES[event["kind"]])


def counted(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    """With a bar on a terminal, and elsewhere with a line now and then."""
    if err.is_terminal:
        with Progress(
            BarColumn(), MofNCompleteColumn(), what, TimeRemainingColumn(), console=err, transient=True
        ) as bar:
            yield from bar.track(items, total)
        return
    due_s = time.monotonic() + _LINE_EVERY_S
    for count, item in enumerate(items, start=1):
        yield item
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LINE_EVERY_S
            say(f"{count:,} of {total:,} {what}")


class ProgressBar:
    _most_lines: float = 30  # of events

    def __init__(self) -> None:
        words = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1))
        self._bar = Progress(
            BarColumn(20),
            TaskProgressColumn(),
            words,
            console=err,
            transient=True,
            expand=True,
            disable=not err.is_terminal,
        )
        self._task, self._lines = self._bar.add_task("starting", total=1.0), 0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if err.is_terminal:
            self._bar.stop()

    def show(self, bench: Bench, manager: PackManager, status: Status, done: float, doing: str) -> None:
        now = f"{clock(status.time_s)}  {number(status.current_a, 'z6.2f')} A  SOC {number(100 * status.soc, '.0f')} %"
        self._bar.update(self._task, completed=done, description=plain(f"{now}  {doing}").plain)

    def tell(self, time_s: float, event: Event) -> None:
        if event["kind"] in _STYLES and self._lines < self._most_lines:
            self._lines += 1
            say_event(time_s, event)
