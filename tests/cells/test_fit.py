from dataclasses import replace

import numpy as np
import pytest
from support import linear_cell

import cells
import hal

pytestmark = pytest.mark.slow

OCV = {"soc": [0, 0.05, 0.2, 0.6, 1], "values": [3.0, 3.35, 3.55, 3.8, 4.15]}


def lab_test(cell, name, time_s, current_a, start=1.0):
    soc, voltage_v = cell.simulate(time_s, current_a, initial_soc=start)
    return cells.LabTest(name, time_s, current_a, voltage_v, soc_ref=soc)


@pytest.fixture(scope="module")
def lab():
    cell = linear_cell({"ocv_v": OCV})
    slow_s, fast_s = np.arange(0, 144_001, 20.0), np.arange(0, 9000.0)
    slow = lab_test(cell, "slow", slow_s, np.where(slow_s < 72_000, 0.1, -0.1))
    pulses_a = np.r_[np.zeros(30), np.repeat(np.random.default_rng(0).uniform(-1.5, 3, 299), 30)]
    pulses_a[30:300] = 2
    return slow, lab_test(cell, "fast", fast_s, pulses_a * 6400 / pulses_a.sum())


@pytest.mark.parametrize("with_reference", [True, False])
def test_the_fit_recovers_a_known_circuit(lab, with_reference):
    slow, fast = lab
    fit = cells.fit([slow], [fast if with_reference else replace(fast, soc_ref=None)], rc_pairs=1, hysteresis=False)
    circuit = fit.cell.circuit
    assert fit.cell.capacity_ah == pytest.approx(2, rel=0.002)
    assert circuit.r0_ohm.on_grid(0.5, 25) == pytest.approx(0.02, rel=0.05)
    assert circuit.rc[0].r_ohm.on_grid(0.5, 25) == pytest.approx(0.03, rel=0.05)
    assert circuit.rc[0].tau_s.values == pytest.approx(40, rel=0.1)
    assert fit.cell.ocv_v(OCV["soc"][1:]) == pytest.approx(OCV["values"][1:], abs=0.003)
    assert fit.errors[0].rms_v < 0.001
    assert "max_voltage_v" in fit.cell.limits.inferred


def test_swapped_or_mismatched_tests_are_refused(lab):
    slow, fast = lab
    with pytest.raises(cells.InputError, match="too fast for an OCV test"):
        cells.fit([fast], [slow])
    with pytest.raises(cells.InputError, match="same cell"):
        cells.fit([slow], [replace(fast, voltage_v=2 * fast.voltage_v)])


def test_the_thesis_cell_is_fitted_and_replayed_better_than_the_thesis_did(cli, data):
    slow, udds = data("cells/plett_e2/ocv_25C.csv"), data("cells/plett_e2/udds_25C.csv")
    fitted = cli("fit", "--ocv", slow, "--dynamic", udds, "--out", "e2.toml")
    assert (fitted.status, "mV" in fitted.out) == (0, True)
    replayed = cli("replay", udds, "--cell", "e2.toml", "--estimator", "ekf", "--initial-soc", "0.8", "--json")
    assert replayed.json["estimators"]["ekf"]["rmse_pct"] < 0.95


@pytest.mark.parametrize(
    ("name", "unseen", "most_v"),
    [("nca-18650", "panasonic_18650pf/la92_25C.csv", 0.015), ("lfp-26650", "a123_26650/udds_low_25C.csv", 0.015)],
)
def test_a_bundled_cell_follows_a_measured_cycle_that_it_was_not_fitted_to(data, name, unseen, most_v):
    test = hal.read_log(data(f"cells/{unseen}")).lab_test()
    _, voltage_v = cells.load(name).simulate(test.time_s, test.current_a, test.temperature_c)
    assert np.sqrt(np.mean((voltage_v - test.voltage_v) ** 2)) < most_v


def test_arx_recovers_a_known_circuit(lab):
    fast = lab[1]
    circuit = cells.fit([lab[0]], [fast], model="arx", window_s=(300, 7000)).cell.circuit
    # The bilinear transform counts half of a step's polarisation as ohmic, where our samples hold their current.
    half_step_ohm = 0.03 * np.tanh(0.5 / 40)
    found = circuit.r0_ohm.values, circuit.rc[0].r_ohm.values, circuit.rc[0].tau_s.values
    assert found == pytest.approx((0.02 - half_step_ohm, 0.03 + half_step_ohm, 40), rel=0.01)


def test_the_hysteresis_fit_recovers_its_five_parameters(lab):
    hysteresis = {"voltage_v": 0.016, "charge_voltage_v": 0.01, "rate": 60}
    cell = linear_cell({"ocv_v": OCV, "rc": [], "r0_charge_ohm": 0.015, "hysteresis": hysteresis})
    fast = lab_test(cell, "fast", lab[1].time_s[:6000], np.tile(np.repeat([3.0, -2.0], 300), 10), start=0.9)
    circuit = cells.fit([lab[0]], [fast], model="hysteresis").cell.circuit.as_dict()
    assert (circuit["r0_ohm"], circuit["r0_charge_ohm"]) == pytest.approx((0.02, 0.015), rel=0.02)
    assert circuit["hysteresis"].pop("form") == "exponential"
    assert circuit["hysteresis"] == pytest.approx(hysteresis, rel=0.05)


def test_the_particle_fit_finds_a_changed_cell_from_its_start(lab):
    start = cells.load("hev-spm")
    true = start.replace(spm={"resistance_ohm": 0.003, "negative": {"diffusivity_m2_per_s": 1e-16}})
    slow, fast = (lab_test(true, test.name, test.time_s, 3.01 * test.current_a) for test in lab)
    fit = cells.fit([slow], [fast], model="spm", start_cell=start)
    assert fit.errors[0].rms_v < 0.001
    assert fit.cell.spm.negative.diffusivity_m2_per_s == pytest.approx(1e-16, rel=0.1, abs=0)
    with pytest.raises(cells.InputError, match="start-cell"):
        cells.fit([slow], [fast], model="spm")


def test_a_pulse_test_alone_gives_the_capacity_and_the_ocv():
    cell, time_s = linear_cell({"ocv_v": OCV}), np.arange(0, 20 * 1080 + 900.0, 2)
    pulses = lab_test(cell, "pulses", time_s, np.where(time_s % 1080 >= 900, 2.0, 0.0))
    fit = cells.fit([], [replace(pulses, soc_ref=None)], rc_pairs=1)
    assert fit.cell.capacity_ah == pytest.approx(2, rel=0.002)
    assert fit.cell.ocv_v([0.3, 0.5, 0.9]) == pytest.approx(cell.ocv_v([0.3, 0.5, 0.9]), abs=0.002)
    assert any("only there" in warning for warning in fit.warnings)
    with pytest.raises(cells.InputError, match="rests of 10 min"):
        cells.fit([], [lab_test(cell, "no rests", time_s[:1500], np.where(time_s[:1500] % 60 < 30, 2.0, 0.0))])


def test_the_left_out_error_shows_what_the_fitted_error_hides(lab):
    slow, fast = lab
    worn = lab_test(linear_cell({"ocv_v": OCV, "r0_ohm": 0.03}), "worn", fast.time_s, fast.current_a)
    error = cells.fit([slow], [fast, worn], rc_pairs=1, hysteresis=False).errors[1]
    missed_v = 0.01 * np.sqrt(np.mean(fast.current_a**2))  # each is then judged by the other's resistance
    assert (error.rms_v, error.left_out_rms_v) == pytest.approx((missed_v / 2, missed_v), rel=0.1)


def test_the_leaf_cell_is_fitted_from_its_pulse_test(cli, data):
    fitted = cli("fit", "--dynamic", data("cells/nissan_leaf_cell/hppc_25C.csv"), "--out", "leaf.toml", "--json").json
    log = hal.read_log(data("cells/nissan_leaf_cell/hppc_25C.csv"))
    charging = log.time_s < log.time_s[np.argmax(log.current_a > 1)]  # it begins with a charge from empty
    charged_ah = -np.trapezoid(log.current_a[charging], log.time_s[charging]) / 3600
    assert fitted["capacity_ah"] == pytest.approx(charged_ah, rel=0.02)
    assert fitted["errors"][0]["rms_v"] < 0.005
    assert fitted["errors"][0]["left_out_rms_v"] < 0.025


def test_whole_cycles_set_the_coulombic_efficiency_and_not_a_first_slow_one(lab):
    lossy, settled = (linear_cell({"ocv_v": OCV}, coulombic_efficiency=each) for each in (0.985, 0.999))
    slow_s, fast_s = np.arange(0, 145_090, 20.0), np.arange(0, 36_000.0, 4)
    slow = lab_test(lossy, "slow", slow_s, np.where(slow_s < 72_000, 0.1, -0.1))
    current_a = np.where(fast_s % 12_000 < 6000, 1, -1) * (1 + np.sign(np.sin((fast_s + 1) * np.pi / 60)))
    cycles = lab_test(settled, "cycles", fast_s, current_a, start=0.95)
    found = [cells.fit([slow], [each], rc_pairs=1, hysteresis=False).cell for each in (lab[1], cycles)]
    assert [cell.coulombic_efficiency for cell in found] == pytest.approx([0.985, 0.999], abs=4e-4)
