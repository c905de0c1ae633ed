"""The state that survives a restart, and the check that it still fits the cells."""

import hashlib
import math
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from bms.pack.estimation import Estimation, EstimatorGroup
from bms.pack.faults.protection import Protection
from bms.pack.health import Health
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from cells.support.events import Event
from cells.support.settings import Settings, format_version
from estimators import Estimate
from hal import BenchInfo

_FORMAT = 2
_RESTED_S = 4 * 3600.0
_SOC_MARGIN, _LEAST_MARGIN_V = 0.02, 0.015
# C-rates: a pack that carries more than the first is in use, and its unseen current may well be the second.
_IN_USE_RATE, _USUAL_RATE = 1 / 200, 1 / 5
_MOST_UNSEEN = 0.15  # of the capacity, as a standard deviation. With more, a saved SOC says nothing


class _Saved(Settings):
    format: Annotated[int, format_version(_FORMAT)] = _FORMAT
    cell: str
    series: int
    saved_at: float  # in seconds since 1970
    soc: list[float | None]
    drop_v: list[float]
    health: dict[str, Any]
    estimators: dict[str, dict[str, dict[str, Any]]]
    trips: list[str] = []  # those that only a person may clear  # noqa: RUF012
    # Older releases saved neither of these.
    model: str | None = None  # a digest of what the health is relative to
    current_a: float = 0.0


class StateStore:
    def __init__(
        self,
        cell: Cell,
        bench: BenchInfo,
        sensors: Sensors,
        estimation: Estimation,
        health: Health,
        protection: Protection,
    ) -> None:
        self._sensors, self._protection = sensors, protection
        self._cell, self._bench, self._estimation, self._health = cell, bench, estimation, health
        self._soc = self._drop_v = np.full(bench.series, math.nan)  # as saved; a checked cell's SOC becomes NaN
        self._saved_health: Mapping[str, Any] = {}
        self._saved_at = self._saved_current_a = 0.0
        self._unwatched_s = 0.0  # of a pack that others may have used meanwhile, until its first sample
        self.checking = False

    @cached_property
    def _model(self) -> str:
        model = self._cell.model_dump_json(include={"capacity_ah", "circuit", "spm"}, exclude_defaults=True)
        return hashlib.sha256(f"{self._bench.parallel} {model}".encode()).hexdigest()[:16]

    def state(self, estimate: Estimate) -> dict[str, Any]:
        trips = [name for name in self._protection.trips if name in self._protection.manual_reset]
        return {
            "format": _FORMAT,
            "cell": self._cell.name,
            "series": self._bench.series,
            "model": self._model,
            # A start that has heard nothing yet has not ended the time away.
            "saved_at": self._saved_at if self._unwatched_s else time.time(),
            "current_a": self._saved_current_a if self._unwatched_s else self._current_a(),
            "soc": [soc if math.isfinite(soc) else None for soc in estimate.soc.tolist()],
            "drop_v": self._health.drops_v().tolist(),
            "health": self._health.state(),
            "estimators": {name: group.state() for name, group in self._estimation.groups.items()},
            **({"trips": trips} if trips else {}),
        }

    def restore(self, state: Mapping[str, Any]) -> list[Event]:
        saved, series, estimation = _Saved.parse(state), self._bench.series, self._estimation
        if (saved.cell, saved.series) != (self._cell.name, series):
            raise InputError(
                f"it is the state of {saved.series} {saved.cell} cells, not {series} {self._cell.name}. "
                "Name another file."
            )
        if saved.model not in (None, self._model):
            message = (
                f"The saved SOC and health are set aside: the model of {saved.cell}, or the parallel count, has "
                "changed since they were saved."
            )
            return [*self._protection.restore_trips(saved.trips), {"kind": "alert", "message": message}]
        try:
            self._soc, self._drop_v = np.array([saved.soc, saved.drop_v], dtype=float).reshape(2, series)
            self._health.restore(saved.health)
            self._saved_health = saved.health
        except (LookupError, TypeError, ValueError):
            raise InputError("its figures are damaged. Name another file, or delete it to start afresh.") from None
        # A new simulation starts from rest. Real cells have rested meanwhile, unless `check` finds them in use.
        rested_s = max(time.time() - saved.saved_at, 0.0) if self._bench.real else _RESTED_S
        self._unwatched_s = rested_s if self._bench.real and not self._bench.actuator else 0.0
        self._saved_at, self._saved_current_a = saved.saved_at, saved.current_a
        events = self._protection.restore_trips(saved.trips)
        for name, group in estimation.groups.items():
            try:
                group.restore(saved.estimators.get(name, {}))
                if not self._unwatched_s:
                    self._pass_time(group, [(0.0, 0.0), (rested_s, 0.0)])
            except InputError as error:
                estimation.groups[name] = estimation.new_group(name, np.clip(self._soc, 0, 1))
                message = f"{name} takes only a first guess from the saved state: {error}"
                events += [{"kind": "note", "message": message}] * (name in estimation.shown)
        self._health.restore(saved.health)
        self.checking = True
        return events

    def check(self) -> list[Event]:
        """Compare each cell's first voltage with its saved SOC. If one does not fit, the estimators start afresh."""
        sensors = self._sensors
        due = np.flatnonzero(np.isfinite(self._soc) & np.isfinite(sensors.voltages.fresh))
        if not len(due) or not (math.isfinite(sensors.current.held_a) or not self._bench.measures_current):
            return []
        unwatched_s, self._unwatched_s = self._unwatched_s, 0.0
        if (unseen := self._unseen_rate() * unwatched_s / 3600) > _MOST_UNSEEN:
            away = f"{unwatched_s / 60:.0f} min" if unwatched_s < 2 * 3600 else f"{unwatched_s / 3600:.0f} h"
            return self._set_aside(f"the pack is in use, and its current was not measured for {away}")
        # An estimator takes a current that is not measured to be off by 1C, so this long without one adds `unseen`.
        steps = [(0.0, math.nan), (3600 * unseen, math.nan)] if unseen else [(unwatched_s, 0.0)]
        for group in self._estimation.groups.values() if unwatched_s else ():
            self._pass_time(group, [(0.0, 0.0), *steps])
        low_v, high_v = self._window_v(due, _SOC_MARGIN + 3 * unseen)
        voltage_v, saved_soc = sensors.voltages.fresh[due], self._soc[due]
        self._soc[due] = math.nan
        self.checking = bool(np.isfinite(self._soc).any())
        if not len(wrong := np.flatnonzero((voltage_v < low_v) | (voltage_v > high_v))):
            return [] if self.checking else [{"kind": "note", "message": "the saved state fits the cells' voltages"}]
        first = wrong[0]
        return self._set_aside(
            f"cell {due[first] + 1} was at {saved_soc[first]:.1%}, which would show "
            f"{low_v[first]:.3f} to {high_v[first]:.3f} V, and it shows {voltage_v[first]:.3f} V"
        )

    def _current_a(self) -> float:
        return held_a if math.isfinite(held_a := self._sensors.current.held_a) else 0.0

    def _unseen_rate(self) -> float:
        """The standard deviation of the mean C-rate while nobody watched. It is zero for a pack that stood idle."""
        rate = max(abs(self._saved_current_a), abs(self._current_a())) / self._sensors.current.one_c_a
        return max(rate, _USUAL_RATE) if rate > _IN_USE_RATE else 0.0

    def _pass_time(self, group: EstimatorGroup, steps: list[tuple[float, float]]) -> None:
        """Each step is an interval and a current, with no other reading."""
        for dt_s, current_a in steps:
            group.step(dt_s, np.full(1, current_a), np.full(self._bench.series, math.nan), np.full(1, math.nan))

    def _set_aside(self, reason: str) -> list[Event]:
        """The health is kept."""
        estimation, self.checking = self._estimation, False
        estimation.groups = {name: estimation.new_group(name, estimation.first_guess) for name in estimation.groups}
        self._health.restore(self._saved_health)
        return [{"kind": "alert", "message": f"The saved SOC is set aside: {reason}."}]

    def _window_v(self, due: Any, soc_margin: float) -> tuple[Floats, Floats]:
        cell, soc = self._cell, self._soc[due]
        error_v = cell.model_error.voltage_v.on_grid(soc, 25.0)[0]
        margin_v = np.maximum(2 * error_v, _LEAST_MARGIN_V) + cell.hysteresis_v()
        # The drop that it had when saved may not have gone, and a current that flows now adds its own.
        flowing_a = self._current_a() / self._bench.parallel
        drops_v = np.array([self._drop_v[due], np.full(len(due), 4 * flowing_a * cell.resistance_ohm())])
        low_v = cell.ocv_v(soc - soc_margin) - margin_v - np.maximum(drops_v, 0).sum(axis=0)
        return low_v, cell.ocv_v(soc + soc_margin) + margin_v - np.minimum(drops_v, 0).sum(axis=0)
