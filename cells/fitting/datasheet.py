"""What no lab log can tell about a cell, and the limits to fall back on without it."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from cells.fitting.lab_test import Trial
from cells.limits import Limits
from cells.support.settings import format_version
from cells.template import Rating


class Datasheet(Rating):
    format: Annotated[int, format_version(2)] = 2
    name: str | None = None
    description: str = ""
    credit: str = ""

    def complete_limits(self, slow: Sequence[Trial], dynamic: Sequence[Trial]) -> Limits:
        """The stated limits, with the extremes of the logs in place of those left out, marked as inferred."""
        trials = [*slow, *dynamic]
        voltage_v = np.concatenate([trial.voltage_v for trial in trials])
        current_a = np.concatenate([trial.current_a for trial in trials])
        temperature_c = np.concatenate([trial.temperature_c for trial in trials])
        seen = {
            "min_voltage_v": round(float(np.nanmin(voltage_v)), 2),
            "max_voltage_v": round(float(np.nanmax(voltage_v)), 2),
            "max_discharge_a": _rounded_up(current_a.max()),
            # With no charge in any log, the usual rate of the logs stands in.
            "max_charge_a": _rounded_up(max(-current_a.min(), np.median(np.abs(current_a[current_a > 0])))),
            "min_temperature_c": math.floor(temperature_c.min()),
            "max_temperature_c": math.ceil(temperature_c.max()),
        }
        if "max_voltage_v" not in self.limits:
            # A regenerative pulse may pass the voltage at which a charge ends.
            seen["charge_voltage_v"] = round(max(float(np.nanmax(trial.voltage_v)) for trial in slow or dynamic), 2)
        return self.limits_or(seen)


def _rounded_up(current_a: float) -> float:
    step = 10.0 ** (math.floor(math.log10(current_a)) - 2)
    return float(f"{math.ceil(round(current_a / step, 6)) * step:.3g}")
