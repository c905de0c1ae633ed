"""Debounce, hysteresis and I²t, on a rule whose signal the test sets."""

import math

import numpy as np
import pytest

from bms.pack.faults.monitor import Rule, RuleSettings
from bms.pack.faults.protection import Protection
from cells import InputError


class Watch:
    """By default it warns beyond 8 and trips beyond 10, after 2 s, with a hysteresis of 1."""

    def __init__(self, settings=(), **keys):
        self.value, self.events = 0.0, []
        usual = {"message": "{value:g} is beyond {level:g}", "unit": "A", "warn": 8, "trip": 10, "hysteresis": 1}
        rule = Rule("it", lambda: (self.value, 4), **{**usual, "debounce_s": 2, **keys})
        self.protection = Protection([rule], {"it": RuleSettings.parse(dict(settings))})

    def feed(self, *values, dt_s=1.0, loaded=True):
        for self.value in values:
            self.events += self.protection.check(dt_s, loaded)
        return self

    def samples_to_trip(self, values, **options):
        return next((n + 1 for n, value in enumerate(values) if self.feed(value, **options).tripped), None)

    def reset(self, **options):
        self.events += self.protection.reset(**options)
        return self

    @property
    def tripped(self):
        return self.protection.trips == ("it",)

    @property
    def warned(self):
        return self.protection.warnings == ("it",)


def fuse(**keys):
    """Above 10 A it allows 10 s at the square of that, which is 1000 A²s."""
    return Watch(debounce_s=1, i2t=True, **keys)


@pytest.mark.parametrize(("dt_s", "samples"), [(0.1, 21), (0.2, 11), (1, 3), (1.5, 3), (60, 2)])
def test_a_trip_comes_the_debounce_time_after_the_first_reading_beyond_its_level(dt_s, samples):
    assert Watch().samples_to_trip([10.1] * 30, dt_s=dt_s) == samples


def test_rounding_in_the_sum_of_periods_does_not_delay_a_trip():
    assert Watch(debounce_s=1).samples_to_trip([11] * 20, dt_s=0.1) == 11


def test_with_no_debounce_one_reading_trips_and_one_on_the_level_does_not():
    assert Watch(debounce_s=0).samples_to_trip([10, 10, 10.1]) == 3
    assert Watch({"debounce_s": 0}).samples_to_trip([10.1]) == 1


def test_a_rule_for_low_values_is_the_mirror_image():
    watch = Watch(warn=3, trip=2, worse=-1)
    assert not watch.feed(*[9] * 5).warned
    assert (watch.feed(*[2.5] * 5).warned, watch.tripped) == (True, False)
    assert watch.samples_to_trip([1.9] * 5) == 3
    assert watch.feed(2.9).reset().tripped
    assert not watch.feed(3.1).reset().tripped


@pytest.mark.parametrize("warn", [8, None])
def test_time_within_the_level_counts_down_only_as_fast_as_it_counted_up(warn):
    assert Watch(debounce_s=4, warn=warn).samples_to_trip([11, 11, 11, 0] + [11] * 9) == 7
    assert Watch(debounce_s=4, warn=warn).samples_to_trip([11, 11, 11] + [0] * 9 + [11] * 9) == 17
    assert Watch(warn=warn).samples_to_trip([11, 0] * 50) is None


def test_after_a_long_fault_and_a_reset_the_debounce_starts_afresh():
    watch = Watch().feed(*[11] * 50, 0, 0, 0).reset()
    assert watch.samples_to_trip([11] * 5) == 3


def test_a_trip_holds_until_a_reset_finds_the_value_past_the_hysteresis():
    watch = Watch().feed(11, 11, 11)
    assert watch.reset().tripped
    assert watch.feed(9.1).reset().tripped
    assert watch.feed(math.nan).reset().tripped
    assert watch.feed(*[0] * 30).tripped
    assert watch.feed(9.1).reset().tripped
    assert not watch.feed(9).reset().tripped


def test_a_trip_that_does_not_latch_clears_past_the_hysteresis_by_itself():
    watch = Watch({"latch": False}).feed(11, 11, 11)
    assert [watch.feed(value).tripped for value in (11, 9.1, 8.9)] == [True, True, False]
    assert not watch.protection.manual_reset


def test_a_warning_lasts_ten_seconds_past_its_hysteresis():
    watch = Watch()
    assert [watch.feed(8.1).warned for _ in range(3)] == [False, False, True]
    assert watch.feed(*[7.1] * 30, *[6.9] * 9, 7.1, *[6.9] * 9).warned
    assert not watch.feed(6.9).warned


def test_each_change_is_told_once_with_the_value_and_the_level():
    watch = Watch().reset().feed(*[11] * 9, *[0] * 20).reset().reset()
    assert watch.events == [
        {"kind": "warning", "fault": "it", "message": "it: 11 is beyond 8"},
        {"kind": "trip", "fault": "it", "message": "it: 11 is beyond 10"},
        {"kind": "cleared", "fault": "it", "message": "it: the warning has cleared"},
        {"kind": "cleared", "fault": "it", "message": "it: the trip has cleared"},
    ]


def test_an_event_numbers_its_channel_from_one():
    event = Watch(message="cell {channel}").feed(11, 11, 11).events[-1]
    assert (event["channel"], event["message"]) == (5, "it: cell 5")


def test_only_a_rule_that_says_so_waits_for_a_load():
    assert Watch().samples_to_trip([11] * 9, loaded=False) == 3
    watch = Watch(under_load=True)
    assert watch.samples_to_trip([11] * 9, loaded=False) is None
    assert watch.samples_to_trip([11] * 9, loaded=True) == 3


def test_pulses_too_short_for_the_debounce_trip_when_their_i2t_is_used_up():
    # Each 0.25 s at 30 A adds 200 A²s and each gap takes 75, so the eighth pulse passes 1000.
    pulses, watch = [30, 0, 0, 0] * 20, fuse()
    assert watch.samples_to_trip(pulses, dt_s=0.25) == 7 * 4 + 1
    assert watch.events[-1]["message"] == "it: 30 is beyond 10, in repeated pulses"
    assert Watch(debounce_s=1).samples_to_trip(pulses, dt_s=0.25) is None


def test_the_i2t_allowed_grows_with_the_debounce_time():
    # 2000 A²s, at 125 for each pulse and its gap and 200 for the last pulse.
    assert Watch(i2t=True).samples_to_trip([30, 0, 0, 0] * 20, dt_s=0.25) == 15 * 4 + 1


def test_i2t_guards_a_level_under_one_amp_too():
    watch = fuse(warn=None, trip=0.1, hysteresis=0.01)
    assert watch.samples_to_trip([0.3, 0, 0, 0] * 20, dt_s=0.25) == 7 * 4 + 1


@pytest.mark.parametrize(("peak_a", "trips"), [(19.5, False), (21, True)])
def test_pulses_trip_only_if_their_rms_is_beyond_the_level(peak_a, trips):
    assert fuse().feed(*[peak_a, 0, 0, 0] * 200, dt_s=0.25).tripped == trips


def test_a_current_the_other_way_is_no_overload():
    assert fuse().samples_to_trip([11, -30, -30, -30] * 50, dt_s=0.25) is None


def test_a_long_rest_earns_no_credit_and_forgets_earlier_pulses():
    watch = fuse().feed(*[30, 0, 0, 0] * 7, *[0] * 40, *[9] * 400, dt_s=0.25)
    assert watch.samples_to_trip([30, 0, 0, 0] * 20, dt_s=0.25) == 7 * 4 + 1


@pytest.mark.parametrize("wild_a", [1e3, math.inf])
def test_two_wild_readings_trip_nothing_and_a_third_does(wild_a):
    assert fuse().samples_to_trip([wild_a, 0] * 5, dt_s=0.1) == 5


@pytest.mark.parametrize(("wild_a", "remembered_s"), [(1e3, 100), (math.inf, 4)])
def test_a_wild_reading_is_forgotten_in_time(wild_a, remembered_s):
    for gap_s, trips in ((remembered_s - 1, True), (remembered_s + 1, False)):
        assert fuse().feed(wild_a, *[0] * gap_s, 1e3, 0, 1e3).tripped == trips


def test_a_missing_reading_neither_heats_nor_cools():
    assert fuse().samples_to_trip([30, 0, math.nan, math.nan, 0, 0] * 20, dt_s=0.25) == 7 * 6 + 1


def test_a_wild_reading_that_lasts_no_time_adds_nothing():
    watch = fuse().feed(*[math.inf] * 5, dt_s=0.0)
    assert watch.samples_to_trip([30, 0, 0, 0] * 20, dt_s=0.25) == 7 * 4 + 1


@pytest.mark.parametrize("dt_s", [1, 4, 10])
def test_slow_sampling_does_not_hide_an_overload_at_every_other_sample(dt_s):
    assert fuse().samples_to_trip([30, 0] * 20, dt_s=dt_s) == 5


def test_an_i2t_trip_can_be_reset_and_comes_back_at_the_next_pulse():
    watch = fuse().feed(*[30, 0, 0, 0] * 20, dt_s=0.25).reset()
    assert watch.samples_to_trip([0, 9, 30], dt_s=0.25) == 3


def test_i2t_with_no_debounce_trips_only_beyond_the_level():
    assert fuse(settings={"debounce_s": 0}).samples_to_trip([9, 10, 11]) == 3


def test_a_trip_level_of_zero_allows_no_current():
    assert fuse(settings={"trip": 0}).samples_to_trip([0, 1, 1]) == 3


def test_levels_are_changed_in_the_rules_own_unit_and_false_turns_one_off():
    assert Watch({"warn": "4000 mA", "trip": "5000 mA"}).samples_to_trip([4.9] * 5 + [5.1] * 5) == 8
    assert (Watch({"trip": False}).feed(*[99] * 9).tripped, Watch({"warn": False}).feed(*[9] * 9).warned) == (0, 0)
    assert Watch({"warn": False}).feed(11, 11, 11).tripped
    assert not Watch({"enabled": False}).feed(*[99] * 9).events


def test_a_temperatures_hysteresis_is_a_difference():
    watch = Watch({"trip": "283.15 K", "hysteresis": "4 K"}, unit="degC").feed(11, 11, 11)
    assert [watch.feed(value).reset().tripped for value in (6.1, 5.9)] == [True, False]


@pytest.mark.parametrize(("worse", "trip"), [(1, 7.5), (-1, -7.5)])
def test_a_trip_level_moved_inside_the_warning_takes_the_warning_with_it(worse, trip):
    watch = Watch({"trip": trip}, warn=8 * worse, trip=10 * worse, worse=worse)
    assert (watch.feed(*[7.6 * worse] * 3).warned, watch.tripped) == (True, True)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"warn": 10.5}, "protection.it: warn, 10.5, lies beyond trip"),
        ({"hysteresis": -0.1}, "must not be negative"),
        ({"debounce_s": -0.1}, "debounce_s"),
        ({"trip": "4 V"}, "trip"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Watch(settings)


def test_a_warning_may_lie_on_the_trip_level_and_the_hysteresis_may_be_zero():
    assert not Watch({"warn": 10, "hysteresis": 0}).feed(11, 11, 11, 10).reset().tripped


def test_a_rule_that_does_not_exist_cannot_be_set():
    with pytest.raises(InputError, match="over-volts"):
        Protection([], {"over-volts": RuleSettings()})


def test_a_trip_level_set_below_the_usual_hysteresis_can_still_be_reset():
    watch = Watch({"trip": 0.5}).feed(0.6, 0.6, 0.6)
    assert [watch.feed(value).reset().tripped for value in (0.26, 0.24)] == [True, False]
    assert not watch.feed(*[0] * 10).warned


@pytest.mark.parametrize(
    ("settings", "unit", "clears_at"),
    [({"trip": 5}, "A", 4), ({"trip": 5, "hysteresis": 4}, "A", 1), ({"trip": 1}, "degC", 0), ({"trip": 0}, "A", 0)],
)
def test_a_hysteresis_that_fits_or_was_asked_for_is_kept(settings, unit, clears_at):
    watch = Watch(settings, unit=unit).feed(6, 6, 6)
    assert [watch.feed(value).reset().tripped for value in (clears_at + 0.1, clears_at)] == [True, False]


def test_a_trip_forbids_both_directions_unless_its_rule_names_one():
    assert Watch().feed(9, 9, 9).protection.forbidden == set()
    assert Watch().feed(11, 11, 11).protection.forbidden == {"charge", "discharge"}
    watch = Watch(forbids=("charge",)).feed(11, 11, 11)
    assert watch.protection.forbidden == {"charge"}
    assert watch.feed(0).reset().protection.forbidden == set()


def test_a_reset_leaves_the_trips_that_it_is_told_to():
    watch = Watch({"latch": True}).feed(11, 11, 11, 0)
    assert watch.reset(but=watch.protection.manual_reset).tripped
    assert not watch.reset().tripped


def test_a_restored_trip_is_latched_and_waits_for_a_reading_before_it_can_be_reset():
    watch = Watch()
    assert watch.protection.restore_trips(["another"]) == []
    (event,) = watch.protection.restore_trips(["it"])
    assert (event["kind"], "--reset-trips" in event["message"], watch.protection.manual_reset) == ("trip", True, {"it"})
    assert watch.reset().tripped
    assert not watch.feed(0).reset().tripped


def test_the_pack_is_calm_only_while_no_reading_is_beyond_a_trip_level():
    rules = [Rule(name, lambda at=at: (at, 0), "", "", None, 10, 0, 2) for name, at in (("quiet", 0), ("loud", 11))]
    protection = Protection(rules, {})
    assert protection.calm()
    protection.check(1.0, True)
    assert (protection.calm(), protection.trips) == (False, ())


def test_the_time_to_trip_runs_down_with_the_debounce_and_is_a_period_at_least():
    watch = Watch(of_a_limit=True)
    left_s = [watch.feed(value, dt_s=0.5).protection.time_to_trip_s(0.5) for value in (0, 11, 11, 11, 11, 11)]
    assert left_s == [2.5, 2, 1.5, 1, 0.5, 0.5]


def test_the_time_to_trip_is_that_of_the_quickest_rule_on_a_cells_limit():
    def rule(name, trip, debounce_s, **keys):
        return Rule(name, lambda: (0, 0), "", "", 5, trip, 0, debounce_s, **keys)

    others = [rule("warns", None, 0, of_a_limit=True), rule("a time-out", 10, 0)]
    limits = [rule("slow", 10, 5, of_a_limit=True), rule("quick", 10, 3, of_a_limit=True)]
    assert (Protection(others + limits, {}).time_to_trip_s(0.25), Protection(others, {}).time_to_trip_s(0.25)) == (
        3.25,
        1,
    )


@pytest.mark.parametrize("dt_s", [0.5, 10])
def test_a_mild_overload_adds_up_too_and_no_reading_counts_for_longer_than_the_debounce(dt_s):
    # 15 A adds 1.25 and a gap takes 1, for each debounce time, until there are 10.
    counted = min(dt_s, 1)
    assert fuse().samples_to_trip([15, 0] * 99, dt_s=dt_s) == 2 * (10 - 1.25 * counted) / (0.25 * counted) + 1


@pytest.mark.parametrize(("other_a", "pulses"), [(-2.5, 19), (-5, 8), (-50, 8)])
def test_a_current_the_other_way_cools_by_what_it_lacks_of_its_own_level_and_never_heats(other_a, pulses):
    assert fuse(opposite_a=5).samples_to_trip([15, other_a] * 99) == 2 * pulses - 1


@pytest.mark.parametrize(
    "keys",
    [{}, {"latch": False}, {"i2t": True, "opposite_a": 10}, {"under_load": True}, {"warn": None}, {"hysteresis": 0}],
)
def test_a_reading_that_the_kernel_holds_back_as_quiet_would_have_changed_nothing(keys):
    every, screened, random, held_back = Watch(**keys), Watch(**keys), np.random.default_rng(0), 0
    watch = screened.protection.watches[0]
    for value in random.choice([0, 7, 7.5, 8, 8.5, 9, 9.5, 10, 12, math.nan, -math.inf], 600).tolist():
        for loaded in random.random(random.integers(1, 15)) < 0.8:
            every.feed(value, loaded=loaded)
            if value > watch.quiet_to or not (math.isnan(watch.quiet_from) or value >= watch.quiet_from):
                screened.feed(value, loaded=loaded)
            else:
                held_back += screened.tripped or screened.warned
            assert screened.events == every.events
        if random.random() < 0.3:
            assert screened.reset().events == every.reset().events
    assert held_back > 30
