"""The checksums that CAN devices put in one byte of a frame."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import xor

from cells.support.errors import InputError, unknown

Checksum = Callable[[bytes, int], int]  # of the frame's other bytes, and its alive counter

_CRCS = {"crc8-j1850": "Crc8SaeJ1850", "crc8-j1850-zero": "Crc8GsmA", "crc8-autosar": "Crc8Autosar"}
_SUMS: dict[str, Callable[[bytes, int], int]] = {  # of the bytes and the frame's ID
    "xor": lambda data, frame_id: reduce(xor, data, 0),
    "sum": lambda data, frame_id: sum(data),
    "tesla": lambda data, frame_id: sum(data) + sum(frame_id.to_bytes(4)),
    "orion": lambda data, frame_id: sum(data) + frame_id + len(data) + 1,
}


def checksum(kind: str, frame_id: int, data_id: Sequence[int] = ()) -> Checksum:
    """A data ID goes where AUTOSAR's end-to-end profiles put it. Of several, the counter picks one."""
    if kind in _SUMS:
        if data_id:
            raise InputError(f"{kind} takes no data_id. Only {', '.join(_CRCS)} do.")
        return lambda data, counter: _SUMS[kind](data, frame_id) & 0xFF
    if kind not in _CRCS:
        raise unknown("kind of checksum", kind, [*_CRCS, *_SUMS])
    crc = _crc(_CRCS[kind])
    if kind != "crc8-autosar":
        before = [each.to_bytes(2, "little") for each in data_id] or [b""]
        return lambda data, counter: crc(before[counter % len(before)] + data)
    if max(data_id, default=0) > 0xFF:
        raise InputError(f"a data_id of {kind} is one byte, so at most 0xFF.")
    after = [bytes([each]) for each in data_id] or [b""]
    return lambda data, counter: crc(data + after[counter % len(after)])


@cache
def _crc(name: str) -> Callable[[bytes], int]:
    """crccheck works bit by bit, which is too slow for every frame, so it only fills a table."""
    import crccheck.crc

    kind = getattr(crccheck.crc, name)
    start, last_xor = kind.initvalue(), kind.xor_output()
    table = bytes(kind.calc([byte], initvalue=0) ^ last_xor for byte in range(256))

    def crc(data: bytes) -> int:
        register: int = start
        for byte in data:
            register = table[register ^ byte]
        return int(register ^ last_xor)

    return crc
