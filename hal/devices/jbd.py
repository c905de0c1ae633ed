"""JBD (Xiaoxiang) BMS boards."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from hal.devices.board_fields import HIGHEST_MV, Field, Layout
from hal.devices.boards import PROBES, Board, BoardBench, BoardOptions, Switches, named_bits
from hal.devices.sensed import Source

START, END = 0xDD, 0x77
READ, WRITE = 0xA5, 0x5A
GOOD, REFUSED = 0x00, 0x80  # a reply's status
BASICS, CELLS = 0x03, 0x04
UNIT, COARSE_UNIT = 0.01, 0.1  # of the current in A, and of the capacities in Ah
COARSE_FLAG = 0x80  # in `switches`, on boards for large packs
ZERO_C = 2731
BASIC_FIELDS = Layout(
    23,
    pack_v=Field(0, "H", per_unit=100, unknown=0),
    current=Field(2, "h"),  # positive on charge
    remaining=Field(4, "H"),
    capacity=Field(6, "H"),
    date=Field(10, "H"),
    balancing=Field(12, "H", 2),  # cells 1 to 16, then 17 to 32
    protections=Field(16, "H"),
    version=Field(18, "B"),
    soc=Field(19, "B", per_unit=100),
    switches=Field(20, "B"),
    series=Field(21, "B"),
    sensors=Field(22, "B"),
    temperatures_c=Field(23, "H", None, per_unit=10, zero=ZERO_C, unknown=0, highest=0x7FFF),  # more bytes may follow
)
CELL_FIELDS = Layout(cells_v=Field(0, "H", None, per_unit=1000, unknown=0, highest=HIGHEST_MV))
PROTECTIONS = (
    *("cell over-voltage", "cell under-voltage", "pack over-voltage", "pack under-voltage"),
    *("over-temperature in charge", "under-temperature in charge"),
    *("over-temperature in discharge", "under-temperature in discharge"),
    *("charge over-current", "discharge over-current", "a short circuit", "a front-end fault", "a software lock"),
)


class Basics(NamedTuple):
    current_a: float
    series: int
    temperatures_c: list[float]


def frame(first: int, second: int, data: bytes = b"") -> bytes:
    """A request begins with READ or WRITE and the register, and a reply with the register and its status."""
    summed = bytes([second, len(data)]) + data
    return bytes([START, first]) + summed + (-sum(summed) % 0x10000).to_bytes(2) + bytes([END])


def request(register: int) -> bytes:
    return frame(READ, register)


def scan(register: int, stream: bytes, faults: Counter[str]) -> Iterator[bytes]:
    """The data of each good reply. Nothing is escaped, so a frame ends where its length says."""
    start = -1
    while (start := stream.find(bytes([START, register]), start + 1)) >= 0 and start + 4 <= len(stream):
        data = stream[start + 4 : start + 4 + stream[start + 3]]
        if data and stream.startswith(whole := frame(register, GOOD, data), start):
            yield data
            start += len(whole) - 1
        else:
            faults["corrupt"] += 1


def _unit(fields: dict[str, Any]) -> float:
    return COARSE_UNIT if fields["switches"] & COARSE_FLAG else UNIT


def decode_basics(data: bytes, unit_a: float | None = None) -> Basics | None:
    if len(data) < BASIC_FIELDS.size:
        return None
    fields = BASIC_FIELDS.unpack(data)
    if len(temperatures_c := list(fields["temperatures_c"][: fields["sensors"]])) < fields["sensors"]:
        return None
    counts = -fields["current"]
    current_a = round(counts * (unit_a or _unit(fields)), 6)
    return Basics(current_a if abs(counts) < 0x7FFF else counts * math.inf, fields["series"], temperatures_c)


def _switches(fields: dict[str, Any]) -> Switches:
    reason = named_bits(fields["protections"], PROTECTIONS)
    return Switches(bool(fields["switches"] & 1), bool(fields["switches"] & 2), reason)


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
            series, fields = basics.series, BASIC_FIELDS.unpack(data)
            self._take_cell_count(series)
            self._take_switches(_switches(fields))
            self._take_soc(fields["soc"])
            self._check_unit(basics.current_a, fields)
            collector.put("current", 0, basics.current_a)
            for number, temperature_c in enumerate(basics.temperatures_c):
                collector.put("temperature", number, temperature_c)
        elif basics and basics.series > series:  # it has gained sensors too
            self._take_cell_count(basics.series)
        if len(data := self._reply(CELLS)) == 2 * series:
            for number, voltage_v in enumerate(CELL_FIELDS.unpack(data)["cells_v"]):
                collector.put("voltage", number, voltage_v)

    def _check_unit(self, current_a: float, fields: dict[str, Any]) -> None:
        unit, remaining, capacity = _unit(fields), fields["remaining"], fields["capacity"]
        if math.isinf(current_a):
            self._warn_once("the board's current field is at its end, so the current is unknown or its unit in doubt.")
        else:
            self._take_charge(current_a, remaining * unit)
        if self._unit_a is None:
            self._warn_once(self._unit_check.of_capacity(capacity * unit, 0xFFFF * unit))
        elif unit == COARSE_UNIT != self._unit_a:
            self._warn_once(f"the board flags a unit of 0.1 A, but current_unit_a says {self._unit_a:g} A. Check it.")


class JbdBench(BoardBench):
    """A JBD (Xiaoxiang) BMS board on a UART, as jbd:PORT."""

    Options = BoardOptions

    def _open_source(self, options: BoardOptions) -> Source:
        return _Jbd("jbd", options, self._pack_ah)
