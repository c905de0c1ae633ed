"""The parameters of the single-particle model, as a cell file states them."""

from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from cells.diffusion import Sphere
from cells.support.arrays import Floats
from cells.support.constants import FARADAY_C_PER_MOL, GAS_CONSTANT_J_PER_MOL_K
from cells.support.errors import InputError
from cells.support.settings import Settings, measured_in
from cells.table import Table

if TYPE_CHECKING:
    from cells.kernels.particles import ElectrodeModel, ParticleModel

Metres = Annotated[float, measured_in("m"), Field(gt=0, lt=0.01)]
Share = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
Nodes = Annotated[int, Field(ge=1, le=200)]


class Potential(Settings):
    """An electrode's open-circuit potential, over the range in which it is known."""

    stoichiometry: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(min_length=2)
    values: tuple[float, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.stoichiometry):
            raise InputError(f"values must hold {len(self.stoichiometry)} numbers, one for each stoichiometry.")
        if np.any(np.diff(self.stoichiometry) <= 0):
            raise InputError("stoichiometry must rise from each point to the next.")
        if len(rises := np.flatnonzero(np.diff(self.values) > 0)):
            raise InputError(f"the potential rises after stoichiometry {self.stoichiometry[rises[0]]:g}. It must fall.")
        return self


class Electrode(Settings):
    thickness_m: Metres
    radius_m: Metres
    active_fraction: Share
    max_concentration_mol_per_m3: Positive
    full_stoichiometry: Share  # in a full cell; the capacity then fixes that of an empty one
    diffusivity_m2_per_s: Positive
    rate_constant: Positive  # the exchange current in A/m² is this times √(c_e c (c_max - c))
    activation_energy_j_per_mol: Annotated[float, measured_in("J/mol")] = Field(default=0.0, ge=0, le=2e5)
    potential_v: Potential

    def capacity_ah(self, area_m2: float) -> float:
        """From no lithium to all that it can hold."""
        volume_m3 = area_m2 * self.thickness_m * self.active_fraction
        return volume_m3 * self.max_concentration_mol_per_m3 * FARADAY_C_PER_MOL / 3600

    def sphere(self, nodes: int) -> Sphere:
        return Sphere(nodes, self.radius_m**2 / self.diffusivity_m2_per_s)


class PorousLayers(Settings):
    """What the full P2D model needs beyond the particles. A list runs from the negative side to the positive."""

    separator_thickness_m: Metres
    porosity: tuple[Share, Share, Share]
    solid_conductivity_s_per_m: tuple[Positive, Positive]
    electrolyte_conductivity_s_per_m: Positive
    electrolyte_diffusivity_m2_per_s: Positive
    transference_number: Share
    bruggeman: Positive = 1.5


class Particles(Settings):
    nodes: Nodes = 8  # in each particle
    area_m2: Positive
    resistance_ohm: Annotated[float, measured_in("ohm")] = Field(ge=0)  # of the contacts and the film
    electrolyte_mol_per_m3: Positive
    negative: Electrode
    positive: Electrode
    p2d: PorousLayers | None = None

    def windows(self, capacity_ah: float) -> tuple[float, float]:
        """How far each electrode's stoichiometry moves from empty to full. The positive one's falls."""
        negative_ah, positive_ah = (each.capacity_ah(self.area_m2) for each in (self.negative, self.positive))
        return capacity_ah / negative_ah, -capacity_ah / positive_ah

    def require_room(self, capacity_ah: float) -> None:
        for name, window in zip(("negative", "positive"), self.windows(capacity_ah), strict=True):
            if not -0.02 < (empty := getattr(self, name).full_stoichiometry - window) < 1.02:
                raise InputError(
                    f"the {name} electrode cannot hold {capacity_ah:g} Ah: it would end at stoichiometry {empty:.3g}. "
                    "Check the capacity, the area and that electrode's size."
                )

    def ocv_v(self, capacity_ah: float, soc: Floats) -> Floats:
        """Each potential holds its ends here, beyond its table."""
        negative_v, positive_v = (
            np.interp(
                each.full_stoichiometry + window * (soc - 1), each.potential_v.stoichiometry, each.potential_v.values
            )
            for each, window in zip((self.negative, self.positive), self.windows(capacity_ah), strict=True)
        )
        return np.asarray(positive_v - negative_v)

    def compile(
        self, capacity_ah: float, coulombic_efficiency: float, error_v: Table, tied: bool = False
    ) -> "ParticleModel":
        """The form that kernels take. With `tied`, the positive surface just mirrors the negative one."""
        from cells.kernels.particles import ParticleModel

        taus_s, leads_s = self.negative.sphere(self.nodes).lags
        both_leads_s = np.array([leads_s, leads_s])
        if not tied:
            more_taus_s, more_leads_s = self.positive.sphere(self.nodes).lags
            taus_s = np.r_[taus_s, more_taus_s]
            both_leads_s = np.array([np.r_[leads_s, 0 * more_leads_s], np.r_[0 * leads_s, more_leads_s]])
        negative, positive = (
            self._compile_electrode(*each, capacity_ah)
            for each in zip((self.negative, self.positive), self.windows(capacity_ah), both_leads_s, strict=True)
        )
        error_socs = np.unique(np.r_[0.0, error_v.soc, 1.0])
        return ParticleModel(
            capacity_ah=capacity_ah,
            state_scale=np.r_[1.0, np.full(len(taus_s), capacity_ah)],
            needs_current=np.r_[0.0, np.ones(len(taus_s))],
            coulombic_efficiency=coulombic_efficiency,
            resistance_ohm=self.resistance_ohm,
            taus_s=taus_s,
            negative=negative,
            positive=positive,
            error_socs=error_socs,
            error_v=np.array(error_v.on_grid(error_socs, 25.0)[0]),
        )

    def _compile_electrode(
        self, electrode: Electrode, window: float, leads_s: Floats, capacity_ah: float
    ) -> "ElectrodeModel":
        from cells.kernels.particles import ElectrodeModel

        surface_m2 = 3 * electrode.active_fraction / electrode.radius_m * self.area_m2 * electrode.thickness_m
        exchange_a_per_m2 = (
            electrode.rate_constant * self.electrolyte_mol_per_m3**0.5 * electrode.max_concentration_mol_per_m3
        )
        return ElectrodeModel(
            full=electrode.full_stoichiometry,
            window=window,
            exchange_a=2 * surface_m2 * exchange_a_per_m2,
            activation_k=electrode.activation_energy_j_per_mol / GAS_CONSTANT_J_PER_MOL_K,
            soc_per_a=leads_s / (3600 * capacity_ah),
            stoichiometry=np.array(electrode.potential_v.stoichiometry, dtype=float),
            potential_v=np.array(electrode.potential_v.values, dtype=float),
        )
