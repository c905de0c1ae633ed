"""A run's latest readings and estimates, in words."""

import math

import numpy as np

from bms.record import wording
from bms.record.sample_file import SampleFile
from bms.record.wording import Summary, Table, number, span
from cells.support.arrays import Floats

_LEAST_STALE_S = {"current_a": 3.0, "voltage_v": 3.0, "temperature_c": 10.0, "board_soc": 10.0}  # as protection has it
_NO_READING = "no reading"


class LatestRow:
    """Each column's last value. Not every bench gives every channel in each sample."""

    def __init__(self, samples: SampleFile) -> None:
        self._samples = samples
        self._values, self._read_s = np.full(len(samples.columns), math.nan), np.full(len(samples.columns), -math.inf)

    def take(self, rows: Floats) -> None:
        known = np.isfinite(rows)
        last = len(rows) - 1 - known[::-1].argmax(axis=0)
        newer = known.any(axis=0) & (rows[last, 0] >= self._read_s)
        self._values[newer], self._read_s[newer] = rows[last, np.arange(rows.shape[1])][newer], rows[last, 0][newer]

    def fresh(self, stale_after_s: float) -> dict[str, Floats]:
        """By group. A reading that is stale is NaN, and so is an estimate that the last row lacks."""
        block = self._samples.block(np.array([self._values, np.nan_to_num(self._read_s[0]) - self._read_s]))
        return {
            name: np.where(ages_s <= max(stale_after_s, _LEAST_STALE_S[name]) * 1.001, values, math.nan)
            if name in _LEAST_STALE_S
            else np.where(ages_s == 0, values, math.nan)
            for name, (values, ages_s) in block.items()
        }


class Readings:
    def __init__(self, row: dict[str, Floats], summary: Summary) -> None:
        self._row, self._summary, primary = row, summary, next(iter(summary["estimators"]))
        self._soc, self._soc_std = row[f"soc_est_{primary}"], row[f"soc_std_{primary}"]

    @property
    def missing(self) -> bool:
        """Whether the bench has gone silent, though the run still records."""
        return not np.isfinite(self._row["voltage_v"]).any()

    def headlines(self) -> list[tuple[str, str]]:
        row, summary = self._row, self._summary
        known = wording.soc_is_known(self._soc_std)
        lines = [
            ("Current (+ is discharge)", self._measured("current_a", "z.2f", "A")),
            ("Cell voltage", self._measured("voltage_v", ".3f", "V")),
            ("Temperature", self._measured("temperature_c", "z.1f", "°C")),
            ("Pack SOC, ±3σ", wording.soc_text(row["pack_soc"][0], self._soc_std)),
            ("The board's own SOC", span(row.get("board_soc", ()), ".0f", "%", 100)),
            ("The DUT's SOC", span(row.get("dut_soc", ()), ".1f", "%", 100)),
            ("Discharge limit", self._limit("discharge")),
            ("Charge limit", self._limit("charge")),
            ("Energy left", span(row["energy_wh"], ".1f", "Wh") if known else "-"),
            ("Time to empty", wording.time_left(summary.get("final_time_to_empty_s")) if known else "-"),
            ("Time to full", wording.time_left(summary.get("final_time_to_full_s")) if known else "-"),
            *(wording.health_lines(summary["health"]) if "health" in summary else ()),
            ("Weakest cell", wording.weakest_cell(summary)),
            ("Link", wording.link_health(summary.get("link", {})) or "-"),
        ]
        return [(label, value) for label, value in lines if value != "-"]

    def cells(self) -> Table:
        voltage_v, health = self._row["voltage_v"], self._summary.get("health")
        rows = [
            [
                str(cell + 1),
                number(voltage_v[cell], ".3f").replace("-", _NO_READING, math.isnan(voltage_v[cell])),
                wording.soc_text(self._soc[cell], self._soc_std[cell : cell + 1]),
                *(wording.health_text(health, name, [cell]) if health else "-" for name in ("capacity", "resistance")),
            ]
            for cell in range(len(voltage_v))
        ]
        return Table(
            "Each cell, ±3σ", [wording.cell_noun(self._summary), "Voltage, V", "SOC", "Capacity", "Resistance"], rows
        )

    def _measured(self, name: str, style: str, unit: str) -> str:
        if (values := self._row.get(name)) is None:
            return "-"
        if (lacking := int(np.isnan(values).sum())) == len(values):
            return _NO_READING
        return span(values, style, unit) + f", and {lacking} with {_NO_READING}" * bool(lacking)

    def _limit(self, way: str) -> str:
        current_a, power_w = (self._row[f"{way}_limit_{unit}"][0] for unit in "aw")
        if not math.isfinite(current_a + power_w):
            return "-"
        settings, key = self._summary["settings"], f"max_{way}_a"
        guessed = key in settings["cell"]["limits"].get("inferred", ()) and key not in settings["pack"]["limits"]
        return f"{current_a:.1f} A, {power_w:,.0f} W" + ", from a guessed rating" * bool(guessed and current_a)
