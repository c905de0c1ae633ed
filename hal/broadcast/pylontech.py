"""The frames that a Pylontech battery sends to an inverter."""

import math
import struct

from hal.broadcast.report import PackReport
from hal.links.can import Frame

HIGHEST_V = 327.67  # 0x356 has 15 bits of 10 mV
_BITS = {
    "over-voltage": 1,
    "under-voltage": 2,
    "over-temperature": 3,
    "hot-charge": 3,
    "under-temperature": 4,
    "cold-charge": 4,
    "discharge-over-current": 7,
    "charge-over-current": 8,
}
_SYSTEM_ERROR = 11


def _flags(faults: tuple[str, ...]) -> int:
    return sum({1 << _BITS.get(fault, _SYSTEM_ERROR) for fault in faults})


def _s16(value: float) -> int:
    return round(min(max(value, -0x8000), 0x7FFF))


def frames(report: PackReport) -> list[Frame]:
    """The protocol cannot say "not known". So a frame that would need to is left out, and no current is allowed."""
    measured = math.isfinite(report.voltage_v + report.current_a + report.hottest_c)
    known = measured and math.isfinite(report.soc)
    # Each limit is rounded towards the safe side.
    charge, discharge = (
        _s16(math.floor(10 * amps + 1e-6)) * known for amps in (report.charge_limit_a, report.discharge_limit_a)
    )
    highest, lowest = math.floor(10 * report.charge_limit_v + 1e-6), math.ceil(10 * report.discharge_limit_v - 1e-6)
    found = [Frame(0x351, struct.pack("<HhhH", highest, charge, discharge, lowest))]
    if math.isfinite(report.soc):
        found.append(Frame(0x355, struct.pack("<HH", round(100 * report.soc), round(100 * min(report.capacity, 1)))))
    if measured:
        values = 100 * report.voltage_v, -10 * report.current_a, 10 * report.hottest_c  # it counts charge as positive
        found.append(Frame(0x356, struct.pack("<hhh", *map(_s16, values))))
    return [
        *found,
        Frame(0x359, struct.pack("<HHB2s", _flags(report.trips), _flags(report.warnings), 1, b"PN")),
        Frame(0x35C, bytes([0x80 * (charge > 0) | 0x40 * (discharge > 0), 0])),
        Frame(0x35E, b"PYLON   "),
    ]
