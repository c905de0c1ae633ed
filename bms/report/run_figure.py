"""The plots of a run's report."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bms.record.table import Block
from bms.record.wording import MOST_SOC_STD, Summary, Table
from bms.report.figure import ALARM, COLOURS, DASHES, GREY, INK, TIME_UNITS_S, Figure, style, time_unit
from bms.report.thinning import Line, Spans
from cells.support.arrays import Floats, Ints
from cells.support.events import Event

_MAP_VALUES_A_BUCKET = 50
_MOST_LINES = 4  # a larger pack is drawn as its extremes, with a heat map
MOST_MARKS = 300
MARKS = {
    "step": (GREY, "line-ns-open"),
    "injected": (INK, "diamond-open"),
    "dut": (INK, "square-open"),
    "warning": (COLOURS[4], "triangle-up"),
    "trip": (ALARM, "x"),
}
_TRACKED = {"r0_ohm": "R0, Ω", "r1_ohm": "R1, Ω", "c1_f": "C1, F", "ocv_v": "OCV, V"}


class _Places(NamedTuple):
    positions: Ints
    time_s: Floats


class RunFigure:
    """Takes a run's rows in any order, and keeps only what can be drawn."""

    def __init__(self, summary: Summary, origin_s: float, size: int, buckets: int = 1200) -> None:
        """`size` is that of the rows to be drawn, in bytes. If more come, each bucket takes more of them."""
        self._tracks = {name: list(each.get("tracked", ())) for name, each in summary["estimators"].items()}
        self._estimators, self._series, self._origin_s = list(self._tracks), summary["bench"]["series"], origin_s
        coarse = min(buckets, max(buckets * _MAP_VALUES_A_BUCKET // self._series, 1))
        self._lines: dict[str, dict[str, Line]] = defaultdict(
            lambda: defaultdict(lambda: Line(1 + size // buckets, buckets))
        )
        self._bands: dict[str, Spans] = defaultdict(lambda: Spans(1 + size // buckets, buckets))
        self._maps: dict[str, Spans] = defaultdict(lambda: Spans(1 + size // coarse, coarse))
        self.duration_s = 0.0

    def draw(self, events: Iterable[Event], unit: str = "") -> dict[str, Any]:
        """`unit` is the time axis's. Left out, it suits the duration."""
        unit = unit or time_unit(self.duration_s)[0]
        figure, self._unit_s = Figure(f"Time, {unit}"), TIME_UNITS_S[unit]
        figure.panel("Current, A (discharge is positive)")
        self._draw_lines(figure, "current_a", INK)
        figure.panel("Cell voltage, V")
        self._draw_lines(figure, "voltage_v")
        figure.panel("State of charge, %, with ±3σ")
        self._draw_estimators(figure, "soc")
        self._draw_lines(figure, "soc_ref", INK, "dot", "reference")
        self._draw_lines(figure, "pack_soc", INK, "solid", "pack")
        self._draw_lines(figure, "board_soc", GREY, "dash", "the board's own")
        self._draw_lines(figure, "dut_soc", GREY, "dash", "the DUT's")
        if "soc_ref" in self._lines:
            figure.panel("SOC error, points, with ±3σ", self._error_range())
            self._draw_estimators(figure, "error")
        if "temperature_c" in self._lines:
            figure.panel("Temperature, °C")
            self._draw_lines(figure, "temperature_c")
        if "discharge_limit_a" in self._lines:
            figure.panel("Current limits, A")
            self._draw_lines(figure, "discharge_limit_a", INK, "solid", "discharge limit")
            self._draw_lines(figure, "charge_limit_a", GREY, "dash", "charge limit")
        for what in dict.fromkeys(what for each in self._tracks.values() for what in each):
            figure.panel(f"Tracked: {_TRACKED.get(what, what)}")
            self._draw_estimators(figure, f"tracked {what}")
        for title, spans in self._maps.items():
            time_s, low, high = spans.spans
            figure.panel(f"Each cell's {title}")
            figure.heat_map(title, time_s / self._unit_s, np.where(-low > high, low, high))
        self._draw_events(figure, list(events))
        return figure.as_dict()

    def outliers(self) -> Table:
        """The cells that strayed furthest from the pack's mean, each way."""
        rows = []
        for title, spans in self._maps.items():
            _, low, high = spans.spans
            for way, each in ((-1, np.fmin.reduce(low, axis=0)), (1, np.fmax.reduce(high, axis=0))):
                furthest = [cell for cell in np.argsort(-way * each)[:3] if np.isfinite(each[cell])]
                rows.append(
                    [
                        title[0].upper() + title[1:],
                        "highest" if way > 0 else "lowest",
                        ", ".join(f"cell {cell + 1}: {each[cell]:+.1f}" for cell in furthest),
                    ]
                )
        return Table("Outliers", ["What", "", "Cells"], rows)

    def take(self, positions: Ints, block: Block) -> None:
        """`positions` are where the rows begin in their file."""
        at = _Places(positions, block["time_s"][:, 0] - self._origin_s)
        self.duration_s = max(self.duration_s, at.time_s[-1])
        for name in ("current_a", "voltage_v", "temperature_c", "soc_ref", "discharge_limit_a", "charge_limit_a"):
            if name in block:
                self._add_lines(name, at, (100 if name == "soc_ref" else 1) * block[name])
        if others := block.keys() & {"board_soc", "dut_soc"}:  # those are the whole pack's, so ours is drawn too
            unknown = (block[f"soc_std_{self._estimators[0]}"] > MOST_SOC_STD).any(axis=1, keepdims=True)
            self._add_lines("pack_soc", at, np.where(unknown, np.nan, 100 * block["pack_soc"]))  # it has no band
            for name in others:
                self._add_lines(name, at, 100 * block[name])
        for name in self._estimators:
            soc, spread = 100 * block[f"soc_est_{name}"], 300 * block[f"soc_std_{name}"]
            spread[spread < 0] = np.nan  # an estimator's mistake, which the summary warns of
            self._add_lines(f"soc {name}", at, soc)
            self._add_band(f"soc {name}", at, np.maximum(soc - spread, 0), np.minimum(soc + spread, 100))
            for what in self._tracks[name]:
                self._add_lines(f"tracked {what} {name}", at, block[f"{what}_{name}"])
            if "soc_ref" in block:
                self._add_lines(f"error {name}", at, soc - 100 * block["soc_ref"])
                self._add_band(f"error {name}", at, -spread, spread)
        if self._series > _MOST_LINES:
            self._add_map("voltage less the mean, mV", at, 1e3 * block["voltage_v"])
            self._add_map("SOC less the mean, points", at, 100 * block[f"soc_est_{self._estimators[0]}"])
            if "temperature_c" in block and block["temperature_c"].shape[1] == self._series:
                self._add_map("temperature less the mean, K", at, block["temperature_c"])

    def _add_map(self, title: str, at: _Places, values: Floats) -> None:
        mean = np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
        self._maps[title].add(*at, values - mean[:, None], values - mean[:, None])

    def _add_lines(self, name: str, at: _Places, values: Floats) -> None:
        if values.shape[1] <= _MOST_LINES:
            noun = "sensor" if name == "temperature_c" and values.shape[1] != self._series else "cell"
            columns = {f"{noun} {n + 1}" if values.shape[1] > 1 else "": column for n, column in enumerate(values.T)}
        else:
            columns = {"highest": np.fmax.reduce(values, axis=1), "lowest": np.fmin.reduce(values, axis=1)}
        for label, column in columns.items():
            self._lines[name][label].add(*at, column)

    def _add_band(self, name: str, at: _Places, low: Floats, high: Floats) -> None:
        self._bands[name].add(*at, np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1))

    def _draw_lines(self, figure: Figure, name: str, colour: str = "", dash: str = "solid", group: str = "") -> None:
        for number, (label, line) in enumerate(self._lines[name].items() if name in self._lines else ()):
            time_s, values = line.points
            known = _bridged(time_s, values)
            # Colours belong to the estimators, so measured lines differ in shade and dash alone.
            look = (colour, dash) if colour else ((INK, GREY)[number % 2], DASHES[number // 2])
            figure.line(f"{group} {label}".strip(), time_s[known] / self._unit_s, values[known], *look, group or label)

    def _draw_estimators(self, figure: Figure, quantity: str) -> None:
        for number, name in enumerate(self._estimators):
            colour, dash = style(number)
            if f"{quantity} {name}" in self._bands:
                time_s, low, high = self._bands[f"{quantity} {name}"].spans
                figure.band(name, time_s / self._unit_s, low, high, colour, name)
            self._draw_lines(figure, f"{quantity} {name}", colour, dash, name)

    def _error_range(self) -> tuple[float, float] | None:
        """Wide enough for every error and for the usual band, but not for the band of a first guess."""
        errors = [line.points[1] for name in self._estimators for line in self._lines[f"error {name}"].values()]
        bands = [np.sort(self._bands[f"error {name}"].spans[2]) for name in self._estimators]
        usual = [band[int(0.9 * np.isfinite(band).sum()) :][:1] for band in bands]
        widest = 1.1 * float(np.fmax.reduce(np.abs(np.concatenate(errors + usual))))
        return (-widest, widest) if widest > 0 else None

    def _draw_events(self, figure: Figure, events: list[Event]) -> None:
        for kind, (colour, symbol) in MARKS.items():
            found = [event for event in events if event["kind"] == kind]
            if found := found[:: 1 + len(found) // MOST_MARKS]:
                times = [(event["time_s"] - self._origin_s) / self._unit_s for event in found]
                figure.marks(kind, times, [event["message"] for event in found], colour, symbol, rule=kind == "trip")


def _bridged(time_s: Floats, values: Floats) -> Any:
    """Which points to draw. A slow channel is joined across its usual gaps, and a dropout is left as a hole."""
    known = np.isfinite(values)
    if known.sum() < 2:
        return known
    gaps_s, after = np.diff(time_s[known]), np.flatnonzero(known)[:-1] + 1
    known[after[gaps_s > 5 * np.percentile(gaps_s, 75)]] = True
    return known
