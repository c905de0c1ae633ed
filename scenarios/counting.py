"""Counts a run's charge and energy, as a cycler does."""

import math
from dataclasses import dataclass

import numpy as np

from hal.segments import Trace


@dataclass
class ChargeCounter:
    """The pack's net discharge up to `time_s`, and the rates that hold from then until the next sample."""

    coulombic_efficiency: float
    time_s: float = math.nan
    charge_ah: float = 0.0
    stored_ah: float = 0.0  # likewise, less what charging loses
    energy_wh: float = 0.0
    current_a: float = 0.0
    stored_a: float = 0.0
    power_w: float = 0.0

    def take(self, time_s: float, current_a: float, string_v: float) -> None:
        """Without a reading, the last one holds."""
        if (dt_s := time_s - self.time_s) > 0:
            self.charge_ah += self.current_a * dt_s / 3600
            self.stored_ah += self.stored_a * dt_s / 3600
            self.energy_wh += self.power_w * dt_s / 3600
        self.time_s = time_s
        if math.isfinite(current_a):
            self.current_a = current_a
            self.stored_a = current_a if current_a > 0 else current_a * self.coulombic_efficiency
            if math.isfinite(string_v):
                self.power_w = current_a * string_v

    def take_trace(self, trace: Trace) -> None:
        """The last sample's period is divided, so its means take the place of that sample's readings."""
        hours = (trace.time_s[-1] - trace.time_s[0]) / 3600
        self.current_a, self.stored_a, self.power_w = (float(each / hours) for each in self.totals(trace))

    def totals(self, trace: Trace) -> tuple[float, float, float]:
        """A trace's charge and stored charge in Ah, and its energy in Wh."""
        charge_as, energy_j = trace.moved()
        stored_as = np.where(charge_as > 0, charge_as, charge_as * self.coulombic_efficiency)
        return float(charge_as.sum() / 3600), float(stored_as.sum() / 3600), float(energy_j.sum() / 3600)
