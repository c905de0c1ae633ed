"""The estimator to use on real cells."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cells.support.settings import Volts
from estimators.base import Estimator
from estimators.compiled import CompiledEstimator
from estimators.kernels import bank  # noqa: F401  (registers the steps)
from estimators.kernels import bank_parts as parts
from estimators.kernels.mixture import KIND
from estimators.noise import Std

Chance = Annotated[float, Field(ge=0, lt=1)]
_MOST_HYPOTHESES = 48


class Default(CompiledEstimator):
    """A bank of Kalman filters that allows for sensor offset, waking under load and the model's own errors."""

    class Tuning(Estimator.Tuning):
        initial_soc_std: Std = 0.5
        full_chance: Chance = 0.25  # that the cell starts just full, unless the guess is a sure one
        good_offset_std: Std = 0.001  # of a good current sensor, as a C-rate
        poor_offset_std: Std = 0.02
        poor_chance: float = Field(default=0.5, gt=0, lt=1)
        offset_drift: Std = 0.001  # of a poor sensor, as a C-rate per root hour
        rest_chance: Chance = 0.95  # that a steady reading below C/25 for two minutes is a true rest
        capacity_std: Std | None = None  # as a share; left out: the cell file's
        soc_noise: Std = 0.002  # per root of SOC travelled
        sensor_std_v: Volts = Field(default=0.001, ge=1e-6)
        shift_std_v: Volts = Field(default=0.002, ge=0)  # a voltage error that never changes
        bias_share: Std = 0.5  # the slow voltage error, as a multiple of the cell file's model error
        bias_travel: float = Field(default=0.1, gt=0)  # the SOC over which it lasts
        white_share: Std = 2.5  # the error that is new in every ten seconds, as such a multiple
        white_drop_share: Std = 0.25  # and as a share of the voltage drop
        scale_std: Std = 0.1  # the lasting error in the voltage drop, as a share
        scale_travel: float = Field(default=0.5, gt=0)
        resistance_trust: float = Field(default=0.3, ge=0, le=1)  # how far SOC is read from the resistances
        past_load_std: Std = 0.25  # the doubt in the mean load before waking, as a C-rate

    _saved = ("nominal", "sums", "state_sums", "notes", "hypotheses")

    def _new_filter(self) -> parts.Bank:
        values = self.tuning.model_dump(include=set(parts.Beliefs._fields))
        if values["capacity_std"] is None:
            values["capacity_std"] = self.cell.model_error.capacity_share
        states = len(self._model.state_scale)
        size = states + parts.ERRORS
        shapes = [
            (states,),
            (parts.SUMS,),
            (3, states),
            (parts.NOTES,),
            (_MOST_HYPOTHESES, 2 + size, size),
            (2 + size, size),
            (4, size),
        ]
        nominal, sums, state_sums, notes, hypotheses, spare, scratch = (
            np.zeros((self.n_cells, *shape)) for shape in shapes
        )
        beliefs = parts.Beliefs(**{name: float(value) for name, value in values.items()})
        return parts.Bank(nominal, sums, state_sums, notes, hypotheses, spare, scratch, beliefs)

    def _changing_attributes(self) -> dict[str, Any]:
        """Most slots soon fall empty, and would make up nine tenths of a saved state."""
        values = super()._changing_attributes()
        used = int(values["hypotheses"][:, :, 0, KIND].any(axis=0).sum())
        return {**values, "hypotheses": values["hypotheses"][:, :used]}

    def _take(self, values: Mapping[str, Any]) -> None:
        saved = values.get("hypotheses")
        if isinstance(saved, np.ndarray) and saved.ndim == 4 and saved.shape[1] <= _MOST_HYPOTHESES:
            saved = np.pad(saved, ((0, 0), (0, _MOST_HYPOTHESES - saved.shape[1]), (0, 0), (0, 0)))
        super()._take({**values, "hypotheses": saved})
