"""The base of strategies whose work is done by a kernel."""

from abc import abstractmethod
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from estimators.base import FIELDS, Estimate, Estimator, require_same_arrays
from estimators.kernels.filter import run_filter


class CompiledEstimator(Estimator):
    """Holds a filter tuple for `estimators.kernels.filter`."""

    _saved: ClassVar[tuple[str, ...]]  # the tuple's arrays that change from sample to sample

    def __init__(self, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        super().__init__(cell, n_cells, initial_soc, **tuning)
        self._filter = self._new_filter()

    @abstractmethod
    def _new_filter(self) -> Any: ...

    def update(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        return self.step(dt_s, current_a, voltage_v, temperature_c)

    def _learnt(self) -> dict[str, Any]:
        return {name: attrgetter(name)(self._filter) for name in self._saved}

    def _changing_attributes(self) -> dict[str, Any]:
        return {**super()._changing_attributes(), **self._learnt()}

    def _take(self, values: Mapping[str, Any]) -> None:
        require_same_arrays(values, learnt := self._learnt())
        super()._take({name: value for name, value in values.items() if name not in learnt})
        for name, array in learnt.items():
            array[...] = values[name]

    def _process(self, dt_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Floats:
        block = np.empty((FIELDS + len(self.tracks), len(dt_s), self.n_cells))
        readings = dt_s, current_a, voltage_v, temperature_c
        run_filter(self._filter, self._model, self._bounds, self._memory, self.soc, *readings, block, 0, self.n_cells)
        return block
