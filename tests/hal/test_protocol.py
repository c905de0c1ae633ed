import random
import zlib
from collections import Counter, deque
from pathlib import Path

import cantools
import numpy as np
import pytest
from emulators import needs_pty, served
from support import ROOT, linear_cell

import hal
from hal import Command, Contactor, Mode, Setpoint
from hal.links.can import Frame, SlcanAdapter
from hal.protocol import messages
from hal.protocol.client import ProtocolBench
from hal.protocol.framing import CanFraming, SerialFraming
from hal.protocol.messages import Greeting, Kind, Malformed, Request
from hal.raw import RawSample
from hal.sim.options import SimOptions
from hal.sim.rig import Rig


class Wire:
    """Gives back what was written to it, bytes or frames."""

    name = "wire"

    def __init__(self, empty):
        self.items, self.counts, self.empty = deque(), Counter(), empty

    def write(self, data):
        self.items += [data] if isinstance(data, bytes) else data

    def read(self):
        return self.items.popleft() if self.items else self.empty


def rig_of(series, **options):
    return Rig(linear_cell(), SimOptions.parse({"series": series, "start_soc": 0.5, **options}))


def received_from(link, wire):
    found = []
    while (packet := link.receive()) or wire.items:
        found += [packet] if packet else []
    return found


def test_the_manuals_example_bytes_are_what_is_sent():
    wire = Wire(b"")
    SerialFraming(wire).send(messages.encode_request(Request()))
    crc = zlib.crc32(bytes([1, 0, 0, 0, 0, 0, 0])).to_bytes(4, "little")
    assert wire.items[0] == b"\xc0\x01" + crc + b"\x02\x00" + bytes(6) + b"\xc0"
    SerialFraming(wire).send(messages.encode_command(7, Command(Setpoint(Mode.CURRENT, 2.5), Contactor.CLOSED)))
    for sent in wire.items:
        assert sent.hex(" ").upper() in " ".join((ROOT / "docs" / "protocol.md").read_text(encoding="utf-8").split())


def test_the_shipped_dbc_describes_the_frames_of_256_cells():
    database = cantools.database.load_file(Path(hal.__file__).parent / "protocol" / "bench.dbc")
    rig, wire, bleeding = rig_of(256), Wire(None), np.arange(256) == 49
    rig.apply(Command(Setpoint(Mode.CURRENT, 1), Contactor.CLOSED, bleeding))
    raw = rig.tick()._replace(time_us=123_456_789)
    CanFraming(wire).send(
        messages.encode_command(9, Command(Setpoint(Mode.POWER, -7.5, 1, 2, 4.25), Contactor.PRECHARGE, bleeding)),
        messages.encode_request(Request(True, 3, 4)),
        messages.encode_sample(5, 6, raw),
        messages.encode_hello(Greeting(rig.hello, True, 11, 12)),
    )
    seen = {}
    for frame in wire.items:
        message = database.get_message_by_frame_id(frame.id)
        for name, value in message.decode(frame.data).items():
            seen.setdefault(f"{message.name}.{name}", []).append(value)
    expected = {
        "Command": {
            "Sequence": 9,
            "Mode": "Power",
            "Contactor": "Precharge",
            "Value": -7.5,
            "MaxCharge": 2,
            "Ceiling": 4.25,
        },
        "Request": {"WantsSample": 1, "SampleSequence": 3, "CommandSequence": 4},
        "Sample": {"Sequence": 5, "LastCommand": 6, "Time": 123_456_789, "Flags": 1, "CurrentCount": raw.counts[0]},
        "Hello": {
            "Version": 1,
            "Series": 256,
            "Period": 10**6,
            "Watchdog": 3000,
            "NextSample": 11,
            "CurrentOffset": -40,
        },
    }
    for message, signals in expected.items():
        assert {name: seen[f"{message}.{name}"][0] for name in signals} == signals
    counts = np.array([seen[f"SampleVoltages.VoltageCount_{n + 1}"][0] for n in range(256)])
    volts = counts * seen["HelloVoltageScales.Scale"] + seen["HelloVoltageOffsets.Offset"]
    assert volts == pytest.approx(3 + rig.plant.soc - 0.02, abs=0.005)
    assert seen["SampleTemperatures.TemperatureCount_256"] == [raw.counts[-1]]
    assert seen["SampleBleeding.Cells"] == seen["CommandBalancing.Cells"] == [0, 2, 0, 0, 0, 0]


def damage(data, chance):
    data, at = bytearray(data), chance.randrange(len(data))
    how = chance.choice(["flip", "drop", "cut", "insert", "burst"])
    if how == "flip":
        data[at] ^= 1 << chance.randrange(8)
    else:
        end = {"drop": at + 1, "cut": len(data), "insert": at, "burst": at + 6}[how]
        data[at:end] = chance.randbytes(6) if how in ("insert", "burst") else b""
    return bytes(data)


@pytest.mark.parametrize("on", ["serial", "can"])
@pytest.mark.parametrize("seed", range(3))
def test_no_wrong_packet_gets_through_a_damaged_stream_and_every_whole_one_does(on, seed):
    chance, rig, wire = random.Random(seed), rig_of(7), Wire(b"")
    link = SerialFraming(wire) if on == "serial" else CanFraming(SlcanAdapter(wire))
    sent, whole = set(), set()
    for number in range(1000):
        packet = messages.encode_sample(number, 0, rig.tick())
        link.send(packet)
        sent.add(body := b"".join(packet.sections))
        if number % 2:
            wire.items[-1] = damage(wire.items[-1], chance) + b"\r" * (on == "can")
        else:
            whole.add(body)
    wire.items += [b""] * 20
    assert whole <= {body for _, body in received_from(link, wire)} <= sent
    assert link.counts.total() > 400


def test_can_frames_may_be_doubled_reordered_and_mixed_with_others():
    wire = Wire(None)
    link, packet = CanFraming(wire), messages.encode_sample(1, 0, rig_of(20).tick())
    link.send(packet)
    frames = [*wire.items, wire.items[3], Frame(0x123, bytes(8)), Frame(0x610, bytes(8), extended=True)]
    random.Random(0).shuffle(frames)
    wire.items = deque(frames)
    assert received_from(link, wire) == [(Kind.SAMPLE, b"".join(packet.sections))]


def test_fuzzed_bodies_decode_to_sound_values_or_are_refused():
    chance, rig, outcomes = random.Random(0), rig_of(2), Counter()
    cases = [
        (messages.encode_command(1, Command()), lambda body: messages.decode_command(body, 2)[1].setpoint.is_sound()),
        (messages.encode_request(Request()), lambda body: messages.decode_request(body).sample >= 0),
        (
            messages.encode_sample(1, 1, rig.tick()),
            lambda body: len(messages.decode_sample(body, rig.hello)[2].counts) == 5,
        ),
        (
            messages.encode_hello(Greeting(rig.hello, False, 0, 0)),
            lambda body: np.isfinite(messages.decode_hello(body).hello.scale).all(),
        ),
    ]
    for packet, is_sound in cases * 2000:
        try:
            outcomes[bool(is_sound(damage(b"".join(packet.sections), chance)))] += 1
        except Malformed:
            outcomes["refused"] += 1
    assert set(outcomes) == {True, "refused"}


class Scripted:
    """A link that answers a hello, and then gives these (sequence, time) samples."""

    name = "scripted"

    def __init__(self, samples, version=1):
        self.counts, self.waiting, self.rig, self.version = Counter(), deque(), rig_of(1), version
        self.samples = deque(samples)
        self.first = samples[0][0]

    def send(self, *packets):
        if packets[0].kind is Kind.REQUEST:
            hello = b"".join(messages.encode_hello(Greeting(self.rig.hello, False, self.first, 0)).sections)
            self.waiting.append((Kind.HELLO, bytes([self.version]) + hello[1:]))

    def receive(self):
        if self.waiting or not self.samples:
            return self.waiting.popleft() if self.waiting else None
        sequence, time_us = self.samples.popleft()
        raw = RawSample(time_us, np.array([32767, -1, 65534]), 0, np.zeros(1, bool))
        return Kind.SAMPLE, b"".join(messages.encode_sample(sequence, 0, raw).sections)

    def close(self):
        pass


def scripted_bench(samples, **keys):
    return ProtocolBench(Scripted(samples, **keys), ProtocolBench.Options(address="", timeout_s=0.2), lambda: "")


def test_wrap_loss_duplicates_and_reordering_are_counted_and_survived():
    bench = scripted_bench([((65534 + k) % 65536, 2**32 + (k - 2) * 10**6) for k in (0, 1, 1, 3, 2, 4)])
    samples = [bench.read() for _ in range(4)]
    assert [sample.time_s for sample in samples] == [0, 1, 3, 4]
    assert bench.health() == {"samples": 4, "duplicate": 1, "lost": 1, "out of order": 1}
    assert (np.isnan(samples[0].voltage_v[0]), samples[0].temperature_c[0]) == (True, np.inf)
    with pytest.raises(hal.BenchError, match=r"no sample has come from scripted for 0\.2 s"):
        bench.read()


def test_a_restarted_bench_or_another_version_is_named():
    bench = scripted_bench([(60_000, 9 * 10**6), (0, 0)])
    bench.read()
    with pytest.raises(hal.BenchError, match="restarted"):
        bench.read()
    with pytest.raises(hal.BenchError, match="version 2"):
        scripted_bench([(0, 0)], version=2)


def test_a_bench_that_restarts_soon_after_it_started_is_named_though_its_numbers_catch_up():
    bench = scripted_bench([(k, k * 10**6) for k in (0, 4, 1, 2, 5, 3, 6, *range(9))])
    assert [bench.read().time_s for _ in range(4)] == [0, 4, 5, 6]
    with pytest.raises(hal.BenchError, match="restarted"):
        bench.read()


@pytest.mark.parametrize("field", ["value", "max_discharge_a", "max_charge_a", "ceiling_v"])
def test_nan_in_a_command_is_sent_as_nan_and_not_as_no_bound(field):
    packet = messages.encode_command(1, hal.Command(hal.Setpoint()._replace(**{field: np.nan})))
    assert np.isnan(np.frombuffer(packet.sections[0][6:], "<f4,<u2")["f0"]).sum() == 1


class Lossy:
    """Damages one write in eight that the bench makes, and drops one packet in eight that it gets."""

    def __init__(self, link):
        self.link, self.chance = link, random.Random(1)
        stream = link._link if isinstance(link, SerialFraming) else link._link._link
        write = stream.write
        stream.write = lambda data: write(damage(data, self.chance) if data and self.chance.random() < 1 / 8 else data)
        self.send = link.send

    def receive(self):
        packet = self.link.receive()
        return None if packet and self.chance.random() < 1 / 8 else packet


@pytest.mark.slow
@needs_pty
@pytest.mark.parametrize("on", ["serial", "can"])
def test_lock_step_over_a_bad_link_gives_exactly_the_simulations_samples(on):
    cell, options = linear_cell(), {"series": 4, "start_soc": 0.5, "seed": 3}
    with served(on, cell, True, Lossy, **options) as (address, _), hal.open_bench(address, timeout_s=2) as linked:
        local = hal.open_bench("sim", cell=cell, **options)
        for k in range(60):
            theirs, ours = linked.read(), local.read()
            assert (theirs.time_s, theirs.current_a, *theirs.voltage_v) == (
                ours.time_s,
                ours.current_a,
                *ours.voltage_v,
            )
            for bench in (linked, local):
                bench.write(Command(Setpoint(Mode.CURRENT, k / 7), Contactor.CLOSED, np.arange(4) == k % 5))
        assert linked.health()["corrupt"] + linked.health()["incomplete"] > 0
