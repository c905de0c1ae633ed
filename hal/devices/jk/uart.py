"""The frames of JK's UART or "GPS" port. They are big-endian, and hold a run of tags that each have a value."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from typing import Any

from hal.devices.boards import Switches, named_bits
from hal.devices.jk.readings import Configuration, Reading

UNIT_A = 0.01
START, END = b"\x4e\x57", 0x68
HEAD = struct.Struct(">2sH4xBBB")  # the start, the frame's length less 2, the command, the sender and the kind
TAIL = struct.Struct(">4xB2x")  # the end mark; a 16-bit sum of all before it follows
READ, READ_ALL = 0x03, 0x06  # with the tag 0, both ask for everything
FROM_PC = 3
REQUEST, REPLY = 0, 1
CELLS_TAG, VERSION_TAG = 0x79, 0xC0
CELL = struct.Struct(">BH")  # its number and mV. Only this tag's value has a length, in the byte before the cells
# The other tags, in the order in which they come: a name, if we use it, and a struct format.
TAGS: dict[int, tuple[str, str]] = {
    0x80: ("mosfet_temperature", "H"),
    0x81: ("temperature_1", "H"),
    0x82: ("temperature_2", "H"),
    0x83: ("pack_10mv", "H"),
    0x84: ("current", "H"),
    0x85: ("soc_pct", "B"),
    0x86: ("sensors", "B"),
    0x87: ("cycles", "H"),
    0x89: ("cycled_ah", "I"),
    0x8A: ("series", "H"),
    0x8B: ("alarms", "H"),
    0x8C: ("switches", "H"),
    **dict.fromkeys(range(0x8E, 0x9D), ("", "2x")),  # limits of voltage, current and balancing
    0x9D: ("", "x"),
    **dict.fromkeys(range(0x9E, 0xA9), ("", "2x")),  # limits of temperature
    0xA9: ("set_series", "B"),
    0xAA: ("set_capacity_ah", "I"),
    **dict.fromkeys((0xAB, 0xAC), ("", "x")),
    0xAD: ("", "2x"),
    **dict.fromkeys((0xAE, 0xAF), ("", "x")),
    0xB0: ("", "2x"),
    0xB1: ("", "x"),
    0xB2: ("", "10x"),  # the password, in clear, which must never be unpacked
    0xB3: ("", "x"),
    0xB4: ("", "8x"),
    **dict.fromkeys((0xB5, 0xB6), ("", "4x")),
    0xB7: ("", "15x"),
    0xB8: ("", "x"),
    0xB9: ("", "4x"),
    0xBA: ("", "24x"),
    VERSION_TAG: ("version", "B"),
}
ALARMS = (
    *("low SOC", "MOSFET over-temperature", "pack over-voltage", "pack under-voltage", "battery over-temperature"),
    *("charge over-current", "discharge over-current", "cell imbalance", "enclosure over-temperature"),
    *("under-temperature", "cell over-voltage", "cell under-voltage", "309_A protection", "309_B protection"),
)
_NEEDED = {"cells", "temperature_1", "temperature_2", "pack_10mv", "current", "soc_pct", "alarms", "switches"}
_LONGEST = 512


def _checksum(data: bytes) -> bytes:
    return (sum(data) % 0x10000).to_bytes(2)


def request(command: int) -> bytes:
    frame = HEAD.pack(START, HEAD.size + 1 + TAIL.size, command, FROM_PC, REQUEST) + b"\0" + TAIL.pack(END)
    return frame + _checksum(frame)


def scan(stream: bytes, faults: Counter[str]) -> Iterator[Reading]:
    """Each good reply. The start and end marks may occur in the data, so a frame ends where its length says."""
    start = -1
    while 0 <= (start := stream.find(START, start + 1)) <= len(stream) - HEAD.size:
        _, length, command, _, kind = HEAD.unpack_from(stream, start)
        if kind != REPLY or command not in (READ, READ_ALL):  # an adapter may echo the request, which is a valid frame
            continue
        frame = stream[start : start + min(length, _LONGEST)]
        whole = len(frame) == length > HEAD.size + TAIL.size and frame[-TAIL.size :] == TAIL.pack(END)
        summed = whole and stream[start + length : start + length + 2] == _checksum(frame)
        if summed and (reading := _reading(_fields(frame[HEAD.size : -TAIL.size]))):
            yield reading
            start += length
        else:
            faults["corrupt"] += 1


def _fields(data: bytes) -> dict[str, Any]:
    """Up to a tag that is out of order or unknown, since nothing says how wide that one is."""
    fields: dict[str, Any] = {}
    if len(data) < 2 or data[0] != CELLS_TAG or data[1] % CELL.size or (at := 2 + data[1]) > len(data):
        return fields
    fields["cells"], last_tag = list(CELL.iter_unpack(data[2:at])), CELLS_TAG
    while at < len(data) and last_tag < data[at] and data[at] in TAGS:
        last_tag, (name, form) = data[at], TAGS[data[at]]
        value, at = at + 1, at + 1 + struct.calcsize(f">{form}")
        if name and at <= len(data):
            (fields[name],) = struct.unpack_from(f">{form}", data, value)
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
        temperatures_c=tuple(raw if raw < 100 else 100 - raw for raw in probes),  # from 100 up it is below freezing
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
        return (-size if raw & 0x8000 else size) * (UNIT_A if size < 0x7FFF else math.inf), ""
    if version == 0:
        note = (
            "the board has protocol version 0, whose current is known only from JK's document. Check it with a meter."
        )
        return (raw - 10_000) * UNIT_A, note
    return math.nan, "the board gives no protocol version that we know, so its current cannot be read."
