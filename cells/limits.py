"""What a cell may be put through."""

import math
from typing import Self

from pydantic import Field, model_validator

from cells.support.errors import InputError, unknown
from cells.support.settings import Amps, Celsius, Settings, Volts


class Limits(Settings):
    """One cell's limits. Both currents are magnitudes."""

    min_voltage_v: Volts = Field(gt=0)
    max_voltage_v: Volts
    charge_voltage_v: Volts | None = None  # where a charge ends, if that is below the maximum
    cut_off_voltage_v: Volts | None = None  # where a discharge ends, if that is above the minimum
    max_discharge_a: Amps = Field(gt=0)
    max_charge_a: Amps = Field(gt=0)
    min_temperature_c: Celsius
    max_temperature_c: Celsius
    min_charge_temperature_c: Celsius | None = None
    max_charge_temperature_c: Celsius | None = None
    inferred: tuple[str, ...] = ()  # the keys above that are only guessed, or the extremes seen in a fit's logs

    @property
    def full_voltage_v(self) -> float:
        return self.charge_voltage_v or self.max_voltage_v

    @property
    def empty_voltage_v(self) -> float:
        return self.cut_off_voltage_v or self.min_voltage_v

    @property
    def plausible_v(self) -> tuple[float, float]:
        """Outside this, a voltage is not one such cell's."""
        return 0.5 * self.min_voltage_v, 1.25 * self.max_voltage_v

    @property
    def working_range_c(self) -> tuple[float, float]:
        """An end that was only inferred is open."""
        return (
            -math.inf if "min_temperature_c" in self.inferred else self.min_temperature_c,
            math.inf if "max_temperature_c" in self.inferred else self.max_temperature_c,
        )

    @property
    def charging_range_c(self) -> tuple[float, float]:
        low_c, high_c, working_c = self.min_charge_temperature_c, self.max_charge_temperature_c, self.working_range_c
        return working_c[0] if low_c is None else low_c, working_c[1] if high_c is None else high_c

    @model_validator(mode="after")
    def _check(self) -> Self:
        for low, high in (
            ("min_voltage_v", "max_voltage_v"),
            ("min_voltage_v", "charge_voltage_v"),
            ("charge_voltage_v", "max_voltage_v"),
            ("min_voltage_v", "cut_off_voltage_v"),
            ("cut_off_voltage_v", "charge_voltage_v"),
            ("cut_off_voltage_v", "max_voltage_v"),
            ("min_temperature_c", "max_temperature_c"),
            ("min_charge_temperature_c", "max_charge_temperature_c"),
        ):
            lower, upper = getattr(self, low), getattr(self, high)
            if lower is not None and upper is not None and lower > upper:
                raise InputError(f"{low}, {lower:g}, is above {high}, {upper:g}.")
        for name in self.inferred:
            if name not in type(self).model_fields:
                raise unknown("inferred limit", name, type(self).model_fields)
        return self
