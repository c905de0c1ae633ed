"""Each plain rule's level and delay, from readings either side of it. docs/pack.md lists them."""

import math

import numpy as np
import pytest
from by_hand import CELL, CROSS_CHECKS, Pack, running, watched
from support import LIMITS, linear_cell

from hal import Mode, Setpoint

NAN = math.nan
OPEN, SHUT = {"contactor_closed": False}, {"contactor_closed": True}


def samples_until(pack, rule, kind="trips", most=40, **reading):
    """How many such samples it takes, or None."""
    return next((n + 1 for n in range(most) if rule in getattr(pack.feed(**reading), kind)), None)


def quiet(settings=(), **options):
    """A driven pack whose current may differ from the command without a trip."""
    return running(settings, without=(*CROSS_CHECKS, "unexpected-current", "no-current"), **options)


def one_cell(volts):
    return {"volts": [3.5, volts, 3.5]}


def one_sensor(heat_c, current_a=0.0):
    return {"heat_c": [25, heat_c], "current_a": current_a}


# The rule, how to make a reading, its warning level, its trip level, the level that clears it, a small step beyond,
# and the samples that it takes at 1 Hz.
LEVELS = [
    ("over-voltage", one_cell, 4.22, 4.25, 4.20, 0.002, 3),
    ("under-voltage", one_cell, 2.48, 2.45, 2.50, -0.002, 3),
    ("discharge-over-current", lambda amps: {"current_a": amps}, 41.2, 44, 40, 0.1, 2),
    ("charge-over-current", lambda amps: {"current_a": amps}, -20.6, -22, -20, -0.1, 2),
    ("over-temperature", one_sensor, 57, 60.5, 57.5, 0.1, 3),
    ("under-temperature", one_sensor, -17, -20.5, -17.5, -0.1, 3),
    ("hot-charge", lambda heat_c: one_sensor(heat_c, -1), 42, 45.5, 42.5, 0.1, 3),
    ("cold-charge", lambda heat_c: one_sensor(heat_c, -1), 3, -0.5, 2.5, -0.1, 3),
]


@pytest.mark.parametrize(("rule", "reading", "warn", "trip", "clear", "step", "samples"), LEVELS)
def test_a_limit_warns_trips_and_clears_at_its_levels(rule, reading, warn, trip, clear, step, samples):
    def pack():
        return watched(parallel=2)

    assert samples_until(pack(), rule, "warnings", **reading(warn - step)) is None
    assert samples_until(pack(), rule, "warnings", **reading(warn + step)) == samples
    assert samples_until(pack(), rule, **reading(trip - step)) is None
    tripped = pack()
    assert samples_until(tripped, rule, **reading(trip + step)) == samples
    for value, holds in ((clear + step, True), (clear - step, False)):
        tripped.feed(**reading(value))
        tripped.manager.reset()
        assert (rule in tripped.manager.protection.trips) == holds


@pytest.mark.parametrize("heat_c", [-5, 50])
@pytest.mark.parametrize(
    ("current_a", "asked_a", "trips"),
    [(0, 0, False), (1, 1, False), (-0.03, -0.03, False), (-0.05, 0, True), (0, -0.05, True)],
)
def test_the_charging_range_holds_if_the_reading_or_the_command_says_charge(heat_c, current_a, asked_a, trips):
    assert bool(quiet().feed(5, current_a, heat_c=heat_c, asked_a=asked_a).trips) == trips


@pytest.mark.parametrize(
    ("setpoint", "trips"),
    [
        (Setpoint(Mode.VOLTAGE, 3.6), True),
        (Setpoint(Mode.VOLTAGE, 3.497), True),
        (Setpoint(Mode.VOLTAGE, 3.493), False),
        (Setpoint(Mode.VOLTAGE, 3.6, max_charge_a=0), False),
        (Setpoint(Mode.VOLTAGE, 3.6, max_charge_a=0.5), True),
        (Setpoint(Mode.CURRENT, -1, ceiling_v=3.55), True),
        (Setpoint(Mode.POWER, -5), True),
        (Setpoint(Mode.POWER, 5), False),
    ],
)
def test_a_dead_current_sensor_does_not_hide_a_cold_charge_that_the_bench_regulates(setpoint, trips):
    assert (quiet().feed(5, heat_c=-5, setpoint=setpoint).trips == ("cold-charge",)) == trips


@pytest.mark.parametrize(
    ("setpoint", "trips"),
    [
        (Setpoint(Mode.CURRENT, 23), ("discharge-over-current",)),
        (Setpoint(Mode.CURRENT, -12), ("charge-over-current",)),
        (Setpoint(Mode.CURRENT, 23, max_discharge_a=20), ()),
        (Setpoint(Mode.CURRENT, -12, max_charge_a=10), ()),
        (Setpoint(Mode.POWER, 23 * 10.5), ("discharge-over-current",)),
        (Setpoint(Mode.POWER, 21 * 10.5), ()),
        (Setpoint(Mode.OFF, 23), ()),
    ],
)
def test_a_stuck_current_sensor_does_not_hide_an_overload_that_was_commanded(setpoint, trips):
    assert quiet().feed(4, 0.0, setpoint=setpoint).trips == trips


def test_a_reading_that_answers_the_command_is_believed_over_it():
    pack = quiet()
    pack.feed(1, 0.0, asked_a=30)
    assert pack.feed(9, 5.0, asked_a=30).trips == ()  # a load that cannot do more


@pytest.mark.parametrize("way", [1, -1])
def test_pulsed_overload_trips_either_way(way):
    pack = watched(period_s=0.25)
    for _ in range(10):
        pack.feed(current_a=way * 70)
        pack.feed(3)
    assert ["in repeated pulses" in message for message in pack.messages("trip")] == [True]


def test_a_second_in_five_at_four_times_the_limit_trips_at_the_usual_period():
    pack = watched()
    assert [pack.feed(4) and bool(pack.feed(current_a=90).trips) for _ in range(3)] == [False, False, True]


@pytest.mark.parametrize(("charge_a", "trips"), [(-11, True), (-9, False)])
def test_a_current_the_other_way_lets_the_cell_cool_only_as_far_as_it_is_under_its_own_level(charge_a, trips):
    pack = watched(period_s=0.5)
    for _ in range(90):
        pack.feed(current_a=25)  # this heats by 0.29, and 9 A in cools by 0.33
        pack.feed(current_a=charge_a)
    assert pack.status.trips == ("discharge-over-current",) * trips


def test_a_current_far_beyond_any_cells_trips_and_is_not_counted():
    counted = [watched().feed(3, amps) for amps in (199, 201)]
    assert [(status.trips, status.current_a) for status in counted] == [
        (("discharge-over-current",), 199),
        (("discharge-over-current",), math.inf),
    ]


@pytest.mark.parametrize(
    ("key", "rule", "calm", "beyond"),
    [
        ("max_discharge_a", "discharge-over-current", {"current_a": 20.5}, {"current_a": 90}),
        ("max_temperature_c", "over-temperature", {"heat_c": 69.9}, {"heat_c": 70.1}),
        ("min_temperature_c", "under-temperature", {"heat_c": -29.9}, {"heat_c": -30.1}),
    ],
)
def test_a_limit_that_was_only_inferred_only_warns(key, rule, calm, beyond):
    cell = linear_cell(limits={**LIMITS, "inferred": [key]})
    assert samples_until(watched(cell=cell), rule, "warnings", **calm) is None
    status = watched(cell=cell).feed(3, **beyond)
    assert (rule in status.warnings, rule in status.trips) == (True, False)


def test_an_imbalance_warns_after_a_minute_and_names_the_low_cell():
    assert samples_until(watched(), "imbalance", "warnings", 99, **one_cell(3.21)) is None
    pack = watched()
    assert samples_until(pack, "imbalance", "warnings", 99, **one_cell(3.19)) == 61
    assert "cell 2 is 0.310 V below" in pack.messages("warning")[0]


@pytest.mark.parametrize(
    ("rule", "reading", "bench", "samples"),
    [
        ("lost-link", {"current_a": NAN, "volts": NAN, "heat_c": NAN}, {}, 3),
        ("lost-link", {"current_a": NAN, "volts": NAN, "heat_c": NAN}, {"period_s": 0.5}, 5),
        ("lost-link", {"current_a": NAN, "volts": NAN, "heat_c": NAN}, {"refresh_s": 4}, 9),
        ("lost-link", {"volts": NAN, "heat_c": NAN}, {}, None),
        ("lost-link", {"current_a": NAN, "volts": [NAN, 3.5, NAN], "heat_c": NAN}, {}, None),
        ("lost-link", {"current_a": NAN, "volts": NAN, "heat_c": [NAN, 25]}, {}, None),
        ("stale-voltage", one_cell(NAN), {}, 4),
        ("stale-current", {"current_a": NAN}, {}, 4),
        ("stale-current", {"current_a": NAN}, {"measures_current": False}, None),
        ("stale-temperature", one_sensor(NAN), {}, 11),
        ("implausible-voltage", one_cell(0.0), {}, 2),
        ("implausible-temperature", one_sensor(150.5), {}, 2),
        ("implausible-temperature", one_sensor(-55.5), {}, 2),
        ("implausible-temperature", {"heat_c": [-54.5, 149.5]}, {}, None),
        ("unwatched-cell", {"unwatched_cells": True}, {}, 1),
    ],
)
def test_a_silent_or_impossible_sensor_trips(rule, reading, bench, samples):
    pack = watched(**bench)
    pack.feed()
    assert samples_until(pack, rule, **reading) == samples
    pack.feed()
    pack.manager.reset()
    assert rule not in pack.manager.protection.trips


@pytest.mark.parametrize(("rule", "reading"), [("stale-current", {"current_a": NAN}), ("stale-voltage", one_cell(NAN))])
def test_a_channel_that_was_never_read_goes_stale_too(rule, reading):
    assert samples_until(watched(), rule, **reading) == 5


@pytest.mark.parametrize(
    ("setpoint", "current_a", "warned", "tripped"),
    [
        *[
            (Setpoint(), way * amps, *verdict)
            for way in (1, -1)
            for amps, *verdict in ((0.19, 0, 0), (0.21, 1, 0), (0.39, 1, 0), (0.41, 1, 1))
        ],
        (Setpoint(Mode.CURRENT, 5), 5.89, 1, 0),
        (Setpoint(Mode.CURRENT, 5), 5.91, 1, 1),
        (Setpoint(Mode.CURRENT, -5), -5.89, 1, 0),
        (Setpoint(Mode.CURRENT, -5), -5.91, 1, 1),
        (Setpoint(Mode.CURRENT, 1), -0.41, 1, 1),
        (Setpoint(Mode.CURRENT, -1), 0.41, 1, 1),
        (Setpoint(Mode.POWER, 10), -0.41, 1, 1),
        (Setpoint(Mode.POWER, 10), 1, 0, 0),
        (Setpoint(Mode.VOLTAGE, 3.6), -3, 0, 0),
    ],
)
def test_a_current_that_was_not_asked_for_trips_after_five_seconds(setpoint, current_a, warned, tripped):
    pack = running()
    pack.feed(setpoint=setpoint)
    assert not pack.feed(5, current_a, setpoint=setpoint).trips
    status = pack.feed(1, current_a, setpoint=setpoint)
    assert ("unexpected-current" in status.warnings, "unexpected-current" in status.trips) == (warned, tripped)


def test_a_slow_bench_has_three_periods_to_follow_a_command():
    assert samples_until(running(period_s=4), "unexpected-current", current_a=1, asked_a=0) == 4


def test_an_old_current_is_not_taken_for_an_unexpected_one():
    pack = running({"protection": {"stale-current": {"enabled": False}}})
    pack.feed(current_a=1, asked_a=0)
    assert pack.feed(20, NAN, asked_a=0).trips == ()


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("amps", "warned", "tripped"), [(0.49, 0, 0), (0.47, 1, 0), (0.041, 1, 0), (0.039, 1, 1)])
def test_under_half_the_commanded_current_warns_and_next_to_none_trips(way, amps, warned, tripped):
    pack = running()
    # A thousandth of 2 Ah takes 7.2 s at 1 A, from the sample after the command, and the debounce 5 s more.
    assert not pack.feed(13, way * amps, asked_a=way).trips
    status = pack.feed(1, way * amps, asked_a=way)
    assert (status.warnings, status.trips) == (("missing-current",) * warned, ("no-current",) * tripped)
    pack.feed()
    pack.manager.reset()
    assert not pack.manager.protection.trips


@pytest.mark.parametrize(("volts", "trips"), [(4.11, ()), (4.09, ("no-current",))])
def test_a_charger_near_its_ceiling_may_give_no_current(volts, trips):
    assert running().feed(20, 0.0, volts, setpoint=Setpoint(Mode.CURRENT, -1, ceiling_v=4.2)).trips == trips


@pytest.mark.parametrize(
    ("asked_a", "volts", "trips"),
    [(1, 4.15, True), (1, 2.61, True), (1, 2.59, False), (-1, 2.55, True), (-1, 4.09, True), (-1, 4.11, False)],
)
def test_near_the_voltage_that_it_drives_towards_a_supply_or_load_may_give_nothing(asked_a, volts, trips):
    assert running().feed(20, 0.0, [3.5, volts, 3.5], asked_a=asked_a).trips == ("no-current",) * trips


@pytest.mark.parametrize(("last_a", "trips"), [(0.49, False), (0.51, True)])
def test_a_current_that_has_tapered_away_is_no_open_circuit(last_a, trips):
    pack = running()
    pack.feed(2, last_a, asked_a=1)
    assert pack.feed(20, 0.0, asked_a=1).trips == ("no-current",) * trips


@pytest.mark.parametrize(("asked_a", "read_a", "trips"), [(0.1, 0.009, True), (0.1, 0.011, False), (0.093, 0, False)])
def test_a_sensor_need_not_see_a_current_under_a_twentieth_of_c(asked_a, read_a, trips):
    assert running().feed(90, read_a, asked_a=asked_a).trips == ("no-current",) * trips


def test_a_contactor_that_does_not_follow_its_command_trips_after_two_seconds():
    assert samples_until(running(), "contactor-open", **OPEN) == 3
    assert samples_until(running(), "contactor-open", **SHUT) is None
    assert samples_until(running(), "contactor-open") is None
    for reading, samples in ((SHUT, 3), (OPEN, None), ({}, None)):
        pack = Pack()
        pack.manager.close_requested = False
        pack.feed()
        assert samples_until(pack, "welded-contactor", **reading) == samples


def test_a_watched_packs_contactor_is_someone_elses():
    assert [watched().feed(9, **reading).trips for reading in (OPEN, SHUT)] == [(), ()]


@pytest.mark.parametrize(("period_s", "samples"), [(0.5, 23), (4, 12)])
def test_precharge_may_take_ten_seconds_or_ten_periods_longer_than_it_should(period_s, samples):
    assert (
        samples_until(
            Pack(period_s=period_s, without=["unexpected-current", *CROSS_CHECKS]),
            "precharge-failed",
            current_a=1,
            asked_a=0,
        )
        == samples
    )


def test_each_cell_gets_the_nearest_sensors_temperature_and_its_own_bleed():
    pack = watched(series=4, parallel=2)
    pack.feed(current_a=1, heat_c=[20, 30], bleed_a=np.array([0, 0.2, NAN, 0]))
    sensors = pack.manager.sensors
    assert (sensors.sensing.temperature_c[0].tolist(), sensors.sensing.current_a[0].tolist()) == (
        [20, 20, 30, 30],
        [0.5, 0.6, 0.5, 0.5],
    )
    assert CELL.capacity_ah * 2 == sensors.current.one_c_a


@pytest.mark.parametrize("way", [1, -1])
def test_an_overload_that_is_read_trips_whatever_has_been_commanded_since(way):
    pack = quiet({"contactor": {"precharge_s": 0}}, period_s=0.25)
    assert [pack.feed(1, way * 25, asked_a=way * n).trips != () for n in range(1, 6)] == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("rule", "wanted", "reading"),
    [
        ("welded-contactor", False, SHUT),
        ("contactor-open", True, OPEN),
        ("precharge-failed", True, {"current_a": 1, "asked_a": 0}),
        ("unexpected-current", False, {"current_a": 1, "asked_a": 0}),
    ],
)
def test_a_trip_of_the_contactor_or_the_command_can_be_reset_once_its_cause_is_gone(rule, wanted, reading):
    pack = Pack(without=[*CROSS_CHECKS, *{"unexpected-current"} - {rule}])
    pack.manager.close_requested = wanted
    assert samples_until(pack, rule, **reading)
    pack.feed(2, 0.29, asked_a=0)
    pack.manager.reset()
    assert not pack.manager.protection.trips


def test_every_rule_has_words_of_its_own_or_of_its_pair():
    message = [monitor.rule.message for monitor in Pack(without=()).manager.protection.monitors]
    assert len(message) - len(set(message)) == 3  # of voltage, of temperature, and of temperature while charging


def test_only_the_rules_on_a_cells_limits_set_the_time_that_a_stall_may_take():
    assert (
        running({"protection": {"charge-over-current": {"debounce_s": 0.25}}}).manager.protection.time_to_trip_s(1)
        == 1.25
    )


@pytest.mark.parametrize(("asked_a", "rule"), [(23, "discharge-over-current"), (-12, "charge-over-current")])
def test_a_sensor_that_sticks_after_it_has_worked_does_not_hide_an_overload(asked_a, rule):
    pack = quiet()
    pack.feed(2, 0.01, asked_a=0)
    assert pack.feed(4, 0.01, asked_a=asked_a).trips == (rule,)


def test_a_ceiling_excuses_a_charge_that_falls_short_and_no_discharge():
    def warnings(value):
        return running().feed(9, value / 4, 4.15, setpoint=Setpoint(Mode.CURRENT, value, ceiling_v=4.2)).warnings

    assert [warnings(value) for value in (-1, 0.5)] == [(), ("missing-current",)]


def test_a_setpoint_that_is_off_allows_no_current_whatever_its_value():
    assert running().feed(9, 1.0, setpoint=Setpoint(Mode.OFF, 5)).trips == ("unexpected-current",)


@pytest.mark.parametrize("asked_a", [0.01, -0.01, 0])
def test_any_commanded_current_is_a_load_though_none_is_read(asked_a):
    pack = quiet()
    pack.feed(2, 0.0, asked_a=asked_a)
    assert pack.manager.sensors.current.loaded == bool(asked_a)


def test_no_current_goes_by_the_charge_that_was_asked_for_at_any_period():
    pack = running({"protection": {"no-current": {"debounce_s": 0}}}, period_s=2)
    assert samples_until(pack, "no-current", current_a=0.0, asked_a=1) == 5  # 7.2 s, from the second sample


def test_the_difference_from_the_command_is_averaged_over_a_minute():
    pack = quiet()
    pack.feed(60, 0.1, asked_a=0)
    assert pack.manager.sensors.current.error_a == pytest.approx(0.1 * (1 - 1 / math.e), rel=0.01)


def test_the_widest_current_that_is_counted_is_the_whole_packs_either_way():
    assert [watched(parallel=2).feed(1, amps).current_a for amps in (-399, -401)] == [-399, -math.inf]
