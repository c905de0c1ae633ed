"""Cells from a datasheet alone."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import simulate

import cells
from cells import InputError
from cells.template import CHEMISTRIES

P42A = """\
name = "p42a"
chemistry = "NMC"
capacity_ah = "4200 mAh"
resistance_ohm = "16 mohm"
mass_kg = "70 g"
[limits]
min_voltage_v = "2.5 V"
max_voltage_v = 4.2
max_discharge_a = 45
max_charge_a = 8.4
"""


@pytest.fixture
def of_sheet(tmp_path):
    def cell(text):
        (tmp_path / "sheet.toml").write_text(text)
        return cells.fit(datasheet=tmp_path / "sheet.toml").cell

    return cell


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_a_chemistry_and_a_size_make_a_cell_that_delivers_its_capacity(chemistry, tmp_path):
    cell = cells.load(f"{chemistry}:280Ah")
    cell.save(tmp_path / "cell.toml")
    assert cells.load(tmp_path / "cell.toml").as_dict() == cell.as_dict()
    assert {"min_voltage_v", "max_voltage_v", "max_charge_a", "max_temperature_c"} < set(cell.limits.inferred)
    bench = {"period_s": 10, "spread": {"capacity": 0}}
    summary = simulate(["Discharge at C/10 until cut-off voltage"], cell, 1.0, bench).summary
    assert (summary["status"], summary["duration_s"], summary["warnings"]) == (
        "done",
        pytest.approx(36000, rel=0.02),
        [],
    )


def test_a_datasheet_sets_the_size_the_resistance_and_the_limits(of_sheet):
    cell = of_sheet(P42A)
    assert (cell.name, cell.capacity_ah, cell.thermal.heat_capacity_j_per_k) == ("p42a", 4.2, 70)
    assert cell.resistance_ohm() == pytest.approx(0.016, rel=0.01)
    assert cell.limits.inferred == ("min_temperature_c", "max_temperature_c", "min_charge_temperature_c")
    assert cell.model_error.resistance_share < cells.load("nmc:4.2Ah").model_error.resistance_share


def test_only_limits_that_were_given_can_arm_a_bench(of_sheet):
    assert "max_discharge_a" in of_sheet('chemistry = "lfp"\ncapacity_ah = 280\nlimits.inferred = []').limits.inferred
    limits = of_sheet(f"{P42A}min_temperature_c = -40\nmax_temperature_c = 60").limits
    assert (limits.inferred, limits.charging_range_c) == ((), (0, 60))


def test_a_guessed_limit_makes_way_for_a_given_one(of_sheet):
    limits = of_sheet(
        'chemistry = "lco"\ncapacity_ah = 3\n[limits]\ncut_off_voltage_v = "2.75 V"\ncharge_voltage_v = 4.35'
    ).limits
    assert (limits.min_voltage_v, limits.max_voltage_v) == (2.75, 4.35)


@pytest.mark.parametrize("name", ["lfp:2.5", "LFP:2.5ah", "lfp:2500mAh", "lfp:2.5 Ah"])
def test_a_size_may_be_written_in_the_usual_ways(name):
    assert cells.load(name).name == "lfp:2.5Ah"


def test_a_high_current_rating_means_a_low_resistance(of_sheet):
    energy, power = (of_sheet(f'chemistry = "nca"\ncapacity_ah = 3\nlimits.max_discharge_a = {a}') for a in (6, 24))
    assert energy.resistance_ohm() == pytest.approx(2 * power.resistance_ohm(), rel=0.02)


@pytest.mark.parametrize(("empty_v", "full_v"), [(2.5, 4.2), (3.0, 4.1), (2.75, 4.35)])
def test_soc_spans_the_datasheets_voltages(of_sheet, empty_v, full_v):
    cell = of_sheet(
        f'chemistry = "nmc"\ncapacity_ah = 3\nlimits = {{min_voltage_v = {empty_v}, max_voltage_v = {full_v}}}'
    )
    assert cell.ocv_v([0, 1]) == pytest.approx([empty_v, full_v], abs=0.02)


def test_a_template_is_near_a_cell_that_it_was_not_made_from(data):
    """Plett's LFP cell is in no template."""
    import hal

    slow = hal.read_log(data("cells/plett_a123/ocv_25C.csv")).lab_test()
    drawn_ah = np.cumsum(slow.current_a * np.gradient(slow.time_s)) / 3600
    socs, falling = np.arange(0.2, 0.9, 0.1), slice(0, drawn_ah.argmax())
    measured_v = np.interp(1 - socs, drawn_ah[falling] / drawn_ah.max(), slow.voltage_v[falling])
    cell = cells.load("lfp:2.2Ah")
    assert cell.ocv_v(socs) - cell.hysteresis_v(socs) == pytest.approx(measured_v, abs=0.02)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lfp", "as in lfp:100Ah"),
        ("lpf:280Ah", "unknown chemistry 'lpf'"),
        ("lto:40Ah", "no template for lto"),
        ("lfp:280V", "a charge, such as"),
        ("lfp:0Ah", "capacity_ah"),
        ("lfp:", "capacity_ah"),
    ],
)
def test_a_bad_chemistry_or_size_is_named(name, message):
    with pytest.raises(InputError, match=message):
        cells.load(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('chemistry = "lfp"', "rated capacity"),
        ("capacity_ah = 3", "must give the chemistry"),
        ('chemistry = "lfp"\ncapacity_ah = 3\nlimits.max_voltage_v = 4.2', "no range for one lfp cell"),
        ('chemistry = "nmc"\ncapacity_ah = 3\nlimits.max_voltage_v = 3.65', "no range for one nmc cell"),
        ('chemistry = "nmc"\ncapacity_ah = 3\nresistance_ohm = 16', "with its unit"),
        ('chemistry = "nmc"\ncapacity_ah = 3\nmass_kg = 48', "weighs 48 kg"),
        ('name = "mine"', "a fit needs a datasheet"),
    ],
)
def test_a_datasheet_that_cannot_be_right_is_refused(of_sheet, text, message):
    with pytest.raises(InputError, match=message):
        of_sheet(text)


@pytest.mark.slow
def test_a_96s4p_pack_runs_a_power_trace_from_ten_lines(cli):
    Path("p42a-sheet.toml").write_text(P42A)
    Path("lap.csv").write_text("time_s,power_w\n0,40000\n20,-8000\n25,20000\n60,0\n")
    Path("lap.toml").write_text('name = "lap"\ninitial_soc = "90 %"\nsteps = ["Follow \\"lap.csv\\""]\n')
    assert cli("fit", "--datasheet", "p42a-sheet.toml", "--out", "p42a.toml").status == 0
    ran = cli("run", "lap.toml", "--cell", "p42a.toml", "--series", "96", "--parallel", "4", "--json")
    summary = json.loads(ran.out)
    drawn_wh = summary["discharged_ah"] * 96 * 3.8  # about the cells' mean voltage under this load
    assert (ran.status, drawn_wh) == (0, pytest.approx((40 * 20 + 20 * 35) / 3.6, rel=0.06))
