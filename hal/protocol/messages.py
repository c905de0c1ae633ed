"""The four messages as bytes. Each is a head and further sections, in pages of six bytes that no field straddles."""

import math
import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cells.support.arrays import Flags, Ints
from hal.messages import Command, Contactor, Mode, Setpoint
from hal.raw import Hello, RawSample

VERSION = 1
PAGE = 6
MOST_CELLS = 256
NO_COUNT = 0xFFFF


class Kind(IntEnum):
    COMMAND = 0
    REQUEST = 1
    SAMPLE = 2
    HELLO = 3
    # Those of the simulation extension:
    SIMULATION = 4
    REPLY = 5
    TRUTH = 6


class Packet(NamedTuple):
    kind: Kind
    sections: tuple[bytes, ...]
    bad_crc: bool = False  # for the fault of that kind


class Malformed(ValueError):
    """A packet with a good CRC whose content breaks the protocol."""


class WrongVersion(Malformed):
    pass


class Greeting(NamedTuple):
    """A hello, and where the conversation stands."""

    hello: Hello
    lockstep: bool
    next_sample: int
    last_command: int
    simulated: bool = False  # it announces the simulation extension


class RunMark(NamedTuple):
    """What a command carries in its spare bytes during a run of the simulation extension. Otherwise they are zero."""

    tag: int = 0
    events_heard: int = 0


class Request(NamedTuple):
    """For a hello, or in lock step, for a sample to be taken once that command has been applied."""

    wants_sample: bool = False
    sample: int = 0
    command: int = 0


_NO_MARK = RunMark()
_SIMULATED = (b"SI", b"M1")  # in a hello's spare bytes: all 32 bits, so that a stray one announces nothing
_COMMAND = struct.Struct("<HBBH fH f2x f2x f2x")
_REQUEST = struct.Struct("<?xHH")
_SAMPLE = struct.Struct("<HI HBxH")
_HELLO = struct.Struct("<B?HH HI Hf HH2s fH f2s")
_SCALE = np.dtype([("scale", "<f4"), ("top", "<u2")])
_OFFSET = np.dtype([("offset", "<f4"), ("unused", "<u2")])


def ahead(number: int, of: int) -> int:
    """How far one 16-bit counter is ahead of another, across a wrap. Negative if it is behind."""
    return (number - of + 0x8000) % 0x10000 - 0x8000


def run_tag(run: int) -> int:
    """A run's number in 16 bits, and never zero."""
    return 1 + run % 0xFFFF


def paged(data: bytes) -> bytes:
    return data + bytes(-len(data) % PAGE)


def _split(body: bytes, sizes: list[int], last_optional: bool = False) -> list[bytes]:
    ends = np.cumsum([size + -size % PAGE for size in sizes]).tolist()
    if len(body) not in ends[-1 - last_optional :]:
        raise Malformed(f"it has {len(body)} bytes, not {ends[-1]}")
    return [body[start : start + size] for start, size in zip([0, *ends], sizes, strict=False)]


def _pack_flags(flags: Flags | None) -> tuple[bytes, ...]:
    return () if flags is None or not flags.any() else (paged(np.packbits(flags, bitorder="little").tobytes()),)


def _unpack_flags(data: bytes, count: int) -> Flags:
    bits = np.frombuffer(data.ljust(math.ceil(count / 8), b"\0"), np.uint8)
    return np.unpackbits(bits, count=count, bitorder="little").astype(bool)


def encode_command(sequence: int, command: Command, mark: RunMark = _NO_MARK) -> Packet:
    mode, *values = command.setpoint
    first, *bounds = [math.copysign(math.inf, value) if abs(value) >= 1e38 else value for value in values]
    head = _COMMAND.pack(sequence, mode, command.contactor, mark.tag, first, mark.events_heard, *bounds)
    return Packet(Kind.COMMAND, (head, *_pack_flags(command.balancing)))


def decode_command(body: bytes, series: int) -> tuple[int, Command]:
    head, bits = _split(body, [_COMMAND.size, math.ceil(series / 8)], last_optional=True)
    sequence, mode, contactor, _, value, _, *bounds = _COMMAND.unpack(head)
    values = value, *bounds
    if mode > max(Mode) or contactor > max(Contactor) or not (setpoint := Setpoint(Mode(mode), *values)).is_sound():
        raise Malformed("its mode, contactor or setpoint is out of range")
    return sequence, Command(setpoint, Contactor(contactor), _unpack_flags(bits, series) if bits else None)


def decode_mark(body: bytes) -> RunMark:
    """Of a command that `decode_command` has taken."""
    fields = _COMMAND.unpack_from(body)
    return RunMark(fields[3], fields[5])


def encode_request(request: Request) -> Packet:
    return Packet(Kind.REQUEST, (_REQUEST.pack(*request),))


def decode_request(body: bytes) -> Request:
    return Request(*_REQUEST.unpack(*_split(body, [_REQUEST.size])))


def encode_sample(sequence: int, last_command: int, raw: RawSample) -> Packet:
    counts, series = np.where(raw.counts < 0, NO_COUNT, raw.counts).astype("<u2"), len(raw.bleeding)
    head = _SAMPLE.pack(sequence, raw.time_us % 2**32, last_command, raw.flags, counts[0])
    readings = (paged(counts[1 : 1 + series].tobytes()), paged(counts[1 + series :].tobytes()))
    return Packet(Kind.SAMPLE, (head, *readings, *_pack_flags(raw.bleeding)))


def decode_sample(body: bytes, hello: Hello) -> tuple[int, int, RawSample]:
    """The sample's sequence number, that of the last command applied, and the sample. Its time wraps."""
    sizes = [_SAMPLE.size, 2 * hello.series, 2 * hello.sensors, math.ceil(hello.series / 8)]
    head, voltages, temperatures, bits = _split(body, sizes, last_optional=True)
    sequence, time_us, last_command, flags, _ = _SAMPLE.unpack(head)
    counts: Ints = np.frombuffer(head[-2:] + voltages + temperatures, "<u2").astype(np.int64)
    counts[counts == NO_COUNT] = -1
    return sequence, last_command, RawSample(time_us, counts, flags, _unpack_flags(bits, hello.series))


def encode_hello(greeting: Greeting) -> Packet:
    hello = greeting.hello
    scales, offsets = np.zeros(len(hello.scale), _SCALE), np.zeros(len(hello.scale), _OFFSET)
    scales["scale"], scales["top"], offsets["offset"] = hello.scale, hello.top, hello.offset
    spare = _SIMULATED if greeting.simulated else (b"", b"")
    head = _HELLO.pack(
        *(VERSION, greeting.lockstep, hello.series, hello.sensors, hello.parallel, hello.period_us),
        *(hello.watchdog_ms, hello.bleed_ohm, greeting.next_sample, greeting.last_command, spare[0]),
        *(hello.scale[0], hello.top[0], hello.offset[0], spare[1]),
    )
    parts = (slice(1, 1 + hello.series), slice(1 + hello.series, None))
    return Packet(Kind.HELLO, (head, *(table[part].tobytes() for part in parts for table in (scales, offsets))))


def decode_hello(body: bytes) -> Greeting:
    if body and body[0] != VERSION:
        raise WrongVersion(f"it speaks version {body[0]} of the protocol, and this release speaks {VERSION}")
    if len(body) < _HELLO.size:
        raise Malformed("it is too short")
    _, lockstep, series, sensors, parallel, period_us, watchdog_ms, bleed_ohm, *numbers = _HELLO.unpack_from(body)
    if not (1 <= series <= MOST_CELLS and sensors <= MOST_CELLS and parallel and period_us and 0 <= bleed_ohm < 1e9):
        raise Malformed("a count, the period or the bleed resistance is out of range")
    head, *tables = _split(body, [_HELLO.size, *[PAGE * count for count in (series, series, sensors, sensors)]])
    scales = np.frombuffer(head[-12:-6] + tables[0] + tables[2], _SCALE)
    offsets = np.frombuffer(head[-6:] + tables[1] + tables[3], _OFFSET)
    if not (np.isfinite(scales["scale"]).all() and np.isfinite(offsets["offset"]).all() and scales["scale"].all()):
        raise Malformed("a calibration is zero or not finite")
    calibration = scales["scale"].astype(float), offsets["offset"].astype(float), scales["top"].astype(np.int64)
    hello = Hello(series, parallel, sensors, period_us, watchdog_ms, bleed_ohm, *calibration)
    return Greeting(hello, lockstep, numbers[0], numbers[1], (numbers[2], numbers[-1]) == _SIMULATED)
