"""The points that need no current. Every command here is the safe state, also the damaged and the old ones."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from bms.runtime.bench_check.link import CanProbeLink
from bms.runtime.bench_check.probe import SAFE, Probe, Reading
from bms.runtime.bench_check.report import Failed, Point
from cells import Cell
from hal.protocol.messages import PAGE, Packet, ahead

_ANY_CELL_V, _ANY_ROOM_C = (0.5, 5.0), (-45.0, 100.0)
_CLOCK_ERROR, _CLOCK_SPAN_S, _CLOCK_TRIES = 0.02, 3.0, 4
_FARTHEST_AHEAD = 0x7FFF
Sender = Callable[[int], None]  # sends a command with this number


class UnarmedChecks:
    def __init__(self, probe: Probe, cell: Cell | None) -> None:
        self.probe, self._cell = probe, cell

    @property
    def idle_a(self) -> float:
        """The most that a sensor's offset and noise may read, with no current."""
        hello = self.probe.hello
        count_a = abs(float(hello.scale[0]))
        allowed_a = self._cell.capacity_ah * hello.parallel / 50 if self._cell else 0.005 * count_a * hello.top[0]
        return max(float(allowed_a), 3 * count_a)

    def hello(self) -> str:
        hello = self.probe.greet().hello
        if self.probe.greeting.lockstep:
            raise Failed("it is in lock step, so it has no clock of its own to check")
        return (
            f"{hello.series}s{hello.parallel}p, {hello.sensors} temperature{'s' * (hello.sensors != 1)}, a period of "
            f"{self.probe.period_s:g} s"
        )

    def calibration(self) -> str:
        hello = self.probe.hello
        lows, highs = np.sort([hello.offset, hello.offset + hello.scale * hello.top], axis=0)
        if (hello.top < 2).any():
            raise Failed(f"{self._channel(int(hello.top.argmin()))} has a top of {hello.top.min()}")
        seen = f"the current spans {lows[0]:.4g} to {highs[0]:.4g} A"
        if not lows[0] < 0 < highs[0]:
            raise Failed(f"{seen}, so no current at all would read as out of range")
        return f"{seen}, and cell 1 {lows[1]:.4g} to {highs[1]:.4g} V in steps of {abs(hello.scale[1]) * 1e3:.2g} mV"

    def watchdog_time(self) -> str:
        probe = self.probe
        if not probe.watchdog_s:
            raise Failed("it declares no watchdog, so a host that dies would leave the current on")
        seen = f"it declares {probe.watchdog_s:g} s, which is {probe.watchdog_s / probe.period_s:.3g} periods"
        if 1000 * (probe.hello.watchdog_ms + 1) <= 3 * probe.hello.period_us:
            raise Failed(seen)
        return seen

    def samples(self) -> str:
        self.probe.drain()  # arming may have taken long enough to fill the port's buffer
        self.probe.greet()
        return f"{len(list(self.probe.read_for(0.5, least=3)))} came before any command"

    def readings(self) -> str:
        series, values = self.probe.hello.series, np.array([_values(each) for each in self.probe.readings])
        plausible_v = self._cell.limits.plausible_v if self._cell else _ANY_CELL_V
        for channel, column in enumerate(values.T):
            name, read = self._channel(channel), column[~np.isnan(column)]
            (low, high), unit = (plausible_v, "V") if channel <= series else (_ANY_ROOM_C, "°C")
            if not len(read):
                raise Failed(f"{name} has no reading")
            if np.isinf(read).any():
                raise Failed(f"{name} is out of range: its count is 0, or its top or more")
            if channel and len(odd := read[(read < low) | (read > high)]):
                raise Failed(f"{name} reads {odd[0]:.4g} {unit}, outside {low:.3g} to {high:.3g} {unit}")
        means = np.nanmean(values, axis=0)
        volts, heat = means[1 : 1 + series], means[1 + series :]
        temperatures = f", {heat.min():.1f} to {heat.max():.1f} °C" if len(heat) else ""
        return f"{volts.min():.3f} to {volts.max():.3f} V{temperatures}. Only a meter can show that they are right"

    def safe_start(self) -> str:
        probe = self.probe
        if unsafe := self.unsafe(probe.readings[-3:]):
            list(probe.read_for(probe.watchdog_s + 3 * probe.period_s))  # an earlier host may only just have died
            if unsafe := self.unsafe(probe.readings[-3:]):
                raise Failed(f"before any command, {unsafe}")
        if math.isnan(current_a := mean_current_a(probe.readings[-3:])):
            raise Failed("the current has no reading, so it was not seen to be off")
        return f"before any command: contactor open, no balancing, {current_a:.3f} A"

    def unsafe(self, readings: list[Reading]) -> str:
        if readings[-1].closed:
            return "the contactor's feedback says closed"
        if readings[-1].bleeding:
            return f"cell {readings[-1].bleeding[0] + 1} is being balanced"
        current_a = mean_current_a(readings)
        return (
            f"the current reads {current_a:.3g} A, beyond {self.idle_a:.2g} A" if abs(current_a) > self.idle_a else ""
        )

    def acknowledgement(self) -> str:
        probe = self.probe
        probe.confirm()
        for reading in probe.read_for(0.5, SAFE, least=2):
            if reading.tripped:
                raise Failed("flag 4 stayed set after a command to open")
        return f"the samples gave command {probe.accepted[-1]} as accepted"

    def hello_numbers(self) -> str:
        probe = self.probe
        self._catch_up()
        greeting, reading = probe.ask_hello(), probe.read()
        if greeting.last_command != probe.number or abs(ahead(reading.sequence, greeting.next_sample)) > 2:
            raise Failed(
                f"the hello gave sample {greeting.next_sample} and command {greeting.last_command}, and the next "
                f"sample gave {reading.sequence} and {reading.last_command}"
            )
        return "a later hello gave the next sample's and the last command's numbers"

    def corrupt_packets(self) -> str:
        link, packet = self.probe.link, self.probe.packet

        def resealed(at: int, bits: int) -> Sender:
            def change(seal: bytes) -> bytes:
                return seal[:at] + bytes([seal[at] ^ bits]) + seal[at + 1 :]

            return lambda number: link.send_with_seal(packet(number), change)

        def cut_short(number: int) -> None:
            kind, (head,), _ = packet(number)
            link.packets.send(Packet(kind, (head[:-PAGE],)))

        return self.ignores(
            {
                "a wrong first byte of its CRC": resealed(0, 0x01),
                "a wrong last byte of its CRC": resealed(3, 0x80),
                "a wrong length in its seal": resealed(4, 0x01),
                "a page missing": cut_short,
            }
        )

    def unknown_packets(self) -> str:
        probe = self.probe
        seen = self.ignores({"an unknown kind or section": lambda n: probe.link.send_as_unknown(probe.packet(n))})
        probe.link.send_noise()
        probe.confirm()
        return f"{seen}, and went on after noise"

    def old_commands(self) -> str:
        probe = self.probe

        def send(number: int) -> None:
            probe.link.packets.send(probe.packet(number))

        self._require_ignored({f"a number {n} behind the last": (-n, send) for n in (1, 1000, _FARTHEST_AHEAD + 1)})
        return "it ignored commands 1, 1000 and 32768 behind the last"

    def command_numbers(self) -> str:
        probe = self.probe
        probe.resume_numbering()
        self._accepts(probe.number + _FARTHEST_AHEAD)
        for number in (0xC0DB, 0xFFFF, 0):  # the first has both of the bytes that a serial link escapes
            while (number - probe.number) % 0x10000 not in range(1, _FARTHEST_AHEAD + 1):
                self._accepts(probe.number + 0x4000)
            self._accepts(number)
        if not isinstance(probe.link, CanProbeLink):
            return "it accepted a jump of 32767, the wrap to 0, and escaped bytes"
        self._accepts(1, probe.link.send_reversed, ", with its frames in reverse order")
        return "it accepted a jump of 32767, the wrap to 0, and frames in reverse order"

    def idle_watchdog(self) -> str:
        probe = self.probe
        probe.resume_numbering()
        probe.confirm()
        silence_s = 1.1 * probe.watchdog_s + 2 * probe.period_s
        if any(reading.tripped for reading in probe.read_for(silence_s)):
            raise Failed("flag 4 was set when commands stopped, though the contactor was open")
        return f"with the contactor open, {silence_s:.3g} s without commands did not set flag 4"

    def sequence(self) -> str:
        readings, period_s, lost = self.probe.readings, self.probe.period_s, 0
        for before, after in pairwise(readings):
            steps, passed_s = ahead(after.sequence, before.sequence), after.time_s - before.time_s
            if steps <= 0:
                raise Failed(f"sample {after.sequence} came after sample {before.sequence}")
            if abs(passed_s - steps * period_s) > (0.5 + 0.1 * steps) * period_s:  # a run takes this for a restart
                raise Failed(
                    f"from sample {before.sequence} to {after.sequence} its time moved by {passed_s:.4g} s, not "
                    f"{steps * period_s:.4g} s"
                )
            lost += 0 if after.after_hello else steps - 1
        periods = sum(ahead(after.sequence, before.sequence) for before, after in pairwise(readings))
        mean_s = readings[-1].time_s / periods
        seen = f"{len(readings)} samples came in order, {mean_s:.4g} s apart by its clock, and {lost} were lost"
        if abs(mean_s - period_s) > _CLOCK_ERROR * period_s + period_s / 2 / periods or lost > 0.01 * periods:
            raise Failed(seen)
        return seen

    def clock(self) -> str:
        probe, error = self.probe, math.nan
        for tries in range(_CLOCK_TRIES):  # delays on a busy computer matter less over a longer time
            remaining_s = _CLOCK_SPAN_S if tries else _CLOCK_SPAN_S - len(probe.readings) * probe.period_s
            list(probe.read_for(remaining_s, SAFE, least=3 if tries else 0))
            if abs(error := _clock_error(probe.readings)) <= _CLOCK_ERROR:
                break
        span_s = probe.readings[-1].arrived_s - probe.readings[0].arrived_s
        seen = f"over {span_s:.3g} s it ran {abs(error):.1%} {'fast' if error > 0 else 'slow'} against this computer's"
        if not abs(error) <= _CLOCK_ERROR:
            raise Failed(seen)
        return seen

    def _catch_up(self) -> None:
        """Wait until a sample shows the very last command, so that no other is still on its way."""
        probe = self.probe
        if probe.readings[-1].last_command != probe.number:
            self._accepts(probe.number + 1)

    def _accepts(self, number: int, send: Callable[[Packet], None] | None = None, how: str = "") -> None:
        probe, number = self.probe, number % 0x10000
        for _ in range(2):  # once may be the link's fault
            (send or probe.link.packets.send)(probe.packet(number))
            probe.ask_hello()
            if any(reading.last_command == number for reading in probe.read_for(0, least=3)):
                probe.number = number
                return
        raise Failed(f"after command {probe.number}, it did not accept command {number}{how}")

    def ignores(self, senders: Mapping[str, Sender]) -> str:
        self._require_ignored({what: (step, send) for step, (what, send) in enumerate(senders.items(), 1)})
        return f"it ignored a command with {'; '.join(senders)}"

    def _require_ignored(self, cases: Mapping[str, tuple[int, Sender]]) -> None:
        """Each case is a distance from the last number accepted, and a way to send a command with that number."""
        probe = self.probe
        probe.resume_numbering()
        probe.confirm()  # a bench that accepts nothing proves nothing
        self._catch_up()
        last, since = probe.number, len(probe.accepted)
        for step, send in cases.values():
            send(last + step)
            probe.ask_hello()
        list(probe.read_for(0, least=2))
        for what, (step, _) in cases.items():
            if (last + step) % 0x10000 in probe.accepted[since:]:
                raise Failed(f"it accepted a command with {what}")

    def _channel(self, channel: int) -> str:
        series = self.probe.hello.series
        return f"sensor {channel - series}" if channel > series else f"cell {channel}" if channel else "the current"


def _values(reading: Reading) -> list[float]:
    return [reading.sample.current_a, *reading.sample.voltage_v, *reading.sample.temperature_c]


def mean_current_a(readings: list[Reading]) -> float:
    read = [each.sample.current_a for each in readings if not math.isnan(each.sample.current_a)]
    return sum(read) / len(read) if read else math.nan


def _clock_error(readings: list[Reading]) -> float:
    """The bench's rate over this computer's, less one. A sample can be late but never early, so it goes by the
    earliest of the first third and of the last."""
    third = max(len(readings) // 3, 1)
    first, last = (
        min(part, key=lambda each: each.arrived_s - each.time_s) for part in (readings[:third], readings[-third:])
    )
    return (last.time_s - first.time_s) / max(last.arrived_s - first.arrived_s, 1e-9) - 1


HELLO = Point(
    "hello", UnarmedChecks.hello, "Answer a request for a hello with a packet of kind 3: version 1, and lock step 0."
)
UNARMED = (
    Point(
        "calibration",
        UnarmedChecks.calibration,
        "Give each channel's scale, offset and top. Bias the current's amplifier so that 0 A lies inside its range.",
    ),
    Point("watchdog-time", UnarmedChecks.watchdog_time, "Have a watchdog of three periods or more, and declare it."),
    Point("samples", UnarmedChecks.samples, "Send a sample in every period, whether or not a host is listening."),
    Point("readings", UnarmedChecks.readings, "Check the wiring, and that the calibration gives amps, volts and °C."),
    Point(
        "safe-start",
        UnarmedChecks.safe_start,
        "Start with no current, the contactor open and no balancing. Check the feedback and the current's offset.",
    ),
    Point(
        "acknowledgement",
        UnarmedChecks.acknowledgement,
        "Put the last accepted command's number in each sample. Accept infinite bounds. Clear flag 4 on opening.",
    ),
    Point(
        "hello-numbers",
        UnarmedChecks.hello_numbers,
        "Put the present numbers in page 4 of each hello, or a host cannot join a bench that is running.",
    ),
    Point(
        "corrupt-packets",
        UnarmedChecks.corrupt_packets,
        "Check all of the CRC, the seal's length, and that a command has all its pages.",
    ),
    Point(
        "unknown-packets",
        UnarmedChecks.unknown_packets,
        "Drop a packet of an unknown kind, or one too long for the buffer, and start afresh at the next.",
    ),
    Point(
        "old-commands",
        UnarmedChecks.old_commands,
        "Accept a command only if (uint16_t)(number - last) is from 1 to 32767.",
    ),
    Point(
        "idle-watchdog",
        UnarmedChecks.idle_watchdog,
        "Set flag 4 only if the watchdog had to open the contactor. Go on sending samples.",
    ),
    Point(
        "clock",
        UnarmedChecks.clock,
        f"Charge is counted by the bench's clock. Give microseconds, right to {_CLOCK_ERROR:.0%}.",
    ),
    Point(
        "command-numbers",
        UnarmedChecks.command_numbers,
        "Accept a command if (uint16_t)(number - last) is from 1 to 32767. Escape C0 and DB in both directions. "
        "On CAN, place each frame by its section and page.",
    ),
    Point(
        "sequence",
        UnarmedChecks.sequence,
        "In each period, add 1 to the sample's number and the hello's period to its time. If samples are lost, "
        "check the framing and the link's speed.",
    ),
)
