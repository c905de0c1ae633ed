"""Balancing bleeds a cell only when that is known to be right."""

import math

import numpy as np
import pytest
from by_hand import Pack, running
from support import ALIKE, simulate

import cells
import estimators
from cells import InputError

UNEVEN = [3.5, 3.6, 3.5]
BY_VOLTAGE = {"balancing": {"by": "voltage"}}


def bleeding(pack, samples=1, volts=UNEVEN, **reading):
    pack.feed(samples, volts=volts, **reading)
    flags = pack.command.balancing
    return [] if flags is None else (np.flatnonzero(flags) + 1).tolist()


def by_charge(std=0.01, soc=lambda voltage_v: voltage_v - 3):
    """Its estimator reads each SOC straight from the voltage."""

    class FromVoltage(estimators.Estimator):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            return estimators.Estimate(soc(voltage_v), std(voltage_v) if callable(std) else std)

    return running({"balancing": {"by": "charge"}}, estimator=FromVoltage)


def by_voltage(volts=UNEVEN, **options):
    return running(BY_VOLTAGE, volts, **options)


BOTH = pytest.mark.parametrize("make", [by_voltage, by_charge])


@BOTH
def test_a_cell_bleeds_from_the_threshold_down_to_half_of_it(make):
    pack = make() if make is by_charge else make(3.5)
    above = (0.004, 0.006, 0.003, 0.002, 0.004)
    assert [bleeding(pack, volts=[3.5, 3.5 + each, 3.5]) for each in above] == [[], [2], [2], [], []]


@BOTH
def test_nothing_bleeds_within_five_degrees_of_the_hottest_allowed(make):
    pack = make()
    assert [bleeding(pack, heat_c=[25, heat_c]) for heat_c in (54.9, 55.1)] == [[2], []]
    assert bleeding(pack, volts=[3.5, 3.503, 3.5]) == []  # it starts afresh


@pytest.mark.parametrize(("lowest_v", "cells_bled"), [(3.21, [2]), (3.19, [])])
def test_nothing_bleeds_while_the_lowest_cell_is_under_min_soc(lowest_v, cells_bled):
    volts = [lowest_v, 3.6, lowest_v]
    assert [bleeding(pack, volts=volts) for pack in (by_voltage(volts), by_charge())] == [cells_bled] * 2


def test_nothing_bleeds_outside_run():
    pack = Pack(BY_VOLTAGE)
    assert [(bleeding(pack), pack.status.state) for _ in range(2)] == [([], "precharge"), ([2], "run")]
    assert (bleeding(pack, unwatched_cells=True), pack.status.state) == ([], "fault")
    pack = by_voltage()
    pack.manager.close_requested = False
    assert bleeding(pack) == []


def test_nothing_bleeds_on_an_impossible_or_an_old_reading():
    assert bleeding(by_voltage(), heat_c=[25, 200]) == []
    pack = running(BY_VOLTAGE | {"protection": {"stale-voltage": {"enabled": False}}}, UNEVEN)
    assert [bleeding(pack, samples, [math.nan, 3.6, 3.5]) for samples in (3, 1)] == [[2], []]


@pytest.mark.parametrize("way", [1, -1])
def test_voltages_are_compared_only_under_a_fifth_of_c(way):
    assert [bleeding(by_voltage(parallel=2), 2, current_a=way * amps) for amps in (0.79, 0.81)] == [[2], []]


@pytest.mark.parametrize(
    ("std", "cells_bled", "alerts"), [(0.049, [2], 0), (0.051, [], 0), (0.0, [], 1), (math.nan, [], 1)]
)
def test_an_estimate_that_is_unsure_or_has_no_uncertainty_is_not_acted_on(std, cells_bled, alerts):
    pack = by_charge(lambda voltage_v: np.where(voltage_v > 3.55, std, 0.01))
    assert (bleeding(pack, 3), str(pack.messages("alert")).count("no uncertainty")) == (cells_bled, alerts)


@pytest.mark.parametrize(("above_v", "cells_bled"), [(0.028, []), (0.032, [2])])
def test_until_the_resistances_are_known_four_times_the_drop_is_allowed_for(above_v, cells_bled):
    # 0.3 A through 20 mohm drops 6 mV, and the threshold is 5 mV.
    for pack in (by_voltage(3.5), by_charge()):
        pack.feed(asked_a=-0.3)
        assert bleeding(pack, volts=[3.506, 3.506 + above_v, 3.506], current_a=-0.3) == cells_bled


@pytest.mark.slow
@pytest.mark.parametrize("by", ["voltage", "charge"])
@pytest.mark.parametrize("step", ["Charge at C/6 for 1 h", "Discharge at C/6 for 1 h"])
def test_cells_that_differ_only_in_resistance_are_not_bled(by, step):
    bench = {**ALIKE, "cells": {"resistance": [1, 2.5, 1]}}
    result = simulate([step], cells.load("nca-18650"), 0.6, bench | {"period_s": 2}, pack={"balancing": {"by": by}})
    assert np.ptp(result.summary["final_soc_ref"]) < 0.001


def test_once_the_resistances_are_known_a_smaller_difference_is_bled_under_load():
    pulses = ["Discharge at 1C for 10 s", "Charge at 1C for 10 s"] * 15
    bench = {**ALIKE, "cells": {"soc": [0.5, 0.515]}, "bleed_a": 0.001}
    bled = [
        simulate([*before, "Charge at C/6 for 100 s"], bench=bench, pack=BY_VOLTAGE).samples["bleed_a"][-10, 1] > 0
        for before in ([], pulses)
    ]
    assert bled == [False, True]


def test_a_driven_bench_needs_bleed_resistors_and_a_watched_one_does_not():
    with pytest.raises(InputError, match="no bleed resistors"):
        Pack(BY_VOLTAGE, balancing=False)
    assert Pack(BY_VOLTAGE, balancing=False, actuator=False).feed().trips == ()


def test_balancing_by_charge_goes_by_the_estimate_and_not_by_the_voltage():
    pack = by_charge(soc=lambda v: 4 - v)
    assert bleeding(pack) == [1, 3]


def test_a_cell_that_reads_low_because_it_bleeds_goes_on_bleeding():
    pack = by_voltage([3.5, 3.51, 3.5])
    assert bleeding(pack, volts=[3.5, 3.49, 3.5], bleed_a=np.array([0, 1.0, 0])) == [2]  # 1 A drops 20 mV


@pytest.mark.parametrize(("worst_std", "drops"), [(0.09, 0.5 + 3 * 0.09), (0.11, 4)])
def test_resistances_that_are_all_known_count_by_their_spread_and_three_deviations(worst_std, drops):
    for more_v, cells_bled in ((-0.0003, []), (0.0003, [2])):
        pack = by_charge()
        pack.manager.health.resistance = lambda: (np.array([1, 1.5, 1]), np.array([0.01, worst_std, 0.01]))
        pack.manager.health.drops_v = lambda: np.array([-0.01, 0.05, -0.01])  # the second is bleeding
        assert bleeding(pack, volts=[3.5, 3.505 + 0.01 * drops + more_v, 3.5]) == cells_bled
