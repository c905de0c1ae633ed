"""The same filters and the same circuit in filterpy, in PyBaMM, and as a bare numba kernel."""

import math

import numba
import numpy as np

import cells

CAPACITY_AH, R0_OHM, R1_OHM, TAU_S = 3.0, 0.03, 0.02, 40.0
SOCS = np.linspace(0, 1, 101)
OCV_V = cells.load().ocv_v(SOCS)
SLOPES = np.diff(OCV_V) * 100
DECAY, GUESS = math.exp(-1 / TAU_S), 0.705
P0, Q, R = np.diag([0.02, 0.3]) ** 2, np.diag([1e-5, 3e-4]) ** 2, 0.005**2
F, B = np.diag([1.0, DECAY]), np.array([-1 / 3600 / CAPACITY_AH, 1 - DECAY])

CELL = cells.Cell.parse(
    {
        "name": "one pair",
        "capacity_ah": CAPACITY_AH,
        "limits": cells.load().limits,
        "circuit": {
            "ocv_v": {"soc": SOCS.tolist(), "values": OCV_V.tolist()},
            "r0_ohm": R0_OHM,
            "rc": [{"r_ohm": R1_OHM, "tau_s": TAU_S}],
        },
    }
)
TEXTBOOK = {  # the tuning that makes ours the filters that the peers run
    "initial_soc_std": 0.02,
    "initial_polarisation_std": 0.1,
    "soc_noise": 1e-5,
    "polarisation_noise": 1e-4,
    "sensor_std_v": 0.005,
    "model_std_v": 0,
    "outlier_sigmas": None,
    "whole_curve": False,
}


def _voltage(state, current_a):
    return np.array([np.interp(state[0], SOCS, OCV_V) - R0_OHM * current_a - R1_OHM * state[1]])


def _slopes(state, current_a):
    return np.array([[SLOPES[min(int(100 * state[0]), 99)], -R1_OHM]])


def filterpy_ekf(current_a, voltage_v):
    from filterpy.kalman import ExtendedKalmanFilter

    ekf = ExtendedKalmanFilter(2, 1)
    ekf.x, ekf.P, ekf.F, ekf.B, ekf.Q, ekf.R = np.array([GUESS, 0.0]), P0.copy(), F, B, Q, np.array([[R]])
    soc = np.empty(len(current_a))
    for k, now_a in enumerate(current_a):
        if k:
            ekf.predict(current_a[k - 1])
        ekf.update(voltage_v[k : k + 1], _slopes, _voltage, args=now_a, hx_args=now_a)
        soc[k] = ekf.x[0]
    return soc


def filterpy_ukf(current_a, voltage_v):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    points = MerweScaledSigmaPoints(2, alpha=1.0, beta=2.0, kappa=1.0)
    ukf = UnscentedKalmanFilter(2, 1, 1.0, _voltage, lambda state, dt, held_a: F @ state + B * held_a, points)
    ukf.x, ukf.P, ukf.Q, ukf.R = np.array([GUESS, 0.0]), P0.copy(), Q, np.array([[R]])
    soc = np.empty(len(current_a))
    for k, now_a in enumerate(current_a):
        ukf.predict(held_a=current_a[k - 1] if k else 0.0, fx=None if k else lambda state, dt, held_a: state)
        ukf.update(voltage_v[k], current_a=now_a)
        soc[k] = ukf.x[0]
    return soc


def filterpy_enkf(current_a, voltage_v, members):
    from filterpy.kalman import EnsembleKalmanFilter

    np.random.seed(0)  # noqa: NPY002  (filterpy draws from numpy's global generator)
    enkf = EnsembleKalmanFilter(np.array([GUESS, 0.0]), P0, 1, 1.0, members, None, None)
    enkf.Q, enkf.R = Q, np.array([[R]])
    soc = np.empty(len(current_a))
    for k, now_a in enumerate(current_a):
        enkf.fx = lambda state, dt, push=B * current_a[k - 1]: F @ state + push
        enkf.hx = lambda state, now_a=now_a: _voltage(state, now_a)
        if k:
            enkf.predict()
        enkf.update(voltage_v[k : k + 1])
        soc[k] = enkf.x[0]
    return soc


@numba.njit
def bare_ekf(current_a, voltage_v):
    """All that is left of an EKF with this one cell, even steps and no missing readings written into it."""
    cells_ = voltage_v.shape[1]
    soc, state = np.empty(voltage_v.shape), np.zeros((5, cells_))
    state[0], state[2], state[4] = GUESS, P0[0, 0], P0[1, 1]
    for k in range(len(current_a)):
        for cell in range(cells_):
            z, lag, zz, zl, ll = state[0, cell], state[1, cell], state[2, cell], state[3, cell], state[4, cell]
            if k:
                z, lag = z + B[0] * current_a[k - 1], DECAY * lag + B[1] * current_a[k - 1]
                zz, zl, ll = zz + Q[0, 0], DECAY * zl, DECAY**2 * ll + Q[1, 1]
            knot = min(int(100 * z), 99)
            slope = SLOPES[knot]
            miss = voltage_v[k, cell] - (OCV_V[knot] + slope * (z - SOCS[knot]) - R0_OHM * current_a[k] - R1_OHM * lag)
            a, b = zz * slope - zl * R1_OHM, zl * slope - ll * R1_OHM
            per = 1 / (slope * a - R1_OHM * b + R)
            soc[k, cell] = state[0, cell] = z + a * per * miss
            state[1, cell], state[2, cell] = lag + b * per * miss, zz - a * a * per
            state[3, cell], state[4, cell] = zl - a * b * per, ll - b * b * per
    return soc


def pybamm_stepper(start_soc, straight=False):
    """A function that takes PyBaMM's Thevenin model one second on, and returns the solution."""
    import pybamm

    model = pybamm.equivalent_circuit.Thevenin()
    values = model.default_parameter_values
    values.update(
        {
            "Cell capacity [A.h]": CAPACITY_AH,
            "Initial SoC": start_soc,
            "Open-circuit voltage [V]": lambda soc: (
                3.3 + 0.8 * soc if straight else pybamm.Interpolant(SOCS, OCV_V, soc)
            ),
            "R0 [Ohm]": R0_OHM,
            "R1 [Ohm]": R1_OHM,
            "C1 [F]": TAU_S / R1_OHM,
            "Entropic change [V/K]": 0,
            "Current function [A]": "[input]",
        }
    )
    simulation = pybamm.Simulation(model, parameter_values=values)

    def step(current_a):
        return simulation.step(1.0, inputs={"Current function [A]": current_a}, save=False)

    return step
