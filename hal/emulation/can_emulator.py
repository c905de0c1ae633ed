"""The simulated pack as any CAN device with a DBC, by the bench file that would read that device."""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from cells import Cell
from cells.support.errors import InputError, unknown
from hal.bench import BenchError, BenchInfo
from hal.broadcast.lateness import Lateness
from hal.broadcast.mapping import SendMapping
from hal.broadcast.report import PackReport
from hal.broadcast.sender import CyclicSender
from hal.devices.can_device import DbcOptions
from hal.devices.can_signal_writer import SignalWriter
from hal.emulation.bench_file import derived_bench_file
from hal.emulation.can_dut import DutDecoder
from hal.emulation.emulator import DutStatus, Emulator
from hal.links.can import FrameLink, with_fd
from hal.links.can_far_end import is_real_bus, open_bus, plays_adapter
from hal.sim.faults import BadChecksum, FrozenCounter, LinkFault

_OLDEST_S = 3.0  # a report is repeated for this long, or for three of the pack's periods
_LIMITS = {
    f"{way}_{quantity}_limit": f"{way}_limit_{unit}"
    for way in ("charge", "discharge")
    for quantity, unit in (("current", "a"), ("power", "w"))
}


class CanEmulator(Emulator):
    """`port` takes the place of the file's address."""

    def __init__(self, options: DbcOptions, port: str | None = None) -> None:
        super().__init__()
        self._options, self._port = options, port or options.address
        self._use(SendMapping(options))
        self.name = options.mapping or ", ".join(path.name for path in options.dbc) or "the CAN device"
        self.series, self.parallel, self.wait_s = self._mapping.series, options.parallel, options.dut.wait_s
        self.real = is_real_bus(self._port)
        self._opened, self._stop = ExitStack(), threading.Event()
        self._link: FrameLink | None = None
        self._sender: CyclicSender | None = None
        self._failure: BenchError | None = None
        self._received, self._lasts_s = 0, _OLDEST_S

    def open(self, pack: BenchInfo, cell: Cell) -> None:
        self._use(mapping := SendMapping(self._options, pack))
        mapping.warnings, pending = self.warnings, mapping.warnings
        self.warnings += pending
        self.series, self._lasts_s, options = pack.series, max(_OLDEST_S, 3 * pack.period_s), mapping.options
        if self.real:
            mapping.warn_of_load(options.bitrate)
        is_fd = any(message.encoder.is_fd for message in mapping.messages) or self._decoder.is_fd
        with ExitStack() as opened:
            self._link = link = open_bus(self._port, options.bitrate, with_fd(self._port or "", options.driver, is_fd))
            opened.callback(link.close)
            self.address = link.name
            path = opened.enter_context(derived_bench_file(options, **self._reading_keys(pack)))
            self.bench_value, self._sender = str(path), CyclicSender(mapping, link)
            listener = threading.Thread(
                target=self._listen, args=(link, self._sender), name="CAN listener", daemon=True
            )
            listener.start()
            opened.callback(listener.join, 1.0)
            opened.callback(self._stop.set)
            opened.callback(self._sender.close)
            self._opened = opened.pop_all()

    def require_fit(self, fault: LinkFault) -> None:
        encoders = [message.encoder for message in self._mapping.messages]
        chosen = [encoder for encoder in encoders if fault.message in (None, encoder.name)]
        if not chosen:
            raise unknown("message", str(fault.message), [encoder.name for encoder in encoders], ", which are sent")
        for kind, part in (FrozenCounter, "counter"), (BadChecksum, "checksum"):
            if isinstance(fault, kind) and not any(getattr(encoder, f"has_{part}") for encoder in chosen):
                lacks = f"{fault.message} has no" if fault.message else "no message has a"
                raise InputError(f"{lacks} {part}. Map one in [send.messages.{fault.message or 'NAME'}].")

    def publish(self, report: PackReport, faults: Sequence[LinkFault]) -> None:
        if self._failure:
            raise self._failure
        if self._sender is None or self._stop.is_set():
            raise BenchError(f"the link of {self.name} is not open.")
        self._sender.publish(report, self._lasts_s, faults)

    def absence(self) -> str:
        if self._link and plays_adapter(self._port) and not self._link.counts["openings"]:
            return f"no host has opened the CAN channel on {self.address}"
        return ""

    def sent_limits(self, report: PackReport) -> dict[str, float]:
        return {name: min(each.held(getattr(report, name)) for each in own) for name, own in self._limits.items()}

    def dut_status(self) -> DutStatus:
        return self._decoder.status(time.monotonic())

    def figures(self) -> dict[str, Any]:
        figures = self._sender.figures() if self._sender else {"sent": 0, "lost": 0, **Lateness().figures()}
        # These are read second, so a frame that is going out just now may be in them and not yet in `sent`.
        unread, unheard = (self._link.counts[key] if self._link else 0 for key in ("unread", "unheard"))
        return figures | {
            "sent": max(figures["sent"] - unread - unheard, 0),
            "lost": figures["lost"] + unread,
            "received": self._received,
        }

    def close(self) -> None:
        self._opened.close()

    def _use(self, mapping: SendMapping) -> None:
        self._mapping, self._decoder = mapping, DutDecoder(mapping)
        self._limits: dict[str, list[SignalWriter]] = {}
        for source in (each for sources in mapping.sources.by_carrier.values() for each in sources.values()):
            if source.name in _LIMITS and source.sense:
                writer = SignalWriter(source.channel, 0, source.sense, mapping.warn)
                self._limits.setdefault(_LIMITS[source.name], []).append(writer)
        self.dut = replace(self._decoder.signals, hears_limits=bool(self._limits))
        self.sums_cells = mapping.layout.only_total
        measured = [message.cycle_s for message in mapping.messages if message.is_measured]
        self.period_s = min(measured or [mapping.options.period_s])

    def _listen(self, link: FrameLink, sender: CyclicSender) -> None:
        asking = {reply.asked_on for reply in self._options.replies}
        try:
            while not self._stop.is_set():
                if frame := link.read():
                    self._received += 1
                    self._decoder.feed(frame, time.monotonic())
                    if frame.id in asking:
                        sender.hear(frame)
        except BenchError as failure:
            self._failure = failure
        except Exception as error:  # or the device under test would get the blame for the silence
            self._failure = BenchError(f"listening on {link.name} failed: {type(error).__name__}: {error}.")

    def _reading_keys(self, pack: BenchInfo) -> dict[str, Any]:
        """What the bench file needs changed, to read this very pack on this very link."""
        options = self._mapping.options
        cycles_s = [message.cycle_s for message in self._mapping.messages if message.is_read]
        keys: dict[str, Any] = {"bitrate": None, "driver": None} if plays_adapter(self._port) else {}
        if min(cycles_s) > 1:
            keys["timeout_s"] = max(options.timeout_s or 0, 3 * options.period_s, 3 * min(cycles_s))
        refresh_s = max(options.refresh_s, *cycles_s)
        return keys | {"kind": "dbc", "address": self.address, "parallel": pack.parallel, "refresh_s": refresh_s}
