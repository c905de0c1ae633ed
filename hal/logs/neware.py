"""Neware's binary .nda and .ndax files, through the library NewareNDA."""

import logging
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from cells.support.errors import InputError
from hal.logs.layout import Layout
from hal.logs.options import ReadOptions
from hal.logs.table import Table, reading, whole

NEWARE = "Neware binary file"


def read_neware(path: Path, suffix: str, options: ReadOptions) -> Table:
    try:
        import NewareNDA
    except ImportError:
        raise InputError("it is a Neware binary file. Install bms-emulator with its neware extra to read it.") from None
    logging.getLogger("newarenda").addHandler(logging.NullHandler())
    with reading("a Neware file"), tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(path, Path(folder, f"log{suffix}"))  # the library goes by the name
        found = NewareNDA.read(str(copy), software_cycle_number=False, log_level="CRITICAL")
        step_s, stamps = found["Time"].to_numpy(float), found["Timestamp"]
        dated_s, starts = (
            (stamps - stamps.iloc[0]).dt.total_seconds().to_numpy(),
            np.diff(found["Step"].to_numpy()) != 0,
        )
        # Its time starts again with each step. Its dates are in whole seconds, but show any pause.
        steps_s, by_date_s = np.where(starts, step_s[1:], np.diff(step_s)), np.diff(dated_s)
        steps_s = np.where((steps_s < 0) | (by_date_s > steps_s + 2), np.maximum(by_date_s, 0), steps_s)
        columns = {
            "Test time (s)": np.r_[0, np.cumsum(steps_s)].round(3),
            "Current (mA)": found["Current(mA)"].to_numpy(float),
            "Voltage (V)": found["Voltage"].to_numpy(float).round(6),
            **{name: found[name].to_numpy(float) for name in found if name.endswith("Capacity(mAh)")},
            **{
                f"{name} (C)": found[name].to_numpy(float) for name in found if name[:1] == "T" and name[1:].isdecimal()
            },
        }
    return Table(NEWARE, Layout.of(list(columns), options), whole([(pl.DataFrame(columns), 1)]), NEWARE)
