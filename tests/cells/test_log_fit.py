"""Cells from ordinary logs. The simulated ones are lab-fitted or particle models, never the template that is moved."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bms
import cells
import estimators
import hal
from cells import InputError

pytestmark = pytest.mark.slow


@pytest.fixture
def sheet(tmp_path):
    def path(chemistry, capacity_ah):
        (tmp_path / "sheet.toml").write_text(f'chemistry = "{chemistry}"\ncapacity_ah = {capacity_ah}\n')
        return tmp_path / "sheet.toml"

    return path


def storage(cell, days, depth, period_s=30.0, capacities=(1,), resistances=None, start=1.0):
    """A home battery: a restless load for 8 h, a rest, and a charge for 6 h. All cells start equally full."""
    time_s, random = np.arange(0, days * 86400, period_s), np.random.default_rng(0)
    hour, restless = time_s / 3600 % 24, 1 + 0.8 * np.sign(np.sin(2 * np.pi * (time_s + 1) / 1200))
    rate = depth * np.select(
        [hour < 1, hour < 9, hour < 12, hour < 18], [0, restless / 8, 0, -1 / 6 / cell.coulombic_efficiency], 0
    )
    voltages_v = []
    for capacity, resistance in zip(capacities, resistances or [1] * len(capacities), strict=True):
        soc, voltage_v = cell.simulate(time_s, rate * cell.capacity_ah / capacity, 25.0, start)
        voltages_v.append(voltage_v - (resistance - 1) * cell.resistance_ohm() * rate * cell.capacity_ah)
    noisy_v = (np.transpose(voltages_v) + random.normal(0, 5e-4, (len(soc), len(capacities)))).round(3)
    return hal.Log("storage", time_s, rate * cell.capacity_ah, noisy_v, np.full((len(soc), 1), 25.0))


# benchmarks/campaigns.py has more cells and ratings.
@pytest.mark.parametrize(("name", "chemistry", "rated"), [("nca-18650", "nmc", 1.0), ("lfp-26650", "lfp", 1.25)])
def test_deep_cycles_show_the_capacity_whatever_the_rating(sheet, name, chemistry, rated):
    true = cells.load(name)
    fit = cells.fit(logs=[storage(true, 2, 0.95)], datasheet=sheet(chemistry, rated * true.capacity_ah))
    capacity = fit.quantities[0]
    assert abs(capacity.value - true.capacity_ah) < min(3 * capacity.std, 0.04 * true.capacity_ah)
    assert (fit.basis, capacity.from_logs > 0.7, fit.errors[0].rms_v < 0.025) == ("template and logs", True, True)


def test_gaps_an_offset_and_wild_readings_do_not_mislead_it(sheet, nca):
    log = storage(nca, 5, 0.92, 60)
    hour, voltage_v = log.time_s / 3600, log.voltage_v.copy()
    voltage_v[::97], voltage_v[5::211] = 0.0, 65.535
    kept = (hour % 24 < 19) & ((hour < 52) | (hour > 62))  # parked each night, and once used unwatched
    seen = hal.Log("poor", log.time_s[kept], log.current_a[kept] + nca.capacity_ah / 200, voltage_v[kept])
    cell = cells.fit(logs=[seen], datasheet=sheet("nca", 3.3)).cell
    assert cell.capacity_ah == pytest.approx(nca.capacity_ah, rel=0.03)


# A day at rest, and one shallow cycle. benchmarks/campaigns.py has each on the other cell.
@pytest.mark.parametrize(("name", "chemistry", "depth"), [("nca-18650", "nca", 0), ("lfp-26650", "lfp", 0.2)])
def test_logs_that_hold_too_little_give_the_template_back(sheet, name, chemistry, depth):
    path = sheet(chemistry, 2.8)
    fit = cells.fit(logs=[storage(cells.load(name), 1, depth, start=0.6)], datasheet=path)
    assert (fit.cell, fit.basis) == (cells.fit(datasheet=path).cell, "template")
    assert "too little" in fit.warnings[0]
    assert not any(each.from_logs for each in fit.quantities)


def test_a_pack_gives_its_typical_cell_and_how_each_differs(sheet, nca):
    log = storage(nca, 3, 0.85, capacities=(1, 1, 0.92, 1, 1), resistances=(1, 1.5, 1, 1, 1))
    fit = cells.fit(logs=[replace(log, current_a=4 * log.current_a)], parallel=4, datasheet=sheet("nca", 2.9))
    assert fit.cell.capacity_ah == pytest.approx(nca.capacity_ah, rel=0.03)
    assert [each.capacity for each in fit.differences] == pytest.approx([0, 0, -0.08, 0, 0], abs=0.015)
    assert np.argmax([each.resistance for each in fit.differences]) == 1
    assert fit.usable_ah == pytest.approx(4 * 0.92 * nca.capacity_ah, rel=0.03)


def test_a_measured_pack_shows_its_usable_charge_and_its_weak_cell(sheet, data):
    log = hal.read_log(data("cells/pack_lfp_4s_90ah/charge_then_discharge.csv"))
    fit = cells.fit(logs=[log], datasheet=sheet("lfp", 90))
    assert fit.usable_ah == pytest.approx(82.7, abs=2)
    assert min(fit.differences, key=lambda each: each.capacity).cell == 4


def test_a_cell_from_measured_logs_tracks_a_drive_that_it_has_not_seen(sheet, data):
    """Plett's LFP cell is in no template. It holds 8 % less than its rating."""
    *logs, unseen = (hal.read_log(data(f"cells/plett_a123/udds_{each}C.csv")) for each in (15, 35, 25))
    cell = cells.fit(logs=[replace(log, soc_ref=None) for log in logs], datasheet=sheet("lfp", 2.2)).cell
    trace = estimators.create("default", cell).run(
        unseen.time_s, unseen.current_a, unseen.voltage_v, unseen.temperature_c
    )
    assert np.sqrt(np.mean((trace.soc - unseen.soc_ref) ** 2)) < 0.015


def test_logs_move_a_cell_from_lab_tests_as_it_ages(nca, data):
    slow, drive = (
        hal.read_log(data(f"cells/panasonic_18650pf/{each}_25C.csv")).lab_test() for each in ("ocv", "cycle1")
    )
    log = storage(nca, 2, 0.9)
    fit = cells.fit([slow], [drive], logs=[replace(log, current_a=0.85 * log.current_a)], rc_pairs=2)
    assert (fit.basis, fit.cell.capacity_ah) == ("lab tests and logs", pytest.approx(0.85 * nca.capacity_ah, rel=0.025))


@pytest.mark.parametrize("offset_a", [-0.05, 0.05])
def test_a_sensors_offset_is_read_from_the_rests(sheet, data, offset_a):
    log = hal.read_log(data("cells/a123_26650/udds_25C.csv"))
    capacity = cells.fit(
        logs=[replace(log, current_a=log.current_a + offset_a)], datasheet=sheet("lfp", 2.5)
    ).quantities[0]
    assert abs(capacity.value - 2.5) < min(3 * capacity.std, 0.15)


def test_a_wild_current_is_passed_over(sheet, nca):
    log = storage(nca, 1, 0.95)
    log.current_a[500] = 655.35
    assert cells.fit(logs=[log], datasheet=sheet("nca", 3)).cell.capacity_ah == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("gain", [2])  # benchmarks/campaigns.py has more
def test_one_bad_log_among_good_ones_is_refused(sheet, nca, gain):
    good = storage(nca, 1, 0.9)
    with pytest.raises(InputError, match=r"bad does not fit|would need a cell"):
        cells.fit(
            logs=[good, good, replace(good, name="bad", current_a=gain * good.current_a)], datasheet=sheet("nca", 3)
        )


@pytest.mark.parametrize(("rated_ah", "advice"), [(45, "--parallel 2"), (30, "--parallel 3"), (280, "--cell lfp:")])
def test_a_run_finds_the_size_of_a_pack_whose_load_pauses_for_each_reading(data, rated_ah, advice):
    log = data("cells/pack_lfp_4s_90ah/charge_then_discharge.csv")
    assert any(advice in each for each in bms.replay(log, cell=cells.load(f"lfp:{rated_ah}Ah")).summary["warnings"])


MISTAKES = [
    ("lfp", 1, "chemistry, since the voltages are those of li-ion"),
    ("nca", -1, "the current's sign"),
    ("nca", 4, "--parallel 4"),
    ("nca", 0.3, "capacity or the parallel count"),
]


@pytest.mark.parametrize(("chemistry", "gain", "cause"), MISTAKES)
def test_a_fit_refuses_the_logs_of_another_cell_and_names_the_cause(sheet, nca, chemistry, gain, cause):
    log = storage(nca, 1, 0.8)
    with pytest.raises(InputError, match=cause):
        cells.fit(logs=[replace(log, current_a=gain * log.current_a)], datasheet=sheet(chemistry, 3))


@pytest.mark.parametrize(("chemistry", "gain", "cause"), MISTAKES)
@pytest.mark.parametrize("grade", ["template"])  # benchmarks/campaigns.py has "lab"
def test_a_run_names_the_cause_of_a_misfit(data, chemistry, gain, cause, grade):
    log = hal.read_log(data("cells/lg_18650hg2/la92_25C.csv"))
    cell = cells.load(
        f"{chemistry}:2.8Ah" if grade == "template" else {"lfp": "lfp-26650", "nca": "nca-18650"}[chemistry]
    )
    seen = replace(log, current_a=gain * log.current_a, soc_ref=None)
    try:
        told = bms.replay(seen, cell=cell).summary["warnings"]
    except InputError as error:  # for voltages that are beyond the cell's limits
        told = [str(error)]
    assert any(cause in each for each in told)


def test_a_run_folder_is_a_log_and_the_output_says_what_is_known(cli):
    steps = '["Rest for 1 min", "Drive UDDS at 2C until 5 %", "Rest for 20 min"]'
    Path("drive.toml").write_text(f'name = "drive"\ninitial_soc = 1\nsteps = {steps}\n')
    Path("sheet.toml").write_text('chemistry = "nca"\ncapacity_ah = 3.3\n')
    assert cli("run", "drive.toml", "--series", "3", "--parallel", "2", "--out", "run").status == 0
    found = json.loads(cli("fit", "--datasheet", "sheet.toml", "--log", "run", "--out", "cell.toml", "--json").out)
    assert (found["capacity_ah"], len(found["differences"])) == (pytest.approx(3.0, rel=0.03), 3)
    assert all(words in Path("cell.fit.html").read_text() for words in ("From the logs", "would help most"))


def test_a_log_of_a_whole_packs_voltage_is_refused(sheet, nca):
    log = storage(nca, 1, 0.5)
    with pytest.raises(InputError, match="needs each cell's voltage"):
        cells.fit(logs=[replace(log, voltage_v=4 * log.voltage_v)], datasheet=sheet("nca", 3))
