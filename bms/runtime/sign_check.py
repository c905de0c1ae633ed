"""Confirms with a small current that a user's mapping has the current's sign right."""

import math

from bms.pack.manager import Status
from cells import Cell, InputError
from hal import BenchError, BenchInfo, Mode, Setpoint

_AGREEING_SAMPLES = 2


class SignCheck:
    def __init__(self, cell: Cell, bench: BenchInfo, resting: Status) -> None:
        nearly_empty = resting.lowest_v < float(cell.ocv_v(0.05))
        discharge = bench.discharges and not (nearly_empty and bench.charges)
        most_a = cell.limits.max_discharge_a if discharge else cell.limits.max_charge_a
        self._asked_a = (1 if discharge else -1) * bench.parallel * min(cell.capacity_ah / 10, most_a)
        self._setpoint = Setpoint(Mode.CURRENT, self._asked_a, ceiling_v=cell.limits.full_voltage_v)
        self._resting_a, self._votes = resting.current_a, 0.0
        self._give_up_s = resting.time_s + max(5.0, 5 * bench.period_s, 2 * bench.refresh_s)

    def next(self, status: Status) -> Setpoint | None:
        """The setpoint of the check, or None once it has passed."""
        fraction = (status.current_a - self._resting_a) / self._asked_a
        self._votes = self._votes + math.copysign(1, fraction) if abs(fraction) > 0.5 else 0
        found = f"{self._asked_a:.3g} A was asked for, and {status.current_a - self._resting_a:.3g} A was measured"
        if self._votes <= -_AGREEING_SAMPLES:
            raise InputError(
                f"the current's sign is wrong: {found}. Change `positive` in the bench file, or the wiring."
            )
        if self._votes >= _AGREEING_SAMPLES and fraction < 2:
            return None
        if status.time_s > self._give_up_s:
            raise BenchError(
                f"the current's sign cannot be confirmed: {found}. Check the wiring and the current's unit."
            )
        return self._setpoint
