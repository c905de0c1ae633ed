"""The frames of JK's UART or "GPS" port. They are big-endian, and hold a run of tags that each have a value."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from hal.devices.board_fields import HIGHEST_MV, Field, Layout
from hal.devices.boards import Switches, named_bits
from hal.devices.jk.readings import Configuration, Reading

UNIT_A = 0.01
START, END = b"\x4e\x57", 0x68
HEAD = struct.Struct(">2sH4xBBB")  # the start, the frame's length less 2, the command, the sender and the kind
TAIL = struct.Struct(">4xB2x")  # the end mark; a 16-bit sum of all before it follows
WAKE, WRITE, READ, READ_ALL = 0x01, 0x02, 0x03, 0x06  # with the tag 0, both reads ask for everything
FROM_BOARD, FROM_PC = 0, 3
REQUEST, REPLY = 0, 1
CELLS_TAG, VERSION_TAG = 0x79, 0xC0
CHARGE_FLAG = 0x8000  # in version 1's current, whose other bits are its size
# Only this tag's value has a length, in the byte before the cells.
CELL = Layout(3, number=Field(0, "B"), cells_mv=Field(1, "H", unknown=0, highest=HIGHEST_MV))
_field = partial(Field, 0)
_BYTE, _WORD, _LONG, _SIGNED, _MV = _field("B"), _field("H"), _field("I"), _field("h"), _field("H", per_unit=1000)
_PACK_V = _field("H", per_unit=100)
# The other tags, in the order in which they come. One with no name is never unpacked, and is sent as zeros.
TAGS: dict[int, tuple[str, Field]] = {
    0x80: ("mosfet_temperature", _WORD),
    0x81: ("temperature_1", _WORD),
    0x82: ("temperature_2", _WORD),
    0x83: ("pack_10mv", _field("H", unknown=0, highest=0x7FFF)),
    0x84: ("current", _WORD),
    0x85: ("soc_pct", _BYTE),
    0x86: ("sensors", _BYTE),
    0x87: ("", _WORD),  # cycles
    0x89: ("", _LONG),  # Ah cycled
    0x8A: ("series", _WORD),
    0x8B: ("alarms", _WORD),
    0x8C: ("switches", _WORD),
    0x8E: ("pack_high_v", _PACK_V),
    0x8F: ("pack_low_v", _PACK_V),
    0x90: ("cell_high_v", _MV),
    0x91: ("cell_high_release_v", _MV),
    0x92: ("", _WORD),  # this and the next few are delays, and the levels of imbalance and balancing
    0x93: ("cell_low_v", _MV),
    0x94: ("cell_low_release_v", _MV),
    **dict.fromkeys((0x95, 0x96), ("", _WORD)),
    0x97: ("most_discharge_a", _WORD),
    0x98: ("", _WORD),
    0x99: ("most_charge_a", _WORD),
    **dict.fromkeys((0x9A, 0x9B, 0x9C), ("", _WORD)),
    0x9D: ("balancing_enabled", _BYTE),
    **dict.fromkeys(range(0x9E, 0xA3), ("", _WORD)),  # the limits of its own temperatures
    0xA3: ("charge_hot_c", _WORD),
    0xA4: ("discharge_hot_c", _WORD),
    0xA5: ("charge_cold_c", _SIGNED),
    0xA6: ("charge_cold_release_c", _SIGNED),
    0xA7: ("discharge_cold_c", _SIGNED),
    0xA8: ("discharge_cold_release_c", _SIGNED),
    0xA9: ("set_series", _BYTE),
    0xAA: ("set_capacity_ah", _LONG),
    0xAB: ("charge_enabled", _BYTE),
    0xAC: ("discharge_enabled", _BYTE),
    0xAD: ("", _WORD),
    0xAE: ("board", _BYTE),
    0xAF: ("chemistry", _BYTE),  # 0 for LFP, 1 for nickel and 2 for LTO
    0xB0: ("", _WORD),
    0xB1: ("", _BYTE),
    0xB2: ("", _field("10x")),  # the password, in clear, which must never be unpacked
    0xB3: ("", _BYTE),
    0xB4: ("device", _field("8s")),
    0xB5: ("date", _field("4s")),
    0xB6: ("", _LONG),
    0xB7: ("firmware", _field("15s")),
    0xB8: ("", _BYTE),
    0xB9: ("full_ah", _LONG),
    0xBA: ("factory", _field("24s")),
    VERSION_TAG: ("version", _BYTE),
}
ALARMS = (
    *("low SOC", "MOSFET over-temperature", "pack over-voltage", "pack under-voltage", "battery over-temperature"),
    *("charge over-current", "discharge over-current", "cell imbalance", "enclosure over-temperature"),
    *("under-temperature", "cell over-voltage", "cell under-voltage", "309_A protection", "309_B protection"),
)
_NEEDED = {"cells", "temperature_1", "temperature_2", "pack_10mv", "current", "soc_pct", "alarms", "switches"}
_LONGEST = 512


def checksum(data: bytes) -> bytes:
    return (sum(data) % 0x10000).to_bytes(2)


def frame(command: int, sender: int, kind: int, data: bytes) -> bytes:
    summed = HEAD.pack(START, HEAD.size + len(data) + TAIL.size, command, sender, kind) + data + TAIL.pack(END)
    return summed + checksum(summed)


def request(command: int) -> bytes:
    return frame(command, FROM_PC, REQUEST, b"\0")


def decode_temperature(raw: int) -> int:
    return raw if raw < 100 else 100 - raw  # from 100 up it is below freezing


def encode_temperature(whole_c: int) -> int:
    return whole_c if whole_c >= 0 else 100 - whole_c


def scan(stream: bytes, faults: Counter[str]) -> Iterator[Reading]:
    """Each good reply. The start and end marks may occur in the data, so a frame ends where its length says."""
    start = -1
    while 0 <= (start := stream.find(START, start + 1)) <= len(stream) - HEAD.size:
        _, length, command, _, kind = HEAD.unpack_from(stream, start)
        if kind != REPLY or command not in (READ, READ_ALL):  # an adapter may echo the request, which is a valid frame
            continue
        found = stream[start : start + min(length, _LONGEST)]
        whole = len(found) == length > HEAD.size + TAIL.size and found[-TAIL.size :] == TAIL.pack(END)
        summed = whole and stream[start + length : start + length + 2] == checksum(found)
        if summed and (reading := _reading(_fields(found[HEAD.size : -TAIL.size]))):
            yield reading
            start += length
        else:
            faults["corrupt"] += 1


def _fields(data: bytes) -> dict[str, Any]:
    """Up to a tag that is out of order or unknown, since nothing says how wide that one is."""
    fields: dict[str, Any] = {}
    if len(data) < 2 or data[0] != CELLS_TAG or data[1] % CELL.size or (at := 2 + data[1]) > len(data):
        return fields
    fields["cells"] = [tuple(CELL.unpack(data[first:]).values()) for first in range(2, at, CELL.size)]
    last_tag = CELLS_TAG
    while at < len(data) and last_tag < data[at] and data[at] in TAGS:
        last_tag, (name, field) = data[at], TAGS[data[at]]
        value, at = at + 1, at + 1 + field.width
        if name and at <= len(data):
            fields[name] = field.unpack(data[value:at])
    if at < len(data) and data[-2] == VERSION_TAG:  # it is the last, whatever a newer firmware puts before it
        fields["version"] = data[-1]
    return fields


def _reading(fields: dict[str, Any]) -> Reading | None:
    if not (fields.keys() >= _NEEDED and fields["cells"]):
        return None
    numbers, cells_mv = zip(*fields["cells"], strict=True)
    if list(numbers) != list(range(1, 1 + len(numbers))):
        return None
    checks = {
        "pack voltage": abs(10 * fields["pack_10mv"] - sum(cells_mv)) <= 10 + len(cells_mv),
        "cell count": fields.get("series") == len(cells_mv),
    }
    probes = (fields["temperature_1"], fields["temperature_2"])[: fields.get("sensors")]
    current_a, note = _current_a(fields["current"], fields.get("version"))
    switches, configured = fields["switches"], fields.keys() >= {"set_series", "set_capacity_ah"}
    return Reading(
        cells_v=tuple(each / 1000 for each in cells_mv),
        temperatures_c=tuple(map(decode_temperature, probes)),
        pack_v=fields["pack_10mv"] / 100,
        current_a=current_a,
        soc=fields["soc_pct"] / 100,
        switches=Switches(bool(switches & 1), bool(switches & 2), named_bits(fields["alarms"], ALARMS)),
        mismatches=frozenset(name for name, holds in checks.items() if not holds),
        configuration=Configuration(fields["set_series"], fields["set_capacity_ah"]) if configured else None,
        note=note,
    )


def _current_a(raw: int, version: int | None) -> tuple[float, str]:
    """And a note for the user, if it is in doubt."""
    if version == 1:  # a sign bit, set in charge, and a size
        size = raw & 0x7FFF
        return (-size if raw & CHARGE_FLAG else size) * (UNIT_A if size < 0x7FFF else math.inf), ""
    if version == 0:
        note = (
            "the board has protocol version 0, whose current is known only from JK's document. Check it with a meter."
        )
        return (raw - 10_000) * UNIT_A, note
    return math.nan, "the board gives no protocol version that we know, so its current cannot be read."
