"""Readings that stop moving, or that move with no cause, on the linear cell."""

import math

import numba
import numpy as np
import pytest
from by_hand import CROSS_CHECKS, running, watched
from support import linear_cell

from bms.pack.kernels.structs import as_records
from bms.pack.kernels.survey import Survey, survey
from bms.pack.limits import Limits
from bms.pack.sensing.channels import Channels
from hal import Mode, Setpoint

NAN, AT_ONCE = math.nan, 1e-3
FAST_V = 0.04 + 0.06 * (1 - math.exp(-10 / 40))  # the drop after 10 s at 1C
FLAT = linear_cell({"ocv_v": {"soc": [0, 1], "values": [3.49, 3.51]}})
WARMING = linear_cell(thermal={"heat_capacity_j_per_k": 50, "cooling_w_per_k": 0.1})


def only(rule):
    return [each for each in CROSS_CHECKS if each != rule]


def unseen_v(pack):
    return pack.manager.sensors.now.stuck_voltage.finding()[0]


# A voltage that does not move


@pytest.mark.parametrize("way", [1, -1])
def test_a_voltage_that_misses_a_step_of_40_mv_trips_after_five_seconds(way):
    ohms = (pack := watched()).manager.cell.resistance_ohm()
    for step_v, samples, trips in ((0.035, 9, ()), (0.041, 5, ()), (0.041, 6, ("stuck-voltage",))):
        pack = watched(without=only("stuck-voltage"))
        pack.feed()
        for n in range(samples):
            pack.feed(1, way * step_v / ohms, [3.4 + n * 1e-3, 3.5, 3.4 + n * 1e-3])
        assert pack.status.trips == trips
    assert "cell 2 has not moved" in pack.messages("trip")[0]
    pack.feed(volts=3.45)
    pack.manager.reset()
    assert not pack.manager.protection.trips


def test_a_voltage_must_follow_the_charge_at_the_ocvs_slope():
    pack = watched()
    pack.feed(361, 1.0)
    assert unseen_v(pack) == pytest.approx(0.05)


@pytest.mark.parametrize(("step_v", "points"), [(None, 8), (0.0005, 8), (0.002, 16), (0.019, 152), (0.021, 8)])
def test_on_a_plateau_a_voltage_must_still_change_within_eight_points_for_each_millivolt_of_its_steps(step_v, points):
    pack = watched(cell=FLAT)
    pack.feed(1, 2.0, 3.5 + (step_v or 0))
    pack.feed(1, 2.0, dt_s=AT_ONCE)
    pack.feed(36, 2.0)  # one point
    assert unseen_v(pack) == pytest.approx(0.04 / points, rel=1e-3)


@pytest.mark.parametrize(("before", "points"), [(0.5, 8 + 12 * 0.5), (1, 20), (5, 20)])
def test_a_voltage_that_has_been_slowing_down_may_stay_still_for_longer(before, points):
    pack = watched(cell=FLAT)
    pack.feed(2, 2.0, 3.499, dt_s=AT_ONCE)
    pack.feed(round(36 * before) - 1, 2.0, 3.499)
    pack.feed(361, 2.0)
    assert unseen_v(pack) == pytest.approx(0.04 * 10 / points, rel=1e-3)


def test_a_voltage_that_moves_quickly_again_loses_that_allowance():
    pack = watched(cell=FLAT)
    pack.feed(2, 2.0, 3.498, dt_s=AT_ONCE)
    pack.feed(35, 2.0, 3.498)
    for volts, dt_s in ((3.499, 1), (3.498, AT_ONCE), (3.499, AT_ONCE)):
        pack.feed(1, 2.0, volts, dt_s=dt_s)
    pack.feed(360, 2.0, 3.499)
    assert unseen_v(pack) == pytest.approx(0.04 * 10 / (8 + 12 * 0.7**2), rel=5e-3)


@pytest.mark.parametrize(
    ("make", "current_a", "counted"), [(watched, 0.021, 1), (watched, -0.019, 0), (running, 0.01, 1)]
)
def test_a_small_current_that_nobody_asked_for_may_be_an_offset(make, current_a, counted):
    pack = make(cell=FLAT)
    pack.feed(2, current_a)
    pack.feed(1, current_a, 3.501)
    pack.feed(1, current_a, 3.501, dt_s=3600)
    assert (unseen_v(pack) > 0.002) == counted


def taper(currents_a, make=watched, setpoint=None, points=1):
    """The charge, in points, that counts against a voltage that stays still while each current moves `points`."""
    pack = make(cell=FLAT, without=[*CROSS_CHECKS, "unexpected-current"])
    pack.feed(2, -currents_a[0], 3.499, setpoint=setpoint, dt_s=AT_ONCE)
    pack.feed(1, -currents_a[0], setpoint=setpoint, dt_s=AT_ONCE)
    for current_a in currents_a:
        pack.feed(1, pack.status.current_a, asked_a=-current_a, setpoint=setpoint, dt_s=AT_ONCE)
        pack.feed(2, -current_a, setpoint=setpoint, dt_s=AT_ONCE)
        pack.feed(20, -current_a, setpoint=setpoint, dt_s=3.6 * points / abs(current_a or 1))
    return pytest.approx(8 * pack.manager.sensors.now.voltages.still[0], abs=0.15)


@pytest.mark.parametrize(
    ("make", "setpoint", "counted"),
    [
        (watched, None, 1),
        (running, Setpoint(Mode.VOLTAGE, 3.5), 1),
        (running, Setpoint(Mode.CURRENT, -2), 1),
        (running, None, 3),
    ],
)
def test_a_charger_that_holds_the_voltage_may_keep_it_still(make, setpoint, counted):
    assert taper([2, 1.88, 1.77], make, setpoint) == counted


@pytest.mark.parametrize(
    ("currents_a", "points", "counted"),
    [
        ([2, 1.92], 1, 2),  # no taper
        ([2, 1.8], 3, 4),  # a taper that goes no further
        ([2, 1.8, 1.88], 1, 1),  # noise on a taper
        ([2, 1.8, 1.92], 1, 2),  # a cloud
        ([2, 1.8, 2, 1.8], 1.2, 3.6),  # a second cloud
        ([2, 1.8, 2, 1.8], 0.2, 0.4),  # a second taper, while the voltage is in no doubt
        ([2, 0, 1], 2, 4),
        ([2, 0, 1, 0.9], 1.5, 3),
        ([-2, -1], 1, 2),
    ],
)
def test_only_a_charge_that_keeps_tapering_is_excused(currents_a, points, counted):
    assert taper(currents_a, points=points) == counted


def test_a_noisy_voltage_that_stops_changing_trips_even_at_rest():
    pack = watched(without=only("stuck-voltage"))
    for noisy_v in 3.5 + np.random.default_rng(0).normal(0, 0.001, 400):
        pack.feed(volts=[3.5, noisy_v, 3.5])
    assert [pack.feed(samples).trips for samples in (106, 1)] == [(), ("stuck-voltage",)]


def test_a_voltage_must_follow_its_own_cells_bleed():
    pack = watched(parallel=2)
    pack.feed(360, bleed_a=np.array([0, 0.4, 0]))
    assert pack.manager.sensors.now.stuck_voltage.finding() == (pytest.approx(0.04 / 8, rel=0.01), 1)


def test_a_dead_current_sensor_does_not_hide_a_stuck_voltage():
    pack = running({"protection": {"no-current": {"enabled": False}}}, without=only("stuck-voltage"))
    assert pack.feed(9, 0.0, asked_a=-2).trips == ("stuck-voltage",)


# A temperature that does not move


def after_readings(readings_c):
    pack = watched()
    for reading_c in readings_c:
        pack.feed(heat_c=[25, reading_c])
    return pack


def test_a_noisy_temperature_that_stops_changing_trips_under_load():
    noisy_c = 25 + np.random.default_rng(0).normal(0, 0.05, 400)
    pack = after_readings([*noisy_c, 25])
    assert [pack.feed(samples, 1.0).trips for samples in (105, 1)] == [(), ("stuck-temperature",)]
    assert "sensor 2" in pack.messages("trip")[0]
    pack.feed(heat_c=25.1)
    pack.manager.reset()
    assert not pack.manager.protection.trips
    assert not after_readings(noisy_c).feed(200).trips


@pytest.mark.parametrize(
    "readings_c",
    [np.linspace(20, 25, 400), [25, 25, 26, 26] * 100, [25, 26] * 38, [25, 26] * 200 + [25] * 90 + [26]],
    ids=["smooth", "coarse", "flickering on an edge", "noisy long ago"],
)
def test_a_temperature_that_is_not_noisy_may_stay_still(readings_c):
    assert not after_readings(readings_c).feed(200, 1.0).trips


@pytest.mark.parametrize(("current_a", "limit_c"), [(6.0, 60), (-6.0, 45)])
def test_a_temperature_that_does_not_follow_the_load_is_taken_to_have_risen_as_the_cell_file_says(current_a, limit_c):
    pack = watched(cell=WARMING, without=only("temperature-mismatch"))
    heating_k = 6 * 3 * (FAST_V + (0.1 - FAST_V) / 2) / 0.1  # amps, C-rate, volts at 1C, watts for each kelvin
    pack.feed(500, current_a, heat_c=[20, 30], dt_s=10)
    assert pack.manager.cross_checks.heat.beyond() == (pytest.approx(30 + heating_k - limit_c, abs=0.01), 1)
    pack = watched(cell=WARMING, without=only("temperature-mismatch"))
    pack.feed(501, current_a, heat_c=limit_c - 1)  # one time constant, less the polarisation's lag
    assert pack.manager.cross_checks.heat.beyond[0] == pytest.approx(heating_k * 0.615 - 1, abs=0.05)
    assert pack.status.trips == ("temperature-mismatch",)


@pytest.mark.parametrize(("current_a", "noticed"), [(2.2, False), (2.4, True)])
def test_under_two_kelvin_of_heating_need_not_show(current_a, noticed):
    pack = watched(cell=WARMING)
    pack.feed(500, current_a, heat_c=59, dt_s=10)
    assert (pack.manager.cross_checks.heat.beyond[0] > 0) == noticed


# Jumps


def voltage_jumps(step_v, before=(), start_v=3.5, settings=(), readings=3, **after):
    """The jump that is found in cell 2, after the `before` samples."""
    pack = watched(settings, **({"cell": after.pop("cell")} if "cell" in after else {}))
    pack.feed(2, volts=start_v)
    for reading in before:
        pack.feed(**{"volts": start_v} | reading)
    pack.feed(readings, volts=[start_v, start_v + step_v, start_v], **{"dt_s": AT_ONCE} | after)
    return pack.manager.cross_checks.voltage.offsets[1]


def least_jump_v(way, **options):
    """The smallest change that way which is taken for a jump, to half a millivolt."""
    low, high = 0.0, 0.9
    while high - low > 0.0005:
        middle = (low + high) / 2
        low, high = (low, middle) if voltage_jumps(way * middle, **options) else (middle, high)
    return pytest.approx(high, abs=0.0015)


BOTH_WAYS = pytest.mark.parametrize("way", [1, -1])


@BOTH_WAYS
def test_at_rest_a_change_of_70_mv_is_a_jump_once_three_readings_agree(way):
    assert least_jump_v(way) == 0.07
    assert [voltage_jumps(way * 0.2, readings=n) for n in (2, 3)] == [0, pytest.approx(way * 0.2)]


@BOTH_WAYS
def test_where_the_ocv_is_steep_or_unsure_a_jump_must_be_larger(way):
    assert least_jump_v(way, settings={"tolerance": {"ocv_v": 0.1}}) == 0.1 + 0.02
    steep = linear_cell({"ocv_v": {"soc": [0, 0.45, 0.55, 1], "values": [3, 3.1, 3.9, 4]}})
    assert least_jump_v(way, cell=steep) == 0.04 + 0.02 * 8


@BOTH_WAYS
def test_a_step_in_the_current_explains_up_to_three_times_its_drop_in_its_own_direction(way):
    assert least_jump_v(way, current_a=-way * 2.0) == 0.07 + 3 * FAST_V
    assert least_jump_v(-way, current_a=-way * 2.0) == 0.07
    assert voltage_jumps(way * 0.5, current_a=-way * 2.0) == pytest.approx(way * (0.5 - FAST_V))


@BOTH_WAYS
def test_a_voltage_may_lag_the_current_by_a_sample_and_no_more(way):
    for samples, explained_v in ((1, 3 * FAST_V), (2, 0)):
        before = [{"samples": samples, "current_a": -way * 2.0, "dt_s": AT_ONCE}]
        assert least_jump_v(way, before=before, current_a=-way * 2.0) == 0.07 + explained_v


@BOTH_WAYS
def test_the_charge_and_the_polarisation_between_readings_explain_a_change(way):
    before = [{"samples": 2, "current_a": -way * 4.0, "dt_s": AT_ONCE}]
    # 2C for three periods of 10 s, in the smallest cell allowed, through lags of 5 s and 60 s.
    by_charge_v = 0.04 + 0.02 + 2 * 30 / 3600 / 0.4
    polarised_v = 2 * (FAST_V / 2 * (1 - (5 / 15) ** 3) + (0.1 - FAST_V) * (1 - (60 / 70) ** 3))
    assert least_jump_v(way, before=before, current_a=-way * 4.0, dt_s=10) == by_charge_v + 3 * polarised_v


@BOTH_WAYS
def test_a_cell_that_is_driven_past_an_end_may_run_away(way):
    start_v, load = 3.5 + way * 0.45, {"current_a": -way * 0.01}
    assert voltage_jumps(way * 0.3, [load] * 2, start_v, **load) == 0
    assert voltage_jumps(way * 0.3, [], start_v) == pytest.approx(way * 0.3)
    assert voltage_jumps(way * 0.3, [load] * 2, 3.5 + way * 0.43, **load) == pytest.approx(way * 0.3)


def test_on_a_steep_last_knee_a_rise_of_two_points_is_no_jump():
    knee = linear_cell({"ocv_v": {"soc": [0, 0.98, 1], "values": [3, 3.4, 3.6]}})
    assert least_jump_v(1, cell=knee, start_v=3.55) == 0.2


def test_between_readings_over_15_s_apart_nothing_is_a_jump():
    assert [voltage_jumps(0.3, dt_s=dt_s) for dt_s in (14.9, 15.1)] == [pytest.approx(0.3), 0]


@pytest.mark.parametrize(("first_a", "samples", "found"), [(0.21, 58, False), (0.21, 62, True), (0.19, 2, True)])
def test_a_record_that_begins_under_load_has_a_minute_to_settle(first_a, samples, found):
    pack = watched()
    pack.feed(samples, first_a)
    pack.feed(3, first_a, 3.8)
    assert pack.manager.cross_checks.voltage.offsets.any() == found


def test_a_spike_is_no_jump_and_a_missing_reading_does_not_confirm_one():
    for readings_v, offset_v in (([3.8, 3.8, 3.5] * 3, 0), ([3.8, NAN, 3.8], 0), ([3.65, NAN, 3.8, 3.9], 0.3)):
        pack = watched()
        for reading_v in (3.5, 3.5, *readings_v):
            pack.feed(volts=[3.5, reading_v, 3.5])
        assert pack.manager.cross_checks.voltage.offsets[1] == pytest.approx(offset_v)


@pytest.mark.parametrize(
    ("jumps_v", "offset_v"),
    [((0.2, 0.2), 0.4), ((0.2, -0.14), 0), ((0.2, -0.12), 0.08), ((0.6, -0.49), 0), ((0.6, -0.47), 0.13)],
)
def test_jumps_add_up_and_one_that_undoes_another_ends_the_fault(jumps_v, offset_v):
    pack = watched()
    for reading_v in 3.2 + np.cumsum([0, *jumps_v]):
        pack.feed(3, volts=[3.5, reading_v, 3.5])
    assert pack.manager.cross_checks.voltage.offsets[1] == pytest.approx(offset_v, abs=1e-4)
    assert pack.messages("alert") == [
        f"The reading of cell 2 jumped by {jumps_v[0]:+.3f} V, which the current does not explain. Check it."
    ]


def test_a_jump_is_forgotten_over_two_days():
    pack = watched()
    pack.feed(3)
    pack.feed(3, volts=3.8)
    pack.feed(volts=3.8, dt_s=48 * 3600)
    assert pack.manager.cross_checks.voltage.offsets[0] == pytest.approx(0.3 / math.e)


@pytest.mark.parametrize(("way", "true_v"), [(1, 4.2), (-1, 2.5)])
@pytest.mark.parametrize(("past_v", "current_a", "trips"), [(0.06, 0.1, True), (0.04, 0.1, False), (0.06, 0, False)])
def test_a_cell_is_held_to_its_limits_as_it_would_read_without_the_jump(way, true_v, past_v, current_a, trips):
    pack = watched(without=only("voltage-jump"))
    pack.feed(3, volts=3.35)
    for reading_v in [3.35 - way * 0.5] * 2 + [*np.linspace(3.35 - way * 0.5, true_v + way * (past_v - 0.5), 20)]:
        pack.feed(volts=[3.35, reading_v, 3.35], current_a=0.0)
    volts = [3.35, reading_v, 3.35]
    assert [pack.feed(n, current_a, volts).trips for n in (2, 1)] == [(), ("voltage-jump",) * trips]
    assert all("cell 2 is 0.060 V past" in message for message in pack.messages("trip"))


def test_a_jump_during_a_trip_is_taken_for_the_repair():
    pack = watched()
    pack.feed(3)
    pack.feed(3, volts=[3.5, 3.2, 3.5])
    pack.feed(3, volts=[3.5, 3.7, 3.5], unwatched_cells=True)
    checks = pack.manager.cross_checks
    assert (checks.voltage.offsets.any(), checks.voltage.beyond[0]) == (False, -math.inf)


@BOTH_WAYS
@pytest.mark.parametrize(("dt_s", "least_k"), [(0.1, 3.06), (10, 9)])
def test_a_temperature_that_moves_faster_than_a_cell_can_has_jumped(way, dt_s, least_k):
    for step_k, offset_k in ((least_k - 0.05, 0), (least_k + 0.05, least_k + 0.05)):
        pack = watched()
        pack.feed()
        pack.feed(3, heat_c=[25, 25 + way * step_k], dt_s=dt_s)
        assert pack.manager.cross_checks.heat.offsets.tolist() == [0, pytest.approx(way * offset_k)]


@pytest.mark.parametrize(("current_a", "way", "limit_c"), [(0.1, 1, 60), (0.1, -1, -20), (-0.1, 1, 45), (-0.1, -1, 0)])
@pytest.mark.parametrize(("past_k", "trips"), [(2.9, False), (3.1, True)])
def test_a_cell_is_held_to_its_temperatures_as_it_would_read_without_the_jump(current_a, way, limit_c, past_k, trips):
    pack = watched(without=only("temperature-mismatch"))
    for reading_c in [25, *[25 - way * 10] * 3, *np.linspace(25 - way * 10, limit_c + way * (past_k - 10), 40)]:
        pack.feed(heat_c=[25, reading_c])
    assert [pack.feed(n, current_a, heat_c=[25, reading_c]).trips for n in (5, 1)] == [
        (),
        ("temperature-mismatch",) * trips,
    ]
    for step_k, holds in ((3.0, trips), (3.2, False)):
        pack.feed(1, current_a, heat_c=[25, reading_c - way * step_k])
        pack.manager.reset()
        assert bool(pack.manager.protection.trips) == holds


@pytest.mark.parametrize(("true_c", "read_c"), [(-15, 10), (50, 25), (25, 50), (25, -5)])
def test_no_charge_is_allowed_if_a_temperature_forbids_it_with_or_without_its_jump(true_c, read_c):
    pack = watched()
    pack.feed(1, heat_c=[25, true_c])
    assert [amps > 0 for amps in pack.amps(60, heat_c=[25, read_c])] == [True, False]


def test_a_dead_current_sensor_does_not_switch_a_cross_check_off_while_an_inverter_or_a_bleed_may_draw():
    for sent, more, trips in (
        (Limits(), {}, False),
        (Limits(charge_a=1), {}, True),
        (None, {"bleed_a": np.array([0.1, 0, 0])}, True),
    ):
        pack = watched(without=only("voltage-jump"))
        pack.manager.sent.limits = sent
        for reading_v in [3.5] * 3 + [3.0] * 3 + [*np.linspace(3, 3.9, 40)]:
            pack.feed(volts=reading_v, **more)
        assert pack.status.trips == ("voltage-jump",) * trips


@BOTH_WAYS
def test_what_a_load_did_before_the_last_reading_explains_no_jump(way):
    before = [
        {"samples": 60, "current_a": -way * 2.0, "dt_s": 10},
        {"samples": 2, "current_a": -way * 2.0, "dt_s": AT_ONCE},
    ]
    assert least_jump_v(way, before=before, current_a=-way * 2.0) == 0.07


def test_a_steep_last_knee_explains_no_jump_far_from_it():
    knee = linear_cell({"ocv_v": {"soc": [0, 0.98, 1], "values": [3, 3.4, 3.6]}})
    assert least_jump_v(1, cell=knee, start_v=3.2) == 0.07


def test_the_drop_that_explains_a_jump_is_that_at_the_cells_temperature():
    cell = linear_cell({"r0_ohm": {"temperature_c": [0, 25], "values": [0.08, 0.02]}})
    assert least_jump_v(-1, cell=cell, current_a=2.0) == 0.07 + 3 * FAST_V


def test_the_drop_and_the_charge_add_up_in_what_a_voltage_must_follow():
    pack = watched()
    pack.feed()
    pack.feed(361, 1.0)
    assert unseen_v(pack) == pytest.approx(0.05 + pack.manager.cell.resistance_ohm())


@pytest.mark.parametrize("current_a", [0.01, -0.01])
def test_a_small_commanded_current_counts_either_way_and_a_bleed_adds_to_a_discharge(current_a):
    pack = running(cell=FLAT)
    pack.feed(2, current_a)
    pack.feed(1, current_a, 3.501)
    pack.feed(1, current_a, 3.501, dt_s=3600, bleed_a=np.full(3, 0.03))
    assert unseen_v(pack) == pytest.approx(0.5 * (0.03 + current_a) / 2, rel=0.01)


def test_a_still_temperature_is_taken_to_have_warmed_for_the_heat_that_follows():
    cell = WARMING.replace(circuit={"r0_ohm": {"temperature_c": [25, 30], "values": [0.02, 0.005]}})
    pack = watched(cell=cell)
    pack.feed(500, 6.0, dt_s=10)
    warm_k = 6 * 3 * (FAST_V - 0.03 + (0.1 - FAST_V) / 2) / 0.1
    assert pack.manager.sensors.now.response.heating_k == pytest.approx(warm_k, abs=0.01)


def test_a_temperature_that_jumps_back_ends_its_mismatch():
    pack = watched()
    for reading_c in (59, 40, 59):
        pack.feed(3, heat_c=reading_c)
    assert pack.manager.cross_checks.heat.beyond[0] == -math.inf
    assert (pack.manager.sensors.moments[0].coldest_c, pack.manager.sensors.moments[0].hottest_c) == (59, 59)


@BOTH_WAYS
def test_a_jump_is_found_while_the_other_cells_move_too(way):
    pack = watched()
    pack.feed(2)
    pack.feed(3, volts=[3.5 + way * 0.3, 3.501, 3.51])
    assert pack.manager.cross_checks.voltage.offsets.tolist() == [pytest.approx(way * 0.3), 0, 0]
    assert pack.manager.sensors.now.voltages.resolution == pytest.approx(0.001)


def test_a_pulse_that_a_voltage_missed_still_counts_once_it_is_over():
    pack = watched(without=only("stuck-voltage"))
    pack.feed()
    pack.feed(1, 4.0)
    assert pack.feed(5).trips == ("stuck-voltage",)


def test_a_voltage_may_slow_down_on_charge_as_on_discharge():
    pack = watched(cell=FLAT)
    pack.feed(2, -2.0, 3.499, dt_s=AT_ONCE)
    pack.feed(35, -2.0, 3.499)
    pack.feed(361, -2.0)
    assert unseen_v(pack) == pytest.approx(0.04 * 10 / 20, rel=1e-3)


compiled_survey = numba.njit(lambda found, *rest: survey(found[0], *rest))


def take(channels, *sample):
    compiled_survey(as_records(channels.found), channels.history, *sample)


def test_of_several_faulty_channels_the_worst_is_found_and_an_unread_one_is_counted():
    channels, noise = Channels(5, (1, 9), Survey()), np.random.default_rng(0).normal(0, 0.001, 404)
    for second in range(404):
        noisy = [3 + noise[min(second, last)] for last in (390, 400)]
        take(channels, np.array([*noisy, NAN, 3 if second < 400 else NAN, 3 + noise[second]]), second, second, 1.0)
        if second == 0:
            assert channels.found.unread == 1
    assert (channels.oldest(), channels.found.frozen(), channels.found.stuck[1]) == ((403, 2), (13, 0), 3)
    channels = Channels(3, (1, 9), Survey())
    for second, values in enumerate([[3, 3, 3]] * 5 + [[3, 3.1, 3.1]] * 2):
        take(channels, np.array(values, dtype=float), second, second, 1.0)
    assert (channels.found.stuck(), channels.found.still()) == ((6, 0), (6 / 2.5, 0))
