"""Kalman-type filters."""

import numpy as np
from pydantic import Field

from estimators.compiled import CompiledEstimator
from estimators.kernels import ekf
from estimators.noise import NoiseTuning


class Ekf(CompiledEstimator):
    """Extended Kalman filter on the cell's model, with its noise taken from the cell file."""

    class Tuning(NoiseTuning, CompiledEstimator.Tuning):
        iterations: int = Field(default=20, ge=1, le=100)  # 1 is the textbook filter

    def _new_filter(self) -> ekf.Ekf:
        states = len(self._model.state_scale)
        return ekf.Ekf(
            learnt=np.zeros((self.n_cells, 1 + states, states)),
            scratch=np.zeros((self.n_cells, 3, states)),
            noise=self.tuning.for_model(self.cell, self._model),
            iterations=self.tuning.iterations,
        )
