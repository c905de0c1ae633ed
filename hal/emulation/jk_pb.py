"""Answers as a board of JK's PB series does on RS485: with a block for a trigger, or with Modbus registers."""

import math
import re
from typing import Any

from hal.devices.jk import pb
from hal.devices.jk.bench import JkOptions
from hal.emulation.board_protocol import NAME, BoardProtocol, alarm_bits
from hal.emulation.board_state import BoardState, extremes

_BLOCKS = {block.trigger: block for block in (pb.STATUS, pb.SETTINGS, pb.IDENTITY)}
_SWITCHES = {pb.SETTINGS.base + pb.SETTINGS.layout.fields[f"{way}_enabled"].at: way for way in ("charge", "discharge")}
_WITH_DATA = 0x0F, pb.WRITE_REGISTERS  # these functions end in a count of bytes, and those bytes
_BAD_FUNCTION, _BAD_ADDRESS, _BAD_VALUE = 1, 2, 3  # Modbus's exceptions
_MOST_REGISTERS = 125
_BLEEDING = 2
_ALARMS = {
    "over-voltage": "cell over-voltage",
    "under-voltage": "cell under-voltage",
    "over-temperature": "over-temperature in discharge",
    "hot-charge": "over-temperature in charge",
    **dict.fromkeys(("under-temperature", "cold-charge"), "under-temperature in charge"),
    "charge-over-current": "charge over-current",
    "discharge-over-current": "discharge over-current",
    "implausible-voltage": "a sense wire's resistance",
    "stale-current": "a current sensor fault",
    **dict.fromkeys(("welded-contactor", "contactor-open"), "a discharge MOSFET fault"),
    "precharge-failed": "a discharge that failed to start",
}


class JkPbProtocol(BoardProtocol):
    title = "JK"
    commands = *_BLOCKS, pb.READ_REGISTERS, pb.WRITE_REGISTERS
    _most_cells, _socket_range = 32, (2, len(pb.PROBE_BITS))

    def __init__(self, state: BoardState, options: JkOptions) -> None:
        super().__init__(state, options)
        self._board, self._unit_a = options.board or 1, options.current_unit_a or pb.UNIT_A
        self._start = re.compile(re.escape(bytes([self._board])) + b"[\x01-\x10]")

    def _request_at(self, stream: bytes) -> bytes | None:
        if len(stream) < pb.HEAD.size + 2:
            return None
        request = pb.with_crc(stream[: pb.HEAD.size + (1 + stream[pb.HEAD.size] if stream[1] in _WITH_DATA else 0)])
        return request if stream.startswith(request) else None

    def command(self, request: bytes) -> int:
        _, function, first, _ = pb.HEAD.unpack_from(request)
        return int(first if function == pb.WRITE_REGISTERS and first in _BLOCKS else function)

    def answer(self, request: bytes) -> list[bytes]:
        _, function, first, count = pb.HEAD.unpack_from(request)
        if function == pb.READ_REGISTERS:
            return [self._read(first, count)]
        if function != pb.WRITE_REGISTERS:
            return [self._refusal(function, _BAD_FUNCTION)]
        data, acknowledgement = request[pb.HEAD.size + 1 : -2], pb.with_crc(request[: pb.HEAD.size])
        if first in _BLOCKS and count == 1:
            return [pb.frame(_BLOCKS[first], self._fields(_BLOCKS[first], "<")), acknowledgement]
        if first not in _SWITCHES:
            return [self._refusal(function, _BAD_ADDRESS)]
        if (count, len(data)) != (2, 4) or int.from_bytes(data) > 1:
            return [self._refusal(function, _BAD_VALUE)]
        self._state.switch(_SWITCHES[first], any(data))
        return [acknowledgement]

    def _read(self, first: int, count: int) -> bytes:
        if not 1 <= count <= _MOST_REGISTERS:
            return self._refusal(pb.READ_REGISTERS, _BAD_VALUE)
        for block in _BLOCKS.values():
            if 0 <= (at := first - block.base) <= block.layout.size - 2 * count:
                data = self._fields(block, ">", range(at, at + 2 * count))[at : at + 2 * count]
                return pb.with_crc(bytes([self._board, pb.READ_REGISTERS, len(data)]) + data)
        return self._refusal(pb.READ_REGISTERS, _BAD_ADDRESS)

    def _refusal(self, function: int, exception: int) -> bytes:
        return pb.with_crc(bytes([self._board, function | 0x80, exception]))

    def _fields(self, block: pb.Block, order: str, wanted: range = range(pb.SIZE)) -> bytes:
        """Only the wanted bytes are filled, so that a value that is unknown holds back no other register."""
        values = self._status() if block is pb.STATUS else self._settings()
        asked = {
            name: values[name]
            for name, field in block.layout.fields.items()
            if field.at < wanted.stop and field.at + field.width * (field.length or 1) > wanted.start
        }
        return self._pack(block.layout, asked, order)

    def _status(self) -> dict[str, Any]:
        state, report = self._state, self._state.report
        cells_mv, charge_ma = [1000 * each for each in state.inputs_v], -report.current_a / self._unit_a
        highest, lowest = extremes(cells_mv, state.wired)
        probes_c = state.sockets_c(self._sockets) + [math.nan] * (len(pb.PROBE_BITS) - self._sockets)
        alarms = alarm_bits(report.trips, _ALARMS, pb.ALARMS, "an internal link fault")
        return {
            "cells_mv": cells_mv,
            "cells_present": 2**state.inputs - 1,
            "mean_mv": sum(cells_mv) / len(state.wired),
            "spread_mv": cells_mv[highest] - cells_mv[lowest],
            "highest_and_lowest": (highest, lowest),
            "mosfet_c": report.hottest_c,
            "pack_mv": 1000 * report.voltage_v,
            "power_mw": abs(float(report.voltage_v) * float(charge_ma)),
            "charge_ma": charge_ma,
            "temperatures_1_2_c": probes_c[:2],
            "alarms": alarms | alarm_bits(report.warnings, _ALARMS, pb.ALARMS),
            "balancing": _BLEEDING * bool(state.balancing_bits),
            "soc_pct": 100 * state.soc,
            "remaining_mah": 1000 * state.soc * state.full_ah,
            "full_mah": 1000 * state.full_ah,
            "soh_pct": 100 * min(report.capacity, 1.0),
            "charge_switch": state.switches.charge,
            "discharge_switch": state.switches.discharge,
            "sensors_present": sum(1 << bit for bit in (0, 3, *pb.PROBE_BITS[: self._sockets])),
            "temperature_3_c": report.hottest_c,
            "temperatures_4_5_c": probes_c[2:],
        }

    def _settings(self) -> dict[str, Any]:
        state, limits = self._state, self._state.limits
        released = "cell_low_v", "cell_high_v", "charge_hot_c", "discharge_hot_c", "charge_cold_c"
        full_v, empty_v = state.cell.limits.full_voltage_v, state.cell.limits.empty_voltage_v
        return {
            **limits,
            **{name: [limits[name]] * 2 for name in released},
            **{f"{way}_enabled": on for way, on in state.enabled.items()},
            "full_and_empty_v": (full_v, empty_v),
            "charge_and_float_v": (full_v, full_v),
            "series": state.inputs,
            "balancing_enabled": state.pack.balancing,
            "capacity_mah": 1000 * state.capacity_ah,
            "board": self._board,
            "model": NAME,
            "hardware": b"15A",
            "firmware": b"15.00",
            "serial": NAME + b"-%d" % self._board,
        }
