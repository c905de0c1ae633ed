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
from cells.cell import require_cell
from cells.support.arrays import Floats
from cells.support.errors import InputError, located, unknown
from cells.support.settings import Settings
from estimators import inputs, snapshot

if TYPE_CHECKING:
    from cells.kernels.model import Model
    from estimators.kernels.readings import Bounds

FIELDS = 3  # of an Estimate, before what is tracked


@dataclass(slots=True)
class Estimate:
    """What an estimator makes of the cells. From `step` each array is (cells,), and from `run` (samples, cells).

    Attributes:
        soc: The state of charge, as a fraction. NaN until it is known.
        soc_std: Its standard deviation. NaN for a method that has none.
        voltage_v: The voltage that was predicted before the measured one was taken in.
        tracked: What else is estimated, by the names in the strategy's `tracks`.
    """

    soc: Any
    soc_std: Any = math.nan
    voltage_v: Any = math.nan
    tracked: dict[str, Any] = field(default_factory=dict)


class Estimator(ABC):
    """The base of every SOC estimator. Subclass it and write `update`.

    `state` saves the attributes that hold numbers and arrays. Declare tuning values in a `Tuning` class.

    Args:
        cell: The cell that is estimated.
        n_cells: How many cells it follows at once.
        initial_soc: A guess: one fraction for all cells, or one for each. Left out, it comes from the first voltage.
        **tuning: Values for the keys of its `Tuning`.

    Attributes:
        tuning: Its tuning values, as attributes.
        soc: The last estimate, (cells,). Before the first `update` it is the guess, or the SOC at the first voltage.
        previous_current_a: The current that flowed during `dt_s`, (cells,).
        tracks: The names of what else it estimates, such as `r0_ohm`. Only these are kept of `Estimate.tracked`.
            They are recorded and drawn.
        presets: Named sets of tuning values, each a function of the cell.

    Raises:
        InputError: An argument or a tuning value cannot be used.

    Examples:
        >>> import cells, estimators
        >>> class Counter(estimators.Estimator):
        ...     def update(self, dt_s, current_a, voltage_v, temperature_c):
        ...         drawn = self.previous_current_a * dt_s / 3600 / self.cell.capacity_ah
        ...         return estimators.Estimate(self.soc - drawn)
        >>> cell = cells.load("nca-18650")
        >>> Counter(cell, initial_soc=0.9).run([0, 1800], [cell.capacity_ah] * 2, [4.0, 3.5]).soc[-1]
        array([0.4])
    """

    tracks: ClassVar[tuple[str, ...]] = ()
    presets: ClassVar[Mapping[str, Callable[[Cell], dict[str, Any]]]] = {}
    _state_formats: ClassVar[tuple[int, ...]] = (1,)  # those that `restore` takes. `state` writes the last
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

        require_cell(cell)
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
        """Take in one sample. This is the method to write; callers use `step` or `run`.

        Args:
            dt_s: The time since the last sample. It may be zero.
            current_a: Through each cell now, positive on discharge, (cells,). It is never NaN.
            voltage_v: Each cell's, (cells,). It is NaN where there is no good reading.
            temperature_c: Each cell's, (cells,). It is never NaN.

        Returns:
            The estimate for each cell.
        """

    def step(self, dt_s: float, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        """Take in one sample. A missing reading is NaN.

        Args:
            dt_s: The time since the last sample.
            current_a: Positive on discharge: one for all cells, or (cells,).
            voltage_v: (cells,), or a number for one cell.
            temperature_c: One for all cells, (cells,), or None if there is no sensor.

        Returns:
            The estimate, as arrays of (cells,).

        Raises:
            InputError: A shape does not fit, or `dt_s` is negative or not finite.
        """
        block = self._process(
            np.array([inputs.interval_s(dt_s)], dtype=float),
            inputs.one_sample("current_a", current_a, self.n_cells, shared=True),
            inputs.one_sample("voltage_v", voltage_v, self.n_cells, shared=False),
            inputs.one_sample("temperature_c", temperature_c, self.n_cells, shared=True),
        )
        return self._estimate(block[:, 0])

    def run(self, time_s: Any, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        """`step` over a whole log. It continues from the present state, and the first sample has `dt_s = 0`.

        Args:
            time_s: Times that never fall, (samples,).
            current_a: Positive on discharge: (samples,), or (samples, cells).
            voltage_v: (samples, cells), or (samples,) for one cell.
            temperature_c: As the current, or None if there is no sensor.

        Returns:
            The estimates, as arrays of (samples, cells).

        Raises:
            InputError: A shape does not fit, or time runs backwards.
        """
        dt_s = inputs.intervals_s(time_s)
        block = self._process(
            dt_s,
            inputs.many_samples("current_a", current_a, len(dt_s), self.n_cells, shared=True),
            inputs.many_samples("voltage_v", voltage_v, len(dt_s), self.n_cells, shared=False),
            inputs.many_samples("temperature_c", temperature_c, len(dt_s), self.n_cells, shared=True),
        )
        return self._estimate(block)

    def state(self) -> dict[str, Any]:
        """Save what has been learnt so far.

        Returns:
            Values that `json` can write.

        Raises:
            InputError: An attribute holds something other than numbers, arrays, lists and dicts.
        """
        values = {}
        for name, value in self._changing_attributes().items():
            try:
                values[name] = snapshot.encode(value)
            except TypeError as error:
                raise InputError(
                    f"{type(self).__name__}.{name} holds a {error}, which cannot be saved. "
                    "Keep state in numbers, arrays, lists and dicts, or override state() and restore()."
                ) from None
        kind = {"format": self._state_formats[-1], "strategy": type(self).__name__, "n_cells": self.n_cells}
        return {**kind, "values": values}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from saved state.

        Args:
            state: What `state` returned, for the same strategy and cell count.

        Raises:
            InputError: It is damaged or does not fit. Nothing is changed then.
        """
        try:
            found = (state["format"], state["strategy"], state["n_cells"])
            values = {name: snapshot.decode(value) for name, value in state["values"].items()}
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError("this is not a saved estimator state, or it is damaged.") from None
        wanted = self._state_formats[-1], type(self).__name__, self.n_cells
        if found[0] not in self._state_formats or found[1:] != wanted[1:]:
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
