"""Daly BMS boards."""

import math
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Literal

from pydantic import Field

from hal.bench import BenchError
from hal.devices.boards import PROBES, Board, BoardOptions, Switches
from hal.devices.sensed import SensedBench, Source

TOTALS, STATE, SIZES, VOLTAGES, TEMPERATURES = 0x90, 0x93, 0x94, 0x95, 0x96
_UART_HOST, _FIRST_HOST = 0x80, 0x40  # on RS485, board 1 listens to the second of these, board 2 to the next, and so on
_BOARDS = range(1, 17)
_CHARGING, _DISCHARGING = 1, 2
_CLEAR_CURRENT_A = 1.0
_MOST_CONTRADICTIONS = 5


class DalyOptions(BoardOptions):
    board: int | None = Field(default=None, ge=_BOARDS[0], le=_BOARDS[-1])  # its number, which signs its replies
    host: int | None = Field(default=None, ge=0x20, le=0xFF)  # the address in a request
    positive: Literal["discharge", "charge"] = "discharge"  # boards differ in what a raw current above 30000 means
    reversed: bool = False  # it takes a discharge for a charge, in its state as well as in its current


def request(host: int, command: int) -> bytes:
    frame = bytes([0xA5, host, command, 8]) + bytes(8)
    return frame + bytes([sum(frame) % 256])


def scan(command: int, stream: bytes, faults: Counter[str], board: int = 1) -> Iterator[bytes]:
    """The eight data bytes of each good reply."""
    head, start = bytes([0xA5, board, command, 8]), -1
    while (start := stream.find(head, start + 1)) >= 0:
        frame = stream[start : start + 13]
        # An 8-bit sum is weak. A frame with the next one's head inside it has lost bytes, whatever its sum says.
        whole = len(frame) == 13 and head not in stream[start + 1 : start + 16]
        if whole and sum(frame[:12]) % 256 == frame[12]:
            yield frame[4:12]
        else:
            faults["corrupt"] += 1


def _scan_sizes(boards: Sequence[int], stream: bytes, faults: Counter[str]) -> Iterator[tuple[int, bytes]]:
    return ((board, data) for board in boards for data in scan(SIZES, stream, faults, board))


class _Daly(Board):
    _gap_s = 0.02  # a board drops a request that follows its last reply too closely
    _advice = "If its board number is not 1, give it as board = N in a bench file."

    def __init__(self, options: DalyOptions, pack_ah: float) -> None:
        self._options, self._contradictions = options, 0
        super().__init__("daly", options, pack_ah)

    @property
    def found(self) -> dict[str, object]:
        return {"host": self._host, "board": self._board or None}

    def _replies(self, command: int, count: int = 1, most: int = 1) -> list[bytes]:
        return self._ask(request(self._host, command), partial(scan, command, board=self._board), count, most)

    def _probe(self) -> tuple[int, int] | None:
        host, board = self._options.host, self._options.board
        if host and not board and host - _FIRST_HOST + 1 in _BOARDS[1:]:
            board = host - _FIRST_HOST + 1
        hosts = [host] if host else [_FIRST_HOST + (board or 1) - 1, _UART_HOST]
        scan_sizes = partial(_scan_sizes, [board] if board else [*_BOARDS, 0])
        for host in islice(cycle(hosts), PROBES):
            for number, data in self._ask(request(host, SIZES), scan_sizes):
                self._host, self._board = host, number
                return data[0], data[1]
        return None

    def _poll(self) -> None:
        totals, states = self._replies(TOTALS), self._replies(STATE)
        for state in states:
            self._take_switches(Switches(bool(state[1]), bool(state[2])))
        for data in totals:
            sign = 1 if self._options.positive == "discharge" else -1
            current_a = round(sign * (int.from_bytes(data[4:6]) - 30_000) * (self._unit_a or 0.1), 6)
            agrees = self._state_agrees(current_a, [state[0] for state in states])
            current_a = 0.0 - current_a if self._options.reversed else current_a
            self.collector.put("current", 0, current_a if agrees else math.nan)
            self._take_soc(int.from_bytes(data[6:8]) / 1000)
            for state in states:
                self._take_charge(current_a, int.from_bytes(state[4:8]) / 1000)
        series = next((data[0] for data in self._replies(SIZES)), 0)
        self._take_cell_count(series)
        for quantity, command, count, most_frames, form, scale, shift in (
            ("voltage", VOLTAGES, max(series, self.collector.series), 16, ">3H", 0.001, 0),
            ("temperature", TEMPERATURES, self.collector.sensors, 3, "7B", 1, -40),
        ):
            in_frame = len(struct.unpack_from(form, bytes(7)))
            for data in self._replies(command, math.ceil(count / in_frame), most_frames) if count else ():
                for number, raw in enumerate(struct.unpack_from(form, data, 1), start=(data[0] - 1) * in_frame):
                    if 0 <= number < count:  # spare slots and frames hold stale values
                        self.collector.put(quantity, number, raw * scale + shift)

    def _state_agrees(self, current_a: float, states: list[int]) -> bool:
        if abs(current_a) < _CLEAR_CURRENT_A:
            return True
        if (_CHARGING if current_a > 0 else _DISCHARGING) in states:
            self._contradictions += 1
        elif (_DISCHARGING if current_a > 0 else _CHARGING) in states:
            self._contradictions = 0
        if self._contradictions >= _MOST_CONTRADICTIONS:
            other = "charge" if self._options.positive == "discharge" else "discharge"
            raise BenchError(
                f"{self.name}: the current's sign contradicts the board's state. Set positive = {other!r}. "
                "If a discharge then shows as a charge, set reversed = true as well."
            )
        return not self._contradictions


class DalyBench(SensedBench):
    """A Daly BMS board on a UART, as daly:PORT."""

    Options = DalyOptions

    def _open_source(self, options: DalyOptions) -> Source:
        return _Daly(options, self._pack_ah)
