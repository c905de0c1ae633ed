"""The one loop that serves a simulation, a live bench and a replay."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from bms.interrupts import stop_signals, undisturbed
from bms.pack.contactor import State
from bms.pack.manager import PackManager, Status, observe_block
from bms.record.folder import RecordError
from bms.record.recorder import Recorder
from bms.record.result import Outcome, Result
from bms.runtime.broadcaster import Broadcaster
from bms.runtime.controllers import RunController
from bms.runtime.emulation import Emulation
from bms.runtime.loop_watchdog import LoopWatchdog
from bms.runtime.viewer import Viewer, ViewerFeed
from cells.support.errors import InputError
from cells.support.events import Event
from hal import Bench, BenchError, BenchInfo, Command, Sample
from hal.logs.bench import LogBench
from hal.messages import Samples
from scenarios.checks import End

_LEAST_STALL_S = 0.5  # a desktop system may pause any program for less
_STALLED = "an estimator or a script held the loop up, so its watchdog stopped the current."


def is_live(bench: BenchInfo) -> bool:
    """Whether real current may flow while the loop waits for something else."""
    return bench.real and bench.real_time


class Loop:
    """On a live bench, the disk, the viewer and the broadcast have threads of their own, and the rest a watchdog."""

    def __init__(
        self,
        bench: Bench,
        manager: PackManager,
        controller: RunController,
        recorder: Recorder,
        viewer: Viewer | None,
        broadcaster: Broadcaster | None,
        emulation: Emulation | None,
    ) -> None:
        self._bench, self._manager, self._controller = bench, manager, controller
        self._recorder, self._broadcaster, self._simulation = recorder, broadcaster, bench.simulation
        self._viewer = ViewerFeed(viewer, bench, manager, is_live(bench.info) or emulation is not None)
        self._emulation = emulation
        self._time_s, self._commanded, self._connected = 0.0, False, False
        self._times_left_s = math.nan, math.nan
        self._watchdog: LoopWatchdog | None = None
        self._clock_moved_s = math.inf  # on the wall's clock
        recorder.so_far = self._so_far

    def run(self, afterwards: Callable[[Result], None]) -> Result:
        """However this ends, the bench is made safe first and the record whole next. Then an exception goes on up."""
        info, address = self._bench.info, self._manager.settings.broadcast.address
        in_control = info.real and (info.actuator or address is not None)
        with stop_signals(suspending_too=in_control or Broadcaster.is_real(address)):
            try:
                if in_control and is_live(info):
                    self._watchdog = LoopWatchdog(self._on_stall)
                self._take_samples()
            except BaseException as error:
                outcome, reason = self._outcome_of(error)
                result = self._finish(outcome, reason)
                afterwards(result)
                if outcome in (Outcome.INTERRUPTED, Outcome.ERROR):
                    vars(error)["result"] = result
                    raise
                return result
            result = self._finish(self._controller.outcome, self._controller.reason)
            afterwards(result)
            return result

    def _take_samples(self) -> None:
        bench, controller, manager = self._bench, self._controller, self._manager
        # Nothing waits on a replay's single samples, unless a broadcast tells of each.
        unheard = type(controller) is RunController and not self._broadcaster
        if isinstance(bench, LogBench) and unheard and manager.estimation.takes_blocks and bench.has_sound_clock:
            while (samples := bench.read_block(manager.sensors.most_rows)) is not None:
                self._take_block(samples)
        else:
            while not controller.finished and (sample := bench.read()) is not None:
                self._tick(sample)

    def _take_block(self, samples: Samples) -> None:
        manager, first = self._manager, 0
        statuses = observe_block(manager, samples)
        while first < len(samples.time_s):
            with undisturbed():  # or a trip would be recorded without its samples, and at an earlier time
                status = next(statuses)
                self._time_s, self._times_left_s = status.time_s, (status.time_to_empty_s, status.time_to_full_s)
                self._controller.decide(status)
                if manager.events:
                    self._tell([])
                self._recorder.add_block(samples.part(slice(first, first := first + manager.sensors.rows)))
        self._viewer.show(status, lambda: self._controller.progress)

    def _tick(self, sample: Sample) -> None:
        bench, manager, watchdog = self._bench, self._manager, self._watchdog
        if watchdog:
            self._require_running_clock(sample.time_s)
        self._time_s, due_s = sample.time_s, 0.0
        manager.protect(sample)
        if watchdog:
            if self._connected and manager.states.state is State.FAULT:
                self._write(Command())  # before any estimator runs
            if self._broadcaster:
                self._broadcaster.withdraw_forbidden()
            # By the time that a reading could have tripped a rule, the loop is back to read it or the current is off.
            due_s = time.monotonic() + max(manager.protection.time_to_trip_s(bench.info.period_s), _LEAST_STALL_S)
            watchdog.start(due_s)
        status = manager.estimate()
        self._times_left_s = status.time_to_empty_s, status.time_to_full_s
        try:
            if self._emulation:
                self._emulation.exchange(sample, status, self._tell)
            command = self._controller.decide(status)
            stalled, left_s = (self._stop_watchdog(), due_s - time.monotonic()) if watchdog else (False, 0.0)
            if command is not None:
                self._write(command)  # this is the heartbeat too, so a hung loop stops it
            if watchdog:
                watchdog.start(time.monotonic() + max(left_s, _LEAST_STALL_S))
            if self._broadcaster and not stalled:  # or its limits would come from old voltages
                self._broadcaster.take(status)
        finally:
            self._record(sample, status)
        self._viewer.show(status, lambda: self._controller.progress)
        if watchdog:
            self._stop_watchdog()

    def _require_running_clock(self, time_s: float) -> None:
        """Every debounce, time-out and step goes by the bench's clock, so none would ever end."""
        now_s, info = time.monotonic(), self._bench.info
        if time_s != self._time_s or now_s < self._clock_moved_s:
            self._clock_moved_s = now_s
        elif now_s - self._clock_moved_s > info.stale_after_s:
            raise BenchError(f"the clock of {info.name} stands still at {time_s:g} s. Each sample's time_s must rise.")

    def _write(self, command: Command) -> None:
        self._commanded, self._connected = True, bool(command.contactor)
        self._bench.write(self._emulation.command(command) if self._emulation else command)

    def _stop_watchdog(self) -> bool:
        """Returns whether its time ran out. If that stopped a current, the run is over."""
        if not (self._watchdog and self._watchdog.stop()):
            return False
        if self._connected:
            raise BenchError(_STALLED)
        if self._broadcaster:
            message = "An estimator held the loop up, and zero limits were sent until it went on."
            self._manager.events.append({"kind": "alert", "message": message})
        return True

    def _on_stall(self) -> None:
        """On the watchdog's thread, while the loop is away from the bench."""
        if self._connected:
            with suppress(Exception):  # the loop tries again, and reports it, if it ever comes back
                self._bench.write(Command())
            self._viewer.ignore_errors()
            self._viewer.tell(self._time_s, [{"kind": "alert", "message": _STALLED}])
        if self._broadcaster:
            self._broadcaster.allow_nothing()

    def _record(self, sample: Sample, status: Status) -> None:
        if sample.notes or self._manager.events:
            self._tell([{"kind": "bench", "message": note} for note in sample.notes])
        if self._simulation and self._simulation.trace:
            self._recorder.add_trace(self._simulation.trace)
        self._recorder.add(
            sample, status, self._bench.reference_soc(), self._emulation.row() if self._emulation else ()
        )

    def _tell(self, events: list[Event]) -> None:
        events += self._manager.events
        self._manager.events.clear()
        self._recorder.tell(self._time_s, events)
        self._viewer.tell(self._time_s, events)

    def _outcome_of(self, error: BaseException) -> tuple[Outcome, str]:
        if isinstance(error, KeyboardInterrupt):
            return (
                (Outcome.DONE, "") if self._controller.open_ended else (Outcome.INTERRUPTED, "The run was interrupted.")
            )
        if isinstance(error, BenchError | RecordError):
            return Outcome.BENCH_FAILED if isinstance(error, BenchError) else Outcome.RECORD_FAILED, str(error)
        return Outcome.ERROR, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"

    def _finish(self, outcome: Outcome, reason: str) -> Result:
        with undisturbed():
            self._viewer.ignore_errors()
            self._recorder.so_far = None
            if self._watchdog:
                self._watchdog.close()
            events = self._make_safe(link_failed=outcome is Outcome.BENCH_FAILED and reason != _STALLED)
            if self._broadcaster:
                self._broadcaster.close()
            warnings, timing = self._emulation.conclude() if self._emulation else ([], {})
            self._tell(events + warnings)
            try:
                self._recorder.flush()  # the checks must see the last rows
            except RecordError as error:
                outcome, reason = Outcome.RECORD_FAILED, str(error)
            outcome, reason, extra = self._controller.conclude(outcome, reason)
            self._tell(self._manager.misfit.conclude() if outcome is not Outcome.ERROR else [])
            self._tell([{"kind": "end", "status": outcome.value, "message": reason or outcome.value}])
            self._viewer.close()
            return self._recorder.finish(outcome, reason, {**extra, **timing, **self._figures(), **self._truth()})

    def _so_far(self) -> dict[str, Any]:
        """For the live view."""
        (done, step), suite, protection = (
            self._controller.progress,
            self._controller.check_suite,
            self._manager.protection,
        )
        return {
            **self._figures(),
            "step": step,
            "done": done,
            "trips": protection.trips,
            "warning_rules": protection.warnings,
            "checks": [asdict(verdict) for verdict in suite.verdicts(End.LAST_STEP)] if suite else [],
        }

    def _truth(self) -> dict[str, Any]:
        simulated = self._bench.simulated_pack
        return {"truth": truth} if simulated and (truth := simulated.truth()) else {}

    def _figures(self) -> dict[str, Any]:
        manager = self._manager
        to_empty_s, to_full_s = (round(each) if math.isfinite(each) else None for each in self._times_left_s)
        return {
            "final_time_to_empty_s": to_empty_s,
            "final_time_to_full_s": to_full_s,
            "health": {name: values.round(4).tolist() for name, values in manager.health.figures().items()},
            "outliers": manager.diagnosis.outliers(),
            "link": dict(self._bench.health()),
        }

    def _make_safe(self, link_failed: bool) -> list[Event]:
        if not self._commanded:
            return []
        try:
            self._bench.write(Command())
            link_failed &= not self._bench.info.confirms_commands
        except Exception:  # someone else's driver may raise anything
            link_failed = True
        self._manager.close_requested = False
        self._manager.command()
        if link_failed and not self._bench.info.watchdog:
            message = (
                "THE OUTPUT MAY STILL BE ON. The link failed and this bench has no watchdog. Switch it off by hand."
            )
            return [{"kind": "alert", "message": message}]
        return []
