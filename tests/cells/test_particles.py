"""The single-particle model, its observers, and PyBaMM's models beside it."""

import numpy as np
import pytest
from support import QUIET, simulate

import cells
import estimators
from cells import InputError
from cells.diffusion import Sphere
from estimators import lmi

HEV = cells.load("hev-spm")


def test_the_hev_cell_rests_at_its_published_voltages():
    assert HEV.ocv_v([0, 1]) == pytest.approx([3.424, 3.892], abs=1e-3)


@pytest.mark.parametrize("nodes", [1, 3, 20])
def test_charge_is_conserved_at_any_node_count(nodes):
    sphere = Sphere(nodes, 5000)
    assert sphere.volumes @ sphere.matrix == pytest.approx(0, abs=1e-15)
    soc, voltage_v = HEV.replace(spm={"nodes": nodes}).simulate([0, 300, 400, 1e6], [36.12, -18.06, 0, 0])
    assert (soc[-1], voltage_v[-1]) == pytest.approx((7 / 12, float(HEV.ocv_v(7 / 12))), abs=1e-12)


def test_a_sphere_has_the_lag_and_the_slowest_mode_of_the_closed_form():
    taus_s, leads_s = Sphere(100, 5000).lags
    assert (taus_s.max(), leads_s.sum()) == pytest.approx((5000 / 4.49341**2, 5000 / 15), rel=1e-3)


def test_both_overpotentials_oppose_the_current():
    slow = {"rate_constant": 1e-7}
    for changes in ({"negative": slow}, {"positive": slow}):
        assert HEV.replace(spm=changes).resistance_ohm() > 2 * HEV.resistance_ohm()


def test_the_voltage_stays_bounded_and_in_order_far_past_empty_and_full():
    for current_a in (6.02, -6.02):
        voltage_v = HEV.simulate(np.arange(0, 7200.0, 5), current_a, initial_soc=0.5)[1]
        assert np.all(np.diff(voltage_v) * current_a < 0)
        # Each potential ends within 0.5 V of its table, and the overpotentials add up to 0.1 V.
        assert 3.30 - 0.40 - 1.1 < voltage_v.min() < voltage_v.max() < 4.35 - 0.04 + 1.1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"capacity_ah": 8}, "positive electrode cannot hold 8 Ah"),
        ({"circuit": cells.load().circuit}, "one model"),
        ({"spm": {"negative": {"potential_v": {"stoichiometry": [0, 1], "values": [0.1, 0.2]}}}}, "must fall"),
    ],
)
def test_an_impossible_cell_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        HEV.replace(**changes)


@pytest.mark.parametrize("by_slope", [False, True])
@pytest.mark.parametrize("slopes_v", [(0.5, 2.0), (0.1, 5.0)])
def test_a_designed_gain_gives_its_decay_at_every_slope(slopes_v, by_slope):
    sphere = Sphere(3, 5000)
    gain, _ = lmi.design(sphere, slopes_v, 0.01, by_slope)
    for slope_v in np.geomspace(*slopes_v, 9):
        closed = sphere.matrix - np.outer(gain, [0, 0, slope_v ** (1 + by_slope)])
        assert np.linalg.eigvals(closed).real.max() < -0.00999


@pytest.mark.parametrize("name", ["spm-observer-1", "spm-observer-2"])
@pytest.mark.parametrize("step_s", [0.1, 30, 1000])
def test_an_observer_with_a_huge_gain_is_stable_at_any_step(name, step_s):
    observer = estimators.create(name, HEV, initial_soc=0.2, preset="dey", gain=[100, 100, 100], switching_gain=10)
    trace = observer.run(step_s * np.arange(300), 0, np.full(300, HEV.ocv_v(0.6)))
    assert trace.soc[-20:] == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(("name", "end_s"), [("hev-spm", 3240), ("lfp-spm", 2700)])  # each nearly to its cut-off
def test_with_enough_nodes_it_is_within_3_mv_of_pybamms(name, end_s):
    pybamm = pytest.importorskip("pybamm")
    from hal.sim.p2d import parameter_values

    cell, time_s = cells.load(name), np.arange(0, end_s + 1.0, 5)
    values = parameter_values(cell, 1.0)
    values["Current function [A]"] = cell.capacity_ah
    solution = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values).solve([0, end_s])
    theirs_v = solution["Voltage [V]"](time_s) - cell.spm.resistance_ohm * cell.capacity_ah
    ours_v = cell.replace(spm={"nodes": 30}).simulate(time_s, cell.capacity_ah)[1]
    assert np.sqrt(np.mean((ours_v - theirs_v) ** 2)) < 0.003


@pytest.mark.slow
def test_the_p2d_plant_adds_the_electrolytes_drop_and_still_regulates():
    pytest.importorskip("pybamm")
    steps = ["Discharge at 5C for 1 min", "Charge at 2C until 3.7 V", "Hold at 3.7 V for 1 min"]
    plain, full = (simulate(steps, HEV, bench={"plant": plant, **QUIET}).samples for plant in ("model", "pybamm"))
    assert 0.002 < plain["voltage_v"][50, 0] - full["voltage_v"][50, 0] < 0.03
    assert full["voltage_v"][-30:-2] == pytest.approx(3.7, abs=0.002)


def test_the_p2d_plant_refuses_a_circuit():
    with pytest.raises(InputError, match="such as hev-spm"):
        simulate(["Rest for 1 s"], bench={"plant": "pybamm"})
