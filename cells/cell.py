"""A cell: its parameters, its limits, and the file that holds them."""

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
    bundled_names,
    find_file,
    format_version,
    measured_in,
    merged,
    to_toml,
)
from cells.table import POSITIVE, Table, table_in

if TYPE_CHECKING:
    from cells.kernels.model import Model

_BUNDLED = Path(__file__).parent / "bundled"
_KEPT_MODELS: dict[int, threading.local] = {}  # by cell; a model has a memo, so each thread needs its own


class Thermal(Settings):
    heat_capacity_j_per_k: Annotated[float, measured_in("J/K")] = Field(gt=0)
    cooling_w_per_k: Annotated[float, measured_in("W/K")] = Field(gt=0)


class ModelError(Settings):
    """How far the model's voltage is from the real cell's, and for how long an error lasts. Filters go by it."""

    voltage_v: Annotated[Table, table_in("V"), POSITIVE] = Table(values=0.015)
    correlation_s: Seconds = Field(default=300.0, ge=0)
    capacity_share: float = Field(default=0.005, ge=0, le=1)  # how far the capacity varies from test to test


class Cell(Settings):
    format: Annotated[int, format_version(1)] = 1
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

        model = self.circuit or self.spm
        assert model
        return cast(
            "Model", pinned(model.compile(self.capacity_ah, self.coulombic_efficiency, self.model_error.voltage_v))
        )

    def _kept_model(self) -> "Model":
        """For the methods that a strategy may call at every sample. It is kept apart, or a copy would share it."""
        if id(self) not in _KEPT_MODELS:
            _KEPT_MODELS[id(self)] = threading.local()
            weakref.finalize(self, _KEPT_MODELS.pop, id(self), None)
        if not hasattr(kept := _KEPT_MODELS[id(self)], "model"):
            kept.model = self.compile()
        return cast("Model", kept.model)

    def ocv_v(self, soc: ArrayLike, temperature_c: float = 25.0) -> Floats:
        """The open-circuit voltage, midway between the hysteresis branches."""
        if self.spm:
            return self.spm.ocv_v(self.capacity_ah, np.asarray(soc, dtype=float))
        assert self.circuit
        return self.circuit.ocv_v.on_grid(np.ravel(soc), temperature_c).reshape(np.shape(soc))

    def soc_at_ocv(self, voltage_v: ArrayLike, temperature_c: float = 25.0) -> Floats:
        """The inverse of `ocv_v`, within 0..1."""
        from cells.kernels.solve import resting_soc

        flat = np.array(voltage_v, dtype=float).ravel()
        return resting_soc(self._kept_model(), flat, float(temperature_c)).reshape(np.shape(voltage_v))

    def resistance_ohm(self, soc: float = 0.5, temperature_c: float = 25.0) -> float:
        """The voltage lost for each amp, one second into a 1C discharge."""
        _, voltage_v = self.simulate([0, 0, 1], [0, self.capacity_ah, self.capacity_ah], temperature_c, soc)
        return float(voltage_v[0] - voltage_v[2]) / self.capacity_ah

    def hysteresis_v(self, soc: float = 0.5) -> float:
        """How far from the OCV a rested cell may lie."""
        hysteresis = self.circuit and self.circuit.hysteresis
        return float(hysteresis.voltage_v.on_grid(soc, 25.0)[0, 0]) if hysteresis else 0.0

    def simulate(
        self, time_s: ArrayLike, current_a: ArrayLike, temperature_c: ArrayLike = 25.0, initial_soc: float = 1.0
    ) -> tuple[Floats, Floats]:
        """SOC and terminal voltage at each time, from rest. Each current holds until the next time."""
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
        """A copy with some of the file's keys changed, table by table: `cell.replace(spm={"nodes": 30})`."""
        return Cell.parse(merged(self.as_dict(), changes))

    def save(self, path: PathLike) -> None:
        write_atomically(Path(path), to_toml(self.as_dict()))


def thermal_of(cell: Cell) -> Thermal:
    """The cell file's thermal figures, or else those of a typical cell of that capacity in still air."""
    size_ah = cell.capacity_ah
    return cell.thermal or Thermal(heat_capacity_j_per_k=20 * size_ah, cooling_w_per_k=0.06 * size_ah ** (2 / 3))


def load(name_or_path: PathLike = "nca-18650") -> Cell:
    """Read a bundled cell by name, or a cell file by path."""
    return Cell.read(find_file("cell", name_or_path, _BUNDLED))


def names() -> list[str]:
    """The names of the bundled cells."""
    return bundled_names(_BUNDLED)
