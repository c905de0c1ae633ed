"""Ranks estimators on logs, under the wrong starts and sensor errors that a real BMS meets."""

import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

import estimators
from bms.pack.estimation import Strategy, Tuning, name_of
from bms.record.wording import poor_model
from bms.report.thinning import Line
from bms.studies.trials import SensorErrors, from_row, trace
from cells import Cell, InputError
from cells.support.arrays import Floats
from hal import Log

CONDITIONS = {
    "start": "the first guess is 20 points off",
    "offset": "as start, and the current reads C/50 high, then low",
    "voltage": "as start, and the voltage reads 10 mV high, then low",
    "mid-run": "started under load with a guess 30 points or more off, and scored from ten minutes on",
}
_SETTLING_S = 600.0
_POINTS_DRAWN = 300


@dataclass(frozen=True)
class Trial:
    log: str
    condition: str
    detail: str
    estimator: str
    scores: dict[str, float]
    errors: Floats  # rows of times and of the worst cell's error, thinned
    failure: str = ""  # the exception, if the estimator raised one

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


def run_trials(log: Log, cell: Cell, strategies: Sequence[Strategy], parallel: int, tuning: Tuning) -> Iterator[Trial]:
    for condition, detail, shown, guess, unscored_s in _conditions(log, cell.capacity_ah * parallel):
        assert shown.soc_ref is not None
        scored = shown.time_s - shown.time_s[0] >= unscored_s
        for strategy in strategies:
            name, estimator = name_of(strategy), None
            try:
                estimator = estimators.create(strategy, cell, shown.cells, guess, **tuning.get(name, {}))
                whole = trace(estimator, shown, parallel)
            except Exception as failure:
                if estimator is None and isinstance(failure, InputError):  # a wrong name or tuning value
                    raise
                yield Trial(log.name, condition, detail, name, {}, np.full((2, 1), np.nan), _in_words(failure))
                continue
            part = estimators.Estimate(whole.soc[scored], whole.soc_std[scored], whole.voltage_v[scored])
            scores = estimators.score(shown.time_s[scored], part, shown.soc_ref[scored], shown.voltage_v[scored], guess)
            error, line = np.nan_to_num(whole.soc - shown.soc_ref), Line(1 + len(scored) // _POINTS_DRAWN)
            line.add(shown.time_s - log.time_s[0], error[np.arange(len(error)), np.abs(error).argmax(axis=1)])
            yield Trial(log.name, condition, detail, name, scores, line.points)


def _in_words(failure: Exception) -> str:
    place = traceback.extract_tb(failure.__traceback__)[-1]
    return f"{type(failure).__name__}: {failure} ({Path(place.filename).name}, line {place.lineno})"


def _conditions(log: Log, pack_ah: float) -> Iterator[tuple[str, str, Log, float, float]]:
    """Each one's name and detail, what the estimator is shown, its guess, and the time left unscored."""
    assert log.soc_ref is not None
    known = np.isfinite(log.soc_ref).any(axis=1)
    soc = np.interp(log.time_s, log.time_s[known], np.nanmean(log.soc_ref[known], axis=1))
    guess = float(np.clip(soc[0] - 0.2 if soc[0] >= 0.3 else soc[0] + 0.2, 0, 1))
    yield "start", f"guess {guess:.0%}", log, guess, 0.0
    for sign in (1, -1):
        offset_a = sign * pack_ah / 50
        yield "offset", f"{offset_a:+.3g} A", SensorErrors(current_offset_a=offset_a).distorted(log), guess, 0.0
    for offset_v in (0.01, -0.01):
        yield "voltage", f"{1e3 * offset_v:+g} mV", SensorErrors(voltage_offset_v=offset_v).distorted(log), guess, 0.0
    wakings = [
        (int(np.diff(soc < level).argmax()) + 1, wrong)
        for level, wrong in ((0.65, 0.35), (0.45, 0.8))
        if np.diff(soc < level).any()
    ]
    third = len(soc) // 3
    for row, wrong in wakings or [(third, soc[third] + (0.3 if soc[third] < 0.5 else -0.3))]:
        if log.time_s[-1] - log.time_s[row] > 1.5 * _SETTLING_S:
            yield "mid-run", f"at {soc[row]:.0%}, guess {wrong:.0%}", from_row(log, row), float(wrong), _SETTLING_S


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


def ranking_warnings(trials: Sequence[Trial]) -> Iterator[str]:
    """Reasons not to believe the ranking."""
    for log in dict.fromkeys(trial.log for trial in trials):
        yield from poor_model((each.scores.get("voltage_rmse_mv") for each in trials if each.log == log), f" in {log}")
        if not any(each.log == log and each.condition == "mid-run" for each in trials):
            yield f"{log} is too short for the condition mid-run, which needs 15 minutes after its start."
    for name in dict.fromkeys(each.estimator for each in trials if np.isnan(each.scores.get("rmse_pct", np.nan))):
        failure = next((each.failure for each in trials if each.estimator == name and each.failure), "")
        cause = f"raised {failure}" if failure else "did not always give a SOC between 0 and 1"
        yield f"{name} {cause}, so it has no score."


def _mean(trials: Sequence[Trial], score: str) -> float:
    return float(np.mean([trial.scores.get(score, np.nan) for trial in trials]))
