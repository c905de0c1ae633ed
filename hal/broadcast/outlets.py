"""The ways in which a pack's status goes onto an open bus. Each raises BenchError if the bus fails."""

from collections.abc import Callable
from typing import Protocol

from hal.broadcast.mapping import SendMapping
from hal.broadcast.report import PackReport
from hal.broadcast.schedule import Schedule
from hal.broadcast.sender import CyclicSender
from hal.links.can import Frame, FrameLink


class Outlet(Protocol):
    def send(self, report: PackReport, time_s: float) -> None:
        """`time_s` is the report's, on the bench's clock. On return, a new trip or a withdrawn limit has gone out."""

    def close(self) -> None: ...


def _is_urgent(last: PackReport | None, report: PackReport) -> bool:
    limits = (f"{way}_limit_{unit}" for way in ("charge", "discharge") for unit in "aw")
    return not last or report.trips != last.trips or any(getattr(last, n) > 0 == getattr(report, n) for n in limits)


class EachReport:
    """All of a fixed protocol's frames, once for each report."""

    def __init__(self, link: FrameLink, frames: Callable[[PackReport], list[Frame]]) -> None:
        self._link, self._frames = link, frames

    def send(self, report: PackReport, time_s: float) -> None:
        self._link.write(self._frames(report))

    def close(self) -> None:
        self._link.close()


class ByWallClock:
    """A mapping's messages at their cycle times. A report is repeated for at most `lasts_s`."""

    def __init__(self, link: FrameLink, mapping: SendMapping, lasts_s: float) -> None:
        self._link, self._sender, self._lasts_s = link, CyclicSender(mapping, link), lasts_s
        self._last: PackReport | None = None

    def send(self, report: PackReport, time_s: float) -> None:
        last, self._last = self._last, report
        self._sender.publish(report, self._lasts_s)
        self._sender.flush(_is_urgent(last, report))

    def close(self) -> None:
        self._sender.close()
        self._link.close()


class ByBenchClock:
    """The same for a simulation or a replay that does not run in real time."""

    def __init__(self, link: FrameLink, mapping: SendMapping, lasts_s: float) -> None:
        self._link, self._sources, self._schedule = link, mapping.sources, Schedule(mapping.messages, lasts_s)
        self._last: PackReport | None = None

    def send(self, report: PackReport, time_s: float) -> None:
        last, self._last, readings = self._last, report, self._sources.read(report)
        urgent = self._schedule.at_once(readings, only_status=True) if last and _is_urgent(last, report) else []
        self._link.write([*urgent, *(frame for _, frame in self._schedule.due(time_s, readings))])

    def close(self) -> None:
        self._link.close()
