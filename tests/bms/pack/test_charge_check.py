"""The voltage against the counted charge, on the linear cell, where a volt is the whole capacity."""

import math

import numpy as np
import pytest
from by_hand import CELL, Pack, watched
from support import linear_cell

from bms.pack.kernels.response import drops_at

pytestmark = pytest.mark.slow

NAN, AT_ONCE = math.nan, 1e-3
INSTANT_V, FAST_V, TOTAL_V = 0.04, 0.04 + 0.06 * (1 - math.exp(-10 / 40)), 0.1  # the drops at 1C
AT_REST = 2 * (0.04 + 0.02)  # the width of the SOCs that a resting voltage allows
OTHERS = ("stuck-voltage", "voltage-jump", "temperature-mismatch", "stale-voltage", "unexpected-current", "no-current")


def settled(current_a=0.0, settings=(), make=watched, asked_a=None, heat_c=25.0, start_v=3.5, **options):
    """A pack that has had this current for two hours, with no voltage read."""
    pack = make(settings, **{"period_s": 20, "without": OTHERS} | options)
    pack.feed(2, current_a if make is watched else 0.0, start_v if make is Pack else NAN, heat_c)
    pack.feed(360, current_a, NAN, heat_c, asked_a)
    return pack


def mismatch(pack, volts, current_a=0.0, **more):
    pack.feed(2, current_a, volts, dt_s=AT_ONCE, **more)
    return pack.manager.cross_checks.charge.mismatch[0]


def width(pack, current_a=0.0, volts=(3.95, 3.05), **more):
    """How much of a change in SOC, with no charge moved, is put down to the voltage's uncertainty."""
    assert mismatch(pack, volts[0], current_a, **more) == 0
    return pytest.approx(abs(volts[0] - volts[1]) - mismatch(pack, volts[1], current_a, **more), abs=0.0015)


@pytest.mark.parametrize("volts", [(3.9, 3.2), (3.2, 3.9)])
def test_at_rest_a_voltage_gives_the_soc_to_the_ocvs_tolerance_and_two_points(volts):
    assert width(settled(), volts=volts) == AT_REST
    assert width(settled(settings={"tolerance": {"ocv_v": "100 mV"}}), volts=volts) == 2 * (0.1 + 0.02)
    cell = linear_cell({"hysteresis": {"voltage_v": 0.01, "rate": 50}})
    assert width(settled(cell=cell), volts=volts) == 2 * (0.04 + 0.01 + 0.02)


@pytest.mark.parametrize("most", [3, 5])
def test_under_load_the_resistance_may_be_anywhere_within_its_tolerance(most):
    settings, by_resistance = {"tolerance": {"max_resistance": most}}, most * TOTAL_V - INSTANT_V / most
    assert width(settled(-1, settings), -1) == AT_REST + 0.5 * by_resistance
    assert width(settled(1, settings), 1) == AT_REST + 0.5 * (by_resistance + 0.25)  # and the surface runs out first


@pytest.mark.parametrize("way", [1, -1])
def test_a_load_that_has_just_begun_or_ended_is_allowed_for(way):
    depletion = 2.5 * (way > 0)
    assert width(settled(), way) == AT_REST + 0.5 * ((3 + depletion) * FAST_V - INSTANT_V / 3)
    assert width(settled(way)) == AT_REST + 0.5 * (3 + depletion) * TOTAL_V
    rested = settled(way)
    rested.feed(51, 0.0, NAN)
    assert width(rested) == AT_REST + 0.5 * (3 + depletion) * (TOTAL_V - FAST_V) / 1.02**50


@pytest.mark.parametrize(("first_a", "gain"), [(0, 0), (-1, 3), (1, 5.5)])
def test_a_load_before_the_first_sample_is_allowed_for_and_fades(first_a, gain):
    unknown = 0.1 + 0.03 + 0.0625 + gain * 0.5 * (TOTAL_V - FAST_V)
    for samples in (1, 601):
        pack = watched(without=OTHERS)
        pack.feed(1, first_a, NAN)
        pack.feed(1, 0.0, NAN, dt_s=AT_ONCE)
        pack.feed(samples - 1, 0.0, NAN)
        assert width(pack) == AT_REST + unknown * math.exp((1 - samples) / 600)


def test_the_coldest_sensor_sets_the_largest_drop_and_the_hottest_the_least():
    grid = {"temperature_c": [0, 25, 45], "values": [0.08, 0.02, 0.01]}
    cell = linear_cell({"r0_ohm": grid})
    for options, heat_c in (({}, [0, 45]), ({"sensors": 0}, 25)):
        pack = settled(-1, cell=cell, heat_c=heat_c, **options)
        assert width(pack, -1, heat_c=heat_c) == AT_REST + 0.5 * (3 * (0.16 + 0.06) - 0.02 / 3)
    assert width(settled(-1, cell=cell), -1) == AT_REST + 0.5 * (3 * TOTAL_V - INSTANT_V / 3)


def after_drawing(fraction, volts, make=watched, start_v=3.5, offset_a=0.0, settings=(), bleed_a=None):
    """The mismatch of a voltage that is read two hours after an hour's current, which its sensor may misread."""
    pack = settled(offset_a, settings, make, asked_a=0, start_v=start_v)
    mismatch(pack, start_v, offset_a, asked_a=0)
    pack.feed(1, offset_a, NAN, asked_a=2 * fraction)  # a sample shows the command before it
    pack.feed(179, 2 * fraction + offset_a, NAN, asked_a=2 * fraction, bleed_a=bleed_a)
    pack.feed(1, 2 * fraction + offset_a, NAN, asked_a=0, bleed_a=bleed_a)
    pack.feed(360, offset_a, NAN, asked_a=0)
    return mismatch(pack, volts, offset_a, asked_a=0)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("make", "offset"), [(watched, 1 / 40), (Pack, 1 / 300)])
def test_a_voltage_must_move_as_the_largest_cell_allowed_would_and_no_more_than_the_smallest(way, make, offset):
    # With a command to compare it with, the current sensor is trusted further.
    too_little = after_drawing(way * 0.4, 3.5, make)
    assert too_little == pytest.approx((0.4 - 3 * offset) / 1.15 - AT_REST, abs=0.004)
    too_much = after_drawing(way * 0.1, 3.5 - way * 0.4, make, 3.5 + way * 0.4)
    assert too_much == pytest.approx(0.8 - (0.1 + 3 * offset) / 0.4 - AT_REST, abs=0.008)
    assert after_drawing(way * 0.3, 3.5 - way * 0.4, make) == 0


def test_a_pack_file_can_narrow_the_capacity():
    settings = {"tolerance": {"min_capacity": 1, "max_capacity": 1}}
    assert after_drawing(0.4, 3.5, settings=settings) == pytest.approx(0.4 - 3 / 40 - AT_REST, abs=0.003)


@pytest.mark.parametrize("way", [1, -1])
def test_where_the_reading_and_the_command_differ_either_may_be_right(way):
    offset_a = way * 0.02  # C/100
    width_then = AT_REST + 0.01 * (3 * TOTAL_V - INSTANT_V / 3 + 0.25 * (way > 0))
    same_way, other_way = (after_drawing(sign * way * 0.4, 3.5, Pack, offset_a=offset_a) for sign in (1, -1))
    assert same_way == pytest.approx((0.4 - 3 / 300) / 1.15 - width_then, abs=0.004)
    assert other_way == pytest.approx((0.4 - 3 / 300 - 3 / 100) / 1.15 - width_then, abs=0.004)


def test_a_cells_bleed_is_counted():
    bled = after_drawing(0, 3.5, bleed_a=np.array([0, 0.8, 0]))
    assert bled == pytest.approx((0.4 - 3 / 40) / 1.15 - AT_REST, abs=0.003)
    assert after_drawing(0, [3.5, 3.1, 3.5], bleed_a=np.array([0, 0.8, 0])) == 0


@pytest.mark.parametrize(("dt_s", "doubt"), [(15, 0.5), (30, 1), (60, 1)])
@pytest.mark.parametrize("way", [1, -1])
def test_between_sparse_samples_a_current_may_have_changed_at_any_time(way, dt_s, doubt):
    pack = settled(settings={"tolerance": {"min_capacity": 1, "max_capacity": 1}})
    mismatch(pack, 3.5 + way * 0.4)
    pack.feed(1, way * 8, NAN, dt_s=dt_s)
    pack.feed(1, 0.0, NAN, dt_s=AT_ONCE)
    expected = 0.8 - AT_REST - 4 * doubt * dt_s / 3600 - dt_s / 3600 / 40
    assert mismatch(pack, 3.5 - way * 0.4) == pytest.approx(expected, abs=0.0015)


@pytest.mark.parametrize(
    ("between", "forgotten"),
    [
        ({"dt_s": 119}, False),
        ({"dt_s": 121}, True),
        ({"current_a": NAN, "samples": 2}, False),
        ({"current_a": NAN, "samples": 9}, True),
        ({"current_a": 1e6}, True),
    ],
)
def test_after_a_gap_in_the_current_the_count_starts_again(between, forgotten):
    pack = settled()
    mismatch(pack, 3.9)
    pack.feed(volts=3.2, **between)
    assert (mismatch(pack, 3.2) == 0) == forgotten


def test_a_slow_bench_has_five_periods_before_the_count_starts_again():
    for dt_s, forgotten in ((299, False), (301, True)):
        pack = settled(period_s=60)
        mismatch(pack, 3.9)
        pack.feed(volts=3.2, dt_s=dt_s)
        assert (mismatch(pack, 3.2) == 0) == forgotten


def test_after_a_gap_an_unknown_load_is_allowed_for_again():
    pack = settled()
    pack.feed(volts=NAN, dt_s=1000)
    assert width(pack) == AT_REST + 0.1 + 0.03 + 0.0625


@pytest.mark.parametrize("wild_v", [3.1, 3.9])
def test_one_wild_reading_is_no_mismatch_and_a_reading_that_comes_back_ends_one(wild_v):
    pack = settled()
    mismatch(pack, 3.5)
    for samples, found in ((1, 0), (9, 0.4 - AT_REST)):
        pack.feed(samples, volts=[3.5, wild_v, 3.5], dt_s=AT_ONCE)
        assert pack.manager.cross_checks.charge.mismatch() == (pytest.approx(found, abs=0.002), bool(found))
        assert mismatch(pack, 3.5) == 0


@pytest.mark.parametrize("volts", [(4.2, 4.0), (2.5, 3.0)])
def test_a_voltage_beyond_full_or_empty_says_only_that_the_cell_is_at_that_end(volts):
    pack = settled()
    assert [mismatch(pack, each) for each in volts] == [0, 0]
    assert mismatch(pack, 3.5) == pytest.approx(0.5 - 0.02 - 0.06, abs=0.002)


@pytest.mark.parametrize(
    ("step_v", "current_a", "trips"), [(0.145, -0.05, True), (0.135, -0.05, False), (0.4, 0, False)]
)
def test_a_mismatch_of_one_point_trips_after_five_seconds_under_load(step_v, current_a, trips):
    pack = settled(current_a, period_s=1, cell=CELL)
    pack.feed(200, current_a, NAN, dt_s=30)
    mismatch(pack, 3.5, current_a)
    assert not pack.feed(6, current_a, [3.5, 3.5, 3.5 - step_v]).trips
    assert pack.feed(1, current_a, [3.5, 3.5, 3.5 - step_v]).trips == ("charge-mismatch",) * trips
    assert all("cell 3" in message for message in pack.messages("trip"))
    mismatch(pack, 3.5, current_a)
    pack.manager.reset()
    assert not pack.manager.protection.trips


def test_waiting_does_not_end_a_mismatch():
    pack = settled()
    mismatch(pack, 3.5)
    found = mismatch(pack, 3.3)
    pack.feed(360, volts=3.3)
    assert mismatch(pack, 3.3) == pytest.approx(found, abs=0.001) != 0


def test_the_drops_are_those_at_the_nearest_five_degrees_and_60_percent():
    table = {"soc": [0.3, 0.6], "temperature_c": [0, 50], "values": [[0.2, 0.06], [0.2, 0.01]]}
    drops = watched(cell=linear_cell({"r0_ohm": table})).manager.sensors.sensing.drops
    at_25_v = drops_at.py_func(drops, 25).instant_v
    assert [drops_at.py_func(drops, at_c).instant_v for at_c in (2, 24, NAN, 49)] == pytest.approx(
        [0.12, at_25_v, at_25_v, 0.02]
    )
    assert 0.03 < at_25_v < 0.08


def test_beyond_full_and_empty_the_ocv_goes_on_at_its_mean_slope():
    cell = linear_cell({"ocv_v": {"soc": [0, 0.001, 0.999, 1], "values": [3, 3.1, 3.4, 3.5]}})
    assert watched(cell=cell).manager.sensors.curve.soc_at_ocv(np.array([2.9, 3.6])) == pytest.approx([-0.2, 1.2])
