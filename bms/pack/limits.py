"""The current, power and charge voltage that the pack allows: its state of power."""

import math
from collections.abc import Container
from typing import NamedTuple

from pydantic import Field

from bms.pack.kernels.limits import Limiter, Way
from bms.pack.kernels.signals import Signals
from bms.pack.sensing.current import Direction
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.errors import InputError
from cells.support.settings import Amps, Seconds, Settings, Volts
from hal import BenchInfo

_STOP_RATE, _RESUME_RATE, _RECOVERY_RATE = 1 / 100, 1 / 5, 1 / 10  # C-rates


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

    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self.limits = None

    @property
    def limits(self) -> Limits | None:
        return self._limits

    @limits.setter
    def limits(self, sent: Limits | None) -> None:
        self._limits = sent
        self._signals.sent_discharge_a, self._signals.sent_charge_a = sent[:2] if sent else (math.nan, math.nan)

    @property
    def allow_current(self) -> bool:
        return self.limits is not None and any(self.limits)


class PowerLimits:
    """The most that can flow for the whole horizon. `warnings` names the settings that had to be capped."""

    def __init__(self, cell: Cell, bench: BenchInfo, settings: LimitSettings) -> None:
        limits, self._series = cell.limits, bench.series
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
        out_a, in_a = capped("max_discharge_a", limits.max_discharge_a), capped("max_charge_a", limits.max_charge_a)
        self._recovery_a = min(_RECOVERY_RATE * cell.capacity_ah, in_a)
        self.limiter = Limiter(
            horizon_s=settings.horizon_s,
            k_per_w=settings.horizon_s / cell.thermal.heat_capacity_j_per_k if cell.thermal else 0.0,
            parallel=bench.parallel,
            discharge=_way(1.0, out_a, self.lowest_v, limits.working_range_c, cell.capacity_ah),
            charge=_way(-1.0, in_a, self.highest_v, limits.charging_range_c, cell.capacity_ah),
        )
        self._discharge, self._charge = self.limiter.discharge, self.limiter.charge

    def permit(self, connected: bool, sensors: Sensors, forbidden: Container[Direction], recovering: bool) -> None:
        """From now on, a limit is zero in a forbidden direction, and both are unless the pack is `connected`.

        A pack that is `recovering` from an under-voltage may take a small charge.
        """
        self.limiter.connected, self._charge.ceiling_a = connected, self._recovery_a if recovering else math.inf
        self._discharge.permitted = sensors.discharge_allowed and "discharge" not in forbidden
        self._charge.permitted = sensors.charge_allowed and "charge" not in forbidden

    def charge_voltage_v(self, sensors: Sensors) -> float:
        """The string's voltage when its highest cell is at the limit, for a charger that obeys nothing else."""
        volts, most_v = sensors.voltages, self._series * self.highest_v
        room_v = self.highest_v - volts.highest.value
        # Below the limit all cells rise together. Past it, only the high cell is to come down.
        string_v = float(volts.held.sum()) + room_v * (self._series if room_v > 0 else 1)
        return min(string_v, most_v) if math.isfinite(string_v) else self._series * self.lowest_v


def _way(sign: float, most_a: float, limit_v: float, range_c: tuple[float, float], capacity_ah: float) -> Way:
    stop_a, resume_a = min(_STOP_RATE * capacity_ah, most_a / 10), min(_RESUME_RATE * capacity_ah, most_a / 2)
    return Way(sign, most_a, limit_v, *range_c, stop_a, resume_a, ceiling_a=math.inf, stopped_s=math.nan)
