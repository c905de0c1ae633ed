"""The tuning values that say how much a filter trusts its start, its model and its sensors."""

import math

import numpy as np
from pydantic import Field

from cells import Cell
from cells.kernels.model import Model
from cells.support.settings import Seconds, Settings, Volts
from estimators.kernels.noise import Noise


class NoiseTuning(Settings):
    initial_soc_std: float = Field(default=0.3, ge=0)
    initial_polarisation_std: float = Field(default=0.2, ge=0)  # as the C-rate that would cause it
    initial_hysteresis_std: float = Field(default=0.6, ge=0)
    soc_noise: float = Field(default=5e-5, ge=0)  # per root second: 0.3 points in an hour
    polarisation_noise: float = Field(default=1e-4, ge=0)  # C-rate per root second
    hysteresis_noise: float = Field(default=1e-4, ge=0)
    sensor_std_v: Volts = Field(default=0.002, gt=0)
    model_std_v: Volts | None = Field(default=None, ge=0)  # left out: the cell file's
    correlation_s: Seconds | None = Field(default=None, ge=0)  # left out: the cell file's

    def for_model(self, cell: Cell, model: Model) -> Noise:
        def variances(soc: float, polarisation: float, hysteresis: float) -> np.ndarray:
            others = np.where(model.needs_current[1:], polarisation, hysteresis)
            return np.asarray((np.r_[soc, others] * model.state_scale) ** 2)

        return Noise(
            initial_variance=variances(
                self.initial_soc_std, self.initial_polarisation_std, self.initial_hysteresis_std
            ),
            variance_per_s=variances(self.soc_noise, self.polarisation_noise, self.hysteresis_noise),
            sensor_std_v=self.sensor_std_v,
            model_std_v=math.nan if self.model_std_v is None else self.model_std_v,
            correlation_s=cell.model_error.correlation_s if self.correlation_s is None else self.correlation_s,
        )
