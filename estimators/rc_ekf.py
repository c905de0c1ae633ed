"""The filter of Jiang, Taylor, Duan and Bai."""

import math

import numpy as np
from pydantic import Field

from cells.support.settings import Volts
from estimators.compiled import CompiledEstimator, SavedArrays
from estimators.kalman import new_gaussian, saved_gaussian
from estimators.kernels import rc_ekf
from estimators.kernels.noise import Noise
from estimators.noise import Std


class RcEkf(CompiledEstimator):
    """Jiang's filter on OCV, capacitance and resistance. It needs only the OCV curve, and is right only near rest."""

    class Tuning(CompiledEstimator.Tuning):
        initial_soc_std: Std = 0.3
        initial_capacitance_std: Std = 0.5  # this and the next are fractions of the first guess
        initial_resistance_std: Std = 0.3
        soc_noise: Std = 1e-3  # this and the next two are per root second
        capacitance_noise: Std = 1e-2
        resistance_noise: Std = 1e-4
        sensor_std_v: Volts = Field(default=0.01, ge=1e-6)
        outlier_sigmas: float | None = Field(default=6.0, ge=1)

    tracks = ("ocv_v", "capacitance_f", "resistance_ohm")

    def _saved_arrays(self) -> SavedArrays:
        rc = self._filter
        model = {"state": [rc.model_state[:, None], rc.model_slopes[:, None]]}
        return saved_gaussian(rc.gaussian) | model | super()._saved_arrays()

    def _new_filter(self) -> rc_ekf.RcEkf:
        tuning, socs = self.tuning, np.linspace(0, 1, 1001)
        noise = Noise(
            np.square([tuning.initial_soc_std, tuning.initial_capacitance_std, tuning.initial_resistance_std]),
            np.square([tuning.soc_noise, tuning.capacitance_noise, tuning.resistance_noise]),
            tuning.sensor_std_v,
            model_std_v=math.nan,
            correlation_s=0.0,
            outlier_sigmas=tuning.outlier_sigmas or math.inf,
        )
        return rc_ekf.RcEkf(
            new_gaussian(self.n_cells, noise, whole_curve=False),
            socs=socs,
            ocvs_v=np.array(self.cell.ocv_v(socs)),
            resistance_ohm=max(self.cell.resistance_ohm(), 1e-6),
            model_state=np.zeros((self.n_cells, len(self._model.state_scale))),
            model_slopes=np.zeros((self.n_cells, len(self._model.state_scale))),
        )
