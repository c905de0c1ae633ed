"""What an estimator's author gets from a cell: arrays in and out, and the model's Jacobians."""

import numpy as np
import pytest
from support import linear_cell

import cells
from cells import InputError

BUNDLED = pytest.mark.parametrize("name", cells.names())


@BUNDLED
@pytest.mark.parametrize("method", ["ocv_v", "ocv_slope_v", "resistance_ohm"])
def test_an_array_for_each_cell_gives_what_each_cell_would_alone(name, method):
    of, socs, temperatures_c = getattr(cells.load(name), method), np.array([0.2, 0.55, 0.9]), np.array([0, 17, 40])
    assert of(socs, temperatures_c) == pytest.approx(
        [float(of(*each)) for each in zip(socs, temperatures_c, strict=True)]
    )
    assert of(socs[:, None], temperatures_c[:2]).shape == (3, 2)
    with pytest.raises(InputError, match="soc and temperature_c"):
        of(socs, temperatures_c[:2])


def test_a_table_over_temperature_is_read_at_each_cells_own():
    cell = linear_cell({"ocv_v": {"soc": [0, 1], "temperature_c": [0, 50], "values": [[3, 4], [3.1, 3.9]]}})
    assert cell.ocv_v([0, 1], [25, 50]) == pytest.approx([3.05, 3.9])
    assert cell.ocv_slope_v([-1, 2], [0, 50]) == pytest.approx([1, 0.8])
    assert cell.soc_at_ocv([3.3, 3.3], [0, 50]) == pytest.approx([0.3, 0.25])


def test_an_estimate_out_of_range_or_not_yet_known_is_no_error_and_a_number_stays_a_float():
    cell = linear_cell({"hysteresis": {"voltage_v": 0.01, "rate": 50}})
    ohms = cell.resistance_ohm([1.02, np.nan])
    assert (ohms[0], np.isnan(ohms[1])) == (cell.resistance_ohm("100 %"), True)
    assert (type(cell.resistance_ohm()), cell.hysteresis_v(), cell.hysteresis_v([0, 1]).tolist()) == (
        float,
        0.01,
        [0.01] * 2,
    )


def test_a_step_and_its_jacobians_match_the_closed_form_of_one_rc_pair():
    cell, decay = linear_cell(), np.exp(-10 / 40)
    state, by_state, by_current = cell.step(cell.rested_state(0.5), 10, 2.0)
    voltage_v, slope = cell.terminal_v(state, 2.0)
    assert voltage_v == pytest.approx(3.5 - 10 / 3600 - 2 * (0.02 + 0.03 * (1 - decay)))
    assert by_state == pytest.approx(np.diag([1, decay]), abs=1e-8)
    assert (slope[0], slope @ by_current) == pytest.approx((1, -10 / 7200 - 0.03 * (1 - decay)))


@BUNDLED
def test_steps_give_what_a_simulation_does_and_the_jacobians_predict_a_small_change(name):
    cell = cells.load(name)
    currents_a = cell.capacity_ah * np.array([1, 2, -0.5, 0.5])
    state = cell.rested_state([0.613, 0.613])
    for current_a in currents_a[:-1]:
        state = cell.step(state, 20, current_a, [10, 30])[0]
    expected_v = [cell.simulate([0, 20, 40, 60], currents_a, at_c, 0.613)[1][-1] for at_c in (10, 30)]
    assert cell.terminal_v(state, currents_a[-1], [10, 30])[0] == pytest.approx(expected_v)

    nudge = 1e-5 * np.random.default_rng(0).normal(size=state.shape[1])
    after, by_state, by_current = cell.step(state[0], 5, 1.0)
    assert cell.step(state[0] + nudge, 5, 1.001)[0] - after == pytest.approx(
        by_state @ nudge + by_current / 1000, rel=0.01, abs=1e-8
    )


@pytest.mark.parametrize(
    ("state", "dt_s", "cause"),
    [([0.5], 1, "axis of 2"), (0.5, 1, "axis of 2"), ([0.5, 0], -1, "negative"), ([[0.5, 0]] * 3, [1, 1], "shapes")],
)
def test_a_state_or_a_time_that_does_not_fit_is_refused(state, dt_s, cause):
    with pytest.raises(InputError, match=cause):
        linear_cell().step(state, dt_s, 1.0)


def test_a_percentage_for_a_fraction_and_a_temperature_of_none_are_refused():
    with pytest.raises(InputError, match="not 50"):
        linear_cell().resistance_ohm([0.5, 50])
    with pytest.raises(InputError, match="temperature_c must be a number"):
        linear_cell().ocv_v(0.5, None)
