"""The pack's protections, with the levels that follow from a cell's limits. docs/pack.md lists them."""

import math
from collections.abc import Iterator

from bms.kernels.survey import Finding
from bms.pack.contactor import State, StateMachine
from bms.pack.guard import Rule
from bms.pack.sensors import Sensors
from cells import Cell
from hal import BenchInfo, Contactor

_NOTHING: Finding = (math.nan, 0)


def rules(cell: Cell, bench: BenchInfo, sensors: Sensors, states: StateMachine) -> Iterator[Rule]:
    yield from _cell_rules(cell, bench, sensors)
    yield from _sensor_rules(bench, sensors)
    yield from _bench_rules(cell, bench, sensors, states)


def _cell_rules(cell: Cell, bench: BenchInfo, sensors: Sensors) -> Iterator[Rule]:
    limits, volts, heat = cell.limits, sensors.voltages, sensors.temperatures
    # A charge is held at the limit and a discharge ends on it, so both levels lie a little beyond.
    for name, signal, limit_v, worse in (
        ("over-voltage", lambda: volts.highest, limits.max_voltage_v, 1),
        ("under-voltage", lambda: volts.lowest, limits.min_voltage_v, -1),
    ):
        says = "cell {channel} is at {value:.3f} V, beyond {level:.3f} V"
        yield Rule(name, signal, says, "V", limit_v + worse * 0.02, limit_v + worse * 0.05, 0.05, 2.0, worse)
    # An inferred current or temperature limit says only where the fit's logs went, so passing it just warns.
    for way, signal in (("discharge", lambda: (sensors.current_a, 0)), ("charge", lambda: (-sensors.current_a, 0))):
        limit_a = bench.parallel * getattr(limits, f"max_{way}_a")
        trip_a = None if f"max_{way}_a" in limits.inferred else 1.1 * limit_a
        says = f"the {way} current is {{value:.4g}} A, beyond {{level:.4g}} A"
        yield Rule(f"{way}-over-current", signal, says, "A", 1.03 * limit_a, trip_a, 0.1 * limit_a, 1.0)

    charging_a, (coldest_c, hottest_c) = -cell.capacity_ah * bench.parallel / 50, limits.charging_range_c
    for name, signal, limit_c, worse in (
        ("over-temperature", lambda: heat.highest, limits.max_temperature_c, 1),
        ("under-temperature", lambda: heat.lowest, limits.min_temperature_c, -1),
        ("hot-charge", lambda: heat.highest if sensors.current_a < charging_a else _NOTHING, hottest_c, 1),
        ("cold-charge", lambda: heat.lowest if sensors.current_a < charging_a else _NOTHING, coldest_c, -1),
    ):
        says = "sensor {channel} is at {value:.1f} °C, beyond {level:g} °C" + " while charging" * ("charge" in name)
        if "charge" not in name and f"{'max' if worse > 0 else 'min'}_temperature_c" in limits.inferred:
            yield Rule(name, signal, says, "degC", limit_c + worse * 10, None, 3.0, 2.0, worse)
        else:  # half a degree lets a test run at the limit itself, with a sensor's noise on top
            yield Rule(name, signal, says, "degC", limit_c - worse * 3, limit_c + worse * 0.5, 3.0, 2.0, worse)

    def spread_v() -> Finding:
        return volts.highest[0] - volts.lowest[0], volts.lowest[1]

    yield Rule("imbalance", spread_v, "cell {channel} is {value:.3f} V below the highest", "V", 0.3, None, 0.05, 60.0)


def _sensor_rules(bench: BenchInfo, sensors: Sensors) -> Iterator[Rule]:
    volts, heat = sensors.voltages, sensors.temperatures
    stale_s = bench.stale_after_s
    says = "nothing has come from the bench for {value:.3g} s"
    yield Rule(
        "lost-link",
        lambda: (sensors.silence_s, 0),
        says,
        "s",
        None,
        max(2.0, 2 * bench.period_s, 2 * bench.refresh_s),
        0.0,
        0.0,
    )
    for name, signal, what, timeout_s in (
        ("stale-voltage", lambda: volts.oldest, "cell {channel}", stale_s),
        ("stale-current", lambda: (sensors.current_age_s, 0), "the current", stale_s),
        ("stale-temperature", lambda: heat.oldest, "sensor {channel}", max(stale_s, 10.0)),
    ):
        yield Rule(name, signal, f"{what} has had no good reading for {{value:.3g}} s", "s", None, timeout_s, 0.0, 0.0)
    for name, signal, says in (
        ("implausible-voltage", lambda: volts.implausible, "cell {channel} reads what no such cell can"),
        ("implausible-temperature", lambda: heat.implausible, "sensor {channel} reads outside -55 to 150 °C"),
    ):
        yield Rule(name, signal, says, "", None, 0.5, 0.0, 1.0)
    says = "cell {channel} has not moved, though the load should have moved it by {value:.3f} V"
    yield Rule("stuck-voltage", lambda: volts.stuck, says, "V", None, 0.04, 0.0, max(5.0, stale_s))


def _bench_rules(cell: Cell, bench: BenchInfo, sensors: Sensors, states: StateMachine) -> Iterator[Rule]:
    def welded() -> Finding:
        told_to_open = states.command is not None and states.command.contactor is Contactor.OPEN
        return float(told_to_open and bool(sensors.contactor_closed)), 0

    def unexpected_a() -> Finding:
        return states.excess_a(sensors.current_a) if sensors.current_age_s <= bench.stale_after_s else math.nan, 0

    def precharging_s() -> Finding:
        return states.time_in(State.PRECHARGE, sensors.time_s), 0

    one_c = cell.capacity_ah * bench.parallel
    says = "{value:.3g} A is measured that was not asked for"
    yield Rule(
        "unexpected-current", unexpected_a, says, "A", one_c / 10, one_c / 5, one_c / 20, max(5.0, 3 * bench.period_s)
    )
    says, slowest_s = "less than half the current that was asked for is flowing", max(5.0, 3 * bench.period_s)
    yield Rule(
        "missing-current",
        lambda: (states.shortfall_a(sensors.current_a), 0),
        says,
        "A",
        one_c / 100,
        None,
        0.0,
        slowest_s,
    )
    yield Rule("welded-contactor", welded, "the contactor was told to open and is closed", "", None, 0.5, 0.0, 2.0)
    says = "current still flows after {value:.3g} s of precharge"
    yield Rule(
        "precharge-failed", precharging_s, says, "s", None, states.precharge_s + 10 * max(bench.period_s, 1), 0.0, 0.0
    )
