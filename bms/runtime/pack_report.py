"""Gathers what the pack manager tells others."""

import math

import numpy as np

from bms.pack.contactor import State
from bms.pack.limits import Limits
from bms.pack.manager import PackManager, Status
from hal.broadcast.report import PackReport


def pack_report(manager: PackManager, status: Status, limits: Limits) -> PackReport:
    sensors, series, stale_s = manager.sensors, manager.bench.series, manager.bench.stale_after_s
    voltage_v = np.where(sensors.voltages.ages_s(status.time_s) <= stale_s, sensors.voltages.held, math.nan)
    heat_known = sensors.temperatures.oldest[0] <= sensors.temperature_stale_after_s
    return PackReport(
        status.state.value,
        manager.protection.trips,
        status.warnings,
        float(voltage_v.sum()),
        status.current_a if sensors.current.age_s <= stale_s else math.nan,
        status.soc,
        1 / float(manager.health.cells["inverse_capacity"].max()),
        status.energy_wh,
        *((status.coldest_c, status.hottest_c) if heat_known else (math.nan, math.nan)),
        *limits,
        series * manager.power_limits.lowest_v,
        manager.power_limits.charge_voltage_v(sensors),
        voltage_v,
        status.estimates[0].soc,
        status.estimates[0].soc_std,
        sensors.temperatures.held.copy() if heat_known else np.full(manager.bench.sensors, math.nan),
        manager.cell.capacity_ah * manager.bench.parallel,
        status.state is State.RUN if sensors.contactor_closed is None else sensors.contactor_closed,
        np.zeros(series, bool) if sensors.bleed_a is None else sensors.bleed_a > 0,
    )
