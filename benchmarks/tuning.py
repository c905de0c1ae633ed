"""Tunes `default` on half of the measured cells, and scores it on the other half: python benchmarks/tuning.py [STEPS]

It takes about ten minutes on two cores. The search is a stochastic gradient descent on the logarithms of the numbers:
at each step, every trial is run with its own random change to all of them, and with the opposite change.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import table
from suite import LAB, cycling_trials, drive_trials, service_table

from estimators.default import Default
from estimators.default_priors import FIXED, Kind

FIRST_HALF = {"panasonic", "a123", "thesis-a123", "camp_nmc532_aged"}
# The search starts from round numbers, not from the shipped ones, which have seen every cell.
KINDS = (
    Kind(0.8, 0, 0.008, 0, 0.08, 0.002, 0.03, 0.002, 0.004, 0.002, 0, 0, 0.1, 0.1, 0.5, 0.003),
    Kind(0.15, 0.1, 0.1, 1, 0.12, 0.003, 0.03, 0.003, 0.005, 0.02, 0.002, 0.003, 0.15, 0.15, 0.5, 0.01),
    Kind(0.05, 0, 0.12, 0.5, 0.5, 0.003, 0.03, 0.005, 0.007, 0.12, 0.008, 0.035, 0.3, 0.3, 1, 0.03),
)
KEYS = {"full_chance": 0.25, "poor_chance": 0.3, "rest_chance": 0.8, "bias_share": 0.5, "white_share": 2.5}
KEYS |= {"white_drop_share": 0.25, "resistance_trust": 0.3, "past_load_std": 0.25}
OTHERS = [0.2, 2400, 30, 1, 1, 1, 10, 3, 0.1, 0.3, 0.1, 0.1, 0.2, 8, 1, 0.005, 0.15, 0.12, 0.03, 0.1]  # as in `FIXED`
START = {**KEYS, **dict(zip(FIXED, OTHERS, strict=True))}
START |= {(n, name): value for n, kind in enumerate(KINDS) for name, value in kind._asdict().items() if value}
FRACTIONS = {"full_chance", "poor_chance", "rest_chance", "resistance_trust", "evidence", "interpolation"}
CHANGE, RATE, PULL = 0.2, 0.04, 0.6  # the size of a trial change, the learning rate, and the pull towards the start


def maker(logarithms):
    values = {
        key: min(value, 0.95) if key in FRACTIONS else value
        for key, value in zip(START, np.exp(logarithms), strict=True)
    }
    kinds = [
        kind._replace(**{name: values.get((n, name), 0.0) for name in Kind._fields}) for n, kind in enumerate(KINDS)
    ]
    strategy = type("Tuned", (Default,), {"_kinds": kinds, "_fixed": {key: values[key] for key in FIXED}})
    filed, tuning = kinds[0], {key: values[key] for key in KEYS}
    tuning |= {"soc_noise": filed.soc_noise, "shift_std_v": filed.shift_std_v, "bias_travel": filed.bias_travel}
    tuning |= {"scale_std": filed.drop_std, "scale_travel": filed.drop_travel}
    return lambda cell, guess: strategy(cell, 1, guess, **tuning)


def loss(trial, logarithms):
    """An error outside 3σ costs more than a large one inside."""
    rmse, inside, _, misfit = trial.score(maker(logarithms))
    return np.log(rmse + 0.3) + 0.15 * misfit + 4 * (1 - inside)


def tune(trials, steps):
    random, start = np.random.default_rng(0), np.log(list(START.values()))
    counts, logarithms, gradient, path = Counter(trial[1:4] for trial in trials), start, 0.0, []
    for step in range(steps):
        total = PULL * (logarithms - start)
        for trial in trials:
            change = CHANGE * random.choice([-1, 1], len(start))
            rise = np.clip(loss(trial, logarithms + change) - loss(trial, logarithms - change), -0.8, 0.8)
            total += rise * change / (2 * CHANGE**2) / max(counts[trial[1:4]], 3)
        gradient = 0.6 * gradient + 0.4 * total
        path.append(logarithms := logarithms - np.clip(RATE * gradient * min(1, 2.3 - 2.2 * step / steps), -0.15, 0.15))
    return np.mean(path[-10:], axis=0)


def scores_on_the_other_half(first):
    trials, steps = [*drive_trials(), *cycling_trials()], int(sys.argv[1]) if len(sys.argv) > 1 else 40
    make = maker(tune([each for each in trials if (each.source in FIRST_HALF) == first], steps))
    return [(each, each.score(make)) for each in trials if (each.source in FIRST_HALF) != first]


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        trials, scores = zip(
            *(each for half in pool.map(scores_on_the_other_half, (True, False)) for each in half), strict=True
        )
    table("On cells left out. From the start / from under load, and inside 3σ", *service_table(trials, scores))
    others = dict.fromkeys(trial[1:3] for trial in trials if trial.condition in (*LAB, "cycled"))
    means = [np.array(scores)[[trial[1:3] == key for trial in trials]].mean(axis=0) for key in others]
    rows = [[*key, float(mean[0]), f"{100 * mean[1]:.0f} %"] for key, mean in zip(others, means, strict=True)]
    table("The other trials", ["Cells", "Condition", "RMSE", "In 3σ"], rows)
