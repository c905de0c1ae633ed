"""Goes on with an interrupted run. docs/running.md tells what is kept."""

import json
import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bms.pack.manager import PackManager
from bms.record.folder import PROGRESS, SAMPLES, read_events, read_lines, read_summary, to_json
from bms.record.recorder import Recorder
from bms.record.reopened import ContinuedFolder, RepeatedFolder
from bms.record.result import Outcome, Result
from bms.record.sample_file import SampleFile
from bms.record.table import Block
from bms.runtime.scenario_runner import ScenarioRunner
from bms.runtime.setup import Setup
from cells.support.errors import InputError
from cells.support.events import Event
from cells.support.files import PathLike
from hal import Bench, BenchInfo, Sample
from hal.reconnecting import DrivenBench
from hal.sim.faults import Drift, Offset, Overheating, SelfDischarge, WeakCell
from scenarios.checks import LINK_TRIPS
from scenarios.sequencer import StepSequencer
from scenarios.session import Readings, Session

_UNSEEN_STOP = Outcome.RUNNING, Outcome.BENCH_FAILED  # no command to stop got through, so it was the bench's watchdog
# A pack can be armed with one of these in force, and it is the same fault when it is injected again.
_RESTORABLE = WeakCell, SelfDischarge, Overheating, Offset, Drift
_MAY_CHANGE = {"pack": ("arming",)}


def may_resume(result: Result) -> bool:
    """Whether it is a run on a real bench that broke off, and has the record to go on from."""
    broke_off = result.status in (Outcome.BENCH_FAILED, Outcome.RECORD_FAILED, Outcome.INTERRUPTED)
    return broke_off and result.folder is not None and (result.folder / PROGRESS).is_file()


class InterruptedRun:
    """What a run folder says of a run that reached no verdict."""

    def __init__(self, folder: PathLike) -> None:
        self.folder, self.summary = Path(folder), read_summary(Path(folder))
        try:
            kind, self.status, self.settings = self.summary["kind"], self.summary["status"], self.summary["settings"]
            self.simulated = (
                kind == "run" and self.summary["bench"]["name"] == "sim" and not self.summary["bench"]["real"]
            )
        except (LookupError, TypeError):
            raise InputError(f"{self.folder}: its summary is damaged.") from None
        if kind != "run":
            raise InputError(f"{folder} is the record of a {kind}. Only a scenario's run can be resumed.")
        if self.status in (Outcome.DONE, Outcome.FAILED) or (self.status == Outcome.TRIPPED and self.simulated):
            raise InputError(f"the run in {folder} has ended, as {self.status}, so there is nothing to resume.")
        if self.simulated and self.settings.get("state"):
            raise InputError("a simulation resumes by running again, and this one has changed its state file since.")
        if not (self.simulated or (self.folder / PROGRESS).is_file()):
            raise InputError(
                f"{folder} has no {PROGRESS}, so nothing says where its steps had got to. Start a new run."
            )
        self.events = list(read_events(self.folder))
        self._lines: list[Any] = []

    @property
    def has_reference(self) -> bool:
        """Whether its samples have the true SOC. Those of an older release's run over `bms serve` do not."""
        return any(column.startswith("soc_ref") for column in SampleFile(self.folder / SAMPLES).columns)

    def require_same(self, heading: Mapping[str, Any], bench: Bench) -> None:
        """One record has one set of settings. Only a real bench's address and the arming overrides may change."""
        if self.simulated != (bench.simulation is not None):
            raise InputError(f"the run in {self.folder} was on {self.summary['bench']['name']}, not {bench.info.name}.")
        now = json.loads(to_json(heading))
        keys = ["cell", "scenario", "estimators", "pack", "start_soc", "initial_soc", "state_file"] + [
            "bench"
        ] * self.simulated
        pairs = {key: (self.settings.get(key), now["settings"][key]) for key in keys}
        if self.settings.get("profiles", now["settings"]["profiles"]) != now["settings"]["profiles"]:
            raise InputError(f"{self.folder} cannot be resumed: a file that its steps follow has changed.")
        for name, file in self.settings.get("c_files", {}).items():
            if now["settings"].get("c_files", {}).get(name, file)["digest"] != file["digest"]:
                raise InputError(f"{self.folder} cannot be resumed: {name} has changed, or a file that it includes.")
        size = "series", "parallel", "sensors", "period_s"
        pairs |= {f"the bench's {key}": (self.summary["bench"][key], now["bench"][key]) for key in size}
        for key, (recorded, given) in pairs.items():
            if found := _difference(key, recorded, given):
                raise InputError(f"{self.folder} cannot be resumed with other settings: {found}")

    def prepare(self, sequencer: StepSequencer, reset_trips: bool) -> None:
        """Before anything is opened or written."""
        if self.simulated:
            sequencer.session.recorded_steps = deque(
                event["message"] for event in self.events if event["kind"] == "step"
            )
            return
        self._lines = list(read_lines(self.folder / PROGRESS))
        if (trips := _trips_in_force(self.events) - LINK_TRIPS) and not reset_trips:
            raise InputError(
                f"the run in {self.folder} ended with a trip in force: {', '.join(sorted(trips))}. Find its cause. "
                "Then --reset-trips lets the steps go on, though the run's verdict stays a trip."
            )
        if any(isinstance(line, dict) and line.get("format", 1) != 1 for line in self._lines):
            raise InputError(f"{self.folder / PROGRESS} is from a newer release. Upgrade bms-emulator.")
        try:
            if self._lines:
                sequencer.resume(self._lines)
        except (LookupError, TypeError, AttributeError):
            raise InputError(f"{self.folder / PROGRESS} is damaged, so the run cannot be resumed.") from None
        if self._lines and self._lines[-1].get("has_faults") and not sequencer.session.faults:
            raise InputError(f"the run in {self.folder} has faults that its release did not record. Start a new run.")
        if sequencer.session.faults and not sequencer.session.served_simulation:
            raise InputError(f"the run in {self.folder} has faults, so it can go on only against `bms serve`.")
        if any(event["kind"] == "injected" and event["message"].endswith("two samples") for event in self.events):
            raise InputError(f"a fault of the run in {self.folder} fell between two samples. Start a new run.")

    def go_on(
        self,
        setup: Setup,
        heading: Mapping[str, Any],
        runner: ScenarioRunner,
        session: Session,
        warnings: Sequence[str],
        junit: PathLike | None,
    ) -> Result:
        if not self.simulated:
            return setup.go(
                heading, runner, warnings, junit, ContinuedFolder, partial(self._catch_up, setup, runner, session)
            )
        return setup.go(heading, runner, warnings, junit, RepeatedFolder)

    def _catch_up(self, setup: Setup, runner: ScenarioRunner, session: Session, recorder: Recorder) -> None:
        """Bring a real bench's new run up to the end of the record."""
        bench, manager = setup.bench, setup.manager
        assert isinstance(bench, DrivenBench)
        spare = None if setup.state else setup.new_manager()  # it learns from the record what `manager` starts from
        period_s, tail = bench.info.period_s, _Tail(session, spare)
        recorder.take_earlier_events(self.events)
        samples = SampleFile(self.folder / SAMPLES)
        for lines in samples.pieces():
            tail.take(recorder.take_earlier_rows(samples.rows(lines)))
        line = self._lines[-1] if self._lines else None
        self._require_agreement(line["counter"]["time_s"] if line else -math.inf, tail.time_s, bench.info)
        if math.isnan(tail.time_s):
            self._restore_faults(session, tail, 0.0)
            return
        # If a step began at the last sample, no reading shows what current the watchdog had to stop.
        unseen = self.status in _UNSEEN_STOP and line and line["counter"]["time_s"] < tail.time_s
        stopped_s = max(tail.current_s + period_s + bench.stop_delay_s * bool(unseen), tail.time_s + period_s)
        stopped_s, flowing_a = max(stopped_s, session.counter.time_s), tail.last.current_a
        tail.take(recorder.add_stop(stopped_s))
        away_s, earlier_pause_s = 0.0, 0.0 if math.isnan(session.stopped_s) else stopped_s - session.stopped_s
        if line:
            runner.resumed_soc = tail.soc
            session.pause(tail.last, stopped_s)
            away_s = (
                max(time.time() - line["wall_s"] - (stopped_s - line["counter"]["time_s"]), 0.0) * bench.info.real_time
            )
        bench.go_on_from(back_s := stopped_s + max(away_s, period_s))
        self._restore_faults(session, tail, back_s)
        if spare:
            manager.restore({**_state(spare), "saved_at": time.time() - away_s - earlier_pause_s})
        message = (
            f"The run was interrupted, and has been resumed. Its current is taken to have stopped at {stopped_s:.1f} s."
        )
        if unseen and not bench.info.watchdog and abs(flowing_a) > session.capacity_ah / 50:
            message += " This bench has no watchdog. If its output stayed on, more charge has moved than is counted."
        manager.events.append({"kind": "alert", "message": message, "silent_since_s": tail.voltage_s})

    def _restore_faults(self, session: Session, tail: "_Tail", back_s: float) -> None:
        """The server has dropped them. Those that are yet to come keep their places among the steps."""
        if not (session.faults and (served := session.served_simulation)):
            return
        served.set_clock(back_s)
        if not self._lines:  # no step had begun
            for index in range(len(session.faults)):
                session.postpone_fault(index, back_s)
            return
        session.interrupted_s = session.stopped_s
        for index, fault in enumerate(session.faults):
            if fault.at >= session.interrupted_s:
                session.held_faults.append(index)
            elif isinstance(fault, _RESTORABLE) and fault.duration is None:
                served.inject(fault)
            elif not fault.is_over(tail.before_pause_s):
                raise InputError(
                    f"the run in {self.folder} was interrupted while its fault '{fault}' was in force, so the reaction "
                    "to that was not seen. Start a new run."
                )

    def _require_agreement(self, line_s: float, row_s: float, bench: BenchInfo) -> None:
        """A journal's line is written just before its sample's row and events."""
        step_s = max((event["time_s"] for event in self.events if event["kind"] == "step"), default=-math.inf)
        rows_lag = math.isfinite(line_s) and not line_s <= row_s + 2 * bench.period_s + 0.5
        if step_s > line_s + 1e-5 or (rows_lag and bench.real):
            raise InputError(
                f"the end of {self.folder / (SAMPLES if rows_lag else PROGRESS)} is missing, so nothing says for sure "
                "what has been done to the cells. Start a new run."
            )


class _Tail:
    """Takes the recorded samples into the session's counter and a spare manager, and keeps the last readings."""

    def __init__(self, session: Session, spare: PackManager | None) -> None:
        self._counter, self._spare, bench = session.counter, spare, session.bench
        # Rows after this are of attempts to go on that were refused, perhaps because the cells were the wrong ones.
        self._paused_s = math.inf if math.isnan(session.stopped_s) else session.stopped_s + 1e-6
        self.time_s = self.soc = math.nan
        self.current_s = self.voltage_s = -math.inf  # when each was last read
        self.before_pause_s = -math.inf  # likewise a voltage, up to the pause
        self.last = Readings(math.nan, np.full(bench.series, math.nan), np.full(bench.sensors, math.nan))

    def take(self, block: Block) -> None:
        _, held_v, held_c = self.last
        estimates = next(block[name] for name in block if name.startswith("soc_est_"))
        readings = (block[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c"))
        for row, (time_s, current_a, voltage_v, temperature_c) in enumerate(zip(*readings, strict=True)):
            if time_s <= self._paused_s:
                self.soc = float(estimates[row].mean())
            if self._spare and time_s <= self._paused_s:
                bleed_a = block["bleed_a"][row] if "bleed_a" in block else None
                self._spare.supervisor.receive(Sample(time_s, current_a, voltage_v, temperature_c, bleed_a))
                self._spare.supervisor.take([], judging=False)
                self._spare.estimate()
            np.copyto(held_c, temperature_c, where=~np.isnan(temperature_c))
            if (read := ~np.isnan(voltage_v)).any():
                np.copyto(held_v, voltage_v, where=read)
                self.voltage_s = float(time_s)
                self.before_pause_s = self.voltage_s if time_s <= self._paused_s else self.before_pause_s
                if not math.isnan(current_a):
                    self.last = self.last._replace(current_a=float(current_a))
            self.time_s = float(time_s)
            self.current_s = self.current_s if math.isnan(current_a) else self.time_s
            if time_s > self._counter.time_s + 1e-6:  # the record rounds its times
                self._counter.take(self.time_s, float(current_a), float(held_v.sum()))


def _state(spare: PackManager) -> dict[str, Any]:
    """An estimator that cannot be saved is left out, and then takes the SOC as its first guess."""
    for name, group in list(spare.estimation.groups.items()):
        try:
            group.state()
        except InputError:
            del spare.estimation.groups[name]
    return spare.state()


def _trips_in_force(events: list[Event]) -> set[str]:
    trips = set[str]()
    for event in events:
        if event["kind"] == "trip":
            trips.add(event["fault"])
        elif event["kind"] == "cleared" and "the trip" in event["message"]:
            trips.discard(event["fault"])
        elif event["kind"] == "state" and event["state"] != "fault":
            trips.clear()
    return trips


def _difference(path: str, recorded: Any, given: Any) -> str:
    """The first, in words."""
    if isinstance(recorded, dict) and isinstance(given, dict):
        if path == "estimators" and list(recorded) != list(given):
            return _difference(path, list(recorded), list(given))
        keys = (key for key in {**recorded, **given} if key not in ("format", *_MAY_CHANGE.get(path, ())))
        return next(filter(None, (_difference(f"{path}.{key}", recorded.get(key), given.get(key)) for key in keys)), "")
    if recorded == given or not (recorded or given):
        return ""
    return f"{path} was {recorded!r:.80}, and is now {given!r:.80}."
