"""Shows a run as it goes."""

from contextlib import ExitStack
from typing import Self

from bms.cli.activity import Activity
from bms.cli.terminal import say
from bms.pack.manager import PackManager, Status
from bms.record.wording import NOT_KNOWN, clock, number, soc_is_known
from cells.support.events import Event
from cells.support.jit import on_cache_miss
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


def say_event(time_s: float, event: Event) -> None:
    if event["kind"] in _STYLES:
        say(f"{time_s:.1f} s, {event['kind']}: {event['message']}", _STYLES[event["kind"]])


class ProgressBar:
    _most_lines: float = 30  # of events

    def __init__(self) -> None:
        self._activity, self._lines, self._stack = Activity("Starting"), 0, ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(self._activity)
        self._stack.enter_context(on_cache_miss(lambda: self._activity.doing("Compiling")))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def show(self, bench: Bench, manager: PackManager, status: Status, done: float, doing: str) -> None:
        soc = f"{number(100 * status.soc, '.0f')} %" if soc_is_known(status.estimates[0].soc_std) else NOT_KNOWN
        now = f"{clock(status.time_s)}  {number(status.current_a, 'z6.2f')} A  SOC {soc}"
        self._activity.doing(f"{now}  {doing}", done or None)  # a script's stays at zero, since it is not known

    def tell(self, time_s: float, event: Event) -> None:
        if event["kind"] in _STYLES and self._lines < self._most_lines:
            self._lines += 1
            say_event(time_s, event)
        if event["kind"] == "end":
            self._activity.doing("Writing the record and the report")
