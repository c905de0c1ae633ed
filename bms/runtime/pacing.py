"""Slows a simulation or a replay to real time."""

import time


class Pacer:
    """The wall clock is matched to the bench's at the first `wait_for`."""

    def __init__(self) -> None:
        self._wall_less_bench_s: float | None = None

    @property
    def has_begun(self) -> bool:
        return self._wall_less_bench_s is not None

    def wait_for(self, bench_s: float) -> float:
        """Returns when that time was due, on the monotonic clock."""
        if self._wall_less_bench_s is None:
            self._wall_less_bench_s = time.monotonic() - bench_s
        due_s = bench_s + self._wall_less_bench_s
        time.sleep(max(due_s - time.monotonic(), 0.0))
        return due_s
