"""A cell: its parameters, its limits, and the file that holds them."""

import copy
import threading
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from cells.circuit import Circuit
from cells.limits import Limits
from cells.particles import Particles
from cells.support import units
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.files import PathLike, write_atomically
from cells.support.settings import (
    Seconds,
    Settings,
    format_version,
    measured_in,
    merged,
    to_toml,
)
from cells.table import NOT_NEGATIVE, POSITIVE, Table, table_in

if TYPE_CHECKING:
    from cells.kernels.model import Model

_HALF_SPAN = 0.005  # of SOC, for the OCV's slope
_KEPT_MODELS: dict[int, threading.local] = {}  # by cell; a model has a memo, so each thread needs its own


class Thermal(Settings):
    heat_capacity_j_per_k: Annotated[float, measured_in("J/K")] = Field(gt=0)
    cooling_w_per_k: Annotated[float, measured_in("W/K")] = Field(gt=0)


class ModelError(Settings):
    """How far the model's voltage is from the real cell's, and for how long an error lasts. Filters go by it."""

    voltage_v: Annotated[Table, table_in("V"), POSITIVE] = Table(values=0.015)
    correlation_s: Seconds = Field(default=300.0, ge=0)
    # Standard deviations of what the file takes as known. Lab tests leave only the first.
    capacity_share: float = Field(default=0.005, ge=0, le=1)
    resistance_share: float = Field(default=0.0, ge=0, le=2)  # of ln(resistance)
    ocv_v: Annotated[Table, table_in("V"), NOT_NEGATIVE] = Table(values=0.0)
    empty_share: float = Field(default=0.0, ge=0, le=1)  # of the SOC that it calls empty, which no voltage can correct


class Cell(Settings):
    """One cell: its capacity, limits and model. It is immutable. Get one from `cells.load` or `cells.fit`.

    Attributes:
        format: The cell file's format version.
        name: What reports and saved state call it.
        description: What it is, in words.
        credit: Whose measurements it comes from.
        capacity_ah: The charge from full to empty.
        coulombic_efficiency: The fraction of a charging current that is stored.
        limits: Its voltage, current and temperature limits.
        thermal: Its heat capacity and cooling, if they are known.
        circuit: Its equivalent-circuit model. A cell has either this or `spm`.
        spm: Its single-particle model.
        model_error: How far the model is from the real cell. Filters weigh the voltage by it.

    Examples:
        >>> import cells
        >>> cell = cells.load("nca-18650")
        >>> state = cell.rested_state([0.5, 0.8])
        >>> state, by_state, by_current = cell.step(state, dt_s=360, current_a=cell.capacity_ah)
        >>> state[:, 0].round(2)
        array([0.4, 0.7])
    """

    format: Annotated[int, format_version(2)] = 2
    name: str
    description: str = ""
    credit: str = ""
    capacity_ah: Annotated[float, measured_in("Ah")] = Field(gt=0)
    coulombic_efficiency: float = Field(default=1.0, gt=0, le=1)
    limits: Limits
    thermal: Thermal | None = None
    circuit: Circuit | None = None
    spm: Particles | None = None
    model_error: ModelError = ModelError()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.circuit is None) == (self.spm is None):
            raise InputError("a cell needs one model. Give it either a [circuit] or an [spm] table.")
        if self.spm:
            self.spm.require_room(self.capacity_ah)
        half_full_v = float(self.ocv_v(0.5))
        if not self.limits.min_voltage_v < half_full_v < self.limits.max_voltage_v < 2 * half_full_v:
            raise InputError(
                f"the limits, {self.limits.min_voltage_v:g} to {self.limits.max_voltage_v:g} V, do not fit an OCV of "
                f"{half_full_v:g} V at half charge. Give both for one cell, in volts."
            )
        return self

    def compile(self) -> "Model":
        """The model in the form that kernels take."""
        from cells.support.jit import pinned

        if not hasattr(kept := self._kept(), "unused_model"):  # copying one is far quicker than resampling its tables
            model = self.circuit or self.spm
            assert model
            kept.unused_model = model.compile(self.capacity_ah, self.coulombic_efficiency, self.model_error.voltage_v)
        return cast("Model", pinned(copy.deepcopy(kept.unused_model)))

    def _kept_model(self) -> "Model":
        """For the methods that a strategy may call at every sample."""
        if not hasattr(kept := self._kept(), "model"):
            kept.model = self.compile()
        return cast("Model", kept.model)

    def _kept(self) -> threading.local:
        """Its models are kept apart from the cell, or a copy would share them."""
        if id(self) not in _KEPT_MODELS:
            _KEPT_MODELS[id(self)] = threading.local()
            weakref.finalize(self, _KEPT_MODELS.pop, id(self), None)
        return _KEPT_MODELS[id(self)]

    def ocv_v(self, soc: ArrayLike, temperature_c: ArrayLike = 25.0) -> Floats:
        """The open-circuit voltage (OCV), midway between the hysteresis branches. Beyond its table it is level.

        Args:
            soc: Fractions, in any shape.
            temperature_c: In °C. It broadcasts with the other arguments.

        Returns:
            Volts, in the broadcast shape.

        Raises:
            InputError: The shapes do not fit together.
        """
        soc, temperature_c = _broadcast(soc=soc, temperature_c=temperature_c)
        if self.spm:
            return self.spm.ocv_v(self.capacity_ah, soc)
        assert self.circuit
        return self.circuit.ocv_v.at(soc, temperature_c)

    def ocv_slope_v(self, soc: ArrayLike, temperature_c: ArrayLike = 25.0) -> Floats:
        """The OCV's slope, dOCV/dSOC, over one point of SOC. Beyond full or empty it is the slope at that end.

        Args:
            soc: Fractions, in any shape.
            temperature_c: In °C. It broadcasts with the other arguments.

        Returns:
            Volts for the whole capacity, in the broadcast shape.

        Raises:
            InputError: The shapes do not fit together.
        """
        middle = np.clip(np.asarray(soc, dtype=float), _HALF_SPAN, 1 - _HALF_SPAN)
        rise_v = self.ocv_v(middle + _HALF_SPAN, temperature_c) - self.ocv_v(middle - _HALF_SPAN, temperature_c)
        return np.asarray(rise_v / (2 * _HALF_SPAN))

    def soc_at_ocv(self, voltage_v: ArrayLike, temperature_c: ArrayLike = 25.0) -> Floats:
        """The inverse of `ocv_v`.

        Args:
            voltage_v: Resting voltages, in any shape.
            temperature_c: In °C. It broadcasts with the other arguments.

        Returns:
            Fractions within 0 to 1, in the broadcast shape. NaN where the voltage is.

        Raises:
            InputError: The shapes do not fit together.
        """
        from cells.kernels.solve import resting_soc

        voltage_v, temperature_c = _broadcast(voltage_v=voltage_v, temperature_c=temperature_c)
        return resting_soc(self._kept_model(), voltage_v.ravel(), temperature_c.ravel()).reshape(voltage_v.shape)

    def resistance_ohm(self, soc: ArrayLike = 0.5, temperature_c: ArrayLike = 25.0) -> Any:
        """The DC resistance: the voltage lost for each amp, one second into a 1C discharge.

        Args:
            soc: Fractions, in any shape. One a little beyond full or empty counts as that end.
            temperature_c: In °C. It broadcasts with the other arguments.

        Returns:
            Ohms: a float for numbers, or else an array in the broadcast shape. NaN where an argument is.

        Raises:
            InputError: The shapes do not fit together, or a SOC is outside -0.5 to 1.5.
        """
        soc = units.fraction(soc) if isinstance(soc, str) else soc
        soc, temperature_c = _broadcast(soc=soc, temperature_c=temperature_c)
        if np.any(np.abs(soc - 0.5) > 1):
            raise InputError(f"soc must be a fraction such as 0.8, not {soc[np.abs(soc - 0.5) > 1][0]:g}.")
        lost_v, one_c = np.full(soc.shape, np.nan), self.capacity_ah
        for at in np.ndindex(soc.shape):
            if not np.isnan(soc[at] + temperature_c[at]):
                start = float(soc[at].clip(0, 1))
                _, voltage_v = self.simulate([0, 0, 1], [0, one_c, one_c], temperature_c[at], start)
                lost_v[at] = voltage_v[0] - voltage_v[2]
        return lost_v / one_c if soc.ndim else float(lost_v) / one_c

    def hysteresis_v(self, soc: ArrayLike = 0.5) -> Any:
        """How far from the OCV a rested cell may lie.

        Args:
            soc: Fractions, in any shape.

        Returns:
            Volts: a float for a number, or else an array in the same shape.
        """
        soc, temperature_c = _broadcast(soc=soc, temperature_c=25.0)
        hysteresis = self.circuit and self.circuit.hysteresis
        half_gap_v = hysteresis.voltage_v.at(soc, temperature_c) if hysteresis else np.zeros(soc.shape)
        return half_gap_v if soc.ndim else float(half_gap_v)

    def rested_state(self, soc: ArrayLike) -> Floats:
        """The model's state vector for a cell at rest, as `step` and `terminal_v` take it.

        Args:
            soc: Fractions, in any shape.

        Returns:
            An array of (..., states). SOC comes first, and the other states are zero.
        """
        state = np.zeros((*np.shape(soc), len(self._kept_model().state_scale)))
        state[..., 0] = soc
        return state

    def step(
        self, state: ArrayLike, dt_s: ArrayLike, current_a: ArrayLike, temperature_c: ArrayLike = 25.0
    ) -> tuple[Floats, Floats, Floats]:
        """One step of the model under a constant current, x' = f(x, i), with its Jacobians.

        Args:
            state: x, as (..., states).
            dt_s: The step's length.
            current_a: i, through one cell, positive on discharge.
            temperature_c: In °C. It broadcasts with the other arguments.

        Returns:
            The new state x' (..., states), df/dx (..., states, states), and df/di (..., states).

        Raises:
            InputError: The shapes do not fit together, or `dt_s` is negative.
        """
        from cells.kernels.solve import linearised_step

        shape, inputs = self._rows(state, dt_s=dt_s, current_a=current_a, temperature_c=temperature_c)
        if np.any(inputs[1] < 0):
            raise InputError("dt_s must not be negative.")
        after, jacobian = linearised_step(self._kept_model(), *inputs)
        return after.reshape(shape), jacobian[..., :-1].reshape(*shape, shape[-1]), jacobian[..., -1].reshape(shape)

    def terminal_v(
        self, state: ArrayLike, current_a: ArrayLike, temperature_c: ArrayLike = 25.0
    ) -> tuple[Floats, Floats]:
        """The model's terminal voltage, v = h(x, i), with its Jacobian.

        Beyond its table the OCV keeps a slope here, unlike in `ocv_v`, so that a filter can find its way back.

        Args:
            state: x, as (..., states).
            current_a: i, through one cell, positive on discharge.
            temperature_c: In °C. It broadcasts with the other arguments.

        Returns:
            The voltage v (...), and dh/dx (..., states) as the built-in filters use it.

        Raises:
            InputError: The shapes do not fit together.
        """
        from cells.kernels.solve import linearised_voltage

        shape, inputs = self._rows(state, current_a=current_a, temperature_c=temperature_c)
        voltage_v, jacobian = linearised_voltage(self._kept_model(), *inputs)
        return voltage_v.reshape(shape[:-1]), jacobian.reshape(shape)

    def _rows(self, state: ArrayLike, **inputs: ArrayLike) -> tuple[tuple[int, ...], list[Floats]]:
        """The states' shape, then the states and each input with a row for each cell. Kernels check no index."""
        states, size = np.asarray(state, dtype=float), len(self._kept_model().state_scale)
        if states.shape[-1:] != (size,):
            raise InputError(f"state must end in an axis of {size}, as rested_state gives, not have {states.shape}.")
        soc, *others = _broadcast(state=states[..., 0], **inputs)
        states = np.array(np.broadcast_to(states, (*soc.shape, size)), order="C")
        return states.shape, [states.reshape(-1, size), *(each.ravel() for each in others)]

    def simulate(
        self, time_s: ArrayLike, current_a: ArrayLike, temperature_c: ArrayLike = 25.0, initial_soc: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Run the model over a current profile, from rest. Each current holds until the next time.

        Args:
            time_s: Times that never fall, as (samples,).
            current_a: Positive on discharge: one number, or one for each time.
            temperature_c: One number, or one for each time.
            initial_soc: A fraction.

        Returns:
            The SOC and the terminal voltage, each (samples,).

        Raises:
            InputError: A value is not finite, the lengths differ, or time runs backwards.
        """
        from cells.kernels.solve import simulate

        try:
            inputs = [np.array(values, dtype=float) for values in np.broadcast_arrays(time_s, current_a, temperature_c)]
        except ValueError:
            raise InputError("current_a and temperature_c must each be one number, or one for each time.") from None
        if inputs[0].ndim != 1 or not np.isfinite(inputs).all() or np.any(np.diff(inputs[0]) < 0):
            raise InputError("simulate takes 1-D arrays of finite numbers, and time must not run backwards.")
        model = self._kept_model()
        start = np.zeros(len(model.state_scale))
        start[0] = units.fraction(initial_soc)
        states, voltage_v = simulate(model, start, *inputs)
        return states[:, 0], voltage_v

    def replace(self, **changes: Any) -> "Cell":
        """A copy with some of the cell file's keys changed, table by table, as in `cell.replace(spm={"nodes": 30})`.

        Args:
            **changes: Keys of a cell file.

        Returns:
            The new cell.

        Raises:
            InputError: A key is unknown, or the result is no valid cell.
        """
        return Cell.parse(merged(self.as_dict(), changes))

    def save(self, path: PathLike) -> None:
        """Write it as a cell file, whole or not at all.

        Args:
            path: The TOML file. One that exists is replaced.

        Raises:
            OSError: It cannot be written.
        """
        write_atomically(Path(path), to_toml(self.as_dict()))


def _broadcast(**given: ArrayLike) -> list[Floats]:
    for name in (name for name, each in given.items() if each is None):  # numpy would take it for NaN
        raise InputError(f"{name} must be a number or an array, not None.")
    try:
        return [np.array(each, dtype=float, order="C") for each in np.broadcast_arrays(*given.values())]
    except ValueError:
        raise InputError(f"{' and '.join(given)} must be numbers, or arrays whose shapes fit together.") from None


def require_cell(cell: object) -> None:
    if not isinstance(cell, Cell):
        raise InputError(f"cell must be a Cell, as cells.load() returns, not {cell!r:.60}.")


def thermal_of(cell: Cell) -> Thermal:
    """The cell file's thermal figures, or else those of a typical cell of that capacity in still air."""
    size_ah = cell.capacity_ah
    return cell.thermal or Thermal(heat_capacity_j_per_k=20 * size_ah, cooling_w_per_k=0.06 * size_ah ** (2 / 3))
