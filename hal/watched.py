"""A bench that is only watched: it takes no commands, and it outlives an unplug."""

import math
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from hal.bench import Bench, BenchError
from hal.messages import Sample

_RETRY_S = 0.5


class WatchedBench(Bench):
    """While the link is down, its samples have no readings.

    With `in_real_time`, even a simulation keeps to the clock.
    """

    def __init__(self, bench: Bench, cell: Cell, in_real_time: bool) -> None:
        super().__init__(replace(bench.info, actuator=False), bench.options)
        self.has_reference = bench.has_reference
        self._bench: Bench | None = bench
        self._kind, self._cell, self._slowed = type(bench), cell, in_real_time and not bench.info.real_time
        self._earlier = Counter[str]()
        self._shift_s: float | None = 0.0  # from the bench's clock to ours; None until a new link's first sample
        self._last_s, self._last_wall_s, self._has_worked = 0.0, time.monotonic(), False

    def health(self) -> Counter[str]:
        bench = self._bench  # a viewer asks from another thread, so each is copied in one step
        return Counter(dict(self._earlier)) + Counter(dict(bench.health() if bench else {}))

    def reference_soc(self) -> Floats | None:
        return self._bench.reference_soc() if self._bench else None

    def _read(self) -> Sample | None:
        try:
            sample = (self._bench or self._reopen()).read()
        except BenchError as failure:
            if not self._has_worked:
                raise
            return self._lost(failure)
        if sample is None:
            return None
        if self._shift_s is None:
            self._shift_s = self._now_s() - sample.time_s
            self._earlier["reconnections"] += 1
            sample.notes += ("the link is back",)
        self._has_worked |= not np.isnan(sample.voltage_v).all()
        sample.time_s += self._shift_s
        if self._slowed and self._time_s > -math.inf:
            time.sleep(max(sample.time_s - self._now_s(), 0.0))
        self._last_s, self._last_wall_s = sample.time_s, time.monotonic()
        return sample

    def _now_s(self) -> float:
        return self._last_s + time.monotonic() - self._last_wall_s

    def _reopen(self) -> Bench:
        time.sleep(_RETRY_S)
        self._bench = self._kind.from_options(self.options, self._cell)
        if (self._bench.info.series, self._bench.info.sensors) != (self.info.series, self.info.sensors):
            self._has_worked = False
            raise BenchError(f"{self.info.name} came back with another number of cells or sensors.")
        return self._bench

    def _lost(self, failure: BenchError) -> Sample:
        notes = () if self._shift_s is None else (f"the link is lost, and is being tried again: {failure}",)
        self._earlier, self._shift_s = self.health(), None
        self._close()
        nothing = np.full(self.info.series, math.nan), np.full(self.info.sensors, math.nan)
        return Sample(self._now_s(), math.nan, *nothing, notes=notes)

    def _close(self) -> None:
        bench, self._bench = self._bench, None
        if bench:
            with suppress(BenchError):
                bench.close()
