"""What a BMS tells others of its pack."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from cells.support.arrays import Flags, Floats


@dataclass(frozen=True)
class PackReport:
    """What is not known is NaN. Current is positive on discharge, and limits are magnitudes.

    An emulated device's report has its sensors' own readings, faults and all. One beyond their range is infinite.
    """

    state: str
    trips: tuple[str, ...]
    warnings: tuple[str, ...]
    voltage_v: float
    current_a: float
    soc: float
    capacity: float  # the weakest cell's, as a share of nominal
    energy_wh: float
    coldest_c: float
    hottest_c: float
    discharge_limit_a: float
    charge_limit_a: float
    discharge_limit_w: float
    charge_limit_w: float
    discharge_limit_v: float
    charge_limit_v: float
    cell_voltage_v: Floats
    cell_soc: Floats
    cell_soc_std: Floats
    temperature_c: Floats  # each sensor's
    capacity_ah: float  # the pack's, when new
    contactor_closed: bool
    balancing: Flags  # whether each cell bleeds

    def with_zero_limits(self, ways: Iterable[str] = ("discharge", "charge")) -> Self:
        """The same, but allowing no current or power in these directions."""
        zeros: dict[str, Any] = {f"{way}_limit_{unit}": 0.0 for way in ways for unit in "aw"}
        return replace(self, **zeros)
