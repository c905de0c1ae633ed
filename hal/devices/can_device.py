"""A CAN device with a DBC, live."""

import math
import time
from typing import Any

from pydantic import Field

from cells.support.errors import InputError
from cells.support.settings import Seconds
from hal.devices.can_decoder import DbcDecoder
from hal.devices.can_layout import CanLayout
from hal.devices.can_map import CanMaps
from hal.devices.can_send_map import DutMap, SendMap
from hal.devices.mapping import Name
from hal.devices.sensed import SensedBench, SensedOptions, Source
from hal.links.can import CanLink, with_fd
from hal.messages import Sample

_SETTLING_S = 2.0  # a device that is starting up flags its readings as invalid


class DbcOptions(SensedOptions, CanMaps):
    address: str | None = None  # a log needs none
    bitrate: int = Field(default=500_000, gt=0)
    driver: dict[str, Any] = {}  # noqa: RUF012
    log_bus: Name | None = None  # which bus to read, in a log that holds several
    log_frames_per_s: float | None = Field(default=None, gt=0)  # for a log that has no times
    period_s: Seconds = Field(default=0.1, ge=0.005, le=600)
    accept_unseen_cells: bool = False  # something else protects each cell of a pack that gives only its total
    # These two have no bearing on what is read, so a run's record leaves them out.
    send: SendMap = Field(default=SendMap(), exclude=True)
    dut: DutMap = Field(default=DutMap(), exclude=True)

    def decoder(self) -> DbcDecoder:
        return DbcDecoder(CanLayout(self))

    def require_cells_protected(self) -> None:
        layout = CanLayout(self)
        if layout.mix_ups:
            raise InputError(f"{layout.mix_ups[0]}.")
        if layout.only_total and not self.accept_unseen_cells:
            raise InputError(
                f"this pack gives only the total voltage of its {layout.series} cells, so one of them can be "
                "overcharged or emptied without a trip. If its own BMS protects each cell, write "
                "accept_unseen_cells = true in its bench file."
            )


class _CanSource(Source):
    def __init__(self, options: DbcOptions) -> None:
        self._decoder = options.decoder()
        if options.address is None:
            raise InputError("the key address is missing. Add it, such as address = 'socketcan:can0'.")
        frames = [channel.carrier.message for channel in self._decoder.layout.channels if not channel.carrier.reply]
        is_fd = any(message.length > 8 or message.is_fd for message in frames)
        self._link = CanLink(options.address, options.bitrate, with_fd(options.address, options.driver, is_fd))
        self.name, self.collector = f"can:{options.address}", self._decoder.collector
        self.measures_current, self._link.counts = options.current is not None, self.collector.counts
        self.measures_each_cell = self._decoder.layout.measures_each_cell
        self._told, self._first_s = set[str](), math.inf

    def gather(self, until_s: float) -> None:
        while time.monotonic() < until_s:
            if frame := self._link.read():
                self._decoder.feed(frame, time.monotonic())

    def annotate(self, sample: Sample) -> None:
        self._first_s = min(self._first_s, sample.time_s)
        findings = self._decoder.warnings()
        if sample.time_s >= self._first_s + _SETTLING_S:
            findings += self._decoder.rejections()
        sample.notes += tuple(f"{finding}." for finding in findings if finding not in self._told)
        self._told.update(findings)

    def discard(self) -> None:
        self._link.discard()

    def seen(self) -> str:
        return f"{self._link.seen()} {self._decoder.wanted}"

    def close(self) -> None:
        self._link.close()


class DbcBench(SensedBench):
    """Any CAN device with a DBC, by a bench file that maps its signals."""

    Options = DbcOptions

    def _open_source(self, options: DbcOptions) -> Source:
        return _CanSource(options)

    def require_drivable(self) -> None:
        super().require_drivable()
        self.options.require_cells_protected()
