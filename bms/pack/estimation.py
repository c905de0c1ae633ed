"""The estimators that run side by side on a pack."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

import estimators
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError, located, unknown
from estimators import Estimate, Estimator, inputs
from estimators.default import Default

Strategy = str | type[Estimator]
Tuning = Mapping[str, Mapping[str, Any]]  # by the estimator's name
MIXED = "mixed"
_HEALTH = "default"


def name_of(strategy: Strategy) -> str:
    return strategy if isinstance(strategy, str) else strategy.__name__


def listed_strategies(given: Strategy | Sequence[Strategy]) -> list[Strategy]:
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(each, str | type) for each in listed):
        raise InputError(f"estimator must be a name, an Estimator class or a list of those, not {given!r:.60}.")
    names = [name_of(strategy) for strategy in listed]
    if len(set(names)) < len(names):
        raise InputError(f"an estimator is named twice in {', '.join(names)}.")
    return listed


class EstimatorGroup:
    """The estimators that between them cover every cell once. Most often that is a single one."""

    def __init__(self, cell: Cell, strategies: Sequence[Strategy], guesses: Floats, tuning: Tuning) -> None:
        self.members: dict[str, tuple[Estimator, Ints]] = {}
        for strategy in dict.fromkeys(strategies):
            own = np.flatnonzero([each == strategy for each in strategies])
            guess, name = None if np.isnan(guesses[own]).any() else guesses[own], name_of(strategy)
            self.members[name] = estimators.create(strategy, cell, len(own), guess, **tuning.get(name, {})), own
        self._alone = next(iter(self.members.values()))[0] if len(self.members) == 1 else None
        self.tracks = self._alone.tracks if self._alone else ()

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
        names = [name_of(strategy) for strategy in listed]
        for name in tuning.keys() - {*names, *by_cell.values()}:
            raise unknown("estimator to tune", name, [*names, *by_cell.values()])
        for number in by_cell.keys() - range(1, series + 1):
            raise InputError(f"strategies: there is no cell {number}. They are numbered from 1 to {series}.")
        self._cell, self._tuning = cell, tuning
        self._line_ups = {name: [strategy] * series for name, strategy in zip(names, listed, strict=True)}
        if by_cell:
            usual = self._line_ups.pop(names[0])
            self._line_ups = {MIXED: [by_cell.get(n + 1, each) for n, each in enumerate(usual)], **self._line_ups}
        self.shown = list(self._line_ups)
        self._line_ups.setdefault(_HEALTH, [_HEALTH] * series)
        with located("initial_soc"):
            self.first_guess = inputs.first_guess(initial_soc, series)
        self.groups = {name: self.new_group(name, self.first_guess) for name in self._line_ups}

    @property
    def default(self) -> Default:
        return cast(Default, self.groups[_HEALTH].members[_HEALTH][0])

    def new_group(self, name: str, guesses: Floats) -> EstimatorGroup:
        return EstimatorGroup(self._cell, self._line_ups[name], guesses, self._tuning)

    def tuning(self) -> dict[str, Any]:
        """Every tuning value in use, by the strategy's name."""
        groups = [self.groups[name] for name in self.shown]
        return {name: each.tuning.as_dict() for group in groups for name, (each, _) in group.members.items()}

    def step(self, sensors: Sensors) -> list[Estimate]:
        readings = sensors.dt_s, sensors.cell_currents_a, sensors.voltages.fresh, sensors.cell_temperatures_c
        return [group.step(*readings) for group in self.groups.values()][: len(self.shown)]
