"""JBD (Xiaoxiang) BMS boards."""

import struct
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from hal.devices.boards import Board, BoardOptions
from hal.devices.sensed import SensedBench, Source

BASICS, CELLS = 0x03, 0x04
_SENSORS_AT = 23


class Basics(NamedTuple):
    current_a: float
    series: int
    temperatures_c: list[float]


def _checksum(data: bytes) -> bytes:
    return (-sum(data) % 0x10000).to_bytes(2)


def request(register: int) -> bytes:
    return b"\xdd\xa5" + bytes([register, 0]) + _checksum(bytes([register, 0])) + b"\x77"


def scan(register: int, stream: bytes, faults: Counter[str]) -> Iterator[bytes]:
    """The data of each good reply. Nothing is escaped, so a frame ends where its length says."""
    start = -1
    while (start := stream.find(bytes([0xDD, register]), start + 1)) >= 0 and start + 4 <= len(stream):
        frame = stream[start : start + 7 + stream[start + 3]]
        if len(frame) == 7 + frame[3] and frame[-3:] == _checksum(frame[2:-3]) + b"\x77" and frame[2] == 0 < frame[3]:
            yield frame[4:-3]
            start += len(frame) - 1
        else:
            faults["corrupt"] += 1


def decode_basics(data: bytes) -> Basics | None:
    if len(data) < _SENSORS_AT or len(data) < _SENSORS_AT + 2 * data[22]:
        return None
    temperatures_c = [(raw - 2731) / 10 for raw in struct.unpack_from(f">{data[22]}H", data, _SENSORS_AT)]
    current_a = -int.from_bytes(data[2:4], signed=True) / 100  # it counts charge as positive
    return Basics(current_a, data[21], temperatures_c)


class _Jbd(Board):
    def _basics(self) -> Basics | None:
        return next(map(decode_basics, self._ask(request(BASICS), partial(scan, BASICS))), None)

    def _probe(self) -> tuple[int, int] | None:
        basics = self._basics()
        return basics and (basics.series, len(basics.temperatures_c))

    def _poll(self) -> None:
        collector, basics = self.collector, self._basics()
        # The checksum leaves out the register, so the sizes must vouch for it.
        if basics and (basics.series, len(basics.temperatures_c)) == (collector.series, collector.sensors):
            collector.put("current", 0, basics.current_a)
            for number, temperature_c in enumerate(basics.temperatures_c):
                collector.put("temperature", number, temperature_c)
        for data in self._ask(request(CELLS), partial(scan, CELLS)):
            if len(data) == 2 * collector.series:
                for number, (millivolts,) in enumerate(struct.iter_unpack(">H", data)):
                    collector.put("voltage", number, millivolts / 1000)


class JbdBench(SensedBench):
    """A JBD (Xiaoxiang) BMS board on a UART, as jbd:PORT."""

    Options = BoardOptions

    def _open_source(self, options: BoardOptions) -> Source:
        return _Jbd("jbd", options)
