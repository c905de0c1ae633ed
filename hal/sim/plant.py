"""The physical side of the simulated bench: the cells, their heat, and the supply and load."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np

from cells.cell import Cell, thermal_of
from cells.support.arrays import Flags, Floats
from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K
from cells.support.errors import InputError
from cells.support.jit import bound
from cells.support.records import Records, new_records
from hal.bench import MOST_CELLS
from hal.kernels import ageing, neighbours, sharing, string
from hal.kernels.model_errors import update as update_errors
from hal.messages import Setpoint
from hal.sim import model_errors
from hal.sim.options import Ageing, SimOptions

_SHARING_ROUNDS = 2  # a regulated current depends on how it is shared, and the reverse


class Plant:
    def __init__(self, cell: Cell, options: SimOptions, random: np.random.Generator) -> None:
        self.series, self.parallel = options.series or options.cells.count or 1, options.parallel or 1
        self._options, self._model, self.is_copy = options, cell.compile(), False
        self._size = size = self.parallel if options.parallel_spread else 1  # the records of one group
        if (count := self.series * size) > MOST_CELLS:
            raise InputError(f"parallel_spread simulates every cell: up to {MOST_CELLS:,}, not {count:,}.")
        self._states = np.zeros((count, len(self._model.state_scale)))
        self.cells = new_records(string.SimulatedCell, count)
        for name in ("capacity", "resistance"):
            spread = getattr(options.spread, name)
            self.cells[name] = np.repeat(self._listed(name) or 1 + _spread(spread, self.series, random), size)
        self._soc_spread = _spread(options.spread.soc, self.series, random)
        # Each option has its own draws, so that turning one on leaves the others as they were.
        for_groups, for_errors, for_wear = random.spawn(3)
        for name, spread in options.parallel_spread or ():
            self.cells[name] *= 1 + np.concatenate([_spread(spread, size, for_groups) for _ in range(self.series)])
        self._errors, self._moved_as, self._pack_a = None, 0.0, 0.0
        if options.realistic:
            capacity, resistance = model_errors.factors(cell, count, for_errors)
            self.cells["capacity"] *= capacity
            self.cells["resistance"] *= resistance
            self._errors = model_errors.voltage_errors(cell, count, for_errors)
        self._wears = _wears(cell, options.ageing, count, for_wear) if options.ageing else None
        self._conductance_per_s = options.neighbour_w_per_k / thermal_of(cell).heat_capacity_j_per_k
        self._surroundings = _surroundings(cell, options, self.series, self.parallel, size)
        self._cell_range_a = 0.0, 0.0
        self._tick: Callable[..., bool] | None = None

    @property
    def soc(self) -> Floats:
        """Each group's."""
        if self._size == 1:
            return self._states[:, 0].copy()
        return self._mean(self._states[:, 0] * self.cells["capacity"]) / self.capacity

    @property
    def capacity(self) -> Floats:
        """Each group's, as a factor on the model's."""
        return self._mean(self.cells["capacity"])

    @property
    def temperature_c(self) -> Floats:
        """Each group's."""
        return self._mean(self.cells["temperature_c"])

    def group(self, number: int) -> Records:
        """The records of a group, counted from 1."""
        return self.cells[(number - 1) * self._size : number * self._size]

    def truth(self) -> dict[str, Any]:
        """Each group's factors on the model, and where cells share current, the extremes of one cell's."""
        factors = {"capacity": self.capacity, "resistance": 1 / self._mean(1 / self.cells["resistance"])}
        shared = {"cell_current_a": self._cell_range_a} if self._size > 1 else {}
        return {name: np.round(values, 6).tolist() for name, values in (factors | shared).items()}

    def copy(self) -> Self:
        """One that can be run ahead without changing this one."""
        other = copy.copy(self)
        other._states, other.cells, other.is_copy = self._states.copy(), self.cells.copy(), True
        other._wears = None if self._wears is None else self._wears.copy()
        return other

    def start(self, soc: float | None, ambient_c: float) -> None:
        """Rest every cell at the ambient temperature, around `soc`. None means the listed values, or else full."""
        if soc is None and self._listed("soc"):
            socs = np.array(self._listed("soc"))
        else:
            # The spread moves in from the ends, since no cell can start above full or below empty.
            widest = min(self._soc_spread.max(), 0.5)
            socs = np.clip(np.clip(1.0 if soc is None else soc, widest, 1 - widest) + self._soc_spread, 0, 1)
        self._states[:] = 0.0
        self._states[:, 0] = np.repeat(socs, self._size)
        self.cells["temperature_c"] = ambient_c
        self.set_ambient(ambient_c)

    def set_ambient(self, ambient_c: float) -> None:
        self._surroundings["ambient_c"] = ambient_c

    def set_bleed(self, bleeding: Flags, bleed_ohm: float) -> None:
        self.cells["bleed_siemens"] = np.repeat(bleeding, self._size) / (bleed_ohm * self.parallel)

    def tick(self, dt_s: float, setpoint: Setpoint, hold_s: float, out: Floats) -> bool:
        """Advance by `dt_s`, apply `setpoint` for the next `hold_s`, and fill `out` with the true readings.

        Returns whether the rig is at its own limit.
        """
        if self._wears is not None:
            ageing.age(self.cells, self._wears, dt_s)
        if self._conductance_per_s:
            neighbours.conduct(self.cells, self._size, self._conductance_per_s * dt_s)
        if self._errors is not None:
            self._moved_as += abs(self._pack_a) / self.parallel * dt_s
            update_errors(self._model, self._states, self.cells, self._errors, self._moved_as)
        limited = self._apply(dt_s, setpoint, hold_s, out)
        if self._size > 1:
            for _ in range(_SHARING_ROUNDS):
                sharing.share(self._model, self._states, self.cells, self._size, hold_s)
                limited = self._apply(0.0, setpoint, hold_s, out)
            (low_a, high_a), currents_a = self._cell_range_a, self.cells["current_a"]
            self._cell_range_a = min(low_a, currents_a.min()), max(high_a, currents_a.max())
        self._pack_a = out.item(0)
        return limited

    def _apply(self, dt_s: float, setpoint: Setpoint, hold_s: float, out: Floats) -> bool:
        mode, value, max_discharge_a, max_charge_a, ceiling_v = setpoint
        asked = int(mode), float(value), float(max_discharge_a), float(max_charge_a), float(ceiling_v)
        arguments = self._model, self._states, self.cells, self._surroundings, float(dt_s), float(hold_s), *asked, out
        if self._tick is None:  # numba would take longer to look up these types than the kernel takes for one cell
            self._tick = cast(partial[bool], bound(string.tick, *arguments)).func
        return self._tick(*arguments)

    def _mean(self, values: Floats) -> Floats:
        """Of each group."""
        return np.asarray(values.reshape(self.series, self._size).mean(axis=1))

    def _listed(self, name: str) -> tuple[float, ...]:
        values: tuple[float, ...] = getattr(self._options.cells, name)
        if len(values) not in (0, self.series):
            raise InputError(f"cells.{name} has {len(values)} values, but the pack has {self.series} cells in series.")
        return values


def _spread(width: float, count: int, random: np.random.Generator) -> Floats:
    """Evenly spaced and shuffled, so that every seed gives a pack of the stated spread."""
    width *= count > 1
    return random.permutation(np.linspace(-width, width, count))


def _wears(cell: Cell, options: Ageing, count: int, random: np.random.Generator) -> Records:
    rate = 1 + _spread(options.spread, count, random)
    return new_records(
        ageing.Wear,
        count,
        fade_per_as=rate * options.fade_per_1000_cycles / (1000 * 2 * 3600 * cell.capacity_ah),
        fade_in_first_year=rate * options.fade_in_first_year,
        activation_k=options.activation_energy_j_per_mol / GAS_CONSTANT_J_PER_MOL_K,
        resistance_per_fade=options.resistance_per_fade,
    )


def _surroundings(cell: Cell, options: SimOptions, series: int, parallel: int, size: int) -> Records:
    def given(value: float | None, otherwise: float) -> float:
        return otherwise if value is None else value

    # Left to itself, the rig is strong enough to take a pack well past its limits: stopping that is the manager's job.
    strong_a = 1.8 * parallel * max(cell.limits.max_discharge_a, cell.limits.max_charge_a)
    thermal, supply, load = thermal_of(cell), options.supply, options.load
    return new_records(
        string.Surroundings,
        1,
        heat_capacity_j_per_k=thermal.heat_capacity_j_per_k,
        cooling_w_per_k=thermal.cooling_w_per_k,
        parallel=parallel,
        records_per_group=size,
        supply_a=given(supply.max_current_a, strong_a),
        supply_w=given(supply.max_power_w, math.inf),
        supply_v=given(supply.max_voltage_v, 1.5 * series * cell.limits.max_voltage_v),
        load_a=given(load.max_current_a, strong_a),
        load_w=given(load.max_power_w, math.inf),
        load_v=given(load.min_voltage_v, 0.5 * series * cell.limits.min_voltage_v),
    )
