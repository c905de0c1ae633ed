"""Answers as a JK board does on its UART or "GPS" port."""

import math
import re
from typing import Any

from hal.devices.board_fields import Layout
from hal.devices.boards import BoardOptions
from hal.devices.jk import uart
from hal.emulation.board_protocol import NAME, BoardProtocol, alarm_bits
from hal.emulation.board_state import BoardState

_LAYOUTS = {tag: Layout(field.width, **{name: field}) for tag, (name, field) in uart.TAGS.items()}
_SWITCHES = {"charge_enabled": "charge", "discharge_enabled": "discharge"}
_COLDEST_C, _HOTTEST_C = -200, 99
_ALARMS = {
    "over-voltage": "cell over-voltage",
    "under-voltage": "cell under-voltage",
    **dict.fromkeys(("over-temperature", "hot-charge"), "battery over-temperature"),
    **dict.fromkeys(("under-temperature", "cold-charge"), "under-temperature"),
    "charge-over-current": "charge over-current",
    "discharge-over-current": "discharge over-current",
    "imbalance": "cell imbalance",
}


class JkUartProtocol(BoardProtocol):
    title = "JK"
    commands = uart.READ_ALL, uart.READ, uart.WRITE, uart.WAKE
    _most_cells, _socket_range = 32, (2, 2)
    _start = re.compile(uart.START)

    def __init__(self, state: BoardState, options: BoardOptions) -> None:
        super().__init__(state, options)
        self._unit_a = options.current_unit_a or uart.UNIT_A

    def _request_at(self, stream: bytes) -> bytes | None:
        if len(stream) < uart.HEAD.size:
            return None
        _, length, _, _, kind = uart.HEAD.unpack_from(stream)
        summed = stream[:length]
        whole = len(summed) == length > uart.HEAD.size + uart.TAIL.size and kind != uart.REPLY
        good = whole and uart.TAIL.unpack(summed[-uart.TAIL.size :]) == (uart.END,)
        return stream[: length + 2] if good and stream.startswith(uart.checksum(summed), length) else None

    def command(self, request: bytes) -> int:
        return int(uart.HEAD.unpack_from(request)[2])

    def answer(self, request: bytes) -> list[bytes]:
        command, (tag, *value) = self.command(request), request[uart.HEAD.size : -uart.TAIL.size - 2]
        name = uart.TAGS[tag][0] if tag in uart.TAGS else ""
        if command == uart.READ_ALL or (command, tag) == (uart.READ, 0):
            data = self._tagged(uart.CELLS_TAG, *uart.TAGS)
        elif command == uart.READ and (tag == uart.CELLS_TAG or tag in uart.TAGS):
            data = self._tagged(tag)
        elif command == uart.WRITE and name in _SWITCHES and value in ([0], [1]):
            self._state.switch(_SWITCHES[name], bool(value[0]))
            data = bytes([tag])
        elif command == uart.WAKE:
            data = bytes([tag])
        else:
            return []
        return [uart.frame(command, uart.FROM_BOARD, uart.REPLY, data)]

    def _tagged(self, *tags: int) -> bytes:
        values = self._readings() | self._settings()
        return b"".join(
            bytes([tag]) + (self._cells() if tag == uart.CELLS_TAG else self._pack(_LAYOUTS[tag], values))
            for tag in tags
        )

    def _cells(self) -> bytes:
        cells = enumerate(self._state.inputs_v, 1)
        data = b"".join(self._pack(uart.CELL, {"number": number, "cells_mv": 1000 * volts}) for number, volts in cells)
        return bytes([len(data)]) + data

    def _readings(self) -> dict[str, Any]:
        state, report, switches = self._state, self._state.report, self._state.switches
        first_c, second_c = state.sockets_c(self._sockets)
        alarms = alarm_bits(report.trips, _ALARMS, uart.ALARMS, "309_A protection")  # the 309 is its front end
        return {
            "mosfet_temperature": self._temperature(report.hottest_c),
            "temperature_1": self._temperature(first_c),
            "temperature_2": self._temperature(second_c),
            "pack_10mv": 100 * report.voltage_v,
            "current": self._current(report.current_a),
            "soc_pct": 100 * state.soc,
            "sensors": self._sockets,
            "series": state.inputs,
            "alarms": alarms | alarm_bits(report.warnings, _ALARMS, uart.ALARMS),
            "switches": switches.charge | switches.discharge << 1 | bool(state.balancing_bits) << 2,
            "full_ah": state.full_ah,
        }

    def _settings(self) -> dict[str, Any]:
        state, limits = self._state, self._state.limits
        return {
            **limits,
            **{f"cell_{end}_release_v": limits[f"cell_{end}_v"] for end in ("high", "low")},
            **{f"{way}_cold_release_c": limits[f"{way}_cold_c"] for way in state.enabled},
            **{name: state.enabled[way] for name, way in _SWITCHES.items()},
            "balancing_enabled": state.pack.balancing,
            "set_series": state.inputs,
            "set_capacity_ah": max(state.capacity_ah, 1),
            "board": 1,
            "chemistry": 2 if state.nominal_v < 2.8 else 0 if state.nominal_v < 3.45 else 1,
            "device": b"EMULATED",
            "date": b"2401",
            "firmware": b"11.XW_S11.00___",  # clients choose how to read by its first number
            "factory": NAME,
            "version": 1,
        }

    def _temperature(self, temperature_c: float) -> int:
        held_c = (
            _COLDEST_C
            if math.isnan(temperature_c)
            else self._held(temperature_c, _COLDEST_C, _HOTTEST_C, "temperature")
        )
        return uart.encode_temperature(held_c)

    def _current(self, current_a: float) -> float:
        if math.isnan(current_a):
            return math.nan
        size = self._held(abs(current_a) / self._unit_a, 0, uart.CHARGE_FLAG - 1, "current")
        return size | uart.CHARGE_FLAG * bool(size and current_a < 0)

    def _held(self, value: float, lowest: int, highest: int, name: str) -> int:
        """Saturates a value that has to be encoded further before it is a field's count."""
        held = round(min(max(value, lowest), highest))
        if 0.5 < abs(held - value) < math.inf:
            self.saturated.append(name)
        return held
