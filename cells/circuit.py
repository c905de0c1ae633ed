"""The parameters of the equivalent-circuit model, as a cell file states them."""

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from cells.support.arrays import Floats
from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K
from cells.support.errors import InputError
from cells.support.settings import Amps, Settings, measured_in
from cells.table import NOT_NEGATIVE, POSITIVE, Table, table_in

if TYPE_CHECKING:
    from cells.kernels.circuit import CircuitModel

Resistance = Annotated[Table, table_in("ohm"), NOT_NEGATIVE]
Voltage = Annotated[Table, table_in("V"), NOT_NEGATIVE]


class RcPair(Settings):
    r_ohm: Resistance
    tau_s: Annotated[Table, table_in("s"), POSITIVE]
    saturation_a: Amps | None = Field(default=None, gt=0)  # above this, its voltage grows as a logarithm


class Hysteresis(Settings):
    """One state, which moves the voltage down on discharge and up on charge, and stays put at rest."""

    voltage_v: Voltage
    charge_voltage_v: Voltage | None = None
    rate: float = Field(gt=0)  # in 1/rate of the capacity, the state covers 63 % of its way, or if linear, moves by 1
    form: Literal["exponential", "linear"] = "exponential"  # a linear one is undone by a charge put back, as in LFP


class Saturation(Settings):
    """A drop of voltage_v * asinh(current / current_a), the shape of a charge-transfer overpotential."""

    voltage_v: Voltage
    current_a: Amps = Field(gt=0)


class Circuit(Settings):
    ocv_v: Annotated[Table, POSITIVE]
    r0_ohm: Resistance
    r0_charge_ohm: Resistance | None = None
    rc: tuple[RcPair, ...] = ()
    hysteresis: Hysteresis | None = None
    saturation: Saturation | None = None
    activation_energy_j_per_mol: Annotated[float, measured_in("J/mol")] = Field(default=0.0, ge=0, le=2e5)

    @field_validator("ocv_v")
    @classmethod
    def _check_ocv(cls, ocv_v: Table) -> Table:
        if not ocv_v.soc or ocv_v.soc[0] > 0 or ocv_v.soc[-1] < 1:
            raise InputError("the OCV table needs a soc axis that runs from 0 to 1.")
        for row in ocv_v.rows:
            if len(falls := np.flatnonzero(np.diff(row) < 0)):
                at = falls[0]
                raise InputError(
                    f"the OCV falls from {row[at]:g} V at SOC {ocv_v.soc[at]:g} to {row[at + 1]:g} V at SOC "
                    f"{ocv_v.soc[at + 1]:g}. It must rise with SOC."
                )
            if row[-1] == row[0]:
                raise InputError("the OCV is the same from empty to full. It must rise with SOC.")
        return ocv_v

    def compile(self, capacity_ah: float, coulombic_efficiency: float, error_v: Table) -> "CircuitModel":
        """The form that kernels take. Its grid has every table's points, so resampling onto it changes no value."""
        from cells.kernels import circuit as kernels

        nothing, hysteresis = Table(values=0.0), self.hysteresis
        columns = {
            kernels.OCV: self.ocv_v,
            kernels.R0: self.r0_ohm,
            kernels.R0_CHARGE: self.r0_charge_ohm or self.r0_ohm,
            kernels.HYSTERESIS: hysteresis.voltage_v if hysteresis else nothing,
            kernels.HYSTERESIS_CHARGE: (hysteresis.charge_voltage_v or hysteresis.voltage_v) if hysteresis else nothing,
            kernels.SATURATION: self.saturation.voltage_v if self.saturation else nothing,
            kernels.ERROR: error_v,
        }
        tables = [columns[column] for column in range(kernels.FIRST_PAIR)]
        tables += [
            table for pair in self.rc for table in (pair.r_ohm, pair.tau_s, Table(values=pair.saturation_a or 0))
        ]
        socs = np.unique(np.clip([soc for table in tables for soc in table.soc], *np.take(self.ocv_v.soc, [0, -1])))
        temperatures_c = np.unique([point for table in tables for point in table.temperature_c])
        if len(temperatures_c) < 2:
            # Nothing varies with temperature, and below these only one row is read.
            temperatures_c = np.array([1e3, 2e3])
        socs = np.r_[socs[0] - 0.04, socs[0] - 0.02, socs, socs[-1] + 0.02, socs[-1] + 0.04]
        grid = np.stack([table.on_grid(socs, temperatures_c) for table in tables], axis=-1)
        _continue_ocv(socs, grid[:, :, kernels.OCV])
        return kernels.CircuitModel(
            capacity_ah=capacity_ah,
            state_scale=np.array([1.0] + [capacity_ah] * len(self.rc) + [1.0] * bool(hysteresis)),
            needs_current=np.array([0.0] + [1.0] * len(self.rc) + [0.0] * bool(hysteresis)),
            coulombic_efficiency=coulombic_efficiency,
            pairs=len(self.rc),
            taus_vary=any(pair.tau_s.rows.size > 1 for pair in self.rc),
            hysteresis_rate=hysteresis.rate if hysteresis else 0.0,
            linear_hysteresis=hysteresis is not None and hysteresis.form == "linear",
            saturation_current_a=self.saturation.current_a if self.saturation else 0.0,
            activation_k=self.activation_energy_j_per_mol / GAS_CONSTANT_J_PER_MOL_K,
            soc_knots=socs,
            first_columns=kernels.first_columns(socs),
            per_soc=1 / np.diff(socs),
            temperature_knots_c=temperatures_c,
            grid=np.ascontiguousarray(grid),
            memo=kernels.new_memo(),
            pair_memos=kernels.new_pair_memos(len(self.rc)),
        )


def _continue_ocv(socs: Floats, ocv_v: Floats) -> None:
    """Set the two outer columns at each end. The OCV goes on at its end slope for a little, and then at its mean slope.

    A curve that ended flat would take any overcharge without showing it. One that went on as steeply as it ends would
    give a filter's outlying points tens of volts.
    """
    mean_slope = (ocv_v[:, -3] - ocv_v[:, 2]) / (socs[-3] - socs[2])
    for far, near, last, inner in ((0, 1, 2, 3), (-1, -2, -3, -4)):
        slope = np.maximum((ocv_v[:, last] - ocv_v[:, inner]) / (socs[last] - socs[inner]), mean_slope)
        ocv_v[:, near] = ocv_v[:, last] + slope * (socs[near] - socs[last])
        ocv_v[:, far] = ocv_v[:, near] + mean_slope * (socs[far] - socs[near])
