"""Makes the pack appear on a serial link as a JBD, Daly or JK board."""

import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from cells import Cell
from cells.support.errors import InputError
from hal.bench import BenchError, BenchInfo
from hal.broadcast.lateness import Lateness
from hal.broadcast.report import PackReport
from hal.devices.board_fields import UnknownValueError
from hal.devices.boards import BoardOptions
from hal.devices.daly import DalyOptions
from hal.devices.jk.bench import JkOptions
from hal.emulation.bench_file import derived_bench_file, derived_keys
from hal.emulation.board_protocol import BoardProtocol
from hal.emulation.board_state import BoardState
from hal.emulation.daly import DalyProtocol
from hal.emulation.emulator import DutSignals, DutStatus, Emulator
from hal.emulation.jbd import JbdProtocol
from hal.emulation.jk_pb import JkPbProtocol
from hal.emulation.jk_uart import JkUartProtocol
from hal.links.listening import is_real_port, open_far_end
from hal.links.serial import ByteLink
from hal.sim.faults import BadChecksum, FrozenCounter, LateMessage, LinkFault, MissingMessage

_LONGEST_PAUSE_S = 1.0  # within a request
_MOST_WAITING = 10_000  # replies that a fault has made late


def board_emulator(options: BoardOptions, port: str | None = None) -> Emulator:
    """The board that a `jbd`, `daly` or `jk` bench with these options would read. `port` replaces their address."""
    if isinstance(options, JkOptions):
        spoken = [JkUartProtocol if each == "uart" else JkPbProtocol for each in options.protocols()]
        return BoardEmulator("jk", spoken, options, port)
    if isinstance(options, DalyOptions):
        return BoardEmulator("daly", [DalyProtocol], options, port)
    return BoardEmulator("jbd", [JbdProtocol], options, port)


class BoardEmulator(Emulator):
    """A thread answers each request from the latest report. A board never speaks unasked."""

    dut = DutSignals(switches=True)

    def __init__(
        self, kind: str, spoken: Sequence[type[BoardProtocol]], options: BoardOptions, port: str | None
    ) -> None:
        super().__init__()
        self._kind, self._spoken, self._options, self._port = kind, spoken, options, port or options.address or None
        self.name, self.real = f"the {spoken[0].title} board", is_real_port(self._port)
        self.series, self.parallel, self.period_s = _series(options), options.parallel, min(options.period_s, 0.1)
        self._opened, self._lock, self._closing = ExitStack(), threading.Lock(), threading.Event()
        self._state: BoardState | None = None
        self._faults: Sequence[LinkFault] = ()
        self._published_s: float | None = None
        self._failure: Exception | None = None
        self._waiting: list[tuple[float, bytes]] = []  # replies, and when each is due
        self._counts, self._lateness, self._warned = Counter[str](), Lateness(), set[str]()

    def open(self, pack: BenchInfo, cell: Cell) -> None:
        self._state, self._stale_after_s = BoardState(self._options, pack, cell), pack.stale_after_s
        self._protocols = [protocol(self._state, self._options) for protocol in self._spoken]
        with ExitStack() as opened:
            link = open_far_end(self._port, self._options.baud)
            opened.callback(link.close)
            self.address, self.bench_value = link.name, f"{self._kind}:{link.name}"
            size = {"parallel": pack.parallel if pack.parallel > 1 else None}
            if derived_keys(self._options, kind=None, address=None, series=None, **size):  # it tells its own series
                keys = {"kind": self._kind, "address": link.name, **size}
                path = opened.enter_context(derived_bench_file(self._options, **keys))
                self.bench_value = str(path)
            thread = threading.Thread(target=self._serve, args=(link,), name=self._kind, daemon=True)
            thread.start()
            opened.callback(thread.join)
            opened.callback(self._closing.set)
            self._opened = opened.pop_all()

    def require_fit(self, fault: LinkFault) -> None:
        commands = dict.fromkeys(command for protocol in self._spoken for command in protocol.commands)
        if not any(_is_on(fault, command) for command in commands):
            listed = ", ".join(f"0x{command:02X}" for command in commands)
            raise InputError(f"{self.name} has no message {fault.message!r}. Name one of its commands: {listed}.")
        counted = [command for protocol in self._spoken for command in protocol.counted]
        if isinstance(fault, FrozenCounter) and not any(_is_on(fault, command) for command in counted):
            where = f"an alive counter only in 0x{counted[0]:02X}" if counted else "no alive counter"
            raise InputError(f"{self.name} has {where}. To freeze a reading, use the fault stuck.")

    def publish(self, report: PackReport, faults: Sequence[LinkFault]) -> None:
        if self._failure:
            raise self._failure
        if self._state is None or self._closing.is_set():
            raise BenchError(f"{self.name} is not open.")
        with self._lock:
            self._state.update(report)
            self._faults, self._published_s = tuple(faults), time.monotonic()

    def absence(self) -> str:
        return "" if self._counts["received"] else f"no client has sent a request on {self.address}"

    def dut_status(self) -> DutStatus:
        with self._lock:
            return DutStatus(close_contactor=self._state.close_contactor if self._state else None)

    def figures(self) -> dict[str, Any]:
        """In requests and replies. One is `withheld` for a fault or an unknown value, and `lost` if we fell behind."""
        with self._lock:
            counts = {key: self._counts[key] for key in ("sent", "lost", "received", "withheld")}
            return counts | self._lateness.figures()

    def close(self) -> None:
        self._opened.close()

    def _serve(self, link: ByteLink) -> None:
        heard_s = -math.inf
        try:
            while not self._closing.is_set():
                if received := link.read():
                    paused, heard_s = time.monotonic() - heard_s > _LONGEST_PAUSE_S, time.monotonic()
                    for protocol in self._protocols:
                        if paused:
                            protocol.discard()
                        for request in protocol.requests(received):
                            with self._lock:
                                self._answer(protocol, request, heard_s)
                self._send_due(link)
        except OSError as error:
            self._failure = BenchError(f"the link on {link.name} failed: {error.strerror or error}.")
        except Exception as error:  # it is raised in the run's own thread
            self._failure = error

    def _answer(self, protocol: BoardProtocol, request: bytes, heard_s: float) -> None:
        self._counts["received"] += 1
        if self._published_s is None:
            return
        if heard_s - self._published_s > self._stale_after_s or len(self._waiting) >= _MOST_WAITING:
            self._counts["lost"] += 1  # old values must not pass for new ones
            return
        faults = [fault for fault in self._faults if _is_on(fault, protocol.command(request))]
        kinds = {type(fault) for fault in faults}
        protocol.counter_frozen = FrozenCounter in kinds
        try:
            frames = protocol.answer(request)
        except UnknownValueError:
            self._counts["withheld"] += 1
            return
        finally:
            self._warn_of_saturation(protocol)
        if frames and MissingMessage in kinds:
            self._counts["withheld"] += 1
        elif frames:
            if BadChecksum in kinds:
                frames = [_spoiled(frame, protocol.checksum_at) for frame in frames]
            due_s = heard_s + sum(fault.by for fault in faults if isinstance(fault, LateMessage))
            self._waiting.append((due_s, b"".join(frames)))
            self._waiting.sort(key=lambda reply: reply[0])

    def _send_due(self, link: ByteLink) -> None:
        while self._waiting and self._waiting[0][0] <= time.monotonic():
            due_s, reply = self._waiting.pop(0)
            with self._lock:  # first, so that a client that has its reply finds it counted
                self._counts["sent"] += 1
                self._lateness.add(time.monotonic() - due_s)
            link.write(reply)

    def _warn_of_saturation(self, protocol: BoardProtocol) -> None:
        for field in dict.fromkeys(protocol.saturated):
            if field not in self._warned:
                self._warned.add(field)
                self.warnings.append(f"A value does not fit the field {field} of {self.name}, so it is saturated.")
        protocol.saturated.clear()


def _series(options: BoardOptions) -> int | None:
    """`series` counts the unused inputs too, unless it is too small for that."""
    unused = set(options.ignore_cells)
    if options.series and options.series >= max([*unused, len(unused) + 1]):
        return options.series - len(unused)
    return options.series


def _is_on(fault: LinkFault, command: int) -> bool:
    """A fault names a command in hexadecimal, as the boards' documents do."""
    try:
        return fault.message is None or int(fault.message, 16) == command
    except ValueError:
        return False


def _spoiled(frame: bytes, checksum_at: int) -> bytes:
    spoiled = bytearray(frame)
    spoiled[checksum_at] ^= 0xFF
    return bytes(spoiled)
