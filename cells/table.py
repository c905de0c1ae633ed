"""A parameter that is constant, or tabled over SOC, temperature or both."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, Field, model_serializer, model_validator

from cells.support import units
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.settings import Celsius, Settings


class Table(Settings):
    """Linear between its points. With both axes, `values` has a row for each temperature."""

    # A slow test may run a little past empty or full; a table in percent runs far past.
    soc: tuple[Annotated[float, Field(ge=-0.5, le=1.5)], ...] = ()
    temperature_c: tuple[Celsius, ...] = ()
    values: Any

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        for name, axis in (("soc", self.soc), ("temperature_c", self.temperature_c)):
            if np.any(np.diff(axis) <= 0):
                raise InputError(f"{name} must rise from each point to the next.")
        values = np.array(self.values, dtype=object)
        shape = tuple(len(axis) for axis in (self.temperature_c, self.soc) if axis)
        if values.shape != shape:
            wanted = " rows, one for each temperature, of ".join(map(str, shape))
            raise InputError(
                f"values must hold {wanted} numbers." if shape else "give soc or temperature_c as an axis."
            )
        for value in values.flat:
            if not units.is_number(value):
                raise InputError(f"values must all be finite numbers, and {value!r} is not.")
        return self

    @model_serializer
    def _as_written(self) -> Any:
        axes = {name: list(axis) for name, axis in (("soc", self.soc), ("temperature_c", self.temperature_c)) if axis}
        values = np.array(self.values, dtype=float).tolist()
        return {**axes, "values": values} if axes else values

    @property
    def rows(self) -> Floats:
        """The values as (temperature, SOC), an absent axis having length one."""
        return np.array(self.values, dtype=float).reshape(len(self.temperature_c) or 1, len(self.soc) or 1)

    def on_grid(self, soc: ArrayLike, temperature_c: ArrayLike) -> Floats:
        """The values at every pairing of the given points, as (temperature, SOC). The ends are held."""
        by_soc, weights = self._by_row(np.atleast_1d(soc), np.atleast_1d(temperature_c))
        return np.asarray(weights.T @ by_soc)

    def at(self, soc: Floats, temperature_c: Floats) -> Floats:
        """The value at each pair of points, given in one shape. The ends are held."""
        by_soc, weights = self._by_row(soc, temperature_c)
        return np.asarray((weights * by_soc).sum(axis=0))

    def _by_row(self, soc: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
        """Each row's values at these SOCs, and its weights at these temperatures."""
        by_soc = np.array([np.interp(soc, self.soc or (0.0,), row) for row in self.rows])
        weights = [np.interp(temperature_c, self.temperature_c or (0.0,), row) for row in np.eye(len(by_soc))]
        return by_soc, np.array(weights)


def table_in(unit: str) -> BeforeValidator:
    """Lets a Table field take a constant too, as a number in `unit` or as text with a unit."""
    return BeforeValidator(
        lambda given: given if isinstance(given, Mapping | Table) else {"values": units.quantity(given, unit)}
    )


def _positive(table: Table) -> Table:
    if table.rows.min() <= 0:
        raise InputError(f"must be above zero, not {table.rows.min():g}.")
    return table


def _not_negative(table: Table) -> Table:
    if table.rows.min() < 0:
        raise InputError(f"must not be negative, and {table.rows.min():g} is.")
    return table


POSITIVE = AfterValidator(_positive)
NOT_NEGATIVE = AfterValidator(_not_negative)
