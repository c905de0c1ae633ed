"""The physical side of the simulated bench: the cells, their heat, and the supply and load."""

import math

import numpy as np

from cells.cell import Cell, thermal_of
from cells.support.arrays import Flags, Floats
from cells.support.errors import InputError
from cells.support.records import Records, new_records
from hal.kernels import string
from hal.messages import Setpoint
from hal.sim.options import SimOptions


class Plant:
    def __init__(self, cell: Cell, options: SimOptions, period_s: float, random: np.random.Generator) -> None:
        self.series, self.parallel = options.series or options.cells.count or 1, options.parallel or 1
        self._options, self._model = options, cell.compile()
        self._states = np.zeros((self.series, len(self._model.state_scale)))
        self.cells = new_records(string.SimulatedCell, self.series)
        self.cells["capacity"] = self._listed("capacity") or 1 + self._spread("capacity", random)
        self.cells["resistance"] = self._listed("resistance") or 1 + self._spread("resistance", random)
        self._soc_spread = self._spread("soc", random)
        self._surroundings = _surroundings(cell, options, self.series, self.parallel, period_s)

    @property
    def soc(self) -> Floats:
        return self._states[:, 0].copy()

    @property
    def temperature_c(self) -> Floats:
        return self.cells["temperature_c"].copy()

    def start(self, soc: float | None, ambient_c: float) -> None:
        """Rest every cell at the ambient temperature, around `soc`. None means the listed values, or else full."""
        if soc is None and self._listed("soc"):
            socs = np.array(self._listed("soc"))
        else:
            # The spread moves in from the ends, since no cell can start above full or below empty.
            widest = min(self._soc_spread.max(), 0.5)
            socs = np.clip(np.clip(1.0 if soc is None else soc, widest, 1 - widest) + self._soc_spread, 0, 1)
        self._states[:] = 0.0
        self._states[:, 0] = socs
        self.cells["temperature_c"] = ambient_c
        self.set_ambient(ambient_c)

    def set_ambient(self, ambient_c: float) -> None:
        self._surroundings["ambient_c"] = ambient_c

    def set_bleed(self, bleeding: Flags, bleed_ohm: float) -> None:
        self.cells["bleed_siemens"] = bleeding / (bleed_ohm * self.parallel)

    def tick(self, dt_s: float, setpoint: Setpoint, out: Floats) -> bool:
        """Advance, apply `setpoint`, and fill `out` with the true readings. True if the rig is at its own limit."""
        mode, value, max_discharge_a, max_charge_a, ceiling_v = setpoint
        return string.tick(
            self._model,
            self._states,
            self.cells,
            self._surroundings,
            dt_s,
            int(mode),
            float(value),
            float(max_discharge_a),
            float(max_charge_a),
            float(ceiling_v),
            out,
        )

    def _listed(self, name: str) -> tuple[float, ...]:
        values: tuple[float, ...] = getattr(self._options.cells, name)
        if len(values) not in (0, self.series):
            raise InputError(f"cells.{name} has {len(values)} values, but the pack has {self.series} cells in series.")
        return values

    def _spread(self, name: str, random: np.random.Generator) -> Floats:
        """Evenly spaced and shuffled, so that every seed gives a pack of the stated spread."""
        width = getattr(self._options.spread, name) if self.series > 1 else 0.0
        return random.permutation(np.linspace(-width, width, self.series))


def _surroundings(cell: Cell, options: SimOptions, series: int, parallel: int, period_s: float) -> Records:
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
        period_s=period_s,
        parallel=parallel,
        supply_a=given(supply.max_current_a, strong_a),
        supply_w=given(supply.max_power_w, math.inf),
        supply_v=given(supply.max_voltage_v, 1.5 * series * cell.limits.max_voltage_v),
        load_a=given(load.max_current_a, strong_a),
        load_w=given(load.max_power_w, math.inf),
        load_v=given(load.min_voltage_v, 0.5 * series * cell.limits.min_voltage_v),
    )
