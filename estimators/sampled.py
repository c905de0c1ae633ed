"""Filters that carry a cloud of random members."""

from functools import lru_cache
from typing import ClassVar

import numpy as np
from pydantic import Field

from cells.support.arrays import Floats
from cells.support.errors import InputError
from estimators import papers
from estimators.compiled import SavedArrays
from estimators.kalman import GaussianFilter
from estimators.kernels.ensembles import Ensemble
from estimators.noise import NoiseTuning

_MOST_MEMBERS = 100_000
_MOST_VALUES = 2**28  # 2 GB


@lru_cache(maxsize=8)
def _normals(count: int) -> Floats:
    """A ring, with room to read `count` numbers from any place. For a usual ensemble, it fits the processor's cache.

    It is balanced exactly, or its small mean would add up, step by step, to a drift.
    """
    ring = np.random.default_rng(0).standard_normal(max(2**15, 16 * count))
    ring = (ring - ring.mean()) / ring.std()
    return np.concatenate([ring, ring[:count]])


class SampledFilter(GaussianFilter):
    presets: ClassVar[papers.Presets] = {"sjoberg": papers.sjoberg}
    _saved = ("members", "weights")

    def _saved_arrays(self) -> SavedArrays:
        return super()._saved_arrays() | {"dice": [self._filter.seeds[:, None], self._filter.draws[:, None]]}

    def _new_ensemble(self, count: int, by_weight: bool, resample_below: float) -> Ensemble:
        shape = (self.n_cells, count, len(self._model.state_scale))
        if np.prod(shape) > _MOST_VALUES:
            raise InputError(f"{count:,} members for each of {self.n_cells:,} cells would take over 2 GB. Use fewer.")
        # Every cell gets the same random numbers, so that its estimate does not depend on its place in the pack.
        seed = np.random.default_rng(self.tuning.seed).integers(2**62)
        return Ensemble(
            self._new_gaussian(),
            members=np.zeros(shape),
            weights=np.full(shape[:2], 1 / count),
            seeds=np.full(self.n_cells, seed, dtype=np.int64),
            draws=np.zeros(self.n_cells, dtype=np.int64),
            normals=_normals(count),
            voltages_v=np.zeros(shape[:2]),
            copies=np.zeros(shape[:2], dtype=np.int64),
            by_weight=by_weight,
            resample_below=resample_below,
            textbook=self.tuning.textbook,
        )


class Enkf(SampledFilter):
    """Ensemble Kalman filter."""

    class Tuning(NoiseTuning):
        members: int = Field(default=200, ge=2, le=_MOST_MEMBERS)
        textbook: bool = False  # estimate the voltage noise from the members too, though it is known

    def _new_filter(self) -> Ensemble:
        return self._new_ensemble(self.tuning.members, by_weight=False, resample_below=0.0)


class ParticleFilter(SampledFilter):
    """Bootstrap particle filter."""

    class Tuning(NoiseTuning):
        particles: int = Field(default=1000, ge=2, le=_MOST_MEMBERS)
        resample_below: float = Field(default=0.5, ge=0, le=1)  # the effective sample size, as a fraction
        textbook: bool = False  # draw every particle afresh at every sample

    def _new_filter(self) -> Ensemble:
        return self._new_ensemble(self.tuning.particles, by_weight=True, resample_below=self.tuning.resample_below)
