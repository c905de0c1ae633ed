"""The pack's protections, with the levels that follow from a cell's limits. docs/pack.md lists them."""

from collections.abc import Iterator
from dataclasses import replace

from bms.pack.contactor import StateMachine
from bms.pack.faults.cross_checks import CrossChecks
from bms.pack.faults.monitor import Rule
from bms.pack.kernels.signals import Signals
from bms.pack.kernels.stuck_voltage import MOST_REPEATS, TRIP_V
from bms.pack.sensing.current import Direction
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from hal import BenchInfo

_CHARGE: tuple[Direction] = ("charge",)
_DISCHARGE: tuple[Direction] = ("discharge",)


def rules(cell: Cell, bench: BenchInfo, sensors: Sensors, checks: CrossChecks, states: StateMachine) -> Iterator[Rule]:
    signals = checks.state.signals
    for rule in (
        *_voltage_rules(cell, sensors),
        *_current_rules(cell, bench, signals),
        *_heat_rules(cell, sensors, signals),
    ):
        yield replace(rule, of_a_limit=True)
    message = "cell {channel} is {value:.3f} V below the highest"
    yield Rule("imbalance", signals.spread_v, message, "V", 0.3, None, 0.05, 60.0)
    yield from _sensor_rules(bench, sensors, signals)
    yield from _command_rules(bench, sensors, signals)
    yield from _contactor_rules(bench, signals, states)
    yield from _cross_check_rules(bench, checks)


def _voltage_rules(cell: Cell, sensors: Sensors) -> Iterator[Rule]:
    limits, volts = cell.limits, sensors.voltages
    # A charge is held at the limit and a discharge ends on it, so both levels lie a little beyond.
    for name, signal, limit_v, worse, way in (
        ("over-voltage", volts.highest, limits.max_voltage_v, 1, _CHARGE),
        ("under-voltage", volts.lowest, limits.min_voltage_v, -1, _DISCHARGE),
    ):
        message = "cell {channel} is at {value:.3f} V, beyond {level:.3f} V"
        yield Rule(
            name, signal, message, "V", limit_v + worse * 0.02, limit_v + worse * 0.05, 0.05, 2.0, worse, forbids=way
        )


def _current_rules(cell: Cell, bench: BenchInfo, signals: Signals) -> Iterator[Rule]:
    for way, other_way, signal in (
        ("discharge", "charge", signals.discharge_a),
        ("charge", "discharge", signals.charge_a),
    ):
        limit_a = bench.parallel * getattr(cell.limits, f"max_{way}_a")
        # An inferred current or temperature limit says only where the fit's logs went, so passing it just warns.
        trip_a = None if f"max_{way}_a" in cell.limits.inferred else 1.1 * limit_a
        message = f"the {way} current is {{value:.4g}} A, beyond {{level:.4g}} A"
        rule = Rule(f"{way}-over-current", signal, message, "A", 1.03 * limit_a, trip_a, 0.1 * limit_a, 1.0, i2t=True)
        other_a = bench.parallel * getattr(cell.limits, f"max_{other_way}_a")
        yield replace(rule, opposite_a=1.1 * other_a)


def _heat_rules(cell: Cell, sensors: Sensors, signals: Signals) -> Iterator[Rule]:
    limits, heat = cell.limits, sensors.temperatures
    message = "sensor {channel} is at {value:.1f} °C, beyond {level:g} °C"
    for name, signal, key, worse in (
        ("over-temperature", heat.highest, "max_temperature_c", 1),
        ("under-temperature", heat.lowest, "min_temperature_c", -1),
    ):
        limit_c = getattr(limits, key)
        if key in limits.inferred:
            yield Rule(name, signal, message, "degC", limit_c + worse * 10, None, 3.0, 2.0, worse)
        else:  # half a degree lets a test run at the limit itself, with a sensor's noise on top
            yield Rule(name, signal, message, "degC", limit_c - worse * 3, limit_c + worse * 0.5, 3.0, 2.0, worse)
    coldest_c, hottest_c = limits.charging_range_c
    for name, signal, limit_c, worse in (
        ("hot-charge", signals.hottest_charging_c, hottest_c, 1),
        ("cold-charge", signals.coldest_charging_c, coldest_c, -1),
    ):
        levels_c = limit_c - worse * 3, limit_c + worse * 0.5
        yield Rule(name, signal, f"{message} while charging", "degC", *levels_c, 3.0, 2.0, worse, forbids=_CHARGE)


def _sensor_rules(bench: BenchInfo, sensors: Sensors, signals: Signals) -> Iterator[Rule]:
    volts, heat, stale_s = sensors.now.voltages, sensors.now.temperatures, sensors.stale_after_s
    message, silent_s = (
        "nothing has come from the bench for {value:.1f} s",
        2 * max(1.0, bench.period_s, bench.refresh_s),
    )
    yield Rule("lost-link", signals.silence_s, message, "s", None, silent_s, 0.0, 0.0)
    for name, signal, what, timeout_s in (
        ("stale-voltage", volts.oldest, "cell {channel}", stale_s),
        ("stale-current", signals.current_age_s, "the current", stale_s),
        ("stale-temperature", heat.oldest, "sensor {channel}", sensors.temperature_stale_after_s),
    ):
        yield Rule(name, signal, f"{what} has had no good reading for {{value:.3g}} s", "s", None, timeout_s, 0.0, 0.0)
    for name, signal, message in (
        ("implausible-voltage", volts.implausible, "cell {channel} reads what no such cell can"),
        ("implausible-temperature", heat.implausible, "sensor {channel} reads outside -55 to 150 °C"),
    ):
        yield Rule(name, signal, message, "", None, 0.5, 0.0, 1.0)
    message = "cell {channel} has not moved, though its load or its usual noise should have moved it"
    yield Rule("stuck-voltage", sensors.now.stuck_voltage.finding, message, "V", None, TRIP_V, 0.0, max(5.0, stale_s))
    message = "sensor {channel} was noisy, and has now given the same reading {value:.0f} times"
    yield Rule("stuck-temperature", heat.frozen, message, "", None, MOST_REPEATS, 0.0, 5.0, under_load=True)
    message = (
        f"the device reports more cells than the {bench.series} that are watched. Correct `series` or `ignore_cells`"
    )
    yield Rule("unwatched-cell", signals.unwatched_cells, message, "", None, 0.5, 0.0, 0.0)


def _command_rules(bench: BenchInfo, sensors: Sensors, signals: Signals) -> Iterator[Rule]:
    one_c, follow_s = sensors.current.one_c_a, max(5.0, 3 * bench.period_s)
    message = "{value:.3g} A is measured that was not asked for"
    yield Rule("unexpected-current", signals.unexpected_a, message, "A", one_c / 10, one_c / 5, one_c / 20, follow_s)
    message = "less than half the current that was asked for is flowing"
    yield Rule("missing-current", signals.shortfall_a, message, "A", one_c / 100, None, 0.0, follow_s)
    message = "a current was asked for and next to none is measured: the circuit is open, or the sensor is dead"
    yield Rule("no-current", signals.missing, message, "", None, 0.001, 0.0, follow_s)
    message = "the current is {value:.3g} A beyond the limit that was sent"
    obey_s = max(10.0, follow_s)
    yield Rule("limit-exceeded", signals.over_limit_a, message, "A", one_c / 50, None, 0.0, obey_s)


def _contactor_rules(bench: BenchInfo, signals: Signals, states: StateMachine) -> Iterator[Rule]:
    welded, left_open = signals.welded, signals.left_open
    yield Rule("welded-contactor", welded, "the contactor was told to open and is closed", "", None, 0.5, 0.0, 2.0)
    yield Rule("contactor-open", left_open, "the contactor was told to close and is open", "", None, 0.5, 0.0, 2.0)
    message = "current still flows after {value:.3g} s of precharge"
    longest_s = states.precharge_s + 10 * max(bench.period_s, 1)
    yield Rule("precharge-failed", signals.precharging_s, message, "s", None, longest_s, 0.0, 0.0)


def _cross_check_rules(bench: BenchInfo, checks: CrossChecks) -> Iterator[Rule]:
    # Where a plainer rule sees the same fault, it is to trip first.
    late_s = max(5.0, 2 * bench.period_s)
    message = "without the jump in its reading, cell {channel} is {value:.3f} V past its limit"
    yield Rule("voltage-jump", checks.voltage.beyond, message, "V", None, 0.05, 0.05, 2.0, under_load=True)
    message = (
        "sensor {channel} has jumped or does not follow the load, and its cell may be {value:.1f} K past its limit"
    )
    yield Rule("temperature-mismatch", checks.heat.beyond, message, "K", None, 3.0, 3.0, late_s, under_load=True)
    message = (
        "the voltage of cell {channel} does not fit the charge that has been counted. "
        "Check its sensor, the current sensor, the cell file and `parallel`"
    )
    yield Rule("charge-mismatch", checks.charge.mismatch, message, "", None, 0.01, 0.005, late_s, under_load=True)
