"""What follows a run from the side: the state file, and the status on CAN."""

import json
import math
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms.pack.manager import PackManager, Status
from bms.record.folder import RecordError
from cells.support.errors import InputError, located
from cells.support.files import PathLike, read_text, write_atomically
from hal import BenchError
from hal.broadcast import native, pylontech
from hal.broadcast.report import PackReport
from hal.links.can import CanLink


class StateFile:
    """Restores the manager from the file if there is one, and keeps the file up with the record."""

    def __init__(self, path: PathLike, manager: PackManager) -> None:
        self._path, self._manager, self._due_s = Path(path), manager, 0.0
        with located(path):
            if self._path.exists():
                try:
                    saved = json.loads(read_text(path))
                except (ValueError, RecursionError):
                    raise InputError("it is no state file, or is damaged. Name another, or delete it.") from None
                manager.restore(saved)
            elif not self._path.parent.is_dir():
                raise InputError("its folder does not exist.")
            manager.state()  # a strategy that cannot be saved is found out now, not under load

    def keep_up(self) -> None:
        if (start_s := time.monotonic()) >= self._due_s:
            self.save()
            self._due_s = start_s + 10 * (time.monotonic() - start_s)  # a large state must not slow the loop

    def save(self) -> None:
        state = self._manager.state()
        if None in state["soc"] and self._path.exists():
            return  # nothing is known yet that is worth more than what is there
        try:
            write_atomically(self._path, json.dumps(state))
        except OSError as error:
            raise RecordError(f"cannot write {self._path}: {error.strerror}.") from None


class Broadcaster:
    def __init__(self, manager: PackManager) -> None:
        self._manager, self._settings = manager, manager.settings.broadcast
        bench, address = manager.bench, str(self._settings.address)
        self._frames = pylontech.frames if self._settings.protocol == "pylontech" else native.frames
        if self._frames is pylontech.frames:
            if bench.series * manager.cell.limits.max_voltage_v > pylontech.HIGHEST_V:
                raise InputError(
                    f"Pylontech frames carry up to {pylontech.HIGHEST_V:.0f} V, and this pack goes higher."
                )
            if not (bench.sensors and bench.measures_current):
                raise InputError(f"Pylontech frames need a current and a temperature, and {bench.name} lacks one.")
        else:
            native.load()
        self._link = CanLink(address, self._settings.bitrate, self._settings.driver)
        # Whatever listens on a real bus lives in real time, even if the cells are simulated.
        self._slowed = self.is_real(address) and not bench.paced
        self._last: PackReport | None = None
        self._due_s = self._wall_less_bench_s = -math.inf

    @staticmethod
    def is_real(address: str | None) -> bool:
        return address is not None and not address.startswith("virtual:")

    def take(self, status: Status) -> None:
        if status.time_s < self._due_s and self._last and status.trips == self._last.trips:
            return
        if self._slowed:
            if self._last is None:
                self._wall_less_bench_s = time.monotonic() - status.time_s
            time.sleep(max(status.time_s + self._wall_less_bench_s - time.monotonic(), 0.0))
        self._due_s = status.time_s + self._settings.period_s - self._manager.bench.period_s / 2
        self._last = self._report(status)
        self._link.write(self._frames(self._last))

    def close(self) -> None:
        """The last word is that no current is allowed."""
        if self._last:
            nothing = dict.fromkeys(("discharge_limit_a", "charge_limit_a", "discharge_limit_w", "charge_limit_w"), 0.0)
            with suppress(BenchError):
                self._link.write(self._frames(replace(self._last, state=self._manager.states.state.value, **nothing)))  # type: ignore[arg-type]
        self._last = None
        self._link.close()

    def _report(self, status: Status) -> PackReport:
        manager = self._manager
        sensors, series, stale_s = manager.sensors, manager.bench.series, manager.bench.stale_after_s
        voltage_v = np.where(sensors.voltages.ages_s(status.time_s) <= stale_s, sensors.voltages.held, math.nan)
        heat_known = "stale-temperature" not in status.trips
        return PackReport(
            status.state.value,
            status.trips,
            status.warnings,
            float(voltage_v.sum()),
            status.current_a if sensors.current_age_s <= stale_s else math.nan,
            status.soc,
            float(manager.health.figures()["capacity"].min()),
            status.energy_wh,
            *((status.coldest_c, status.hottest_c) if heat_known else (math.nan, math.nan)),
            *status.limits,
            series * manager.limiter.lowest_v,
            series * manager.limiter.highest_v,
            voltage_v,
            status.estimates[0].soc,
            status.estimates[0].soc_std,
        )
