"""Sends the pack's status on CAN."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from bms.pack.contactor import State
from bms.pack.limits import Limits
from bms.pack.manager import PackManager, Status
from bms.pack.sensing.current import Direction
from bms.runtime.pacing import Pacer
from bms.runtime.pack_report import pack_report
from bms.worker import Worker
from cells.support.errors import InputError
from cells.support.events import Event
from hal import BenchError
from hal.broadcast import native, pylontech
from hal.broadcast.outlets import ByBenchClock, ByWallClock, EachReport, Outlet
from hal.broadcast.report import PackReport
from hal.links.can import CanLink, Frame, with_fd

if TYPE_CHECKING:
    from hal.broadcast.mapping import SendMapping

_OLDEST_S = 1.0  # of wall time: a report that has waited longer is dropped, since its limits may no longer hold
_RETRY_S, _PATIENCE_S = 2.0, 3.0
_MOST_WAITING = 1000
_BOTH_WAYS: tuple[Direction, ...] = "discharge", "charge"
_HUNG = f"the bus has taken nothing for {_PATIENCE_S:g} s."


class Broadcaster:
    """A bus that fails or takes nothing is a warning, and is opened again now and then."""

    def __init__(self, manager: PackManager, live: bool, bench_options: object = None) -> None:
        self._manager, self._settings = manager, manager.settings.broadcast
        bench, address, driver = manager.bench, str(self._settings.address), self._settings.driver
        # Whatever listens on a real bus lives in real time, even if the cells are simulated.
        self._pacer = Pacer() if self.is_real(address) and not bench.real_time else None
        self._mapping = self._read_mapping(bench_options)
        self._outlet_on: Callable[[CanLink], Outlet]
        if mapping := self._mapping:
            driver = with_fd(address, driver, any(message.encoder.is_fd for message in mapping.messages))
            kind = ByWallClock if bench.real_time or self._pacer else ByBenchClock
            self._outlet_on = partial(kind, mapping=mapping, lasts_s=bench.period_s + _OLDEST_S)
        else:
            self._outlet_on = partial(EachReport, frames=self._protocol())
        send_only = True
        self._open_link = partial(CanLink, address, self._settings.bitrate, driver, send_only)
        self._outlet: Outlet | None = self._outlet_on(self._open_link())
        self._worker, self._retry_s, self._failing = Worker("broadcast", live), 0.0, False
        self._events = deque[Event]()  # from the worker's thread to the loop's
        self._last: PackReport | None = None
        self._last_s = self._due_s = -math.inf
        self._closed = False

    def _protocol(self) -> Callable[[PackReport], list[Frame]]:
        bench = self._manager.bench
        if self._settings.protocol == "native":
            native.load()
            return native.frames
        if bench.series * self._manager.cell.limits.max_voltage_v > pylontech.HIGHEST_V:
            raise InputError(f"Pylontech frames carry up to {pylontech.HIGHEST_V:.0f} V, and this pack goes higher.")
        if not (bench.sensors and bench.measures_current):
            raise InputError(f"Pylontech frames need a current and a temperature, and {bench.name} lacks one.")
        return pylontech.frames

    def _read_mapping(self, bench_options: object) -> "SendMapping | None":
        from hal.broadcast.mapping import read_mapping
        from hal.devices.can_device import DbcOptions

        settings = self._settings
        if settings.mapping is None:
            return None
        period_s = settings.period_s if "period_s" in settings.model_fields_set else None
        mapping = read_mapping(settings.mapping, self._manager.bench, period_s)
        if isinstance(bench_options, DbcOptions) and bench_options.address == settings.address:
            mapping.require_unread_by(bench_options)
        if self.is_real(settings.address):
            mapping.warn_of_load(settings.bitrate)
        return mapping

    @staticmethod
    def is_real(address: str | None) -> bool:
        return address is not None and not address.startswith("virtual:")

    def take(self, status: Status) -> None:
        manager, last = self._manager, self._last
        if self._worker.stalled_s > _PATIENCE_S:
            self._warn(_HUNG)
        self._hand_over_events()
        # The contactor's feedback lags a command to close, and the status lags a command to open.
        opened = manager.bench.actuator and manager.states.state is not State.RUN
        limits = Limits() if opened or manager.sensors.last_seen_open else status.limits
        if last and status.time_s < self._due_s and status.trips == last.trips and not _withdrawn(last, limits):
            return
        if self._pacer:
            self._pacer.wait_for(status.time_s)
        if not self._mapping:  # whose messages have cycle times of their own, and take every sample
            self._due_s = status.time_s + self._settings.period_s - manager.bench.period_s / 2
        self._last, self._last_s, manager.sent.limits = pack_report(manager, status, limits), status.time_s, limits
        if self._worker.backlog < _MOST_WAITING:
            self._worker.submit(partial(self._send, self._last, self._last_s, time.monotonic() + _OLDEST_S))

    def withdraw_forbidden(self) -> None:
        """Tell of a new trip at once, without waiting for the estimator that the next status needs."""
        protection = self._manager.protection
        if self._last and not set(protection.trips) <= set(self._last.trips):
            self._send_zero(_BOTH_WAYS if self._manager.bench.actuator else protection.forbidden)

    def allow_nothing(self) -> None:
        """Send zero limits at once."""
        self._send_zero(_BOTH_WAYS)

    def close(self) -> None:
        """The last word is that no current is allowed."""
        if not self._closed:
            self._closed = True
            self.allow_nothing()
            self._worker.submit(self._drop_link)
            if not self._worker.drain(_PATIENCE_S):
                self._warn(_HUNG)
            self._hand_over_events()

    def _hand_over_events(self) -> None:
        while self._mapping and self._mapping.warnings:
            self._events.append({"kind": "alert", "message": self._mapping.warnings.popleft()})
        while self._events:
            self._manager.events.append(self._events.popleft())

    def _send(self, report: PackReport, time_s: float, expires_s: float) -> None:
        now_s = time.monotonic()
        if now_s > expires_s or (now_s < self._retry_s and math.isfinite(expires_s)):
            return
        try:
            self._outlet = self._outlet or self._outlet_on(self._open_link())
            self._outlet.send(report, time_s)
        except BenchError as failure:
            self._drop_link()  # with it go the old frames in its queue
            self._retry_s = time.monotonic() + _RETRY_S
            self._warn(str(failure))
        else:
            if self._failing:
                self._events.append({"kind": "note", "message": "the pack's status is going out again"})
            self._failing = False

    def _warn(self, cause: str) -> None:
        if not self._failing:
            self._failing = True
            message = f"The pack's status is not getting out, and protection goes on without it: {cause}"
            self._events.append({"kind": "alert", "message": message})

    def _send_zero(self, ways: Iterable[Direction]) -> None:
        """Send the last report again with these limits at zero, and the state and trips of now."""
        if self._last:
            manager = self._manager
            report = replace(self._last, state=manager.states.state.value, trips=manager.protection.trips)
            self._worker.submit(partial(self._send, report.with_zero_limits(ways), self._last_s, math.inf))

    def _drop_link(self) -> None:
        outlet, self._outlet = self._outlet, None
        if outlet:
            outlet.close()


def _withdrawn(sent: PackReport, limits: Limits) -> bool:
    """Whether a limit has fallen to zero since it was sent."""
    return sent.charge_limit_a > limits.charge_a == 0 or sent.discharge_limit_a > limits.discharge_a == 0
