"""Checks what callers pass to `step` and `run`, and gives it the one shape that kernels take."""

import math
from typing import Any

import numpy as np

from cells.support import units
from cells.support.arrays import Floats
from cells.support.errors import InputError


def interval_s(dt_s: float) -> float:
    if not 0 <= dt_s < math.inf:
        raise InputError(f"dt_s must be a finite time from 0 up, not {dt_s!r}.")
    return dt_s


def intervals_s(time_s: Any) -> Floats:
    times = _floats("time_s", time_s)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError("time_s must be a 1-D array of finite times.")
    dt_s = np.diff(times, prepend=times[:1])
    if len(back := np.flatnonzero(dt_s < 0)):
        raise InputError(f"time_s runs backwards at index {back[0]}, to {times[back[0]]:g} s.")
    return dt_s


def one_sample(name: str, values: Any, n_cells: int, shared: bool) -> Floats:
    """As (1, n_cells), or (1, 1) for a `shared` value that all cells have in common."""
    row = _floats(name, values)
    if row.ndim > 1 or not (row.size == n_cells or (shared and row.size == 1)):
        raise InputError(f"{name} must be {'one value, or ' * shared}{n_cells} for {n_cells} cells, not {row.shape}.")
    return row.reshape(1, -1)


def fill(row: Floats, name: str, values: Any, shared: bool) -> None:
    """Write one sample into a (1, n_cells) row. The usual forms skip the checks that they cannot fail."""
    n_cells = row.size
    if isinstance(values, float) and (shared or n_cells == 1):
        row.fill(values)
    elif type(values) is np.ndarray and values.shape == (n_cells,) and values.dtype.kind == "f":
        row[0] = values
    else:
        row[:] = one_sample(name, values, n_cells, shared)


def many_samples(name: str, values: Any, samples: int, n_cells: int, shared: bool) -> Floats:
    """As (samples, n_cells), or (samples, 1) for a `shared` value that all cells have in common."""
    table = _floats(name, values)
    shape = table.shape
    if table.ndim == 0 and shared:
        return np.full((samples, 1), table)
    if table.ndim == 1:
        table = table[:, None]
    if table.shape not in ((samples, n_cells), (samples, 1 if shared else n_cells)):
        raise InputError(f"{name} must have a row for each of {samples} times and {n_cells} columns, not {shape}.")
    return table


def first_guess(initial_soc: Any, n_cells: int) -> Floats:
    """One guess for each cell, NaN where there is none."""
    if initial_soc is None:
        return np.full(n_cells, np.nan)
    guesses = [units.fraction(guess) for guess in np.array(initial_soc, dtype=object).ravel()]
    if len(guesses) not in (1, n_cells):
        raise InputError(f"initial_soc must be one value, or {n_cells} for {n_cells} cells, not {len(guesses)}.")
    return np.resize(guesses, n_cells)


def _floats(name: str, values: Any) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64, order="C")  # None becomes NaN
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}.") from None
    # To numba a read-only array is another type, and would cost another compilation.
    return array if array.flags.writeable else array.copy()
