"""Answers as a JBD (Xiaoxiang) board."""

import re

from hal.devices import jbd
from hal.devices.board_fields import Field, Layout
from hal.devices.boards import BoardOptions
from hal.emulation.board_protocol import NAME, BoardProtocol, alarm_bits
from hal.emulation.board_state import BoardState

_OPEN_SETTINGS, _CLOSE_SETTINGS, _MODEL, _TRIP_COUNTS, _SWITCHES = 0x00, 0x01, 0x05, 0xAA, 0xE1
_TEXTS = 0xA0, 0xA1, 0xA2  # the maker, the model and the bar code
_HARMLESS_WRITES = (_OPEN_SETTINGS, b"\x56\x78"), (_CLOSE_SETTINGS, b"\x00\x00"), (_CLOSE_SETTINGS, b"\x28\x28")
_DATE, _VERSION = 24 << 9 | 1 << 5 | 1, 0x10  # 1 January 2024, and 1.0
_BALANCING_ENABLED = 0x04
_WORD, _SIGNED = Field(0, "H"), Field(0, "h")
_CELSIUS, _PACK_V, _CELL_V = Field(0, "H", 1, 10, jbd.ZERO_C), Field(0, "H", per_unit=100), Field(0, "H", per_unit=1000)
_SETTINGS = {  # after each limit comes its release, which is given the same value
    **dict.fromkeys((0x10, 0x11), Layout(design_capacity=_WORD)),
    **dict.fromkeys((0x18, 0x19), Layout(charge_hot_c=_CELSIUS)),
    **dict.fromkeys((0x1A, 0x1B), Layout(charge_cold_c=_CELSIUS)),
    **dict.fromkeys((0x1C, 0x1D), Layout(discharge_hot_c=_CELSIUS)),
    **dict.fromkeys((0x1E, 0x1F), Layout(discharge_cold_c=_CELSIUS)),
    **dict.fromkeys((0x20, 0x21), Layout(pack_high_v=_PACK_V)),
    **dict.fromkeys((0x22, 0x23), Layout(pack_low_v=_PACK_V)),
    **dict.fromkeys((0x24, 0x25), Layout(cell_high_v=_CELL_V)),
    **dict.fromkeys((0x26, 0x27), Layout(cell_low_v=_CELL_V)),
    0x28: Layout(most_charge=_SIGNED),
    0x29: Layout(most_discharge=_SIGNED),
    0x2D: Layout(functions=_WORD),
    0x2F: Layout(series=_WORD),
}
_PROTECTIONS = {
    "charge-over-current": "charge over-current",
    "discharge-over-current": "discharge over-current",
    "over-voltage": "cell over-voltage",
    "under-voltage": "cell under-voltage",
    "hot-charge": "over-temperature in charge",
    "cold-charge": "under-temperature in charge",
    "over-temperature": "over-temperature in discharge",
    "under-temperature": "under-temperature in discharge",
}
# They are counted in the order above, after short circuits and before the pack's own voltage.
_COUNT_FIELDS = Layout(22, trip_counts=Field(2, "H", len(_PROTECTIONS)))


class JbdProtocol(BoardProtocol):
    title = "JBD"
    commands = (
        jbd.BASICS,
        jbd.CELLS,
        _MODEL,
        _OPEN_SETTINGS,
        _CLOSE_SETTINGS,
        _SWITCHES,
        _TRIP_COUNTS,
        *_TEXTS,
        *_SETTINGS,
    )
    checksum_at = -2
    _most_cells, _socket_range = 32, (0, 8)
    _start = re.compile(bytes([jbd.START]))

    def __init__(self, state: BoardState, options: BoardOptions) -> None:
        super().__init__(state, options)
        stated_a = options.current_unit_a
        self._coarse = state.capacity_ah >= 0xFFFF * jbd.UNIT and stated_a in (None, jbd.COARSE_UNIT)
        self._unit_ah = jbd.COARSE_UNIT if self._coarse else jbd.UNIT
        self._unit_a = stated_a or self._unit_ah

    def _request_at(self, stream: bytes) -> bytes | None:
        if len(stream) < 4 or stream[1] not in (jbd.READ, jbd.WRITE):
            return None
        request = jbd.frame(stream[1], stream[2], stream[4 : 4 + stream[3]])
        return request if stream.startswith(request) else None

    def command(self, request: bytes) -> int:
        return request[2]

    def answer(self, request: bytes) -> list[bytes]:
        register = self.command(request)
        data = self._read(register) if request[1] == jbd.READ else self._write(register, request[4:-3])
        return [jbd.frame(register, jbd.REFUSED) if data is None else jbd.frame(register, jbd.GOOD, data)]

    def _read(self, register: int) -> bytes | None:
        if register == jbd.BASICS:
            return self._basics()
        if register == jbd.CELLS:
            return self._pack(jbd.CELL_FIELDS, {"cells_v": self._state.inputs_v})
        if register == _TRIP_COUNTS:
            return self._pack(_COUNT_FIELDS, {"trip_counts": [self._state.trip_counts[each] for each in _PROTECTIONS]})
        if register in _SETTINGS:
            return self._pack(_SETTINGS[register], self._settings())
        if register in _TEXTS:
            return bytes([len(NAME)]) + NAME
        return NAME if register == _MODEL else None

    def _write(self, register: int, data: bytes) -> bytes | None:
        if register == _SWITCHES and len(data) == 2 and int.from_bytes(data) <= 0b11:  # a bit that is set switches off
            self._state.switch("charge", not data[1] & 1)
            self._state.switch("discharge", not data[1] & 2)
            return b""
        return b"" if (register, data) in _HARMLESS_WRITES else None

    def _basics(self) -> bytes:
        state, report, switches = self._state, self._state.report, self._state.switches
        protections = alarm_bits(report.trips, _PROTECTIONS, jbd.PROTECTIONS, "a front-end fault")
        locked = not all(state.enabled.values())
        values = {
            "pack_v": report.voltage_v,
            "current": -report.current_a / self._unit_a,
            "remaining": state.soc * state.full_ah / self._unit_ah,
            "capacity": state.full_ah / self._unit_ah,
            "date": _DATE,
            "balancing": [state.balancing_bits & 0xFFFF, state.balancing_bits >> 16],
            "protections": protections | locked << jbd.PROTECTIONS.index("a software lock"),
            "version": _VERSION,
            "soc": state.soc,
            "switches": switches.charge | switches.discharge << 1 | jbd.COARSE_FLAG * self._coarse,
            "series": state.inputs,
            "sensors": self._sockets,
            "temperatures_c": state.sockets_c(self._sockets),
        }
        return self._pack(jbd.BASIC_FIELDS, values)

    def _settings(self) -> dict[str, float]:
        state = self._state
        return state.limits | {
            "design_capacity": state.capacity_ah / self._unit_ah,
            "most_charge": state.limits["most_charge_a"] / self._unit_a,
            "most_discharge": -state.limits["most_discharge_a"] / self._unit_a,
            "functions": _BALANCING_ENABLED * state.pack.balancing,
            "series": state.inputs,
        }
