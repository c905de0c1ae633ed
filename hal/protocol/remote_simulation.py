"""The host's end of the simulation extension. It believes only what the server has confirmed."""

import math
import secrets
import time
from contextlib import suppress
from itertools import islice
from typing import Any, Self

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.bench import BenchError, RunLostError
from hal.protocol import extension
from hal.protocol.extension import Exchange, Truth
from hal.protocol.framing import PacketLink
from hal.protocol.link_faults import require_link_fit
from hal.protocol.messages import Kind, Malformed, Packet, RunMark, run_tag
from hal.sim.faults import Fault, LinkFault

_MOST_AT_ONCE = 8
_RETRY_S = 0.1


class RemoteSimulation:
    """A `ServedSimulation`. The server's cells are not touched before the run's first sample is asked for.

    While a run is under way, no method waits for the link: its request goes out as the next sample is read.
    """

    def __init__(self, link: PacketLink, series: int, timeout_s: float, link_loss_s: float | None) -> None:
        self._link, self._series, self._timeout_s = link, series, timeout_s
        self._patience_s = timeout_s + (link_loss_s + timeout_s if link_loss_s else 0.0)
        self._described: dict[str, Any] | None = None
        self._start: dict[str, Any] | None = None
        self.pending_events: list[str] = []
        self.start_soc = math.nan
        self.link_failed = self.joined = False  # the second: whether the server has taken this run on this link
        self._new_run()

    def _new_run(self) -> None:
        self._run = 1 + secrets.randbelow(2**32 - 1)  # it only tells hosts apart, and is in no record
        self._unanswered: dict[int, dict[str, Any]] = {}
        self._answers: dict[int, dict[str, Any]] = {}
        self._faults: dict[int, Fault] = {}
        self._began_s: dict[Fault, float] = {}
        self._ambient_c: float | None = None
        self._start_s = 0.0  # the time of tick 0
        self._asked = self._events_heard = self._tick = 0
        self._asking_since_s, self._started, self.joined = math.inf, False, False
        self.true_soc: Floats | None = None
        self.true_current_a, self.contactor_closed = math.nan, False
        self.pending_events.clear()
        self._ask("begin", patience_s=self._patience_s)

    @property
    def in_use(self) -> bool:
        return self._start is not None

    @property
    def own_ambient_c(self) -> float | None:
        return self._description().get("ambient_c")

    def is_own_model(self, cell: Cell) -> bool:
        return bool(self._description().get("own_model") == cell.name)

    def prepare(self, start_soc: float | None, ambient_c: float | None, insist: bool = False) -> None:
        own_soc = self._description().get("start_soc")
        self._new_run()
        self._start = {"start_soc": start_soc, "ambient_c": ambient_c, "insist": insist}
        self.start_soc = math.nan if start_soc is None else start_soc if insist or own_soc is None else own_soc

    def keep_cells(self) -> None:
        assert self._start is not None
        self._start |= {"start_soc": None, "resumed": True}

    def set_ambient(self, ambient_c: float) -> None:
        if not self.in_use:
            self.prepare(None, None)
        self._ambient_c = ambient_c
        if self._started:
            self._ask("ambient", ambient_c=ambient_c)

    def inject(self, fault: Fault) -> None:
        fault.require_fit(self._series, served=True)
        if isinstance(fault, LinkFault):
            require_link_fit(fault)
        if len(extension.to_json(fault.as_dict())) > extension.MOST_JSON:
            raise InputError("its table is too long to be sent. Shorten its values.")
        if not self.in_use:
            self.prepare(None, None)
        self._faults[self._ask("inject", fault=fault.as_dict())] = fault

    def began_s(self, fault: Fault) -> float:
        return self._began_s.get(fault, math.inf)

    def truth(self) -> dict[str, Any]:
        number = self._ask("health")
        return dict(self._answers.pop(number).get("health", {})) if self._confirmed_in_the_end() else {}

    def set_clock(self, time_s: float) -> None:
        if self._started:
            self._ask("clock", tick=self._tick, time_s=time_s)
        else:
            self._start_s = time_s

    def leave_link(self) -> None:
        self.joined = False

    def take_link_of(self, other: Self) -> None:
        self._link = other._link

    def join(self) -> bool:
        """Start the run, or after a lost link go on with it. Returns whether it is starting."""
        starting = not self._started
        if self._started:
            self._ask("join")
            try:
                self.await_replies()
            except RunLostError:
                if self._faults:
                    raise
                ambient_c = self._ambient_c
                self._new_run()
                self.keep_cells()
                self._ambient_c = ambient_c
        if not self._started:
            self._started = True
            self._ask("start", **self._start or {})
            if self._start_s:
                self.set_clock(self._start_s)
            if self._ambient_c is not None:
                self.set_ambient(self._ambient_c)
        self.await_replies()
        self.joined = True
        return starting

    def end(self) -> None:
        """If this does not get through, the server ends the run once another host turns up."""
        if self.joined:
            self._ask("end")
            self._confirmed_in_the_end()
            self.joined = False

    @property
    def mark(self) -> RunMark:
        return RunMark(run_tag(self._run), self._events_heard % 0x10000) if self._started else RunMark()

    def requests(self) -> list[Packet]:
        """The first of those that have no reply yet, to be sent now."""
        if not self._unanswered:
            return []
        self._asking_since_s = min(self._asking_since_s, time.monotonic())
        first = islice(self._unanswered.items(), _MOST_AT_ONCE)
        return [extension.encode_exchange(Kind.SIMULATION, Exchange(self._run, *each)) for each in first]

    def require_replies(self) -> None:
        if time.monotonic() - self._asking_since_s > self._timeout_s:
            raise self._no_reply()

    def await_replies(self) -> None:
        """Samples that come meanwhile are dropped."""
        self._asking_since_s = math.inf
        while self._unanswered:
            self.require_replies()
            sent = self.requests()
            left = len(self._unanswered) - len(sent)
            self._link.send(*sent)
            again_s = time.monotonic() + _RETRY_S
            while len(self._unanswered) > left and time.monotonic() < again_s:
                if reply := self._receive():
                    self.take_reply(reply)

    def take_reply(self, reply: Exchange) -> None:
        if reply.run != self._run or reply.number not in self._unanswered:
            return
        if reply.content.get("unknown_run"):
            if 1 in self._unanswered:  # the request that begins it was lost, and will be sent again
                return
            raise RunLostError(
                f"{self._link.name} no longer has this run and its faults. Has it restarted, or served another host?"
            )
        request, self._asking_since_s = self._unanswered.pop(reply.number), math.inf
        if "error" in reply.content:
            raise RunLostError(f"{self._link.name} refused the request '{request['do']}': {reply.content['error']}")
        if request["do"] == "health":
            self._answers[reply.number] = reply.content

    def is_ours(self, truth: Truth) -> bool:
        return truth.run == self._run

    def take_truth(self, truth: Truth, tick: int) -> None:
        """The newest there is at the sample of this tick. It is an earlier tick's if a packet was lost."""
        self._tick, self.true_soc, self.contactor_closed = tick, truth.soc, truth.contactor_closed
        self.true_current_a = truth.current_a if truth.tick == tick else math.nan
        for event in truth.events[max(self._events_heard - truth.first_event, 0) :]:
            self._events_heard += 1
            if "message" in event:
                self.pending_events.append(str(event["message"]))
            elif fault := self._faults.get(event.get("fault", 0)):
                self._began_s[fault] = math.nan if event.get("began_s") is None else event["began_s"]

    def _ask(self, do: str, **details: Any) -> int:
        self._asked += 1
        self._unanswered[self._asked] = {"do": do, **details}
        return self._asked

    def _confirmed_in_the_end(self) -> bool:
        """Once the run is over, a failure of the link is no news."""
        if self.joined and not self.link_failed:
            self.link_failed = True
            with suppress(BenchError):
                self.await_replies()
                self.link_failed = False
        return self.joined and not self.link_failed

    def _description(self) -> dict[str, Any]:
        """The server's own settings."""
        give_up_s, again_s = time.monotonic() + self._timeout_s, 0.0
        while self._described is None:
            if (now_s := time.monotonic()) > give_up_s:
                raise self._no_reply()
            if now_s >= again_s:
                again_s = now_s + _RETRY_S
                self._link.send(extension.encode_exchange(Kind.SIMULATION, Exchange(self._run, 0, {"do": "describe"})))
            if (reply := self._receive()) and reply[:2] == (self._run, 0):
                self._described = reply.content
        return self._described

    def _receive(self) -> Exchange | None:
        if (received := self._link.receive()) and received[0] is Kind.REPLY:
            try:
                return extension.decode_exchange(received[1])
            except Malformed:
                self._link.counts["malformed"] += 1
        return None

    def _no_reply(self) -> BenchError:
        return BenchError(
            f"{self._link.name} says that it is simulated, but has answered no request to its simulation for "
            f"{self._timeout_s:g} s. Check the link, or if it is no simulation, --set bench.as_hardware=true."
        )
