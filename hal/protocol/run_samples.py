"""Makes one sample of each tick of a served run, whatever a link fault has left of its packets."""

from collections import Counter
from typing import NamedTuple

from hal.bench import BenchError
from hal.protocol import messages
from hal.protocol.extension import Truth
from hal.protocol.messages import Greeting, ahead
from hal.raw import RawSample


class Tick(NamedTuple):
    number: int
    truth: Truth  # the newest that has come
    last_command: int = 0
    raw: RawSample | None = None  # None if no good sample has come since the last tick


class RunSamples:
    """A spoiled tick's truth says only that its time has come. What was measured comes from sample packets alone."""

    def __init__(self, greeting: Greeting, name: str, counts: Counter[str], timeout_s: float) -> None:
        self._hello, self._lockstep, self._name, self._counts = greeting.hello, greeting.lockstep, name, counts
        self._most_ticks = timeout_s * 1e6 / self._hello.period_us
        self.next_sequence = greeting.next_sample
        self._truth: Truth | None = None
        self._last = self._newest = -1  # the ticks of what was last handed on, and of the newest sample
        self._late: tuple[int, RawSample] | None = None

    def take_truth(self, truth: Truth) -> Tick | None:
        if truth.tick <= self._last:
            return None
        if self._truth is None:
            self._last = self._newest = truth.tick - 1
        self._truth = truth
        return self._hand_on(Tick(truth.tick, truth, *self._late or ())) if truth.spoiled else None

    def take_sample(self, body: bytes) -> Tick | None:
        sequence, last_command, raw = messages.decode_sample(body, self._hello)
        if (truth := self._truth) is None:
            return None
        steps = ahead(sequence, truth.sequence)
        number = truth.tick + steps
        if (raw.time_us - truth.time_us - steps * self._hello.period_us) % 2**32 or number == self._newest:
            self._counts["duplicate"] += 1  # or a frozen counter, which is not that of its time
        elif number < self._newest:
            self._counts["out of order"] += 1
        elif number <= self._last:
            self._counts["late"] += 1
            if self._last + 1 - number <= self._most_ticks:  # an older one is no reading of the cells as they are
                self._newest, self._late = number, (last_command, raw)
        elif steps > self._most_ticks:
            raise BenchError(f"{self._name} no longer reports on this run. Has another host taken it over?")
        elif steps <= 0 or not self._lockstep:  # in lock step, asking again brings the truth too
            self._newest = number
            return self._hand_on(Tick(number, truth, last_command, raw))
        return None

    def _hand_on(self, tick: Tick) -> Tick:
        lost = tick.number - self._last - (tick.raw is not None)
        self._counts.update({"lost": lost} if lost else {})
        self._counts.update(["samples"] * (tick.raw is not None))
        self._last, self._late = tick.number, None
        self.next_sequence = (tick.truth.sequence + tick.number - tick.truth.tick + 1) % 0x10000
        return tick
