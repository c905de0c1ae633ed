"""The pack manager: samples go in, and a status and commands come out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bms.pack.contactor import State, StateMachine
from bms.pack.estimation import Estimation, Strategy, Tuning
from bms.pack.guard import Event
from bms.pack.protection import Protection
from bms.pack.rules import rules
from bms.pack.sensors import Sensors
from bms.pack.settings import PackSettings
from cells import Cell
from cells.support.files import PathLike
from estimators import Estimate
from hal import BenchInfo, Command, Sample, Setpoint


@dataclass(slots=True)
class Status:
    """The pack after one sample. Measured values are the last plausible ones, and NaN if there has been none."""

    time_s: float
    current_a: float
    lowest_v: float
    highest_v: float
    coldest_c: float
    hottest_c: float
    estimates: list[Estimate]  # in the order of the estimators; the first one steers
    state: State
    trips: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def soc(self) -> float:
        return float(np.min(self.estimates[0].soc))


class PackManager:
    """Call `observe` for each sample, then `command` to drive the bench. `settings` is a pack file or its keys."""

    def __init__(
        self,
        cell: Cell,
        bench: BenchInfo,
        estimator: Strategy | Sequence[Strategy] = "default",
        *,
        initial_soc: Any = None,
        tuning: Tuning | None = None,
        settings: PathLike | Mapping[str, Any] | None = None,
    ) -> None:
        self.cell, self.bench, self.settings = cell, bench, PackSettings.of(settings)
        self.sensors = Sensors(cell, bench)
        self.estimation = Estimation(cell, bench, estimator, initial_soc, tuning or {})
        self.states = StateMachine(self.settings.contactor, bench.contactor, cell.capacity_ah * bench.parallel)
        self.protection = Protection(rules(cell, bench, self.sensors, self.states), self.settings.protection)
        self.wanted = False  # set this to close the contactor, by way of precharge
        self.events: list[Event] = []  # for the caller to take away

    def observe(self, sample: Sample) -> Status:
        sensors, protection = self.sensors, self.protection
        sensors.take(sample)
        self.events += protection.check(sensors.dt_s)
        self._move_on()
        return Status(
            sensors.time_s,
            sensors.current_a,
            sensors.voltages.lowest[0],
            sensors.voltages.highest[0],
            sensors.temperatures.lowest[0],
            sensors.temperatures.highest[0],
            self.estimation.step(sample, sensors),
            self.states.state,
            protection.trips,
            protection.warnings,
        )

    def command(self, setpoint: Setpoint | None = None) -> Command:
        """What the bench is to do next. The setpoint gets through only while the pack is in `run`."""
        if not self.wanted:
            self._move_on()
        return self.states.admit(setpoint)

    def reset(self) -> None:
        """Clear the latched trips whose causes have gone."""
        self.events += self.protection.reset()

    def rehearse(self) -> None:
        """Take in made-up samples, so that every kernel is compiled. Do this on a spare manager."""
        voltage_v = np.full(self.bench.series, self.cell.ocv_v(0.5))
        for time_s in (0.0, 1.0):
            self.observe(Sample(time_s, 0.0, voltage_v, np.full(self.bench.sensors, math.nan)))

    def _move_on(self) -> None:
        # A pack that is about to trip must not be connected first.
        wanted = self.wanted and (self.states.state is not State.STANDBY or self.protection.calm())
        for state in self.states.update(self.sensors, wanted, bool(self.protection.trips)):
            self.events.append({"kind": "state", "state": state.value, "message": _STATE_NEWS[state]})


_STATE_NEWS = {
    State.STANDBY: "standby: contactor open",
    State.PRECHARGE: "precharge",
    State.RUN: "run: contactor closed",
    State.FAULT: "fault: contactor open",
}
