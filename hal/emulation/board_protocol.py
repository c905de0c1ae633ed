"""A board's side of a protocol: it finds the requests in a stream of bytes, and makes their replies."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from cells.support.errors import InputError
from hal.devices.board_fields import Layout
from hal.emulation.board_state import BoardState

NAME = b"BMS-EMULATOR"  # wherever a board gives its model or serial number
_LONGEST_REQUEST = 300


class BoardProtocol(ABC):
    """It does no input or output.

    Attributes:
        saturated: The fields whose values have not fitted, for the caller to take away.
        counter_frozen: Whether the alive counter is to stand still.
    """

    title: ClassVar[str]
    commands: ClassVar[Sequence[int]]  # those that it answers, as a fault names them
    counted: ClassVar[Sequence[int]] = ()  # those whose reply has an alive counter
    checksum_at: ClassVar[int] = -1  # in a frame
    _most_cells: ClassVar[int]
    _socket_range: ClassVar[tuple[int, int]]  # the fewest and the most temperatures that it can report
    _start: re.Pattern[bytes]  # matches a request's first byte

    def __init__(self, state: BoardState, options: Any) -> None:
        if state.inputs > self._most_cells:
            raise InputError(
                f"a {self.title} board has up to {self._most_cells} cell inputs, and this pack needs {state.inputs}. "
                "Make series smaller, or emulate a device on CAN."
            )
        self._state, self._sockets = state, state.sockets(*self._socket_range)
        self._unread = b""
        self.saturated: list[str] = []
        self.counter_frozen = False

    def requests(self, received: bytes) -> Iterator[bytes]:
        """Each request to this board that is now whole and has a good checksum. Whatever else came is passed over."""
        stream, at, used = self._unread + received, 0, 0
        while found := self._start.search(stream, at):
            at = found.start()
            if request := self._request_at(stream[at : at + _LONGEST_REQUEST]):
                used = at = at + len(request)
                yield request
            else:
                at += 1
        self._unread = stream[used:][-_LONGEST_REQUEST:]

    def discard(self) -> None:
        """Forget a request that was begun and never finished."""
        self._unread = b""

    @abstractmethod
    def _request_at(self, stream: bytes) -> bytes | None:
        """The good request with which the stream begins, if any."""

    @abstractmethod
    def command(self, request: bytes) -> int: ...

    @abstractmethod
    def answer(self, request: bytes) -> list[bytes]:
        """The reply's frames, if it has any. Raises UnknownValueError if it would have to make a number up."""

    def _pack(self, layout: Layout, values: Mapping[str, Any], order: str = ">") -> bytes:
        return layout.pack(values, self.saturated, order)


def alarm_bits(faults: Iterable[str], alarms: Mapping[str, str], names: Sequence[str], otherwise: str = "") -> int:
    """The bits for our trips or warnings. `alarms` has the board's name for each, and `names` those of its bits."""
    return sum({1 << names.index(name) for fault in faults if (name := alarms.get(fault, otherwise))})
