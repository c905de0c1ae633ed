"""Fits six parameters of a single-particle cell by least squares, as Dey, Ayalew and Pisu do."""

from collections.abc import Sequence

import numpy as np

from cells.cell import Cell
from cells.fitting.lab_test import Trial
from cells.fitting.slow_test import SlowTest
from cells.fitting.soc_scale import own_capacity_ah
from cells.particles import Particles
from cells.support.arrays import Floats, rounded
from cells.support.errors import InputError
from cells.table import Table

_SLOW_TEST_WEIGHT = 0.2
_WIDEST_LOG = np.log(1000)


def fit_particles(start: Cell, slow: SlowTest, trials: Sequence[Trial], capacity_ah: float) -> Particles:
    """The negative diffusivity, both rate constants, the resistance, and the positive electrode's size and fill.

    The last two are the paper's k1 and k2. The area is scaled with the capacity, which keeps the negative window.
    """
    from scipy.optimize import least_squares

    from cells.kernels.solve import simulate
    from cells.support.jit import pinned

    if (given := start.spm) is None:
        raise InputError(
            f"the starting cell must be a single-particle one, such as lfp-spm. {start.name} is a circuit."
        )
    if abs(start.ocv_v(0.5) - (half_full_v := np.median(slow.curves_v()[0]))) > 0.25:
        raise InputError(
            f"{start.name} rests at {start.ocv_v(0.5):.2f} V, and this cell at {half_full_v:.2f} V. "
            "Start from one of its own chemistry."
        )
    negative, positive, scale = given.negative, given.positive, capacity_ah / start.capacity_ah
    window, typical_ohm = -given.windows(start.capacity_ah)[1], 0.03 / capacity_ah

    def particles(values: Floats) -> Particles:
        (diffusion, negative_rate, positive_rate), (ohms, full, share) = (
            np.exp(values[:3]).tolist(),
            values[3:].tolist(),
        )
        changed = {
            "area_m2": given.area_m2 * scale,
            "resistance_ohm": ohms * typical_ohm,
            "negative": {
                **dict(negative),
                "diffusivity_m2_per_s": negative.diffusivity_m2_per_s * diffusion,
                "rate_constant": negative.rate_constant * negative_rate,
            },
            "positive": {
                **dict(positive),
                "rate_constant": positive.rate_constant * positive_rate,
                "full_stoichiometry": full,
                "thickness_m": positive.thickness_m * window / (share * (1 - full)),  # it fills that share of its room
            },
        }
        return Particles.parse({**dict(given), **changed})

    weighted = [(trial, 1 / len(trials)) for trial in trials]
    weighted += [(branch, _SLOW_TEST_WEIGHT / len(slow.branches)) for branch in slow.branches]

    def misses_mv(values: Floats) -> Floats:
        model, residuals = (
            pinned(particles(values).compile(capacity_ah, slow.coulombic_efficiency, Table(values=1))),
            [],
        )
        for trial, weight in weighted:
            rested = np.r_[trial.soc[0], np.zeros(len(model.taus_s))]
            own = model._replace(capacity_ah=own_capacity_ah(trial, slow.coulombic_efficiency, capacity_ah))
            residual_v = trial.voltage_v - simulate(own, rested, trial.time_s, trial.current_a, trial.temperature_c)[1]
            # Near empty the voltage falls off a cliff, where a small error in charge would outweigh all else.
            residual_v = residual_v[np.isfinite(residual_v) & (trial.soc > 0.03)][:: 1 + len(residual_v) // 10_000]
            residuals.append(1e3 * residual_v * np.sqrt(weight / max(len(residual_v), 1)))
        return np.concatenate(residuals)

    lowest, highest = [*[-_WIDEST_LOG] * 3, 0, 1e-3, 0.2], [*[_WIDEST_LOG] * 3, 100, 0.9, 1]
    full = positive.full_stoichiometry
    first = np.clip([0, 0, 0, given.resistance_ohm / scale / typical_ohm, full, window / (1 - full)], lowest, highest)
    found = least_squares(
        misses_mv, first, bounds=(lowest, highest), x_scale=[1, 1, 1, 0.3, 0.01, 0.1], ftol=1e-4, max_nfev=40
    )
    return Particles.parse(rounded(particles(found.x).as_dict(), 6))
