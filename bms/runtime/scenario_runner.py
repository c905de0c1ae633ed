"""Plays a scenario on a pack, from closing the contactor to the verdict."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from typing import Any

import numpy as np

from bms.pack.contactor import State
from bms.pack.manager import PackManager, Status
from bms.record.result import Outcome
from bms.runtime.arming import check_resting_voltage
from bms.runtime.controllers import RunController
from bms.runtime.dut_supervision import DutSupervision
from bms.runtime.emulation import Emulation
from bms.runtime.link_loss import LinkLoss
from bms.runtime.sign_check import SignCheck
from bms.runtime.switch_check import SwitchCheck
from cells.support.errors import InputError
from hal import Bench, BenchError, Command, Setpoint
from hal.emulation.emulator import DutSignals
from hal.reconnecting import DrivenBench
from scenarios.check_suite import CheckSuite
from scenarios.checks import End, Run, Verdict
from scenarios.script import FailedAssert
from scenarios.sequencer import StepSequencer
from scenarios.session import Readings, StepFailure

_WORST_OCV_ERROR_V = 0.015
_MOST_START_ERROR = 0.05
_MOST_FAULTS_NAMED = 3


class ScenarioRunner(RunController):
    """Brings the pack up, plays a scenario on it, and brings it down again."""

    def __init__(
        self, sequencer: StepSequencer, manager: PackManager, driven: Bench, emulation: Emulation | None
    ) -> None:
        super().__init__()
        self._sequencer, self._manager, session = sequencer, manager, sequencer.session
        session.events = manager.events  # one list keeps them in order
        session.reset_trips, session.voltages_v = manager.reset, manager.sensors.voltages.held.copy
        session.readings = self._readings
        bench, scenario = manager.bench, sequencer.scenario
        names = manager.estimation.shown, manager.protection.names
        timeouts_s = manager.sensors.stale_after_s, manager.sensors.temperature_stale_after_s
        dut = emulation.signals if emulation else DutSignals()
        sizes = bench.series, bench.sensors
        run = Run(*names, *sizes, driven.has_reference, session.fault_s, *timeouts_s, dut, lambda: session.faults)
        self.check_suite: CheckSuite = CheckSuite(scenario, run)
        self._patience_s = max(10.0, 4 * bench.period_s, 4 * bench.refresh_s)
        self._idle_a = manager.cell.capacity_ah * bench.parallel / 10
        self._started, self._stopping_since_s = False, math.nan
        self._sign_check: SignCheck | None = None
        self._switch_check = SwitchCheck(
            manager, sequencer.session.simulated_pack, self.check_suite.expected_trips, self._patience_s
        )
        self._link_loss = LinkLoss(driven, manager, self._patience_s) if isinstance(driven, DrivenBench) else None
        self._emulation = emulation
        self._dut = DutSupervision(emulation, self.check_suite, self._patience_s) if emulation else None
        self._failed_asserts: list[Verdict] = []
        self.resumed_soc: float | None = None  # where the cells were left, if the run is being resumed
        manager.close_requested = True

    @property
    def progress(self) -> tuple[float, str]:
        return self._sequencer.progress, self._sequencer.session.step

    def decide(self, status: Status) -> Command:
        setpoint, simulation = None, self._sequencer.session.simulated_pack
        while simulation and simulation.pending_events:
            self._sequencer.session.tell("injected", simulation.pending_events.pop(0))
        self._switch_check.take(status)
        if dut := self._dut:
            dut.take(status)
        if not math.isnan(self._stopping_since_s):
            self._await_stop(status)
        elif self._switch_check.failure:
            self._stop(status, Outcome.FAILED, self._switch_check.failure)
        elif dut and dut.failure:
            self._stop(status, Outcome.FAILED, dut.failure)
        elif self._link_loss and self._link_loss.waiting(status):
            self._sequencer.session.wait(status)
            self._first_s = math.nan
        elif status.trips and not (self._started and self._sequencer.scenario.on_trip == "continue"):
            self._stop(status, Outcome.DONE)
        elif dut and dut.opened_s is not None and self._sequencer.scenario.on_trip == "stop":
            if not dut.awaits_reaction(status):
                self._stop(status, Outcome.DONE)
        elif self._started or self._start(status):
            setpoint = self._play(status)
        command = self._manager.command(setpoint)
        self._switch_check.expect(command)
        return command

    def conclude(self, outcome: Outcome, reason: str) -> tuple[Outcome, str, dict[str, Any]]:
        trips = self.check_suite.unexpected_trips()
        if trips and self._emulation and self._emulation.watch_only:
            message = f"Our protection only watched, and would have tripped: {', '.join(trips)}."
            self._manager.events.append({"kind": "alert", "message": message})
            trips = []
        as_planned = outcome is Outcome.DONE and not trips
        verdicts = self.check_suite.verdicts(
            End.LAST_STEP
            if self._sequencer.finished
            else End.EXPECTED_TRIP
            if as_planned and self.finished and not self._failed_asserts
            else End.OTHER
        )
        skipped = self._sequencer.close()
        verdicts = self._failed_asserts + self._sequencer.failed_closing_asserts + verdicts
        if outcome in (Outcome.DONE, Outcome.FAILED) and trips:
            outcome = Outcome.BENCH_FAILED if "lost-link" in trips else Outcome.TRIPPED
            reason = f"Protection tripped: {', '.join(trips)}."
            if self._emulation and self._emulation.signals:
                reason += " To leave that to the DUT, use --watch-only."
        elif as_planned and (failures := list(self._failures(verdicts))):
            outcome, reason = Outcome.FAILED, " ".join(failures)
        checks = [asdict(verdict) for verdict in verdicts]
        return outcome, reason, {"checks": checks, "figures": self._sequencer.figures, "skipped_steps": skipped}

    def _failures(self, verdicts: list[Verdict]) -> Iterator[str]:
        """Why a run that ended as planned is no pass."""
        if not self.finished:
            yield "The bench's samples ended before the run did, so the current was not seen to stop."
        if self._switch_check.never_closed:
            yield "The contactor was told to close, and its feedback never showed it closed. Check it and its wiring."
        yield from self._dut.failures() if self._dut else ()
        # A fault that begins as the bench is stopping has tested nothing, unless a trip follows.
        end_s = max(self._stopping_since_s, self.check_suite.last_trip_s)
        yield from islice(self._sequencer.untested_faults(end_s), _MOST_FAULTS_NAMED)
        if failed := [f"{verdict.name} ({verdict.found})" for verdict in verdicts if not verdict.passed]:
            yield f"Checks failed: {'; '.join(failed)}."

    def _start(self, status: Status) -> bool:
        if math.isnan(self._first_s):
            self._first_s = status.time_s
        if status.state is State.RUN and (not self._dut or self._dut.has_closed):
            session = self._sequencer.session
            resumed = self.resumed_soc is not None
            soc = session.start_soc if self.resumed_soc is None else self.resumed_soc
            for warning in check_resting_voltage(self._manager, soc, self._manager.bench.real, resumed):
                session.tell("alert", warning)
            if math.isnan(session.start_soc) and not resumed:
                self._find_start(status)
            if self._manager.bench.sign_unverified:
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
                self._sequencer.session.wait(status)  # its charge counts too
                return setpoint
            self._sign_check = None
            self._sequencer.session.tell("note", "a small current has confirmed the current's sign")
        try:
            setpoint = self._sequencer.next(status)
        except FailedAssert as failure:
            self._failed_asserts.append(failure.verdict)
            self._stop(status, Outcome.DONE)
            return None
        except StepFailure as failure:
            self._stop(status, Outcome.FAILED, str(failure))
            return None
        if setpoint is None:
            self._stop(status, Outcome.DONE)
        return setpoint

    def _stop(self, status: Status, outcome: Outcome, reason: str = "") -> None:
        self._manager.close_requested, self._stopping_since_s = False, status.time_s
        self.outcome, self.reason = outcome, reason
        if self._emulation:
            self._emulation.listening = False

    def _await_stop(self, status: Status) -> None:
        """The record goes on until it shows the current off, or shows that it would not go off."""
        check = self._switch_check
        off = check.reads_off() and not (check.tripped and check.still_on())
        self.finished = off or status.time_s - self._stopping_since_s >= self._patience_s
        if self.finished and not off:
            message = "The bench was told to stop, and its readings do not show that it has. Check it now."
            self._manager.events.append({"kind": "alert", "message": message})
            # After a trip, the readings may be the very fault that is being tested.
            if not (check.tripped and check.known_off()):
                self.outcome, self.reason = Outcome.FAILED, "The current could not be seen to stop."
        if check.failure:
            self.outcome, self.reason = Outcome.FAILED, check.failure

    def _find_start(self, status: Status) -> None:
        """From the resting voltage, if the scenario counts SOC. A script may."""
        sequencer, session, cell = self._sequencer, self._sequencer.session, self._manager.cell
        if not (sequencer.counts_soc or sequencer.scenario.script):
            return
        voltage_v = float(self._manager.sensors.voltages.held.mean())
        low, soc, high = cell.soc_at_ocv(voltage_v + np.array([-1, 0, 1]) * (_WORST_OCV_ERROR_V + cell.hysteresis_v()))
        if max(high - soc, soc - low) <= _MOST_START_ERROR and not abs(status.current_a) > self._idle_a / 5:
            session.start_soc = float(soc)
            session.tell("note", f"the start, {session.start_soc:.1%}, was read from the resting voltage")
            return
        unsettled = (
            f"{voltage_v:.3f} V at {status.current_a:.2g} A does not settle the start: it could be {low:.0%} to "
            f"{high:.0%}. Give it with --start-soc."
        )
        if sequencer.counts_soc:
            raise InputError(f"this scenario counts SOC, and {unsettled}")
        session.tell("alert", f"The script is given NaN for each step's soc, since {unsettled}")

    def _readings(self, time_s: float) -> Readings:
        sensors = self._manager.sensors
        volts, heat, stale_s = sensors.voltages, sensors.temperatures, sensors.stale_after_s
        late_s = sensors.time_s - time_s
        return Readings(
            sensors.current.held_a if sensors.current.age_s - late_s <= stale_s else math.nan,
            np.where(volts.ages_s(time_s) <= stale_s, volts.held, math.nan),
            np.where(heat.ages_s(time_s) <= sensors.temperature_stale_after_s, heat.held, math.nan),
        )
