"""The estimators that run side by side on a pack."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

import estimators
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError, located, unknown
from cells.support.files import PathLike
from estimators import Estimate, Estimator, inputs
from estimators.base import FIELDS
from estimators.c.estimator import CEstimator
from estimators.c.paths import anchored, is_c_path, path_name
from estimators.compiled import CompiledEstimator
from estimators.default import Default

Strategy = PathLike | type[Estimator]
Tuning = Mapping[str, Mapping[str, Any]]  # by the estimator's name
MIXED = "mixed"
_HEALTH = "default"
_BLOCKS_BOUND = 16  # an estimator is kept ready for each number of rows, up to the memory of this many full blocks


def name_of(strategy: Strategy) -> str:
    if isinstance(strategy, type):
        return strategy.__name__
    return path_name(strategy) if is_c_path(strategy) else os.fspath(strategy)


def by_name(strategies: Iterable[Strategy]) -> dict[str, Strategy]:
    named: dict[str, Strategy] = {}
    for strategy in strategies:
        first = named.setdefault(name := name_of(strategy), strategy)
        if is_c_path(strategy) and anchored(first) != anchored(strategy):
            raise InputError(f"{first} and {strategy} would both be called {name}. Rename one.")
    return named


def tuning_by_name(tuning: Tuning, strategies: Mapping[str, Strategy]) -> Tuning:
    """That of a file in C may also be given under any path to it."""
    named: dict[str, dict[str, Any]] = {}
    for key, values in tuning.items():
        names = [name for name, each in strategies.items() if key == name or anchored(key) == anchored(each)]
        if not (names := names or [name for name in strategies if is_c_path(key) and name == name_of(key)]):
            raise unknown("estimator to tune", str(key), strategies)
        if not isinstance(values, Mapping):
            raise InputError(f"tuning must hold a dict of values for each estimator's name, not {tuning!r:.60}.")
        for name in [key] if key in names else names:
            named.setdefault(name, {}).update(values)
    return named


def listed_strategies(given: Strategy | Sequence[Strategy]) -> list[Strategy]:
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(each, str | os.PathLike | type) for each in listed):
        raise InputError(
            f"estimator must be a name, a path to C, an Estimator class or a list of those, not {given!r:.60}."
        )
    names = [name_of(strategy) for strategy in listed]
    if len(set(names)) < len(names):
        raise InputError(f"an estimator is named twice in {', '.join(names)}.")
    return listed


class EstimatorGroup:
    """The estimators that between them cover every cell once. Most often that is a single one."""

    def __init__(
        self, cell: Cell, line_up: Sequence[str], strategies: Mapping[str, Strategy], guesses: Floats, tuning: Tuning
    ) -> None:
        """`line_up` has the name of each cell's strategy."""
        self.members: dict[str, tuple[Estimator, Ints]] = {}
        for name in dict.fromkeys(line_up):
            own = np.flatnonzero([each == name for each in line_up])
            guess = None if np.isnan(guesses[own]).any() else guesses[own]
            estimator = estimators.create(strategies[name], cell, len(own), guess, **tuning.get(name, {}))
            if isinstance(estimator, CEstimator):
                estimator.number_cells((own + 1).tolist())
            self.members[name] = estimator, own
        self._alone = next(iter(self.members.values()))[0] if len(self.members) == 1 else None
        self.tracks = self._alone.tracks if self._alone else ()
        # Any other may be slow or may fail, so it is given one sample at a time.
        self.takes_blocks = (
            isinstance(self._alone, CompiledEstimator) and type(self._alone).step is CompiledEstimator.step
        )
        self.results = np.zeros((1, 1, len(line_up)))  # of the last `take`, as (field, sample, cell). SOC is the first
        self._bound: dict[int, tuple[Callable[[], None], Floats]] = {}

    def take(self, sensors: Sensors) -> Estimate:
        """Take in the sensors' rows. Returns the estimate at the last."""
        if not self.takes_blocks:
            read = sensors.sensing
            readings = read.current_a[0].copy(), read.voltage_v[0].copy(), read.temperature_c[0].copy()
            estimate = self.step(sensors.now.dt_s, *readings)
            self.results[0, 0] = estimate.soc
            return estimate
        run, self.results = self._bound.get(sensors.rows) or self._bind(sensors)
        run()
        return self.estimate(self.results[:, -1].copy())

    def estimate(self, fields: Floats) -> Estimate:
        """From a part of `results`."""
        tracked = dict(zip(self.tracks, fields[FIELDS:], strict=False)) if self.tracks else {}
        return Estimate(fields[0], fields[1], fields[2], tracked)

    def _bind(self, sensors: Sensors) -> tuple[Callable[[], None], Floats]:
        estimator, read = cast(CompiledEstimator, self._alone), sensors.sensing
        if sum(self._bound) > _BLOCKS_BOUND * sensors.most_rows:
            self._bound.clear()
        rows = [values[: sensors.rows] for values in (read.dt_s, read.current_a, read.voltage_v, read.temperature_c)]
        more_fields = len(Default.HEALTH) if isinstance(estimator, Default) else 0
        return self._bound.setdefault(sensors.rows, estimator.bind(*rows, more_fields=more_fields))

    def step(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        if self._alone:
            return self._alone.step(dt_s, current_a, voltage_v, temperature_c)
        readings, fields = np.broadcast_arrays(current_a, voltage_v, temperature_c), np.empty((3, len(voltage_v)))
        for estimator, own in self.members.values():
            part = estimator.step(dt_s, *(values[own] for values in readings))
            fields[:, own] = part.soc, part.soc_std, part.voltage_v
        return Estimate(*fields)

    def state(self) -> dict[str, Any]:
        return {name: {"cells": own.tolist(), **each.state()} for name, (each, own) in self.members.items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name, (estimator, own) in self.members.items():
            if name not in state or state[name].get("cells") != own.tolist():
                raise InputError(f"{name} was not saved for the same cells.")
            estimator.restore(state[name])


class Estimation:
    """The first group is the primary estimator: the pack manager goes by its estimates.

    Health comes from `default`. If that was not chosen for every cell, it runs as a last group that is not `shown`.
    """

    def __init__(
        self,
        cell: Cell,
        series: int,
        strategies: Strategy | Sequence[Strategy],
        by_cell: Mapping[int, str],
        initial_soc: Any,
        tuning: Tuning,
    ) -> None:
        listed = listed_strategies(strategies)
        names, named = [name_of(strategy) for strategy in listed], by_name([*listed, *by_cell.values()])
        self._cell, self._tuning, self._strategies = cell, tuning_by_name(tuning, named), {_HEALTH: _HEALTH, **named}
        for number in by_cell.keys() - range(1, series + 1):
            raise InputError(f"strategies: there is no cell {number}. They are numbered from 1 to {series}.")
        self._line_ups = {name: [name] * series for name in names}
        if by_cell:
            usual = self._line_ups.pop(names[0])
            mixed = [name_of(by_cell[n]) if n in by_cell else each for n, each in enumerate(usual, start=1)]
            self._line_ups = {MIXED: mixed, **self._line_ups}
        self.shown = list(self._line_ups)
        # A user's class may have the same name, and need not give what health needs.
        self._health = _HEALTH if self._strategies[_HEALTH] == _HEALTH else f"{_HEALTH}, for health"
        self._strategies[self._health] = _HEALTH
        self._line_ups.setdefault(self._health, [self._health] * series)
        with located("initial_soc"):
            self.first_guess = inputs.first_guess(initial_soc, series)
        self.groups = {name: self.new_group(name, self.first_guess) for name in self._line_ups}

    @property
    def default(self) -> Default:
        return cast(Default, self.groups[self._health].members[self._health][0])

    def new_group(self, name: str, guesses: Floats) -> EstimatorGroup:
        return EstimatorGroup(self._cell, self._line_ups[name], self._strategies, guesses, self._tuning)

    def tuning(self) -> dict[str, Any]:
        """Every tuning value in use, by the strategy's name."""
        groups = [self.groups[name] for name in self.shown]
        return {name: each.tuning.as_dict() for group in groups for name, (each, _) in group.members.items()}

    def c_files(self) -> dict[str, dict[str, str]]:
        """By the strategy's name: where each user's C is, and a digest of it."""
        given = [(name, each) for name, each in self._in_c() if is_c_path(self._strategies[name])]
        return {name: {"path": anchored(self._strategies[name]), "digest": each.code} for name, each in given}

    def close(self) -> None:
        """End the processes of those in C."""
        for _, each in self._in_c():
            each.close()

    def _in_c(self) -> list[tuple[str, CEstimator]]:
        members = (member for group in self.groups.values() for member in group.members.items())
        return [(name, each) for name, (each, _) in members if isinstance(each, CEstimator)]

    @property
    def takes_blocks(self) -> bool:
        return all(group.takes_blocks for group in self.groups.values())

    def take(self, sensors: Sensors) -> tuple[list[Estimate], Floats, Floats]:
        """Of the sensors' rows: each shown estimate at the last, then the primary's and `default`'s `results`."""
        inputs.interval_s(sensors.now.dt_s)
        groups = self.groups
        estimates = [group.take(sensors) for group in groups.values()]
        del estimates[len(self.shown) :]
        return estimates, groups[self.shown[0]].results, groups[self._health].results
