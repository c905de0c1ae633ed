"""Ranks estimators on logs, under the wrong starts and sensor errors that a real BMS meets."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

import estimators
from bms.pack.estimation import Strategy, Tuning
from bms.record.wording import poor_model
from bms.report.thinning import thinned
from bms.studies.conditions import CONDITIONS, cases
from bms.studies.trials import trace
from cells import Cell, InputError
from cells.support.arrays import Floats
from estimators.c.routine import CodeError
from hal import Log

_POINTS_DRAWN = 300
_LARGEST_DRAWN = 1e30  # a plot holds it in single precision, as points


@dataclass(frozen=True)
class Trial:
    log: str
    condition: str
    detail: str
    estimator: str
    scores: dict[str, float]
    errors: Floats  # rows of times and of the worst cell's error, thinned
    failure: str = ""  # the exception, if the estimator raised one
    in_c: bool = False  # if so, the failure is a sentence that begins with the file

    @property
    def cause(self) -> str:
        return self.failure if self.in_c else f"{self.estimator} raised {self.failure}"

    def as_row(self) -> dict[str, Any]:
        row = {name: getattr(self, name) for name in ("log", "condition", "detail", "estimator")} | self.scores
        return row | {"error": self.failure} if self.failure else row


class Rank(TypedDict):
    """One estimator's row of a ranking. `Comparison` describes its keys."""

    name: str
    rmse_pct: float
    conditions: dict[str, float]
    worst_rmse_pct: float
    mean_std_pct: float
    outside_3sigma_pct: float
    error: NotRequired[str]


def run_trials(
    log: Log, cell: Cell, strategies: Mapping[str, Strategy], parallel: int, tuning: Tuning, conditions: Sequence[str]
) -> Iterator[Trial]:
    for condition, detail, shown, guess, unscored_s in cases(log, cell.capacity_ah * parallel, conditions):
        assert shown.soc_ref is not None
        scored = shown.time_s - shown.time_s[0] >= unscored_s
        for name, strategy in strategies.items():
            estimator = None
            try:
                estimator = estimators.create(strategy, cell, shown.cells, guess, **tuning.get(name, {}))
                whole = trace(estimator, shown, parallel)
            except Exception as failure:
                in_c = isinstance(failure, CodeError)
                if estimator is None and isinstance(failure, InputError) and not in_c:
                    raise  # a wrong name or tuning value, or C that does not build
                yield Trial(log.name, condition, detail, name, {}, np.full((2, 1), np.nan), _in_words(failure), in_c)
                continue
            part = estimators.Estimate(whole.soc[scored], whole.soc_std[scored], whole.voltage_v[scored])
            scores = estimators.score(shown.time_s[scored], part, shown.soc_ref[scored], shown.voltage_v[scored], guess)
            errors = thinned(shown.time_s - log.time_s[0], _worst_cell(whole.soc - shown.soc_ref), _POINTS_DRAWN)
            yield Trial(log.name, condition, detail, name, scores, np.array(errors))


def _worst_cell(error: Floats) -> Floats:
    """At each sample. Where no cell has a number that can be drawn, it is NaN, which leaves a gap."""
    error = np.where(np.abs(error) < _LARGEST_DRAWN, error, np.nan)
    return np.asarray(error[np.arange(len(error)), np.nan_to_num(np.abs(error), nan=-1.0).argmax(axis=1)])


def _in_words(failure: Exception) -> str:
    if isinstance(failure, CodeError):
        return str(failure).removesuffix(".")
    place = traceback.extract_tb(failure.__traceback__)[-1]
    return f"{type(failure).__name__}: {failure} ({Path(place.filename).name}, line {place.lineno})"


def ranking(trials: Sequence[Trial]) -> list[Rank]:
    """Best first, by the mean over the conditions of the mean RMSE under each."""
    rows: list[Rank] = []
    for name in dict.fromkeys(trial.estimator for trial in trials):
        own = [trial for trial in trials if trial.estimator == name]
        by_condition = {
            condition: _mean(those, "rmse_pct")
            for condition in CONDITIONS
            if (those := [trial for trial in own if trial.condition == condition])
        }
        rows.append(
            {
                "name": name,
                "rmse_pct": float(np.mean(list(by_condition.values()))),
                "conditions": by_condition,
                "worst_rmse_pct": float(np.max([trial.scores.get("rmse_pct", np.nan) for trial in own])),
                "mean_std_pct": _mean(own, "mean_std_pct"),
                "outside_3sigma_pct": _mean(own, "outside_3sigma_pct"),
            }
        )
        if failure := next((trial.failure for trial in own if trial.failure), ""):
            rows[-1]["error"] = failure
    return sorted(rows, key=lambda row: np.nan_to_num(row["rmse_pct"], nan=np.inf))


def ranking_warnings(trials: Sequence[Trial], too_short: Sequence[str]) -> Iterator[str]:
    """Reasons not to believe the ranking."""
    for log in dict.fromkeys(trial.log for trial in trials):
        yield from poor_model((each.scores.get("voltage_rmse_mv") for each in trials if each.log == log), f" in {log}")
    for log in too_short:
        yield f"{log} is too short for the condition mid-run, which needs 15 minutes after its start."
    for name in dict.fromkeys(each.estimator for each in trials if np.isnan(each.scores.get("rmse_pct", np.nan))):
        cause = next((each.cause for each in trials if each.estimator == name and each.failure), "")
        yield f"{cause or f'{name} did not always give a SOC between 0 and 1'}, so it has no score."


def _mean(trials: Sequence[Trial], score: str) -> float:
    return float(np.mean([trial.scores.get(score, np.nan) for trial in trials]))
