"""The current, power and charge voltage that the pack allows: its state of power."""

import math
from collections.abc import Container
from typing import NamedTuple

from pydantic import Field

from bms.pack.health import Health
from bms.pack.kernels.capability import both_limits
from bms.pack.kernels.soc_bounds import Range
from bms.pack.sensing.current import Direction
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.errors import InputError
from cells.support.settings import Amps, Seconds, Settings, Volts
from hal import BenchInfo

_DERATING_K, _RESUME_K = 5.0, 1.0
_STOP_RATE, _RESUME_RATE, _RECOVERY_RATE = 1 / 100, 1 / 5, 1 / 10  # C-rates
_RESUME_V, _HELD_WITHIN_V = 0.1, 0.02
_LEAST_STOP_S = 30.0


class Limits(NamedTuple):
    """Of the pack, as magnitudes."""

    discharge_a: float = 0.0
    charge_a: float = 0.0
    discharge_w: float = 0.0
    charge_w: float = 0.0


class LimitSettings(Settings):
    """The last four are one cell's. Left out, they are the cell file's."""

    horizon_s: Seconds = Field(default=10.0, gt=0, le=3600)
    min_voltage_v: Volts | None = Field(default=None, gt=0)
    max_voltage_v: Volts | None = Field(default=None, gt=0)
    max_discharge_a: Amps | None = Field(default=None, ge=0)
    max_charge_a: Amps | None = Field(default=None, ge=0)


class SentLimits:
    """The limits that last went out on the bus."""

    def __init__(self) -> None:
        self.limits: Limits | None = None

    @property
    def allow_current(self) -> bool:
        return self.limits is not None and any(self.limits)

    def excess_a(self, current_a: float) -> float:
        """How far a current is beyond them. A twentieth over leaves room for the other device's sensor."""
        if self.limits is None:
            return 0.0
        return max(current_a - 1.05 * self.limits.discharge_a, -current_a - 1.05 * self.limits.charge_a)


class _Hysteresis:
    """Keeps a limit that has run out at zero until there is real room again, so that a relay on it does not chatter."""

    def __init__(self, most_a: float, capacity_ah: float) -> None:
        self._stop_a = min(_STOP_RATE * capacity_ah, most_a / 10)
        self._resume_a = min(_RESUME_RATE * capacity_ah, most_a / 2)
        self._stopped_s: float | None = None

    def allows(self, limit_a: float, room_v: float, room_k: float, time_s: float) -> bool:
        if self._stopped_s is None:
            self._stopped_s = time_s if limit_a <= self._stop_a or room_v <= 0 else None
        elif time_s - self._stopped_s >= _LEAST_STOP_S and room_k >= _RESUME_K:
            # A cold cell may have room for only a small current.
            roomy = room_v > 0 if limit_a >= self._resume_a else limit_a > self._stop_a and room_v >= _RESUME_V
            self._stopped_s = None if roomy else self._stopped_s
        return self._stopped_s is None


class PowerLimits:
    """The most that can flow for the whole horizon. `warnings` names the settings that had to be capped."""

    def __init__(self, cell: Cell, bench: BenchInfo, settings: LimitSettings, health: Health) -> None:
        limits, self._health, self._series, self._parallel = cell.limits, health, bench.series, bench.parallel
        self._horizon_s = settings.horizon_s
        self._k_per_w = settings.horizon_s / cell.thermal.heat_capacity_j_per_k if cell.thermal else 0.0
        self.warnings: list[str] = []

        def capped(key: str, otherwise: float) -> float:
            given, most = getattr(settings, key), getattr(limits, key)
            if given is None:
                return otherwise
            if given < most if key.startswith("min") else given > most:
                self.warnings.append(
                    f"limits.{key} is {given:g}, beyond the {most:g} of one {cell.name} cell, so {most:g} is used. "
                    "The value is one cell's, not the pack's. To go further, change the cell file."
                )
                return float(most)
            return float(given)

        asked_v = settings.min_voltage_v or limits.empty_voltage_v, settings.max_voltage_v or limits.full_voltage_v
        self.lowest_v = capped("min_voltage_v", limits.empty_voltage_v)
        self.highest_v = capped("max_voltage_v", limits.full_voltage_v)
        if (
            not (limits.plausible_v[0] < asked_v[0] and asked_v[1] < limits.plausible_v[1])
            or self.lowest_v >= self.highest_v
        ):
            raise InputError(f"limits: {asked_v[0]:g} to {asked_v[1]:g} V is no range for one {cell.name} cell.")
        self._discharge_a = capped("max_discharge_a", limits.max_discharge_a)
        self._charge_a = capped("max_charge_a", limits.max_charge_a)
        self._recovery_a = min(_RECOVERY_RATE * cell.capacity_ah, self._charge_a)
        self._discharging_c, self._charging_c = limits.working_range_c, limits.charging_range_c
        self._discharging = _Hysteresis(self._discharge_a, cell.capacity_ah)
        self._charging = _Hysteresis(self._charge_a, cell.capacity_ah)

    def limits(self, sensors: Sensors, heat_c: Range, forbidden: Container[Direction], recovering: bool) -> Limits:
        """Zero in a forbidden direction. `heat_c` is the coldest and the hottest that a cell may be.

        A pack that is `recovering` from an under-voltage may take a small charge.
        """
        health, volts, time_s = self._health, sensors.voltages, sensors.time_s
        out_k, in_k = _room_k(heat_c, self._discharging_c), _room_k(heat_c, self._charging_c)
        most_in_a = min(self._charge_a * _derating(in_k), self._recovery_a if recovering else math.inf)
        out_a, out_v, in_a, in_v = both_limits(
            health.model,
            health.states,
            health.cells,
            self._horizon_s,
            self._k_per_w,
            (self._discharge_a * _derating(out_k), self.lowest_v),
            (-most_in_a, self.highest_v),
        )
        if not out_v:  # a cell has no estimate yet, which is no reason to start the hysteresis
            return Limits()
        # A cell held right at its voltage reads a little either side of it.
        may_discharge = self._discharging.allows(out_a, volts.lowest[0] - self.lowest_v + _HELD_WITHIN_V, out_k, time_s)
        may_charge = self._charging.allows(in_a, self.highest_v - volts.highest[0] + _HELD_WITHIN_V, in_k, time_s)
        out_a *= self._parallel * (may_discharge and sensors.discharge_allowed and "discharge" not in forbidden)
        in_a *= self._parallel * (may_charge and sensors.charge_allowed and "charge" not in forbidden)
        return Limits(out_a, in_a, out_a * out_v, in_a * in_v)

    def charge_voltage_v(self, sensors: Sensors) -> float:
        """The string's voltage when its highest cell is at the limit, for a charger that obeys nothing else."""
        volts, most_v = sensors.voltages, self._series * self.highest_v
        room_v = self.highest_v - volts.highest[0]
        # Below the limit all cells rise together. Past it, only the high cell is to come down.
        string_v = float(volts.held.sum()) + room_v * (self._series if room_v > 0 else 1)
        return min(string_v, most_v) if math.isfinite(string_v) else self._series * self.lowest_v


def _room_k(heat_c: Range, allowed_c: Range) -> float:
    """From the temperatures to the nearer end of a range. With no sensor there is nothing to go by."""
    room_k = min(heat_c[0] - allowed_c[0], allowed_c[1] - heat_c[1])
    return math.inf if math.isnan(room_k) else room_k


def _derating(room_k: float) -> float:
    """From 1 down to 0 over the last degrees of a range."""
    return min(max(room_k / _DERATING_K, 0.0), 1.0)
