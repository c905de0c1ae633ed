"""The linear part of the fit. Once time constants and rates are chosen, voltage is linear in every table's values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cells.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Term:
    """A table to fit. Its value at each sample, times that sample's drive, is its share of the voltage."""

    soc_knots: Floats
    temperature_knots_c: Floats
    lowest: float  # a bound on the values
    typical: float  # a change of this size from knot to knot is penalised like a voltage error
    shrink: float = 0.0  # how strongly the values are also drawn to zero

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.temperature_knots_c), len(self.soc_knots)


@dataclass(frozen=True)
class Samples:
    soc: Floats
    temperature_c: Floats
    drives: Floats  # a column for each term
    target_v: Floats
    weight: Floats


# The weight of roughness against mean square voltage error. Too little, and tables follow the noise.
_ROUGHNESS_V = 0.5e-3


class Regression:
    """Smoothed, bounded least squares on groups of samples, any of which can be left out at little cost."""

    def __init__(self, terms: Sequence[Term], groups: Sequence[Samples]) -> None:
        from scipy import linalg

        self._terms, self._groups = terms, groups
        self._designs = [_design(terms, group) for group in groups]
        self._sums = []
        for design, group in zip(self._designs, groups, strict=True):
            weighted = design.T.multiply(group.weight).tocsr()
            self._sums.append(((weighted @ design).toarray(), weighted @ group.target_v))
        self._penalty = _ROUGHNESS_V**2 * linalg.block_diag(*map(_penalty, terms))
        self._sizes = [rows * columns for rows, columns in (term.shape for term in terms)]

    def solve(self, without: int | None = None) -> list[Floats]:
        """Each table, as (temperature, SOC)."""
        from scipy import linalg, optimize

        kept = [number for number in range(len(self._groups)) if number != without]
        total = sum(self._groups[number].weight.sum() for number in kept)
        squares, products = (sum(self._sums[number][part] for number in kept) / total for part in range(2))
        factor = linalg.cholesky(squares + self._penalty)
        lowest = np.repeat([term.lowest / term.typical for term in self._terms], self._sizes)
        target = linalg.solve_triangular(factor, products, trans="T") - factor @ lowest
        values = lowest + optimize.nnls(factor, target, maxiter=50 * len(target))[0]
        parts = np.split(values, np.cumsum(self._sizes)[:-1])
        return [term.typical * part.reshape(term.shape) for term, part in zip(self._terms, parts, strict=True)]

    def residuals_v(self, tables: Sequence[Floats]) -> list[Floats]:
        values = np.concatenate([table.ravel() / term.typical for table, term in zip(tables, self._terms, strict=True)])
        return [group.target_v - design @ values for group, design in zip(self._groups, self._designs, strict=True)]


def _design(terms: Sequence[Term], samples: Samples) -> Any:
    from scipy import sparse

    indices, shares, first = [], [], 0
    for term, drive in zip(terms, samples.drives.T, strict=True):
        index, share = spread_on_grid(term.soc_knots, term.temperature_knots_c, samples.soc, samples.temperature_c)
        indices.append(first + index)
        shares.append(term.typical * drive[:, None] * share)
        first += term.shape[0] * term.shape[1]
    index, count = np.hstack(indices), len(samples.soc)
    return sparse.csr_array(
        (np.hstack(shares).ravel(), index.ravel(), np.arange(count + 1) * index.shape[1]), (count, first)
    )


def spread_on_grid(
    soc_knots: Floats, temperature_knots_c: Floats, soc: Floats, temperature_c: Floats
) -> tuple[Ints, Floats]:
    """For each sample, the places in a flattened table that it lies between, and their weights."""
    rows, warmth = _neighbours(temperature_knots_c, temperature_c)
    columns, fullness = _neighbours(soc_knots, soc)
    shape = len(soc), rows.shape[1] * columns.shape[1]
    index = rows[:, :, None] * len(soc_knots) + columns[:, None, :]
    return index.reshape(shape), (warmth[:, :, None] * fullness[:, None, :]).reshape(shape)


def _neighbours(knots: Floats, values: Floats) -> tuple[Ints, Floats]:
    if len(knots) == 1:
        return np.zeros((len(values), 1), dtype=np.int64), np.ones((len(values), 1))
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(np.int64), len(knots) - 2)
    return np.column_stack([below, below + 1]), np.column_stack([below + 1 - position, position - below])


def _penalty(term: Term) -> Floats:
    rows, columns = np.eye(term.shape[0]), np.eye(term.shape[1])
    along, across = np.kron(rows, np.diff(columns, axis=0)), np.kron(np.diff(rows, axis=0), columns)
    # The small constant keeps a table that no sample touches solvable.
    pull = (term.shrink + 1e-6) * np.eye(along.shape[1])
    return np.asarray((along.T @ along + across.T @ across + pull) / term.shape[0])
