"""The server's end of the simulation extension: one host's run, with its start and its faults."""

import math
import time
from typing import Any, Literal

from pydantic import Field

from cells.support.errors import InputError
from cells.support.settings import Celsius, Fraction, Settings
from hal.protocol.extension import MOST_JSON, Exchange, Truth, to_json
from hal.protocol.messages import RunMark, ahead, run_tag
from hal.sim.faults import Fault, parse_fault
from hal.sim.rig import Rig


class _Request(Settings):
    do: Literal["begin", "inject", "start", "ambient", "clock", "join", "health", "end"]
    patience_s: float = Field(default=0.0, ge=0)
    fault: dict[str, Any] | None = None
    start_soc: Fraction | None = None
    ambient_c: Celsius | None = None
    insist: bool = False
    resumed: bool = False
    tick: int = 0
    time_s: float = 0.0


class ServedRun:
    """It carries out each request once and in order, and keeps its events until the host has heard them."""

    def __init__(self, rig: Rig, number: int) -> None:
        self._rig, self.number, self._period_s = rig, number, rig.hello.period_us / 1e6
        self.started = self.ended = False
        self._replies: list[dict[str, Any]] = []
        self._heard_s, self._patience_s = time.monotonic(), 0.0
        self._waiting: dict[int, Fault] = {}  # by the number of the request that brought each
        self._events: list[dict[str, Any]] = []
        self._first_event = self._tick = 0

    @property
    def silent_s(self) -> float:
        """How long ago its host was last heard."""
        return time.monotonic() - self._heard_s

    @property
    def abandoned(self) -> bool:
        """Whether its host, if it were still there, would have given up on the link by now."""
        return self.silent_s > self._patience_s

    def answer(self, request: Exchange) -> dict[str, Any] | None:
        """None for a request that has overtaken an earlier one. The host sends both again."""
        self._heard_s = time.monotonic()
        if request.number == len(self._replies) + 1:
            try:
                self._replies.append(self._carry_out(request.number, _Request.parse(request.content)))
            except InputError as error:
                self._replies.append({"error": str(error)[:500]})
        return self._replies[request.number - 1] if request.number <= len(self._replies) else None

    def take_mark(self, mark: RunMark) -> bool:
        """Returns whether the command with this mark came from this run's host."""
        if mark.tag != run_tag(self.number):
            return False
        self._heard_s = time.monotonic()
        if 0 < (heard := ahead(mark.events_heard, self._first_event)) <= len(self._events):
            self._events, self._first_event = self._events[heard:], self._first_event + heard
        return True

    def end(self) -> None:
        if self.started and not self.ended:
            self._rig.clear_faults()
        self.ended = True

    def truth(self, sequence: int, time_us: int, spoiled: bool) -> Truth:
        """Of the tick that the rig has just made."""
        rig, self._tick = self._rig, self._tick + 1
        for number, fault in list(self._waiting.items()):
            if (began_s := rig.began_s(fault)) != math.inf:
                self._events.append({"fault": number, "began_s": None if math.isnan(began_s) else began_s})
                del self._waiting[number]
        self._events += [{"message": message[:500]} for message in rig.pending_events]
        events = self._events[:100]
        while len(to_json(events)) > MOST_JSON:  # the rest go with the next tick
            events.pop()
        state = rig.contactor_closed, spoiled, rig.true_current_a
        return Truth(sequence, time_us, self.number, self._tick - 1, *state, self._first_event, rig.true_soc, events)

    def _carry_out(self, number: int, request: _Request) -> dict[str, Any]:
        rig = self._rig
        match request.do:
            case "begin":
                self._patience_s = request.patience_s
            case "inject":
                self._inject(number, parse_fault(request.fault))
            case "start":
                rig.restart(request.start_soc, request.ambient_c, request.insist, request.resumed)
                self.started = True
                for fault in self._waiting.values():
                    rig.inject(fault)
            case "ambient" if request.ambient_c is not None:
                rig.set_ambient(request.ambient_c)
            case "clock":
                rig.fault_clock_shift_s = request.time_s - request.tick * self._period_s
            case "health":
                return {"health": rig.truth()}
            case "end":
                self.end()
        return {}

    def _inject(self, number: int, fault: Fault) -> None:
        self._rig.require_fit(fault)
        if self.started:
            next_s = self._tick * self._period_s + self._rig.fault_clock_shift_s
            if fault.at < next_s - self._period_s + 1e-6:  # the request came late, which must not shorten the fault
                fault = fault.model_copy(update={"at": next_s})
            self._rig.inject(fault)
        self._waiting[number] = fault
