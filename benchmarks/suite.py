"""The measured cells, and the trials that the accuracy figures come from."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import data, measured

import cells
import hal
from bms.studies.conditions import SETTLING_S, as_seen, cases
from bms.studies.trials import rows_of, trace

WARM, COLD, LFP = "NCA and NMC, 10 to 40 °C", "NCA and NMC, 0 and -10 °C", "LFP"
_COLD_CYCLES = "us06_0C la92_0C us06_-10C la92_-10C"
SUITE = {  # the folder, its slow tests, its dynamic tests, and the cycles scored in each row
    "panasonic": (
        "panasonic_18650pf",
        "ocv_25C",
        "cycle1_25C cycle2_25C cycle1_10C cycle2_10C cycle1_-10C cycle2_-10C cycle2_0C cycle3_0C",
        {WARM: "us06_25C la92_25C us06_10C la92_10C", COLD: _COLD_CYCLES},
    ),
    "lg": (
        "lg_18650hg2",
        "ocv_40C ocv_25C ocv_10C ocv_0C ocv_-10C",
        " ".join(f"mixed{n}_{warmth_c}C" for warmth_c in (40, 25, 10, 0, -10) for n in (1, 2)),
        {WARM: "us06_25C la92_25C us06_10C us06_40C", COLD: _COLD_CYCLES},
    ),
    "a123": ("plett_a123", "ocv_15C ocv_25C ocv_35C", "udds_15C udds_35C", {LFP: "udds_25C"}),
    "a123-26650": (
        "a123_26650",
        "ocv_5C ocv_25C ocv_45C",
        "udds_5C udds_25C udds_45C",
        {"A second LFP cell, under other loads": "udds_low_25C udds_highrate_25C"},
    ),
    "thesis-e2": ("plett_e2", "ocv_25C", "udds_25C", {"The thesis's E2 run": "udds_25C"}),
    "thesis-a123": ("plett_a123", "ocv_25C", "udds_25C", {"The thesis's A123 run": "udds_25C"}),
    "camp": ("camp_nmc532_aged", "ocv_rpt00", "check_rpt00", {}),
}
LAB, SERVICE = ("start", "offset", "mid-run"), ("gain", "voltage", "poll-10", "poll-60", "no-temp", "worn")
OTHER_MAKER = {
    "panasonic": ("lg", 2.9),
    "lg": ("panasonic", 3.0),
    "a123": ("a123-26650", 2.2),
    "a123-26650": ("a123", 2.5),
}
# Each log, the bundled cell to scale, its rated Ah, its cut-off and full voltages, and when its first swing ends.
CYCLED = [
    *[
        (f"camp_nmc532_aged/{name}", "nca-18650", 1.5, 3.0, 4.2, from_s)
        for name, from_s in (("check_rpt00", 4661), ("check_rpt05", 3998), ("check_rpt18", 3107))
    ],
    ("lg_m50/cycles_0p5c_25C", "nca-18650", 5.0, 2.5, 4.2, 21842),
    ("lg_m50/cycles_0p5c_10C", "nca-18650", 5.0, 2.5, 4.2, 19044),
    ("calce_cs2_35_cycles/cycles_20100830", "nca-18650", 1.1, 2.7, 4.2, 3723),
    ("calce_cs2_35_cycles/cycles_20101124", "nca-18650", 1.1, 2.7, 4.2, 3206),
    ("a123_worn/cell01_98pct", "lfp-26650", 2.5, 2.0, 3.6, 3646),
    ("a123_worn/cell02_77pct", "lfp-26650", 2.5, 2.0, 3.6, 2900),
    ("lfp_102ah_aged/cell1_charge_cycle002", "lfp-26650", 102, 2.5, 3.65, 0),
]


class Trial(NamedTuple):
    source: str  # the cell that was measured
    row: str
    condition: str
    loaded: bool  # started under load
    cell: cells.Cell
    log: hal.Log
    guess: float | None = None
    unscored_s: float = 0.0

    def score(self, make):
        """RMSE in points, the fraction inside 3σ, mean σ in points, and the mean misfit of a Student's t."""
        found, time_s = trace(make(self.cell, self.guess), self.log, 1), self.log.time_s - self.log.time_s[0]
        scored = (time_s >= self.unscored_s) & np.isfinite(self.log.soc_ref[:, 0])
        error, std = (100 * each[scored, 0] for each in (found.soc - self.log.soc_ref, found.soc_std))
        misfit = np.mean(np.log(std) + 3.5 * np.log1p((error / std) ** 2 / 6))
        return (
            np.sqrt(np.mean(error**2)),
            np.mean(abs(error) <= 3 * std),
            std[time_s[scored] >= SETTLING_S].mean(),
            misfit,
        )


@cache
def fitted(key):
    """With `BMS_FITS` set to a folder, the fits are kept there."""
    folder, *tests, _ = SUITE[key]
    kept = Path(os.environ["BMS_FITS"], f"{key}.toml") if "BMS_FITS" in os.environ else None
    if kept and kept.exists():
        return cells.load(kept)
    cell = cells.fit(*([measured(f"{folder}/{each}") for each in kind.split()] for kind in tests)).cell
    if kept:
        cell.save(kept)
    return cell


def read(name):
    return hal.read_log(data(f"cells/{name}.csv"))


def scaled(log, cell, rated_ah):
    """For a cell file of another size: the current that its own cell would carry."""
    return replace(log, current_a=log.current_a * cell.capacity_ah / rated_ah)


def from_both_starts(source, row, condition, cell, log):
    yield Trial(source, row, condition, False, cell, log)
    late = rows_of(log, slice(np.argmax(log.soc_ref[:, 0] < 0.55), None))
    if late.soc_ref[0, 0] < 0.55 and np.ptp(late.time_s) > 1.5 * SETTLING_S:
        yield Trial(source, row, condition, True, cell, late, None, SETTLING_S)


def drive_trials():
    for key, (folder, _, _, rows) in SUITE.items():
        for row, log in ((row, read(f"{folder}/{name}")) for row, names in rows.items() for name in names.split()):
            cell = fitted(key)
            for case in cases(log, cell.capacity_ah, LAB):
                yield Trial(key, row, case.condition, False, cell, case.log, case.guess, case.unscored_s)
            if key in OTHER_MAKER:
                family, (other, rated_ah) = row if row in (WARM, COLD) else LFP, OTHER_MAKER[key]
                for condition in SERVICE:
                    for _, seen in as_seen(condition, log, cell.capacity_ah):
                        yield from from_both_starts(key, family, condition, cell, seen)
                yield from from_both_starts(
                    key, family, "other file", fitted(other), scaled(log, fitted(other), rated_ah)
                )


def cycling_trials():
    for name, bundled, rated_ah, _, _, from_s in CYCLED:
        cell, row = cells.load(bundled), LFP if "lfp" in bundled else "Nickel and cobalt"
        yield Trial(name.split("/")[0], row, "cycled", False, cell, scaled(read(name), cell, rated_ah), None, from_s)


def counted(log, soc, capacity_ah, empty_v, full_v):
    """An amp-hour counter that resets at the cut-off and as a charge ends, and learns the capacity between the two."""
    socs, last_end, drawn_ah = [], None, 0.0
    steps_ah = np.r_[0, log.current_a[:-1] * np.diff(log.time_s)] / 3600
    for step_ah, current_a, voltage_v in zip(steps_ah, log.current_a, log.voltage_v[:, 0], strict=True):
        soc, drawn_ah = min(max(soc - step_ah / capacity_ah, 0), 1), drawn_ah + step_ah
        full = voltage_v > full_v - 0.02 and -capacity_ah / 4 < current_a <= 0
        if full or voltage_v < empty_v + 0.02:
            capacity_ah = abs(drawn_ah) if last_end == (not full) else capacity_ah
            soc, last_end, drawn_ah = float(full), full, 0.0
        socs.append(soc)
    return np.array(socs)


def service_table(trials, scores):
    """For each condition and family: the RMSE from the start / from under load, and how often it was inside 3σ."""

    def entry(condition, row):
        own = [
            (trial.loaded, *each) for trial, each in zip(trials, scores, strict=True) if trial[1:3] == (row, condition)
        ]
        loaded, rmse, inside = np.array(own).T[:3]
        return f"{rmse[loaded == 0].mean():.1f} / {rmse[loaded == 1].mean():.1f}, {100 * inside.mean():.0f} %"

    families = WARM, COLD, LFP
    return ["Condition", *families], [
        [each, *(entry(each, row) for row in families)] for each in (*SERVICE, "other file")
    ]
