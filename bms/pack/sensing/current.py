"""What the pack's current should be, by the cell file and by the last command."""

import math
from typing import Literal

from bms.pack.kernels.current import NEAR_CEILING_V, Current
from bms.pack.sensing.channels import Channels
from cells import Cell
from hal import BenchInfo, Command, Contactor, Mode

Direction = Literal["discharge", "charge"]


def prepare(current: Current, cell: Cell, bench: BenchInfo) -> None:
    limits, current.measured, current.one_c_a = cell.limits, bench.measures_current, cell.capacity_ah * bench.parallel
    current.widest_a = 10 * bench.parallel * max(limits.max_discharge_a, limits.max_charge_a, cell.capacity_ah)
    current.empty_v, current.full_v = limits.empty_voltage_v, limits.full_voltage_v
    current.commanded_a = current.commanded_then_a = current.reach_a = current.hold_v = math.nan
    current.fresh_a = current.held_a = current.seen_s = current.error_a = math.nan


def expect(current: Current, command: Command, voltages: Channels) -> bool:
    """Note the command that the next sample will show. Returns whether what it causes depends on the voltages."""
    mode, value, max_discharge_a, max_charge_a, ceiling_v = command.setpoint
    holds = mode is Mode.VOLTAGE
    current.may_charge, current.hold_v = max_charge_a > 0, value if holds else math.nan
    if mode is Mode.CURRENT:
        current.reach_a = 1.1 * value  # a tenth over leaves room for a sensor's gain error
    else:
        current.reach_a = math.nan if holds else math.copysign(math.inf, value) if mode is Mode.POWER else 0.0
    if command.contactor is not Contactor.CLOSED or mode is Mode.OFF:
        current.commanded_a = 0.0
    elif holds or (value < 0 and voltages.highest.value > ceiling_v - NEAR_CEILING_V):
        current.commanded_a = math.nan
    else:
        asked_a = value / float(voltages.held.sum()) if mode is Mode.POWER else value
        current.commanded_a = min(max(asked_a, -max_charge_a), max_discharge_a)
    return mode is Mode.POWER or (value < 0 and ceiling_v < math.inf)
