"""Takes a run through a loss of its link, where the bench file allows one."""

import math

from bms.pack.contactor import State
from bms.pack.manager import PackManager, Status
from hal import BenchError
from hal.reconnecting import DrivenBench
from scenarios.checks import LINK_TRIPS


class LinkLoss:
    """Opens the contactor while the link is lost. Then it clears the trips that this caused, and precharges."""

    def __init__(self, bench: DrivenBench, manager: PackManager, patience_s: float) -> None:
        self._bench, self._manager, self._patience_s = bench, manager, patience_s
        self._since_s = self._back_s = math.nan

    def waiting(self, status: Status) -> bool:
        """Whether the steps must wait at this sample."""
        manager = self._manager
        if self._bench.lost:
            if math.isnan(self._since_s):
                self._since_s = self._bench.heard_s
                manager.events.append({"kind": "note", "message": "the steps wait for the link, with the current off"})
            manager.close_requested, self._back_s = False, math.nan
            return True
        if math.isnan(self._since_s):
            return False
        if math.isnan(self._back_s):
            self._back_s = status.time_s
        elif manager.sensors.complete and manager.sensors.up_to_date:  # by now it has been told to open
            manager.events += manager.protection.reset(but=set(manager.protection.names) - LINK_TRIPS)
            manager.close_requested = True
            if status.state is State.RUN or (status.trips and not LINK_TRIPS.intersection(status.trips)):
                self._end(status)
                return False
        if status.time_s - self._back_s > self._patience_s:
            raise BenchError(
                f"{self._patience_s:g} s after the link came back, a channel has no plausible reading or the contactor "
                "has not followed its command."
            )
        return True

    def _end(self, status: Status) -> None:
        message = (
            f"The link was lost after {self._since_s:.1f} s and came back at {self._back_s:.1f} s. The current was "
            f"switched off, and the steps waited until {status.time_s:.1f} s."
        )
        self._manager.events.append({"kind": "alert", "message": message, "silent_since_s": self._since_s})
        self._since_s = self._back_s = math.nan
