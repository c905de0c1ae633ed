"""The packets of the simulation extension. Only `bms serve` and a host that it has announced itself to use them."""

import json
import struct
from typing import Any, NamedTuple

import numpy as np

from cells.support.arrays import Floats
from hal.protocol.messages import PAGE, Kind, Malformed, Packet, paged

_SECTION = 256 * PAGE  # a CAN frame numbers its page in one byte
MOST_JSON = 3000  # bytes, so that a packet of 256 cells stays within what the framing takes
_EXCHANGE = struct.Struct("<I2x I2x")
_TRUTH = struct.Struct("<HI I2x I?? f2x I2x")


class Exchange(NamedTuple):
    """A simulation request, or its reply. Number 0 belongs to no run, and changes nothing."""

    run: int
    number: int
    content: dict[str, Any]


class Truth(NamedTuple):
    """What is so at one tick of a run. `sequence` and `time_us` are those of its sample, if that is sent unspoiled."""

    sequence: int
    time_us: int
    run: int
    tick: int
    contactor_closed: bool
    spoiled: bool  # a link fault is in force, so this follows whatever was sent of the samples
    current_a: float
    first_event: int
    soc: Floats
    events: list[dict[str, Any]]


def _sections(data: bytes) -> list[bytes]:
    return [paged(data[start : start + _SECTION]) for start in range(0, len(data), _SECTION)]


def to_json(content: object) -> bytes:
    return json.dumps(content, separators=(",", ":")).encode()


def _from_json(data: bytes, kind: type) -> Any:
    try:
        content = json.loads(data.rstrip(b"\0"))
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, kind):
        raise Malformed("its JSON cannot be read")
    return content


def encode_exchange(kind: Kind, exchange: Exchange) -> Packet:
    return Packet(kind, (_EXCHANGE.pack(exchange.run, exchange.number), *_sections(to_json(exchange.content))))


def decode_exchange(body: bytes) -> Exchange:
    content = _from_json(body[_EXCHANGE.size :], dict)
    run, number = _EXCHANGE.unpack_from(body)
    return Exchange(run, number, content)


def encode_truth(truth: Truth) -> Packet:
    head = _TRUTH.pack(truth.sequence, truth.time_us % 2**32, *truth[2:-2])
    events = _sections(to_json(truth.events)) if truth.events else []
    return Packet(Kind.TRUTH, (head, paged(truth.soc.astype("<f4").tobytes()), *events))


def decode_truth(body: bytes, series: int) -> Truth:
    end = _TRUTH.size + 4 * series + -4 * series % PAGE
    if len(body) < end:
        raise Malformed("it is too short")
    events = _from_json(body[end:], list) if body[end:] else []
    if not all(isinstance(event, dict) for event in events):
        raise Malformed("an event is no table")
    soc = np.frombuffer(body, "<f4", series, _TRUTH.size).astype(float)
    return Truth._make((*_TRUTH.unpack_from(body), soc, events))
