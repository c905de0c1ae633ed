"""What passes between a bench and its user: samples up, commands down."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from cells.support.arrays import Flags, Floats


@dataclass(slots=True)
class Sample:
    """What was measured at one time. Its current holds until the next sample.

    A reading that is missing, or not new since the last sample, is NaN. One beyond its sensor's range is infinite.
    """

    time_s: float
    current_a: float  # the pack's, positive on discharge
    voltage_v: Floats  # one for each series group
    temperature_c: Floats  # one for each sensor
    bleed_a: Floats | None = None  # drawn from each group by its balancing resistor
    contactor_closed: bool | None = None  # the contactor's own feedback, where there is any
    notes: tuple[str, ...] = ()  # news of the bench or its link, for the record
    charge_allowed: bool | None = None  # whether a board's own charge switch is on, where it says
    discharge_allowed: bool | None = None  # likewise its discharge switch
    unwatched_cells: bool = False  # the device has lately reported more cells than `voltage_v` holds


class Mode(IntEnum):
    OFF = 0
    CURRENT = 1  # the pack's amps, positive on discharge
    POWER = 2  # the pack's watts, positive on discharge
    VOLTAGE = 3  # the highest cell's volts


class Contactor(IntEnum):
    OPEN = 0
    PRECHARGE = 1
    CLOSED = 2


class Setpoint(NamedTuple):
    """What the supply and load are to do, and the bounds to keep while doing it."""

    mode: Mode = Mode.OFF
    value: float = 0.0
    max_discharge_a: float = math.inf
    max_charge_a: float = math.inf
    ceiling_v: float = math.inf  # a charge is cut back to keep every cell at or below this

    def is_sound(self) -> bool:
        return math.isfinite(self.value) and self.max_discharge_a >= 0 and self.max_charge_a >= 0 and self.ceiling_v > 0


class Command(NamedTuple):
    """With no arguments, the safe state: no current, contactor open, no balancing."""

    setpoint: Setpoint = Setpoint()
    contactor: Contactor = Contactor.OPEN
    balancing: Flags | None = None
