"""Says when the cells do not fit their file, and what the likely cause is."""

import math
from collections import deque

import numpy as np

from bms.pack.health import Health
from bms.pack.kernels.misfit import (
    CURRENT_A,
    DRAWN_AS,
    LOOK_S,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGES,
    MisfitSamples,
    Sampling,
)
from bms.pack.kernels.structs import as_records
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.fitting.lab_test import Trial
from cells.fitting.misfit import likely_cause
from cells.support.events import Event

_MOST_SAMPLES, _FEWEST_SAMPLES, _GATHERED_AT_ONCE = 20_000, 30, 64
_SURE, _SUSPECTED = 0.9, 0.3
_TEMPLATE_STD = 0.25  # of ln(resistance). A file that is less sure than this does not claim to be this very cell's


class Misfit:
    def __init__(self, cell: Cell, parallel: int, sensors: Sensors, health: Health) -> None:
        self._cell, self._parallel, self._health = cell, parallel, health
        self._typical = cell.model_error.resistance_share > _TEMPLATE_STD
        self._samples: deque[list[float]] = deque(maxlen=_MOST_SAMPLES)  # of the median cell
        self._sampling, series = Sampling(held_a=math.nan, last_s=-math.inf, look_s=math.nan), len(health.cells)
        rows = np.zeros((sensors.most_rows + _GATHERED_AT_ONCE, VOLTAGES + series))
        self.kept = MisfitSamples(as_records(self._sampling), np.full(series, math.nan), rows)
        self._looks, self._told = 0, False

    def due_s(self, time_s: float) -> float:
        """The soonest after this time that it may look."""
        if self._told or self._typical:
            return math.inf
        return time_s + LOOK_S if math.isnan(self._sampling.look_s) else self._sampling.look_s

    def take(self, events: list[Event]) -> None:
        """Tell once, when the misfit has held for two looks running."""
        sampling = self._sampling
        if sampling.rows >= _GATHERED_AT_ONCE:
            self._gather()
        if sampling.last_s >= sampling.look_s and not (self._told or self._typical):
            sampling.look_s, self._looks = sampling.last_s + LOOK_S, (self._looks + 1) * self._is_over(_SURE)
            self._told = self._looks == 2
            message = f"{self._heading}, so `default` trusts them less and its SOC is less sure."
            events += [{"kind": "alert", "message": message}] * self._told

    def conclude(self) -> list[Event]:
        """The likely cause, if there is one. It takes up to a second, so it waits until the run has ended."""
        self._gather()
        if len(self._samples) < _FEWEST_SAMPLES or not (self._told or self._typical or self._is_over(_SUSPECTED)):
            return []
        # Each sample is followed by a row with the mean current until the next, or a pulsed load would be miscounted.
        time_s, drawn_as, current_a, voltage_v, temperature_c = np.repeat(np.array(self._samples), 2, axis=0)[
            :-1
        ].T.copy()
        current_a[1::2], voltage_v[1::2] = np.diff(drawn_as[::2]) / np.diff(time_s[::2]), np.nan
        cause = likely_cause(self._cell, [Trial("run", time_s, current_a, voltage_v, temperature_c, time_s * np.nan)])
        return (
            [{"kind": "alert", "message": f"{self._heading}. {cause.advice(self._cell, self._parallel)}"}]
            if cause
            else []
        )

    def _gather(self) -> None:
        rows, self._sampling.rows = self.kept.rows[: self._sampling.rows], 0
        median_v = np.median(rows[:, VOLTAGES:], axis=1)
        samples = np.column_stack([rows[:, [TIME_S, DRAWN_AS, CURRENT_A]], median_v, rows[:, TEMPERATURE_C]])
        self._samples.extend(samples[np.isfinite(samples).all(axis=1)].tolist())

    @property
    def _heading(self) -> str:
        return f"The voltages do not fit the cell file {self._cell.name}"

    def _is_over(self, chance: float) -> bool:
        return bool(np.mean(self._health.learnt().misfit > chance) > 0.5)
