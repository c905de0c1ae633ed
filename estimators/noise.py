"""The tuning values that say how much a filter trusts its start, its model and its sensors."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from cells import Cell
from cells.support.arrays import Floats
from cells.support.settings import Seconds, Volts
from estimators.base import Estimator
from estimators.kernels.noise import Noise

Std = Annotated[float, Field(ge=0, le=1e6)]


class NoiseTuning(Estimator.Tuning):
    initial_soc_std: Std = 0.3
    initial_polarisation_std: Std = 0.2  # as the C-rate that would cause it
    initial_hysteresis_std: Std = 0.6
    soc_noise: Std = 5e-5  # per root second: 0.3 points in an hour
    polarisation_noise: Std = 1e-4  # C-rate per root second
    hysteresis_noise: Std = 1e-4
    sensor_std_v: Volts = Field(default=0.002, ge=1e-6)
    model_std_v: Volts | None = Field(default=None, ge=0)  # left out: the cell file's
    correlation_s: Seconds | None = Field(default=None, ge=0)  # left out: the cell file's
    outlier_sigmas: float | None = Field(default=6.0, ge=1)  # a reading further off counts as if it were this far
    whole_curve: bool = True  # weigh the first voltage against every SOC

    def stds(self, cell: Cell) -> Floats:
        """For each state, the initial standard deviation in one row, and the noise per root second in the other."""
        model = cell._kept_model()
        polarisation = [[self.initial_polarisation_std], [self.polarisation_noise]]
        others = np.where(
            model.needs_current[1:], polarisation, [[self.initial_hysteresis_std], [self.hysteresis_noise]]
        )
        return np.asarray(np.hstack([[[self.initial_soc_std], [self.soc_noise]], others]) * model.state_scale)

    def noise(self, cell: Cell) -> Noise:
        initial_variance, variance_per_s = self.stds(cell) ** 2
        return Noise(
            initial_variance,
            variance_per_s,
            sensor_std_v=self.sensor_std_v,
            model_std_v=math.nan if self.model_std_v is None else self.model_std_v,
            correlation_s=cell.model_error.correlation_s if self.correlation_s is None else self.correlation_s,
            outlier_sigmas=self.outlier_sigmas or math.inf,
        )
