"""Daly BMS boards."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any, Literal

import pydantic

from hal.bench import BenchError
from hal.devices.board_fields import HIGHEST_MV, Field, Layout
from hal.devices.boards import PROBES, Board, BoardBench, BoardOptions, Switches
from hal.devices.sensed import Source

START, SIZE = 0xA5, 13
TOTALS, VOLTAGE_RANGE, TEMPERATURE_RANGE, STATE, SIZES, VOLTAGES, TEMPERATURES, BALANCING, ALARMS = range(0x90, 0x99)
RATING, DATE, NAME = 0x50, 0x53, 0x57
UNIT_A = 0.1
CHARGING, DISCHARGING = 1, 2
_volts = partial(Field, form="H", per_unit=1000, unknown=0, highest=HIGHEST_MV)
_celsius = partial(Field, form="B", zero=40, unknown=0xFF)
_layout = partial(Layout, 8)
REPLIES = {
    TOTALS: _layout(
        pack_v=Field(0, "H", per_unit=10, unknown=0, highest=0x7FFF),
        current=Field(4, "H", zero=30_000),
        soc=Field(6, "H", per_unit=1000),
    ),
    VOLTAGE_RANGE: _layout(highest_v=_volts(0), highest=Field(2, "B"), lowest_v=_volts(3), lowest=Field(5, "B")),
    TEMPERATURE_RANGE: _layout(
        highest_c=_celsius(0), highest=Field(1, "B"), lowest_c=_celsius(2), lowest=Field(3, "B")
    ),
    STATE: _layout(
        state=Field(0, "B"),
        charge_switch=Field(1, "B"),
        discharge_switch=Field(2, "B"),
        life=Field(3, "B"),  # an alive counter
        remaining_ah=Field(4, "I", per_unit=1000),
    ),
    SIZES: _layout(series=Field(0, "B"), sensors=Field(1, "B"), charger=Field(2, "B"), load=Field(3, "B")),
    VOLTAGES: _layout(frame=Field(0, "B"), cells_v=_volts(1, length=3)),
    TEMPERATURES: _layout(frame=Field(0, "B"), temperatures_c=_celsius(1, length=7)),
    BALANCING: _layout(balancing=Field(0, "6s")),  # in both of these, bit 0 of the first byte comes first
    ALARMS: _layout(alarms=Field(0, "7s")),
    RATING: _layout(capacity_ah=Field(0, "I", per_unit=1000), nominal_v=Field(4, "I", per_unit=1000)),
    DATE: _layout(date=Field(2, "B", 3)),  # the year less 2000, the month and the day
    NAME: _layout(frame=Field(0, "B"), name=Field(1, "B", 7)),
}
_UART_HOST, _FIRST_HOST = 0x80, 0x40  # on RS485, board 1 listens to the second of these, board 2 to the next, and so on
_BOARDS = range(1, 17)
_CLEAR_CURRENT_A = 1.0
_MOST_CONTRADICTIONS = 5


class DalyOptions(BoardOptions):
    board: int | None = pydantic.Field(default=None, ge=_BOARDS[0], le=_BOARDS[-1])  # its number, in its replies
    host: int | None = pydantic.Field(default=None, ge=0x20, le=0xFF)  # the address in a request
    positive: Literal["discharge", "charge"] = "discharge"  # boards differ in what a raw current above 30000 means
    reversed: bool = False  # it takes a discharge for a charge, in its state as well as in its current

    @property
    def number(self) -> int | None:
        """The board's, as stated or as `host` implies."""
        implied = (self.host or 0) - _FIRST_HOST + 1
        return self.board or (implied if implied in _BOARDS[1:] else None)

    @property
    def hosts(self) -> list[int]:
        """The addresses that the board may listen to."""
        return [self.host] if self.host else [_FIRST_HOST + (self.board or 1) - 1, _UART_HOST]

    @property
    def amps_per_count(self) -> float:
        """Positive where more counts are what the board takes for a discharge."""
        return (1 if self.positive == "discharge" else -1) * (self.current_unit_a or UNIT_A)


def frame(address: int, command: int, data: bytes = b"") -> bytes:
    """A request has the host's address, and a reply the board's number."""
    summed = bytes([START, address, command, 8]) + data.ljust(8, b"\0")
    return summed + bytes([sum(summed) % 256])


def request(host: int, command: int) -> bytes:
    return frame(host, command)


def scan(command: int, stream: bytes, faults: Counter[str], board: int = 1) -> Iterator[bytes]:
    """The eight data bytes of each good reply."""
    head, start = frame(board, command)[:4], -1
    while (start := stream.find(head, start + 1)) >= 0:
        data = stream[start + 4 : start + SIZE - 1]
        # An 8-bit sum is weak. A frame with the next one's head inside it has lost bytes, whatever its sum says.
        if head not in stream[start + 1 : start + SIZE + 3] and stream.startswith(frame(board, command, data), start):
            yield data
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

    def _replies(self, command: int, count: int = 1, most: int = 1) -> list[dict[str, Any]]:
        replies = self._ask(request(self._host, command), partial(scan, command, board=self._board), count, most)
        return [REPLIES[command].unpack(data) for data in replies]

    def _probe(self) -> tuple[int, int] | None:
        board = self._options.number
        scan_sizes = partial(_scan_sizes, [board] if board else [*_BOARDS, 0])
        for host in islice(cycle(self._options.hosts), PROBES):
            for number, data in self._ask(request(host, SIZES), scan_sizes):
                self._host, self._board, sizes = host, number, REPLIES[SIZES].unpack(data)
                return sizes["series"], sizes["sensors"]
        return None

    def _poll(self) -> None:
        totals, states = self._replies(TOTALS), self._replies(STATE)
        for state in states:
            self._take_switches(Switches(bool(state["charge_switch"]), bool(state["discharge_switch"])))
        for fields in totals:
            current_a = round(fields["current"] * self._options.amps_per_count, 6) + 0.0  # never -0.0
            agrees = self._state_agrees(current_a, [state["state"] for state in states])
            current_a = 0.0 - current_a if self._options.reversed else current_a
            self.collector.put("current", 0, current_a if agrees else math.nan)
            self._take_soc(fields["soc"])
            for state in states:
                self._take_charge(current_a, state["remaining_ah"])
        series = next((sizes["series"] for sizes in self._replies(SIZES)), 0)
        self._take_cell_count(series)
        for quantity, command, name, count, most_frames in (
            ("voltage", VOLTAGES, "cells_v", max(series, self.collector.series), 16),
            ("temperature", TEMPERATURES, "temperatures_c", self.collector.sensors, 3),
        ):
            in_frame = REPLIES[command].fields[name].length or 1
            for fields in self._replies(command, math.ceil(count / in_frame), most_frames) if count else ():
                for number, value in enumerate(fields[name], start=(fields["frame"] - 1) * in_frame):
                    if 0 <= number < count:  # spare slots and frames hold stale values
                        self.collector.put(quantity, number, value)

    def _state_agrees(self, current_a: float, states: list[int]) -> bool:
        if abs(current_a) < _CLEAR_CURRENT_A:
            return True
        if (CHARGING if current_a > 0 else DISCHARGING) in states:
            self._contradictions += 1
        elif (DISCHARGING if current_a > 0 else CHARGING) in states:
            self._contradictions = 0
        if self._contradictions >= _MOST_CONTRADICTIONS:
            other = "charge" if self._options.positive == "discharge" else "discharge"
            raise BenchError(
                f"{self.name}: the current's sign contradicts the board's state. Set positive = {other!r}. "
                "If a discharge then shows as a charge, set reversed = true as well."
            )
        return not self._contradictions


class DalyBench(BoardBench):
    """A Daly BMS board on a UART, as daly:PORT."""

    Options = DalyOptions

    def _open_source(self, options: DalyOptions) -> Source:
        return _Daly(options, self._pack_ah)
