"""Which frames are due when. It has no clock and no link of its own."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hal.broadcast.mapping import CyclicMessage
from hal.broadcast.sources import Readings
from hal.devices import isotp
from hal.links.can import Frame
from hal.sim.faults import BadChecksum, FrozenCounter, LateMessage, LinkFault, MissingMessage

_STAGGER_S = 0.001  # between the first frames of two messages, so that they do not all fall due together
_REPLY_GAP_S = 0.001

Timed = tuple[float, Frame]  # with the time at which it is due


class _Faults(NamedTuple):
    frozen: bool = False
    spoiled: bool = False
    missing: bool = False
    late_s: float = 0.0


@dataclass
class _Turn:
    """Where a message has got to."""

    message: CyclicMessage
    gap_s: float
    first_s: float = 0.0
    slot: int = 0  # a frame's time is a multiple of the gap, and never a sum of gaps, which would drift
    group: int = 0
    beats: int = -1
    faults: _Faults = _Faults()  # noqa: RUF009


class Schedule:
    """A message's groups share its cycle evenly.

    A diagnostic reply goes out by its cycle too, as if a tool were asking for it, until something does ask for one.

    Attributes:
        lost: The frames that were skipped, since their time was over `patience_s` ago.
    """

    def __init__(self, messages: Sequence[CyclicMessage], patience_s: float) -> None:
        self._turns = [_Turn(message, message.cycle_s / message.encoder.groups) for message in messages]
        self._patience_s, self.lost = patience_s, 0
        self._slots: list[tuple[float, int]] = []  # a heap, as is the next
        self._held: list[tuple[float, int, Frame]] = []
        self._order = itertools.count()
        self._free_s: dict[int, float] = {}  # by ID, when its last held frame goes
        self._faults: Sequence[LinkFault] = ()
        self._asked, self._started = False, False
        self._unsent: dict[int, tuple[_Turn, list[Frame]]] = {}  # by request ID, what awaits flow control

    @property
    def next_s(self) -> float:
        return min((heap[0][0] for heap in (self._slots, self._held) if heap), default=math.inf)

    def set_faults(self, faults: Sequence[LinkFault]) -> None:
        if faults != self._faults:
            self._faults = faults
            for turn in self._turns:
                own = [fault for fault in faults if fault.message in (None, turn.message.encoder.name)]
                frozen, spoiled, missing = (
                    any(isinstance(fault, kind) for fault in own)
                    for kind in (FrozenCounter, BadChecksum, MissingMessage)
                )
                late_s = max((fault.by for fault in own if isinstance(fault, LateMessage)), default=0.0)
                turn.faults = _Faults(frozen, spoiled, missing, late_s)

    def pause(self, now_s: float) -> None:
        """Let the frames up to now go unsent."""
        self._held.clear()
        self._free_s.clear()
        while self._slots and self._slots[0][0] <= now_s:
            self._skip(now_s)

    def due(self, now_s: float, readings: Readings) -> list[Timed]:
        if not self._started:
            self._start(now_s)
        frames: list[Timed] = []
        while self._slots and (due_s := self._slots[0][0]) <= now_s:
            if due_s < now_s - self._patience_s:
                self._skip(now_s - self._patience_s)
                continue
            turn = self._turns[place := self._slots[0][1]]
            turn.slot += 1
            heapq.heapreplace(self._slots, (turn.first_s + turn.slot * turn.gap_s, place))
            self._hold(turn, self._next_frames(turn, readings), due_s + turn.faults.late_s)
        while self._held and self._held[0][0] <= now_s:
            due_s, _, frame = heapq.heappop(self._held)
            frames.append((due_s, frame))
        return frames

    def at_once(self, readings: Readings, only_status: bool) -> list[Frame]:
        """Every group, out of turn, and what is about the pack's status first. It passes no frame that is held."""
        held = {frame.id for _, _, frame in self._held}
        return [
            frame
            for turn in sorted(self._turns, key=lambda turn: not turn.message.encoder.is_status)
            if (encoder := turn.message.encoder).is_status or not only_status
            if not (encoder.carrier.reply or turn.faults.late_s or encoder.carrier.address[0] in held)
            for _ in range(encoder.groups)
            for frame in self._next_frames(turn, readings)
        ]

    def answer(self, request: Frame, now_s: float, readings: Readings) -> None:
        """Take a diagnostic request, or the flow control that follows one."""
        if waiting := self._unsent.get(request.id):
            turn, rest = waiting
            reply = turn.message.encoder.carrier.reply
            if reply and (flow := isotp.flow_control(request.data[reply.target is not None :])):
                count, gap_s = flow[0] or len(rest), flow[1]
                self._hold(turn, rest[:count], now_s, gap_s)
                del rest[:count]
                return
        for turn in self._turns:
            if (reply := turn.message.encoder.carrier.reply) and reply.is_asked_by(request):
                if not self._asked:
                    self._stop_unasked_replies()
                frames = self._next_frames(turn, readings)
                self._hold(turn, frames[:1], now_s + turn.faults.late_s)
                self._unsent[request.id] = turn, frames[1:]
                return

    def _start(self, now_s: float) -> None:
        self._started = True
        for place, turn in enumerate(self._turns):
            turn.first_s = now_s + place * _STAGGER_S % turn.gap_s
            if not (self._asked and turn.message.encoder.carrier.reply):
                heapq.heappush(self._slots, (turn.first_s, place))

    def _skip(self, until_s: float) -> None:
        """The next message's slots. Its groups go on from where they were, so that none is passed over."""
        turn = self._turns[place := self._slots[0][1]]
        skipped = max(math.floor((until_s - turn.first_s) / turn.gap_s) + 1 - turn.slot, 1)
        turn.slot, self.lost = turn.slot + skipped, self.lost + skipped
        heapq.heapreplace(self._slots, (turn.first_s + turn.slot * turn.gap_s, place))

    def _stop_unasked_replies(self) -> None:
        self._asked = True
        carriers = [turn.message.encoder.carrier for turn in self._turns]
        replying = {carrier.address[0] for carrier in carriers if carrier.reply}
        self._slots = sorted(slot for slot in self._slots if not carriers[slot[1]].reply)
        self._held = sorted(held for held in self._held if held[2].id not in replying)
        self._free_s = {key: time_s for key, time_s in self._free_s.items() if key not in replying}

    def _next_frames(self, turn: _Turn, readings: Readings) -> list[Frame]:
        """One, unless it is a reply. A missing frame uses up its count, as one that is lost on the wire does."""
        encoder, group = turn.message.encoder, turn.group
        beats = max(turn.beats + (not turn.faults.frozen), 0)
        data = encoder.encode(group, readings, encoder.counts[beats % len(encoder.counts)], turn.faults.spoiled)
        turn.group = (group + 1) % encoder.groups
        if data is None:
            return []
        turn.beats, (frame_id, extended), reply = beats, encoder.carrier.address, encoder.carrier.reply
        if turn.faults.missing:
            return []
        return [Frame(frame_id, part, extended, encoder.is_fd) for part in (reply.segments(data) if reply else [data])]

    def _hold(self, turn: _Turn, frames: Iterable[Frame], due_s: float, gap_s: float = 0.0) -> None:
        """Frames of one ID keep their order, so those after a late one wait for it."""
        gap_s = max(gap_s, _REPLY_GAP_S) if turn.message.encoder.carrier.reply else 0.0
        for frame in frames:
            self._free_s[frame.id] = due_s = max(due_s, self._free_s.get(frame.id, -math.inf) + gap_s)
            heapq.heappush(self._held, (due_s, next(self._order), frame))
