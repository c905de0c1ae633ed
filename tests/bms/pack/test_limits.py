"""What an inverter is told. The cells are 2 Ah, with 20 A out, 10 A in and 2.5 to 4.2 V."""

import math
import struct
from dataclasses import replace

import numpy as np
import pytest
from by_hand import Pack, running, watched
from support import LIMITS, linear_cell

from bms.pack.limits import Limits
from cells import InputError
from hal import Sample
from hal.broadcast import pylontech
from hal.broadcast.report import PackReport

NARROW = {"min_voltage_v": 3.2, "max_voltage_v": 3.8}
both_ways = pytest.mark.parametrize("way", [0, 1], ids=["discharge", "charge"])


def ohms(horizon_s=10):
    """What a steady amp does to a rested linear cell's voltage."""
    return 0.02 + 0.03 * (1 - math.exp(-horizon_s / 40)) + horizon_s / 7200


def limit_a(pack, way, room_v, samples=1, **readings):
    """The limit one way, with the second cell `room_v` short of that end of NARROW."""
    return pack.amps(samples, volts=[3.5, (3.2 + room_v, 3.8 - room_v)[way], 3.5], **readings)[way]


def test_limits_take_the_first_cell_to_its_voltage_in_ten_seconds():
    limits = watched({"limits": NARROW}, parallel=3).feed(volts=[3.3, 3.5, 3.6]).limits
    out_a, in_a = 3 * 0.1 / ohms(), 3 * 0.2 / ohms()
    assert limits == pytest.approx((out_a, in_a, out_a * (10.4 - 3 * 0.1), in_a * (10.4 + 3 * 0.2)), rel=2e-3)


def test_a_cell_that_warms_over_the_horizon_is_allowed_what_its_warmer_resistance_gives():
    circuit, thermal = {"activation_energy_j_per_mol": 30e3, "rc": []}, {"heat_capacity_j_per_k": 10}
    cell = linear_cell(circuit, thermal={**thermal, "cooling_w_per_k": 0.01})
    amps = limit_a(watched({"limits": NARROW}, cell=cell), 0, 0.25)
    kelvin = 298.15
    for _ in range(100):
        r0_ohm = 0.02 * math.exp(30e3 / 8.314 * (1 / kelvin - 1 / 298.15))
        kelvin += amps**2 * r0_ohm * 0.1 / 10
    assert amps * (r0_ohm + 10 / 7200) == pytest.approx(0.25, abs=0.002)
    cold = limit_a(watched({"limits": NARROW}, cell=linear_cell(circuit)), 0, 0.25)
    assert cold == pytest.approx(0.25 / (0.02 + 10 / 7200), rel=2e-3)


def test_limits_beyond_the_cell_files_are_capped_with_a_warning_each():
    beyond = {"min_voltage_v": 2.0, "max_voltage_v": 4.5, "max_discharge_a": 200, "max_charge_a": 100}
    pack = watched({"limits": beyond})
    assert pack.amps() == (20, 10)
    assert pack.amps(volts=[3.01, 3.5, 3.99]) == pytest.approx((0.51 / ohms(), 0.21 / ohms()), rel=0.06)
    assert (pack.manager.power_limits.lowest_v, pack.manager.power_limits.highest_v) == (2.5, 4.2)
    assert [message.split(" of one")[0] for message in pack.messages("alert") if "limits." in message] == [
        f"limits.{key} is {given:g}, beyond the {LIMITS[key]:g}" for key, given in beyond.items()
    ]


@pytest.mark.parametrize(("out_a", "in_a"), [(20, 10), (5, 0.5), (0.01, 0.01), (0, 3), (3, 0)])
def test_limits_within_the_cell_files_are_used_without_a_word(out_a, in_a):
    pack = watched({"limits": {"max_discharge_a": out_a, "max_charge_a": in_a, "min_voltage_v": 2.5}})
    assert (pack.amps(), pack.messages("alert")) == ((out_a, in_a), [])


def test_the_voltages_left_out_are_where_the_cell_file_ends_a_charge_and_a_discharge():
    cell = linear_cell(limits={**LIMITS, "cut_off_voltage_v": 3.4, "charge_voltage_v": 3.7})
    assert watched(cell=cell).amps() == pytest.approx((0.1 / ohms(), 0.2 / ohms()), rel=2e-3)


@pytest.mark.parametrize(
    "limits",
    [
        {"max_voltage_v": 12.6},
        {"min_voltage_v": 1.2},
        {"min_voltage_v": 9},
        {"min_voltage_v": 3.5, "max_voltage_v": 3.5},
        {"min_voltage_v": 0},
        {"max_voltage_v": 0},
        {"max_charge_a": -1},
        {"max_discharge_a": -1},
        {"horizon_s": 0},
        {"horizon_s": 3601},
    ],
)
def test_limits_that_cannot_be_one_cells_are_refused(limits):
    with pytest.raises(InputError, match="limits"):
        watched({"limits": limits})


@pytest.mark.parametrize(
    ("heat_c", "amps"),
    [([2, 25], (20, 4)), ([25, 44], (20, 2)), ([-19, 25], (4, 0)), ([25, 57], (12, 0)), ([25, 60.4], (0, 0))],
)
def test_limits_fade_with_the_coldest_or_the_hottest_sensor(heat_c, amps):
    assert watched().amps(heat_c=heat_c) == pytest.approx(amps)


def test_with_no_temperature_sensor_nothing_fades():
    assert watched(sensors=0).amps() == (20, 10)


def test_limits_are_zero_in_standby_in_precharge_and_after_the_run():
    pack = Pack()
    assert [(pack.amps(volts=volts), pack.status.state) for volts in (4.3, 3.5, 3.5)] == [
        ((0, 0), "standby"),
        ((0, 0), "precharge"),
        ((20, 10), "run"),
    ]
    pack.manager.close_requested = False
    assert pack.feed().limits == (0, 0, 0, 0)


def test_a_driven_pack_allows_nothing_after_any_trip():
    assert running().feed(3, volts=[3.5, 4.3, 3.5]).limits == (0, 0, 0, 0)


def test_a_manager_that_has_never_commanded_gives_the_cells_limits_until_a_trip():
    manager = Pack().manager
    manager.close_requested = False

    def amps(time_s, cell_2_v):
        sample = Sample(time_s, 0.0, np.array([3.5, cell_2_v, 3.5]), np.full(2, 25.0), contactor_closed=False)
        return manager.observe(sample).limits[:2]

    assert [amps(*each) for each in enumerate([3.5, 4.3, 4.3, 4.3])] == [(20, 10), (20, 0), (20, 0), (0, 0)]


def test_limits_are_zero_once_a_contactor_that_was_told_to_close_reports_open():
    pack = Pack()
    amps = [pack.amps(contactor_closed=closed) for closed in (False, False, False, True)]
    assert amps == [(0, 0), (20, 10), (0, 0), (20, 10)]  # the second sample is the one that closes it


def test_a_watched_pack_allows_nothing_while_its_own_contactor_is_open():
    pack = watched()
    assert [pack.amps(contactor_closed=closed) for closed in (None, False, True)] == [(20, 10), (0, 0), (20, 10)]


@pytest.mark.parametrize(("switch", "amps"), [("charge_allowed", (20, 0)), ("discharge_allowed", (0, 10))])
def test_a_limit_is_zero_while_the_boards_own_switch_is_off(switch, amps):
    pack = watched()
    assert [pack.amps(**{switch: state}) for state in (False, None, True)] == [amps, amps, (20, 10)]
    assert np.count_nonzero(pack.feed(**{switch: False}).limits) == 2


@pytest.mark.parametrize(
    "reading", [{"volts": [3.5, math.nan, 3.5]}, {"heat_c": [25, math.nan]}, {"current_a": math.nan}]
)
def test_limits_are_zero_until_every_channel_has_been_read(reading):
    pack = watched()
    assert (pack.feed(**reading).limits, pack.amps()) == ((0, 0, 0, 0), (20, 10))


@pytest.mark.parametrize("reading", [{"volts": [3.5, 0.1, 3.5]}, {"heat_c": [25, 200]}, {"current_a": math.inf}])
def test_limits_are_zero_from_the_first_implausible_reading(reading):
    pack = watched()
    pack.feed()
    assert (pack.feed(**reading).limits, pack.status.trips) == ((0, 0, 0, 0), ())


@pytest.mark.parametrize(
    ("rule", "reading", "good_for_s"),
    [
        ("stale-voltage", {"volts": [3.5, math.nan, 3.5]}, 3),
        ("stale-current", {"current_a": math.nan}, 3),
        ("stale-temperature", {"heat_c": [25, math.nan]}, 10),
    ],
)
def test_limits_never_come_from_a_stale_reading_even_with_its_rule_off(rule, reading, good_for_s):
    pack = watched(without=[rule])
    pack.feed()
    assert pack.amps(good_for_s, **reading) == (20, 10)
    assert (pack.feed(**reading).limits, pack.status.trips) == ((0, 0, 0, 0), ())
    assert pack.amps() == (20, 10)


def test_limits_follow_a_voltage_that_comes_without_a_current():
    pack = watched({"limits": NARROW})
    pack.feed()
    assert limit_a(pack, 1, 0.05, current_a=math.nan) == pytest.approx(0.05 / ohms(), rel=5e-3)


def test_waiting_for_the_first_estimate_does_not_hold_the_limits_off_afterwards():
    pack = watched()
    pack.feed(current_a=math.nan)
    assert pack.amps(volts=math.nan) == (0, 0)
    assert pack.amps() == (20, 10)


@both_ways
def test_a_limit_stops_at_a_hundredth_of_c(way):
    pack = watched({"limits": NARROW})
    assert limit_a(pack, way, 0.025 * ohms()) == pytest.approx(0.025, abs=0.002)
    assert limit_a(pack, way, 0.015 * ohms()) == 0


@both_ways
def test_a_small_limit_stops_at_a_tenth_of_itself_and_resumes_at_half(way):
    pack = watched({"limits": {**NARROW, "max_charge_a": 0.1, "max_discharge_a": 0.1, "horizon_s": 100}})
    assert limit_a(pack, way, 0.0105 * ohms(100)) == pytest.approx(0.0105, abs=2e-4)
    assert limit_a(pack, way, 0.0095 * ohms(100)) == 0
    assert limit_a(pack, way, 0.045 * ohms(100), 40) == 0
    assert limit_a(pack, way, 0.055 * ohms(100)) == pytest.approx(0.055, abs=0.002)


@both_ways
def test_a_limit_that_ran_out_stays_zero_for_thirty_seconds(way):
    pack = watched({"limits": NARROW})
    assert limit_a(pack, way, 0.0) == 0
    assert [limit_a(pack, way, 0.1) > 0 for _ in range(31)] == [False] * 29 + [True] * 2
    assert pack.status.limits[1 - way] > 0


@both_ways
def test_a_limit_that_ran_out_stays_zero_until_there_is_room_for_a_fifth_of_c(way):
    pack = watched({"limits": NARROW})
    limit_a(pack, way, 0.0)
    assert limit_a(pack, way, 0.38 * ohms(), 40) == 0
    assert limit_a(pack, way, 0.42 * ohms()) == pytest.approx(0.42, abs=0.005)
    assert limit_a(pack, way, 0.1 * ohms()) == pytest.approx(0.1, abs=0.005)


@both_ways
def test_a_cell_that_can_take_only_a_little_resumes_well_clear_of_its_voltage(way):
    pack = watched({"limits": NARROW}, cell=linear_cell({"r0_ohm": 0.5, "rc": []}))
    limit_a(pack, way, 0.0)
    assert limit_a(pack, way, 0.075, 40) == 0
    assert limit_a(pack, way, 0.085) == pytest.approx(0.085 / 0.5014, rel=0.01)


@both_ways
def test_room_in_the_voltage_does_not_resume_a_limit_that_is_still_too_small(way):
    pack = watched({"limits": NARROW}, cell=linear_cell({"r0_ohm": 10, "rc": []}))
    assert [limit_a(pack, way, 0.15) for _ in range(40)] == [0] * 40


@both_ways
def test_a_cell_driven_over_20_mv_past_its_voltage_stops_the_limit_until_it_is_back(way):
    pack, driven = watched({"limits": NARROW}), {"current_a": (5, -5)[way]}
    assert limit_a(pack, way, -0.015, **driven) > 2
    assert [limit_a(pack, way, -0.025, **driven) for _ in range(40)] == [0] * 40
    assert limit_a(pack, way, -0.015, **driven) > 2


@pytest.mark.parametrize(("way", "end_c", "inwards", "most_a"), [(0, 60, -1, 20), (1, 0, 1, 10), (1, 45, -1, 10)])
def test_a_limit_that_a_temperature_stopped_resumes_a_degree_inside_the_range(way, end_c, inwards, most_a):
    pack = watched()
    assert pack.amps(heat_c=end_c)[way] == 0
    assert pack.amps(40, heat_c=end_c + 0.9 * inwards)[way] == 0
    assert pack.amps(heat_c=end_c + 1.1 * inwards)[way] == pytest.approx(most_a * 1.1 / 5)


@pytest.mark.parametrize(
    ("volts", "charge_v"),
    [
        ([3.5, 3.5, 3.5], 3 * 4.2),
        ([3.5, 4.1, 3.6], 3.6 + 4.2 + 3.7),
        ([3.5, 4.2, 3.6], 3.5 + 4.2 + 3.6),
        ([3.5, 4.3, 3.6], 3.5 + 4.2 + 3.6),
        ([4.3, 4.3, 4.3], 3 * 4.2),
        ([3.5, math.nan, 3.5], 3 * 2.5),
    ],
)
def test_the_charge_voltage_is_the_strings_when_its_highest_cell_is_full(volts, charge_v):
    pack = watched()
    pack.feed(volts=volts)
    assert pack.manager.power_limits.charge_voltage_v(pack.manager.sensors) == pytest.approx(charge_v)


@pytest.mark.parametrize(("limits", "charge_a"), [({}, 2 * 0.2), ({"max_charge_a": 0.1}, 2 * 0.1)])
def test_after_an_under_voltage_trip_a_watched_pack_may_take_a_tenth_of_c(limits, charge_a):
    pack = watched({"limits": limits}, parallel=2)
    assert (pack.amps(3, volts=[3.2, 2.4, 3.2]), pack.status.trips) == ((0, charge_a), ("under-voltage",))
    assert pack.amps(40, volts=3.2) == (0, charge_a)


@pytest.mark.parametrize("reading", [{"heat_c": -1}, {"unwatched_cells": True}, {"charge_allowed": False}])
def test_there_is_no_recovery_charge_while_something_else_forbids_charging(reading):
    assert watched().amps(3, volts=[3.2, 2.4, 3.2], **reading) == (0, 0)


def test_after_an_over_voltage_trip_a_watched_pack_may_discharge():
    pack = watched()
    assert (pack.amps(3, volts=[3.9, 4.3, 3.9]), pack.status.trips) == ((20, 0), ("over-voltage",))
    assert pack.amps(40, volts=3.9) == (20, 0)


def test_any_other_trip_allows_a_watched_pack_nothing():
    pack = watched()
    assert (pack.amps(2, current_a=23), pack.status.trips) == ((0, 0), ("discharge-over-current",))


@pytest.mark.parametrize(
    ("current_a", "excess_a"), [(8.42, None), (8.5, 0.1), (-4.22, None), (-4.3, 0.1), (0, None), (-6, 1.8)]
)
def test_current_beyond_a_limit_that_was_sent_is_reported_after_ten_seconds(current_a, excess_a):
    pack = watched()
    pack.manager.sent.limits = Limits(discharge_a=8, charge_a=4)
    assert not pack.feed(10, current_a).warnings
    pack.feed(1, current_a)
    said = [f"limit-exceeded: the current is {excess_a} A beyond the limit that was sent"] if excess_a else []
    assert (pack.messages("warning"), pack.status.trips) == (said, ())


def test_no_limit_is_exceeded_when_none_was_sent():
    assert not watched().feed(20, current_a=8).warnings


REPORT = PackReport(
    "run", (), (), 52.0, 10.0, 0.5, 0.9, 1e3, 20.0, 25.0, 80.0, 40.0, 4e3, 2e3, 44.0, 56.0, *[[]] * 4, 100.0, True, []
)


def frames(**changes):
    return {identifier: bytes(data) for identifier, data, *_ in pylontech.frames(replace(REPORT, **changes))}


def sent(**changes):
    """In tenths: the charge voltage, the charge and discharge currents, the discharge voltage. Then the enables."""
    found = frames(**changes)
    return *struct.unpack("<HhhH", found[0x351]), found[0x35C]


def test_pylontech_limits_are_rounded_towards_the_safe_side():
    odd = {"charge_limit_v": 56.09, "charge_limit_a": 40.09, "discharge_limit_a": 80.09, "discharge_limit_v": 43.91}
    assert sent(**odd) == sent() == (560, 400, 800, 440, b"\xc0\0")


def test_a_floats_last_bit_does_not_move_a_pylontech_limit():
    odd = {"charge_limit_v": 56 - 1e-9, "charge_limit_a": 40 - 1e-9, "discharge_limit_v": 44 + 1e-9}
    assert sent(**odd) == sent()


def test_a_pylontech_limit_too_large_for_its_frame_does_not_wrap():
    assert sent(charge_limit_a=4000.0, discharge_limit_a=7000.0)[1:3] == (32767, 32767)


@pytest.mark.parametrize(("in_a", "out_a", "enables"), [(0.09, 0.1, 0x40), (0.1, 0.09, 0x80), (0, 0, 0)])
def test_pylontech_enables_only_a_direction_that_has_a_limit(in_a, out_a, enables):
    assert sent(charge_limit_a=in_a, discharge_limit_a=out_a)[-1] == bytes([enables, 0])


@pytest.mark.parametrize(
    ("name", "left_out"), [("voltage_v", 0x356), ("current_a", 0x356), ("hottest_c", 0x356), ("soc", 0x355)]
)
def test_pylontech_allows_no_current_while_a_value_is_unknown(name, left_out):
    assert sent(**{name: math.nan}) == (560, 0, 0, 440, b"\0\0")
    assert frames().keys() - frames(**{name: math.nan}).keys() == {left_out}


def test_a_contactor_that_was_last_seen_open_allows_nothing_until_it_is_seen_closed():
    pack = watched()
    assert [pack.amps(contactor_closed=seen)[0] > 0 for seen in (None, False, None, True, None)] == [1, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("rule", "bit"),
    [
        *[("over-voltage", 1), ("under-voltage", 2), ("over-temperature", 3), ("hot-charge", 3), ("cold-charge", 4)],
        *[("under-temperature", 4), ("discharge-over-current", 7), ("charge-over-current", 8), ("lost-link", 11)],
    ],
)
def test_pylontech_raises_the_flag_that_its_public_dbc_has_for_each_fault(rule, bit):
    flags = [struct.unpack("<HH", frames(**{kind: (rule,)})[0x359][:4]) for kind in ("trips", "warnings")]
    assert flags == [(1 << bit, 0), (0, 1 << bit)]


def test_pylontechs_health_is_capped_and_a_huge_discharge_does_not_wrap():
    assert [struct.unpack("<HH", frames(capacity=each)[0x355]) for each in (0.9, 1.2)] == [(50, 90), (50, 100)]
    assert struct.unpack("<hhh", frames(current_a=5000.0)[0x356])[1] == -32768
