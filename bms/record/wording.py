"""Puts a run's summary into words and tables, once for both the terminal and the report."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cells.support.events import Event
from scenarios.script import figure_text

Summary = Mapping[str, Any]
Health = Mapping[str, Any]  # as a summary has it

_POOR_MODEL_MV, _MOST_FIGURES = 60.0, 40
MOST_SOC_STD = 0.1  # with more, ±3σ covers over half of the range
_MOST_HEALTH_STD = 0.1
NOT_KNOWN, TOO_LITTLE_DATA = "not yet known", "too little data"
_ALIKE_V = 0.005  # voltage sensors differ by about this
_NEARLY_FULL = 0.95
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


def span(values: Iterable[float | None], style: str, unit: str, scale: float = 1.0) -> str:
    """The one value, or the range of several."""
    known = [scale * value for value in values if value is not None and math.isfinite(value)]
    if not known:
        return "-"
    low, high = format(min(known), style), format(max(known), style)
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def _widest(stds: Iterable[float | None]) -> float:
    return max((std for std in stds if std is not None and not math.isnan(std)), default=math.nan)


def soc_is_known(stds: Iterable[float | None]) -> bool:
    """`stds` are the cells'. Any of them may be the first to be empty, so the widest stands for the pack."""
    return not _widest(stds) > MOST_SOC_STD


def soc_text(soc: float | None, stds: Iterable[float | None]) -> str:
    """With ±3σ, if the estimator gives it."""
    std = _widest(stds)
    if soc is None or not math.isfinite(soc) or not soc_is_known([std]):
        return NOT_KNOWN
    return f"{100 * soc:z.1f} ± {300 * std:.1f} %" if std >= 0 else f"{100 * soc:z.1f} %"


def health_text(health: Health, name: str, cells: Sequence[int]) -> str:
    """The `capacity` or `resistance` of these cells, against the cell file's, with the widest ±3σ."""
    if not (std := max(health[f"{name}_std"][cell] for cell in cells)) < _MOST_HEALTH_STD:
        return TOO_LITTLE_DATA
    return span([health[name][cell] for cell in cells], ".0f", f"± {300 * std:.0f} %", 100)


def health_lines(health: Health) -> list[tuple[str, str]]:
    cells = range(len(health["capacity"]))
    return [(f"Health: {name}", health_text(health, name, cells)) for name in ("capacity", "resistance")]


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


def faults_in_force(trips: Sequence[str], warnings: Sequence[str]) -> list[str]:
    return [f"TRIP {name}" for name in trips] + [name for name in warnings if name not in trips]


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
    known = soc_is_known(scores["final_soc_std"])
    lines = [
        ("Charge out / in", f"{summary['discharged_ah']:.3f} / {summary['charged_ah']:.3f} Ah"),
        ("Energy out / in", "-" if "-" in energy_wh else f"{' / '.join(energy_wh)} Wh"),
        ("Cell voltage", span(extremes["voltage_v"], ".3f", "V")),
        ("Current", span(extremes["current_a"], "z.2f", "A")),
        ("Current of one cell", span(summary.get("truth", {}).get("cell_current_a", ()), "z.2f", "A")),
        ("Temperature", span(extremes["temperature_c"], "z.1f", "°C")),
        ("Weakest cell", weakest_cell(summary)),
        (f"SOC RMSE of {primary}", error),
        ("Final pack SOC", span([summary["final_pack_soc"]], ".1f", "%", 100) if known else NOT_KNOWN),
        ("The board's own SOC", span([summary.get("final_board_soc")], ".1f", "%", 100)),
        ("Final reference SOC", span(summary.get("final_soc_ref", ()), "z.1f", "%", 100)),
        ("Energy left", span([summary["final_energy_wh"]], ".1f", "Wh") if known else "-"),
        ("Time to empty", time_left(summary.get("final_time_to_empty_s")) if known else "-"),
        ("Time to full", time_left(summary.get("final_time_to_full_s")) if known else "-"),
        ("Duration", clock(summary["duration_s"])),
        ("Samples", f"{summary['samples']:,}"),
        ("Link", link_health(summary.get("link", {})) or "-"),
        ("Emulation", emulation_timing(summary["emulation"]) if "emulation" in summary else "-"),
    ]
    return [(label, value) for label, value in lines if value != "-"]


def cell_noun(summary: Summary) -> str:
    return "Cell" if summary["bench"].get("measures_each_cell", True) else "Stand-in"


def weakest_cell(summary: Summary) -> str:
    """One whose capacity stands out, or else the one whose voltage went lowest."""
    if not summary["bench"].get("measures_each_cell", True):
        return "not known, since the pack does not send each cell"
    if found := [each["cell"] for each in summary.get("outliers", ()) if each["quantity"] == "capacity"]:
        return f"{min(found, key=lambda cell: summary['health']['capacity'][cell - 1])}, which has the least capacity"
    lowest = [(volts, cell) for cell, volts in enumerate(summary.get("lowest_voltage_v", ()), 1) if volts is not None]
    if len(lowest) < 2:
        return "-"
    if _stayed_full(summary):
        return "not known while the pack is nearly full"
    (lowest_v, cell), middle_v = min(lowest), sorted(lowest)[len(lowest) // 2][0]
    if middle_v - lowest_v < _ALIKE_V:
        return "none went clearly lower"
    return f"{cell}, which went lowest: {1000 * (middle_v - lowest_v):.0f} mV below the median cell"


def _stayed_full(summary: Summary) -> bool:
    """There the lowest cell is merely the least charged, and a small cell is often the highest."""
    primary = next(iter(summary["estimators"].values()))
    socs = sorted(soc for soc in primary["final_soc"] if soc is not None and math.isfinite(soc))
    if not socs or socs[len(socs) // 2] < _NEARLY_FULL:
        return False
    pack_ah: float = summary["bench"]["parallel"] * summary["settings"]["cell"]["capacity_ah"]
    return bool(summary["charged_ah"] < (1 - _NEARLY_FULL) * pack_ah)


def estimator_table(summary: Summary) -> Table:
    results = summary["estimators"] | ({"the DUT": summary["dut"]} if "dut" in summary else {})
    scores = {key: words for key, words in _SCORES.items() if any(key in each for each in results.values())}
    rows = [
        [
            name,
            *(
                (span(each["final_soc"], ".1f", "%", 100), number(300 * _widest(each["final_soc_std"]), ".1f"))
                if soc_is_known(each["final_soc_std"])
                else (NOT_KNOWN, "-")
            ),
            *(number(each.get(key), style) for key, (_, style) in scores.items()),
        ]
        for name, each in results.items()
    ]
    return Table(
        "Estimators: SOC errors in points, and the time outside 3σ",
        [
            "Estimator",
            "SOC now" if summary["status"] == "running" else "Final SOC",
            "±3σ",
            *(words for words, _ in scores.values()),
        ],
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
        _health_table(summary["health"], cell_noun(summary), most_cells),
        Table("Cells that stand out", ["In", "Finding"], outliers[:most_cells]),
    ]


def _health_table(health: Health, noun: str, most: int) -> Table:
    weakest = sorted(range(len(health["capacity"])), key=health["capacity"].__getitem__)[:most]
    rows = [
        [str(cell + 1), *(health_text(health, name, [cell]) for name in ("capacity", "resistance"))] for cell in weakest
    ]
    if all(set(row[1:]) == {TOO_LITTLE_DATA} for row in rows):  # so their order says nothing either
        rows = [["all", TOO_LITTLE_DATA, TOO_LITTLE_DATA]] * bool(rows)
    return Table("Health, weakest first: percentages of the cell file's, ±3σ", [noun, "Capacity", "Resistance"], rows)


def event_table(title: str, events: Sequence[Event], most: int) -> Table:
    rows = [[f"{event['time_s']:.1f}", event["kind"], event["message"]] for event in events[:most]]
    if len(events) > most:
        rows.append(["", "", "There are more in events.jsonl."])
    return Table(title, ["Time, s", "Kind", "What happened"], rows)
