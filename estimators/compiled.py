"""The base of strategies whose work is done by a kernel."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from estimators.base import Estimate, Estimator
from estimators.kernels.filter import run_filter


class CompiledEstimator(Estimator):
    """Holds a filter tuple for `estimators.kernels.filter`. Its arrays are this estimator's state."""

    def __init__(self, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        super().__init__(cell, n_cells, initial_soc, **tuning)
        self._filter = self._new_filter()

    @abstractmethod
    def _new_filter(self) -> Any:
        """A NamedTuple whose `learnt` field is a (cell, ...) array of all that changes from sample to sample."""

    def update(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        return self.step(dt_s, current_a, voltage_v, temperature_c)

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._filter = self._filter._replace(learnt=vars(self).pop("learnt"))

    @property
    def _learnt(self) -> Floats:
        return self._filter.learnt  # type: ignore[no-any-return]

    def _changing_attributes(self) -> dict[str, Any]:
        return {**super()._changing_attributes(), "learnt": self._learnt}

    def _check_fit(self, values: Mapping[str, Any]) -> None:
        super()._check_fit(values)
        self._require_same_arrays({"_learnt": values.get("learnt")}, ("_learnt",))

    def _process(self, dt_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Floats:
        block = np.empty((3, len(dt_s), self.n_cells))
        run_filter(self._filter, self._model, self._memory, self.soc, dt_s, current_a, voltage_v, temperature_c, block)
        return block
