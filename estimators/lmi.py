"""Designs an observer's gain by a linear matrix inequality. docs/papers.md says how it departs from the paper."""

from functools import lru_cache

import numpy as np

from cells.diffusion import Sphere
from cells.support.arrays import Floats
from cells.support.errors import InputError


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
        conditions = [drift - 2 * surface.T @ surface << 0, lyapunov >> size * np.eye(count)]
        problem = cvxpy.Problem(cvxpy.Maximize(size), conditions)
    else:
        product = cvxpy.Variable((count, 1))  # P times the gain
        pull = product @ surface + surface.T @ product.T
        conditions = [drift - slope_v / least_v * pull << 0 for slope_v in slopes_v]
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(product)), [*conditions, lyapunov >> np.eye(count)])
    try:
        problem.solve(solver=cvxpy.CLARABEL)
    except cvxpy.SolverError:
        lyapunov.value = None
    if lyapunov.value is None or np.linalg.eigvalsh(lyapunov.value)[0] < 1e-7:
        raise InputError(
            f"no gain makes an error settle in {4 / decay_per_s:g} s with {count} nodes. "
            "Give a longer settling_s, or fewer nodes."
        )
    if by_slope:
        matrix = lyapunov.value * least_v**2 / decay_per_s
        return np.linalg.solve(matrix, surface[0]), matrix
    return np.linalg.solve(lyapunov.value, np.ravel(product.value)) * decay_per_s / least_v, lyapunov.value
