"""The pack's current: what was measured, beside what was commanded."""

import math
from typing import Literal

from cells import Cell
from hal import BenchInfo, Command, Contactor, Mode

Direction = Literal["discharge", "charge"]

_ERROR_MEMORY_S = 60.0
_NEAR_CEILING_V = 0.1
_LEAST_MISSED_RATE = 1 / 21  # a cheap sensor may not see a current under C/20


class Current:
    """All currents are the pack's, positive on discharge."""

    def __init__(self, cell: Cell, bench: BenchInfo) -> None:
        limits, self._measured = cell.limits, bench.measures_current
        self.one_c_a = cell.capacity_ah * bench.parallel
        self._widest_a = 10 * bench.parallel * max(limits.max_discharge_a, limits.max_charge_a, cell.capacity_ah)
        self.fresh_a = math.nan  # this sample's reading
        self.held_a = math.nan  # the last reading
        self.age_s = 0.0
        self.commanded_a = math.nan  # NaN where the bench chooses the current, as in a hold
        self.flowing_a = 0.0  # the last finite reading; or the command, if that has changed and the reading has not
        self.error_a = math.nan  # the recent mean of measured less commanded
        self.missing = 0.0  # charge commanded since any current was last seen, as a fraction of capacity
        self.charging = self.loaded = False  # by the reading or by the command, so that a dead sensor hides nothing
        self._ends_v, self._tapered = (limits.empty_voltage_v, limits.full_voltage_v), False
        self._command: Command | None = None
        self._seen_s = self._commanded_then_a = math.nan

    def expect(self, command: Command, string_v: float, highest_v: float) -> None:
        """Note the command that the next sample will show."""
        self._command = command
        mode, value, max_discharge_a, max_charge_a, ceiling_v = command.setpoint
        if command.contactor is not Contactor.CLOSED or mode is Mode.OFF:
            self.commanded_a = 0.0
        elif mode is Mode.VOLTAGE or (value < 0 and highest_v > ceiling_v - _NEAR_CEILING_V):
            self.commanded_a = math.nan
        else:
            asked_a = value / string_v if mode is Mode.POWER else value
            self.commanded_a = min(max(asked_a, -max_charge_a), max_discharge_a)

    def take(self, current_a: float, time_s: float, dt_s: float, extremes_v: tuple[float, float]) -> None:
        """`extremes_v` are the lowest and the highest cell's last voltages."""
        if abs(current_a) > self._widest_a:  # protection still acts on it, but nothing counts it
            current_a *= math.inf
        self.fresh_a, commanded_a, noticeable_a = current_a, self.commanded_a, self.one_c_a / 50
        if not math.isnan(current_a):
            if current_a != self.held_a:
                self._commanded_then_a = commanded_a
            self.held_a, self._seen_s = current_a, time_s
        elif math.isnan(self._seen_s):
            self._seen_s = time_s
        self.age_s = time_s - self._seen_s if self._measured else 0.0

        if not (math.isnan(commanded_a) or abs(commanded_a - self._commanded_then_a) <= noticeable_a):
            self.flowing_a = commanded_a
        elif math.isfinite(self.held_a):
            self.flowing_a = self.held_a
        if math.isfinite(error_a := current_a - commanded_a):
            before_a = error_a if math.isnan(self.error_a) else self.error_a
            self.error_a = before_a + (error_a - before_a) * dt_s / (dt_s + _ERROR_MEMORY_S)
        absent = self._absent(*extremes_v)
        self.missing = self.missing + abs(commanded_a) * dt_s / 3600 / self.one_c_a if absent else 0.0

        may_charge = math.isnan(commanded_a) and self._may_charge(extremes_v[1])
        self.charging = may_charge or self.held_a < -noticeable_a or commanded_a < -noticeable_a
        self.loaded = self.charging or self.held_a > noticeable_a or abs(commanded_a) > 0

    def excess_a(self) -> float:
        """How far the reading lies outside all that the last command could have caused."""
        if self._command is None or self._command.setpoint.mode is Mode.VOLTAGE:
            return 0.0
        mode, value = self._command.setpoint[:2]
        # A tenth over leaves room for a sensor's gain error.
        reach_a = 1.1 * value if mode is Mode.CURRENT else math.copysign(math.inf, value) if mode is Mode.POWER else 0.0
        return max(self.held_a - max(reach_a, 0.0), min(reach_a, 0.0) - self.held_a)

    def shortfall_a(self) -> float:
        """How far the reading falls short of half the commanded current."""
        return 0.0 if math.isnan(self.commanded_a) else abs(self.commanded_a) / 2 - abs(self.held_a)

    def _absent(self, lowest_v: float, highest_v: float) -> bool:
        """Whether a commanded current is not there, and no voltage limit of the supply or the load explains that."""
        asked_a, read_a = abs(self.commanded_a), abs(self.held_a)
        if not (asked_a > _LEAST_MISSED_RATE * self.one_c_a and read_a < min(asked_a / 10, self.one_c_a / 50)):
            self._tapered = read_a < asked_a / 2
            return False
        room_v = lowest_v - self._ends_v[0] if self.commanded_a > 0 else self._ends_v[1] - highest_v
        return not (self._tapered or room_v < _NEAR_CEILING_V)

    def _may_charge(self, highest_v: float) -> bool:
        """Whether a command that leaves the current to the bench lets it charge."""
        if self._command is None:
            return False
        mode, value, _, max_charge_a, _ = self._command.setpoint
        return max_charge_a > 0 and (mode is not Mode.VOLTAGE or value > highest_v - 0.005)
