"""Diagnostic replies, which ISO-TP (ISO 15765-2) carries in several frames."""

from collections import Counter
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from cells.support.errors import InputError
from cells.support.settings import Settings
from hal.devices.dbc import Message
from hal.links.can import LAST_EXTENDED_ID, LAST_STANDARD_ID, Frame

_SINGLE, _FIRST, _CONSECUTIVE, _FLOW_CONTROL = range(4)
_POSITIVE = 0x40  # a reply's first byte is its request's, plus this
_LONGEST_REPLY = 4095
_LONGEST_PAUSE_S = 2.0  # between a reply's frames. The standard allows 1 s, and some logs count in whole seconds


def _as_hex(given: Any) -> str:
    try:
        return bytes.fromhex(given).hex(" ").upper()
    except (ValueError, TypeError):
        raise InputError(f"{given!r} is not bytes in hexadecimal, such as '61 02'.") from None


class Reply(Settings):
    """A row of like values in one kind of reply. They become the signals NAME_1, NAME_2 and so on."""

    id: int = Field(ge=0, le=LAST_EXTENDED_ID)
    starts: Annotated[str, BeforeValidator(_as_hex), Field(min_length=2)]  # the bytes by which the reply is known
    target: int | None = Field(default=None, ge=0, le=255)  # with extended addressing, each frame's first byte
    name: str = Field(pattern=r"^\w+$")
    first: int = Field(default=1, ge=0)  # the number in the first signal's name
    count: int = Field(default=1, ge=1, le=_LONGEST_REPLY)
    byte: int | None = Field(default=None, ge=0)  # where the first value is, from 0; by default, just after `starts`
    size: int = Field(default=2, ge=1, le=4)
    step: int | None = Field(default=None, ge=1)  # the bytes from one value to the next; by default, `size`
    order: Literal["big", "little"] = "big"
    scale: float = 1.0
    offset: float = 0.0
    unit: str
    request_id: int | None = Field(default=None, ge=0, le=LAST_EXTENDED_ID, exclude=True)  # only an emulator needs it

    @model_validator(mode="after")
    def _fits(self) -> "Reply":
        if self._places.step < self.size or self._places[-1] + self.size > _LONGEST_REPLY:
            raise InputError(f"its values must not overlap, and must end within {_LONGEST_REPLY} bytes.")
        return self

    @property
    def prefix(self) -> bytes:
        return bytes.fromhex(self.starts)

    @property
    def asked_on(self) -> int:
        """The ID of its requests. By default as ISO 15765-4 has it: 8 less, or with the two addresses swapped."""
        if self.request_id is not None:
            return self.request_id
        if self.id <= LAST_STANDARD_ID:
            return self.id - 8
        return self.id & ~0xFFFF | (self.id & 0xFF) << 8 | self.id >> 8 & 0xFF

    def is_asked_by(self, frame: Frame) -> bool:
        data, request = frame.data[self.target is not None :], bytes([self.prefix[0] & ~_POSITIVE]) + self.prefix[1:]
        if frame.id != self.asked_on or len(data) < 2 or not 0 < data[0] < len(data):
            return False
        asked = data[1 : 1 + data[0]]
        return asked.startswith(request) or (request.startswith(asked) and len(asked) > 1)

    def segments(self, payload: bytes) -> list[bytes]:
        """The data of the frames that carry it, each padded to 8 bytes."""
        head = b"" if self.target is None else bytes([self.target])
        room = 7 - len(head)
        if len(payload) <= room:
            parts = [bytes([len(payload)]) + payload]
        else:
            parts = [(_FIRST << 12 | len(payload)).to_bytes(2) + payload[: room - 1]]
            for number, start in enumerate(range(room - 1, len(payload), room), 1):
                parts.append(bytes([_CONSECUTIVE << 4 | number % 16]) + payload[start : start + room])
        return [(head + part).ljust(8, b"\xff") for part in parts]

    @property
    def _places(self) -> range:
        start, step = len(self.prefix) if self.byte is None else self.byte, self.step or self.size
        return range(start, start + self.count * step, step)

    def message(self) -> Message:
        """The whole reply, described as a DBC would describe a frame of that length."""
        from cantools import database
        from cantools.database.conversion import BaseConversion

        signals = [
            database.Signal(
                f"{self.name}_{number}",
                8 * place + 7 * (self.order == "big"),
                8 * self.size,
                "big_endian" if self.order == "big" else "little_endian",
                conversion=BaseConversion.factory(self.scale, self.offset),
                unit=self.unit,
            )
            for number, place in enumerate(self._places, self.first)
        ]
        name, length = f"Reply_{self.id:X}_{self.prefix.hex().upper()}", self._places[-1] + self.size
        return database.Message(self.id, name, length, signals, is_extended_frame=self.id > LAST_STANDARD_ID)


def flow_control(data: bytes) -> tuple[int, float] | None:
    """If a frame says "go on": how many frames may follow, where 0 is all, and the least time between them."""
    if len(data) < 3 or data[0] != _FLOW_CONTROL << 4:
        return None
    return data[1], (data[2] - 0xF0) / 10_000 if 0xF1 <= data[2] <= 0xF9 else min(data[2], 0x7F) / 1000


class Reassembler:
    """Puts one sender's replies together as they go by. It asks for none, and sends no flow control."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._payload, self._length, self._sequence, self._size = b"", 0, 0, 0
        self._last, self._last_s = b"", 0.0

    def feed(self, data: bytes, time_s: float) -> bytes | None:
        """The reply that this frame completes, if it does."""
        if len(data) < 2 or (kind := data[0] >> 4) > _CONSECUTIVE or (self._length and data == self._last):
            return None  # flow control, or a frame that was logged twice
        low, in_time = data[0] & 0xF, time_s - self._last_s <= _LONGEST_PAUSE_S
        self._last, self._last_s = data, time_s
        if self._length and not (kind == _CONSECUTIVE and low == self._sequence and in_time):
            self._counts["incomplete replies"] += 1  # a missing frame would shift every later value
            self._length = 0
        if kind == _SINGLE:
            length, payload = (low, data[1:]) if low else (data[1], data[2:])  # CAN FD has a byte for the length
            return payload[:length] if length <= len(payload) else None
        if kind == _FIRST:
            self._payload, self._length, self._sequence = data[2:], low << 8 | data[1], 1
            self._size = len(data)
        elif self._length:
            self._payload += data[1:]
            if len(self._payload) >= self._length:
                length, self._length = self._length, 0
                return self._payload[:length]
            # Only the last frame may be short. After any other, no sequence number will do.
            self._sequence = (low + 1) % 16 if len(data) == self._size else -1
        return None
