"""Where a signal's bits are in a frame.

cantools decodes a message only as a whole. Where a DBC overlaps two signals, it shifts all those that follow.
"""

import struct
from collections.abc import Mapping

from hal.devices.dbc import Message, Signal

_FLOATS = {16: ">e", 32: ">f", 64: ">d"}
_LARGEST_FLOATS = {16: 65504.0, 32: 3.4e38, 64: 1e300}


def bits_of(signal: Signal) -> set[int]:
    """The bits that it takes, counted from the first byte's highest."""
    if signal.byte_order == "little_endian":
        return {bit ^ 7 for bit in range(signal.start, signal.start + signal.length)}
    return set(range(signal.start ^ 7, (signal.start ^ 7) + signal.length))


def raw_value(signal: Signal, data: bytes) -> float | None:
    """Before scaling, or None if the data end too soon."""
    little = signal.byte_order == "little_endian"
    start, length = signal.start if little else signal.start ^ 7, signal.length
    if (spare := 8 * len(data) - start - length) < 0:
        return None
    count: int = (int.from_bytes(data, "little") >> start if little else int.from_bytes(data) >> spare) % (1 << length)
    if signal.is_float:
        return float(struct.unpack(_FLOATS[length], count.to_bytes(length // 8))[0])
    return count - (1 << length) if signal.is_signed and count >> length - 1 else count


def count_range(signal: Signal, signed: bool) -> tuple[float, float]:
    """The lowest and the highest raw value that its field holds."""
    if signal.is_float:
        return -_LARGEST_FLOATS[signal.length], _LARGEST_FLOATS[signal.length]
    size: int = 1 << signal.length
    return (-size // 2, size // 2 - 1) if signed else (0, size - 1)


def as_bits(signal: Signal, raw: float) -> int:
    """The field's content for a raw value."""
    if signal.is_float:
        largest = _LARGEST_FLOATS[signal.length]
        return int.from_bytes(struct.pack(_FLOATS[signal.length], min(max(raw, -largest), largest)))
    return int(int(raw) % (1 << signal.length))


def shift_of(signal: Signal, length: int) -> int:
    """Where its lowest bit is, in `length` bytes taken as a number in its own byte order. Negative if it is beyond."""
    little = signal.byte_order == "little_endian"
    spare: int = 8 * length - (signal.start if little else signal.start ^ 7) - signal.length
    return int(signal.start) if little and spare >= 0 else spare


def is_sound(signal: Signal) -> bool:
    fits = signal.length in _FLOATS if signal.is_float else 1 <= signal.length <= 64
    return fits and signal.start >= 0 and 1e-30 < abs(signal.scale) < 1e30 and abs(signal.offset) < 1e30


class Multiplexers:
    """Tells which of a message's signals a frame holds."""

    def __init__(self, message: Message) -> None:
        self._signals = [signal for signal in message.signals if signal.is_multiplexer and is_sound(signal)]
        self._pages = {signal.name: set(signal.choices or ()) for signal in self._signals}
        for signal in message.signals:
            self._pages.get(signal.multiplexer_signal, set()).update(signal.multiplexer_ids or ())

    def read(self, data: bytes) -> dict[str, float | None] | None:
        """The value of each multiplexer that is in force, or None if one has a value that the DBC does not know."""
        values: dict[str, float | None] = {}
        while due := [each for each in self._signals if each.name not in values and is_selected(each, values)]:
            for signal in due:
                values[signal.name] = value = raw_value(signal, data)
                if value is not None and self._pages[signal.name] and value not in self._pages[signal.name]:
                    return None
        return values


def is_selected(signal: Signal, multiplexers: Mapping[str, float | None]) -> bool:
    return not signal.multiplexer_ids or multiplexers.get(signal.multiplexer_signal) in signal.multiplexer_ids
