"""A study file, and the cases that it stands for."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from cells.support import units
from cells.support.errors import InputError, located, unknown
from cells.support.settings import Settings, format_version

_MOST_CASES = 10_000_000
_MOST_GRID_POINTS = 100_000
_LAWS = ("uniform", "normal", "log_uniform", "choice")
_UNITS = {"_a": "A", "_v": "V", "_c": "degC", "_s": "s", "_w": "W"}

Values = dict[str, Any]  # by dotted key


class _File(Settings):
    format: Annotated[int, format_version(1)] = 1
    name: str = ""
    draws: int = Field(default=1, ge=1)  # of the random values, at each point of the grid
    seed: int = Field(default=0, ge=0)
    fixed: dict[str, Any] = {}  # noqa: RUF012
    grid: dict[str, Any] = {}  # noqa: RUF012
    random: dict[str, Any] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys = [key for table in (self.fixed, self.grid, self.random) for key in _dotted(table)]
        for key in {key for key in keys if keys.count(key) > 1}:
            raise InputError(f"{key} is in more than one of [fixed], [grid] and [random]. Keep one.")
        for key, values in _dotted(self.grid).items():
            if not isinstance(values, list) or not values:
                raise InputError(f"grid.{key} must be a list of one or more values. A single one goes under [fixed].")
        return self


class Study:
    """Cases are numbered from 1. Every point of the grid meets the same random draws, so they compare fairly."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        self.file = file = _File.parse(content)
        self.fixed, grid = _dotted(file.fixed), _dotted(file.grid)
        self.laws = {key: Distribution(key, law) for key, law in _dotted(file.random).items()}
        size = math.prod(map(len, grid.values()))
        if size > _MOST_GRID_POINTS or size * file.draws > _MOST_CASES:
            raise InputError(f"a study may have {_MOST_GRID_POINTS:,} grid points and {_MOST_CASES:,} cases. Split it.")
        self._estimators = {*grid.get("estimator", ()), *self._choices("estimator")}
        points = (self._without_others(dict(zip(grid, values, strict=True))) for values in product(*grid.values()))
        self._points = list({repr(point): point for point in points}.values())
        self.varied = [*grid, *self.laws]

    def __len__(self) -> int:
        return len(self._points) * self.file.draws

    def values(self, number: int) -> Values:
        if not 1 <= number <= len(self):
            raise InputError(f"there is no case {number}. They run from 1 to {len(self)}.")
        draw, point = divmod(number - 1, len(self._points))
        return self._case(self._points[point], draw)

    def samples(self) -> Iterator[Values]:
        """Cases that between them use every value that a file or a name could be."""
        for point in self._points:
            yield self._case(point, 0)
        for key in self.laws:
            for choice in self._choices(key):
                yield self._case(self._points[0], 0, {key: choice})

    def _case(self, point: Values, draw: int, chosen: Values | None = None) -> Values:
        random = np.random.default_rng([self.file.seed, draw])
        seed = {"seed": int(random.integers(2**31))}
        drawn = {key: law.draw(random) for key, law in self.laws.items()}
        return self._without_others({**seed, **self.fixed, **point, **drawn, **(chosen or {})})

    def _choices(self, key: str) -> list[Any]:
        return self.laws[key].values if key in self.laws and self.laws[key].kind == "choice" else []

    def _without_others(self, values: Values) -> Values:
        """Less the tuning of the study's other estimators."""
        others = tuple(f"{name}." for name in self._estimators - {values["estimator"]}) if "estimator" in values else ()
        return {key: value for key, value in values.items() if not key.startswith(others)}


class Distribution:
    def __init__(self, key: str, written: Any) -> None:
        with located(f"random.{key}"):
            if not isinstance(written, Mapping) or len(written) != 1:
                raise InputError(f"write one of {', '.join(_LAWS)}, as in {{ uniform = [0.2, 0.9] }}.")
            ((self.kind, values),) = written.items()
            if not isinstance(values, list) or not values or (self.kind != "choice" and len(values) != 2):
                raise InputError(
                    "choice takes a list of values, normal a mean and a deviation, and the others two ends."
                )
            self.values: list[Any] = values if self.kind == "choice" else self._numbers(key, values)

    def _numbers(self, key: str, values: list[Any]) -> list[float]:
        unit = _UNITS.get(key[-2:], "dimensionless")
        first = units.quantity(values[0], unit)
        second = units.quantity(values[1], "K" if (self.kind, unit) == ("normal", "degC") else unit)
        if self.kind == "log_uniform" and first <= 0:
            raise InputError("the ends of log_uniform must be above zero.")
        if second < (0 if self.kind == "normal" else first):
            raise InputError("a deviation must not be negative, and ends must run from low to high.")
        return [first, second]

    def draw(self, random: np.random.Generator) -> Any:
        if self.kind == "choice":
            return self.values[random.integers(len(self.values))]
        if self.kind == "log_uniform":
            value = math.exp(random.uniform(*np.log(self.values)))
        else:
            value = (random.uniform if self.kind == "uniform" else random.normal)(*self.values)
        return float(f"{value:.6g}")


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Values:
    flat: Values = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and not value.keys() & set(_LAWS):
            if len(value) == 1 and isinstance(next(iter(value.values())), list) and "." not in prefix + key:
                _refuse_misspelt_law(prefix + key, next(iter(value)))
            flat |= _dotted(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _refuse_misspelt_law(key: str, name: str) -> None:
    if key.endswith((*_UNITS, "_soc", "_gain")):
        with located(key):
            raise unknown("distribution", name, _LAWS)
