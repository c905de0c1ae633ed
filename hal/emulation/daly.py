"""Answers as a Daly board."""

import math
import re
from collections.abc import Sequence
from typing import Any

from hal.devices import daly
from hal.emulation.board_protocol import NAME, BoardProtocol
from hal.emulation.board_state import BoardState, extremes

_SWITCHES = {0xD9: "discharge", 0xDA: "charge"}
_MODEM_HOST = 0x20
_NAME_BYTES = 35
_LEVELS = {  # the bit of each warning, which Daly calls level one. The next bit is the trip's
    "over-voltage": 0,
    "under-voltage": 2,
    "hot-charge": 8,
    "cold-charge": 10,
    "over-temperature": 12,
    "under-temperature": 14,
    "charge-over-current": 16,
    "discharge-over-current": 18,
    "imbalance": 24,
}
_FAILURES = {
    "welded-contactor": 37,
    "contactor-open": 39,
    **dict.fromkeys(("implausible-voltage", "stale-voltage", "stuck-voltage"), 41),
    **dict.fromkeys(("implausible-temperature", "stale-temperature", "stuck-temperature"), 42),
    "precharge-failed": 45,
    "stale-current": 48,
}
_FRONT_END_FAILURE = 40


class DalyProtocol(BoardProtocol):
    title = "Daly"
    commands = *daly.REPLIES, *_SWITCHES
    counted = (daly.STATE,)
    _most_cells, _socket_range = 48, (1, 16)
    _start = re.compile(bytes([daly.START]))

    def __init__(self, state: BoardState, options: daly.DalyOptions) -> None:
        super().__init__(state, options)
        self._options, self._life = options, 0
        self._hosts = options.hosts + [_MODEM_HOST] * (not options.host)

    def _request_at(self, stream: bytes) -> bytes | None:
        if len(stream) < daly.SIZE or stream[1] not in self._hosts:
            return None
        request = daly.frame(stream[1], stream[2], stream[4 : daly.SIZE - 1])
        return request if stream.startswith(request) else None

    def command(self, request: bytes) -> int:
        return request[2]

    def answer(self, request: bytes) -> list[bytes]:
        command, replies = self.command(request), []
        if command in daly.REPLIES:
            replies = [self._pack(daly.REPLIES[command], values) for values in self._frames(command)]
        elif command in _SWITCHES and request[4] in (0, 1):
            self._state.switch(_SWITCHES[command], bool(request[4]))
            replies = [request[4:5]]
        return [daly.frame(self._options.number or 1, command, data) for data in replies]

    def _frames(self, command: int) -> list[dict[str, Any]]:
        state = self._state
        if command == daly.VOLTAGES:
            return _numbered(command, "cells_v", state.inputs_v)
        if command == daly.TEMPERATURES:
            return _numbered(command, "temperatures_c", state.sockets_c(self._sockets))
        if command == daly.NAME:
            return _numbered(command, "name", list(NAME.ljust(_NAME_BYTES)))
        if command == daly.VOLTAGE_RANGE:
            return [_range(state.inputs_v, state.wired, "v")]
        if command == daly.TEMPERATURE_RANGE:
            return [_range(state.sockets_c(self._sockets), state.used_sockets(self._sockets), "c")]
        if command == daly.STATE and not self.counter_frozen:
            self._life = (self._life + 1) % 256
        return [self._values()]

    def _values(self) -> dict[str, Any]:
        state, report, options = self._state, self._state.report, self._options
        believed_a = -report.current_a if options.reversed else report.current_a
        counts = believed_a / options.amps_per_count
        flow = 0 if not abs(counts) > 0.5 else daly.DISCHARGING if believed_a > 0 else daly.CHARGING
        alarms = {_LEVELS[each] for each in report.warnings + report.trips if each in _LEVELS}
        alarms |= {
            _LEVELS[each] + 1 if each in _LEVELS else _FAILURES.get(each, _FRONT_END_FAILURE) for each in report.trips
        }
        return {
            "pack_v": report.voltage_v,
            "current": counts,
            "soc": state.soc,
            "state": math.nan if math.isnan(counts) else flow,
            "charge_switch": state.switches.charge,
            "discharge_switch": state.switches.discharge,
            "life": self._life,
            "remaining_ah": state.soc * state.full_ah,
            "series": state.inputs,
            "sensors": self._sockets,
            "charger": flow == daly.CHARGING,
            "load": flow == daly.DISCHARGING,
            "balancing": state.balancing_bits.to_bytes(6, "little"),
            "alarms": sum(1 << bit for bit in alarms).to_bytes(7, "little"),
            "capacity_ah": state.capacity_ah,
            "nominal_v": state.nominal_v,
            "date": (24, 1, 1),
        }


def _numbered(command: int, name: str, values: Sequence[float]) -> list[dict[str, Any]]:
    step = daly.REPLIES[command].fields[name].length or 1
    return [{"frame": 1 + first // step, name: values[first : first + step]} for first in range(0, len(values), step)]


def _range(values: Sequence[float], among: Sequence[int], unit: str) -> dict[str, Any]:
    high, low = extremes(values, among)
    return {f"highest_{unit}": values[high], "highest": high + 1, f"lowest_{unit}": values[low], "lowest": low + 1}
