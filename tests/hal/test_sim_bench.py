import numpy as np
import pytest
from support import ALIKE, QUIET, linear_cell

import hal
from cells import InputError
from hal import Command, Contactor, Mode, Setpoint


def samples(setpoint, count=1, contactor=Contactor.CLOSED, cell=None, balancing=None, **options):
    """The samples under one command, after a first one at rest, and the true SOC at the end."""
    with hal.open_bench("sim", cell=cell or linear_cell(), **{**QUIET, **ALIKE, "start_soc": 0.5, **options}) as bench:
        bench.read()
        bench.write(Command(setpoint, contactor, balancing))
        return [bench.read() for _ in range(count)], bench.reference_soc()


def test_a_parallel_group_shares_the_current():
    taken, soc = samples(Setpoint(Mode.CURRENT, 6), 61, series=2, parallel=3, period_s=0.5)
    assert (taken[-1].time_s, taken[-1].current_a) == pytest.approx((30.5, 6), abs=1e-4)
    assert soc == pytest.approx([0.5 - 2 * 30 / 7200] * 2)
    assert taken[-1].voltage_v == pytest.approx(3 + soc - 2 * 0.02 - 2 * 0.03 * (1 - np.exp(-30 / 40)), abs=1e-5)


@pytest.mark.parametrize("contactor", [Contactor.OPEN, Contactor.PRECHARGE])
def test_no_current_flows_unless_the_contactor_is_closed(contactor):
    (sample,), _ = samples(Setpoint(Mode.CURRENT, 2), contactor=contactor)
    assert sample.current_a == pytest.approx(0, abs=1e-4)
    assert sample.contactor_closed is False


@pytest.mark.parametrize("power_w", [30, -20])
def test_power_mode_delivers_the_power(power_w):
    for sample in samples(Setpoint(Mode.POWER, power_w), 50, series=3)[0]:
        assert sample.current_a * sample.voltage_v.sum() == pytest.approx(power_w, rel=1e-4)


@pytest.mark.parametrize("goal_v", [3.65, 3.55])
def test_voltage_mode_regulates_the_highest_cell(goal_v):
    taken, _ = samples(Setpoint(Mode.VOLTAGE, goal_v), 400, start_soc=None, cells={"soc": [0.5, 0.6, 0.4]})
    assert taken[-1].voltage_v[1] == pytest.approx(goal_v, abs=2e-4)
    assert np.all(np.diff([abs(sample.current_a) for sample in taken]) < 1e-5)


@pytest.mark.parametrize(
    ("setpoint", "options", "current_a"),
    [
        (Setpoint(Mode.CURRENT, 5), {"load": {"max_current_a": "2 A"}}, 2),
        (Setpoint(Mode.CURRENT, 9), {"load": {"min_voltage_v": 3.4}}, 5),
        (Setpoint(Mode.CURRENT, 9), {"load": {"max_power_w": 17}}, 5),
        (Setpoint(Mode.CURRENT, -9), {"supply": {"max_voltage_v": 3.54}}, -2),
        (Setpoint(Mode.VOLTAGE, 4), {"supply": {"max_current_a": 1}}, -1),
    ],
)
def test_the_supply_and_load_keep_their_limits_and_say_so(setpoint, options, current_a):
    (sample,), _ = samples(setpoint, **options)
    assert sample.current_a == pytest.approx(current_a, abs=1e-3)
    assert "own limit" in sample.notes[0]


def test_a_cell_warms_as_one_thermal_mass():
    cell = linear_cell({"rc": []}, thermal={"heat_capacity_j_per_k": 50, "cooling_w_per_k": 0.1})
    taken, _ = samples(Setpoint(Mode.CURRENT, 5), 501, cell=cell, ambient_c=10)
    assert taken[-1].temperature_c == pytest.approx(10 + 5**2 * 0.02 / 0.1 * (1 - np.exp(-1)), abs=1e-3)


def test_cells_differ_as_stated():
    each = {"capacity": [1, 0.5], "resistance": [1, 2], "soc": [0.5, 0.6]}
    taken, soc = samples(Setpoint(Mode.CURRENT, 2), 361, start_soc=None, cells=each)
    assert taken[0].voltage_v == pytest.approx([3.46, 3.52], abs=1e-5)
    assert soc == pytest.approx([0.4, 0.4])


def test_a_bleed_resistor_drains_only_its_own_cell():
    taken, soc = samples(Setpoint(), 721, series=2, balancing=np.array([False, True]), bleed_a="100 mA")
    assert taken[1].bleed_a == pytest.approx([0, 0.1], rel=0.01)
    assert soc == pytest.approx([0.5, 0.49], abs=1e-4)


def test_the_adc_has_its_bits_gain_offset_and_noise():
    channel = {"bits": 12, "range": [0, 4.094], "gain": 1.01, "offset": "-5 mV", "noise": "3 mV"}
    voltage_v = np.array([sample.voltage_v[0] for sample in samples(Setpoint(), 2000, adc={"voltage": channel})[0]])
    assert voltage_v * 1000 == pytest.approx((voltage_v * 1000).round(), abs=1e-3)
    assert voltage_v.mean() == pytest.approx(3.5 * 1.01 - 0.005, abs=3e-4)
    assert voltage_v.std() == pytest.approx(0.003, rel=0.1)


def test_a_value_beyond_the_adc_range_is_not_passed_off_as_its_end():
    (sample,), _ = samples(Setpoint(Mode.CURRENT, 5), adc={"current": {"range": [-2, 2]}})
    assert sample.current_a == np.inf


@pytest.mark.parametrize(
    ("bench", "options", "cause"),
    [
        ("simm", {}, "Did you mean 'sim'"),
        ("sim", {"series": 0}, "series"),
        ("sim", {"series": 3, "cells": {"soc": [1, 1]}}, "cells.soc has 2 values"),
        ("sim", {"period_s": "1 V"}, "period_s: '1 V' is not a time"),
        ("missing.toml", {}, "cannot read missing.toml"),
    ],
)
def test_a_bad_bench_is_refused_by_name(bench, options, cause):
    with pytest.raises(InputError, match=cause):
        hal.open_bench(bench, **options)
