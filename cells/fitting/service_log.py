"""An ordinary log of a cell or of a pack, as the fit takes it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from cells.cell import Cell
from cells.differences import EVERY_S, FEWEST_CELLS, Differences, Estimates
from cells.fitting import placing, stretches
from cells.fitting.lab_test import LabTest, TooShortError, Trial, held
from cells.support.arrays import Floats
from cells.support.errors import InputError

_CELL_V = (1.0, 5.0)  # outside this, a reading is a fault of the logger's
_WILD_C = 60.0
_MOST_COMPARISONS = 5000


class Recording(Protocol):
    """A `hal.Log` or a `LabTest`."""

    @property
    def name(self) -> str: ...
    @property
    def time_s(self) -> Floats: ...
    @property
    def current_a(self) -> Floats: ...
    @property
    def voltage_v(self) -> Floats: ...
    @property
    def temperature_c(self) -> Floats | None: ...


@dataclass(frozen=True)
class ServiceLog:
    typical: Trial  # of the median cell, with no SOC
    voltages_v: Floats  # (samples, cells)
    bleed_a: Floats  # likewise
    parallel: int
    measures_each_cell: bool

    @classmethod
    def of(cls, log: Recording, parallel: int | None) -> Self:
        parallel = parallel or getattr(log, "parallel", None) or 1
        voltages_v = _columns(log.voltage_v)
        readings_v = voltages_v[np.isfinite(voltages_v)]
        if len(readings_v) and not _CELL_V[0] < (usual_v := np.median(readings_v)) < _CELL_V[1]:
            raise InputError(
                f"{log.name} runs at about {usual_v:.3g} V, which is not one cell's. A fit needs each cell's voltage."
            )
        voltages_v = np.where((_CELL_V[0] < voltages_v) & (voltages_v < _CELL_V[1]), voltages_v, np.nan)
        bleed_a = getattr(log, "bleed_a", None)
        bleed_a = np.zeros(voltages_v.shape) if bleed_a is None else np.nan_to_num(bleed_a) / parallel
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for a row with no reading
            voltage_v = np.nanmedian(voltages_v, axis=1)
            temperature_c = None if log.temperature_c is None else np.nanmedian(_columns(log.temperature_c), axis=1)
        if temperature_c is not None:
            temperature_c[np.abs(temperature_c - 20) > _WILD_C] = np.nan
        current_a = np.array(log.current_a, dtype=float) / parallel
        if current_a.shape == voltage_v.shape:
            current_a = _held_briefly(current_a + np.median(bleed_a, axis=1))
        typical = Trial.of(LabTest(log.name, log.time_s, current_a, voltage_v, temperature_c))
        return cls(typical, voltages_v, bleed_a, parallel, getattr(log, "measures_each_cell", True))


def usable_logs(logs: Sequence[Recording], parallel: int | None) -> tuple[list[ServiceLog], tuple[str, ...]]:
    """And a warning for each that is too short, as a monitor's is between two quick restarts."""
    usable, too_short = [], []
    for log in logs:
        try:
            usable.append(ServiceLog.of(log, parallel))
        except TooShortError as error:
            too_short.append(error)
    if too_short and not usable:
        raise too_short[0]
    return usable, tuple(f"{error} It is left out." for error in too_short)


def _columns(values: Any) -> Floats:
    return np.array(values, dtype=float).reshape(len(values), -1) if len(values) else np.empty((0, 1))


def _held_briefly(current_a: Floats) -> Floats:
    """Many a board sends the current and the voltages in turn, so a few rows without one still count."""
    known = np.isfinite(current_a)
    since = np.arange(len(known)) - np.maximum.accumulate(np.where(known, np.arange(len(known)), -np.inf))
    return np.where(since <= 3, held(current_a, np.nan), np.nan)


def compare_cells(cell: Cell, logs: Sequence[ServiceLog], placed: Sequence[Trial]) -> Estimates | None:
    """How each cell differs from the fitted one, in the logs that hold as many as the largest does."""
    if (series := max(log.voltages_v.shape[1] * log.measures_each_cell for log in logs)) < FEWEST_CELLS:
        return None
    differences, start_s = Differences(cell, series), 0.0
    every_s = max(EVERY_S, sum(np.ptp(each.time_s) for each in placed) / _MOST_COMPARISONS)
    for log, typical in zip(logs, placed, strict=True):
        voltages_v = np.column_stack([_held_briefly(each) for each in log.voltages_v.T])
        rows = np.flatnonzero(np.isfinite(voltages_v).all(axis=1) & np.isfinite(typical.voltage_v))
        if log.voltages_v.shape[1] != series or not log.measures_each_cell or not len(rows):
            continue
        rows, time_s = rows[np.unique(typical.time_s[rows] // every_s, return_index=True)[1]], typical.time_s
        soc, temperature_c = typical.soc[rows], typical.temperature_c[rows]
        source_v, drop_v = placing.responses_v(
            cell, stretches.states(cell, typical)[rows], soc, typical.current_a[rows], temperature_c
        )
        off_ocv_v = source_v - drop_v - cell.terminal_v(cell.rested_state(soc), 0.0, temperature_c)[0]
        bled = np.cumsum(log.bleed_a * np.diff(time_s, append=time_s[-1])[:, None], axis=0) / 3600 / cell.capacity_ah
        for k, row in enumerate(rows):
            differences.take(
                start_s + time_s[row] - time_s[0], soc[k], voltages_v[row] - off_ocv_v[k], drop_v[k], bled[row]
            )
        start_s += np.ptp(time_s) + every_s
    return differences.estimates()
