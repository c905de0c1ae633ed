"""What `bms inspect` says of a log."""

from typing import Any

import numpy as np

from bms.cli.terminal import drawn, out, say
from bms.record.folder import to_json
from bms.record.wording import Table, clock, number, span
from cells.support.arrays import Floats
from hal import Log
from hal.logs import gaps
from hal.logs.corrections import ADDED_ROWS


def _range(values: Floats | None) -> list[float]:
    known = np.empty(0) if values is None else values[np.isfinite(values)]
    return [float(known.min()), float(known.max())] if known.size else []


def _net_ah(log: Log) -> float | None:
    """By the trapezoid rule, as cyclers count, except that no current ramps up through a gap."""
    if not (known := np.isfinite(log.current_a)).any():
        return None
    time_s, current_a = log.time_s[known], log.current_a[known]
    means_a, before = (current_a[:-1] + current_a[1:]) / 2, gaps.find(time_s) - 1
    means_a[before[current_a[before] == 0]] = 0.0
    return float(means_a @ np.diff(time_s) / 3600)


def findings(log: Log) -> dict[str, Any]:
    """For several cells, the first and last voltage are the pack's: as measured, or the sum of the cells'."""
    readings_v = [cell_v[np.isfinite(cell_v)] for cell_v in log.voltage_v.T]
    seen_v = [cell_v for cell_v in readings_v if len(cell_v)]
    whole = len(seen_v) == log.cells
    ends_v = [sum(cell_v[end] for cell_v in seen_v) if whole else None for end in (0, -1)]
    if log.pack_voltage_v is not None:
        ends_v = log.pack_voltage_v[np.isfinite(log.pack_voltage_v)][[0, -1]].tolist()
    return {
        **log.metadata,
        "rows": len(log.time_s) - log.metadata.get(ADDED_ROWS, 0),
        "cells": log.cells,
        "cells_seen": len(seen_v),
        "duration_s": log.duration_s,
        "first_voltage_v": ends_v[0],
        "last_voltage_v": ends_v[1],
        "net_ah_discharged": _net_ah(log),
        "voltage_range_v": _range(log.voltage_v),
        "current_range_a": _range(log.current_a),
        "temperature_range_c": _range(log.temperature_c),
        "warnings": log.warnings,
    }


def _in_words(fact: Any) -> str:
    if isinstance(fact, dict):
        return "; ".join(f"{key.replace('_', ' ')}: {_in_words(value)}" for key, value in fact.items())
    if isinstance(fact, list):
        return ", ".join(map(_in_words, fact[:8])) + f" and {len(fact) - 8} more" * (len(fact) > 8) or "none"
    return f"{fact:g}" if isinstance(fact, float) else str(fact)


def tell_findings(log: Log, as_json: bool) -> None:
    found = findings(log)
    if as_json:
        print(to_json(found, indent=2))
    else:
        rows = [
            (name.capitalize().replace("_", " "), _in_words(fact)) for name, fact in log.metadata.items() if fact != 0
        ]
        rows += [
            ("Rows", f"{found['rows']:,}, over {clock(found['duration_s'])}"),
            ("Cells", f"{log.cells}" + f", of which {found['cells_seen']} appear" * (found["cells_seen"] < log.cells)),
            ("Cell voltage", span(found["voltage_range_v"], ".4f", "V")),
            *[("Pack voltage at the end", f"{number(found['last_voltage_v'], '.2f')} V")] * (log.cells > 1),
            ("Current", f"{span(found['current_range_a'], 'z.4g', 'A')} (discharge is positive)"),
            ("Net discharge", f"{number(found['net_ah_discharged'], 'z.5g')} Ah"),
            ("Temperature", span(found["temperature_range_c"], "z.1f", "°C")),
        ]
        out.print(drawn(Table("", ["", ""], rows)))
    for warning in log.warnings:
        say(f"Warning: {warning}", "yellow")
