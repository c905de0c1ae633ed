"""A typical cell of a chemistry, scaled to a datasheet's figures. `benchmarks/derive_templates.py` makes the files."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from cells.cell import Cell, Thermal, thermal_of
from cells.limits import Limits
from cells.support import units
from cells.support.arrays import Floats, rounded
from cells.support.errors import InputError, located, unknown
from cells.support.settings import Settings, measured_in
from cells.table import Table

CHEMISTRIES = ("lfp", "nmc", "nca", "lco", "li-ion")
_NO_TEMPLATE = ("lto", "na-ion", "sodium", "nimh", "lead", "lead-acid")  # the nearest spelling would be a wrong hint
FOLDER = Path(__file__).parent / "templates"

_SPECIFIC_HEAT_J_PER_KG_K = 1000.0
# Resistance × capacity is the drop at 1C. It is this for a cell rated for 1C, and falls as the root of the rating.
_DROP_AT_RATED_1C_V = 0.14
_POSSIBLE_DROP_V = (0.003, 1.0)
_LFP_GROWTH, _SMALL_AH = 0.2, 2.5  # small LFP cells are mostly built for power, and large ones for energy
_SLOW_POWER = 0.3  # diffusion differs less between power and energy cells than the first seconds do
_GIVEN_STD, _RATED_STD = 0.3, 0.4  # of ln(resistance)
_FURTHEST_ABOVE_V, _LEAST_SPAN = 0.3, 0.5


@cache
def template(chemistry: str) -> Cell:
    """A cell of 1 Ah."""
    return Cell.read(FOLDER / f"{chemistry}.toml")


class Rating(Settings):
    """What a datasheet says of one cell. The first two keys are enough for a cell."""

    chemistry: str | None = None
    capacity_ah: Annotated[float, measured_in("Ah"), Field(ge=1e-3, le=1e5)] | None = None
    resistance_ohm: Annotated[float, measured_in("ohm"), Field(gt=0)] | None = None
    mass_kg: Annotated[float, measured_in("kg"), Field(gt=0)] | None = None
    limits: dict[str, Any] = {}  # any of the keys of `Limits`  # noqa: RUF012
    thermal: Thermal | None = None

    @field_validator("chemistry")
    @classmethod
    def _check_chemistry(cls, chemistry: str | None) -> str | None:
        if chemistry is not None and chemistry.lower() not in CHEMISTRIES:
            if chemistry.lower() in _NO_TEMPLATE:
                raise InputError(f"there is no template for {chemistry}. Leave it out, and fit the cell to lab tests.")
            raise unknown("chemistry", chemistry, CHEMISTRIES)
        return chemistry and chemistry.lower()

    def cell(self, typical: Cell | None = None) -> Cell:
        """The chemistry's template, or else `typical`, at this size and between these voltage limits."""
        if not (self.chemistry and self.capacity_ah):
            raise InputError(
                "with no lab tests, the datasheet must give the chemistry and the rated capacity, as in "
                'chemistry = "lfp" and capacity_ah = "280 Ah".'
            )
        typical, size_ah = typical or template(self.chemistry), self.capacity_ah
        usual = typical.limits.as_dict()
        usual |= {key: rounded(usual[key] * size_ah, 3) for key in ("max_discharge_a", "max_charge_a")}
        limits = self.limits_or(usual)
        drop_v, resistance_share = self._drop_at_1c_v(typical, size_ah, limits)
        content = typical.as_dict()
        _span(content, typical, limits, self.chemistry)
        _scale(content["circuit"], size_ah, drop_v / typical.resistance_ohm())
        content["model_error"]["resistance_share"] = resistance_share
        named = {"name": f"{self.chemistry}:{size_ah:g}Ah", "capacity_ah": size_ah, "limits": limits}
        return self.with_thermal(Cell.parse({**rounded(content, 6), **named}))

    def limits_or(self, otherwise: dict[str, Any]) -> Limits:
        """The stated limits, with these in place of those left out, marked as inferred."""
        guessed = {key: value for key, value in otherwise.items() if key not in {*self.limits, "inferred"}}
        inferred = list(guessed)
        if inferred == ["min_charge_temperature_c"]:
            inferred = []  # it only forbids, so it is safe to keep
        with located("the datasheet's limits"):
            for limit, end, wider in (
                ("min_voltage_v", "cut_off_voltage_v", min),
                ("max_voltage_v", "charge_voltage_v", max),
            ):
                if limit in guessed and end in self.limits:
                    guessed[limit] = wider(guessed[limit], units.quantity(self.limits[end], "V"))
            limits = Limits.parse({**guessed, **self.limits})
        return limits.model_copy(update={"inferred": tuple(dict.fromkeys([*inferred, *limits.inferred]))})

    def with_thermal(self, cell: Cell) -> Cell:
        if self.thermal or not self.mass_kg:
            return cell.model_copy(update={"thermal": self.thermal})
        if not 0.005 < self.mass_kg / cell.capacity_ah < 0.3:
            raise InputError(
                f"mass_kg: no cell of {cell.capacity_ah:g} Ah weighs {self.mass_kg:g} kg. Give one cell's."
            )
        by_mass = {"heat_capacity_j_per_k": _SPECIFIC_HEAT_J_PER_KG_K * self.mass_kg}
        return cell.replace(thermal=rounded({**thermal_of(cell).as_dict(), **by_mass}))

    def _drop_at_1c_v(self, typical: Cell, size_ah: float, limits: Limits) -> tuple[float, float]:
        """And the standard deviation of its logarithm."""
        if self.resistance_ohm:
            if not _POSSIBLE_DROP_V[0] < (drop_v := self.resistance_ohm * size_ah) < _POSSIBLE_DROP_V[1]:
                raise InputError(
                    f"resistance_ohm: {self.resistance_ohm:g} ohm would drop {drop_v:.2g} V at 1C, and cells drop 0.02 "
                    'to 0.2 V. Give one cell\'s, with its unit, as in "16 mohm".'
                )
            return drop_v, _GIVEN_STD
        if "max_discharge_a" not in limits.inferred:
            rate = min(max(limits.max_discharge_a / size_ah, 1.0), 40.0)
            return _DROP_AT_RATED_1C_V / math.sqrt(rate), _RATED_STD
        growth = min(max(size_ah / _SMALL_AH, 1.0), 100.0) ** _LFP_GROWTH if self.chemistry == "lfp" else 1.0
        return typical.resistance_ohm() * growth, typical.model_error.resistance_share


def _span(content: dict[str, Any], typical: Cell, limits: Limits, chemistry: str) -> None:
    """Move every table onto an SOC that runs between these limits. Beyond the template, its curve goes straight on."""
    assert typical.circuit
    own, knots = typical.limits, np.array(typical.circuit.ocv_v.soc)
    curve_v = typical.ocv_v(knots)
    below_v, above_v = np.diff(typical.ocv_v([[0, 0.002], [0.995 if chemistry == "lfp" else 0.95, 1]])).ravel()
    socs = np.r_[-0.002 / below_v, knots, 1 + (0.005 if chemistry == "lfp" else 0.05) / above_v]
    curve_v = np.r_[curve_v[0] - 1, curve_v, curve_v[-1] + 1]
    ends_v = curve_v[[1, -2]] + [
        limits.empty_voltage_v - own.empty_voltage_v,
        limits.full_voltage_v - own.full_voltage_v,
    ]
    if chemistry == "lfp":  # a charge to 3.4 V fills it, however far above that the template's rests
        ends_v[1] = max(ends_v[1], min(limits.full_voltage_v - 0.03, 3.37))
    empty, full = np.interp(ends_v, curve_v, socs)
    if full - empty < _LEAST_SPAN or limits.full_voltage_v > own.full_voltage_v + _FURTHEST_ABOVE_V:
        raise InputError(
            f"{limits.empty_voltage_v:g} to {limits.full_voltage_v:g} V is no range for one {chemistry} cell, which "
            f"works from about {own.empty_voltage_v:g} to {own.full_voltage_v:g} V. Check the chemistry and the limits."
        )

    def moved(table: dict[str, Any]) -> Any:
        at = empty + (full - empty) * np.array(table["soc"])
        return Table.parse(table).on_grid(at, table.get("temperature_c", 25.0)).reshape(np.shape(table["values"]))

    _change_tables(content, moved)
    content["circuit"]["ocv_v"]["values"] = np.interp(empty + (full - empty) * knots, socs, curve_v)


def _change_tables(content: Any, change: Callable[[dict[str, Any]], Floats]) -> None:
    if isinstance(content, dict) and "values" in content:
        content["values"] = change(content)
    elif isinstance(content, dict | list):
        for each in content.values() if isinstance(content, dict) else content:
            _change_tables(each, change)


def _scale(circuit: dict[str, Any], size_ah: float, drop: float) -> None:
    """To this size, with `drop` times the voltage drop at each C-rate."""
    for n, table in enumerate((circuit["r0_ohm"], *(pair["r_ohm"] for pair in circuit["rc"]))):
        table["values"] *= drop ** (1 if n < 2 else _SLOW_POWER) / size_ah
    circuit["saturation"]["voltage_v"]["values"] *= drop
    circuit["saturation"]["current_a"] *= size_ah
    circuit["rc"][-1]["saturation_a"] *= size_ah
