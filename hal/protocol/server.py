"""Puts the simulated DSP behind the protocol."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from cells import Cell
from cells.support.errors import InputError, unknown
from hal.links.can import CanLink, SlcanAdapter
from hal.links.listening import is_own_port, open_far_end
from hal.links.serial import POLL_S
from hal.protocol import extension, messages
from hal.protocol.extension import Exchange
from hal.protocol.framing import CanFraming, PacketLink, SerialFraming
from hal.protocol.link_faults import FaultyLink, require_link_fit
from hal.protocol.messages import Greeting, Kind, Malformed, Packet, Request
from hal.protocol.served_run import ServedRun
from hal.sim.options import SimOptions
from hal.sim.rig import Rig

_HOST_GONE_S = 1.0


def open_port(on: str, port: str | None, speed: int | None, driver: Mapping[str, Any] | None = None) -> PacketLink:
    """With no port, a new pty; or where there are none, a loopback socket."""
    if on not in ("serial", "can"):
        raise unknown("link", on, ["serial", "can"])
    link = _framed_port(on, port, speed, driver or {})
    link.last_kind = Kind.SIMULATION
    return link


def _framed_port(on: str, port: str | None, speed: int | None, driver: Mapping[str, Any]) -> PacketLink:
    if on == "can" and not is_own_port(port):
        return CanFraming(CanLink(str(port), speed or 500_000, driver))
    stream = open_far_end(port, speed or 115_200)
    return SerialFraming(stream) if on == "serial" else CanFraming(SlcanAdapter(stream))


def servable_rig(cell: Cell, options: SimOptions) -> Rig:
    """A rig that the protocol can describe, with its kernels compiled."""
    rig = Rig(cell, options)
    hello = rig.hello
    if hello.series > messages.MOST_CELLS or hello.top.max() >= messages.NO_COUNT or hello.watchdog_ms > 0xFFFF:
        raise InputError(f"the protocol carries up to {messages.MOST_CELLS} cells, 16-bit counts and a 20 s period.")
    Rig(cell, options).tick()
    return rig


class Server:
    def __init__(
        self, rig: Rig, link: PacketLink, lockstep: bool, say: Callable[[str], None] = lambda message: None
    ) -> None:
        self._rig, self._link, self._lockstep, self._say = rig, link, lockstep, say
        self._period_s = rig.hello.period_us / 1e6
        self._next_sample = self._last_command = 0
        self._last_packets: list[Packet] = []
        self._next_time_us = 0  # it goes on when a run restarts the rig's clock
        self._faulty_link, rig.require_link_fit = FaultyLink(), require_link_fit
        self._run: ServedRun | None = None
        self._tick_due_s = math.inf if lockstep else time.monotonic()
        self._watchdog_due_s = math.inf

    def serve(self, going: Callable[[], bool] = lambda: True) -> None:
        while going():
            now_s = time.monotonic()
            if now_s >= self._watchdog_due_s:
                self._watchdog_due_s = math.inf
                if self._rig.trip_watchdog():
                    self._say("watchdog: no heartbeat, so the current is off and the contactor open")
            if self._tick_due_s - now_s < min(POLL_S, self._period_s / 4):
                time.sleep(max(self._tick_due_s - now_s, 0.0))  # waiting on the link could overshoot the tick
                self._tick_due_s += self._period_s
                self._tick()
            elif not self._lockstep:
                self._send(self._faulty_link.due(self._next_time_us - 1e6 * (self._tick_due_s - now_s)))
            if received := self._link.receive():
                try:
                    self._hear(*received)
                except Malformed as fault:
                    self._say(f"a {received[0].name.lower()} was ignored: {fault}")

    def _hear(self, kind: Kind, body: bytes) -> None:
        if kind is Kind.COMMAND:
            sequence, command = messages.decode_command(body, self._rig.hello.series)
            if messages.ahead(sequence, self._last_command) > 0:  # an old command is no heartbeat
                self._last_command = sequence
                if self._run and not self._run.take_mark(messages.decode_mark(body)):
                    self._end_run()
                self._rig.apply(command)
                self._watchdog_due_s = time.monotonic() + self._rig.hello.watchdog_ms / 1e3
        elif kind is Kind.REQUEST:
            self._answer(messages.decode_request(body))
        elif kind is Kind.SIMULATION:
            request = extension.decode_exchange(body)
            if (content := self._simulate(request)) is not None:
                self._link.send(extension.encode_exchange(Kind.REPLY, request._replace(content=content)))

    def _answer(self, request: Request) -> None:
        if not request.wants_sample:
            self._greet()
        elif self._lockstep and (request.sample, request.command) == (self._next_sample, self._last_command):
            self._tick()
        elif self._lockstep and messages.ahead(self._next_sample, request.sample) == 1:
            self._send(self._last_packets)

    def _greet(self) -> None:
        if self._run and self._run.abandoned:
            self._end_run()
        # A killed run's lost link must not shut the next host out.
        if not self._rig.unplugged or (self._run and self._run.silent_s > _HOST_GONE_S):
            greeting = Greeting(self._rig.hello, self._lockstep, self._next_sample, self._last_command, simulated=True)
            self._link.send(messages.encode_hello(greeting))

    def _simulate(self, request: Exchange) -> dict[str, Any] | None:
        if request.number == 0:
            return self._rig.description()
        if request.number == 1 and not (self._run and self._run.number == request.run):
            self._end_run()
            self._run = ServedRun(self._rig, request.run)
        if self._run and self._run.number == request.run:
            content = self._run.answer(request)
            if self._run.ended:
                self._end_run()
            return content
        return {"unknown_run": True}

    def _end_run(self) -> None:
        if self._run:
            self._run.end()
            self._faulty_link.drop_late()
        self._run = None

    def _tick(self) -> None:
        rig, sequence = self._rig, self._next_sample
        raw = rig.tick()._replace(time_us=self._next_time_us)
        self._next_sample, self._next_time_us = (sequence + 1) % 0x10000, raw.time_us + rig.hello.period_us
        if rig.unplugged:
            self._faulty_link.drop_late()
        packets = [] if rig.unplugged else self._faulty_link.packets(sequence, self._last_command, raw, rig.link_faults)
        if self._run and self._run.started:
            spoiled = rig.unplugged or bool(rig.link_faults)
            truth = extension.encode_truth(self._run.truth(sequence, raw.time_us, spoiled))
            packets = [*packets, truth] if spoiled else [truth, *packets]  # the last packet ends the tick
        rig.pending_events.clear()
        self._last_packets = packets
        self._send(packets)

    def _send(self, packets: list[Packet]) -> None:
        for packet in packets:
            self._link.send(packet)
