"""JBD (Xiaoxiang) BMS boards."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from hal.devices.boards import PROBES, Board, BoardOptions, Switches, named_bits
from hal.devices.sensed import SensedBench, Source

BASICS, CELLS = 0x03, 0x04
_SOC_AT, _SWITCHES_AT, _SENSORS_AT = 19, 20, 23
_PROTECTIONS = (
    *("cell over-voltage", "cell under-voltage", "pack over-voltage", "pack under-voltage"),
    *("over-temperature in charge", "under-temperature in charge"),
    *("over-temperature in discharge", "under-temperature in discharge"),
    *("charge over-current", "discharge over-current", "a short circuit", "a front-end fault", "a software lock"),
)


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


def decode_unit(data: bytes) -> float:
    """Of the current in A, and of the capacities in Ah. Boards for large packs flag the coarser one."""
    return 0.1 if data[_SWITCHES_AT] & 0x80 else 0.01


def decode_basics(data: bytes, unit_a: float | None = None) -> Basics | None:
    if len(data) < _SENSORS_AT or len(data) < _SENSORS_AT + 2 * data[22]:
        return None
    temperatures_c = [(raw - 2731) / 10 for raw in struct.unpack_from(f">{data[22]}H", data, _SENSORS_AT)]
    counts = -int.from_bytes(data[2:4], signed=True)  # it counts charge as positive
    current_a = round(counts * (unit_a or decode_unit(data)), 6)
    return Basics(current_a if abs(counts) < 0x7FFF else counts * math.inf, data[21], temperatures_c)


def decode_switches(data: bytes) -> Switches:
    reason = named_bits(int.from_bytes(data[16:18]), _PROTECTIONS)
    return Switches(bool(data[_SWITCHES_AT] & 1), bool(data[_SWITCHES_AT] & 2), reason)


class _Jbd(Board):
    def _reply(self, register: int) -> bytes:
        return next(iter(self._ask(request(register), partial(scan, register))), b"")

    def _probe(self) -> tuple[int, int] | None:
        basics = next(filter(None, (decode_basics(self._reply(BASICS)) for _ in range(PROBES))), None)
        return basics and (basics.series, len(basics.temperatures_c))

    def _poll(self) -> None:
        collector, data = self.collector, self._reply(BASICS)
        basics, series = decode_basics(data, self._unit_a), collector.series
        # The checksum leaves out the register, so the sizes must vouch for it.
        if basics and basics.series >= series and len(basics.temperatures_c) == collector.sensors:
            series = basics.series
            self._take_cell_count(series)
            self._take_switches(decode_switches(data))
            self._take_soc(data[_SOC_AT] / 100)
            self._check_unit(basics.current_a, data)
            collector.put("current", 0, basics.current_a)
            for number, temperature_c in enumerate(basics.temperatures_c):
                collector.put("temperature", number, temperature_c)
        elif basics and basics.series > series:  # it has gained sensors too
            self._take_cell_count(basics.series)
        if len(data := self._reply(CELLS)) == 2 * series:
            for number, (millivolts,) in enumerate(struct.iter_unpack(">H", data)):
                collector.put("voltage", number, millivolts / 1000)

    def _check_unit(self, current_a: float, data: bytes) -> None:
        unit, (remaining, capacity) = decode_unit(data), struct.unpack_from(">2H", data, 4)
        if math.isinf(current_a):
            self._warn_once("the board's current field is at its end, so the current is unknown or its unit in doubt.")
        else:
            self._take_charge(current_a, remaining * unit)
        if self._unit_a is None:
            self._warn_once(self._unit_check.of_capacity(capacity * unit, 0xFFFF * unit))
        elif unit == 0.1 != self._unit_a:
            self._warn_once(f"the board flags a unit of 0.1 A, but current_unit_a says {self._unit_a:g} A. Check it.")


class JbdBench(SensedBench):
    """A JBD (Xiaoxiang) BMS board on a UART, as jbd:PORT."""

    Options = BoardOptions

    def _open_source(self, options: BoardOptions) -> Source:
        return _Jbd("jbd", options, self._pack_ah)
