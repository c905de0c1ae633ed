"""The pack's states, which own the contactor."""

import math
from enum import StrEnum

from pydantic import Field

from bms.pack.sensing.sensors import Sensors
from cells.support.settings import Seconds, Settings
from hal import Command, Contactor, Setpoint


class State(StrEnum):
    STANDBY = "standby"
    PRECHARGE = "precharge"
    RUN = "run"
    FAULT = "fault"


class ContactorSettings(Settings):
    precharge_s: Seconds = Field(default=0.5, ge=0)


_CONTACTOR = dict.fromkeys(State, Contactor.OPEN) | {State.PRECHARGE: Contactor.PRECHARGE, State.RUN: Contactor.CLOSED}
_NO_CURRENT = Setpoint()


class StateMachine:
    """Standby, then precharge, then run, while closing is requested. A trip leads to fault from any of them."""

    def __init__(self, settings: ContactorSettings, has_contactor: bool, capacity_ah: float) -> None:
        self.state = State.STANDBY
        self.told: Contactor | None = None  # what the contactor was last told
        # For a simulated pack under someone else's BMS: its contactor is in series with ours, and ours may only watch.
        self.held_open, self.obeys_trips = False, True
        self.precharge_s = settings.precharge_s if has_contactor else 0.0
        self._command = Command()  # the last, which most often serves again
        self._settled_a, self._since_s = capacity_ah / 5, math.nan

    def time_in(self, state: State, time_s: float) -> float:
        return time_s - self._since_s if self.state is state else 0.0

    def update(self, sensors: Sensors, close_requested: bool, tripped: bool) -> list[State]:
        """Move on as far as this sample allows. Returns the states entered."""
        entered = []
        while (state := self._next(sensors, close_requested, tripped)) is not self.state:
            self.state, self._since_s = state, sensors.time_s
            entered.append(state)
        return entered

    def admit(self, setpoint: Setpoint | None) -> Command:
        """The command for this state. Only in `run` does a setpoint get through."""
        self.told = Contactor.OPEN if self.held_open else _CONTACTOR[self.state]
        admitted = setpoint if setpoint is not None and self.told is Contactor.CLOSED else _NO_CURRENT
        if admitted is not self._command.setpoint or self.told is not self._command.contactor:
            self._command = Command(admitted, self.told)
        return self._command

    def _next(self, sensors: Sensors, close_requested: bool, tripped: bool) -> State:
        if tripped:
            return State.FAULT
        if not close_requested or self.state is State.FAULT:
            return State.STANDBY
        if self.state is State.STANDBY and sensors.complete and not sensors.contactor_closed:
            return State.PRECHARGE
        if self.state is State.PRECHARGE and sensors.time_s - self._since_s >= self.precharge_s - 1e-9:
            current = sensors.current
            read_before = current.age_s > 0 and current.age_s >= sensors.time_s - self._since_s - 1e-9
            return State.PRECHARGE if read_before or abs(current.held_a) > self._settled_a else State.RUN
        return self.state
