"""Cuts ordinary logs into stretches, in each of which the counted charge can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cells.cell import Cell
from cells.fitting.lab_test import Trial
from cells.fitting.soc_scale import stored_charge_drawn_ah
from cells.support.arrays import Flags, Floats, Ints

_SHORTEST_GAP_S, _GAP_INTERVALS = 600.0, 5.0
_LONGEST_S, _MOST_DOUBT = 3 * 3600.0, 0.003  # of one stretch; the doubt is in its count, as an SOC
_SETTLES_S = 400.0  # after a start under load, whose past is unknown
_LOAD_LASTS_S = 10.0
_RESTING_C = 0.04
# So much travel of the SOC, or so long a time, gives one reading whose error is its own.
_READING_SOC, _READING_S = 0.005, 1800.0


@dataclass(frozen=True)
class Readings:
    """A sample of the logs' rows, in order. Each array is (rows,) unless it says otherwise."""

    log: Ints
    row: Ints  # in its log
    stretch: Ints
    voltage_v: Floats
    temperature_c: Floats
    drawn_ah: Floats  # since its stretch began
    hours: Floats  # likewise, in which the current was measured
    weight: Floats  # how many independent readings it stands for
    states: Floats  # (rows, states): the model's
    current_a: Floats


@dataclass(frozen=True)
class Stretches:
    """Each array is (stretches,)."""

    readings: Readings
    logs: tuple[Trial, ...]  # with no current in their gaps
    log: Ints
    first_row: Ints
    drawn_ah: Floats  # until the next one begins
    hours: Floats
    doubt_ah: Floats  # the standard deviation of that charge
    after_gap: Flags


def cut(cell: Cell, logs: Sequence[Trial], most_rows: int) -> Stretches:
    """The cell gives the size, and the time constants of the states."""
    parked = [_parked_in_gaps(log, cell.capacity_ah) for log in logs]
    weights = [_weights(log, gaps, cell.capacity_ah) for log, gaps in parked]
    # Each row's chance of being taken goes by its weight, so that a long rest costs little.
    per_weight = most_rows / max(sum(map(np.sum, weights)), 1e-9)
    readings, stretches, count = [], [], 0
    for number, ((log, gaps), weight) in enumerate(zip(parked, weights, strict=True)):
        hours = np.r_[0, np.cumsum(np.diff(log.time_s) * ~gaps)] / 3600
        doubt_ah2, drawn_ah = _count_variance_ah2(log, gaps), stored_charge_drawn_ah(log, cell.coulombic_efficiency)
        firsts = np.array(list(_first_rows(log.time_s, gaps, doubt_ah2 / cell.capacity_ah**2)))
        chance = np.minimum(weight * per_weight, 1)
        rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        own = np.searchsorted(firsts, rows, side="right") - 1
        where = np.full(len(rows), number), rows, count + own
        since = (each[rows] - each[firsts[own]] for each in (drawn_ah, hours))
        measured = log.voltage_v[rows], log.temperature_c[rows]
        readings.append(
            (*where, *measured, *since, weight[rows] / chance[rows], states(cell, log)[rows], log.current_a[rows])
        )
        drawn, spans, variances = (np.diff(each[np.r_[firsts, -1]]) for each in (drawn_ah, hours, doubt_ah2))
        stretches.append(
            (np.full(len(firsts), number), firsts, drawn, spans, np.sqrt(variances), np.r_[False, gaps][firsts])
        )
        count += len(firsts)
    return Stretches(
        Readings(*map(np.concatenate, zip(*readings, strict=True))),
        tuple(log for log, _ in parked),
        *map(np.concatenate, zip(*stretches, strict=True)),
    )


def states(cell: Cell, log: Trial) -> Floats:
    """The model's relaxing states and hysteresis, which do not depend on the SOC."""
    from cells.kernels.solve import simulate

    start = cell.rested_state(0.5)
    if cell.circuit and cell.circuit.hysteresis:  # a cell gets full by charging
        start[-1] = float(log.voltage_v[np.isfinite(log.voltage_v)][0] > cell.ocv_v(0.9))
    return simulate(cell.compile(), start, log.time_s, log.current_a, log.temperature_c)[0]


def _parked_in_gaps(log: Trial, size_ah: float) -> tuple[Trial, Flags]:
    """The log with no current in its gaps, and whether each interval is one."""
    dt_s, current_a = np.diff(log.time_s), log.current_a.copy()
    long = dt_s > max(_SHORTEST_GAP_S, _GAP_INTERVALS * float(np.median(dt_s)))
    same = np.abs(np.diff(current_a)) < 0.1 * np.abs(current_a[:-1])
    gaps = long & ~(same & (np.abs(current_a[:-1]) * dt_s / 3600 < 0.1 * size_ah))  # or a slow test, logged by voltage
    current_a[:-1][gaps] = 0.0
    return replace(log, current_a=current_a, voltage_v=np.where(np.r_[gaps, False], np.nan, log.voltage_v)), gaps


def _weights(log: Trial, gaps: Flags, size_ah: float) -> Floats:
    from scipy.ndimage import uniform_filter1d

    measured = np.isfinite(log.voltage_v)
    dt_s = np.diff(log.time_s) * ~gaps
    # Smoothed, or a drive's peaks would get all the weight.
    rate = uniform_filter1d(np.abs(log.current_a[:-1]), 1 + int(60 / max(np.median(dt_s), 0.06))) / size_ah
    so_far = np.r_[0, np.cumsum(dt_s * (np.abs(rate) / 3600 / _READING_SOC + 1 / _READING_S))]
    weight = np.zeros(len(measured))
    weight[measured] = np.minimum(np.diff(so_far[measured], prepend=-0.5), 1)
    for first, end in pairwise(np.r_[0, 1 + np.flatnonzero(gaps), len(weight)]):
        if abs(log.current_a[first]) > _RESTING_C * size_ah:
            weight[first:end] *= 0.1 + 0.9 * np.minimum((log.time_s[first:end] - log.time_s[first]) / _SETTLES_S, 1)
    return weight


def _count_variance_ah2(log: Trial, gaps: Flags) -> Floats:
    """So far, for what the current did between its samples."""
    dt_s = np.diff(log.time_s) * ~gaps
    unseen_a = 0.4 * np.diff(log.current_a) * dt_s / (dt_s + _LOAD_LASTS_S)
    return np.cumsum(np.r_[0, unseen_a * dt_s / 3600] ** 2)


def _first_rows(time_s: Floats, gaps: Flags, variance: Floats) -> Iterator[int]:
    row, after_gaps = 0, np.r_[1 + np.flatnonzero(gaps), len(time_s)]
    while row < len(time_s):
        yield row
        by_time = np.searchsorted(time_s, time_s[row] + _LONGEST_S)
        by_doubt = np.searchsorted(variance, variance[row] + _MOST_DOUBT**2)
        # Not so short that a week of poor samples would make thousands.
        by_doubt = max(by_doubt, np.searchsorted(time_s, time_s[row] + max(np.ptp(time_s[[0, -1]]) / 150, 600)))
        row = int(max(min(by_time, by_doubt, after_gaps[after_gaps > row][0]), row + 1))
