"""Sets up the check of each cell's voltage against the charge that has been counted."""

import math

import numpy as np

from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.kernels.soc_bounds import TABLE_STEP_V, ChargeCheck, SocBounds
from bms.pack.sensing.response import OcvCurve
from cells import Cell
from hal import BenchInfo

_CAPACITY_STEP = 1.05


def prepare(
    check: ChargeCheck, cell: Cell, bench: BenchInfo, curve: OcvCurve, tolerance: ToleranceSettings
) -> SocBounds:
    """Returns bounds that allow any SOC."""
    check.margin_v, check.max_resistance = tolerance.ocv_v + cell.hysteresis_v(), tolerance.max_resistance
    check.gap_s = max(120.0, 5 * bench.period_s)
    steps = math.ceil(math.log(tolerance.max_capacity / tolerance.min_capacity, _CAPACITY_STEP))
    capacities = np.geomspace(tolerance.min_capacity, tolerance.max_capacity, steps + 1)
    table = curve.soc_at_ocv(np.arange(0.0, 2 * cell.limits.max_voltage_v, TABLE_STEP_V))
    highest = np.full((bench.series, len(capacities)), math.inf)
    return SocBounds(table, 1 / capacities, -highest, highest, np.zeros(bench.series), np.zeros(bench.series))
