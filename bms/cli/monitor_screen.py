"""The screen of `bms monitor`."""

import math
import time
from collections import deque
from typing import Self

import numpy as np
from rich.columns import Columns
from rich.console import Group
from rich.live import Live
from rich.text import Text

from bms.cli.progress import ProgressBar
from bms.cli.terminal import err, plain, say
from bms.pack.manager import PackManager, Status
from bms.record.wording import (
    TOO_LITTLE_DATA,
    clock,
    faults_in_force,
    health_lines,
    link_health,
    number,
    soc_is_known,
    soc_text,
    span,
    time_left,
)
from cells.support.events import Event
from hal import Bench

_LINE_EVERY_S, _LATER_LINE_EVERY_S = 5.0, 60.0
_CELL_WIDTH = 28


def _health(manager: PackManager) -> str:
    (_, capacity), (_, resistance) = health_lines(manager.health.figures())
    if capacity == resistance == TOO_LITTLE_DATA:
        return f"Health: {TOO_LITTLE_DATA}"
    return f"Health: capacity {capacity}, resistance {resistance}"


class MonitorScreen(ProgressBar):
    """On anything but a terminal, it prints a line instead: every few seconds at first, and then every minute."""

    _most_lines = math.inf  # a service's log must not miss a trip in its second month

    def __init__(self) -> None:
        super().__init__()
        self._news, self._line_due_s = deque[Text](maxlen=4), 0.0
        self._live = Live(console=err, auto_refresh=False, transient=True)

    def __enter__(self) -> Self:
        if err.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def tell(self, time_s: float, event: Event) -> None:
        if not err.is_terminal or event["kind"] == "alert":
            super().tell(time_s, event)
        elif event["kind"] != "state":
            self._news.append(plain(f"{clock(time_s)} {event['message']}", "dim"))

    def show(self, bench: Bench, manager: PackManager, status: Status, done: float, doing: str) -> None:
        stale, stds = "stale-current" in status.trips, status.estimates[0].soc_std
        readings = (
            f"{clock(status.time_s)}   {number(math.nan if stale else status.current_a, 'z.2f')} A   "
            f"cells {span([status.lowest_v, status.highest_v], '.3f', 'V')}   "
            f"{span([status.coldest_c, status.hottest_c], 'z.1f', '°C')}"
        )
        charge = f"SOC {soc_text(status.soc, stds)}"
        if manager.bench.reports_soc:
            charge += f" (board {number(100 * manager.sensors.board_soc, '.0f')} %)"
        for end, left_s in (("empty", status.time_to_empty_s), ("full", status.time_to_full_s)):
            charge += f"   {end} in {time_left(left_s)}" * (math.isfinite(left_s) and soc_is_known(stds))
        lines = [f"{clock(status.time_s)}   NO DATA"] if "lost-link" in status.trips else [readings, charge]
        faults = faults_in_force(status.trips, status.warnings)
        if err.is_terminal:
            each_cell = "Cell" if manager.bench.measures_each_cell else "Stand-in (the pack does not send each cell)"
            head = [
                plain(f"{manager.bench.name}, as {manager.cell.name}. Watching only; Ctrl-C ends.", "dim"),
                *(plain(line, "bold") for line in lines),  # two, to fit in 80 columns
                plain(f"Faults: {', '.join(faults) or 'none'}", "bold red" if faults else ""),
                plain(_health(manager)),
                plain(f"Link: {link_health(bench.health()) or 'no counts'}"),
                plain(f"{each_cell}, voltage, SOC ±3σ:", "dim"),
            ]
            self._live.update(Group(*head, self._cells(manager, status), *self._news), refresh=True)
        elif time.monotonic() >= self._line_due_s:
            self._line_due_s = time.monotonic() + (_LINE_EVERY_S if status.time_s < 60 else _LATER_LINE_EVERY_S)
            say("   ".join([*lines, _health(manager), ", ".join(faults)]).rstrip())

    def _cells(self, manager: PackManager, status: Status) -> Columns:
        voltages, estimate = manager.sensors.voltages, status.estimates[0]
        fresh = voltages.ages_s(status.time_s) <= manager.bench.stale_after_s
        shown, room = np.arange(len(fresh)), max(2, (err.width // _CELL_WIDTH) * (err.height - 14))
        if len(shown) > room:  # those with no reading, and the extremes
            order = np.argsort(np.where(fresh, np.nan_to_num(voltages.held), 0), kind="stable")
            shown = np.sort(np.r_[order[: room // 2], order[-(room // 2) :]])
        entries = []
        for n in shown:
            if fresh[n] and math.isfinite(voltages.held[n]):
                soc = soc_text(estimate.soc[n], estimate.soc_std[n : n + 1])
                entries.append(plain(f"{n + 1:3} {voltages.held[n]:.3f} V {soc}"))
            else:
                entries.append(plain(f"{n + 1:3} no reading", "red"))
        if len(shown) < len(fresh):
            entries.append(plain(f"and {len(fresh) - len(shown)} in between", "dim"))
        return Columns(entries, width=_CELL_WIDTH - 2, column_first=True)
