"""The frames of JK's PB ("inverter") series on RS485. A Modbus write to a trigger register fetches a block."""

import math
import struct
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from hal.devices.boards import Switches, named_bits
from hal.devices.jk.readings import Configuration, Reading

UNIT_A = 0.001
START = b"\x55\xaa\xeb\x90"  # then the block's type, a counter, the fields, and an 8-bit sum of all those
FIELDS_AT, SIZE = 6, 300
WRITE = struct.Struct(">BBHH")  # Modbus: the board's address, the function, the first register and their number
WRITE_REGISTERS = 0x10
NO_PROBE = -2000  # what an empty socket reads


class Block(NamedTuple):
    trigger: int
    type: int
    fields: Mapping[str, tuple[int, str]]  # by name: the offset in JK's tables, and a little-endian struct format


# No other register may be written. Their neighbours calibrate the board, shut it down, or fetch its passwords.
STATUS = Block(
    trigger=0x1620,
    type=2,
    fields={
        "cells_mv": (0, "32H"),
        "cells_present": (64, "I"),
        "mean_mv": (68, "H"),
        "spread_mv": (70, "H"),
        "pack_mv": (144, "I"),
        "power_mw": (148, "I"),
        "charge_ma": (152, "i"),
        "temperatures_1_2": (156, "2h"),  # in 0.1 °C
        "alarms": (160, "I"),
        "soc_pct": (167, "B"),
        "remaining_mah": (168, "i"),
        "charge_switch": (192, "B"),
        "discharge_switch": (193, "B"),
        "sensors_present": (208, "B"),
        "temperatures_4_5": (250, "2h"),  # the third repeats the MOSFETs'
    },
)
SETTINGS = Block(trigger=0x161E, type=1, fields={"series": (108, "I"), "capacity_mah": (124, "I")})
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


def _with_crc(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return data + crc.to_bytes(2, "little")


def request(board: int, block: Block) -> bytes:
    return _with_crc(WRITE.pack(board, WRITE_REGISTERS, block.trigger, 1) + b"\x02\x00\x00")


def acknowledgement(board: int, block: Block) -> bytes:
    return _with_crc(WRITE.pack(board, WRITE_REGISTERS, block.trigger, 1))


def scan_status(board: int, stream: bytes, faults: Counter[str]) -> Iterator[Reading]:
    return filter(None, map(_reading, _scan(board, STATUS, stream, faults)))


def scan_settings(board: int, stream: bytes, faults: Counter[str]) -> Iterator[Configuration]:
    for fields in _scan(board, SETTINGS, stream, faults):
        yield Configuration(fields["series"], fields["capacity_mah"] / 1000)


def _scan(board: int, block: Block, stream: bytes, faults: Counter[str]) -> Iterator[dict[str, Any]]:
    """Only the acknowledgement after a block says whose it is. Its place also shows that no byte was lost."""
    start, ending = -1, acknowledgement(board, block)
    while (start := stream.find(START + bytes([block.type]), start + 1)) >= 0:
        frame = stream[start : start + SIZE]
        if stream.startswith((ending, b"\0" + ending), start + SIZE) and sum(frame[:-1]) % 256 == frame[-1]:
            found = {
                name: struct.unpack_from(f"<{form}", frame, FIELDS_AT + at) for name, (at, form) in block.fields.items()
            }
            yield {name: values if len(values) > 1 else values[0] for name, values in found.items()}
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
    probes = zip(PROBE_BITS, fields["temperatures_1_2"] + fields["temperatures_4_5"], strict=True)
    alarms = named_bits(fields["alarms"], ALARMS)
    return Reading(
        cells_v=tuple(each / 1000 for each in cells_mv),
        temperatures_c=tuple(
            raw / 10 if fields["sensors_present"] >> bit & 1 and raw != NO_PROBE else math.nan for bit, raw in probes
        ),
        pack_v=pack_v,
        current_a=-charge_ma * UNIT_A,
        soc=fields["soc_pct"] / 100,
        switches=Switches(bool(fields["charge_switch"]), bool(fields["discharge_switch"]), alarms),
        mismatches=frozenset(name for name, holds in checks.items() if not holds),
        remaining_ah=fields["remaining_mah"] / 1000,
    )
