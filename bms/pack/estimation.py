"""The estimators that run side by side on a pack."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import estimators
from bms.pack.sensors import Sensors
from cells import Cell
from cells.support.errors import InputError, unknown
from estimators import Estimate, Estimator
from hal import BenchInfo, Sample

Strategy = str | type[Estimator]
Tuning = Mapping[str, Mapping[str, Any]]  # by the estimator's name


def name_of(strategy: Strategy) -> str:
    return strategy if isinstance(strategy, str) else strategy.__name__


class Estimation:
    """The first estimator steers: the pack manager goes by its estimates."""

    def __init__(
        self, cell: Cell, bench: BenchInfo, strategies: Strategy | Sequence[Strategy], initial_soc: Any, tuning: Tuning
    ) -> None:
        listed: list[Any] = list(strategies) if isinstance(strategies, list | tuple) else [strategies]
        if not listed or not all(isinstance(each, str | type) for each in listed):
            raise InputError(
                f"estimator must be a name, an Estimator class or a list of those, not {strategies!r:.60}."
            )
        names = [name_of(strategy) for strategy in listed]
        if len(set(names)) < len(names):
            raise InputError(f"an estimator is named twice in {', '.join(names)}.")
        for name in tuning:
            if name not in names:
                raise unknown("estimator to tune", name, names)
        self.estimators = {
            name: estimators.create(strategy, cell, bench.series, initial_soc, **tuning.get(name, {}))
            for name, strategy in zip(names, listed, strict=True)
        }
        self._parallel = bench.parallel

    def step(self, sample: Sample, sensors: Sensors) -> list[Estimate]:
        current_a: Any = sample.current_a / self._parallel
        if sample.bleed_a is not None and np.count_nonzero(sample.bleed_a):
            current_a = current_a + np.nan_to_num(sample.bleed_a) / self._parallel
        voltage_v, temperature_c = sensors.voltages.fresh, sensors.cell_temperatures_c
        return [each.step(sensors.dt_s, current_a, voltage_v, temperature_c) for each in self.estimators.values()]
