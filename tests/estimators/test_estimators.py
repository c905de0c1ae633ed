import json

import numpy as np
import pytest
from support import drive, linear_cell, read_samples

import cells
import estimators
from cells import InputError

TEXTBOOK = {
    "initial_soc_std": 0.1,
    "initial_polarisation_std": 0.25,
    "soc_noise": 1e-4,
    "polarisation_noise": 1e-3,
    "sensor_std_v": 0.01,
    "model_std_v": 0,
}


def exact_kalman_filter(time_s, current_a, voltage_v, guess):
    """For the linear cell with the TEXTBOOK tuning. The state is SOC and the RC pair's voltage."""
    mean, covariance = np.array([guess, 0.0]), np.diag([0.1, 0.25 * 2 * 0.03]) ** 2
    output, results = np.array([1.0, -1.0]), []
    for k in range(len(time_s)):
        if k:
            dt_s = time_s[k] - time_s[k - 1]
            transition = np.diag([1, np.exp(-dt_s / 40)])
            mean = transition @ mean + np.array([-dt_s / 7200, 0.03 * (1 - transition[1, 1])]) * current_a[k - 1]
            covariance = transition @ covariance @ transition + np.diag([1e-4, 1e-3 * 2 * 0.03]) ** 2 * dt_s
        if not np.isnan(voltage_v[k]):
            gain = covariance @ output / (output @ covariance @ output + 0.01**2)
            mean = mean + gain * (voltage_v[k] - (3 + output @ mean - 0.02 * current_a[k]))
            covariance = (np.eye(2) - np.outer(gain, output)) @ covariance
        results.append((mean[0], np.sqrt(covariance[0, 0])))
    return np.array(results).T


def measurements(seed=0):
    time_s, current_a = drive(seed=seed)
    soc, voltage_v = linear_cell().simulate(time_s, current_a, initial_soc=0.7)
    return time_s, current_a, voltage_v + np.random.default_rng(seed).normal(0, 0.01, len(soc)), soc


FIXED = {"initial_parameter_std": [0, 0, 0], "parameter_noise": [0, 0, 0]}
EXACT = {
    "ekf": {},
    "ukf": {},
    "cdkf": {},
    "joint-ekf": FIXED,
    "joint-ukf": FIXED,
    "adaptive-ekf": {"memory_s": None},
    "vbl-svsf": {"layer_v": 1e9},
}


def against_the_exact_filter(name, **tuning):
    time_s, current_a, voltage_v, _ = measurements()
    voltage_v[100:150] = np.nan
    estimator = estimators.create(name, linear_cell(), initial_soc=0.55, **TEXTBOOK, **tuning)
    trace = estimator.run(time_s, current_a, voltage_v)
    return trace.soc[:, 0], trace.soc_std[:, 0], *exact_kalman_filter(time_s, current_a, voltage_v, 0.55)


@pytest.mark.slow
@pytest.mark.parametrize("whole_curve", [True, False])
@pytest.mark.parametrize("name", EXACT)
def test_on_a_linear_cell_a_kalman_type_filter_equals_the_exact_one(name, whole_curve):
    soc, soc_std, exact, exact_std = against_the_exact_filter(name, whole_curve=whole_curve, **EXACT[name])
    assert soc == pytest.approx(exact, abs=1e-10)
    assert soc_std == pytest.approx(exact_std, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "tuning"),
    [
        ("enkf", "members", {}),
        ("pf", "particles", {}),
        ("joint-enkf", "members", FIXED),
        ("joint-pf", "particles", FIXED),
    ],
)
def test_on_a_linear_cell_a_sampled_filter_approaches_the_exact_one(name, size, tuning):
    def distance(count, seed):
        soc, soc_std, exact, exact_std = against_the_exact_filter(name, seed=seed, **{size: count}, **tuning)
        return np.sqrt(np.mean(((soc - exact) / exact_std) ** 2)), np.mean(np.abs(soc_std / exact_std - 1))

    few, many = (np.mean([distance(count, seed) for seed in range(3)], axis=0) for count in (100, 10_000))
    assert np.all(many < few / 4)
    assert np.all(many < 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("enkf", "members"), ("pf", "particles")])
def test_the_textbook_sampled_filters_approach_the_exact_one_too(name, size):
    soc, _, exact, exact_std = against_the_exact_filter(name, textbook=True, **{size: 50_000})
    assert np.sqrt(np.mean(((soc - exact) / exact_std) ** 2)) < 0.15


def test_the_ukf_equals_the_textbook_sums_on_a_bent_curve():
    cell = linear_cell({"ocv_v": {"soc": [0, 0.45, 0.55, 1], "values": [3, 3.6, 3.62, 4]}, "rc": []})
    tuning = {**TEXTBOOK, "whole_curve": False, "alpha": 0.8, "beta": 2, "kappa": 2}
    found = estimators.create("ukf", cell, initial_soc=0.5, **tuning).step(0, 0, 3.65)
    scale = 0.8**2 * 3
    points, weights = (
        0.5 + 0.1 * np.sqrt(scale) * np.array([0, 1, -1]),
        np.array([1 - 1 / scale, 0.5 / scale, 0.5 / scale]),
    )
    misses_v = cell.ocv_v(points) - weights @ cell.ocv_v(points)
    variance = weights @ misses_v**2 + (1 - 0.8**2 + 2) * misses_v[0] ** 2 + 0.01**2
    gain = weights @ ((points - 0.5) * misses_v) / variance
    assert found.soc == pytest.approx(0.5 + gain * (3.65 - weights @ cell.ocv_v(points)))
    assert found.soc_std == pytest.approx(np.sqrt(0.01 - gain**2 * variance))


@pytest.mark.parametrize("name", ["joint-ekf", "joint-ukf", "joint-enkf", "joint-pf"])
def test_a_joint_filter_finds_elements_that_the_cell_file_has_wrong(name):
    time_s, current_a = np.arange(6000.0), np.repeat(np.random.default_rng(0).uniform(-4, 4, 200), 30)
    true = linear_cell({"r0_ohm": 0.026, "rc": [{"r_ohm": 0.022, "tau_s": 22}]})
    voltage_v = true.simulate(time_s, current_a, initial_soc=0.6)[1]
    estimator = estimators.create(name, linear_cell(), model_std_v=0, sensor_std_v=0.01)
    found = {what: values[-1, 0] for what, values in estimator.run(time_s, current_a, voltage_v).tracked.items()}
    assert found == pytest.approx({"r0_ohm": 0.026, "r1_ohm": 0.022, "c1_f": 1000}, rel=0.05)


@pytest.mark.parametrize("noise_v", [0.001, 0.02])
def test_the_adaptive_filter_learns_the_noise(noise_v):
    time_s = np.arange(6000.0)
    voltage_v = 3.5 + np.random.default_rng(0).normal(0, noise_v, 6000)
    trace = estimators.create("adaptive-ekf", linear_cell(), model_std_v=0, correlation_s=0).run(time_s, 0, voltage_v)
    assert trace.tracked["voltage_noise_v"][-1] == pytest.approx(noise_v, rel=0.1)


def test_the_svsf_follows_the_papers_gain():
    estimator = estimators.create("svsf", linear_cell({"rc": []}), initial_soc=0.5, preset="farag", layer_v=0.5)
    first = estimator.step(0, 0, 3.7).soc[0]
    assert first == pytest.approx(0.5 + 0.2 * 0.2 / 0.5)
    assert estimator.step(1, 0, 3.7).soc[0] == pytest.approx(first + (0.12 + 0.3 * 0.12) * 0.12 / 0.5)


def test_jiangs_filter_finds_the_elements_of_its_own_circuit():
    time_s, current_a = np.arange(4000.0), np.tile(np.repeat([3.0, 1.0, -1.0, -3.0], 100), 10)
    true = linear_cell({"r0_ohm": 0.03, "rc": []}, capacity_ah=1.5)
    soc, voltage_v = true.simulate(time_s, current_a, initial_soc=0.6)
    trace = estimators.create("rc-ekf", linear_cell({"rc": []})).run(time_s, current_a, voltage_v)
    found = {what: values[-1, 0] for what, values in trace.tracked.items()}
    assert found == pytest.approx({"ocv_v": 3 + soc[-1], "capacitance_f": 5400, "resistance_ohm": 0.03}, rel=0.03)


@pytest.mark.parametrize(
    ("name", "cell", "way_out"), [("spm-observer-1", "nca-18650", "hev-spm"), ("joint-ukf", "hev-spm", "ekf, ukf")]
)
def test_a_pairing_that_cannot_work_names_one_that_does(name, cell, way_out):
    with pytest.raises(InputError, match=way_out):
        estimators.create(name, cells.load(cell))


@pytest.mark.slow
def test_a_preset_and_tracked_values_reach_the_record(cli):
    changes = ["--set", "joint-ekf.preset=sjoberg", "--set", "joint-ekf.sensor_std_v=0.1"]
    summary = cli("run", "cccv", "--estimator", "joint-ekf", *changes, "--out", "run", "--json").json
    tuning, found = summary["settings"]["estimators"]["joint-ekf"], summary["estimators"]["joint-ekf"]
    assert (tuning["sensor_std_v"], tuning["soc_noise"] ** 2) == pytest.approx((0.1, 1e-9))
    assert read_samples("run")["r0_ohm_jointekf_1"][-1] == found["tracked"]["r0_ohm"][0] > 0
    assert {"mean_std_pct", "outside_3sigma_pct", "k_est", "k_drift", "k_res", "k_trans"} < set(found)


def test_without_voltages_the_ekf_counts_charge_and_grows_unsure():
    time_s, current_a, _, soc = measurements()
    trace = estimators.create("ekf", linear_cell(), initial_soc=0.7).run(time_s, current_a, np.full(len(soc), np.nan))
    assert trace.soc[:, 0] == pytest.approx(soc)
    assert trace.soc_std[-1, 0] > trace.soc_std[0, 0]


def test_coulomb_keeps_its_first_error_and_has_no_uncertainty():
    time_s, current_a, voltage_v, soc = measurements()
    trace = estimators.create("coulomb", linear_cell(), initial_soc="60 %").run(time_s, current_a, voltage_v)
    assert trace.soc[:, 0] == pytest.approx(soc - 0.1)
    assert np.isnan(trace.soc_std).all()


@pytest.mark.parametrize("name", ["coulomb", "ocv", "ekf"])
def test_with_no_guess_the_first_voltage_gives_the_start(name):
    estimator = estimators.create(name, linear_cell(), n_cells=2)
    first = estimator.step(0, 0, [3.25, np.nan], 25)
    assert first.soc[0] == pytest.approx(0.25)
    assert np.isnan(first.soc[1])
    assert estimator.step(1, 0, [3.25, 3.6], 25).soc == pytest.approx([0.25, 0.6])


class Smoothed(estimators.Estimator):
    def update(self, dt_s, current_a, voltage_v, temperature_c):
        counted = self.soc - self.previous_current_a * dt_s / 3600 / self.cell.capacity_ah
        return estimators.Estimate(counted + 0.01 * np.nan_to_num(self.cell.soc_at_ocv(voltage_v) - counted))


@pytest.mark.parametrize("strategy", ["coulomb", "ocv", "ekf", Smoothed])
def test_steps_with_a_restart_midway_equal_one_run(strategy):
    time_s, current_a, voltage_v, _ = measurements()
    whole = estimators.create(strategy, linear_cell(), initial_soc=0.5).run(time_s, current_a, voltage_v)
    estimator, socs = estimators.create(strategy, linear_cell(), initial_soc=0.5), []
    for k, dt_s in enumerate(np.diff(time_s, prepend=0)):
        if k == 300:
            saved, estimator = json.dumps(estimator.state()), estimators.create(strategy, linear_cell())
            estimator.restore(json.loads(saved))
        socs.append(estimator.step(dt_s, current_a[k], voltage_v[k], 25).soc)
    assert np.array_equal(socs, whole.soc)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda cell: estimators.create("efk", cell), "Did you mean 'ekf'"),
        (lambda cell: estimators.create("ekf", cell, initial_soc=80), "initial_soc: 80 is not between 0 and 1"),
        (lambda cell: estimators.create("ekf", cell, soc_nois=1), "Did you mean 'soc_noise'"),
        (lambda cell: estimators.create("ukf", cell, preset="sjoeberg"), "Did you mean 'sjoberg'"),
        (lambda cell: estimators.create("ekf", cell).step(-1, 0, 3.5), "dt_s"),
        (lambda cell: estimators.create("ekf", cell, n_cells=3).step(0, 0, [3.5, 3.5]), "3 for 3 cells"),
        (lambda cell: estimators.create("ekf", cell).run([1, 0], [0, 0], [3.5, 3.5]), "backwards"),
        (lambda cell: estimators.create("ekf", cell).restore(estimators.create("ocv", cell).state()), "strategy"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(InputError, match=cause):
        call(linear_cell())
