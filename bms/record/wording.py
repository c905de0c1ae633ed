"""Puts a run's summary into words and tables, once for both the terminal and the report."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cells.support.events import Event
from scenarios.script import figure_text

Summary = Mapping[str, Any]

_POOR_MODEL_MV, _MOST_FIGURES = 60.0, 40
_ALIKE_V = 0.005  # voltage sensors differ by about this
VERDICTS = {
    "done": "Done",
    "running": "Not finished",
    "failed": "Failed",
    "tripped": "Tripped",
    "bench-failed": "The bench failed",
    "record-failed": "The record failed",
    "interrupted": "Interrupted",
    "error": "Stopped by an error",
}
_SCORES = {
    "rmse_pct": ("RMSE", ".2f"),
    "max_pct": ("Max", ".2f"),
    "outside_3sigma_pct": ("% outside", ".1f"),
    "voltage_rmse_mv": ("Voltage, mV", ".1f"),
}
OWN_MODEL = "The simulated cell is the estimator's own model, so real cells will score worse."


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: float | None, style: str) -> str:
    return "-" if value is None or not math.isfinite(value) else format(value, style)


def clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def span(values: Sequence[float | None], style: str, unit: str, scale: float = 1.0) -> str:
    """The one value, or the range of several."""
    known = [scale * value for value in values if value is not None and math.isfinite(value)]
    if not known:
        return "-"
    low, high = format(min(known), style), format(max(known), style)
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def poor_model(errors_mv: Iterable[float | None], where: str = "") -> list[str]:
    """A warning, if even the best of these estimators' voltage errors is large."""
    best_mv = min((each for each in errors_mv if each is not None and math.isfinite(each)), default=0.0)
    warning = (
        f"The model's voltage is {best_mv:.0f} mV RMS from the measured one{where}, so the SOC may be far off. "
        "Check the cell file, the parallel count and the first guess."
    )
    return [warning] * (best_mv > _POOR_MODEL_MV)


def time_left(time_s: float | None) -> str:
    """No finer than a forecast deserves."""
    if time_s is None or not math.isfinite(time_s):
        return "-"
    return f"{time_s / 60:.0f} min" if time_s < 2 * 3600 else f"{time_s / 3600:.{int(time_s < 36_000)}f} h"


def link_health(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {what}" for what, count in counts.items())


def emulation_timing(figures: Mapping[str, Any]) -> str:
    counts = link_health({what: figures[what] for what in ("sent", "lost", "received")})
    late = (number(figures[key], ".1f") for key in ("late_p99_ms", "late_max_ms"))
    return counts + ("; 99 % within {} ms of their time, all within {} ms".format(*late) if figures["sent"] else "")


def subject(summary: Summary) -> str:
    bench = summary["bench"]
    pack = f"{bench['series']}s{bench['parallel']}p {summary['settings']['cell']['name']}"
    if summary["kind"] == "replay":
        return f"Replay on {pack}"
    name = "realistic " * bool(summary["settings"]["bench"].get("realistic")) + bench["name"]
    return f"{pack} on {name}" + ("" if summary["seed"] is None else f", seed {summary['seed']}")


def headlines(summary: Summary) -> list[tuple[str, str]]:
    extremes, (primary, scores) = summary["extremes"], next(iter(summary["estimators"].items()))
    energy_wh = [number(summary.get(key), ".2f") for key in ("discharged_wh", "charged_wh")]
    error = span([scores.get("rmse_pct")], ".2f", "points")
    if error != "-" and "score_note" in summary:
        error += ", on the estimator's own model"
    lines = [
        ("Charge out / in", f"{summary['discharged_ah']:.3f} / {summary['charged_ah']:.3f} Ah"),
        ("Energy out / in", "-" if "-" in energy_wh else f"{' / '.join(energy_wh)} Wh"),
        ("Cell voltage", span(extremes["voltage_v"], ".3f", "V")),
        ("Current", span(extremes["current_a"], "z.2f", "A")),
        ("Current of one cell", span(summary.get("truth", {}).get("cell_current_a", ()), "z.2f", "A")),
        ("Temperature", span(extremes["temperature_c"], "z.1f", "°C")),
        ("Weakest cell", _weakest_cell(summary)),
        (f"SOC RMSE of {primary}", error),
        ("Final pack SOC", span([summary["final_pack_soc"]], ".1f", "%", 100)),
        ("The board's own SOC", span([summary.get("final_board_soc")], ".1f", "%", 100)),
        ("Final reference SOC", span(summary.get("final_soc_ref", ()), "z.1f", "%", 100)),
        ("Energy left", span([summary["final_energy_wh"]], ".1f", "Wh")),
        ("Time to empty", time_left(summary.get("final_time_to_empty_s"))),
        ("Time to full", time_left(summary.get("final_time_to_full_s"))),
        ("Duration", clock(summary["duration_s"])),
        ("Samples", f"{summary['samples']:,}"),
        ("Link", link_health(summary.get("link", {})) or "-"),
        ("Emulation", emulation_timing(summary["emulation"]) if "emulation" in summary else "-"),
    ]
    return [(label, value) for label, value in lines if value != "-"]


def _weakest_cell(summary: Summary) -> str:
    """One whose capacity stands out, or else the one whose voltage went lowest."""
    if found := [each["cell"] for each in summary.get("outliers", ()) if each["quantity"] == "capacity"]:
        return f"{min(found, key=lambda cell: summary['health']['capacity'][cell - 1])}, which has the least capacity"
    lowest = [(volts, cell) for cell, volts in enumerate(summary.get("lowest_voltage_v", ()), 1) if volts is not None]
    if len(lowest) < 2:
        return "-"
    (lowest_v, cell), middle_v = min(lowest), sorted(lowest)[len(lowest) // 2][0]
    if middle_v - lowest_v < _ALIKE_V:
        return "none went clearly lower"
    return f"{cell}, which went lowest: {1000 * (middle_v - lowest_v):.0f} mV below the median cell"


def estimator_table(summary: Summary) -> Table:
    results = summary["estimators"] | ({"the DUT": summary["dut"]} if "dut" in summary else {})
    scores = {key: words for key, words in _SCORES.items() if any(key in each for each in results.values())}
    rows = [
        [
            name,
            span(each["final_soc"], ".1f", "%", 100),
            number(300 * max(filter(None, each["final_soc_std"]), default=math.nan), ".1f"),
            *(number(each.get(key), style) for key, (_, style) in scores.items()),
        ]
        for name, each in results.items()
    ]
    return Table(
        "Estimators: SOC errors in points, and the time outside 3σ",
        ["Estimator", "Final SOC", "±3σ", *(words for words, _ in scores.values())],
        rows,
    )


def tables(summary: Summary, most_cells: int) -> list[Table]:
    """Those with no rows are not shown."""
    checks = [["pass" if each["passed"] else "FAIL", each["name"], each["found"]] for each in summary.get("checks", ())]
    figures = [[each["name"], figure_text(each)] for each in summary.get("figures", ())]
    if len(figures) > _MOST_FIGURES:
        figures[_MOST_FIGURES - 1 : -1] = [["", f"There are {len(figures) - _MOST_FIGURES:,} more in summary.json."]]
    compared = [
        [
            f"{each['time_s']:.0f}",
            *(number(each[f"{kind}_v"], ".3f") for kind in ("estimated", "rested")),
            *(span([each[f"{kind}_soc"]], ".1f", "%", 100) for kind in ("estimated", "rested")),
        ]
        for each in summary["comparisons"]
    ]
    outliers = [[each["quantity"], each["message"]] for each in summary.get("outliers", ())]
    if len(outliers) > most_cells:
        outliers[most_cells - 1] = ["", f"There are {len(outliers) - most_cells + 1} more in summary.json."]
    return [
        Table("Checks", ["", "Check", "Found"], checks),
        Table("Figures", ["Figure", "Value"], figures),
        estimator_table(summary),
        Table("Estimated OCV", ["Time, s", "Estimated OCV, V", "Rested, V", "Estimated SOC", "SOC at rest"], compared),
        _health_table(summary["health"], most_cells),
        Table("Cells that stand out", ["In", "Finding"], outliers[:most_cells]),
    ]


def _health_table(health: Mapping[str, Sequence[float]], most: int) -> Table:
    def entry(name: str, cell: int) -> str:
        std = health[f"{name}_std"][cell]
        return f"{100 * health[name][cell]:.0f} ± {300 * std:.0f} %" if std < 0.1 else "too little data"

    weakest = sorted(range(len(health["capacity"])), key=health["capacity"].__getitem__)[:most]
    rows = [[str(cell + 1), entry("capacity", cell), entry("resistance", cell)] for cell in weakest]
    return Table("Health, weakest first: shares of the cell file's, ±3σ", ["Cell", "Capacity", "Resistance"], rows)


def event_table(title: str, events: Sequence[Event], most: int) -> Table:
    rows = [[f"{event['time_s']:.1f}", event["kind"], event["message"]] for event in events[:most]]
    if len(events) > most:
        rows.append(["", "", "There are more in events.jsonl."])
    return Table(title, ["Time, s", "Kind", "What happened"], rows)
