"""Smooth variable structure filters, after Farag, Attari, Gadsden and Habibi."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from cells.support.settings import Volts
from estimators import papers
from estimators.compiled import SavedArrays
from estimators.kalman import GaussianFilter
from estimators.kernels import svsf
from estimators.noise import NoiseTuning


class Svsf(GaussianFilter):
    """Smooth variable structure filter: the larger the miss, the larger the share of it that is corrected."""

    class Tuning(NoiseTuning):
        memory: float = Field(default=0.3, ge=0, lt=1)  # γ
        layer_v: Volts | None = Field(default=None, gt=0)  # ψ; left out: from the noise and the rate of the readings
        plain_inverse: bool = False  # share a correction among the states by their slopes, not by their covariance

    presets: ClassVar[papers.Presets] = {"farag": papers.farag}
    _varying_layer = False

    def _saved_arrays(self) -> SavedArrays:
        return super()._saved_arrays() | {"last_miss_v": [self._filter.residual_v]}

    def _new_filter(self) -> svsf.Svsf:
        tuning = self.tuning
        return svsf.Svsf(
            self._new_gaussian(),
            residual_v=np.zeros(self.n_cells),
            gain=np.zeros((self.n_cells, len(self._model.state_scale))),
            memory=tuning.memory,
            layer_v=tuning.layer_v or math.nan,
            varying_layer=self._varying_layer,
            plain_inverse=tuning.plain_inverse,
        )


class VblSvsf(Svsf):
    """SVSF with a varying boundary layer: a Kalman filter until the miss grows large, and then an SVSF."""

    _varying_layer = True
