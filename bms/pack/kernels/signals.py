"""The signals that the protection rules watch, where they are not simply a reading."""

import math

from bms.pack.kernels.sensing import Sensed
from bms.pack.kernels.structs import Finding, Struct, struct
from cells.support.jit import large_subroutine


@struct
class Signals(Struct):
    # The limits that last went out on the bus, or NaN:
    sent_discharge_a: float
    sent_charge_a: float
    # From `derive`:
    discharge_a: Finding
    charge_a: Finding
    hottest_charging_c: Finding
    coldest_charging_c: Finding
    spread_v: Finding
    silence_s: Finding
    current_age_s: Finding
    unexpected_a: Finding  # how far the reading lies outside all that the last command could have caused
    shortfall_a: Finding  # how far it falls short of half the commanded current
    missing: Finding
    over_limit_a: Finding
    # From the sample's flags and the pack's state, which only Python has:
    unwatched_cells: Finding
    welded: Finding
    left_open: Finding
    precharging_s: Finding


@large_subroutine
def derive(signals: Signals, now: Sensed) -> None:
    volts, heat, current = now.voltages, now.temperatures, now.current
    held_a, reach_a = current.held_a, current.reach_a
    signals.discharge_a.value = max(held_a, current.flowing_a)
    signals.charge_a.value = -min(held_a, current.flowing_a)
    hottest, coldest = signals.hottest_charging_c, signals.coldest_charging_c
    hottest.value, hottest.channel = heat.highest.value if current.charging else -math.inf, heat.highest.channel
    coldest.value, coldest.channel = heat.lowest.value if current.charging else math.inf, heat.lowest.channel
    signals.spread_v.value, signals.spread_v.channel = volts.highest.value - volts.lowest.value, volts.lowest.channel
    signals.silence_s.value, signals.current_age_s.value = now.silence_s, current.age_s
    excess_a = 0.0 if math.isnan(reach_a) else max(held_a - max(reach_a, 0.0), min(reach_a, 0.0) - held_a)
    signals.unexpected_a.value = excess_a if current.age_s <= now.stale_after_s else math.nan
    signals.shortfall_a.value = 0.0 if math.isnan(current.commanded_a) else abs(current.commanded_a) / 2 - abs(held_a)
    signals.missing.value = current.missing
    # A twentieth over leaves room for the other device's sensor.
    over_a = max(held_a - 1.05 * signals.sent_discharge_a, -held_a - 1.05 * signals.sent_charge_a)
    signals.over_limit_a.value = 0.0 if math.isnan(signals.sent_charge_a) else over_a
