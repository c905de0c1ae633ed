"""What passes between a bench and its user: samples up, commands down."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from cells.support.aliases import keyword_aliases
from cells.support.arrays import Flags, Floats


@dataclass(slots=True)
class Sample:
    """What was measured at one time. Its current holds until the next sample.

    A reading that is missing, or not new since the last sample, is NaN. One beyond its sensor's range is infinite.

    Attributes:
        time_s: On the bench's clock.
        current_a: The pack's, positive on discharge.
        voltage_v: One for each series group, (series,).
        temperature_c: One for each sensor, (sensors,).
        bleed_a: Drawn from each group by its balancing resistor, (series,).
        contactor_closed: The contactor's own feedback, where there is any.
        notes: Messages about the bench or its link, for the record.
        charge_allowed: Whether a board's own charge switch is on, where it says.
        discharge_allowed: Likewise its discharge switch.
        unwatched_cells: Whether the device has lately reported more cells than `voltage_v` holds.
        board_soc: A board's own idea of the pack's SOC, as a fraction. It is recorded and shown, and never acted on.
    """

    time_s: float
    current_a: float
    voltage_v: Floats
    temperature_c: Floats
    bleed_a: Floats | None = None
    contactor_closed: bool | None = None
    notes: tuple[str, ...] = ()
    charge_allowed: bool | None = None
    discharge_allowed: bool | None = None
    unwatched_cells: bool = False
    board_soc: float = math.nan


class Samples(NamedTuple):
    """Several samples of a recording. Each field is a `Sample`'s, with a row for each."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    bleed_a: Floats | None
    soc_ref: Floats | None  # only for the record

    def part(self, rows: slice) -> "Samples":
        return Samples._make(None if values is None else values[rows] for values in self)


class Mode(IntEnum):
    """`OFF`, `CURRENT` (the pack's A), `POWER` (the pack's W) or `VOLTAGE` (the highest cell's V)."""

    OFF = 0
    CURRENT = 1  # the pack's amps, positive on discharge
    POWER = 2  # the pack's watts, positive on discharge
    VOLTAGE = 3  # the highest cell's volts


class Contactor(IntEnum):
    """What the contactor is told to do: `OPEN`, `PRECHARGE` or `CLOSED`."""

    OPEN = 0
    PRECHARGE = 1
    CLOSED = 2


@keyword_aliases(max_cell_voltage_v="ceiling_v")
class Setpoint(NamedTuple):
    """What the supply and load are to do, and the bounds to keep while doing it.

    Attributes:
        mode: What `value` is.
        value: Amps or watts of the pack, positive on discharge, or the highest cell's volts.
        max_discharge_a: The most that the pack may give, as a magnitude.
        max_charge_a: The most that it may take, as a magnitude.
        max_cell_voltage_v: A charge is cut back to keep every cell at or below this.
        ceiling_v: The older name of `max_cell_voltage_v`.
    """

    mode: Mode = Mode.OFF
    value: float = 0.0
    max_discharge_a: float = math.inf
    max_charge_a: float = math.inf
    ceiling_v: float = math.inf

    @property
    def max_cell_voltage_v(self) -> float:
        """A charge is cut back to keep every cell at or below this."""
        return self.ceiling_v

    def is_sound(self) -> bool:
        """Whether its value is finite and none of its bounds is negative."""
        return math.isfinite(self.value) and self.max_discharge_a >= 0 and self.max_charge_a >= 0 and self.ceiling_v > 0


class Command(NamedTuple):
    """What a bench is to do until the next command. With no arguments it is the safe state.

    Attributes:
        setpoint: By default, no current.
        contactor: By default, open.
        balancing: For each series group, whether it bleeds. By default none does.
    """

    setpoint: Setpoint = Setpoint()
    contactor: Contactor = Contactor.OPEN
    balancing: Flags | None = None
