from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import drive, linear_cell

import cells


@pytest.mark.parametrize("name", cells.names())
def test_discharge_lowers_voltage_and_soc(name):
    cell = cells.load(name)
    soc, voltage_v = cell.simulate([0, 1, 601], [0, cell.capacity_ah, cell.capacity_ah], initial_soc=0.8)
    assert voltage_v[0] > voltage_v[1] > voltage_v[2]
    assert soc[2] == pytest.approx(0.8 - 1 / 6)


@pytest.mark.parametrize("seed", range(5))
def test_charge_is_conserved_under_uneven_steps(seed):
    time_s, current_a = drive(seed=seed)
    soc, _ = linear_cell(coulombic_efficiency=0.98).simulate(time_s, current_a, initial_soc=0.7)
    moved_ah = current_a[:-1] * np.diff(time_s) / 3600
    assert soc[-1] == pytest.approx(0.7 - (moved_ah[moved_ah > 0].sum() + 0.98 * moved_ah[moved_ah < 0].sum()) / 2)


@pytest.mark.parametrize("step_s", [0.01, 1.0, 30.0])
def test_a_pulse_matches_the_closed_form_at_any_time_step(step_s):
    time_s = np.arange(round(300 / step_s)) * step_s
    on = np.arange(len(time_s)) < round(60 / step_s)
    cell = linear_cell({"rc": [{"r_ohm": 0.03, "tau_s": 40}, {"r_ohm": 0.01, "tau_s": 2}]})
    _, voltage_v = cell.simulate(time_s, 3.0 * on, initial_soc=0.9)
    loaded_s = np.minimum(time_s, 60)
    expected_v = 3.9 - 3 * loaded_s / 7200 - 3 * 0.02 * on
    for r_ohm, tau_s in ((0.03, 40), (0.01, 2)):
        expected_v -= 3 * r_ohm * (1 - np.exp(-loaded_s / tau_s)) * np.exp(-(time_s - loaded_s) / tau_s)
    assert voltage_v == pytest.approx(expected_v, abs=1e-10)


def test_hysteresis_follows_its_differential_equation_and_stays_at_rest():
    cell = linear_cell({"rc": [], "hysteresis": {"voltage_v": 0.02, "charge_voltage_v": 0.03, "rate": 30}})
    _, voltage_v = cell.simulate([0, 100, 5000, 5400], [2, 0, -2, 0], initial_soc=0.5)
    down = solve_ivp(lambda t, h: 30 / 3600 * (-1 - h), (0, 100), [0], rtol=1e-10, atol=1e-12).y[0, -1]
    up = solve_ivp(lambda t, h: 30 / 3600 * (1 - h), (0, 400), [down], rtol=1e-10, atol=1e-12).y[0, -1]
    assert voltage_v[1] == pytest.approx(3.5 - 100 / 3600 + 0.02 * down)
    assert voltage_v[2] == pytest.approx(voltage_v[1] + 2 * 0.02)
    assert voltage_v[3] == pytest.approx(3.5 + 300 / 3600 + 0.03 * up)


def test_the_drop_follows_direction_temperature_and_saturation():
    extras = {"r0_charge_ohm": 0.05, "saturation": {"voltage_v": 0.01, "current_a": 0.5}}
    cell = linear_cell({**extras, "activation_energy_j_per_mol": "20 kJ/mol"})
    _, voltage_v = cell.simulate([0, 0], [2, -2], temperature_c=0, initial_soc=0.5)
    factor = np.exp(20_000 / 8.314462618 * (1 / 273.15 - 1 / 298.15))
    saturated_v = 0.01 * np.arcsinh(4)
    assert voltage_v == pytest.approx([3.5 - factor * (0.04 + saturated_v), 3.5 + factor * (0.1 + saturated_v)])


def test_tables_are_bilinear_and_hold_their_ends():
    cell = linear_cell(
        {"r0_ohm": {"soc": [0.2, 0.6], "temperature_c": [0, 40], "values": [[0.08, 0.04], [0.02, 0.01]]}}
    )
    for soc, temperature_c, r_ohm in ((0.3, 10, 0.75 * 0.07 + 0.25 * 0.0175), (0.9, 60, 0.01), (0.1, -5, 0.08)):
        assert cell.simulate([0], [1], temperature_c, soc)[1] == pytest.approx(3 + soc - r_ohm)


def test_overcharge_shows_in_the_voltage_even_if_the_ocv_table_ends_flat():
    cell = linear_cell({"ocv_v": {"soc": [0, 0.9, 1], "values": [3, 4, 4]}, "rc": []})
    assert cell.simulate([0, 720], [-2, 0])[1][-1] == pytest.approx(4.2)


@pytest.mark.parametrize("name", cells.names())
def test_soc_at_ocv_inverts_the_ocv(name):
    cell, soc = cells.load(name), np.linspace(0, 1, 21)
    assert cell.soc_at_ocv(cell.ocv_v(soc)) == pytest.approx(soc, abs=1e-6)


def test_threads_that_share_a_cell_get_what_each_would_alone(nca):
    def voltage_v(warmth_c):
        return nca.simulate(np.arange(200_000) / 100, 1 + warmth_c / 40, warmth_c)[1]

    alone = [voltage_v(warmth_c) for warmth_c in (0, 40) * 3]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(voltage_v, (0, 40) * 3)), alone)
