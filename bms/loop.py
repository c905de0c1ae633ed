"""The one loop that serves a simulation, a live bench and a replay."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from bms.drivers import Watcher
from bms.followers import Broadcaster
from bms.interrupts import stop_signals, undisturbed
from bms.pack.guard import Event
from bms.pack.manager import PackManager, Status
from bms.record.folder import RecordError
from bms.record.recorder import Recorder
from bms.record.result import Outcome, Result
from hal import Bench, BenchError, Command

_REFRESH_S = 0.1


class Viewer(Protocol):
    """Shows a run to a person."""

    def show(self, bench: Bench, manager: PackManager, status: Status, done: float, doing: str) -> None:
        """Called about ten times a second."""

    def tell(self, time_s: float, event: Event) -> None: ...


class Loop:
    def __init__(
        self,
        bench: Bench,
        manager: PackManager,
        driver: Watcher,
        recorder: Recorder,
        viewer: Viewer | None,
        broadcaster: Broadcaster | None,
    ) -> None:
        self._bench, self._manager, self._driver = bench, manager, driver
        self._recorder, self._viewer, self._broadcaster = recorder, viewer, broadcaster
        self._time_s, self._commanded = 0.0, False

    def run(self, afterwards: Callable[[Result], None]) -> Result:
        """However this ends, the bench is made safe first and the record whole next. Then an exception goes on up."""
        with stop_signals():
            try:
                self._turn()
            except BaseException as error:
                outcome, reason = self._outcome_of(error)
                result = self._finish(outcome, reason)
                afterwards(result)
                if outcome in (Outcome.INTERRUPTED, Outcome.ERROR):
                    vars(error)["result"] = result
                    raise
                return result
            result = self._finish(self._driver.outcome, self._driver.reason)
            afterwards(result)
            return result

    def _turn(self) -> None:
        bench, manager, driver, recorder = self._bench, self._manager, self._driver, self._recorder
        next_view_s = 0.0
        while not driver.finished and (sample := bench.read()) is not None:
            self._time_s = sample.time_s
            status = manager.observe(sample)
            try:  # a trip must not wait for the disk
                if (command := driver.decide(status)) is not None:
                    self._commanded = True
                    bench.write(command)  # this is the heartbeat too, so a hung loop stops it
                if self._broadcaster:
                    self._broadcaster.take(status)
            finally:
                if sample.notes or manager.events:
                    self._tell([{"kind": "bench", "message": note} for note in sample.notes])
                recorder.add(sample, status, bench.reference_soc())
            if self._viewer and (now_s := time.monotonic()) >= next_view_s:
                next_view_s = now_s + _REFRESH_S
                self._viewer.show(bench, manager, status, *driver.progress)

    def _tell(self, events: list[Event]) -> None:
        events += self._manager.events
        self._manager.events.clear()
        self._recorder.tell(self._time_s, events)
        if self._viewer:
            with suppress(OSError):  # a terminal that has gone away must not cost the record its ending
                for event in events:
                    self._viewer.tell(self._time_s, event)

    def _outcome_of(self, error: BaseException) -> tuple[Outcome, str]:
        if isinstance(error, KeyboardInterrupt):
            return (Outcome.DONE, "") if self._driver.open_ended else (Outcome.INTERRUPTED, "The run was interrupted.")
        if isinstance(error, BenchError | RecordError):
            return Outcome.BENCH_FAILED if isinstance(error, BenchError) else Outcome.RECORD_FAILED, str(error)
        return Outcome.ERROR, f"{type(error).__name__}: {error}"

    def _finish(self, outcome: Outcome, reason: str) -> Result:
        with undisturbed():
            events = self._make_safe(link_failed=outcome is Outcome.BENCH_FAILED)
            if self._broadcaster:
                self._broadcaster.close()
            self._tell(events)
            try:
                self._recorder.flush()  # the checks must see the last rows
            except RecordError as error:
                outcome, reason = Outcome.RECORD_FAILED, str(error)
            outcome, reason, extra = self._driver.conclude(outcome, reason)
            self._tell([{"kind": "end", "status": outcome.value, "message": reason or outcome.value}])
            health = {name: values.round(4).tolist() for name, values in self._manager.health.figures().items()}
            return self._recorder.finish(
                outcome, reason, {**extra, "health": health, "link": dict(self._bench.health())}
            )

    def _make_safe(self, link_failed: bool) -> list[Event]:
        if not self._commanded:
            return []
        try:
            self._bench.write(Command())
            link_failed &= not self._bench.info.confirms_commands
        except BenchError:
            link_failed = True
        self._manager.wanted = False
        self._manager.command()
        if link_failed and not self._bench.info.watchdog:
            message = (
                "THE OUTPUT MAY STILL BE ON. The link failed and this bench has no watchdog. Switch it off by hand."
            )
            return [{"kind": "alert", "message": message}]
        return []
