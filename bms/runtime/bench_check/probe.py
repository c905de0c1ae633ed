"""The host's side of the conversation with a bench under test. It trusts nothing that the bench says."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bms.runtime.bench_check.link import ProbeLink
from bms.runtime.bench_check.report import Failed
from hal import BenchError, Command, Contactor, Sample, Setpoint
from hal.links.serial import POLL_S
from hal.protocol import messages
from hal.protocol.messages import Greeting, Kind, Malformed, Packet, Request, ahead
from hal.raw import CONTACTOR_CLOSED, LIMITED, WATCHDOG_TRIPPED, Calibration

SAFE = Command()
_HELLO_TIMEOUT_S = 5.0  # opening a port may reset the board
_ASK_AGAIN_S = 1.0


class NoAnswer(BenchError):
    """The link works, but nothing that can be used comes over it."""


class Reading(NamedTuple):
    """A sample, with what its packet said besides. Its time is unwrapped, and starts at zero."""

    sequence: int
    last_command: int
    flags: int
    bleeding: tuple[int, ...]  # the cells' indexes
    sample: Sample
    arrived_s: float  # on this computer's clock
    after_hello: bool  # a long hello may take the place of samples

    @property
    def time_s(self) -> float:
        return self.sample.time_s

    @property
    def closed(self) -> bool:
        return bool(self.flags & CONTACTOR_CLOSED)

    @property
    def limited(self) -> bool:
        return bool(self.flags & LIMITED)

    @property
    def tripped(self) -> bool:
        return bool(self.flags & WATCHDOG_TRIPPED)


class Probe:
    """Until `protect` is set, it refuses to send any command but the safe state."""

    def __init__(self, link: ProbeLink, timeout_s: float | None) -> None:
        self.link, self._timeout_s = link, timeout_s
        self.protect: Callable[[Sample], None] | None = None  # sees every sample, and raises to end the check
        self.readings: list[Reading] = []
        self.accepted: list[int] = []  # the last command's number, from each hello and sample
        self.number = 0  # of the last command sent
        self.sent_s: list[float] = []
        self.energised = False  # whether anything but the safe state was ever sent
        self._time_us, self._after_hello = 0, False

    def greet(self) -> Greeting:
        """The first hello. Anything before it has been waiting since the port was opened."""
        body = self._await_hello()
        try:
            self.greeting = messages.decode_hello(body)
        except Malformed as fault:
            raise Failed(f"the hello was refused: {fault}") from None
        self.hello, self.number = self.greeting.hello, self.greeting.last_command
        self.period_s, self.watchdog_s = self.hello.period_us / 1e6, self.hello.watchdog_ms / 1e3
        self.patience_s = self._timeout_s or max(2.0, 3 * self.period_s)
        self._calibration = Calibration(self.hello)
        return self.greeting

    def drain(self) -> None:
        """Drop what has arrived."""
        give_up_s = time.monotonic() + self.patience_s
        while (asked_s := time.monotonic()) < give_up_s:
            if not self.link.packets.receive() and time.monotonic() - asked_s > POLL_S / 2:
                return

    def ask_hello(self) -> Greeting:
        """A later hello. Once it has come, the bench has dealt with all that was sent before."""
        try:
            greeting = messages.decode_hello(self._await_hello())
        except Malformed as fault:
            raise Failed(f"a later hello was refused: {fault}") from None
        self.accepted.append(greeting.last_command)
        return greeting

    def request_hello(self) -> None:
        self._after_hello = True
        self.link.packets.send(messages.encode_request(Request()))

    def _await_hello(self) -> bytes:
        timeout_s = self._timeout_s or _HELLO_TIMEOUT_S
        start_s = ask_s = time.monotonic()
        while (now_s := time.monotonic()) < start_s + timeout_s:
            if now_s >= ask_s:
                self.request_hello()
                ask_s = now_s + _ASK_AGAIN_S
            if received := self.link.packets.receive():
                if received[0] is Kind.HELLO:
                    self._after_hello = True
                    return received[1]
                if received[0] is Kind.SAMPLE and self.readings:
                    self._take(received[1])
        raise NoAnswer(f"no hello has come for {timeout_s:g} s.{self._damage()} {self.link.seen()}")

    def read(self) -> Reading:
        give_up_s, looks = time.monotonic() + self.patience_s, 0
        # A stall of this process is not the bench's silence, so there must also have been looks enough.
        while time.monotonic() < give_up_s or looks < 50:
            looks += 1
            if received := self.link.packets.receive():
                if received[0] is Kind.SAMPLE:
                    return self._take(received[1])
                self._after_hello |= received[0] is Kind.HELLO
        raise NoAnswer(f"no sample has come for {self.patience_s:g} s.{self._damage()}")

    def _damage(self) -> str:
        counts = self.link.packets.counts
        bad = counts["corrupt"] + counts["incomplete"]
        return f" {bad} packets had a wrong CRC or length: check the seal and the framing." if bad else ""

    def _take(self, body: bytes) -> Reading:
        try:
            sequence, last_command, raw = messages.decode_sample(body, self.hello)
        except Malformed as fault:
            raise NoAnswer(f"a sample does not fit the hello's numbers of cells and sensors: {fault}.") from None
        sample = self._calibration.sample(raw)
        passed_s = (raw.time_us - self._time_us) % 2**32 / 1e6
        sample.time_s, self._time_us = self.readings[-1].time_s + passed_s if self.readings else 0.0, raw.time_us
        bleeding = tuple(raw.bleeding.nonzero()[0].tolist())
        reading = Reading(sequence, last_command, raw.flags, bleeding, sample, time.monotonic(), self._after_hello)
        self._after_hello = False
        self.readings.append(reading)
        self.accepted.append(last_command)
        if self.protect:
            self.protect(sample)
        return reading

    def read_for(self, duration_s: float, command: Command | None = None, least: int = 1) -> Iterator[Reading]:
        """Samples for this long by the bench's sequence of periods, with the command sent before each."""
        for _ in range(max(least, round(duration_s / self.period_s + 0.49))):
            if command:
                self.send(command)
            yield self.read()

    def packet(self, number: int, command: Command = SAFE) -> Packet:
        """Every command is made here, even one that is to be damaged: broken firmware might obey it."""
        if not (command.setpoint == Setpoint() and command.contactor == Contactor.OPEN and command.balancing is None):
            if not self.protect:
                raise RuntimeError(f"{command} is not for a bench that is not armed")
            self.energised = True
        return messages.encode_command(number % 0x10000, command)

    def send(self, command: Command = SAFE, step: int = 1) -> None:
        self.number = (self.number + step) % 0x10000
        self.link.packets.send(self.packet(self.number, command))
        self.sent_s.append(time.monotonic())

    def confirm(self, command: Command = SAFE, step: int = 1) -> Reading:
        """Send a command with each sample until one shows it accepted, and return that."""
        self.send(command, step)
        first, give_up_s, samples = self.number, time.monotonic() + self.patience_s, 0
        while not 0 <= ahead((reading := self.read()).last_command, first) <= samples:
            samples, late_s = samples + 1, time.monotonic() - give_up_s
            if samples > 3 and late_s > 0 and late_s > min(self.lag_s(-1), 3 * self.patience_s):
                raise Failed(
                    f"commands {first} to {self.number} were sent, and the samples gave {reading.last_command} as "
                    "the last one accepted"
                )
            self.send(command)
        return reading

    def resume_numbering(self) -> None:
        """Go on from the command that the bench last accepted, whether or not it should have."""
        self.number = self.ask_hello().last_command

    def lag_s(self, since: int) -> float:
        """How late the latest of these readings came, as when this computer or an emulator is busy."""
        offsets_s = [reading.arrived_s - reading.time_s for reading in self.readings]
        return max(offsets_s[since:], default=min(offsets_s)) - min(offsets_s)
