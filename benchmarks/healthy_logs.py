"""Replays every measured log through protection, and lists the trips: python benchmarks/healthy_logs.py [FOLDER...]

A log is replayed with its own fitted cell, where the data allow a fit, and with the bundled cell of its chemistry,
which is only roughly right. The exit status is 1 if a cross-check trips. A lab test often goes past a cell's limits,
so the plain rules may trip. docs/safety.md has the figures.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from common import data, measured, table

import bms
import cells
import hal

CROSS_CHECKS = {"stuck-voltage", "stuck-temperature", "voltage-jump", "temperature-mismatch", "charge-mismatch"}
NICKEL, LFP = "nca-18650", "lfp-26650"
# Each folder's bundled cell, its rated capacity in Ah, and the slow and dynamic tests of its own fit.
FOLDERS = {
    "panasonic_18650pf": (NICKEL, 2.9, "ocv_25C", "cycle1_25C cycle1_10C cycle2_0C cycle1_-10C"),
    "lg_18650hg2": (NICKEL, 3.0, "ocv_40C ocv_25C ocv_0C ocv_-10C", "mixed1_40C mixed1_25C mixed1_0C mixed1_-10C"),
    "a123_26650": (LFP, 2.5, "ocv_5C ocv_25C ocv_45C", "udds_5C udds_25C udds_45C"),
    "plett_a123": (LFP, 2.2, "ocv_15C ocv_25C ocv_35C", "udds_15C udds_35C"),
    "plett_e2": (None, 5.13, "ocv_25C", "udds_25C"),  # neither bundled cell has its chemistry
    "lg_m50": (NICKEL, 5.0, "ocv_c10_25C", "cycles_0p5c_25C cycles_2c_25C cycles_0p5c_0C"),
    "camp_nmc532_aged": (NICKEL, 1.5, "ocv_rpt00", "check_rpt00"),
    "nissan_leaf_cell": (None, 33.0, "", "hppc_25C"),
    "lg_hg2_brookes": (NICKEL, 3.0, None, None),
    "molicel_p45b_aged": (NICKEL, 4.5, None, None),
    "a123_worn": (LFP, 2.5, None, None),
    "lfp_102ah_aged": (LFP, 102.0, None, None),
    "pack_lfp_4s_90ah": (LFP, 90.0, None, None),
}


def trips(log, cell):
    found = bms.replay(log, cell=cell, estimator="coulomb").summary["faults"]
    return {each["fault"] for each in found if each["kind"] == "trip"}


def replay_folder(folder):
    """For each of its cell files, the trips of each log."""
    bundled, rated_ah, slow, dynamic = FOLDERS[folder]
    logs = {
        path.stem: hal.read_log(path, positive="discharge") for path in sorted(data(f"cells/{folder}").glob("*.csv"))
    }
    found = {}
    if dynamic:
        cell = cells.fit(*([measured(f"{folder}/{name}") for name in each.split()] for each in (slow, dynamic))).cell
        found["its own fit"] = {name: trips(log, cell) for name, log in logs.items()}
    if bundled:
        cell = cells.load(bundled)
        scale = cell.capacity_ah / rated_ah  # a smaller current stands for a larger cell
        found[bundled] = {
            name: trips(replace(log, current_a=log.current_a * scale), cell) for name, log in logs.items()
        }
    return found


if __name__ == "__main__":
    folders, rows = sys.argv[1:] or list(FOLDERS), []
    with ProcessPoolExecutor() as pool:
        for folder, found in zip(folders, pool.map(replay_folder, folders), strict=True):
            for cell, by_log in found.items():
                false = [f"{log}: {rule}" for log, rules in by_log.items() for rule in sorted(rules & CROSS_CHECKS)]
                others = sorted(set().union(*by_log.values()) - CROSS_CHECKS)
                rows.append([folder, cell, len(by_log), ", ".join(false), ", ".join(others)])
    table("Trips", ["Logs", "Cell", "Number", "By a cross-check", "By a plain rule"], rows)
    sys.exit(any(row[3] for row in rows))
