"""Makes the chemistry templates from measured cells: python benchmarks/derive_templates.py

Only cells whose licences allow it are used. `derive` can leave one out, so that it may be scored fairly.
"""

from functools import cache

import numpy as np
from common import data, measured
from suite import SUITE, fitted

import cells
from cells.fitting import residuals
from cells.fitting.circuit_fit import CircuitFit
from cells.fitting.dynamics import Dynamics
from cells.fitting.lab_test import Trial
from cells.fitting.pulse_test import read_pulse_test
from cells.fitting.slow_test import OCV_KNOTS, invertible, read_slow_test
from cells.fitting.soc_scale import with_soc
from cells.support.arrays import rounded
from cells.template import CHEMISTRIES, FOLDER

TABLES = "Sunil, Pattipati and Balasingam (soorajsunil/Piecewise-Battery-OCV, MIT)"
CREDITS = {
    "panasonic": "Phillip Kollmeyer, University of Wisconsin-Madison (Mendeley Data wykht8y7tg)",
    "lg": "Phillip Kollmeyer and colleagues, McMaster University",
    "a123-26650": "Aloisio Kawakita de Souza, UCCS (doi:10.17632/p8kf893yv3.1, CC BY 4.0)",
    "camp": "Argonne CAMP, Ward and others (doi:10.1016/j.jpowsour.2022.231127, MIT)",
    "lfp-102ah": "BatICM (doi:10.5281/zenodo.20132842, MIT)",
    "lipo": "University of Wisconsin-Madison (doi:10.5281/zenodo.7553043, Apache-2.0)",
    "leaf": "Wiggins, Allu and Wang, ORNL (doi:10.5281/zenodo.2580327, MIT)",
}
CURVES = {
    "lfp": ["a123-26650", "lithiumwerks-apr18650m1b", "lfp-102ah"],
    "nmc": ["lg", "camp", "lg-inr21700m50t", "molicel-inr18650p28a", "molicel-inr21700p42a"],
    "nca": ["panasonic", "samsung-inr2170040t"],
    "lco": ["lipo"],
    "li-ion": ["panasonic", "lg", "camp", "lg-inr21700m50t", "samsung-inr2170040t", "lipo", "leaf"],
}
# A few cells understate how makers differ. So this is added to their spread: in volts, and in SOC along the curve.
LEAST_SPREAD = {"lfp": (0.008, 0.015), "nmc": (0.012, 0.02), "nca": (0.012, 0.02), "lco": (0.03, 0.02)}
SOCS, TEMPERATURES_C = [0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 0.9, 1], [-10, 0, 10, 25, 40]
ACTIVATION_K = 3000.0


def dynamics(lfp, size_ah):
    """The same for all cells of a family, so that their tables can be averaged. Each is near the cells' own fits."""
    if lfp:
        return Dynamics((10.0, 150.0, 1500.0), 50.0, ACTIVATION_K, 0.05 * size_ah, "linear", 0.02 * size_ah)
    return Dynamics((4.0, 60.0, 700.0), 50.0, ACTIVATION_K, 0.25 * size_ah, "linear", 0.2 * size_ah)


@cache
def refitted(key, lfp):
    folder, slow, dynamic, _ = SUITE[key]
    cell, slow = fitted(key), read_slow_test(Trial.of(measured(f"{folder}/ocv_25C")))
    trials = [with_soc(Trial.of(measured(f"{folder}/{each}")), slow, cell.capacity_ah) for each in dynamic.split()]
    found = CircuitFit(slow, residuals.folds(trials), cell.capacity_ah, 3, True, dynamics(lfp, cell.capacity_ah))
    return cell.model_copy(update={"circuit": found.circuit()})


def measured_curve(source):
    """SOCs and OCVs, between the voltages of the source's own test."""
    if source in SUITE:
        return OCV_KNOTS, refitted(source, "a123" in source).ocv_v(OCV_KNOTS) if source != "camp" else fitted(
            source
        ).ocv_v(OCV_KNOTS)
    if source == "leaf":
        return OCV_KNOTS, read_pulse_test([Trial.of(measured("nissan_leaf_cell/hppc_25C"))]).curves_v()[0]
    if source == "lfp-102ah":  # only a charge at 1C was measured. The drop is taken to be that of the A123 cell
        test, other = measured("lfp_102ah_aged/cell1_charge_cycle002"), fitted("a123-26650")
        socs, charging_v = other.simulate(test.time_s, -other.capacity_ah, test.temperature_c, 0.0)
        rise_v = charging_v - other.ocv_v(socs)
        ocv_v = test.voltage_v - np.minimum(rise_v, np.interp(0.5, socs, rise_v))
        ocv_v += other.ocv_v(0.5) - np.interp(0.5, test.soc_ref, ocv_v)
        # Its last third shows more of the charge's polarisation than of its OCV.
        kept, top = test.soc_ref < 0.6, OCV_KNOTS[OCV_KNOTS >= 0.6]
        return np.r_[test.soc_ref[kept], top], np.r_[ocv_v[kept], other.ocv_v(top)]
    if source == "lipo":  # the mean of its charges and discharges at 1C, in which the drops cancel
        test = Trial.of(measured("lipo_5450/cycles_1c_from02"))
        socs, branches = np.r_[0.01:0.95:0.02], []
        for sign in (1, -1):
            rows = np.flatnonzero((sign * test.current_a > 5) & np.isfinite(test.voltage_v))
            branches.append([np.median(test.voltage_v[rows[abs(test.soc[rows] - soc) < 0.006]]) for soc in socs])
        return np.r_[-0.01, socs, 1], np.r_[3.0, np.mean(branches, axis=0), 4.09]
    return np.loadtxt(data(f"cells/ocv_tables/{source}.csv"), delimiter=",", skiprows=1, unpack=True)


@cache
def curve_v(source, empty_v, full_v):
    """Between these voltages. A test that stopped short of one goes straight on."""
    socs, ocv_v = measured_curve(source)
    ocv_v, top = np.maximum.accumulate(ocv_v) + 1e-6 * socs, 0.995 if full_v < 4 else 0.95
    low_slope = (np.interp(socs[0] + 0.005, socs, ocv_v) - ocv_v[0]) / 0.005
    high_slope = (ocv_v[-1] - np.interp(top, socs, ocv_v)) / (1 - top)
    socs, ocv_v = np.r_[socs[0] - 2 / low_slope, socs, 1 + 1 / high_slope], np.r_[ocv_v[0] - 2, ocv_v, ocv_v[-1] + 1]
    empty, full = np.interp([empty_v, full_v], ocv_v, socs)
    return np.interp(empty + (full - empty) * OCV_KNOTS, socs, ocv_v)


def mean_table(tables, factors):
    values = np.mean(
        [each.on_grid(SOCS, TEMPERATURES_C) * by for each, by in zip(tables, factors, strict=True)], axis=0
    )
    return {"soc": SOCS, "temperature_c": TEMPERATURES_C, "values": values}


def mean_circuit(sources, lfp, drop_v):
    """For 1 Ah, with this drop at 1C."""
    circuits, common = [each.circuit for each in sources], dynamics(lfp, 1.0)
    per_ohm = [drop_v / each.resistance_ohm() for each in sources]
    per_v = [by / each.capacity_ah for by, each in zip(per_ohm, sources, strict=True)]
    pairs = [
        {"r_ohm": mean_table([each.rc[n].r_ohm for each in circuits], per_ohm), "tau_s": tau_s}
        for n, tau_s in enumerate(common.taus_s)
    ]
    pairs[-1]["saturation_a"] = common.slow_saturation_a
    saturation_v = mean_table([each.saturation.voltage_v for each in circuits], per_v)
    # More than this is silicon's, which only some cells have.
    hysteresis_v = {
        "soc": SOCS,
        "values": np.mean([each.hysteresis_v(SOCS) for each in sources], axis=0).clip(0, 0.025),
    }
    return {
        "r0_ohm": mean_table([each.r0_ohm for each in circuits], per_ohm),
        "rc": pairs,
        "saturation": {"voltage_v": saturation_v, "current_a": common.saturation_a},
        "hysteresis": {"voltage_v": hysteresis_v, "rate": common.hysteresis_rate, "form": "linear"},
        "activation_energy_j_per_mol": circuits[0].activation_energy_j_per_mol,
    }


def derive(chemistry, without=()):
    lfp = chemistry == "lfp"
    empty_v, full_v, rested_full_v = (2.5, 3.65, 3.55) if lfp else (3.0 if chemistry == "lco" else 2.5, 4.2, 4.185)
    curves = [each for each in CURVES[chemistry] if each not in without]
    curves_v = np.array([curve_v(each, empty_v, rested_full_v) for each in curves])
    ocv_v = invertible(curves_v.mean(axis=0))
    least_v, least_soc = LEAST_SPREAD.get(chemistry, LEAST_SPREAD["nmc"])
    # The ends are where the voltage limits put them, so no curve can slide there.
    slide = least_soc * np.minimum(np.minimum(OCV_KNOTS / 0.05, (1 - OCV_KNOTS) / 0.1), 1)
    spread_v2 = curves_v.var(axis=0, ddof=min(len(curves) - 1, 1)) + least_v**2
    spread_v = np.sqrt(spread_v2 + (slide * np.gradient(ocv_v, OCV_KNOTS)) ** 2)
    # The one LFP cell with drives has none but the nickel cells to stand in for it.
    driven = [each for each in ["a123-26650"] * lfp if each not in without]
    driven = driven or [each for each in ("panasonic", "lg") if each not in without]
    sources = [refitted(each, lfp) for each in driven]
    drop_v = np.exp(np.mean([np.log(each.resistance_ohm() * each.capacity_ah) for each in sources]))
    error_v = np.min([each.model_error.voltage_v.on_grid(SOCS, TEMPERATURES_C) for each in sources], axis=0)
    limits = {"min_voltage_v": empty_v, "max_voltage_v": full_v, "max_discharge_a": 2.0, "max_charge_a": 1.0}
    limits |= {"min_temperature_c": -20.0, "max_temperature_c": 55.0, "min_charge_temperature_c": 0.0}
    content = {
        "name": chemistry,
        "description": f"A typical {chemistry} cell, from measurements of other cells",
        "credit": "Derived from tests by " + "; ".join(dict.fromkeys(CREDITS.get(n, TABLES) for n in curves + driven)),
        "capacity_ah": 1.0,
        "limits": limits,
        "circuit": {**mean_circuit(sources, lfp, drop_v), "ocv_v": {"soc": OCV_KNOTS, "values": ocv_v}},
        "model_error": {
            "voltage_v": {"soc": SOCS, "temperature_c": TEMPERATURES_C, "values": rounded(1.5 * error_v, 2)},
            "correlation_s": 1500.0,
            "capacity_share": 0.06,
            "resistance_share": 0.6 if lfp else 0.5,
            "ocv_v": {"soc": OCV_KNOTS, "values": rounded(spread_v, 2)},
        },
    }
    return cells.Cell.parse(rounded(content, 6))


if __name__ == "__main__":
    for name in CHEMISTRIES:
        derive(name).save(FOLDER / f"{name}.toml")
