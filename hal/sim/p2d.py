"""PyBaMM's full porous-electrode (P2D) model as the simulated bench's cells."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from cells import Cell
from cells.particles import Electrode
from cells.support.arrays import Floats
from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K, ROOM_TEMPERATURE_C, ZERO_CELSIUS_K
from cells.support.errors import InputError
from hal.bench import BenchError
from hal.messages import Setpoint
from hal.sim.options import SimOptions
from hal.sim.plant import Plant

_ROOM_K = ROOM_TEMPERATURE_C + ZERO_CELSIUS_K


def _import_pybamm() -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        import pybamm
    except ImportError:
        raise InputError("the pybamm plant needs PyBaMM. Install this package with its pybamm extra.") from None
    return pybamm


def _potential(pybamm: Any, electrode: Electrode) -> Callable[[Any], Any]:
    table = np.array([electrode.potential_v.stoichiometry, electrode.potential_v.values])
    return lambda filled: pybamm.Interpolant(*table, filled, interpolator="pchip", extrapolate=True)


def _exchange(pybamm: Any, electrode: Electrode) -> Callable[..., Any]:
    activation_k = electrode.activation_energy_j_per_mol / GAS_CONSTANT_J_PER_MOL_K
    return lambda salt, lithium, most, kelvin: (
        electrode.rate_constant
        * pybamm.exp(activation_k * (1 / _ROOM_K - 1 / kelvin))
        * (salt * lithium * (most - lithium)) ** 0.5
    )


def parameter_values(cell: Cell, soc: float) -> Any:
    """The cell, rested at `soc`, in PyBaMM's terms and without its contact resistance."""
    if cell.spm is None or (layers := cell.spm.p2d) is None:
        raise InputError(f"the pybamm plant needs a cell with an [spm.p2d] table, such as hev-spm, not {cell.name}.")
    pybamm, spm = _import_pybamm(), cell.spm
    values: dict[str, Any] = {
        "Electrode height [m]": 1.0,
        "Electrode width [m]": spm.area_m2,
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        "Current function [A]": 0.0,
        "Separator thickness [m]": layers.separator_thickness_m,
        "Separator porosity": layers.porosity[1],
        "Separator Bruggeman coefficient (electrolyte)": layers.bruggeman,
        "Initial concentration in electrolyte [mol.m-3]": spm.electrolyte_mol_per_m3,
        "Cation transference number": layers.transference_number,
        "Thermodynamic factor": 1.0,
        "Electrolyte diffusivity [m2.s-1]": layers.electrolyte_diffusivity_m2_per_s,
        "Electrolyte conductivity [S.m-1]": layers.electrolyte_conductivity_s_per_m,
        **dict.fromkeys(("Reference temperature [K]", "Ambient temperature [K]", "Initial temperature [K]"), _ROOM_K),
        "Number of electrodes connected in parallel to make a cell": 1,
        "Number of cells connected in series to make a battery": 1,
        # Stopping at a limit is the pack manager's job.
        **dict.fromkeys(("Lower voltage cut-off [V]", "Open-circuit voltage at 0% SOC [V]"), 0.0),
        **dict.fromkeys(("Upper voltage cut-off [V]", "Open-circuit voltage at 100% SOC [V]"), 10.0),
    }
    for side, name, own in ((0, "Negative", spm.negative), (-1, "Positive", spm.positive)):
        filled = own.full_stoichiometry + spm.windows(cell.capacity_ah)[side] * (soc - 1)
        values |= {
            f"{name} electrode thickness [m]": own.thickness_m,
            f"{name} particle radius [m]": own.radius_m,
            f"{name} electrode active material volume fraction": own.active_fraction,
            f"{name} electrode porosity": layers.porosity[side],
            f"{name} electrode conductivity [S.m-1]": layers.solid_conductivity_s_per_m[side],
            f"{name} electrode Bruggeman coefficient (electrolyte)": layers.bruggeman,
            f"{name} electrode Bruggeman coefficient (electrode)": layers.bruggeman,
            f"{name} particle diffusivity [m2.s-1]": own.diffusivity_m2_per_s,
            f"{name} electrode OCP [V]": _potential(pybamm, own),
            f"{name} electrode OCP entropic change [V.K-1]": 0.0,
            f"{name} electrode exchange-current density [A.m-2]": _exchange(pybamm, own),
            f"Maximum concentration in {name.lower()} electrode [mol.m-3]": own.max_concentration_mol_per_m3,
            f"Initial concentration in {name.lower()} electrode [mol.m-3]": filled * own.max_concentration_mol_per_m3,
        }
    return pybamm.ParameterValues(values)


class P2dCell:
    def __init__(self, cell: Cell, soc: float) -> None:
        self._pybamm = pybamm = _import_pybamm()
        values = parameter_values(cell, soc)
        values.update({"Current function [A]": "[input]", "Ambient temperature [K]": "[input]"})
        solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"], on_extrapolation="ignore")
        self._simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, solver=solver)

    def step(self, dt_s: float, current_a: float, temperature_c: float) -> float:
        """Hold a current for `dt_s`. Returns the voltage as it begins."""
        inputs = {"Current function [A]": current_a, "Ambient temperature [K]": temperature_c + ZERO_CELSIUS_K}
        try:
            solution = self._simulation.step(dt_s, inputs=inputs, save=False)
        except self._pybamm.SolverError as error:
            raise BenchError(f"PyBaMM cannot carry {current_a:.3g} A in this state: {error}") from None
        if solution.termination != "final time":
            raise BenchError(f"PyBaMM cannot carry {current_a:.3g} A in this state: {solution.termination}.")
        return float(solution["Voltage [V]"].entries[0])


class P2dPlant(Plant):
    """The voltages are PyBaMM's. The single-particle model runs beside it, for the supply and load to regulate on."""

    def __init__(self, cell: Cell, options: SimOptions, random: np.random.Generator) -> None:
        parameter_values(cell, 1.0)  # refuses a cell or an install that cannot do this
        assert cell.spm
        if options.parallel_spread:
            raise InputError("the pybamm plant cannot share current between cells. Leave parallel_spread out.")
        super().__init__(cell, options, random)
        self._cell, self._contact_ohm = cell, cell.spm.resistance_ohm
        self._full_models: list[P2dCell] = []

    def tick(self, dt_s: float, setpoint: Setpoint, hold_s: float, out: Floats) -> bool:
        if self.is_copy or not hold_s:  # PyBaMM's model can only go forward, and has no copy
            return super().tick(dt_s, setpoint, hold_s, out)
        self._full_models = self._full_models or [P2dCell(self._cell, soc) for soc in self.soc]
        limited = super().tick(dt_s, setpoint, hold_s, out)
        for number, (model, cell) in enumerate(zip(self._full_models, self.cells, strict=True)):
            drawn_a = (cell.current_a + cell.leak_a) / cell.capacity
            voltage_v = model.step(hold_s, drawn_a, cell.temperature_c)
            voltage_v -= self._contact_ohm * cell.resistance * cell.current_a
            voltage_v += cell.error_v - cell.drop_v * cell.drop_error / (1 + cell.drop_error)
            cell.offset_v += voltage_v - cell.voltage_v
            out[1 + number] = cell.voltage_v = voltage_v
        return limited
