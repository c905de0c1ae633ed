"""The studies of Dey, Ayalew and Pisu. It needs the pybamm extra."""

import numpy as np
from common import claim, measured, simulated, table

import cells
import estimators

HEV, LFP = cells.load("hev-spm"), cells.load("lfp-spm")
DESIGNS = {
    "I, paper's gains": ("spm-observer-1", {"preset": "dey"}),
    "II, paper's gains": ("spm-observer-2", {"preset": "dey"}),
    "I, designed": ("spm-observer-1", {}),
    "II, designed": ("spm-observer-2", {}),
}


def error_pct(design, cell, log, off_by, **tuning):
    (name, chosen), (time_s, current_a, voltage_v, soc) = DESIGNS[design], log
    estimator = estimators.create(name, cell, initial_soc=soc[0] + off_by, **{**chosen, **tuning})
    return 100 * (estimator.run(time_s, current_a, voltage_v).soc[:, 0] - soc)


def last_quarter(error):
    return float(np.abs(error[-len(error) // 4 :]).max())


def settled_s(time_s, error, within=5):
    outside = np.flatnonzero(np.abs(error) > within)
    return "never" if outside[-1] == len(error) - 1 else f"{time_s[outside[-1] + 1]:.0f} s"


def operating_points():
    starts, rows = (0.95, 0.65, 0.35), []
    logs = [simulated(HEV, ["Discharge at 5C for 3 min"], start, period_s=0.1) for start in starts]
    for design in DESIGNS:
        errors = [error_pct(design, HEV, log, -0.4 if log[3][0] > 0.5 else 0.4) for log in logs]
        rows.append([design, *(f"{settled_s(log[0], e)}, {e[-2]:+.1f}" for log, e in zip(logs, errors, strict=True))])
    headings = ["Observer", *(f"From {start:.0%}" for start in starts)]
    table("5C for 3 min from a 40-point error: time to stay within 5 points, and the last error", headings, rows)


def wrong_parameters():
    log = simulated(HEV, ["Discharge at 8.3C for 90 s"], 0.45, period_s=0.1, adc={"voltage": {"noise": "5 mV"}})
    negative = HEV.spm.negative
    # Their surface area is 100 times too small. A model that conserves lithium takes that as a slower reaction.
    theirs = {
        "diffusivity_m2_per_s": 100 * negative.diffusivity_m2_per_s,
        "rate_constant": negative.rate_constant / 100,
    }
    models = {
        "Theirs": HEV.replace(spm={"negative": theirs, "resistance_ohm": HEV.spm.resistance_ohm / 2}),
        "Capacity 20 % low": HEV.replace(capacity_ah=0.8 * HEV.capacity_ah, spm={"area_m2": 0.8 * HEV.spm.area_m2}),
    }
    for case, wrong in models.items():
        errors = {
            name: [error_pct(name, wrong, log, 0.2, **each) for each in ({"switching_gain": 0}, {})] for name in DESIGNS
        }
        rows = [[name, *(float(np.sqrt(np.mean(error**2))) for error in both)] for name, both in errors.items()]
        table(f"Wrong parameters at 8.3C ({case}): SOC RMSE", ["Observer", "Without switching", "With"], rows)
        claim("the variable-structure term lowers the error", all(row[2] < row[1] for row in rows))


def other_plants():
    pulses = [{"repeat": 8, "steps": ["Discharge at 2C for 60 s", "Rest for 5 min"]}]
    cases = {
        "P2D plant, 5C": (HEV, simulated(HEV, ["Discharge at 5C for 150 s"], 0.45, plant="pybamm"), 0.3, 9),
        "P2D plant, pulses": (HEV, simulated(HEV, pulses, 0.45, plant="pybamm"), 0.4, 5),
        "lfp-spm, pulses": (LFP, simulated(LFP, pulses, 0.45), 0.4, 5),
    }
    for name in ("udds_low_25C", "udds_highrate_25C"):
        test = measured(f"a123_26650/{name}")
        rows = np.argmax(test.soc_ref < 0.5)
        log = [values[rows:] for values in (test.time_s, test.current_a, test.voltage_v, test.soc_ref)]
        cases[f"Measured {name}"] = (LFP, log, 0.4, 5)
    rows = [
        [name, bound, *(last_quarter(error_pct(design, cell, log, off_by)) for design in DESIGNS)]
        for name, (cell, log, off_by, bound) in cases.items()
    ]
    table("From about 45 %, 30 or 40 points off: worst error in the last quarter", ["Case", "Theirs", *DESIGNS], rows)
    for name, bound, *errors in rows:
        claim(f"{name} is within {bound} points with the paper's gains", max(errors[:2]) <= bound)
        claim(f"{name} is within {bound} points with the designed gains", max(errors[2:]) <= bound)


def against_pybamm():
    import pybamm

    from hal.sim.p2d import parameter_values

    rows, time_s = [], np.arange(0, 2701.0, 5)
    for cell in (HEV, LFP):
        values = parameter_values(cell, 1.0)
        values["Current function [A]"] = cell.capacity_ah
        solution = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values).solve([0, 2700])
        theirs_v = solution["Voltage [V]"](time_s) - cell.spm.resistance_ohm * cell.capacity_ah
        ours_v = [cell.replace(spm={"nodes": nodes}).simulate(time_s, cell.capacity_ah)[1] for nodes in (3, 8, 30)]
        rows.append([cell.name, *(1e3 * float(np.sqrt(np.mean((each - theirs_v) ** 2))) for each in ours_v)])
    table("Our SPM less PyBaMM's, 1C from full to 25 %, mV RMS", ["Cell", "3 nodes", "8", "30"], rows)
    claim("with enough nodes it is within 3 mV", all(row[-1] < 3 for row in rows))


if __name__ == "__main__":
    operating_points()
    wrong_parameters()
    other_plants()
    against_pybamm()
