"""Puts the simulated DSP behind the protocol."""

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from cells import Cell
from cells.support.errors import InputError, unknown
from hal.links.can import CanLink, SlcanAdapter
from hal.links.listening import PtyLink, SocketLink
from hal.links.serial import POLL_S, ByteLink, SerialLink
from hal.protocol import messages
from hal.protocol.framing import CanFraming, PacketLink, SerialFraming
from hal.protocol.messages import Greeting, Kind, Malformed, Packet, Request
from hal.sim.options import SimOptions
from hal.sim.rig import Rig


def open_port(on: str, port: str | None, speed: int | None, driver: Mapping[str, Any] | None = None) -> PacketLink:
    """With no port, a new pty; or where there are none, a loopback socket."""
    if on not in ("serial", "can"):
        raise unknown("link", on, ["serial", "can"])
    stream: ByteLink
    if port is None and hasattr(os, "openpty"):
        stream = PtyLink()
    elif port is None or port.startswith("socket:"):
        stream = SocketLink(port or "socket://")
    elif on == "serial":
        stream = SerialLink(port, speed or 115_200)
    else:
        return CanFraming(CanLink(port, speed or 500_000, driver or {}))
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
        self._last_sample: Packet | None = None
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
                self._rig.apply(command)
                self._watchdog_due_s = time.monotonic() + self._rig.hello.watchdog_ms / 1e3
        elif kind is Kind.REQUEST:
            self._answer(messages.decode_request(body))

    def _answer(self, request: Request) -> None:
        if not request.wants_sample:
            greeting = Greeting(self._rig.hello, self._lockstep, self._next_sample, self._last_command)
            self._link.send(messages.encode_hello(greeting))
        elif self._lockstep and (request.sample, request.command) == (self._next_sample, self._last_command):
            self._tick()
        elif self._lockstep and self._last_sample and messages.ahead(self._next_sample, request.sample) == 1:
            self._link.send(self._last_sample)

    def _tick(self) -> None:
        self._last_sample = messages.encode_sample(self._next_sample, self._last_command, self._rig.tick())
        self._next_sample = (self._next_sample + 1) % 0x10000
        self._link.send(self._last_sample)
