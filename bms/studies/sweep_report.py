"""A sweep's table and report, made from its folder alone."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bms.record.folder import REPORT
from bms.record.wording import OWN_MODEL, Table, number, poor_model
from bms.report.figure import Figure, style
from bms.report.page import Page, footnote
from bms.studies.journal import RESULTS, read_heading, read_rows
from bms.studies.results import tidy, write_table

_MOST_POINTS, _MOST_LEVELS, _MOST_SCATTERS, _WORST = 2000, 12, 6, 10
_RAN_THROUGH = ["done", "failed"]  # the error of a run that a trip cut short is not comparable
_SCORE_NOTE = f'{OWN_MODEL} Try "bench.realistic" = true.'


class SweepReport:
    def __init__(self, folder: Path) -> None:
        self._folder, self.heading = folder, read_heading(folder)
        self._table = tidy(read_rows(folder))
        if len(self._table):
            self._table = self._table.unique("case", keep="last").sort("case")
            self._scored = self._table.filter(pl.col("rmse_pct").is_not_null(), pl.col("status").is_in(_RAN_THROUGH))

    def summary(self) -> dict[str, Any]:
        counts = dict(sorted(self._table["status"].value_counts().rows())) if len(self._table) else {}
        errors = self._scored["rmse_pct"].to_numpy() if counts else np.empty(0)
        spread = np.quantile(errors, [0.5, 0.95, 1]).tolist() if len(errors) else [None] * 3
        return {
            "name": self.heading["name"],
            "cases": self.heading["cases"],
            "finished": len(self._table),
            "statuses": counts,
            "rmse_pct": dict(zip(("median", "p95", "worst"), spread, strict=True)),
            "warnings": list(self._doubts()) if counts else [],
            **({"score_note": _SCORE_NOTE} if self.heading.get("own_model") else {}),
            "folder": str(self._folder),
        }

    def headlines(self) -> list[tuple[str, str]]:
        summary = self.summary()
        words = {"median": "Median RMSE", "p95": "95th percentile", "worst": "Worst RMSE"}
        lines = [("Cases", ", ".join(f"{count:,} {status}" for status, count in summary["statuses"].items()) or "none")]
        lines += [
            (words[key], f"{value:.2f} points") for key, value in summary["rmse_pct"].items() if value is not None
        ]
        return lines + [("These scores", _SCORE_NOTE)] * ("score_note" in summary)

    def tables(self) -> list[Table]:
        if not len(self._table):
            return []
        worst = self._scored.sort("rmse_pct", "case", descending=[True, False]).head(_WORST)
        troubled = self._table.filter(pl.col("status") != "done").head(50)
        varied, again = self.heading["varied"], self.heading["repeat"]
        return [
            Table("RMSE by setting, points", ["Setting", "Cases", "Median", "95 %", "Worst"], list(self._by_level())),
            Table(
                "Worst cases",
                ["RMSE", "Settings", "To repeat it"],
                [
                    [
                        f"{row['rmse_pct']:.2f}",
                        ", ".join(f"{key} = {row[key]}" for key in varied if row[key] is not None),
                        f"{again} {row['case']}",
                    ]
                    for row in worst.iter_rows(named=True)
                ],
            ),
            Table(
                "Cases that did not end well",
                ["Status", "Reason", "To repeat it"],
                [
                    [row["status"], row["reason"] or "", f"{again} {row['case']}"]
                    for row in troubled.iter_rows(named=True)
                ],
            ),
        ]

    def write(self) -> Path:
        summary = self.summary()
        done, cases = summary["statuses"].get("done", 0), summary["cases"]
        verdict = "Done" if done == cases else "Not finished" if summary["finished"] < cases else "Some cases failed"
        page = Page(
            summary["name"], f"A sweep over {', '.join(self.heading['varied']) or 'seeds'}", verdict, done == cases
        )
        page.reason, page.headlines, page.footnote = (
            f"{done:,} of {cases:,} cases ended well.",
            self.headlines(),
            footnote(),
        )
        page.warnings = summary["warnings"]
        if summary["finished"]:
            write_table(self._table, self._folder / RESULTS)
            by_level, worst, troubled = self.tables()
            page.sections += [troubled, by_level, *(self._figures() if len(self._scored) else ()), worst]
        page.write(self._folder / REPORT)
        return self._folder / REPORT

    def _doubts(self) -> Iterator[str]:
        if left_out := len(self._table) - len(self._scored):
            yield f"{left_out:,} of the cases ended early or have no score. The figures leave them out."
        keys = [key for key in ("log", "cell", "true_cell") if key in self.heading["varied"]]
        for values, part in self._scored.group_by(keys, maintain_order=True) if keys else [((), self._scored)]:
            yield from poor_model(part["voltage_rmse_mv"], "".join(f" with {each}" for each in values))

    def _groups(self, key: str) -> dict[str, pl.DataFrame]:
        return {
            str(level[0]): part
            for level, part in self._scored.drop_nulls(key).sort(key).group_by(key, maintain_order=True)
        }

    def _by_level(self) -> Iterator[list[str]]:
        for key in self.heading["varied"]:
            for level, part in self._groups(key).items() if self._scored[key].n_unique() <= _MOST_LEVELS else ():
                spread = np.quantile(part["rmse_pct"].to_numpy(), [0.5, 0.95, 1])
                yield [f"{key} = {level}", f"{len(part):,}", *(number(value, ".2f") for value in spread)]

    def _figures(self) -> Iterator[dict[str, Any]]:
        groups = self._groups("estimator") if "estimator" in self.heading["varied"] else {"all cases": self._scored}
        figure, shares = Figure("SOC RMSE, points"), np.linspace(0, 1, 401)
        figure.panel("Cases at or below, %")
        for count, (name, part) in enumerate(groups.items()):
            figure.line(
                name,
                np.quantile(part["rmse_pct"].to_numpy(), shares, method="inverted_cdf"),
                100 * shares,
                *style(count),
            )
        yield figure.as_dict()
        spread_out = [
            key
            for key in self.heading["varied"]
            if self._scored[key].dtype.is_numeric() and self._scored[key].n_unique() > 2
        ]
        for key in [key for key in spread_out if key != "seed"][:_MOST_SCATTERS]:
            figure = Figure(key)
            figure.panel("SOC RMSE, points")
            for count, (name, part) in enumerate(groups.items()):
                # Thinned from the worst down, so that the worst is always drawn.
                shown = (
                    part.drop_nulls(key).sort("rmse_pct", descending=True).gather_every(1 + len(part) // _MOST_POINTS)
                )
                figure.points(name, shown[key].to_numpy(), shown["rmse_pct"].to_numpy(), count)
            yield figure.as_dict()
