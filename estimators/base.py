"""The interface of an estimator strategy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError, located
from cells.support.settings import Settings
from estimators import inputs, snapshot

if TYPE_CHECKING:
    from cells.kernels.model import Model

_STATE_FORMAT = 1


@dataclass(slots=True)
class Estimate:
    """From `step`, arrays of (n_cells,). From `run`, arrays of (samples, n_cells). NaN is "not known"."""

    soc: Any
    soc_std: Any = math.nan
    voltage_v: Any = math.nan  # the voltage expected, before the measured one was taken in


class Estimator(ABC):
    """Subclass this and write `update`. Attributes that hold numbers and arrays are saved by `state`.

    In `update` you may read:
        self.cell, self.n_cells, self.tuning
        self.soc                 the last estimate; at first the guess, or the SOC at the first voltage
        self.previous_current_a  the current that flowed during `dt_s`
    """

    cell: Cell
    n_cells: int
    soc: Floats
    previous_current_a: Floats
    _memory: Floats
    _model: "Model"

    class Tuning(Settings):
        """Subclass this inside your strategy to declare its tuning values and their defaults."""

    def __init__(self, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        from estimators.kernels.readings import new_memory

        if not isinstance(cell, Cell):
            raise InputError(f"cell must be a Cell, as cells.load() returns, not {cell!r:.60}.")
        if not isinstance(n_cells, Integral) or n_cells < 1:
            raise InputError(f"n_cells must be a whole number from 1 up, not {n_cells!r}.")
        self.cell, self.n_cells = cell, int(n_cells)
        self.tuning: Any = self.Tuning.parse(tuning)
        with located("initial_soc"):
            self.soc = inputs.first_guess(initial_soc, self.n_cells)
        self.previous_current_a = np.zeros(self.n_cells)
        self._memory = new_memory(self.n_cells)
        self._model = cell.compile()

    @abstractmethod
    def update(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        """Take in one sample. Each array has a value for each cell, and only the voltage can be NaN."""

    def step(self, dt_s: float, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        """Take in one sample, `dt_s` after the last. Current is positive on discharge; a missing reading is NaN."""
        if not 0 <= dt_s < math.inf:
            raise InputError(f"dt_s must be a finite time from 0 up, not {dt_s!r}.")
        block = self._process(
            np.array([dt_s], dtype=float),
            inputs.one_sample("current_a", current_a, self.n_cells, shared=True),
            inputs.one_sample("voltage_v", voltage_v, self.n_cells, shared=False),
            inputs.one_sample("temperature_c", temperature_c, self.n_cells, shared=True),
        )
        return Estimate(block[0, 0], block[1, 0], block[2, 0])

    def run(self, time_s: Any, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        """`step` over a whole log. The first sample follows any earlier one with no time between."""
        dt_s = inputs.intervals_s(time_s)
        block = self._process(
            dt_s,
            inputs.many_samples("current_a", current_a, len(dt_s), self.n_cells, shared=True),
            inputs.many_samples("voltage_v", voltage_v, len(dt_s), self.n_cells, shared=False),
            inputs.many_samples("temperature_c", temperature_c, len(dt_s), self.n_cells, shared=True),
        )
        return Estimate(*block)

    def state(self) -> dict[str, Any]:
        """All that has been learnt so far, as values that `json` can write."""
        values = {}
        for name, value in self._changing_attributes().items():
            try:
                values[name] = snapshot.encode(value)
            except TypeError as error:
                raise InputError(
                    f"{type(self).__name__}.{name} holds a {error}, which cannot be saved. "
                    "Keep state in numbers, arrays, lists and dicts, or override state() and restore()."
                ) from None
        return {"format": _STATE_FORMAT, "strategy": type(self).__name__, "n_cells": self.n_cells, "values": values}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state()` of the same strategy and cell count. On an error, nothing is changed."""
        try:
            found = (state["format"], state["strategy"], state["n_cells"])
            values = {name: snapshot.decode(value) for name, value in state["values"].items()}
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError("this is not a saved estimator state, or it is damaged.") from None
        if found != (wanted := (_STATE_FORMAT, type(self).__name__, self.n_cells)):
            raise InputError(f"the saved state's format, strategy and cell count are {found}, not {wanted}.")
        self._check_fit(values)
        vars(self).update(values)

    def _check_fit(self, values: Mapping[str, Any]) -> None:
        self._require_same_arrays(values, ("soc", "previous_current_a", "_memory"))

    def _require_same_arrays(self, values: Mapping[str, Any], names: tuple[str, ...]) -> None:
        """Kernels do not check their indices, so an array of another shape must never reach one."""
        for name in names:
            saved, own = values.get(name), getattr(self, name)
            if not isinstance(saved, np.ndarray) or (saved.shape, saved.dtype) != (own.shape, own.dtype):
                raise InputError(f"the saved {name.strip('_')} does not fit: it is of another cell model or tuning.")

    def _changing_attributes(self) -> dict[str, Any]:
        fixed = ("n_cells", "_model", "_filter")
        return {
            name: value
            for name, value in vars(self).items()
            if name not in fixed and not isinstance(value, Settings) and not callable(value)
        }

    def _process(self, dt_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Floats:
        """Take in a block of samples. Returns (field of Estimate, sample, cell)."""
        from estimators.kernels.readings import fill_gaps

        block = np.empty((3, len(dt_s), self.n_cells))
        for k, interval_s in enumerate(dt_s.tolist()):
            readings = fill_gaps(
                self._model, self._memory, self.soc, interval_s, current_a[k], voltage_v[k], temperature_c[k]
            )
            flowing_a, unstarted = readings[0].copy(), np.isnan(self.soc)
            estimate = self.update(interval_s, *readings)
            try:
                block[0, k], block[1, k] = estimate.soc, estimate.soc_std
                block[2, k] = getattr(estimate, "voltage_v", math.nan)
            except (AttributeError, TypeError, ValueError):
                raise InputError(
                    f"{type(self).__name__}.update must return an estimators.Estimate with a value for each of "
                    f"{self.n_cells} cells, not {estimate!r:.80}."
                ) from None
            block[:, k, unstarted] = math.nan
            self.soc, self.previous_current_a = block[0, k].copy(), flowing_a
        return block
