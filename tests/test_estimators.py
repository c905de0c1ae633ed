import json

import numpy as np
import pytest
from support import drive, linear_cell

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


def test_the_ekf_equals_the_exact_kalman_filter_on_a_linear_cell():
    time_s, current_a, voltage_v, _ = measurements()
    voltage_v[100:150] = np.nan
    trace = estimators.create("ekf", linear_cell(), initial_soc=0.55, **TEXTBOOK).run(time_s, current_a, voltage_v)
    soc, soc_std = exact_kalman_filter(time_s, current_a, voltage_v, 0.55)
    assert trace.soc[:, 0] == pytest.approx(soc, abs=1e-10)
    assert trace.soc_std[:, 0] == pytest.approx(soc_std, rel=1e-8)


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
        (lambda cell: estimators.create("ekf", cell).step(-1, 0, 3.5), "dt_s"),
        (lambda cell: estimators.create("ekf", cell, n_cells=3).step(0, 0, [3.5, 3.5]), "3 for 3 cells"),
        (lambda cell: estimators.create("ekf", cell).run([1, 0], [0, 0], [3.5, 3.5]), "backwards"),
        (lambda cell: estimators.create("ekf", cell).restore(estimators.create("ocv", cell).state()), "strategy"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(InputError, match=cause):
        call(linear_cell())
