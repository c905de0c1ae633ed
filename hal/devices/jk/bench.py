"""Finds which protocol a JK board speaks, and polls it."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

from pydantic import Field

from cells.support.errors import InputError
from hal.devices.boards import Board, BoardBench, BoardOptions, Scan
from hal.devices.jk import pb, uart
from hal.devices.jk.readings import Configuration, Reading
from hal.devices.sensed import Source

_BOARDS = range(1, 16)  # with its DIP switches at 0, a PB board is the bus's master and answers nobody
_SLOW_S = 2.0  # JK allows a reply 5 s, but by then every reading would be stale
_JUMP_A = 1.0


class JkOptions(BoardOptions):
    baud: int = Field(default=115_200, gt=0)
    protocol: Literal["uart", "pb"] | None = None
    board: int | None = Field(default=None, ge=_BOARDS[0], le=_BOARDS[-1])  # a PB board's DIP switches

    def protocols(self) -> tuple[str, ...]:
        """Those that the board may speak."""
        if self.protocol == "uart" and self.board:
            raise InputError("JK's UART protocol has no board numbers. Leave out board, or set protocol = 'pb'.")
        return (self.protocol,) if self.protocol else ("pb",) if self.board else ("uart", "pb")


class _Query(NamedTuple):
    request: bytes
    scan: Scan[Reading]
    unit_a: float
    board: int | None = None  # only the PB protocol has addresses


def _pb_query(board: int) -> _Query:
    return _Query(pb.request(board, pb.STATUS), partial(pb.scan_status, board), pb.UNIT_A, board)


class _Jk(Board):
    _gap_s = 0.12  # JK asks for 100 ms, and replies have been seen to mix on a faster bus
    _advice = "On its UART port, choose protocol 000 in JK's app. On RS485, set its DIP switches to between 1 and 15."

    def __init__(self, options: JkOptions, pack_ah: float) -> None:
        if options.address.lower().startswith("spy://"):
            raise InputError(
                "spy:// shows every byte, and a JK board sends its password in clear. Name the port itself."
            )
        self._options, self._pack_ah, self._protocols = options, pack_ah, options.protocols()
        self._believed: Reading | None = None
        self._latest: Reading | None = None  # believed or not
        self._before: Reading | None = None  # the reply before the latest
        super().__init__("jk", options, pack_ah)

    @property
    def found(self) -> dict[str, object]:
        return {"protocol": "pb" if self._query.board else "uart", "board": self._query.board}

    def seen(self) -> str:
        return self._link.seen(showing_bytes=False)  # any of them may be the password

    def _probe(self) -> tuple[int, int] | None:
        for query in self._answered_queries():
            self._query: _Query = query
            usual_s, self._patience_s, start_s = self._patience_s, _SLOW_S, time.monotonic()
            reading = self._read() or self._read()
            # That took two replies or more. To wait longer than needed would delay protection when one is lost.
            self._patience_s = (
                min(max(type(self)._patience_s, time.monotonic() - start_s), _SLOW_S) if reading else usual_s
            )
            if reading:
                self._probes = [n for n, each in enumerate(reading.temperatures_c) if not math.isnan(each)]
                self._compare(reading, reading.configuration or self._ask_configuration())
                return len(reading.cells_v), len(self._probes)
        return None

    def _answered_queries(self) -> Iterator[_Query]:
        options, queries = self._options, list[_Query]()
        if "uart" in self._protocols:
            queries += [_Query(uart.request(command), uart.scan, uart.UNIT_A) for command in (uart.READ_ALL, uart.READ)]
        if "pb" in self._protocols:
            queries.insert(1, _pb_query(options.board or 1))
        yield from filter(self._reply, queries * 2)  # a board that sleeps may miss the first
        if "pb" in self._protocols and not options.board:
            others = [query for query in map(_pb_query, _BOARDS[1:]) if self._reply(query)]
            if len(others) > 1:
                boards = ", ".join(str(query.board) for query in others)
                raise InputError(f"{self.name} has the boards {boards}. Choose one, as board = N in a bench file.")
            for query in others:
                self._notes.append(f"board {query.board} is the only one that answers, so it is the one that is read.")
                yield query
        self._patience_s = _SLOW_S
        yield from filter(self._reply, queries[:2])

    def _reply(self, query: _Query) -> Reading | None:
        return next(iter(self._ask(query.request, query.scan)), None)

    def _ask_configuration(self) -> Configuration | None:
        if not (board := self._query.board):
            return None
        return next(iter(self._ask(pb.request(board, pb.SETTINGS), partial(pb.scan_settings, board))), None)

    def _read(self) -> Reading | None:
        """A reply with a surprise in it is asked for again."""
        for again in (False, True):
            if not (reading := self._reply(self._query)):
                return None
            earlier = [each for each in (self._believed, self._latest) if each]
            before, self._before, self._latest = self._before, self._latest, reading
            for other in earlier:
                # A current may truly differ in every reply, so the second one stands.
                steady = again or not abs(reading.current_a - other.current_a) > _JUMP_A
                if steady and reading.is_confirmed_by(other, before if other is self._before else None):
                    self._believed = reading
                    return reading
            self.collector.counts["unconfirmed"] += 1
        return None

    def _compare(self, reading: Reading, configured: Configuration | None) -> None:
        if configured and configured.series > len(reading.cells_v):
            self._warn_once(
                f"the board is set to {configured.series} cells, but reports {len(reading.cells_v)}. "
                "Check its sense wires."
            )
        if configured and abs(configured.capacity_ah - self._pack_ah) > 0.25 * self._pack_ah:
            self._warn_once(
                f"the board is set to {configured.capacity_ah:g} Ah, but the cell and `parallel` make "
                f"{self._pack_ah:.4g} Ah. The SOC of one or the other will be wrong."
            )

    def _poll(self) -> None:
        if not (reading := self._read()):
            return
        collector, current_a = self.collector, reading.current_a
        current_a = round(current_a * self._unit_a / self._query.unit_a if self._unit_a else current_a, 6)
        self._take_cell_count(len(reading.cells_v))
        self._take_switches(reading.switches)
        self._take_soc(reading.soc)
        self._warn_once(reading.note)
        if abs(reading.pack_v - sum(reading.cells_v)) > 1.0:
            self._warn_once("the board's cells do not add up to its pack voltage. Check its sense wires.")
        if math.isfinite(reading.remaining_ah):
            self._take_charge(current_a, reading.remaining_ah)
        collector.put("current", 0, current_a)
        for number, voltage_v in enumerate(reading.cells_v):
            collector.put("voltage", number, voltage_v)
        for number, socket in enumerate(self._probes):
            if socket < len(reading.temperatures_c):
                collector.put("temperature", number, reading.temperatures_c[socket])


class JkBench(BoardBench):
    """A JK BMS board on its UART or RS485 port, as jk:PORT."""

    Options = JkOptions

    def _open_source(self, options: JkOptions) -> Source:
        return _Jk(options, self._pack_ah)
