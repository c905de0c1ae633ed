"""Finds why logs do not fit a cell file, by trying the usual mistakes on them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from cells.cell import Cell
from cells.fitting import placing, stretches
from cells.fitting.lab_test import Trial
from cells.template import Rating

_ROWS = 600
_WORN_OR_NEW, _NEAR = np.geomspace(0.6, 1.25, 16), np.geomspace(0.88, 1.13, 5)
_SIZES = 1.35 ** np.r_[-15:-1, 1:18]
_LEAST_MOVED = 0.02  # of a capacity, to suggest it. Or a sensor's noise at rest would pass for a small cell's load
_POOR, _BETTER = 0.6, 0.8  # a cost, and the fraction of it that an explanation must get under
_LFP_BELOW_V, _HIGHEST_LFP_V = 3.45, 3.68  # at half charge, and at any time


class Cause(NamedTuple):
    kind: Literal["sign", "size", "chemistry"]
    chemistry: str  # that fits
    size: float  # the capacity that fits, over the cell file's

    def advice(self, cell: Cell, parallel: int, fitting: bool = False) -> str:
        """The cause, and what to try in a run, or else in `bms fit`."""
        if self.kind == "sign":
            return (
                "The likely cause is the current's sign. For a log, try --positive charge, or else --positive "
                "discharge. A bench must report a discharge as positive."
            )
        capacity_ah = float(f"{self.size * cell.capacity_ah:.{2 if self.kind == 'size' else 3}g}")
        other = f"--cell {self.chemistry}:{capacity_ah:g}Ah"
        if self.kind == "chemistry":
            other = f'chemistry = "{self.chemistry}" in the datasheet' if fitting else other
            return f"The likely cause is the chemistry, since the voltages are those of {self.chemistry}. Try {other}."
        other = f"capacity_ah = {capacity_ah:g} in the datasheet" if fitting else other
        if (count := round(self.size * parallel)) not in (0, parallel):
            other = f"--parallel {count}, or {other}"
        return (
            f"The likely cause is the capacity or the parallel count. Each group seems to hold about "
            f"{capacity_ah * parallel:g} Ah, not {cell.capacity_ah * parallel:.3g}. Try {other}."
        )


def likely_cause(cell: Cell, logs: Sequence[Trial]) -> Cause | None:
    """None if the logs fit, or if no one mistake explains why they do not."""
    if (cost := _place(cell, logs, 1.0, _WORN_OR_NEW).cost) < _POOR:
        return None
    least, cause = min(_tried(cell, logs), key=lambda found: found[0])
    return cause if least < _BETTER * cost else None


def _tried(cell: Cell, logs: Sequence[Trial]) -> Iterator[tuple[float, Cause]]:
    own, other = ("lfp", "li-ion") if cell.ocv_v(0.5) < _LFP_BELOW_V else ("li-ion", "lfp")
    yield _place(cell, logs, -1.0, _WORN_OR_NEW).cost, Cause("sign", own, 1.0)
    if (np.nanpercentile(np.concatenate([log.voltage_v for log in logs]), 95) < _HIGHEST_LFP_V) == (other == "lfp"):
        typical = Rating(chemistry=other, capacity_ah=cell.capacity_ah).cell()
        yield _place(typical, logs, 1.0, _WORN_OR_NEW).cost, Cause("chemistry", other, 1.0)
    moved_ah = sum(np.abs(np.diff(log.drawn_ah)).sum() for log in logs)
    for size in _SIZES[_LEAST_MOVED * cell.capacity_ah * _SIZES <= moved_ah]:
        placed = _place(cell, logs, 1 / size, _NEAR)
        # A wrong size scales the voltage drop too. It is tried in many ways, so it must win by a margin.
        cost = 1.2 * placed.cost + 0.1 * np.log(placed.resistance) ** 2
        yield cost, Cause("size", own, size * placed.capacity_ah / cell.capacity_ah)


def _place(cell: Cell, logs: Sequence[Trial], gain: float, capacities: np.ndarray) -> placing.Placing:
    scaled = [replace(log, current_a=gain * log.current_a) for log in logs]
    return placing.place(cell, stretches.cut(cell, scaled, _ROWS), capacities * cell.capacity_ah)
