"""The interface of an estimator strategy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError, located, unknown
from cells.support.settings import Settings
from estimators import inputs, snapshot

if TYPE_CHECKING:
    from cells.kernels.model import Model
    from estimators.kernels.readings import Bounds

FIELDS = 3  # of an Estimate, before what is tracked
_STATE_FORMAT = 1


@dataclass(slots=True)
class Estimate:
    """From `step`, arrays of (n_cells,). From `run`, arrays of (samples, n_cells). NaN is "not known"."""

    soc: Any
    soc_std: Any = math.nan
    voltage_v: Any = math.nan  # the voltage expected, before the measured one was taken in
    tracked: dict[str, Any] = field(default_factory=dict)  # by the names in the strategy's `tracks`


class Estimator(ABC):
    """Subclass this and write `update`. Attributes that hold numbers and arrays are saved by `state`.

    In `update` you may read:
        self.cell, self.n_cells, self.tuning
        self.soc                 the last estimate; at first the guess, or the SOC at the first voltage
        self.previous_current_a  the current that flowed during `dt_s`
    """

    tracks: ClassVar[tuple[str, ...]] = ()  # what else it estimates, such as "r0_ohm"; these are recorded and drawn
    presets: ClassVar[Mapping[str, Callable[[Cell], dict[str, Any]]]] = {}  # named sets of tuning values
    cell: Cell
    n_cells: int
    soc: Floats
    previous_current_a: Floats
    _memory: Floats
    _model: "Model"
    _bounds: "Bounds"

    class Tuning(Settings):
        """Subclass this inside your strategy to declare its tuning values and their defaults."""

        seed: int = Field(default=0, ge=0)  # for whatever is random
        preset: str | None = None

    def __init__(self, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        from cells.support.jit import pinned
        from estimators.kernels.readings import Bounds, new_memory

        if not isinstance(cell, Cell):
            raise InputError(f"cell must be a Cell, as cells.load() returns, not {cell!r:.60}.")
        if not isinstance(n_cells, Integral) or n_cells < 1:
            raise InputError(f"n_cells must be a whole number from 1 up, not {n_cells!r}.")
        self.cell, self.n_cells = cell, int(n_cells)
        self.tuning: Any = self.Tuning.parse({**self._preset(tuning.get("preset")), **tuning})
        with located("initial_soc"):
            self.soc = inputs.first_guess(initial_soc, self.n_cells)
        self.previous_current_a = np.zeros(self.n_cells)
        self._memory = new_memory(self.n_cells)
        self._model, limits = pinned(self._new_model(cell)), cell.limits
        most_a = max(100 * cell.capacity_ah, 10 * limits.max_discharge_a, 10 * limits.max_charge_a)
        self._bounds = Bounds(*limits.plausible_v, most_a)

    @abstractmethod
    def update(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        """Take in one sample. Each array has a value for each cell, and only the voltage can be NaN."""

    def step(self, dt_s: float, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        """Take in one sample, `dt_s` after the last. Current is positive on discharge; a missing reading is NaN."""
        block = self._process(
            np.array([inputs.interval_s(dt_s)], dtype=float),
            inputs.one_sample("current_a", current_a, self.n_cells, shared=True),
            inputs.one_sample("voltage_v", voltage_v, self.n_cells, shared=False),
            inputs.one_sample("temperature_c", temperature_c, self.n_cells, shared=True),
        )
        return self._estimate(block[:, 0])

    def run(self, time_s: Any, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        """`step` over a whole log. The first sample follows any earlier one with no time between."""
        dt_s = inputs.intervals_s(time_s)
        block = self._process(
            dt_s,
            inputs.many_samples("current_a", current_a, len(dt_s), self.n_cells, shared=True),
            inputs.many_samples("voltage_v", voltage_v, len(dt_s), self.n_cells, shared=False),
            inputs.many_samples("temperature_c", temperature_c, len(dt_s), self.n_cells, shared=True),
        )
        return self._estimate(block)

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
        self._take(values)

    def _take(self, values: Mapping[str, Any]) -> None:
        require_same_arrays(values, {name: getattr(self, name) for name in ("soc", "previous_current_a", "_memory")})
        vars(self).update(values)

    def _new_model(self, cell: Cell) -> "Model":
        return cell.compile()

    def _preset(self, name: Any) -> dict[str, Any]:
        """A paper's values serve several strategies, so each takes the keys that it has."""
        if name is None:
            return {}
        if str(name) not in self.presets:
            raise unknown("preset", str(name), self.presets)
        return {key: value for key, value in self.presets[name](self.cell).items() if key in self.Tuning.model_fields}

    def _estimate(self, block: Floats) -> Estimate:
        tracked = dict(zip(self.tracks, block[FIELDS:], strict=True)) if self.tracks else {}
        return Estimate(block[0], block[1], block[2], tracked)

    def _changing_attributes(self) -> dict[str, Any]:
        fixed = ("n_cells", "_model", "_filter", "_bounds", "_sample")
        return {
            name: value
            for name, value in vars(self).items()
            if name not in fixed and not isinstance(value, Settings) and not callable(value)
        }

    def _process(self, dt_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Floats:
        """Take in a block of samples. Returns (field of Estimate, sample, cell)."""
        from estimators.kernels.readings import fill_gaps

        block = np.empty((FIELDS + len(self.tracks), len(dt_s), self.n_cells))
        for k, interval_s in enumerate(dt_s.tolist()):
            readings = fill_gaps(
                self._model,
                self._bounds,
                self._memory,
                self.soc,
                interval_s,
                current_a[k],
                voltage_v[k],
                temperature_c[k],
            )
            flowing_a, unstarted = readings[0].copy(), np.isnan(self.soc)
            estimate = self.update(interval_s, *readings)
            try:
                block[0, k], block[1, k] = estimate.soc, estimate.soc_std
                block[2, k] = getattr(estimate, "voltage_v", math.nan)
                for row, name in enumerate(self.tracks, start=FIELDS):
                    block[row, k] = estimate.tracked.get(name, math.nan)
            except (AttributeError, TypeError, ValueError):
                raise InputError(
                    f"{type(self).__name__}.update must return an estimators.Estimate with a value for each of "
                    f"{self.n_cells} cells, not {estimate!r:.80}."
                ) from None
            block[:, k, unstarted] = math.nan
            self.soc, self.previous_current_a = block[0, k].copy(), flowing_a
        return block


def require_same_arrays(saved: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Kernels do not check their indices, so an array of another shape must never reach one."""
    for name, array in own.items():
        found = saved.get(name)
        if not isinstance(found, np.ndarray) or (found.shape, found.dtype) != (array.shape, array.dtype):
            raise InputError(f"the saved {name.strip('_')} does not fit: it is of another cell model or tuning.")
