"""The linear part of the fit. Once time constants and rates are chosen, voltage is linear in every table's values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cells.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Term:
    """A table to fit. Its value at each sample, times `drive`, is its share of the voltage."""

    drive: Floats
    soc_knots: Floats
    temperature_knots_c: Floats
    lowest: float  # a bound on the values
    typical: float  # a change of this size from knot to knot is penalised like a voltage error
    shrink: float = 0.0  # how strongly the values are also drawn to zero


@dataclass(frozen=True)
class Samples:
    soc: Floats
    temperature_c: Floats
    target_v: Floats
    weight: Floats  # sums to one


# The weight of roughness against mean square voltage error. Too little, and tables follow the noise.
_ROUGHNESS_V = 0.5e-3


def solve(terms: Sequence[Term], samples: Samples) -> tuple[list[Floats], Floats]:
    """Smoothed, bounded least squares. Returns each table as (temperature, SOC), and the residual voltages."""
    from scipy import linalg, optimize, sparse

    shapes = [(len(term.temperature_knots_c), len(term.soc_knots)) for term in terms]
    sizes = [rows * columns for rows, columns in shapes]
    design = sparse.hstack([_design(term, samples) for term in terms], format="csr")
    weighted = design.T.multiply(samples.weight).tocsr()
    penalty = linalg.block_diag(*(_penalty(shape, term.shrink) for shape, term in zip(shapes, terms, strict=True)))
    factor = linalg.cholesky((weighted @ design).toarray() + _ROUGHNESS_V**2 * penalty)
    target = linalg.solve_triangular(factor, weighted @ samples.target_v, trans="T")
    lowest = np.repeat([term.lowest / term.typical for term in terms], sizes)
    values = optimize.lsq_linear(factor, target, bounds=(lowest, np.inf), method="bvls").x
    parts = np.split(np.maximum(values, lowest), np.cumsum(sizes)[:-1])
    tables = [term.typical * part.reshape(shape) for term, part, shape in zip(terms, parts, shapes, strict=True)]
    return tables, samples.target_v - design @ values


def _design(term: Term, samples: Samples) -> object:
    from scipy import sparse

    rows, warmth = _neighbours(term.temperature_knots_c, samples.temperature_c)
    columns, fullness = _neighbours(term.soc_knots, samples.soc)
    index = rows[:, :, None] * len(term.soc_knots) + columns[:, None, :]
    share = (term.typical * term.drive)[:, None, None] * warmth[:, :, None] * fullness[:, None, :]
    count = len(term.drive)
    return sparse.csr_array(
        (share.ravel(), index.ravel(), np.arange(count + 1) * index[0].size),
        shape=(count, len(term.temperature_knots_c) * len(term.soc_knots)),
    )


def _neighbours(knots: Floats, values: Floats) -> tuple[Ints, Floats]:
    """For each value, the knots around it and their weights in a linear interpolation."""
    if len(knots) == 1:
        return np.zeros((len(values), 1), dtype=np.int64), np.ones((len(values), 1))
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(np.int64), len(knots) - 2)
    return np.column_stack([below, below + 1]), np.column_stack([below + 1 - position, position - below])


def _penalty(shape: tuple[int, int], shrink: float) -> Floats:
    rows, columns = np.eye(shape[0]), np.eye(shape[1])
    steps = np.vstack([np.kron(rows, np.diff(columns, axis=0)), np.kron(np.diff(rows, axis=0), columns)])
    # The small constant keeps a table that no sample touches solvable.
    return np.asarray((steps.T @ steps + (shrink + 1e-6) * np.eye(steps.shape[1])) / shape[0])
