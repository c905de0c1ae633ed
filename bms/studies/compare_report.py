"""The report of a comparison of estimators."""

import math
from collections.abc import Sequence
from pathlib import Path

from bms.record.wording import Table, number
from bms.report.figure import Figure, style, time_unit
from bms.report.page import Page, footnote
from bms.studies.conditions import CONDITIONS
from bms.studies.ranking import Rank, Trial
from cells import Cell

_MOST_LOGS_DRAWN = 4


def ranking_table(ranked: Sequence[Rank]) -> Table:
    conditions = list(ranked[0]["conditions"])
    rows = [
        [
            row["name"],
            "failed" if "error" in row else number(row["rmse_pct"], ".2f"),
            *(number(value, ".2f") for value in (*row["conditions"].values(), row["worst_rmse_pct"])),
            number(100 - row["outside_3sigma_pct"], ".0f"),
        ]
        for row in ranked
    ]
    return Table("SOC RMSE in points, best first", ["Estimator", "Mean", *conditions, "Worst", "In 3σ, %"], rows)


def compare_page(cell: Cell, trials: Sequence[Trial], ranked: Sequence[Rank], warnings: Sequence[str]) -> Page:
    logs, names = list(dict.fromkeys(trial.log for trial in trials)), [row["name"] for row in ranked]
    short = _short_names(logs)
    used = [(name, CONDITIONS[name]) for name in ranked[0]["conditions"]]
    page = Page(
        "Estimators compared",
        f"{cell.name} on {', '.join(short.values())}",
        f"{names[0]} is best" if (scored := math.isfinite(ranked[0]["rmse_pct"])) else "None has a score",
        good=scored,
        reason=f"Its mean error is {number(ranked[0]['rmse_pct'], '.2f')} points.",
        headlines=[("Estimators", str(len(names))), ("Logs", str(len(logs))), ("Trials", str(len(trials)))],
        warnings=warnings,
        sections=[ranking_table(ranked), Table("Conditions", ["Name", "What happens"], used)],
        footnote=footnote(cell.credit),
    )
    for log in logs[:_MOST_LOGS_DRAWN]:
        if not (own := [trial for trial in trials if trial.log == log and not trial.failure]):
            continue
        unit, unit_s = time_unit(max(trial.errors[0, -1] for trial in own))
        figure = Figure(f"Time in {short[log]}, {unit}")
        for detail in dict.fromkeys(trial.detail for trial in own):
            those = [trial for trial in own if trial.detail == detail]
            figure.panel(f"Error, points: {those[0].condition}, {detail}")
            for trial in those:
                figure.line(
                    trial.estimator,
                    trial.errors[0] / unit_s,
                    100 * trial.errors[1],
                    *style(names.index(trial.estimator)),
                )
        page.sections.append(figure.as_dict())
    worst = sorted(trials, key=lambda trial: (names.index(trial.estimator), -trial.scores.get("rmse_pct", 0)))
    rows = [
        [
            each.estimator,
            short[each.log],
            f"{each.condition}, {each.detail}",
            *(number(each.scores.get(key), ".2f") for key in ("rmse_pct", "max_pct")),
        ]
        for each in worst[:1000]
    ]
    page.sections.append(Table("Trials", ["Estimator", "Log", "Condition", "RMSE", "Max"], rows))
    return page


def _short_names(logs: Sequence[str]) -> dict[str, str]:
    """Each file's name, with as many folders as tell them apart. Every run's log is called samples.csv."""
    for depth in range(1, max(len(Path(log).parts) for log in logs)):
        names = {log: str(Path(*Path(log).parts[-depth:])) for log in logs}
        if len(set(names.values())) == len(logs):
            return names
    return {log: log for log in logs}
