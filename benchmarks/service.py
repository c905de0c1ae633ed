"""`default` on cells that age, on cells that its file does not describe, and on real packs."""

import numpy as np
from common import claim, table
from suite import CYCLED, counted, cycling_trials, fitted, read

import bms
import cells
import estimators

PACKS = [  # each log, the bundled cell, and how many of it make one of the pack's
    ("pack_lfp_4s_90ah/charge_then_discharge", "lfp-26650", 35),
    ("pack_pylontech_15s/top_of_charge", "lfp-26650", 20),
    ("pack_ev_96s/fast_charge_then_drive", "nca-18650", 50),
    ("pack_ev_89s/twelve_days", "nca-18650", 50),
]


def slow_discharges(log):
    """The last row of each discharge of over ten hours, and the charge that it gave."""
    discharging = np.r_[False, log.current_a > 0.01, False]
    for first, end in np.flatnonzero(np.diff(discharging)).reshape(-1, 2):
        time_s = log.time_s[first : end + 1]
        if np.ptp(time_s) > 36_000:
            yield end - 1, float(log.current_a[first : first + len(time_s) - 1] @ np.diff(time_s)) / 3600


def ageing():
    cell, log, rows = fitted("camp"), read("camp_nmc532_aged/life_to_rpt09"), []
    for end, true_ah in slow_discharges(log):
        estimator = estimators.create("default", cell)
        found = estimator.run(log.time_s[: end + 1], log.current_a[: end + 1], log.voltage_v[: end + 1])
        health = estimator.health()
        figures = true_ah / cell.capacity_ah, health.capacity[0], 3 * health.capacity_std[0], health.resistance[0]
        rows.append([round(log.time_s[end] / 3600), *(100 * float(each) for each in figures)])
    table("A cell that ages, in % of its file", ["Hours", "Capacity", "Estimate", "3σ", "Resistance"], rows)
    error = (found.soc - log.soc_ref[: end + 1])[:, 0]
    rmse, inside = 100 * np.sqrt(np.nanmean(error**2)), 100 * np.mean(abs(error) <= 3 * found.soc_std[:, 0])
    claim(f"the SOC's RMSE, {rmse:.2f} points with {inside:.0f} % inside 3σ, is within 2", rmse <= 2)
    claim("each capacity is within 3 points, and inside 3σ", all(abs(a - b) <= min(3, c) for _, a, b, c, _ in rows))
    claim("the resistance rises by a tenth or more", rows[-1][-1] > 1.1 * rows[0][-1])


def cycling():
    rows = []
    for trial, (name, _, _, empty_v, full_v, from_s) in zip(cycling_trials(), CYCLED, strict=True):
        rmse, inside, *_ = trial.score(lambda cell, guess: estimators.create("default", cell))
        error = (
            counted(trial.log, trial.log.soc_ref[0, 0], trial.cell.capacity_ah, empty_v, full_v)
            - trial.log.soc_ref[:, 0]
        )
        error = error[trial.log.time_s - trial.log.time_s[0] >= from_s]
        rows.append([trial.row, name, float(rmse), float(100 * inside), float(100 * np.sqrt(np.nanmean(error**2)))])
    for family in dict.fromkeys(row[0] for row in rows):
        rows.append([family, "mean", *np.mean([row[2:] for row in rows if row[0] == family], axis=0).tolist()])
    table("Cycled cells, with a bundled cell scaled to size", ["Cells", "Log", "RMSE", "In 3σ, %", "Counter"], rows)


def packs():
    for name, cell, parallel in PACKS:
        summary = bms.replay(read(name), cell=cells.load(cell), parallel=parallel).summary
        health, soc = summary["health"], summary["estimators"]["default"]["final_soc"]
        print(f"\n{name}, as {parallel} of {cell}: SOC {min(soc):.0%} to {max(soc):.0%}")
        print(f"capacity {np.median(health['capacity']):.2f} ± {3 * np.median(health['capacity_std']):.2f}")
        print(*(each["message"] for each in summary["outliers"]), *summary["warnings"], sep="\n")


ageing()
cycling()
packs()
