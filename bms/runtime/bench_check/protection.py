"""Arms a bench under test by the rules of a run, and holds each sample to the cells' limits."""

import math
from collections.abc import Mapping
from typing import Any

from bms.pack.manager import PackManager
from bms.runtime.arming import check_period, check_resting_voltage
from cells import Cell
from cells.support.files import PathLike
from hal import Bench, BenchInfo, Sample
from hal.bench import BenchOptions

_TEST_RATE = 0.1  # in C


class Tripped(Exception):
    """A reading is beyond what the cells may be put through."""


class _DeclaredBench(Bench):
    """A bench as its hello describes it."""

    def _read(self) -> None:
        return None


class CellProtection:
    """The pack manager's rules. A limit or an implausible reading trips at once, since no point comes near one."""

    def __init__(
        self, cell: Cell, info: BenchInfo, options: BenchOptions, pack: PathLike | Mapping[str, Any] | None
    ) -> None:
        _DeclaredBench(info, options).require_drivable()
        self.manager, limits = PackManager(cell, info, "coulomb", settings=pack), cell.limits
        # Half of a limit leaves room for the wider bounds that some points send.
        cell_a = min(_TEST_RATE * cell.capacity_ah, limits.max_discharge_a / 2, limits.max_charge_a / 2)
        self.test_a = info.parallel * cell_a
        list(check_period(self.manager, self.test_a, refuse=True))
        PackManager(cell, info, "coulomb", settings=pack).warm_up()  # nothing may compile while current flows

    def warnings(self) -> list[str]:
        return list(check_resting_voltage(self.manager, math.nan, refuse=True))

    def take(self, sample: Sample) -> None:
        manager = self.manager
        manager.protect(sample)
        manager.events.clear()
        for monitor in manager.protection.monitors:
            at_once = monitor.rule.of_a_limit or not manager.sensors.complete
            if monitor.tripped or (at_once and monitor.beyond_trip_level):
                volts, heat = manager.sensors.voltages, manager.sensors.temperatures
                hottest = f" and {heat.lowest[0]:.1f} to {heat.highest[0]:.1f} °C" if manager.bench.sensors else ""
                raise Tripped(
                    f"protection tripped on {monitor.rule.name}, at {sample.current_a:.3g} A, "
                    f"{volts.lowest[0]:.3f} to {volts.highest[0]:.3f} V{hottest}"
                )
