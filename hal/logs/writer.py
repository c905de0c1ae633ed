"""Writes a log as our own CSV, or in the Battery Data Format."""

from pathlib import Path

import numpy as np
import polars as pl

from cells.support.arrays import Floats
from cells.support.files import replacing
from hal.logs.log import Log

_MOST_BDF_SENSORS = 5


def write_log(log: Log, path: Path) -> list[str]:
    """Returns what the format had no place for."""
    columns, lost = _battery_data_format(log) if path.name.lower().endswith(".bdf.csv") else (_own(log), [])
    with replacing(path) as file:
        pl.DataFrame(columns).fill_nan(None).write_csv(file)
    return lost


def _own(log: Log) -> dict[str, Floats]:
    columns = {"time_s": log.time_s, "current_a": log.current_a}
    if log.pack_voltage_v is not None and log.cells > 1:
        columns["voltage_v"] = log.pack_voltage_v
    for name in ("voltage_v", "temperature_c", "soc_ref", "bleed_a"):
        if (block := getattr(log, name)) is not None:
            columns |= {name + f"_{n + 1}" * (block.shape[1] > 1): values for n, values in enumerate(block.T)}
    return columns


def _battery_data_format(log: Log) -> tuple[dict[str, Floats], list[str]]:
    columns = {"Test Time / s": log.time_s, "Voltage / V": log.terminal_v, "Current / A": 0.0 - log.current_a}
    sensors = np.empty((0, 0)) if log.temperature_c is None else log.temperature_c.T
    columns |= {f"Surface Temperature T{n + 1} / degC": values for n, values in enumerate(sensors[:_MOST_BDF_SENSORS])}
    lost = {
        "each cell's voltage": log.cells > 1,
        "soc_ref": log.soc_ref is not None,
        "bleed currents": log.bleed_a is not None,
        f"temperatures past the first {_MOST_BDF_SENSORS}": len(sensors) > _MOST_BDF_SENSORS,
    }
    return columns, [what for what, is_lost in lost.items() if is_lost]
