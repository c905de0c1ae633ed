"""Benches that outlive an unplug, on one clock. While the link is down, their samples have no readings."""

import math
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.bench import Bench, BenchError, BenchInfo, RunLostError
from hal.messages import Command, Sample

_RETRY_S = 0.5


class _ReconnectingBench(Bench):
    def __init__(self, bench: Bench, info: BenchInfo, cell: Cell) -> None:
        super().__init__(info, bench.options)
        self.has_reference = bench.has_reference
        self._bench: Bench | None = bench
        self._kind, self._cell, self._earlier = type(bench), cell, Counter[str]()
        self._shift_s: float | None = 0.0  # from the bench's clock to ours; None until a new link's first sample
        self._last_s, self._last_wall_s, self._has_worked = 0.0, time.monotonic(), False
        self._notes: tuple[str, ...] = ()

    def health(self) -> Counter[str]:
        bench = self._bench  # a viewer asks from another thread, so each is copied in one step
        return Counter(dict(self._earlier)) + Counter(dict(bench.health() if bench else {}))

    def reference_soc(self) -> Floats | None:
        return self._bench.reference_soc() if self._bench else None

    def _read(self) -> Sample | None:
        try:
            sample = (self._bench or self._reopen()).read()
        except BenchError as failure:
            self._drop(failure)
            nothing = np.full(self.info.series, math.nan), np.full(self.info.sensors, math.nan)
            notes, self._notes = self._notes, ()
            return Sample(self._now_s(), math.nan, *nothing, notes=notes)
        if sample is None:
            return None
        if self._shift_s is None:
            self._shift_s = self._now_s() - sample.time_s
            if self.served_simulation:
                self.served_simulation.set_clock(sample.time_s + self._shift_s)
            if self._has_worked:
                self._earlier["reconnections"] += 1
                sample.notes, self._notes = (*self._notes, *sample.notes, "the link is back"), ()
        self._has_worked |= not np.isnan(sample.voltage_v).all()
        sample.time_s += self._shift_s
        self._keep_pace(sample.time_s)
        self._last_s, self._last_wall_s = sample.time_s, time.monotonic()
        return sample

    def _keep_pace(self, time_s: float) -> None:
        """A sample of this time is about to be handed on."""

    def _now_s(self) -> float:
        return self._last_s + time.monotonic() - self._last_wall_s

    def _reopen(self) -> Bench:
        time.sleep(_RETRY_S)
        self._bench = self._kind.from_options(self.options, self._cell)
        if any(getattr(self._bench.info, key) != getattr(self.info, key) for key in ("series", "parallel", "sensors")):
            self._has_worked = False
            raise BenchError(f"{self.info.name} came back with another number of cells or sensors.")
        if served := self.served_simulation:
            if not self._bench.served_simulation:
                raise RunLostError(f"{self.info.name} came back as a bench that is not simulated.")
            served.take_link_of(self._bench.served_simulation)
            self._bench.served_simulation = served
        return self._bench

    def _drop(self, failure: BenchError) -> None:
        """Let go of a link that has failed, or raise its failure."""
        if not self._has_worked:
            raise failure
        if self._shift_s is not None:
            self._notes = (f"the link is lost, and is being tried again: {failure}",)
        self._earlier, self._shift_s = self.health(), None
        if self.served_simulation:
            self.served_simulation.leave_link()
        self._close_link()

    def _close_link(self) -> None:
        bench, self._bench = self._bench, None
        if bench:
            with suppress(BenchError):
                bench.close()


class WatchedBench(_ReconnectingBench):
    """It takes no commands, and waits for ever. With `in_real_time`, even a simulation keeps to the clock."""

    def __init__(self, bench: Bench, cell: Cell, in_real_time: bool) -> None:
        super().__init__(bench, replace(bench.info, actuator=False), cell)
        self.has_reference &= not bench.served_simulation  # that sends its truth only to a run
        self._slowed = in_real_time and not bench.info.real_time

    def _keep_pace(self, time_s: float) -> None:
        if self._slowed and self._time_s > -math.inf:
            time.sleep(max(time_s - self._now_s(), 0.0))

    def _close(self) -> None:
        self._close_link()


class DrivenBench(_ReconnectingBench):
    """It waits for `link_loss_s`, and only where the current is known to stop meanwhile.

    One sample then has a current of zero, at the time when it stopped. Without it the last reading would be counted on.
    """

    def __init__(self, bench: Bench, cell: Cell) -> None:
        super().__init__(bench, bench.info, cell)
        self.simulation, self.stop_delay_s, self._first = bench.simulation, bench.stop_delay_s, bench
        self.served_simulation = bench.served_simulation
        self._patience_s: float | None = bench.options.link_loss_s
        if self._patience_s and not (bench.info.watchdog or bench.info.confirms_commands):
            raise InputError(
                f"{bench.info.name} has no watchdog, so a lost link would leave its current on. Leave link_loss_s out."
            )
        self.lost, self.heard_s = False, math.nan  # the second is when a voltage was last read
        self._give_up_s = self._stops_s = math.inf
        self._silence_s = 2 * max(1.0, bench.info.period_s, bench.info.refresh_s)  # as for the trip `lost-link`

    def go_on_from(self, time_s: float) -> None:
        """Set the clock to this now. It is for a resumed run."""
        self._last_s, self._last_wall_s, self._shift_s = time_s, time.monotonic(), None

    def _now_s(self) -> float:
        return super()._now_s() if self.info.real_time or self._has_worked else self._last_s

    def _read(self) -> Sample | None:
        if (sample := super()._read()) is None or not self._patience_s:
            return sample
        if not np.isnan(sample.voltage_v).all():
            self.lost, self.heard_s = False, sample.time_s
        elif not self.lost and sample.time_s - self.heard_s >= self._silence_s:
            self.lost = self._current_stops(sample.time_s)
        if self.lost and math.isnan(sample.current_a) and sample.time_s >= self._stops_s:
            if self._bench is None:
                sample.time_s = max(self._stops_s, self._time_s)
            sample.current_a, self._stops_s = 0.0, math.inf
        elif self.lost and sample.time_s > self._give_up_s:
            raise BenchError(
                f"the link to {self.info.name} has been lost for over {self._patience_s:g} s (link_loss_s)."
            )
        return sample

    def _write(self, command: Command) -> None:
        try:
            if self._bench:
                self._bench.write(command)
        except BenchError as failure:
            self._drop(failure)

    def _drop(self, failure: BenchError) -> None:
        if not (self._patience_s and self._has_worked and self.simulation is None) or isinstance(failure, RunLostError):
            raise failure
        self.lost = self.lost or self._current_stops(self._now_s())
        if not self.lost:
            raise failure
        super()._drop(failure)

    def _current_stops(self, now_s: float) -> bool:
        """Tell the bench to stop. Returns whether it is sure to, and if so, starts the wait."""
        assert self._bench
        try:
            self._bench.write(Command())
            confirmed = self.info.confirms_commands
        except BenchError:
            confirmed = False
        if not (confirmed or self.info.watchdog):
            return False
        self._stops_s = now_s if confirmed else self.heard_s + self.info.period_s + self._bench.stop_delay_s
        self._give_up_s = now_s + (self._patience_s or 0.0)
        return True

    def _close(self) -> None:
        if self._bench is not self._first:  # that one is its caller's to close
            self._close_link()
