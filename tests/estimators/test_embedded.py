"""The exported C as an estimator: its cell model, its arithmetic and its honesty."""

import ctypes
import math

import numpy as np
import pytest
from c_tools import require
from support import linear_cell

import cells
import estimators
from estimators.c.build import Program, build
from estimators.embedded.source import source_of
from estimators.testing import Contract

pytestmark = pytest.mark.slow

# It reaches the static functions, and runs a log in one call.
PROBE = """
#include "soc.inc"
void follow(soc_state *s, int n, const float *rows, float *out) {
    for (; n--; rows += 4, out += 3) {
        point at;
        drop lost;
        soc_step(s, rows[0], rows[1], rows[2], rows[3], out, out + 1);
        locate(&at.temperature, temperatures_c, LENGTH(temperatures_c), celsius(s));
        at.temperature.fraction = clamp(at.temperature.fraction, 0, 1);
        locate(&at.soc, circuit_socs, LENGTH(circuit_socs), s->x[SOC]);
        find_drop(&lost, s, &at, rows[1]);
        out[2] = source_v(s, &at, s->x[SOC]) - lost.total_v;
    }
}
void functions(float x, float *out) { out[0] = exp_minus_1(x); out[1] = inverse_sinh(x); }
"""
BY_BOTH = {"soc": [0.1, 0.9], "temperature_c": [0, 40]}
EVERY_TERM = {
    "r0_charge_ohm": {**BY_BOTH, "values": [[0.05, 0.04], [0.03, 0.01]]},
    "rc": [
        {"r_ohm": 0.02, "tau_s": 900, "saturation_a": 0.3},
        {"r_ohm": 0.01, "tau_s": {**BY_BOTH, "values": [[20, 30], [5, 10]]}, "saturation_a": 2},
        {"r_ohm": {"temperature_c": [10, 20], "values": [0.02, 0.01]}, "tau_s": 100},
        {"r_ohm": 0.005, "tau_s": 0.5},
    ],
    "hysteresis": {"voltage_v": 0.01, "charge_voltage_v": {"soc": [0, 1], "values": [0.03, 0.02]}, "rate": 40},
    "saturation": {"voltage_v": 0.005, "current_a": 0.5},
    "activation_energy_j_per_mol": 30000,
}


@pytest.fixture(autouse=True)
def _compiler():
    require("a compiler")


class TestOnNickel(Contract):
    strategy = "embedded"


class TestOnADatasheetCell(Contract):
    strategy, cell = "embedded", "nmc:50Ah"


class Probe:
    def __init__(self, cell, guess=math.nan):
        files = source_of(cell).files
        sources = {"soc.h": files["soc.h"], "soc.inc": files["soc.c"], "probe.c": PROBE}
        self.c, self.state = ctypes.CDLL(str(build(Program("probe", sources)))), ctypes.create_string_buffer(256)
        self.c.soc_init(self.state, ctypes.c_float(guess))

    def follow(self, dt_s, current_a, voltage_v, temperature_c=25.0):
        """SOC, its standard deviation, and the model's voltage."""
        rows = np.column_stack(np.broadcast_arrays(dt_s, current_a, voltage_v, temperature_c)).astype(np.float32)
        out = np.empty((len(rows), 3), np.float32)
        self.c.follow(self.state, len(rows), ctypes.c_void_p(rows.ctypes.data), ctypes.c_void_p(out.ctypes.data))
        return out.T.astype(float)

    def learnt(self, name):
        function, std = getattr(self.c, name), ctypes.c_float()
        function.restype = ctypes.c_float
        return function(self.state, ctypes.byref(std)), std.value


def square_wave(time_s, period_s):
    return np.where(time_s % period_s < period_s / 2, 1.0, -1.0)


@pytest.mark.parametrize(
    "cell",
    [
        cells.load("nca-18650"),
        cells.load("lfp-26650"),
        cells.load("lfp:280Ah"),
        linear_cell({"rc": []}),
        linear_cell(EVERY_TERM, coulombic_efficiency=0.98),
    ],
    ids=["nca", "lfp", "datasheet", "no pair", "every term"],
)
def test_with_no_voltage_it_follows_the_python_model(cell):
    time_s = np.arange(0.0, 7000, 2)
    current_a = cell.capacity_ah * (0.45 + square_wave(time_s, 500))
    current_a[-400:], temperature_c = -cell.capacity_ah, 20 + 25 * np.sin(time_s / 700)
    soc, voltage_v = cell.simulate(time_s, current_a, temperature_c, 0.98)
    found = Probe(cell, 0.98).follow(np.diff(time_s, prepend=0), current_a, np.nan, temperature_c)
    assert found[0] == pytest.approx(soc, abs=1e-5)
    assert found[2] == pytest.approx(voltage_v, abs=5e-4 + source_of(cell).table_error_v)


def test_tables_too_large_for_flash_are_thinned_and_the_error_is_stated():
    soc, temperature_c = np.linspace(0, 1, 801), np.linspace(-20, 60, 17)
    values = 3.2 + 0.8 * soc + 0.002 * np.sin(300 * soc) + 1e-5 * (temperature_c[:, None] - 20) ** 2
    cell = linear_cell({"ocv_v": {"soc": list(soc), "temperature_c": list(temperature_c), "values": values.tolist()}})
    time_s = np.arange(0.0, 3500)
    true_v = cell.simulate(time_s, 2.0, 0.02 * time_s - 15, 0.99)[1]
    found_v = Probe(cell, 0.99).follow(np.diff(time_s, prepend=0), 2.0, np.nan, 0.02 * time_s - 15)[2]
    assert 0.5 < abs(found_v - true_v).max() / source_of(cell).table_error_v < 1.05


def test_its_own_exp_and_asinh_agree_with_the_maths_library(nca):
    probe, out = Probe(nca), (ctypes.c_float * 2)()
    for x in np.outer([-1, 1], np.logspace(-12, 3, 200)).ravel():
        probe.c.functions(ctypes.c_float(x), out)
        assert out[1] == pytest.approx(math.asinh(x), rel=3e-4)
        assert x > 5 or out[0] == pytest.approx(math.expm1(x), rel=1e-4)


def test_10_ma_on_280_ah_at_1_khz_is_counted():
    soc = Probe(cells.load("lfp:280Ah"), 0.9).follow(np.full(1_000_000, 1e-3), 0.01, np.nan)[0]
    assert 0.9 - soc[-1] == pytest.approx(0.01 * 1000 / 3600 / 280, rel=0.02)


def test_the_sample_rate_matters_little(nca):
    ends = []
    for dt_s in (0.001, 0.1, 1.0, 10.0, 60.0):
        time_s = np.arange(round(1200 / dt_s) + 1) * dt_s
        current_a = 1.5 + square_wave(time_s + 1e-6, 600)
        soc, voltage_v = nca.simulate(time_s, current_a, 25.0, 0.8)
        found = Probe(nca, 0.5).follow(np.diff(time_s, prepend=0), current_a + 0.03, voltage_v)
        ends.append([found[0, -1] - soc[-1], found[1, -1]])
    errors, stds = np.transpose(ends)
    assert np.ptp(errors[:3]) < 2e-4
    assert np.ptp(errors) < 0.01
    assert stds[:3] == pytest.approx(stds[2], rel=0.02)
    assert stds == pytest.approx(stds[2], rel=0.6)


@pytest.mark.parametrize(
    ("known_as", "name"), [("nca-18650",) * 2, ("lfp-26650",) * 2, ("lfp:2.5Ah", "lfp-26650")], ids=str
)
@pytest.mark.parametrize(
    ("start", "rate_c", "period_s", "capacity"),
    [(0.55, 0.0, 1, 1.0), (0.6, 0.3, 2400, 1.0), (0.7, 0.03, 86400, 1.0), (0.93, 0.4, 14400, 0.8)],
    ids=["standby", "shallow", "slow", "deep and worn"],
)
def test_over_ten_days_its_uncertainties_cover_its_errors(known_as, name, start, rate_c, period_s, capacity):
    true = cells.load(name)
    true, time_s = true.replace(capacity_ah=capacity * true.capacity_ah), np.arange(0.0, 864_000, 10)
    current_a = rate_c * true.capacity_ah * square_wave(time_s, period_s)
    current_a[current_a < 0] /= true.coulombic_efficiency
    soc, voltage_v = true.simulate(time_s, current_a, 25.0, start)
    probe, noise = Probe(cells.load(known_as)), np.random.default_rng(0).normal(size=(2, len(soc)))
    found = probe.follow(10.0, current_a + 0.02 + 0.005 * noise[0], voltage_v + 0.001 * noise[1])
    assert np.mean(abs(found[0] - soc) < 3 * found[1]) > 0.97
    assert found[1, -1] < (0.02 if capacity < 1 else 0.15)
    capacity_ah, std_ah = probe.learnt("soc_capacity_ah")
    assert abs(capacity_ah - true.capacity_ah) < min(3 * std_ah, 0.1)
    assert probe.learnt("soc_current_offset_a")[0] == pytest.approx(0.02, abs=0.003)


@pytest.mark.parametrize("ocv_v", [[3, 3.5, 4], [3, 3.2, 4], [3, 3.8, 4]])
def test_the_first_voltage_is_read_off_a_curve_of_few_points(ocv_v):
    cell = linear_cell({"ocv_v": {"soc": [0, 0.5, 1], "values": ocv_v}})
    for soc in (0.0, 0.1, 0.7, 1.0):
        assert Probe(cell).follow([0.0], 0.0, cell.ocv_v(soc))[0] == pytest.approx(soc, abs=1e-3)


def test_a_datasheet_cell_is_less_sure_than_a_fitted_one(nca):
    stds = [Probe(cell).follow(np.ones(600), 0.0, cell.ocv_v(0.6))[1, -1] for cell in (nca, cells.load("nca:3Ah"))]
    assert stds[1] > 2 * stds[0]


def test_a_start_in_a_pause_of_a_cold_drive_is_not_taken_for_rest(nca):
    time_s = np.arange(0.0, 3000)
    current_a = 3.0 * (time_s % 60 > 10)
    soc, voltage_v = (each[1500:] for each in nca.simulate(time_s, current_a, 0.0, 1.0))
    found = Probe(nca).follow(1.0, current_a[1500:], voltage_v, 0.0)
    assert np.all(abs(found[0] - soc) < 3 * found[1])


def test_a_cell_that_was_charged_during_a_gap_is_found_within_three_samples(nca):
    probe = Probe(nca)
    probe.follow(np.ones(600), 0.0, nca.ocv_v(0.3))
    soc, std, _ = probe.follow([86400, 1, 1], 0.0, nca.ocv_v(0.9))
    assert (std[0] > 0.05, soc[-1]) == (True, pytest.approx(0.9, abs=0.03))


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize(
    ("start", "rate_c", "until_s", "back_s"),
    [(0.9, 1.0, 2500, 2550), (0.9, 1.0, 2500, 4000), (0.3, -0.5, 3500, 3550), (1.0, 0.4, 7200, 4000)],
    ids=["just discharged", "discharged earlier", "just charged", "still under load"],
)
def test_a_cell_that_was_used_during_a_gap_is_not_taken_to_have_relaxed(name, start, rate_c, until_s, back_s):
    cell, time_s = cells.load(name), np.arange(0.0, 7200)
    current_a = rate_c * cell.capacity_ah * ((time_s > 1000) & (time_s < until_s))
    soc, voltage_v = cell.simulate(time_s, current_a, 25.0, start)
    seen = (time_s < 900) | (time_s > back_s)
    found = Probe(cell).follow(np.diff(time_s[seen], prepend=0), current_a[seen], voltage_v[seen])
    assert np.mean(abs(found[0] - soc[seen]) < 3 * found[1]) > 0.99


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650", "lfp:280Ah"])
def test_when_a_lost_current_reading_returns_the_load_that_it_missed_is_allowed_for(name):
    cell, time_s = cells.load(name), np.arange(0.0, 7200)
    soc, voltage_v = cell.simulate(time_s, 0.4 * cell.capacity_ah, 25.0, 1.0)
    read_a = np.where((time_s > 1000) & (time_s < 4000), np.nan, 0.4 * cell.capacity_ah)
    found = Probe(cell).follow(np.diff(time_s, prepend=0), read_a, voltage_v)
    assert np.all(abs(found[0] - soc) < 3 * found[1])


def test_a_long_step_is_counted_only_if_the_current_could_have_flowed(nca):
    for current_a, after_a, expected in ((0.3, 0.3, 0.8), (0.3, 0.0, 0.9), (3.0, 3.0, 0.9)):
        soc = Probe(nca, 0.9).follow([0, 3600], [current_a, after_a], np.nan)[0]
        assert soc[-1] == pytest.approx(expected, abs=1e-3)


def test_with_no_current_reading_the_uncertainty_grows(nca):
    probe = Probe(nca)
    before = probe.follow(np.ones(600), 0.0, nca.ocv_v(0.6))[1, -1]
    after = probe.follow(np.full(600_000, 1e-3), np.nan, np.nan)[1, -1]
    assert before < 0.02 < 0.1 < after


def test_a_state_from_erased_flash_starts_afresh(nca):
    probe = Probe(nca)
    ctypes.memset(probe.state, 0xFF, 256)
    soc, std, _ = probe.follow(np.ones(5), 0.0, nca.ocv_v(0.7))
    assert (std[0] > 0.3, soc[-1]) == (True, pytest.approx(0.7, abs=0.02))


def test_a_particle_cell_is_refused():
    with pytest.raises(cells.InputError, match="needs an equivalent-circuit cell"):
        estimators.create("embedded", cells.load("hev-spm"))
