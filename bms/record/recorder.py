"""Keeps the record of one run, in a folder or in memory."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any, cast

import numpy as np

from bms.interrupts import undisturbed
from bms.pack.kernels.assessment import FIGURES
from bms.pack.manager import PackManager, Status
from bms.record.folder import FORMAT, SAMPLES, RecordError, RunFolder
from bms.record.result import Outcome, Result
from bms.record.state_file import StateFile
from bms.record.statistics import RunStatistics
from bms.record.stored import StoredEvents, StoredSamples
from bms.record.summary import Summary
from bms.record.table import Block, Group, Table, split
from bms.worker import Worker
from cells.support.arrays import Floats
from cells.support.events import Event
from estimators import Estimate
from hal import Sample
from hal.messages import Samples
from hal.segments import Trace
from scenarios.check_suite import CheckSuite

_MOST_NOTICES = 100  # in the summary; events.jsonl has them all
_DISK_PATIENCE_S = 30.0
_STATUS_EVERY_S = 0.4  # of wall time, and a little less than the longest wait between two flushes
_MOST_UNWRITTEN_S = 0.1  # of a real bench's time: what a kill can keep from a resumed run's count


def _stalled() -> RecordError:
    return RecordError(f"the disk has taken nothing for {_DISK_PATIENCE_S:g} s.")


class Recorder:
    def __init__(
        self,
        manager: PackManager,
        has_reference: bool,
        heading: Mapping[str, Any],
        open_folder: Callable[[Sequence[str]], RunFolder] | None,
        state_file: StateFile | None,
        check_suite: CheckSuite | None,
        live: bool,
        progress: list[dict[str, Any]] | None = None,
        dut_columns: Sequence[str] = (),
        dut_balances: bool = False,
        in_memory: bool = True,
    ) -> None:
        """`open_folder` is given the columns. `progress` is where a journal leaves its lines.

        With no folder, the rows and events are kept `in_memory`, or else only summed up.
        """
        self._in_memory = in_memory
        self._disk, self._progress = Worker("disk", live), progress
        self._flush_due_s = -math.inf if progress is not None and manager.bench.real else math.inf
        bench, names = manager.bench, manager.estimation.shown
        self._has_reference, self._heading, self._state_file, self._check_suite = (
            has_reference,
            heading,
            state_file,
            check_suite,
        )
        self._balancing = bench.balancing and (manager.settings.balancing.by != "off" or not bench.actuator)
        self._balancing |= bench.balancing and dut_balances
        groups = [Group("time_s"), Group("current_a"), Group("voltage_v", bench.series)]
        groups += [Group("temperature_c", bench.sensors)]
        groups += [Group("soc_ref", bench.series)] * has_reference + [Group("bleed_a", bench.series)] * self._balancing
        groups += [Group(f"soc_{field}_{name}", bench.series) for name in names for field in ("est", "std")]
        tracks = {name: manager.estimation.groups[name].tracks for name in names}
        groups += [Group(f"{what}_{name}", bench.series) for name in names for what in tracks[name]]
        groups += map(Group, FIGURES)
        self._reports_soc, self._board_soc = bench.reports_soc, math.nan  # the last that was known
        groups += [Group("board_soc")] * self._reports_soc
        groups += map(Group, dut_columns)
        self._written = list(groups)
        columns = [column for group in groups for column in group.columns]
        groups += [Group(f"voltage_est_{name}", bench.series) for name in names]  # scored, but not written
        self._table, self._statistics = (
            Table(groups, self._take_block),
            RunStatistics(tracks, manager.estimation.first_guess, manager.cell.limits, bench.parallel),
        )
        self._manager, self._times_and_currents = manager, manager.sensors.times_and_currents
        self._first_moment, self._first_figures = self._times_and_currents[0], manager.assessor.figures[0]
        self._unknown = np.full(bench.series, math.nan)
        self._comparisons: list[Event] = []
        self._warnings: list[str] = []
        self._told_earlier = set[str]()
        self._faults: list[Event] = []
        self._blocks: list[Floats] = []
        self._events: list[Event] = []
        self._last_row = np.empty(0)
        self.so_far: Callable[[], Mapping[str, Any]] | None = None  # what the loop adds to the status
        self._status_due_s = 0.0
        self._folder = open_folder(columns) if open_folder else None

    def begin(self) -> None:
        if self._folder:
            self._folder.write_summary(self._summary(Outcome.RUNNING, ""))
            if self._progress is not None:
                self._folder.add_progress([])

    def abandon(self) -> None:
        """For a run that never began."""
        if self._folder:
            self._folder.close()

    def take_earlier_rows(self, rows: Floats) -> Block:
        """Those that an interrupted run wrote. They count in every check and figure but the voltage's score."""
        width = sum(len(group.columns) for group in self._table.groups)
        rows = np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=math.nan)
        self._last_row, block = rows[-1:].copy(), split(rows, self._table.groups)
        self._table.rows += len(rows)
        if self._check_suite:
            self._check_suite.take_block(block)
        self._statistics.add(block)
        return block

    def take_earlier_events(self, events: list[Event]) -> None:
        self._note(events)
        self._told_earlier = set(self._warnings)

    def add_stop(self, time_s: float) -> Block:
        """After the earlier rows: one with no current and no readings, or their last current would seem to go on."""
        block = split(self._last_row, self._table.groups)
        for name in block.keys() & {"voltage_v", "temperature_c", "bleed_a", "board_soc"}:
            block[name][:] = math.nan
        block["time_s"][:], block["current_a"][:] = time_s, 0.0
        self._table.add([self._last_row[0]])
        return block

    def add_trace(self, trace: Trace) -> None:
        """What truly happens after the sample that is added next. It is judged and counted, but has no rows."""
        self._statistics.add_trace(trace)
        if self._check_suite:
            self._check_suite.take_trace(trace)

    def add(self, sample: Sample, status: Status, soc_ref: Floats | None, dut_row: Sequence[float] = ()) -> None:
        figures: list[Any] = [self._first_figures]
        if self._reports_soc:
            figures.append((sample.board_soc,))
            self._board_soc = self._board_soc if math.isnan(sample.board_soc) else sample.board_soc
        if dut_row:
            figures.append(dut_row)
        if self._table.add(self._parts(self._first_moment, sample, soc_ref, status.estimates, figures)):
            self.flush()
        elif sample.time_s >= self._flush_due_s:
            self._flush_due_s = sample.time_s + 0.99 * _MOST_UNWRITTEN_S
            self.flush()

    def add_block(self, samples: Samples) -> None:
        """Those of a recording that the manager has just been through."""
        manager, rows = self._manager, len(samples.time_s)
        groups = (manager.estimation.groups[name] for name in manager.estimation.shown)
        first = self._times_and_currents[:rows]
        estimates, figures = [group.estimate(group.results) for group in groups], [manager.assessor.figures[:rows]]
        with undisturbed():
            if self._table.add_rows(self._parts(first, samples, samples.soc_ref, estimates, figures)):
                self.flush()

    def _parts(
        self, first: Any, read: Sample | Samples, soc_ref: Floats | None, estimates: list[Estimate], figures: list[Any]
    ) -> list[Any]:
        """In the order of the columns, for one row or for several."""
        parts = [first, read.voltage_v, read.temperature_c]
        if self._has_reference:
            parts.append(self._unknown if soc_ref is None else soc_ref)
        if self._balancing:
            parts.append(self._unknown if read.bleed_a is None else read.bleed_a)
        for estimate in estimates:
            parts += (estimate.soc, estimate.soc_std)
        for estimate in estimates:
            parts += estimate.tracked.values()
        parts += figures
        for estimate in estimates:
            parts.append(estimate.voltage_v)
        return parts

    def tell(self, time_s: float, events: list[Event]) -> None:
        with undisturbed():
            stamped: list[Event] = [{"time_s": round(time_s, 6), **event} for event in events]
            self._events += stamped if self._folder or self._in_memory else []
            self._note(stamped)

    def flush(self) -> None:
        with undisturbed():
            moved_on = bool(self._progress)
            if self._folder and self._progress:  # first, since a row after the last line counts for that line's step
                self._disk.submit(partial(self._folder.add_progress, self._progress.copy()))
                self._progress.clear()
            self._table.flush()
            if self._folder and self._events:
                events, self._events = self._events, []
                self._disk.submit(partial(self._folder.add_events, events))
            if self._folder and moved_on:
                self._disk.submit(self._folder.sync)
            if self._state_file:
                self._state_file.keep_up(self._disk)
            if self._folder and self.so_far and time.monotonic() >= self._status_due_s:
                self._status_due_s = time.monotonic() + _STATUS_EVERY_S
                if status := self._status(self.so_far):
                    self._disk.submit(partial(self._folder.write_status, status))
        if self._disk.stalled_s > _DISK_PATIENCE_S:
            raise _stalled()

    def finish(self, outcome: Outcome, reason: str, extra: Mapping[str, Any]) -> Result:
        try:
            self.flush()
            if self._state_file and outcome is not Outcome.ERROR:
                self._state_file.save(self._disk)
            self._drain()
            summary = {**self._summary(outcome, reason), **extra}
            if self._folder:
                self._disk.submit(partial(self._folder.write_summary, summary))
                self._drain()
                if outcome in (Outcome.DONE, Outcome.FAILED):
                    self._disk.submit(self._folder.drop_progress)
        except RecordError as error:
            summary = {**self._summary(Outcome.RECORD_FAILED, str(error)), **extra}
            with suppress(RecordError):
                if self._folder:
                    self._disk.submit(partial(self._folder.write_summary, summary))
        if self._folder:
            for last_job in (self._folder.drop_status, self._folder.close):
                with suppress(RecordError):
                    self._disk.submit(last_job)
            with suppress(RecordError):  # an earlier write's error must not cut short the wait for the summary
                self._drain()
            path = self._folder.path
            return Result(
                cast(Summary, summary), path, StoredSamples(path / SAMPLES, self._written), StoredEvents(path)
            )
        samples = split(np.concatenate(self._blocks), self._table.groups) if self._blocks else {}
        return Result(cast(Summary, summary), None, samples, self._events)

    def _note(self, events: list[Event]) -> None:
        alerts = [event["message"] for event in events if event["kind"] == "alert"]
        self._warnings += [message for message in alerts if message not in self._told_earlier]
        del self._warnings[_MOST_NOTICES:]
        notices = [event for event in events if event["kind"] in ("warning", "trip")]
        self._faults += notices[: _MOST_NOTICES - len(self._faults)]
        compared = [event for event in events if event["kind"] == "comparison"]
        self._comparisons += compared[: _MOST_NOTICES - len(self._comparisons)]
        for event in events if self._check_suite else ():
            assert self._check_suite
            self._check_suite.take_event(event)

    def _drain(self) -> None:
        if not self._disk.drain(_DISK_PATIENCE_S):
            raise _stalled()

    def _take_block(self, rows: Floats, block: Block) -> None:
        if self._check_suite:  # first, since a check must see a saturated reading
            self._check_suite.take_block(block)
        rows[np.isinf(rows)] = np.nan  # in the record, a reading beyond its sensor's range is no number
        if self._folder:
            self._disk.submit(partial(self._folder.add_rows, rows.copy()))
        elif self._in_memory:
            self._blocks.append(rows.copy())
        self._statistics.add(block)

    def _summary(self, outcome: Outcome, reason: str) -> dict[str, Any]:
        first = {"format": FORMAT, "version": version("bms-emulator"), "status": outcome.value, "reason": reason}
        return {**first, **self._findings(), **self._heading}

    def _status(self, so_far: Callable[[], Mapping[str, Any]]) -> dict[str, Any] | None:
        try:
            return {**self._findings(), **so_far()}
        except Exception:  # it asks someone else's bench, and a run must not end for the sake of a display
            return None

    def _findings(self) -> dict[str, Any]:
        unsaved = self._state_file.warnings if self._state_file else []
        return {
            "format": FORMAT,
            "samples": self._table.rows,
            **self._statistics.figures(),
            **({"final_board_soc": self._board_soc} if math.isfinite(self._board_soc) else {}),
            "faults": self._faults.copy(),
            "comparisons": self._comparisons.copy(),
            "warnings": [*self._warnings, *self._statistics.warnings(), *unsaved],
        }
