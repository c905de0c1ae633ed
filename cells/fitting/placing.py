"""A coarse search for the capacity and for each stretch's SOC, which finds the right valley of a fit to logs."""

from itertools import product
from typing import NamedTuple

import numpy as np

from cells.cell import Cell
from cells.fitting.stretches import Stretches
from cells.support.arrays import Floats

_STARTS = np.linspace(-0.02, 1.02, 105)
_ERROR_V, _DROP_ERROR = 0.025, 0.25
_DROPS = np.array([1.0, 0.5, 1.8])
_WILD = 15.0  # standard deviations
_LEAST_DROP, _MOST_DROP = 0.15, 8.0
_MOST_STEP_COST, _MOST_GAP_COST = 40.0, 6.0


class Placing(NamedTuple):
    cost: float  # for each independent reading
    capacity_ah: float
    resistance: float  # as a factor on the cell file's
    start_soc: Floats  # of each stretch


def responses_v(
    cell: Cell, states: Floats, soc: Floats, current_a: Floats, temperature_c: Floats
) -> tuple[Floats, Floats]:
    """The voltage that a rest would end at, and the drop below that."""
    states = np.column_stack([soc, states[:, 1:]])
    rested = states * (1 - cell.compile().needs_current)
    source_v = cell.terminal_v(rested, 0.0, temperature_c)[0]
    return source_v, source_v - cell.terminal_v(states, current_a, temperature_c)[0]


def place(cell: Cell, stretches: Stretches, capacities_ah: Floats) -> Placing:
    """The best of these capacities."""
    seen, socs = stretches.readings, np.linspace(-0.1, 1.1, 241)
    middle = np.full(len(seen.row), 0.5)
    source_v, drop_v = responses_v(cell, seen.states, middle, seen.current_a, seen.temperature_c)
    # Beyond the ends there is no cell, so the curve is made to climb a wall.
    curve_v = cell.ocv_v(socs) + 10 * (socs - socs.clip(-0.01, 1.01))
    spread_v = cell.model_error.ocv_v.on_grid(socs, 25.0)[0] + 0.007 * np.abs(np.gradient(cell.ocv_v(socs), socs))
    hysteresis_v, step_resistance = (
        source_v - cell.ocv_v(middle, seen.temperature_c),
        _step_resistance(stretches, drop_v),
    )
    firsts = np.searchsorted(seen.stretch, np.arange(len(stretches.log) + 1))
    found = []
    # Steps show only the fast part of the drop, and the slow part may not be in proportion.
    for capacity_ah, resistance in product(capacities_ah, step_resistance * _DROPS):
        soc = _STARTS - seen.drawn_ah[:, None] / capacity_ah
        at = np.rint((soc + 0.1) * 200).astype(int).clip(0, 240)
        miss_v = (seen.voltage_v - hysteresis_v + resistance * drop_v)[:, None] - curve_v[at]
        variance_v2 = (_ERROR_V**2 + (_DROP_ERROR * resistance * drop_v) ** 2)[:, None] + spread_v[at] ** 2
        # Linear in a large miss, or the long plateau of LFP would outvote its ends.
        costs = 2 * np.sqrt(1 + np.minimum(miss_v**2 / variance_v2, _WILD**2)) - 2
        costs += 0.1 * np.log(variance_v2 / variance_v2.min(axis=1, keepdims=True))
        so_far = np.vstack([0 * _STARTS, np.cumsum(seen.weight[:, None] * costs, axis=0)])
        cost, starts = _cheapest_path(0.2 * np.diff(so_far[firsts], axis=0), stretches, capacity_ah)
        cost += 2 * np.log1p((np.log(capacity_ah / cell.capacity_ah) / 0.1) ** 2)
        found.append(Placing(5 * cost / max(seen.weight.sum(), 1.0), float(capacity_ah), step_resistance, starts))
    return min(found, key=lambda each: each.cost)


def _step_resistance(stretches: Stretches, drop_v: Floats) -> float:
    """From neighbouring readings, between which the SOC hardly moves."""
    seen = stretches.readings
    expected_v, measured_v = np.diff(drop_v), -np.diff(seen.voltage_v)
    steps = (np.diff(seen.stretch) == 0) & (np.abs(expected_v) > 0.3 * np.abs(drop_v).mean() + 0.002)
    ratios = np.r_[1.0, 1.0, measured_v[steps] / expected_v[steps]]
    return float(np.clip(np.median(ratios), _LEAST_DROP, _MOST_DROP))


def _cheapest_path(costs: Floats, stretches: Stretches, capacity_ah: float) -> tuple[float, Floats]:
    """Viterbi's algorithm: each stretch starts near where the last one ended, unless it begins another log."""
    total, origins, steps = costs[0], [], _STARTS[:, None] - _STARTS
    for k in range(1, len(costs)):
        std = 0.008 + 0.005 * stretches.hours[k - 1] + stretches.doubt_ah[k - 1] / capacity_ah
        most = (stretches.log[k] == stretches.log[k - 1]) * (
            _MOST_GAP_COST if stretches.after_gap[k] else _MOST_STEP_COST
        )
        paths = total + np.minimum(0.5 * ((steps + stretches.drawn_ah[k - 1] / capacity_ah) / std) ** 2, most)
        origins.append(paths.argmin(axis=1))
        total = paths.min(axis=1) + costs[k]
    path = [int(total.argmin())]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    return float(total.min()), _STARTS[path[::-1]]
