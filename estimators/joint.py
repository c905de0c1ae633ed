"""Filters that also track R0, R1 and C1. They are the plain ones, on a model that has those among its states."""

from typing import cast

import numpy as np

from cells import Cell
from cells.kernels.circuit import CircuitModel
from cells.kernels.model import Model
from cells.kernels.tracked import PARAMETERS, tracking
from cells.support.arrays import Floats
from cells.support.errors import InputError
from estimators.base import Estimator
from estimators.kalman import Ekf, Ukf
from estimators.noise import NoiseTuning, Std
from estimators.sampled import Enkf, ParticleFilter


class JointTuning(NoiseTuning):
    """Both are for R0, R1 and C1, as shares of their values."""

    initial_parameter_std: tuple[Std, Std, Std] = (0.2, 0.3, 0.3)
    parameter_noise: tuple[Std, Std, Std] = (1e-3, 1e-3, 1e-3)  # per root second

    def stds(self, cell: Cell) -> Floats:
        return np.hstack([super().stds(cell), [self.initial_parameter_std, self.parameter_noise]])


class Joint(Estimator):
    tracks = PARAMETERS

    def _new_model(self, cell: Cell) -> Model:
        if not (cell.circuit and cell.circuit.rc):
            raise InputError(
                f"it tracks R0, R1 and C1, and {cell.name} has no RC pair. Use a circuit that has one, such as "
                "nca-18650, or on this cell, ekf, ukf, enkf or pf."
            )
        return tracking(cast(CircuitModel, cell.compile()))


class JointEkf(Joint, Ekf):
    """Extended Kalman filter that also tracks R0, R1 and C1."""

    class Tuning(JointTuning, Ekf.Tuning):
        pass


class JointUkf(Joint, Ukf):
    """Unscented Kalman filter that also tracks R0, R1 and C1."""

    class Tuning(JointTuning, Ukf.Tuning):
        pass


class JointEnkf(Joint, Enkf):
    """Ensemble Kalman filter that also tracks R0, R1 and C1."""

    class Tuning(JointTuning, Enkf.Tuning):
        pass


class JointParticleFilter(Joint, ParticleFilter):
    """Bootstrap particle filter that also tracks R0, R1 and C1."""

    class Tuning(JointTuning, ParticleFilter.Tuning):
        pass
