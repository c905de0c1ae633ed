"""`default` with a cell from its datasheet, from logs and from lab tests: python benchmarks/grades.py"""

from functools import cache

import numpy as np
from common import table
from derive_templates import derive
from suite import COLD, CYCLED, LFP, SUITE, WARM, Trial, counted, fitted, from_both_starts, read

import estimators
from cells.fitting.findings import Fit
from cells.fitting.from_logs import improved
from cells.fitting.service_log import ServiceLog
from cells.template import Rating

SHEETS = {  # the chemistry, the rated Ah, and the two voltages
    "panasonic": ("nca", 2.9, 2.5, 4.2),
    "lg": ("nmc", 3.0, 2.8, 4.2),
    "a123": ("lfp", 2.2, 2.0, 3.6),
    "a123-26650": ("lfp", 2.5, 2.0, 3.6),
}
LONG_RECORDS = [*CYCLED, ("camp_nmc532_aged/life_to_rpt09", "nca-18650", 1.5, 3.0, 4.2, 76987)]
CHEMISTRY_AND_SOURCE = {  # of each long record: the source that is of the same type of cell
    "camp_nmc532_aged": ("nmc", "camp"),
    "lg_m50": ("nmc", "lg-inr21700m50t"),
    "calce_cs2_35_cycles": ("lco", None),
    "a123_worn": ("lfp", "a123-26650"),
    "lfp_102ah_aged": ("lfp", "lfp-102ah"),
}


@cache
def of_datasheet(sheet, without):
    chemistry, capacity_ah, empty_v, full_v = sheet
    limits = {"min_voltage_v": empty_v, "max_voltage_v": full_v}
    typical = derive(chemistry, [without]) if without else None
    return Rating(chemistry=chemistry, capacity_ah=capacity_ah, limits=limits).cell(typical)


@cache
def of_logs(key, without):
    folder, _, names, _ = SUITE[key]
    logs = [ServiceLog.of(read(f"{folder}/{name}"), 1) for name in names.split()]
    return improved(Fit(of_datasheet(SHEETS[key], without), (), (), "template"), logs).cell


def scores(trial, sheet, grades):
    """RMSE and the fraction inside 3σ for each grade of cell, and then for the counter."""
    log, (_, rated_ah, empty_v, full_v) = trial.log, sheet
    found = [trial._replace(cell=cell).score(lambda cell, _: estimators.create("default", cell))[:2] for cell in grades]
    # Under load it has only the voltage to start from. Otherwise it is given the true start.
    start = float(grades[0].soc_at_ocv(log.voltage_v[0, 0])) if trial.loaded else log.soc_ref[0, 0]
    error = (counted(log, start, rated_ah, empty_v, full_v) - log.soc_ref[:, 0])[
        log.time_s - log.time_s[0] >= trial.unscored_s
    ]
    return [*found, *[(np.nan, np.nan)] * (5 - len(grades)), (100 * np.sqrt(np.nanmean(error**2)), np.nan)]


rows = {}
for key, sheet in SHEETS.items():
    grades = [of_datasheet(sheet, None), of_datasheet(sheet, key), of_logs(key, None), of_logs(key, key), fitted(key)]
    for row, names in SUITE[key][3].items():
        for name in names.split():
            for trial in from_both_starts(key, row, "", None, read(f"{SUITE[key][0]}/{name}")):
                title = f"{row if row in (WARM, COLD) else LFP}, {'under load' if trial.loaded else 'from full'}"
                rows.setdefault(title, []).append(scores(trial, sheet, grades))
for name, _, *figures, from_s in LONG_RECORDS:
    chemistry, source = CHEMISTRY_AND_SOURCE[name.split("/")[0]]
    sheet, trial = (chemistry, *figures), Trial(name, "", "", False, None, read(name), None, from_s)
    grades = [of_datasheet(sheet, None), of_datasheet(sheet, source)]
    rows.setdefault(f"Cycled {'LFP' if chemistry == 'lfp' else 'NMC and LCO'}", []).append(scores(trial, sheet, grades))
table(
    "Mean SOC RMSE in points, and how often it was inside 3σ",
    ["Cells", "Datasheet", "Left out", "Logs", "Left out", "Lab", "Counter"],
    [
        [
            title,
            *(
                f"{rmse:.1f}, {inside:.0%}".replace(", nan%", "").replace("nan", "")
                for rmse, inside in np.mean(each, axis=0)
            ),
        ]
        for title, each in rows.items()
    ],
)
