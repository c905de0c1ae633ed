"""Kalman-type filters."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from cells.support.errors import InputError
from cells.support.settings import Seconds
from estimators import papers
from estimators.compiled import CompiledEstimator, SavedArrays
from estimators.kernels import ekf
from estimators.kernels.gaussian import GRID_POINTS, Gaussian
from estimators.kernels.noise import Noise
from estimators.kernels.sigma_points import SigmaPoints
from estimators.noise import NoiseTuning


def new_gaussian(n_cells: int, noise: Noise, whole_curve: bool) -> Gaussian:
    states = len(noise.initial_variance)
    vectors, matrices = (n_cells, states), (n_cells, states, states)
    return Gaussian(
        mean=np.zeros(vectors),
        covariance=np.zeros(matrices),
        decay=np.zeros(vectors),
        jacobian=np.zeros(vectors),
        cross_covariance=np.zeros(vectors),
        root=np.zeros(matrices),
        log_posterior=np.zeros((n_cells, GRID_POINTS)),
        conditional_mean=np.zeros(vectors),
        first_moment=np.zeros(vectors),
        second_moment=np.zeros(matrices),
        noise=noise,
        whole_curve=whole_curve,
    )


def saved_gaussian(gaussian: Gaussian) -> SavedArrays:
    return {"gaussian.belief": [gaussian.mean[:, None], gaussian.covariance]}


def _new_sigma_points(gaussian: Gaussian, gamma: float, curvature_weight: float, shift_weight: float) -> SigmaPoints:
    n_cells, states = gaussian.mean.shape
    pair, centre, shift = np.zeros((n_cells, 2, states)), np.zeros((n_cells, states)), np.zeros((n_cells, states))
    return SigmaPoints(gaussian, gamma, curvature_weight, shift_weight, pair, centre, shift)


class GaussianFilter(CompiledEstimator):
    """The base of the filters that carry a mean and a covariance, and take their noise from the cell file."""

    def _saved_arrays(self) -> SavedArrays:
        return saved_gaussian(self._filter.gaussian) | super()._saved_arrays()

    def _new_gaussian(self) -> Gaussian:
        return new_gaussian(self.n_cells, self.tuning.noise(self.cell), self.tuning.whole_curve)


class Ekf(GaussianFilter):
    """Extended Kalman filter on the cell's model."""

    class Tuning(NoiseTuning):
        iterations: int = Field(default=20, ge=1, le=100)  # 1 is the textbook filter

    presets: ClassVar[papers.Presets] = {"sjoberg": papers.sjoberg, "farag": papers.farag}

    def _new_filter(self) -> ekf.Ekf:
        return ekf.Ekf(self._new_gaussian(), self.tuning.iterations)


class AdaptiveEkf(GaussianFilter):
    """Extended Kalman filter that learns its voltage noise from its own misses."""

    class Tuning(NoiseTuning):
        memory_s: Seconds | None = Field(default=600.0, gt=0)  # None: it learns nothing

    tracks = ("voltage_noise_v",)
    _saved = ("noise_variance",)

    def _new_filter(self) -> ekf.AdaptiveEkf:
        return ekf.AdaptiveEkf(self._new_gaussian(), np.full(self.n_cells, np.nan), self.tuning.memory_s or math.inf)


class Ukf(GaussianFilter):
    """Unscented Kalman filter."""

    class Tuning(NoiseTuning):
        alpha: float = Field(default=1.0, ge=1e-4, le=10)
        beta: float = Field(default=2.0, ge=0)
        kappa: float | None = None  # left out: 3 less the number of states

    presets: ClassVar[papers.Presets] = {"sjoberg": papers.sjoberg}

    def _new_filter(self) -> SigmaPoints:
        tuning, states = self.tuning, len(self._model.state_scale)
        gamma_squared = tuning.alpha**2 * (3.0 if tuning.kappa is None else states + tuning.kappa)
        if gamma_squared <= 0:
            raise InputError(f"kappa must be above {-states}, since this cell's model has {states} states.")
        # A negative weight on the shift is safe for as long as the second differences outweigh it.
        shift_weight = max(tuning.beta - tuning.alpha**2, -gamma_squared / states)
        return _new_sigma_points(self._new_gaussian(), math.sqrt(gamma_squared), gamma_squared, shift_weight)


class Cdkf(GaussianFilter):
    """Central-difference Kalman filter."""

    class Tuning(NoiseTuning):
        spread: float = Field(default=math.sqrt(3), ge=1, le=10)  # in standard deviations

    def _new_filter(self) -> SigmaPoints:
        return _new_sigma_points(self._new_gaussian(), self.tuning.spread, self.tuning.spread**2 - 1, 0.0)
