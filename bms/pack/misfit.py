"""Says when the cells do not fit their file, and what the likely cause is."""

import math
from collections import deque

import numpy as np

from bms.pack.health import Health
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.differences import median
from cells.fitting.lab_test import Trial
from cells.fitting.misfit import likely_cause
from cells.support.events import Event

_SAMPLE_S, _MOST_SAMPLES, _FEWEST_SAMPLES = 5.0, 20_000, 30
_LOOK_S = 600.0
_SURE, _SUSPECTED = 0.9, 0.3
_TEMPLATE_STD = 0.25  # of ln(resistance). A file that is less sure than this does not claim to be this very cell's


class Misfit:
    def __init__(self, cell: Cell, parallel: int, health: Health) -> None:
        self._cell, self._parallel, self._health = cell, parallel, health
        self._typical = cell.model_error.resistance_share > _TEMPLATE_STD
        self._samples: deque[tuple[float, ...]] = deque(maxlen=_MOST_SAMPLES)  # of the median cell
        self._held_a, self._drawn_as = math.nan, 0.0
        self._sample_s, self._look_s, self._looks, self._told = -math.inf, math.nan, 0, False

    def take(self, sensors: Sensors, events: list[Event]) -> None:
        """Tell once, when the misfit has held for two looks running."""
        if math.isfinite(self._held_a):
            self._drawn_as += self._held_a * sensors.dt_s
        self._held_a = sensors.current.held_a / self._parallel
        if sensors.time_s < self._sample_s or not sensors.complete or math.isnan(sensors.voltages.fresh[0]):
            return
        self._sample_s = sensors.time_s + _SAMPLE_S
        readings = median(sensors.voltages.held), float(self._health.cells["temperature_c"][0])
        if math.isfinite(sum(sample := (sensors.time_s, self._drawn_as, self._held_a, *readings))):
            self._samples.append(sample)
        if math.isnan(self._look_s):
            self._look_s = sensors.time_s + _LOOK_S
        if sensors.time_s >= self._look_s and not (self._told or self._typical):
            self._look_s, self._looks = sensors.time_s + _LOOK_S, (self._looks + 1) * self._is_over(_SURE)
            self._told = self._looks == 2
            message = f"{self._heading}, so `default` trusts them less and its SOC is less sure."
            events += [{"kind": "alert", "message": message}] * self._told

    def conclude(self) -> list[Event]:
        """The likely cause, if there is one. It takes up to a second, so it waits until the run has ended."""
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

    @property
    def _heading(self) -> str:
        return f"The voltages do not fit the cell file {self._cell.name}"

    def _is_over(self, chance: float) -> bool:
        return bool(np.mean(self._health.learnt().misfit > chance) > 0.5)
