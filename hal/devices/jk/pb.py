"""The frames of JK's PB ("inverter") series on RS485. A Modbus write to a trigger register fetches a block."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from hal.devices.board_fields import HIGHEST_MV, Field, Layout
from hal.devices.boards import Switches, named_bits
from hal.devices.jk.readings import Configuration, Reading

UNIT_A = 0.001
START = b"\x55\xaa\xeb\x90"  # then the block's type, one more byte, the fields, and an 8-bit sum of all those
FIELDS_AT, SIZE = 6, 300
HEAD = struct.Struct(">BBHH")  # Modbus: the board's address, the function, the first register and their number
READ_REGISTERS, WRITE_REGISTERS = 0x03, 0x10
NO_PROBE = -2000  # what an empty socket reads
_layout = partial(Layout, SIZE - FIELDS_AT - 1)
_celsius = partial(Field, form="h", per_unit=10, unknown=NO_PROBE)


class Block(NamedTuple):
    """It is little-endian when a trigger fetches it, and big-endian when it is read as registers."""

    trigger: int
    type: int
    base: int  # a field's register is this plus its offset in bytes
    layout: Layout


# A reader writes only these two triggers. Their neighbours calibrate the board, shut it down, or fetch its passwords.
STATUS = Block(
    trigger=0x1620,
    type=2,
    base=0x1200,
    layout=_layout(
        cells_mv=Field(0, "H", 32, unknown=0, highest=HIGHEST_MV),
        cells_present=Field(64, "I"),
        mean_mv=Field(68, "H", unknown=0, highest=HIGHEST_MV),
        spread_mv=Field(70, "H", unknown=HIGHEST_MV, highest=HIGHEST_MV),
        highest_and_lowest=Field(72, "B", 2),  # the cells' numbers, from 0
        mosfet_c=_celsius(138),
        pack_mv=Field(144, "I", unknown=0, highest=2**31 - 1),
        power_mw=Field(148, "I", unknown=2**31 - 1, highest=2**31 - 1),
        charge_ma=Field(152, "i"),
        temperatures_1_2_c=_celsius(156, length=2),
        alarms=Field(160, "I"),
        balancing=Field(166, "B"),  # 1 while it charges a cell, 2 while it discharges one
        soc_pct=Field(167, "B"),
        remaining_mah=Field(168, "i"),
        full_mah=Field(172, "I"),
        soh_pct=Field(184, "B"),
        charge_switch=Field(192, "B"),
        discharge_switch=Field(193, "B"),
        sensors_present=Field(208, "B"),
        temperature_3_c=_celsius(248),  # it repeats the MOSFETs'
        temperatures_4_5_c=_celsius(250, length=2),
    ),
)
SETTINGS = Block(
    trigger=0x161E,
    type=1,
    base=0x1000,
    layout=_layout(
        cell_low_v=Field(4, "I", 2, per_unit=1000),  # each pair is a trip and its release
        cell_high_v=Field(12, "I", 2, per_unit=1000),
        full_and_empty_v=Field(24, "I", 2, per_unit=1000),
        charge_and_float_v=Field(32, "I", 2, per_unit=1000),
        most_charge_a=Field(44, "I", per_unit=1000),
        most_discharge_a=Field(56, "I", per_unit=1000),
        charge_hot_c=Field(76, "i", 2, per_unit=10),
        discharge_hot_c=Field(84, "i", 2, per_unit=10),
        charge_cold_c=Field(92, "i", 2, per_unit=10),
        series=Field(108, "I"),
        charge_enabled=Field(112, "I"),
        discharge_enabled=Field(116, "I"),
        balancing_enabled=Field(120, "I"),
        capacity_mah=Field(124, "I"),
        board=Field(264, "I"),
    ),
)
IDENTITY = Block(  # only ever sent, since a real board's holds its passwords
    trigger=0x161C,
    type=3,
    base=0x1400,
    layout=_layout(model=Field(0, "16s"), hardware=Field(16, "8s"), firmware=Field(24, "8s"), serial=Field(40, "16s")),
)
PROBE_BITS = 1, 2, 4, 5  # in `sensors_present`
ALARMS = (
    *("a sense wire's resistance", "MOSFET over-temperature", "a wrong cell count", "a current sensor fault"),
    *("cell over-voltage", "pack over-voltage", "charge over-current", "a short circuit in charge"),
    *("over-temperature in charge", "under-temperature in charge", "an internal link fault"),
    *("cell under-voltage", "pack under-voltage", "discharge over-current", "a short circuit in discharge"),
    *("over-temperature in discharge", "a charge MOSFET fault", "a discharge MOSFET fault", "a lost GPS"),
    "",  # a reminder from the app, and no fault
    *("a discharge that failed to start", "battery over-temperature"),
)


def with_crc(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return data + crc.to_bytes(2, "little")


def request(board: int, block: Block) -> bytes:
    return with_crc(HEAD.pack(board, WRITE_REGISTERS, block.trigger, 1) + b"\x02\x00\x00")


def acknowledgement(board: int, block: Block) -> bytes:
    return with_crc(HEAD.pack(board, WRITE_REGISTERS, block.trigger, 1))


def frame(block: Block, fields: bytes, spare: int = 0) -> bytes:
    summed = START + bytes([block.type, spare]) + fields
    return summed + bytes([sum(summed) % 256])


def scan_status(board: int, stream: bytes, faults: Counter[str]) -> Iterator[Reading]:
    return filter(None, map(_reading, _scan(board, STATUS, stream, faults)))


def scan_settings(board: int, stream: bytes, faults: Counter[str]) -> Iterator[Configuration]:
    for fields in _scan(board, SETTINGS, stream, faults):
        yield Configuration(fields["series"], fields["capacity_mah"] / 1000)


def _scan(board: int, block: Block, stream: bytes, faults: Counter[str]) -> Iterator[dict[str, Any]]:
    """Only the acknowledgement after a block says whose it is. Its place also shows that no byte was lost."""
    start, ending = -1, acknowledgement(board, block)
    while (start := stream.find(START + bytes([block.type]), start + 1)) >= 0:
        found = stream[start : start + SIZE]
        ends_right = stream.startswith((ending, b"\0" + ending), start + SIZE)
        if ends_right and found == frame(block, fields := found[FIELDS_AT:-1], found[FIELDS_AT - 1]):
            yield block.layout.unpack(fields, "<")
        else:
            faults["corrupt"] += 1


def _reading(fields: dict[str, Any]) -> Reading | None:
    with_voltage = sum(1 << slot for slot, millivolts in enumerate(fields["cells_mv"]) if millivolts)
    # A cell that has gone keeps its place, so that the others keep their numbers.
    cells_mv = fields["cells_mv"][: (with_voltage | fields["cells_present"]).bit_length()]
    if not cells_mv:
        return None
    pack_v, charge_ma = fields["pack_mv"] / 1000, fields["charge_ma"]
    checks = {
        "cells present": with_voltage == fields["cells_present"],
        "pack voltage": abs(fields["pack_mv"] - sum(cells_mv)) <= len(cells_mv),
        "mean": abs(fields["mean_mv"] - sum(cells_mv) / len(cells_mv)) <= 2,
        "spread": abs(fields["spread_mv"] - (max(cells_mv) - min(cells_mv))) <= 2,
        "power": abs(fields["power_mw"] - pack_v * abs(charge_ma)) <= 5 * pack_v + 1e-4 * fields["power_mw"],
    }
    probes = zip(PROBE_BITS, fields["temperatures_1_2_c"] + fields["temperatures_4_5_c"], strict=True)
    alarms = named_bits(fields["alarms"], ALARMS)
    return Reading(
        cells_v=tuple(each / 1000 for each in cells_mv),
        temperatures_c=tuple(
            each if fields["sensors_present"] >> bit & 1 and each != NO_PROBE / 10 else math.nan for bit, each in probes
        ),
        pack_v=pack_v,
        current_a=-charge_ma * UNIT_A,
        soc=fields["soc_pct"] / 100,
        switches=Switches(bool(fields["charge_switch"]), bool(fields["discharge_switch"]), alarms),
        mismatches=frozenset(name for name, holds in checks.items() if not holds),
        remaining_ah=fields["remaining_mah"] / 1000,
    )
