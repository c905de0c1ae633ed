"""Plays a scenario on a pack, from closing the contactor to the verdict."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from bms.drivers import Watcher
from bms.pack.contactor import State
from bms.pack.manager import PackManager, Status
from bms.record.result import Outcome
from bms.sign_check import SignCheck
from cells.support.errors import InputError
from hal import BenchError, Command, Setpoint
from scenarios.checks import Run
from scenarios.jury import Jury
from scenarios.player import Player
from scenarios.session import StepTimeout

_WORST_OCV_ERROR_V = 0.015
_WIDEST_START_DOUBT = 0.05


class Conductor(Watcher):
    """Brings the pack up, plays a scenario on it, and brings it down again."""

    def __init__(self, player: Player, manager: PackManager, has_reference: bool) -> None:
        super().__init__()
        self._player, self._manager = player, manager
        player.session.events = manager.events  # one list keeps them in order
        player.session.reset_trips, player.session.voltages_v = manager.reset, manager.sensors.voltages.held.copy
        bench, scenario = manager.bench, player.scenario
        first_fault_s = min((fault.at for fault in scenario.faults), default=0.0)
        names = list(manager.estimation.teams), manager.protection.names
        self.jury: Jury = Jury(scenario, Run(*names, bench.series, bench.sensors, has_reference, first_fault_s))
        self._patience_s = max(10.0, 4 * bench.period_s, 4 * bench.refresh_s)
        self._idle_a = manager.cell.capacity_ah * bench.parallel / 10
        self._started, self._stopping_since_s = False, math.nan
        self._sign_check: SignCheck | None = None
        manager.wanted = True

    @property
    def progress(self) -> tuple[float, str]:
        return self._player.progress, self._player.session.step

    def decide(self, status: Status) -> Command:
        setpoint, simulation = None, self._player.session.simulation
        while simulation and simulation.news:
            self._player.session.tell("injected", simulation.news.pop(0))
        if not self._manager.wanted:
            self._await_stop(status)
        elif status.trips and not (self._started and self._player.scenario.on_trip == "continue"):
            self._stop(status, Outcome.DONE)
        elif self._started or self._start(status):
            setpoint = self._play(status)
        return self._manager.command(setpoint)

    def conclude(self, outcome: Outcome, reason: str) -> tuple[Outcome, str, dict[str, Any]]:
        trips, verdicts = self.jury.unexpected_trips(), self.jury.verdicts()
        failed = [f"{verdict.name} ({verdict.found})" for verdict in verdicts if not verdict.passed]
        if outcome in (Outcome.DONE, Outcome.FAILED) and trips:
            outcome = Outcome.BENCH_FAILED if "lost-link" in trips else Outcome.TRIPPED
            reason = f"Protection tripped: {', '.join(trips)}."
        elif outcome is Outcome.DONE and failed:
            outcome, reason = Outcome.FAILED, f"Checks failed: {'; '.join(failed)}."
        return outcome, reason, {"checks": [asdict(verdict) for verdict in verdicts]}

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
        flowing = bool(sensors.contactor_closed) or abs(status.current_a) > self._idle_a or sensors.current.age_s > 0
        self.finished = not flowing or status.time_s - self._stopping_since_s >= self._patience_s
        if self.finished and flowing:
            message = "The bench was told to stop, and its readings do not show that it has. Check it now."
            self._manager.events.append({"kind": "alert", "message": message})
            if not status.trips:
                self.outcome, self.reason = Outcome.FAILED, "The current could not be seen to stop."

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
