"""The simulated bench's optional physics, each against a closed form."""

import numpy as np
import pytest
from support import ALIKE, QUIET, linear_cell, simulate

import cells
import hal
from cells import InputError
from hal import Command, Contactor, Mode, Setpoint
from hal.sim.faults import parse_fault

THERMAL = {"heat_capacity_j_per_k": 50, "cooling_w_per_k": 0.1}
PLAIN = linear_cell({"rc": []}, thermal=THERMAL)  # 2 Ah, 3 to 4 V, 20 mohm


def opened(cell=PLAIN, **options):
    return hal.open_bench("sim", cell=cell, **{**QUIET, **ALIKE, "start_soc": 0.8, **options})


def drive(bench, setpoint, count):
    bench.write(Command(setpoint, Contactor.CLOSED))
    return [bench.read() for _ in range(count)]


def test_two_parallel_cells_share_a_current_as_the_closed_form_says():
    with opened(parallel=2, period_s=0.1, parallel_spread={"capacity": 0.2, "resistance": 0.5}) as bench:
        records, currents_a = bench.simulation.plant.cells, []
        (r1, r2), (c1, c2) = 0.02 * records["resistance"], 7200 * records["capacity"]  # c in farads, at 1 V a swing
        for _ in range(6000):
            (sample,) = drive(bench, Setpoint(Mode.CURRENT, 4), 1)
            currents_a.append(records["current_a"].copy())
        first, last, tau_s = r2 / (r1 + r2), c1 / (c1 + c2), (r1 + r2) / (1 / c1 + 1 / c2)
        expected_a = 4 * (last + (first - last) * np.exp(-0.1 * np.arange(6000) / tau_s))
        assert abs(first - last) > 0.1
        assert np.array(currents_a) == pytest.approx(np.c_[expected_a, 4 - expected_a], abs=2e-3)
        assert bench.reference_soc() == pytest.approx(0.8 - 4 * 599.9 / (c1 + c2))
        assert records["voltage_v"] == pytest.approx([sample.voltage_v[0]] * 2, abs=1e-4)
        assert bench.simulation.truth()["cell_current_a"][1] == pytest.approx(max(np.max(currents_a), 0), abs=1e-5)


@pytest.mark.parametrize("name", cells.names())
@pytest.mark.parametrize("period_s", [1, 30])
def test_sharing_neither_oscillates_nor_loses_charge_and_a_hold_still_holds(name, period_s):
    cell = cells.load(name)
    with opened(cell, series=2, parallel=3, period_s=period_s, parallel_spread=True) as bench:
        records = bench.simulation.plant.cells
        drive(bench, Setpoint(Mode.CURRENT, 3 * cell.capacity_ah), 1200 // period_s)
        assert records["current_a"].reshape(2, 3).mean(axis=1) == pytest.approx(cell.capacity_ah, rel=1e-5)
        assert records["current_a"] == pytest.approx(cell.capacity_ah, rel=0.2)
        drive(bench, Setpoint(), 3600 // period_s)
        assert np.abs(records["current_a"]).max() < cell.capacity_ah / 100
        goal_v = float(cell.ocv_v(0.6)) + 0.03
        held = drive(bench, Setpoint(Mode.VOLTAGE, goal_v), 600 // period_s)
        assert held[-1].voltage_v.max() == pytest.approx(goal_v, abs=0.003)


@pytest.mark.parametrize(
    "options", [{}, {"neighbour_w_per_k": 0.5}, {"neighbour_w_per_k": 20, "parallel_spread": True}]
)
def test_heat_balances_the_energy_that_the_cells_lose(options):
    """Chemical energy lost = work at the terminals + heat stored + heat given to the air."""
    with opened(series=3, parallel=2, period_s=0.25, **options) as bench:
        plant = bench.simulation.plant
        drive(bench, Setpoint(Mode.CURRENT, 6), 1)
        bench.simulation.inject(parse_fault({"kind": "self-discharge", "cell": 1, "current": "1 A"}))
        each, work_j, cooled_j = 6 / len(plant.cells), 0.0, 0.0

        def chemical_j():
            soc = plant._states[:, 0]
            return each * (7200 * plant.cells["capacity"] * (3 * soc + soc**2 / 2)).sum()

        start_j = chemical_j()
        for sample in (drive(bench, Setpoint(Mode.CURRENT, 6), 1)[0] for _ in range(2400)):
            work_j += 0.25 * sample.current_a * sample.voltage_v.sum()
            cooled_j += 0.25 * each * 0.1 * (plant.cells["temperature_c"] - 25).sum()
        stored_j = each * 50 * (plant.cells["temperature_c"] - 25).sum()
        assert stored_j + cooled_j == pytest.approx(start_j - chemical_j() - work_j, rel=0.003)
        assert stored_j + cooled_j > 2500


def test_an_internal_short_heats_its_own_cell_by_its_power():
    fault = {"kind": "self-discharge", "cell": 2, "current": "0.2 A"}
    result = simulate(["Rest for 500 s"], PLAIN, bench={"series": 2, **ALIKE}, scenario={"faults": [fault]})
    rise_k = 0.2 * 3.493 / 0.1 * (1 - np.exp(-502 / 500))
    assert result.samples["temperature_c"][-1] == pytest.approx([25, 25 + rise_k], abs=0.01)


def test_neighbours_settle_where_the_heat_flows_balance():
    with opened(series=3, period_s=2, neighbour_w_per_k="0.2 W/K") as bench:
        bench.simulation.inject(parse_fault({"kind": "overheating", "cell": 1, "power": "2 W"}))
        conductances = np.array([[0.3, -0.2, 0], [-0.2, 0.5, -0.2], [0, -0.2, 0.3]])
        rise_k = drive(bench, Setpoint(), 4000)[-1].temperature_c - 25
    assert rise_k == pytest.approx(np.linalg.solve(conductances, [2, 0, 0]), rel=0.005)


@pytest.mark.parametrize("ambient_c", [25, 45])
def test_cells_age_with_throughput_time_and_heat(ambient_c):
    cell = linear_cell({"rc": []}, thermal={"heat_capacity_j_per_k": 1, "cooling_w_per_k": 1e4})
    speed = np.exp(30_000 / 8.314463 * (1 / 298.15 - 1 / (ambient_c + 273.15)))
    with opened(cell, period_s=600, ambient_c=ambient_c, ageing=True) as bench:
        for current_a in [1, -1] * 50:  # each half an amp-hour of two
            drive(bench, Setpoint(Mode.CURRENT, current_a), 3)
        drive(bench, Setpoint(), 1000)
        fade = speed * (0.2 * 12.5 / 1000 + 0.02 * np.sqrt(1299 * 600 / 86400 / 365.25))
        truth = bench.simulation.truth()
    assert (truth["capacity"][0], truth["resistance"][0]) == pytest.approx((1 - fade, 1 + 1.5 * fade), abs=2e-6)


def test_the_options_are_off_by_default():
    with opened(series=2, parallel=2, period_s=600) as bench:
        drive(bench, Setpoint(Mode.CURRENT, 0.1), 100)
        assert bench.simulation.truth() == {"capacity": [1, 1], "resistance": [1, 1]}


def realistic_errors(cell, seeds, current_a, count, **options):
    """For each seed, the true voltage's distance from the model's, under a steady current."""
    errors_v = []
    model_v = cell.simulate(10.0 * np.arange(count), current_a, initial_soc=0.8)[1]
    for seed in seeds:
        with opened(cell, seed=seed, realistic=True, period_s=10, **options) as bench:
            records, true_v = bench.simulation.plant.cells, []
            for _ in range(count):
                drive(bench, Setpoint(Mode.CURRENT, current_a), 1)
                true_v.append(records["voltage_v"][0])
            errors_v.append(true_v - model_v)
    return np.array(errors_v)


@pytest.mark.parametrize("stated_v", [0.004, 0.012])
def test_a_realistic_cells_voltage_error_has_the_size_and_the_memory_that_its_file_states(stated_v):
    error = {"voltage_v": stated_v, "correlation_s": 200, "capacity_share": 0}
    errors_v = realistic_errors(linear_cell({"rc": [], "r0_ohm": 0.1}, model_error=error), range(30), 1.0, 400)
    assert errors_v.std() == pytest.approx(stated_v, rel=0.15)
    assert np.mean(errors_v[:, 20:] * errors_v[:, :-20]) / errors_v.var() == pytest.approx(np.exp(-1), abs=0.1)


def test_a_realistic_cell_at_rest_is_off_by_its_files_ocv_error_and_does_not_wander():
    error = {"voltage_v": 1e-6, "ocv_v": "20 mV", "capacity_share": 0}
    errors_v = realistic_errors(linear_cell(model_error=error), range(150), 0.0, 3)
    assert (errors_v[:, 0].std(), np.ptp(errors_v, axis=1).max()) == pytest.approx((0.02, 0), abs=0.003)


def test_realistic_cells_have_the_stated_capacity_and_resistance_errors_and_mostly_share_them():
    cell, drawn = linear_cell(model_error={"capacity_share": 0.05, "resistance_share": 0.3}), []
    for seed in range(200):
        with opened(cell, seed=seed, realistic=True, series=4) as bench:
            drawn.append(np.log(list(bench.simulation.truth().values())))
    assert np.std(drawn, axis=(0, 2)) == pytest.approx([0.05, 0.3], rel=0.12)
    assert np.sqrt(np.var(drawn, axis=2, ddof=1).mean(axis=0)) == pytest.approx([0.0087, 0.03], rel=0.12)


def test_realistic_sensors_have_a_small_gain_and_offset_and_a_seed_repeats_them():
    def readings_a(seed):
        with opened(seed=seed, realistic=True) as bench:
            return [drive(bench, Setpoint(Mode.CURRENT, each), 1)[0].current_a for each in (0, 10)]

    offset_a, loaded_a = np.array([readings_a(seed) for seed in range(100)]).T
    assert (offset_a.std(), np.std((loaded_a - offset_a) / 10)) == pytest.approx((0.002, 0.003), rel=0.25)
    assert readings_a(7) == [offset_a[7], loaded_a[7]]


@pytest.mark.parametrize(
    ("bench", "options", "cause"),
    [
        ("sim", {"ageing": {"fade_per_1000_cycles": 20}}, "ageing.fade_per_1000_cycles"),
        ("sim", {"parallel_spread": True, "series": 200, "parallel": 100}, "up to 10,000"),
        ("sim", {"neighbour_w_per_k": -1}, "neighbour_w_per_k"),
        ("serial:none", {"realistic": True}, "only the simulated bench"),
    ],
)
def test_bad_options_are_refused_by_name(bench, options, cause):
    with pytest.raises(InputError, match=cause):
        hal.open_bench(bench, **options)
