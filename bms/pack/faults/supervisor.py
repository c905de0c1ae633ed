"""Takes samples through sensing, the cross-checks and the fault monitors.

A kernel does what every sample needs, and stops at one that has a large change or gives a monitor something to do.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cached_property

from bms.pack.contactor import State, StateMachine
from bms.pack.faults.cross_checks import CrossChecks
from bms.pack.faults.protection import Protection
from bms.pack.kernels.structs import as_records
from bms.pack.kernels.supervision import JUMP, MONITOR, Supervision, supervise
from bms.pack.limits import SentLimits
from bms.pack.sensing.sensors import Sensors
from cells.support.events import Event
from cells.support.jit import bound, pinned
from hal import Contactor, Sample
from hal.messages import Samples


class Supervisor:
    def __init__(
        self, sensors: Sensors, checks: CrossChecks, protection: Protection, states: StateMachine, sent: SentLimits
    ) -> None:
        self._sensors, self._checks, self._protection, self._states = sensors, checks, protection, states
        self._sent, self._own, signals = sent, checks.state, checks.state.signals
        self._flags = signals.unwatched_cells, signals.welded, signals.left_open, signals.precharging_s
        for monitor in protection.monitors:
            monitor.watch.sensed, monitor.watch.index = self._place(monitor.rule.name, monitor.signal)

    @property
    def waiting(self) -> bool:
        """Whether any sample has yet to be taken in."""
        return self._own.waiting < self._own.end

    def receive(self, sample: Sample) -> None:
        self._sensors.receive(sample)
        (unwatched, welded, left_open, precharging), closed = self._flags, sample.contactor_closed
        told, unwatched.value = self._states.told, bool(sample.unwatched_cells)
        welded.value = bool(closed) and told is Contactor.OPEN
        left_open.value = closed is False and told is Contactor.CLOSED
        precharging.value = self._states.time_in(State.PRECHARGE, sample.time_s)
        self._own.waiting, self._own.end, self._own.resuming = 0, 1, False  # an interrupt may have left it resuming

    def receive_block(self, samples: Samples) -> None:
        """Of a recording, which has no flags and takes no commands."""
        self._sensors.receive_block(samples)
        self._own.waiting, self._own.end, self._own.resuming = 0, len(samples.time_s), False

    def take(self, events: list[Event], until_s: float = -math.inf, judging: bool = True) -> None:
        """Take in the samples that wait, up to the first that has an event or is not before `until_s`.

        Without `judging`, no rule warns or trips.
        """
        own, sensors, jumps, told = self._own, self._sensors, self._checks.voltage, len(events)
        own.rows, own.until_s, noted = 0, until_s, 0
        while True:
            need = self._supervise()
            jumps.note_loads(noted, noted := own.rows + (need == JUMP))
            if need == JUMP:
                self._checks.look_closer(bool(self._protection.trips), events)
                if len(events) > told:
                    own.until_s = -math.inf
                continue
            if need == MONITOR and judging:
                # An inverter that has been allowed a current may be drawing it, whatever the sensor says.
                loaded = sensors.current.loaded or sensors.now.bleeding or self._sent.allow_current
                events += self._protection.check(sensors.now.dt_s, loaded)
            if own.waiting == own.end or len(events) > told or sensors.now.time_s >= own.until_s:
                sensors.rows = own.rows
                return

    @cached_property
    def _supervise(self) -> Callable[[], int]:
        own, sensors = self._own, self._sensors
        floats = (as_records(each).view(float) for each in (own, sensors.now))
        parts = Supervision._make([as_records(own), *floats, as_records(self._protection.watches), self._checks.bounds])
        return bound(supervise, pinned(parts), sensors.sensing)

    def _place(self, name: str, signal: ctypes.Structure) -> tuple[bool, int]:
        for holder in (self._own, self._sensors.now):
            if 0 <= (offset := ctypes.addressof(signal) - ctypes.addressof(holder)) < ctypes.sizeof(holder):
                return holder is not self._own, offset // ctypes.sizeof(ctypes.c_double)
        raise TypeError(f"the signal of {name} must be a field of Sensed or of Supervised.")
