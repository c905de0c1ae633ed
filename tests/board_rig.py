"""The product's emulated boards: as they are, and made to misbehave for the tests of the readers."""

import dataclasses
from contextlib import contextmanager
from functools import partial

import numpy as np
from emulators import Battery, on_pty
from support import linear_cell

import hal
from hal.broadcast.report import PackReport
from hal.emulation.board_state import BoardState
from hal.emulation.boards import board_emulator
from hal.emulation.daly import DalyProtocol
from hal.emulation.jbd import JbdProtocol
from hal.emulation.jk_pb import JkPbProtocol
from hal.emulation.jk_uart import JkUartProtocol
from hal.registry import bench_options

CELL = linear_cell()
JK_PASSWORD = b"s3cr3tpass"
PROTOCOLS = {"jbd": JbdProtocol, "daly": DalyProtocol, "jk": JkUartProtocol, "jk-pb": JkPbProtocol}
_REPORTED = {field.name for field in dataclasses.fields(PackReport)}


def pack_report(cell_voltage_v=(3.3,) * 4, temperature_c=(25,), bleeding=(), **changes):
    """Of a healthy pack at rest, but for the changes. `bleeding` has cells' numbers."""
    volts, heat_c = np.array(cell_voltage_v, float), np.array(temperature_c, float)
    usual = dict.fromkeys(_REPORTED, 1.0) | {"state": "run", "trips": (), "warnings": (), "contactor_closed": True}
    usual |= {"voltage_v": sum(volts.tolist()), "current_a": 0.0, "soc": 0.5, "capacity_ah": 2.0}
    usual |= {"cell_voltage_v": volts, "temperature_c": heat_c, "coldest_c": heat_c.min(), "hottest_c": heat_c.max()}
    return PackReport(**usual | {"balancing": np.isin(np.arange(len(volts)) + 1, bleeding)} | changes)


def pack_info(report):
    parallel = max(round(report.capacity_ah / CELL.capacity_ah), 1)
    return hal.BenchInfo("sim", len(report.cell_voltage_v), parallel, len(report.temperature_c), period_s=600)


@contextmanager
def emulated(device, report=None, faults=(), port=None, **keys):
    """Yields the open emulator, which has published the report."""
    report, emulator = report or pack_report(), board_emulator(bench_options(device, **keys)[1], port)
    try:
        emulator.open(pack_info(report), CELL)
        emulator.publish(report, faults)
        yield emulator
    finally:
        emulator.close()


class FaultyBoard:
    """Answers for `on_pty`. It has a password, and stale values in a Daly frame's spare slots.

    Its `fields` may be changed while it runs. Each replaces the value of that name in the report or in a frame.
    `silent` lists commands to ignore, and `ending` replaces JK's last tag. `heard` has all that it received.
    """

    def __init__(self, kind, battery, keys=(), **fields):
        self.battery, self.fields, self.heard = battery, fields, []
        self._options = bench_options(kind.removesuffix("-pb"), **dict(keys))[1]

        class Faulty(PROTOCOLS[kind]):
            def _pack(self, layout, values, *order):
                if "frame" in values and "cells_v" in values:
                    values = values | {"cells_v": [*values["cells_v"], 3.999, 3.999][:3]}
                return super()._pack(layout, values | fields, *order)

            def _tagged(self, *tags):
                data = super()._tagged(*tags).replace(b"\xb2" + bytes(10), b"\xb2" + JK_PASSWORD)
                return data[:-2] + fields.get("ending", data[-2:])

        self._protocol = Faulty

    def __call__(self, received):
        self.heard += [received] * bool(received)
        reported = {"cell_voltage_v": self.battery.voltages_v(), "current_a": self.battery.current_a()}
        report = pack_report(**reported | {key: value for key, value in self.fields.copy().items() if key in _REPORTED})
        state = BoardState(self._options, pack_info(report), CELL)  # afresh, since the battery may gain cells
        state.update(report)
        protocol = self._protocol(state, self._options)
        asked = [
            each for each in protocol.requests(received) if protocol.command(each) not in self.fields.get("silent", ())
        ]
        return b"".join(frame for request in asked for frame in protocol.answer(request))


BOARDS = {kind: partial(FaultyBoard, kind) for kind in PROTOCOLS}


@contextmanager
def board_bench(kind, battery=None, keys=(), board_keys=(), **fields):
    """Yields a bench, and its board's fields."""
    board = FaultyBoard(kind, battery or Battery(), board_keys, **fields)
    with (
        on_pty(board) as port,
        hal.open_bench(f"{kind.removesuffix('-pb')}:{port}", period_s=0.01, **dict(keys)) as bench,
    ):
        yield bench, board.fields


def with_modbus_crc(data):
    """By long division, most significant bit first, on the mirrored bits."""
    rest = int("".join(f"{byte:08b}"[::-1] for byte in data), 2) << 16 ^ 0xFFFF << 8 * len(data)
    while rest.bit_length() > 16:
        rest ^= 0x18005 << rest.bit_length() - 17
    return data + int(f"{rest:016b}"[::-1], 2).to_bytes(2, "little")
