"""The report of a fit."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bms.record.wording import Table, number
from bms.report.figure import COLOURS, GREY, INK, Figure, style, time_unit
from bms.report.page import Page, footnote
from bms.report.thinning import thinned
from cells import Cell, Fit
from cells.fitting.findings import TestError

_MOST_TESTS_DRAWN = 12
_GOOD_FIT_V = 0.03


def tables(fit: Fit) -> list[Table]:
    return [each for each in (_quantity_table(fit), _difference_table(fit), _error_table(fit)) if each.rows]


def conclusions(fit: Fit) -> Iterator[str]:
    if fit.usable_ah is not None:
        std = max(fit.cell.model_error.capacity_share, fit.cell.model_error.empty_share)
        yield (
            f"The pack has {fit.usable_ah:.3g} Ah usable, from its first full cell to its first empty one. That is no "
            f"surer than the capacity, whose σ is {100 * std:.2g} %."
        )
    if fit.next_test:
        yield f"The test that would help most: {fit.next_test[0].lower()}{fit.next_test[1:]}"


def _quantity_table(fit: Fit) -> Table:
    rows = [
        [
            f"{each.name}, {each.unit}",
            f"{each.value:.4g}",
            f"{each.std:.2g}",
            f"{each.prior:.4g}",
            f"{100 * each.from_logs:.0f} %",
        ]
        for each in fit.quantities
    ]
    before = "Template" if fit.basis.startswith("template") else "Lab tests"
    return Table("What is known", ["Quantity", "Value", "± 1σ", before, "From the logs"], rows)


def _difference_table(fit: Fit) -> Table:
    names = "capacity", "resistance", "soc_at_full"
    rows = [
        [
            str(each.cell),
            *(f"{100 * getattr(each, name):+.1f} ± {100 * getattr(each, f'{name}_std'):.1f}" for name in names),
        ]
        for each in fit.differences
    ]
    return Table(
        "Each cell against the typical one", ["Cell", "Capacity, %", "Resistance, %", "SOC at full, points"], rows
    )


def _error_table(fit: Fit) -> Table:
    rows = [
        [
            Path(error.name).name,
            f"{100 * error.start_soc:.0f} %",
            *(number(1e3 * each, ".1f") for each in (error.rms_v, error.left_out_rms_v, error.max_v)),
        ]
        for error in fit.errors
    ]
    return Table("Voltage error", ["Test", "Start", "RMS, mV", "RMS left out, mV", "Max, mV"], rows)


def fit_page(fit: Fit, warnings: Sequence[str]) -> Page:
    cell, (verdict, good, reason) = fit.cell, _verdict(fit)
    headlines = [
        ("Capacity", f"{cell.capacity_ah:.3f} Ah"),
        ("OCV", "{:.3f} to {:.3f} V".format(*cell.ocv_v([0, 1]))),
        ("Resistance, 25 °C", f"{1e3 * cell.resistance_ohm():.1f} mΩ"),
        ("Hysteresis", f"±{1e3 * cell.hysteresis_v():.1f} mV"),
    ]
    return Page(
        cell.name,
        f"A cell from the {fit.basis}",
        verdict,
        good=good,
        reason=" ".join([reason, *conclusions(fit)]),
        headlines=headlines,
        warnings=warnings,
        sections=[*tables(fit), _model_figure(cell), *map(_test_figure, fit.errors[:_MOST_TESTS_DRAWN])],
        footnote=footnote(cell.credit),
    )


def _verdict(fit: Fit) -> tuple[str, bool, str]:
    if not fit.errors:
        return "Not measured", False, "It is a typical cell of this chemistry and size."
    unseen = np.isfinite([error.left_out_rms_v for error in fit.errors]).all()
    typical_v = float(np.median([error.left_out_rms_v if unseen else error.rms_v for error in fit.errors]))
    reason = f"Its median error is {1e3 * typical_v:.1f} mV RMS, on {'left-out' if unseen else 'the fitted'} data."
    return "Fitted" if typical_v < _GOOD_FIT_V else "Fitted poorly", typical_v < _GOOD_FIT_V, reason


def _model_figure(cell: Cell) -> dict[str, Any]:
    figure, socs, table = Figure("State of charge, %"), np.linspace(0, 1, 101), cell.model_error.voltage_v
    panels: dict[str, Callable[[float], Any]] = {
        "Open-circuit voltage, V": lambda warmth_c: cell.ocv_v(socs, warmth_c),
        "Resistance after a second at 1C, mΩ": lambda warmth_c: [
            1e3 * cell.resistance_ohm(soc, warmth_c) for soc in socs
        ],
        "Typical error, which filters go by, mV": lambda warmth_c: 1e3 * table.on_grid(socs, warmth_c)[0],
    }
    for title, values in panels.items():
        figure.panel(title)
        for count, warmth_c in enumerate(table.temperature_c or [25.0]):
            figure.line(f"{warmth_c:.0f} °C", 100 * socs, values(warmth_c), *style(count))
    return figure.as_dict()


def _test_figure(error: TestError) -> dict[str, Any]:
    unit, unit_s = time_unit(float(np.ptp(error.test.time_s)))
    time, figure = (error.test.time_s - error.test.time_s[0]) / unit_s, Figure(f"Time, {unit}")
    figure.panel(f"{Path(error.name).name}: voltage, V")
    figure.line("measured", *thinned(time, error.test.voltage_v), GREY)
    figure.line("model", *thinned(time, error.test.voltage_v - error.error_v), INK, "dot")
    figure.panel("Measured less model, mV")
    if np.isfinite(error.left_out_rms_v):
        figure.line("left out", *thinned(time, 1e3 * error.left_out_error_v), COLOURS[4])
    figure.line("fitted", *thinned(time, 1e3 * error.error_v), COLOURS[0])
    return figure.as_dict()
