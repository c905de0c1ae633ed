"""The firmware's portable code under the sanitizers, against the host's own encoder and decoder."""

import math
import random
import struct

import numpy as np
import pytest
from firmware_rig import SANITIZERS, STRICT, THREE_CELLS, NativeBench, build_native

from hal import Command, Contactor, Mode, Setpoint
from hal.links.can import Frame
from hal.protocol import messages
from hal.protocol.framing import CanFraming, SerialFraming
from hal.protocol.messages import Kind, Packet, Request

pytestmark = pytest.mark.slow
INF = math.inf
ONE_AMP = Command(Setpoint(Mode.CURRENT, 1.0), Contactor.CLOSED, np.array([False, True, False]))


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build_native(tmp_path_factory.mktemp("native"), THREE_CELLS, [*STRICT, *SANITIZERS])


class Host:
    def __init__(self, bench):
        self.bench, self.number = bench, 0
        self.link = (CanFraming if bench.on == "can" else SerialFraming)(bench)

    def send(self, command):
        self.number = (self.number + 1) % 65536
        self.link.send(messages.encode_command(self.number, command))

    def hold(self, command, duration_s):
        for _ in range(round(10 * duration_s)):
            self.send(command)
            self.bench.run(0.1)

    def start(self, command=ONE_AMP, duration_s=1.0):
        self.send(Command())
        self.hold(command, duration_s)

    def samples(self):
        """All so far."""
        self.link.send(messages.encode_request(Request()))
        bodies = []
        while (packet := self.link.receive()) is None or packet[0] is Kind.SAMPLE:
            bodies += [packet[1]] if packet else []
        return [messages.decode_sample(body, messages.decode_hello(packet[1]).hello) for body in bodies]


@pytest.fixture
def host(program, request):
    with NativeBench(program, getattr(request, "param", "serial"), (3.6, 3.8, 3.7)) as bench:
        yield Host(bench)


@pytest.mark.parametrize(
    ("setpoint", "expected_a", "limited"),
    [
        (Setpoint(Mode.OFF, 1.0), 0, False),
        (Setpoint(Mode.CURRENT, -1.5), -1.5, False),
        (Setpoint(Mode.CURRENT, 1.5, 0.5, 0.0), 0.5, False),
        (Setpoint(Mode.CURRENT, -1.5, INF, 0.0), 0, False),
        (Setpoint(Mode.CURRENT, 3e37), 2, True),
        (Setpoint(Mode.CURRENT, -1.5, ceiling_v=3.85), -1, False),  # 50 mV over 50 mohm
        (Setpoint(Mode.CURRENT, -1.5, ceiling_v=3.0), 0, False),  # a bound never discharges
        (Setpoint(Mode.CURRENT, 1.0, ceiling_v=3.0), 1, False),
        (Setpoint(Mode.POWER, 10.95), 1, False),  # 11.1 V, less 150 mV
        (Setpoint(Mode.POWER, -3e37), -2, True),
        (Setpoint(Mode.VOLTAGE, 3.75), 1, False),
        (Setpoint(Mode.VOLTAGE, 3.85), -1, False),
        (Setpoint(Mode.VOLTAGE, 4.2, INF, 0.7), -0.7, False),
        (Setpoint(Mode.VOLTAGE, 4.2, ceiling_v=3.85), -1, False),
    ],
)
def test_each_mode_and_bound_gives_the_current_of_ohms_law(host, setpoint, expected_a, limited):
    host.start(Command(setpoint, Contactor.CLOSED), 2.0)
    regulated = setpoint.mode is Mode.VOLTAGE or setpoint.ceiling_v == 3.85  # to half a count, which is 0.05 A
    assert host.bench.current_a == pytest.approx(expected_a, abs=0.06 if regulated else 0.002)
    assert bool(host.samples()[-1][2].flags & 2) == limited


@pytest.mark.parametrize(("cell_v", "asked_a"), [(4.26, -1.0), (2.39, 1.0), (0.0, 1.0), (5.2, 1.0)])
def test_its_own_voltage_limits_and_an_unreadable_cell_stop_the_current(host, cell_v, asked_a):
    host.start(Command(Setpoint(Mode.CURRENT, asked_a), Contactor.CLOSED))
    host.bench.ocv_v[2] = cell_v
    host.hold(Command(Setpoint(Mode.CURRENT, asked_a), Contactor.CLOSED), 1.5)
    assert (host.bench.current_a, host.samples()[-1][2].flags) == (0, 3)


@pytest.mark.parametrize(
    ("cell", "cell_v", "bleeding"), [(1, 2.39, "100"), (1, 0.0, "100"), (1, 5.2, "100"), (2, 2.39, "110")]
)
def test_a_cell_that_is_at_its_lower_limit_or_unreadable_is_not_bled(host, cell, cell_v, bleeding):
    command = Command(balancing=np.array([True, True, False]))
    host.start(command)
    host.bench.ocv_v[cell] = cell_v
    host.hold(command, 0.3)
    assert host.bench.bleeding == "".join(str(int(each)) for each in host.samples()[-1][2].bleeding) == bleeding


def test_after_a_reset_it_obeys_nothing_until_a_command_to_open(host):
    host.hold(ONE_AMP, 1.0)
    assert host.bench.outputs == {(False, False, 0.0, "000")}
    host.start()
    assert (host.bench.current_a, host.bench.bleeding) == (1.0, "010")


def test_it_precharges_even_if_not_told_to_and_waits_for_the_feedback(host):
    host.bench.feedback = False
    host.start(duration_s=0.3)
    assert (host.bench.precharge, host.bench.contactor) == (True, False)
    host.hold(ONE_AMP, 0.5)
    assert (host.bench.precharge, host.bench.contactor, host.bench.set_a) == (True, True, 0)
    host.bench.feedback = None
    host.hold(ONE_AMP, 0.1)
    assert (host.bench.precharge, host.bench.contactor, host.bench.set_a) == (False, True, 1)
    host.bench.feedback = True  # welded
    host.send(ONE_AMP._replace(contactor=Contactor.OPEN, balancing=None))
    host.bench.step(1)
    assert host.bench.is_safe


def test_the_watchdog_keeps_its_time_across_the_clocks_wrap_and_stays_tripped_for_good(host):
    host.start()  # its last command is at 0.9 s, and the clock wraps at 2.5 s
    host.bench.run(1.89)
    assert host.bench.current_a == 1
    host.bench.run(0.02)
    assert host.bench.is_safe
    for _ in range(3):
        host.bench.step(-(2**32 // 3000))
        host.hold(ONE_AMP, 0.5)
        assert host.bench.is_safe


def test_a_held_up_loop_skips_sample_numbers_and_a_late_heartbeat_does_not_hide_the_delay(host):
    host.start()
    host.send(ONE_AMP)
    host.bench.step(-2450)
    host.hold(ONE_AMP, 0.5)
    samples = host.samples()
    assert (host.bench.is_safe, samples[-1][2].flags, samples[-1][0] - len(samples) > 20) == (True, 4, True)
    assert len({(raw.time_us - 100_000 * sequence) % 2**32 for sequence, _, raw in samples}) == 1


@pytest.mark.parametrize("host", ["serial", "can"], indirect=True)
def test_commands_that_are_out_of_range_or_of_the_wrong_length_are_dropped(host):
    good = [Mode.CURRENT, Contactor.CLOSED, 1.0, INF, INF, INF]
    wrong = [(0, 4), (1, 3), (2, INF), (2, -INF), (3, -1.0), (4, -1.0), (5, 0.0), *((n, math.nan) for n in range(2, 6))]
    host.start(Command(), 0.1)

    def body(fields):
        return struct.pack("<HBB2x f2x f2x f2x f2x", 9, *fields)

    bodies = [(body([*good[:at], value, *good[at + 1 :]]),) for at, value in wrong]
    for sections in [*bodies, (body(good)[:-6],), (body(good), bytes(12))]:
        host.link.send(Packet(Kind.COMMAND, sections))
    host.link.send(Packet(9, (body(good),)))
    host.bench.run(0.5)
    assert (host.samples()[-1][1], host.bench.is_safe) == (2, True)
    host.link.send(Packet(Kind.COMMAND, (body(good),)))
    host.bench.run(0.5)
    assert (host.samples()[-1][1], host.bench.current_a) == (9, 1)


@pytest.mark.parametrize("host", ["serial", "can"], indirect=True)
def test_garbage_moves_nothing_and_any_sealed_command_stays_within_the_benchs_limits(host):
    chance, bench = random.Random(0), host.bench
    host.start(Command(), 0.1)
    for _ in range(200):
        if bench.on == "can":
            pages = (bytes([chance.randrange(2), chance.choice([*range(8), 255])]) for _ in range(30))
            seals = [chance.randbytes(4) + bytes([chance.randrange(40), 0]) for _ in range(30)]
            bench.write(Frame(chance.choice([0x5FF, 0x600, 0x601, 0x608, 0x610]), page + seals.pop()) for page in pages)
        else:
            bench.write(bytes(chance.choices([0, 1, 6, 0xC0, 0xDB, 0xDC, 0xDD], [40, 9, 9, 1, 1, 1, 1], k=400)))
        bench.step()
    assert bench.outputs == {(False, False, 0.0, "000")}
    host.start()
    for _ in range(500):
        host.number += 1
        floats = b"".join(
            chance.randbytes(3) + bytes([chance.randrange(256 if n == 0 else 128), 0, 0]) for n in range(4)
        )
        host.link.send(Packet(Kind.COMMAND, (struct.pack("<HBB2x", host.number, chance.randrange(4), 2) + floats,)))
        bench.step(50)
    currents_a = [set_a for _, _, set_a, _ in bench.outputs]
    assert (all(abs(each) <= 2 for each in currents_a), min(currents_a), max(currents_a)) == (True, -2, 2)


@pytest.mark.parametrize("host", ["can"], indirect=True)
def test_can_frames_may_be_shuffled_doubled_and_mixed_and_a_lost_one_costs_one_command(host):
    chance, write, frames = random.Random(0), host.bench.write, []
    host.bench.write = frames.extend
    for lose in [False, True, False] * 10:
        host.link.send(messages.encode_request(Request(True)))
        host.send(Command(balancing=np.array([True, False, True])))
        frames[:] = frames[:-1] if lose else [*frames, chance.choice(frames)]
        write(chance.sample(frames, len(frames)))
        frames.clear()
        host.bench.run(0.1)
    host.bench.write = write
    assert {last for _, last, _ in host.samples()} == {number for number in range(1, 31) if number % 3 != 2}
