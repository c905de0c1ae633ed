"""Where the values lie in a board's frame. The same table reads a board and sends as one."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

HIGHEST_MV = 0x7FFF  # of a cell. The fields are unsigned, but many clients read them as signed


class UnknownValueError(Exception):
    """A value is NaN, and every count of its field would pass for a reading."""


@dataclass(frozen=True)
class Field:
    """Its count is the value × `per_unit` + `zero`."""

    at: int
    form: str  # a struct format for one value
    length: int | None = 1  # of an array; None for one that runs to the frame's end
    per_unit: int = 1
    zero: int = 0
    unknown: int | None = None  # what NaN is sent as: a count that no client takes for a good reading
    highest: int | None = None  # if that is less than the form can hold

    @property
    def width(self) -> int:
        return struct.calcsize(f">{self.form}")

    def unpack(self, data: bytes, order: str = ">") -> Any:
        length = (len(data) - self.at) // self.width if self.length is None else self.length
        values = struct.unpack_from(order + self.form * length, data, self.at)
        if (self.per_unit, self.zero) != (1, 0):
            values = tuple((count - self.zero) / self.per_unit for count in values)
        return values[0] if self.length == 1 else values

    def count(self, value: float) -> tuple[int, bool]:
        """The nearest count, and whether a finite value had to saturate."""
        if math.isnan(value):
            if self.unknown is None:
                raise UnknownValueError
            return self.unknown, False
        span = 256**self.width
        lowest = -span // 2 if self.form.islower() else 0
        highest, wanted = self.highest or lowest + span - 1, value * self.per_unit + self.zero
        count = round(min(max(wanted, lowest), highest))
        return count, math.isfinite(wanted) and abs(count - wanted) > 0.5


class Layout:
    """Named fields, in at least `size` bytes."""

    def __init__(self, size: int = 0, /, **fields: Field) -> None:
        self.size, self.fields = size, fields

    def unpack(self, data: bytes, order: str = ">") -> dict[str, Any]:
        return {name: field.unpack(data, order) for name, field in self.fields.items()}

    def pack(self, values: Mapping[str, Any], saturated: list[str], order: str = ">") -> bytes:
        """What is not given is zero. The names of the fields that their values did not fit are added to `saturated`."""
        data = bytearray(self.size)
        for name, field in self.fields.items():
            value = values.get(name, ())
            if isinstance(value, bytes):
                packed = struct.pack(field.form, value)
            else:
                counts = [field.count(each) for each in (value if isinstance(value, Sequence) else [value])]
                packed = struct.pack(order + field.form * len(counts), *(count for count, _ in counts))
                saturated += [name] * any(beyond for _, beyond in counts)
            data[field.at : field.at + len(packed)] = packed
        return bytes(data)
