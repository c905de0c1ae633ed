"""Our own status frames, encoded from the DBC that describes them."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from hal.broadcast.report import PackReport
from hal.devices.dbc import load_dbc
from hal.links.can import Frame

STATES = ("standby", "precharge", "run", "fault")


@cache
def load() -> dict[str, Any]:
    return {message.name: message for message in load_dbc(Path(__file__).with_name("status.dbc")).messages}


def _frame(name: str, values: Mapping[str, float]) -> Frame:
    """A signal's highest raw value means "not known", and so does any value that it cannot hold."""
    message, raw = load()[name], {}
    for signal in message.signals:
        unknown = 2 ** (signal.length - signal.is_signed) - 1
        steps = (values.get(signal.name, 0) - signal.offset) / signal.scale
        steps = steps + 1e-6 if "Limit" in signal.name else steps + 0.5  # a limit is never rounded up
        fits = -unknown * signal.is_signed <= steps < unknown + (signal.length == 1)
        raw[signal.name] = math.floor(steps) if fits else unknown
    return Frame(message.frame_id, message.encode(raw, scaling=False, strict=False))


def frames(report: PackReport) -> list[Frame]:
    faults = {f"Trip_{name.replace('-', '_')}": 1 for name in report.trips}
    faults |= {f"Warn_{name.replace('-', '_')}": 1 for name in report.warnings}
    messages: dict[str, Mapping[str, float]] = {
        "PackState": {"State": STATES.index(report.state), **faults},
        "PackValues": {"PackVoltage": report.voltage_v, "PackCurrent": report.current_a, "PackSoc": 100 * report.soc},
        "PackCurrentLimits": {
            "DischargeCurrentLimit": report.discharge_limit_a,
            "ChargeCurrentLimit": report.charge_limit_a,
        },
        "PackPowerLimits": {"DischargePowerLimit": report.discharge_limit_w, "ChargePowerLimit": report.charge_limit_w},
        "PackCondition": {
            "Energy": report.energy_wh,
            "Capacity": 100 * report.capacity,
            "Coldest": report.coldest_c,
            "Hottest": report.hottest_c,
        },
    }
    each_cell = enumerate(zip(report.cell_voltage_v, 100 * report.cell_soc, 100 * report.cell_soc_std, strict=True), 1)
    return [_frame(name, values) for name, values in messages.items()] + [
        _frame("Cell", {"CellNumber": number, "CellVoltage": voltage_v, "CellSoc": soc, "CellSocStd": std})
        for number, (voltage_v, soc, std) in each_cell
    ]
