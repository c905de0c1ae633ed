"""A bench that speaks our own protocol."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import Field

from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.settings import Seconds
from hal.bench import Bench, BenchError, BenchOptions
from hal.links.can import CanLink
from hal.links.serial import SerialLink
from hal.messages import Command, Sample
from hal.protocol import extension, messages
from hal.protocol.framing import BASE_ID, CanFraming, PacketLink, SerialFraming
from hal.protocol.messages import Greeting, Kind, Malformed, Packet, Request, RunMark, WrongVersion, ahead
from hal.protocol.remote_simulation import RemoteSimulation
from hal.protocol.run_samples import RunSamples, Tick
from hal.raw import WATCHDOG_TRIPPED, Calibration, RawSample

Heard = TypeVar("Heard")
_HELLO_TIMEOUT_S = 5.0  # opening a port may reset the board
_OLD_FOR_A_RESTART = 3  # samples that count up, with no new one between. Fewer may only have been overtaken


class ProtocolBench(Bench):
    always_real = True  # whatever it announces
    served_simulation: RemoteSimulation | None = None

    class Options(BenchOptions):
        address: str
        timeout_s: Seconds | None = Field(default=None, gt=0)
        as_hardware: bool = False  # ask nothing of a simulation, even if the bench announces one

    def __init__(self, link: PacketLink, options: Options, seen: Callable[[], str]) -> None:
        self._link, self._seen, self._complaint = link, seen, ""
        self._hello_timeout_s = options.timeout_s or _HELLO_TIMEOUT_S
        try:
            self._greeting = greeting = self._greet()
            hello = greeting.hello
            for key in ("series", "parallel"):
                if getattr(options, key) not in (None, getattr(hello, key)):
                    raise InputError(
                        f"the bench says that {key} is {getattr(hello, key)}, not {getattr(options, key)}."
                    )
        except BaseException:
            link.close()
            raise
        super().__init__(replace(hello.info(link.name, real=True), paced=not greeting.lockstep), options)
        self._timeout_s = options.timeout_s or max(2.0, 3 * self.info.period_s)
        self.stop_delay_s = self._usual_stop_delay_s = 0.0 if greeting.lockstep else hello.watchdog_ms / 1e3
        self._calibration, self._command_number = Calibration(hello), greeting.last_command
        self._unsent: list[Packet] = []  # in lock step, a command goes with the request that follows it
        self._first_command: int | None = None
        self._commands_behind = 0
        self._last: tuple[int, int] | None = None  # the last sample's sequence number and wrapping time
        self._elapsed_us = 0
        self._old: list[int] = []  # the numbers of the latest samples, while they are old and count up
        self._run_samples: RunSamples | None = None
        self._first_tick: int | None = None
        self._was_spoiled = False  # by a link fault, which may have tripped the watchdog
        if greeting.simulated and not options.as_hardware:
            link.last_kind, self.has_reference = max(Kind), True
            self.served_simulation = RemoteSimulation(link, hello.series, self._timeout_s, options.link_loss_s)

    def reference_soc(self) -> Floats | None:
        return self.served_simulation.true_soc if self.served_simulation else None

    def health(self) -> Counter[str]:
        return self._link.counts

    def _greet(self) -> Greeting:
        def hear(kind: Kind, body: bytes) -> Greeting | None:
            return messages.decode_hello(body) if kind is Kind.HELLO else None

        return self._await("hello", hear, lambda: [messages.encode_request(Request())], 1.0, self._hello_timeout_s)

    def _await(
        self,
        what: str,
        hear: Callable[[Kind, bytes], Heard | None],
        asking: Callable[[], list[Packet]],
        again_s: float,
        timeout_s: float,
    ) -> Heard:
        """Wait until `hear` accepts a packet, sending what `asking` gives at first and after each `again_s`."""
        start_s = ask_s = time.monotonic()
        while (now_s := time.monotonic()) < start_s + timeout_s:
            if now_s >= ask_s and (packets := asking()):
                self._link.send(*packets)
                ask_s = now_s + again_s
            try:
                if (received := self._link.receive()) and (heard := hear(*received)) is not None:
                    return heard
            except WrongVersion as fault:
                raise BenchError(f"{self._link.name}: {fault}.") from None
            except Malformed as fault:
                self._link.counts["malformed"] += 1
                self._complaint = f" A packet was refused: {fault}."
        seen = f" {self._seen()}" if what == "hello" else ""
        raise BenchError(f"no {what} has come from {self._link.name} for {timeout_s:g} s.{self._complaint}{seen}")

    def _read(self) -> Sample:
        if (simulation := self.served_simulation) and simulation.in_use:
            try:
                return self._read_run(simulation)
            except BenchError:
                simulation.link_failed = True
                raise
        if self._last is None:
            self._greet_afresh()
        wanted = self._greeting.next_sample if self._last is None else (self._last[0] + 1) % 0x10000
        return self._calibration.sample(self._await_sample(self._hear_sample, wanted))

    def _greet_afresh(self) -> None:
        """Whatever comes before a fresh hello has been waiting since the port was opened, and is stale."""
        self._greeting = self._greet()
        self._link.counts.clear()

    def _await_sample(
        self, hear: Callable[[Kind, bytes], Heard | None], wanted: int, also: Callable[[], list[Packet]] = list
    ) -> Heard:
        asking = []
        if self._greeting.lockstep:
            asking = [*self._unsent, messages.encode_request(Request(True, wanted, self._command_number))]
        heard = self._await("sample", hear, lambda: [*also(), *asking], self._timeout_s / 20, self._timeout_s)
        self._unsent = []
        return heard

    def _read_run(self, simulation: RemoteSimulation) -> Sample:
        """A run of the simulation extension has a clock of its own, and a sample at every tick, as `sim` has."""
        starting, hello = False, self._greeting.hello
        if not (simulation.joined and self._run_samples):
            self._greet_afresh()
            starting, simulation.link_failed = simulation.join(), False
            self._run_samples = RunSamples(self._greeting, self._link.name, self._link.counts, self._timeout_s)
            self._calibration, self._command_number = Calibration(hello), self._greeting.last_command
            self._first_tick, self._first_command, self._unsent, self._time_s = None, None, [], -math.inf
        if self._greeting.lockstep:
            simulation.await_replies()
        tick = self._await_sample(self._hear_tick, self._run_samples.next_sequence, simulation.requests)
        simulation.take_truth(tick.truth, tick.number)
        simulation.require_replies()
        if self._first_tick is None:
            self._first_tick = tick.number
            if starting and tick.number:  # the first were lost, and faults are timed from the first that came
                simulation.set_clock(0.0)
        self._check_tick(tick)
        time_us = (tick.number - self._first_tick) * hello.period_us
        if tick.raw is None:
            return self._calibration.no_readings(time_us)
        return self._calibration.sample(tick.raw._replace(time_us=time_us))

    def _hear_tick(self, kind: Kind, body: bytes) -> Tick | None:
        simulation, samples = self.served_simulation, self._run_samples
        assert simulation
        assert samples
        if kind is Kind.REPLY:
            simulation.take_reply(extension.decode_exchange(body))
        elif kind is Kind.TRUTH and simulation.is_ours(truth := extension.decode_truth(body, self.info.series)):
            return samples.take_truth(truth)
        return samples.take_sample(body) if kind is Kind.SAMPLE else None

    def _check_tick(self, tick: Tick) -> None:
        """What a link fault does to the commands is for protection to find, as it is on `sim`."""
        tripped = tick.raw is None or bool(tick.raw.flags & WATCHDOG_TRIPPED)
        self._was_spoiled = tick.truth.spoiled or (self._was_spoiled and tripped)
        if tick.raw is not None and not self._was_spoiled:
            self.stop_delay_s = self._usual_stop_delay_s
            self._check_commands(tick.last_command, tick.raw.flags)
        else:  # the watchdog now goes by the bench's clock, even in lock step
            self.stop_delay_s = self._greeting.hello.watchdog_ms / 1e3 - self.info.period_s
            self._first_command = None if self._first_command is None else self._command_number

    def _hear_sample(self, kind: Kind, body: bytes) -> RawSample | None:
        if kind is not Kind.SAMPLE:
            return None
        hello, counts = self._greeting.hello, self._link.counts
        sequence, last_command, raw = messages.decode_sample(body, hello)
        steps = ahead(sequence, self._greeting.next_sample - 1 if self._last is None else self._last[0])
        if steps <= 0:
            counts["duplicate" if steps == 0 else "out of order"] += 1
            self._require_no_restart(sequence)
            return None
        self._old = []
        if self._last is not None:
            passed_us = (raw.time_us - self._last[1]) % 2**32
            if abs(passed_us - steps * hello.period_us) > (0.5 + 0.1 * steps) * hello.period_us:
                raise BenchError(f"the clock of {self._link.name} jumped by {passed_us / 1e6:g} s. Has it restarted?")
            self._elapsed_us += passed_us
            counts.update({"lost": steps - 1} if steps > 1 else {})
        self._last = sequence, raw.time_us
        counts["samples"] += 1
        self._check_commands(last_command, raw.flags)
        return raw._replace(time_us=self._elapsed_us)

    def _require_no_restart(self, old_sequence: int) -> None:
        """A bench that had only just started soon catches up, and its times then fit its numbers again."""
        counts_up = self._old and ahead(old_sequence, self._old[-1]) == 1
        self._old = [*self._old, old_sequence] if counts_up else [old_sequence]
        if self._last is not None and len(self._old) >= _OLD_FOR_A_RESTART:
            raise BenchError(
                f"the samples of {self._link.name} went back from number {self._last[0]} to {self._old[0]}. "
                "Has it restarted?"
            )

    def _check_commands(self, last_command: int, flags: int) -> None:
        if self._first_command is None:
            return
        if ahead(last_command, self._first_command) >= 0:
            self._first_command = last_command  # so that the comparison never wraps
            if flags & WATCHDOG_TRIPPED:
                raise BenchError(f"the watchdog of {self._link.name} stopped the current: heartbeats did not reach it.")
        # Either they are being lost, or this loop is so slow that it is acting on old samples.
        self._commands_behind = self._commands_behind + 1 if last_command != self._command_number else 0
        if min(self._commands_behind, ahead(self._command_number, last_command)) * self.info.period_s > self._timeout_s:
            raise BenchError(f"{self._link.name} has confirmed no recent command for {self._timeout_s:g} s.")

    def _write(self, command: Command) -> None:
        if self._first_command is None:
            self._first_command = (self._command_number + 1) % 0x10000
            self._send(Command())  # this clears a watchdog trip that an earlier run left
        self._send(command)

    def _send(self, command: Command) -> None:
        self._command_number = (self._command_number + 1) % 0x10000
        simulation = self.served_simulation
        mark = simulation.mark if simulation else RunMark()
        self._unsent = [messages.encode_command(self._command_number, command, mark)]
        if not (self._greeting.lockstep and command.contactor):  # the safe state never waits
            self._link.send(*self._unsent)

    def _close(self) -> None:
        try:
            if self.served_simulation:
                self.served_simulation.end()
        finally:
            self._link.close()


class SerialBench(ProtocolBench):
    """Our own protocol on a serial port, as serial:PORT."""

    class Options(ProtocolBench.Options):
        baud: int = Field(default=115_200, gt=0)

    def __init__(self, options: Options) -> None:
        port = SerialLink(options.address, options.baud)
        super().__init__(SerialFraming(port), options, port.seen)


class CanBench(ProtocolBench):
    """Our own protocol on a CAN bus, as can:INTERFACE:CHANNEL."""

    class Options(ProtocolBench.Options):
        bitrate: int = Field(default=500_000, gt=0)
        base_id: int = Field(default=BASE_ID, ge=0, le=0x7E0)
        driver: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, options: Options) -> None:
        bus = CanLink(options.address, options.bitrate, options.driver)
        super().__init__(CanFraming(bus, options.base_id), options, bus.seen)
