"""Designs an observer's gain by a linear matrix inequality. docs/papers.md says how it departs from the paper."""

import warnings
from functools import lru_cache

import numpy as np

from cells.diffusion import Sphere
from cells.support.arrays import Floats
from cells.support.errors import InputError


def _proves(lyapunov: Floats, margins: list[Floats]) -> bool:
    """Whether P is positive, and each inequality holds to within 1 % of the decay rate."""
    return bool(all(np.linalg.eigvalsh(each)[0] > 0 for each in [lyapunov, *(m + 0.02 * lyapunov for m in margins)]))


@lru_cache(maxsize=64)
def design(sphere: Sphere, slopes_v: tuple[float, float], decay_per_s: float, by_slope: bool) -> tuple[Floats, Floats]:
    """The smallest gain that makes the error decay at this rate, and the Lyapunov matrix P that proves it.

    It holds for any slope of the voltage in the surface concentration between `slopes_v`. With `by_slope`, which is
    Observer II, the gain is to be multiplied by that slope.
    """
    import cvxpy

    # The solver wants numbers near one, so time is in units of the decay, and slopes in those of the least.
    least_v, count = slopes_v[0], sphere.nodes
    shifted, surface = sphere.matrix / decay_per_s + np.eye(count), np.eye(count)[-1:]
    lyapunov, size = cvxpy.Variable((count, count), symmetric=True), cvxpy.Variable()
    drift = shifted.T @ lyapunov + lyapunov @ shifted
    if by_slope:
        conditions = [drift - 2 * surface.T @ surface << 0]
        problem = cvxpy.Problem(cvxpy.Maximize(size), [*conditions, lyapunov >> size * np.eye(count)])
    else:
        product = cvxpy.Variable((count, 1))  # P times the gain
        pull = product @ surface + surface.T @ product.T
        conditions = [drift - slope_v / least_v * pull << 0 for slope_v in slopes_v]
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(product)), [*conditions, lyapunov >> np.eye(count)])
    try:
        with warnings.catch_warnings(action="ignore"):  # of accuracy, which is checked below
            problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError:
        lyapunov.value = None
    if lyapunov.value is None or not _proves(lyapunov.value, [each.args[0].value for each in conditions]):
        raise InputError(
            f"no gain was found for {count} nodes and slopes of {slopes_v[0]:.3g} to {slopes_v[1]:.3g} V. "
            "Give a longer settling_s, a narrower soc_range, or fewer nodes."
        )
    if by_slope:
        matrix = lyapunov.value * least_v**2 / decay_per_s
        return np.linalg.solve(matrix, surface[0]), matrix
    return np.linalg.solve(lyapunov.value, np.ravel(product.value)) * decay_per_s / least_v, lyapunov.value
