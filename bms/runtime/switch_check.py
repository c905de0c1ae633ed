"""Confirms that the contactor closed when it was told to, and that a trip stopped the current."""

import math

from bms.pack.manager import PackManager, Status
from hal import Command, Contactor
from hal.bench import SimulatedPack
from hal.sim.faults import Fault


class SwitchCheck:
    """It decides a run's verdict, and protects nothing. So it may use a simulation's truth."""

    def __init__(
        self, manager: PackManager, simulation: SimulatedPack[Fault] | None, expected_trips: set[str], patience_s: float
    ) -> None:
        self._sensors, self._simulation, self._patience_s = manager.sensors, simulation, patience_s
        self._stale_after_s = manager.bench.stale_after_s
        one_c = manager.cell.capacity_ah * manager.bench.parallel
        self._idle_a, self._noticeable_a, self._resting_a = one_c / 10, one_c / 50, math.nan
        # A scenario that asks for one of these trips is a test of that very failure.
        self._may_stay_closed = "welded-contactor" in expected_trips
        self._may_stay_open = "contactor-open" in expected_trips
        self._told_to_close = self._seen_closed = self._seen_open = False
        self._on_since_s = math.nan
        self.tripped = False  # at any time in the run
        self.failure = ""  # of a trip that did not switch the pack off

    @property
    def never_closed(self) -> bool:
        return self._seen_open and not self._seen_closed and not self._may_stay_open

    def expect(self, command: Command) -> None:
        """Note the command that the next sample will show."""
        self._told_to_close = self._told_to_close or command.contactor is Contactor.CLOSED

    def take(self, status: Status) -> None:
        if not self._told_to_close and math.isnan(self._resting_a):
            self._resting_a = status.current_a
        if self._told_to_close and not self._seen_closed and (closed := self._sensors.contactor_closed) is not None:
            self._seen_closed, self._seen_open = bool(closed), not closed
        if status.trips or not math.isnan(self._on_since_s):
            self._follow_trip(status)

    def reads_off(self) -> bool:
        """Whether this sample's own readings show no current, and no closed contactor."""
        sensors = self._sensors
        return not (sensors.contactor_closed or abs(sensors.current.held_a) > self._idle_a or sensors.current.age_s > 0)

    def still_on(self) -> str:
        """What is known to be on, or nothing. A faulty sensor cannot mislead this in a simulation."""
        sensors = self._sensors
        if self._simulation:
            current_a, closed = self._simulation.true_current_a, self._simulation.contactor_closed
            flowing = current_a != 0
        else:
            current_a, closed = sensors.current.held_a, bool(sensors.contactor_closed)
            # The reading at rest is the sensor's offset, so that a slow charge can be told from none.
            beyond_offset = min(abs(current_a), abs(current_a - self._resting_a)) > self._noticeable_a
            flowing = (abs(current_a) > self._idle_a or beyond_offset) and sensors.current.age_s <= self._stale_after_s
        if flowing:
            return f"{abs(current_a):.3g} A still flowed" if math.isfinite(current_a) else "current still flowed"
        return "the contactor was still closed" if closed and not self._may_stay_closed else ""

    def known_off(self) -> bool:
        """Where the current has no reading, an open contactor will do."""
        sensors = self._sensors
        known = self._simulation or sensors.current.age_s <= self._stale_after_s or sensors.contactor_closed is False
        return bool(known) and not self.still_on()

    def _follow_trip(self, status: Status) -> None:
        self.tripped = True
        if math.isnan(self._on_since_s):
            self._on_since_s = status.time_s
        on, on_s = self.still_on(), status.time_s - self._on_since_s
        # Once the trip has cleared there is no more time to wait, and the current should long have stopped.
        if on and on_s > (self._patience_s - 1e-9 if status.trips else self._stale_after_s) and not self.failure:
            self.failure = f"The trip did not switch the pack off: {on} after {on_s:.3g} s. Check the bench."
        if not (on and status.trips):
            self._on_since_s = math.nan
