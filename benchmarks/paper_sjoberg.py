"""Sjöberg and Nagaraju's Tables 4.2, 5.1 and 5.2 and Figure 5.3, on the files that they used."""

import numpy as np
from common import claim, measured, table

import cells
import estimators

FILTERS = ("ukf", "joint-ukf", "enkf", "joint-enkf", "pf", "joint-pf")
PRINTED = {  # R0, R1 and C1, and each filter's RMSE
    "plett_e2": ((0.0108, 0.0123, 1941), (2.13, 2.43, 1.07, 0.95, 1.72, 2.29)),
    "plett_a123": ((0.0108, 0.0116, 1979), (1.43, 1.28, 0.60, 0.57, 0.44, 0.41)),
}
SEEDS = range(3)


def cells_of(folder):
    """The test, our ARX fit, and that cell with the printed R0, R1 and C1."""
    test, (r0_ohm, r1_ohm, c1_f) = measured(f"{folder}/udds_25C"), PRINTED[folder][0]
    fitted = cells.fit([measured(f"{folder}/ocv_25C")], [test], model="arx", window_s=(1800, 6000)).cell
    return test, fitted, fitted.replace(circuit={"r0_ohm": r0_ohm, "rc": [{"r_ohm": r1_ohm, "tau_s": r1_ohm * c1_f}]})


def scores(name, cell, test, seeds, **tuning):
    """Each score, for each seed."""
    runs = []
    for seed in seeds:
        estimator = estimators.create(name, cell, initial_soc=0.8, preset="sjoberg", seed=seed, **tuning)
        trace = estimator.run(test.time_s, test.current_a, test.voltage_v)
        runs.append(estimators.score(test.time_s, trace, test.soc_ref, test.voltage_v, initial_soc=0.8))
    return {key: np.array([run[key] for run in runs]) for key in runs[0]}


def main():
    shown = ("mae_pct", "mean_std_pct", "voltage_rmse_mv", "k_est", "k_drift", "k_res", "k_trans")
    for folder, (elements, printed) in PRINTED.items():
        test, fitted, cell = cells_of(folder)
        pair = fitted.circuit.rc[0]
        ours = fitted.circuit.r0_ohm.values, pair.r_ohm.values, pair.tau_s.values / pair.r_ohm.values
        rows = [[who, 1e3 * r0, 1e3 * r1, round(c1)] for who, (r0, r1, c1) in (("ours", ours), ("printed", elements))]
        table(f"{folder}: ARX over minutes 30 to 100", ["", "R0, mΩ", "R1, mΩ", "C1, F"], rows)

        found = {name: scores(name, cell, test, [0] if "ukf" in name else SEEDS) for name in FILTERS}
        rmse = {name: found[name]["rmse_pct"].mean() for name in FILTERS}
        rows = [
            [name, theirs, rmse[name], found[name]["rmse_pct"].max(), *(found[name][key].mean() for key in shown)]
            for name, theirs in zip(FILTERS, printed, strict=True)
        ]
        table(
            f"{folder}: means of {len(SEEDS)} seeds", ["Filter", "Printed RMSE", "rmse_pct", "Worst seed", *shown], rows
        )
        claim("no RMSE is more than 0.6 points above the printed one", all(row[2] <= row[1] + 0.6 for row in rows))
        claim("the EnKF beats the UKF", rmse["enkf"] < rmse["ukf"])
        for name in FILTERS[::2]:
            claim(f"tracking the parameters helps the {name}", rmse[f"joint-{name}"] < rmse[name])

    keys, sizes = ("rmse_pct", "mean_std_pct", "outside_3sigma_pct", "k_est"), (5, 10, 20, 50, 200, 500, 2000)
    found = [scores("enkf", cell, test, range(5), members=members) for members in sizes]
    rows = [[members, *(each[key].mean() for key in keys)] for members, each in zip(sizes, found, strict=True)]
    table("plett_a123: the EnKF by its size, means of 5 seeds", ["Members", *keys], rows)
    claim(
        "more members help much at first, and then little", rows[0][1] - rows[4][1] > 3 * abs(rows[4][1] - rows[-1][1])
    )


if __name__ == "__main__":
    main()
