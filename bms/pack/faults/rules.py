"""The pack's protections, with the levels that follow from a cell's limits. docs/pack.md lists them."""

import math
from collections.abc import Iterator
from dataclasses import replace

from bms.pack.contactor import State, StateMachine
from bms.pack.faults.cross_checks import CrossChecks
from bms.pack.faults.monitor import Rule
from bms.pack.kernels.survey import Finding
from bms.pack.limits import SentLimits
from bms.pack.sensing.current import Direction
from bms.pack.sensing.sensors import Sensors
from bms.pack.sensing.stuck_voltage import MOST_REPEATS, TRIP_V
from cells import Cell
from hal import BenchInfo, Contactor

_CHARGE: tuple[Direction] = ("charge",)
_DISCHARGE: tuple[Direction] = ("discharge",)


def rules(
    cell: Cell, bench: BenchInfo, sensors: Sensors, checks: CrossChecks, states: StateMachine, sent: SentLimits
) -> Iterator[Rule]:
    for rule in (*_voltage_rules(cell, sensors), *_current_rules(cell, bench, sensors), *_heat_rules(cell, sensors)):
        yield replace(rule, of_a_limit=True)
    yield _imbalance_rule(sensors)
    yield from _sensor_rules(bench, sensors)
    yield from _command_rules(bench, sensors, sent)
    yield from _contactor_rules(bench, sensors, states)
    yield from _cross_check_rules(bench, sensors, checks)


def _voltage_rules(cell: Cell, sensors: Sensors) -> Iterator[Rule]:
    limits, volts = cell.limits, sensors.voltages
    # A charge is held at the limit and a discharge ends on it, so both levels lie a little beyond.
    for name, signal, limit_v, worse, way in (
        ("over-voltage", lambda: volts.highest, limits.max_voltage_v, 1, _CHARGE),
        ("under-voltage", lambda: volts.lowest, limits.min_voltage_v, -1, _DISCHARGE),
    ):
        message = "cell {channel} is at {value:.3f} V, beyond {level:.3f} V"
        yield Rule(
            name, signal, message, "V", limit_v + worse * 0.02, limit_v + worse * 0.05, 0.05, 2.0, worse, forbids=way
        )


def _current_rules(cell: Cell, bench: BenchInfo, sensors: Sensors) -> Iterator[Rule]:
    current = sensors.current
    for way, other_way, signal in (
        ("discharge", "charge", lambda: (max(current.held_a, current.flowing_a), 0)),
        ("charge", "discharge", lambda: (-min(current.held_a, current.flowing_a), 0)),
    ):
        limit_a = bench.parallel * getattr(cell.limits, f"max_{way}_a")
        # An inferred current or temperature limit says only where the fit's logs went, so passing it just warns.
        trip_a = None if f"max_{way}_a" in cell.limits.inferred else 1.1 * limit_a
        message = f"the {way} current is {{value:.4g}} A, beyond {{level:.4g}} A"
        rule = Rule(f"{way}-over-current", signal, message, "A", 1.03 * limit_a, trip_a, 0.1 * limit_a, 1.0, i2t=True)
        other_a = bench.parallel * getattr(cell.limits, f"max_{other_way}_a")
        yield replace(rule, opposite_a=1.1 * other_a)


def _heat_rules(cell: Cell, sensors: Sensors) -> Iterator[Rule]:
    limits, heat, current = cell.limits, sensors.temperatures, sensors.current
    message = "sensor {channel} is at {value:.1f} °C, beyond {level:g} °C"
    for name, signal, key, worse in (
        ("over-temperature", lambda: heat.highest, "max_temperature_c", 1),
        ("under-temperature", lambda: heat.lowest, "min_temperature_c", -1),
    ):
        limit_c = getattr(limits, key)
        if key in limits.inferred:
            yield Rule(name, signal, message, "degC", limit_c + worse * 10, None, 3.0, 2.0, worse)
        else:  # half a degree lets a test run at the limit itself, with a sensor's noise on top
            yield Rule(name, signal, message, "degC", limit_c - worse * 3, limit_c + worse * 0.5, 3.0, 2.0, worse)
    coldest_c, hottest_c = limits.charging_range_c
    for name, signal, limit_c, worse in (
        ("hot-charge", lambda: heat.highest if current.charging else (-math.inf, 0), hottest_c, 1),
        ("cold-charge", lambda: heat.lowest if current.charging else (math.inf, 0), coldest_c, -1),
    ):
        levels_c = limit_c - worse * 3, limit_c + worse * 0.5
        yield Rule(name, signal, f"{message} while charging", "degC", *levels_c, 3.0, 2.0, worse, forbids=_CHARGE)


def _imbalance_rule(sensors: Sensors) -> Rule:
    volts = sensors.voltages

    def spread_v() -> Finding:
        return volts.highest[0] - volts.lowest[0], volts.lowest[1]

    return Rule("imbalance", spread_v, "cell {channel} is {value:.3f} V below the highest", "V", 0.3, None, 0.05, 60.0)


def _sensor_rules(bench: BenchInfo, sensors: Sensors) -> Iterator[Rule]:
    volts, heat, stale_s = sensors.voltages, sensors.temperatures, sensors.stale_after_s
    message, silent_s = (
        "nothing has come from the bench for {value:.3g} s",
        2 * max(1.0, bench.period_s, bench.refresh_s),
    )
    yield Rule("lost-link", lambda: (sensors.silence_s, 0), message, "s", None, silent_s, 0.0, 0.0)
    for name, signal, what, timeout_s in (
        ("stale-voltage", lambda: volts.oldest, "cell {channel}", stale_s),
        ("stale-current", lambda: (sensors.current.age_s, 0), "the current", stale_s),
        ("stale-temperature", lambda: heat.oldest, "sensor {channel}", sensors.temperature_stale_after_s),
    ):
        yield Rule(name, signal, f"{what} has had no good reading for {{value:.3g}} s", "s", None, timeout_s, 0.0, 0.0)
    for name, signal, message in (
        ("implausible-voltage", lambda: volts.implausible, "cell {channel} reads what no such cell can"),
        ("implausible-temperature", lambda: heat.implausible, "sensor {channel} reads outside -55 to 150 °C"),
    ):
        yield Rule(name, signal, message, "", None, 0.5, 0.0, 1.0)
    message = "cell {channel} has not moved, though its load or its usual noise should have moved it"
    yield Rule("stuck-voltage", sensors.stuck_voltage.finding, message, "V", None, TRIP_V, 0.0, max(5.0, stale_s))
    message = "sensor {channel} was noisy, and has now given the same reading {value:.0f} times"
    yield Rule("stuck-temperature", lambda: heat.frozen, message, "", None, MOST_REPEATS, 0.0, 5.0, under_load=True)
    message = (
        f"the device reports more cells than the {bench.series} that are watched. Correct `series` or `ignore_cells`"
    )
    yield Rule("unwatched-cell", lambda: (sensors.unwatched_cells, 0), message, "", None, 0.5, 0.0, 0.0)


def _command_rules(bench: BenchInfo, sensors: Sensors, sent: SentLimits) -> Iterator[Rule]:
    current = sensors.current
    one_c, follow_s = current.one_c_a, max(5.0, 3 * bench.period_s)

    def unexpected_a() -> Finding:
        return current.excess_a() if current.age_s <= sensors.stale_after_s else math.nan, 0

    message = "{value:.3g} A is measured that was not asked for"
    yield Rule("unexpected-current", unexpected_a, message, "A", one_c / 10, one_c / 5, one_c / 20, follow_s)
    message = "less than half the current that was asked for is flowing"
    yield Rule("missing-current", lambda: (current.shortfall_a(), 0), message, "A", one_c / 100, None, 0.0, follow_s)
    message = "a current was asked for and next to none is measured: the circuit is open, or the sensor is dead"
    yield Rule("no-current", lambda: (current.missing, 0), message, "", None, 0.001, 0.0, follow_s)
    message = "the current is {value:.3g} A beyond the limit that was sent"
    obey_s = max(10.0, follow_s)
    yield Rule(
        "limit-exceeded", lambda: (sent.excess_a(current.held_a), 0), message, "A", one_c / 50, None, 0.0, obey_s
    )


def _contactor_rules(bench: BenchInfo, sensors: Sensors, states: StateMachine) -> Iterator[Rule]:
    def welded() -> Finding:
        return bool(sensors.contactor_closed) and states.told is Contactor.OPEN, 0

    def left_open() -> Finding:
        return sensors.contactor_closed is False and states.told is Contactor.CLOSED, 0

    def precharging_s() -> Finding:
        return states.time_in(State.PRECHARGE, sensors.time_s), 0

    yield Rule("welded-contactor", welded, "the contactor was told to open and is closed", "", None, 0.5, 0.0, 2.0)
    yield Rule("contactor-open", left_open, "the contactor was told to close and is open", "", None, 0.5, 0.0, 2.0)
    message = "current still flows after {value:.3g} s of precharge"
    longest_s = states.precharge_s + 10 * max(bench.period_s, 1)
    yield Rule("precharge-failed", precharging_s, message, "s", None, longest_s, 0.0, 0.0)


def _cross_check_rules(bench: BenchInfo, sensors: Sensors, checks: CrossChecks) -> Iterator[Rule]:
    # Where a plainer rule sees the same fault, it is to trip first.
    late_s = max(5.0, 2 * bench.period_s)
    message = "without the jump in its reading, cell {channel} is {value:.3f} V past its limit"
    yield Rule("voltage-jump", lambda: checks.voltage.beyond, message, "V", None, 0.05, 0.05, 2.0, under_load=True)
    message = (
        "sensor {channel} has jumped or does not follow the load, and its cell may be {value:.1f} K past its limit"
    )
    yield Rule(
        "temperature-mismatch", lambda: checks.heat.beyond, message, "K", None, 3.0, 3.0, late_s, under_load=True
    )
    message = (
        "the voltage of cell {channel} does not fit the charge that has been counted. "
        "Check its sensor, the current sensor, the cell file and `parallel`"
    )
    yield Rule(
        "charge-mismatch", lambda: checks.charge.mismatch, message, "", None, 0.01, 0.005, late_s, under_load=True
    )
