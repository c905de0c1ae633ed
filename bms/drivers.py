"""What decides, sample by sample, what the bench is to do and when the run is over."""

import math
from typing import Any

import numpy as np

from bms.pack.contactor import State
from bms.pack.manager import PackManager, Status
from bms.record.result import Outcome
from bms.sign_check import SignCheck
from cells.support.errors import InputError
from hal import BenchError, Command, Setpoint
from scenarios.player import Player
from scenarios.session import StepTimeout

_WORST_OCV_ERROR_V = 0.015
_WIDEST_START_DOUBT = 0.05


class Watcher:
    """Commands nothing, and goes on until the samples end or the time is up. A trip is only recorded."""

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
        """The share that is done, and what is going on."""
        return min(self._elapsed_s / max(self._duration_s, 1e-9), 1.0), ""

    def conclude(self, outcome: Outcome, reason: str) -> tuple[Outcome, str, dict[str, Any]]:
        """The last word on a run that ended this way, and what to add to its summary."""
        return outcome, reason, {}


class Monitor(Watcher):
    """With no contactor to hold open, it shows a trip only for as long as the cause lasts."""

    def __init__(self, manager: PackManager, duration_s: float) -> None:
        super().__init__(duration_s, open_ended=True)
        self._manager = manager

    def decide(self, status: Status) -> None:
        super().decide(status)
        if status.trips:
            self._manager.reset()


class Conductor(Watcher):
    """Brings the pack up, plays a scenario on it, and brings it down again."""

    def __init__(self, player: Player, manager: PackManager) -> None:
        super().__init__()
        self._player, self._manager = player, manager
        player.session.events = manager.events  # one list keeps them in order
        bench = manager.bench
        self._patience_s = max(10.0, 4 * bench.period_s, 4 * bench.refresh_s)
        self._idle_a = manager.cell.capacity_ah * bench.parallel / 10
        self._started, self._stopping_since_s = False, math.nan
        self._sign_check: SignCheck | None = None
        manager.wanted = True

    @property
    def progress(self) -> tuple[float, str]:
        return self._player.progress, self._player.session.step

    def decide(self, status: Status) -> Command:
        setpoint = None
        if not self._manager.wanted:
            self._await_stop(status)
        elif status.trips:
            self._stop(status, Outcome.DONE)
        elif self._started or self._start(status):
            setpoint = self._play(status)
        return self._manager.command(setpoint)

    def conclude(self, outcome: Outcome, reason: str) -> tuple[Outcome, str, dict[str, Any]]:
        trips = self._manager.protection.trips
        if outcome is Outcome.DONE and trips:
            outcome = Outcome.BENCH_FAILED if "lost-link" in trips else Outcome.TRIPPED
            reason = f"Protection ended the run: {', '.join(trips)}."
        return outcome, reason, {}

    def _start(self, status: Status) -> bool:
        if math.isnan(self._first_s):
            self._first_s = status.time_s
        if status.state is State.RUN:
            session = self._player.session
            if math.isnan(session.start_soc) and "soc" in self._player.needs:
                session.start_soc = self._resting_soc(status)
                session.tell("note", f"the start, {session.start_soc:.1%}, was read from the resting voltage")
            if self._manager.bench.sign_in_doubt:
                self._sign_check = SignCheck(self._manager.cell, self._manager.bench, status)
            self._started = True
        elif status.state is State.STANDBY and status.time_s - self._first_s > self._patience_s:
            raise BenchError(
                f"after {self._patience_s:g} s, a channel has no plausible reading or the contactor is closed."
            )
        return self._started

    def _play(self, status: Status) -> Setpoint | None:
        if self._sign_check:
            if setpoint := self._sign_check.next(status):
                self._player.session.take(status)  # its charge counts too
                return setpoint
            self._sign_check = None
            self._player.session.tell("note", "a small current has confirmed the current's sign")
        try:
            setpoint = self._player.next(status)
        except StepTimeout as timeout:
            self._stop(status, Outcome.FAILED, str(timeout))
            return None
        if setpoint is None:
            self._stop(status, Outcome.DONE)
        return setpoint

    def _stop(self, status: Status, outcome: Outcome, reason: str = "") -> None:
        self._manager.wanted, self._stopping_since_s = False, status.time_s
        self.outcome, self.reason = outcome, reason

    def _await_stop(self, status: Status) -> None:
        """The record goes on until it shows the current off, or shows that it would not go off."""
        sensors = self._manager.sensors
        flowing = bool(sensors.contactor_closed) or abs(status.current_a) > self._idle_a or sensors.current_age_s > 0
        self.finished = not flowing or status.time_s - self._stopping_since_s >= self._patience_s
        if self.finished and flowing:
            message = "The bench was told to stop, and its readings do not show that it has. Check it now."
            self._manager.events.append({"kind": "alert", "message": message})

    def _resting_soc(self, status: Status) -> float:
        cell, sensors = self._manager.cell, self._manager.sensors
        voltage_v = float(sensors.voltages.held.mean())
        low, soc, high = cell.soc_at_ocv(voltage_v + np.array([-1, 0, 1]) * (_WORST_OCV_ERROR_V + cell.hysteresis_v()))
        if max(high - soc, soc - low) > _WIDEST_START_DOUBT or abs(status.current_a) > self._idle_a / 5:
            raise InputError(
                f"this scenario counts SOC, and {voltage_v:.3f} V at {status.current_a:.2g} A does not settle the "
                f"start: it could be {low:.0%} to {high:.0%}. Give it with --start-soc."
            )
        return float(soc)
