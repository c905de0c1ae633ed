"""What decides, sample by sample, what the bench is to do and when the run is over."""

import math
from typing import Any

from bms.pack.manager import PackManager, Status
from bms.record.result import Outcome
from bms.runtime.arming import check_resting_voltage
from hal import Command
from scenarios.check_suite import CheckSuite


class RunController:
    """Commands nothing, and goes on until the samples end or the time is up. A trip is only recorded."""

    check_suite: CheckSuite | None = None
    journal_lines: list[dict[str, Any]] | None = None  # for the record, if the run can be resumed from them
    keeps_record = True  # in memory, where there is no folder
    state_every_s = 0.0  # the least time between two saves of the state file

    def __init__(self, duration_s: float = math.inf, open_ended: bool = False) -> None:
        self._duration_s, self.open_ended = duration_s, open_ended  # if so, Ctrl-C is its proper end
        self._first_s = self._elapsed_s = math.nan
        self.finished, self.outcome, self.reason = False, Outcome.DONE, ""

    def decide(self, status: Status) -> Command | None:
        if math.isnan(self._first_s):
            self._first_s = status.time_s
        self._elapsed_s = status.time_s - self._first_s
        self.finished = self.open_ended and self._elapsed_s >= self._duration_s
        return None

    @property
    def progress(self) -> tuple[float, str]:
        """The fraction that is done, and what is going on."""
        return min(self._elapsed_s / max(self._duration_s, 1e-9), 1.0), ""

    def conclude(self, outcome: Outcome, reason: str) -> tuple[Outcome, str, dict[str, Any]]:
        """The last word on a run that ended this way, and what to add to its summary."""
        return outcome, reason, {}


class Monitor(RunController):
    """With no contactor to hold open, it clears a trip once the cause has gone, unless the pack file latches it."""

    state_every_s = 60.0  # it may run for years, on an SD card

    def __init__(self, manager: PackManager, duration_s: float) -> None:
        super().__init__(duration_s, open_ended=True)
        self._manager, self._checked = manager, False

    def decide(self, status: Status) -> None:
        super().decide(status)
        if not self._checked and self._manager.sensors.complete:
            self._checked = True
            for warning in check_resting_voltage(self._manager, math.nan, refuse=False):
                self._manager.events.append({"kind": "alert", "message": warning})
        if status.trips:
            protection = self._manager.protection
            self._manager.events += protection.reset(but=protection.manual_reset)
