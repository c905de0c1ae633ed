"""The base of strategies whose work is done by a kernel."""

import copy
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cells import Cell
from cells.support.arrays import Floats
from cells.support.jit import bound, pinned
from estimators import inputs
from estimators.base import FIELDS, Estimate, Estimator, require_same_arrays
from estimators.kernels.filter import Block, run_filter

_SHARED_FROM = 50_000  # samples times cells; a smaller block is done before threads would start
_CELLS_PER_THREAD = 4

SavedArrays = dict[str, list[NDArray[Any]]]


class CompiledEstimator(Estimator):
    """Holds a filter tuple for `estimators.kernels.filter`."""

    _saved: ClassVar[tuple[str, ...]] = ()  # the tuple's arrays that are saved under their own names

    def __init__(self, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        super().__init__(cell, n_cells, initial_soc, **tuning)
        self._filter = pinned(self._new_filter())
        # One sample's room is laid out once, since that takes far longer than the step.
        self._sample = self._block(np.empty(1), *(np.empty((1, self.n_cells)) for _ in range(3)))

    @abstractmethod
    def _new_filter(self) -> Any: ...

    def update(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        return self.step(dt_s, current_a, voltage_v, temperature_c)

    def step(self, dt_s: float, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        sample = self._sample
        sample.dt_s[0] = inputs.interval_s(dt_s)
        inputs.fill(sample.current_a, "current_a", current_a, shared=True)
        inputs.fill(sample.voltage_v, "voltage_v", voltage_v, shared=False)
        inputs.fill(sample.temperature_c, "temperature_c", temperature_c, shared=True)
        self._run_sample()
        return self._estimate(sample.out[:, 0].copy())

    @cached_property
    def _run_sample(self) -> Callable[[], None]:
        """The kernel for just these types. numba would take a third of a step to find it again each time."""
        return bound(run_filter, self._filter, self._model, self._sample, 0, self.n_cells)

    def bind(self, dt_s: Floats, *readings: Floats, more_fields: int = 0) -> tuple[Callable[[], None], Floats]:
        """For the pack manager: a call that takes in whatever these arrays then hold, and the array that it fills.

        Nothing is checked. The readings are C-ordered (sample, cell), and the result is (field, sample, cell).
        """
        out = np.empty((FIELDS + len(self.tracks) + more_fields, len(dt_s), self.n_cells))
        block = pinned(Block._make([self._bounds, self._memory, self.soc, dt_s, *readings, out]))
        return bound(run_filter, self._filter, self._model, block, 0, self.n_cells), out

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_run_sample"}

    def _saved_arrays(self) -> SavedArrays:
        """All that lasts from sample to sample: each saved name, with the views that it joins along their second axis.

        The names and the joined shapes are a stored format.
        """
        named = {name: [getattr(self._filter, name)] for name in self._saved}
        return {**named, "soc": [self.soc], "_memory": [self._memory]}

    def _learnt(self) -> dict[str, Any]:
        return {name: np.hstack(views) if len(views) > 1 else views[0] for name, views in self._saved_arrays().items()}

    def _changing_attributes(self) -> dict[str, Any]:
        return {**super()._changing_attributes(), **self._learnt()}

    def _take(self, values: Mapping[str, Any]) -> None:
        require_same_arrays(values, learnt := self._learnt())
        for name, views in self._saved_arrays().items():
            edges = np.cumsum([view.shape[1] for view in views[:-1]], dtype=int)
            for view, saved in zip(views, np.hsplit(values[name], edges), strict=True):
                view[...] = saved
        vars(self).update({name: value for name, value in values.items() if name not in learnt})

    def _block(self, dt_s: Floats, *readings: Floats) -> Any:
        out = np.empty((FIELDS + len(self.tracks), len(dt_s), self.n_cells))
        return pinned(Block._make([self._bounds, self._memory, self.soc, dt_s, *readings, out]))

    def _process(self, dt_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Floats:
        block = self._block(dt_s, current_a, voltage_v, temperature_c)
        threads = min(os.cpu_count() or 1, self.n_cells // _CELLS_PER_THREAD) if voltage_v.size >= _SHARED_FROM else 0
        if threads < 2:
            run_filter(self._filter, self._model, block, 0, self.n_cells)
        else:
            edges = np.linspace(0, self.n_cells, threads + 1).astype(int).tolist()
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(self._run_cells, [block] * threads, edges, edges[1:]))
        return np.asarray(block.out)

    def _run_cells(self, block: Any, first_cell: int, end_cell: int) -> None:
        """In two halves. Neighbouring cells share cache lines, so two threads must not work on them at once."""
        model, middle = copy.deepcopy(self._model), (first_cell + end_cell) // 2  # a model has a memo
        run_filter(self._filter, model, block, first_cell, middle)
        run_filter(self._filter, model, block, middle, end_cell)
