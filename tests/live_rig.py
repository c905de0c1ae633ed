"""A live bench in memory. Only its samples and the test move its clock, so a busy machine changes nothing."""

import threading
import time
from typing import NamedTuple

import numpy as np
from support import linear_cell

import bms
import estimators
import hal
import scenarios
from bms import worker
from bms.record import state_file, table
from bms.runtime import broadcaster, loop, loop_watchdog, pacing, viewer
from hal import BenchError, Command, Contactor, Sample
from hal.broadcast import native

CELL = linear_cell()  # 2.5 to 4.2 V, 20 A out and 10 A in
PERIOD_S = 0.25
BROADCAST = {"broadcast": {"address": "virtual:status"}}
LIMITS = ("DischargeCurrentLimit", "ChargeCurrentLimit", "DischargePowerLimit", "ChargePowerLimit")


def soon(condition):
    give_up_s = time.monotonic() + 5
    while not condition():
        assert time.monotonic() < give_up_s, "it never happened"
        time.sleep(0.001)


class Told(NamedTuple):
    time_s: float
    command: Command


class Heard(NamedTuple):
    time_s: float
    values: dict  # by signal for our own frames, and each frame's bytes by its ID

    @property
    def limits(self):
        return tuple(self.values[name] for name in LIMITS)


class Bench(hal.Bench):
    """A cell at 3.5 V that obeys. `readings` replaces fields of its samples, and `on_write` may raise."""

    def __init__(self, rig, **info):
        super().__init__(hal.BenchInfo("rig", **{"series": 1, "sensors": 1, "period_s": PERIOD_S} | info))
        self.rig, self.told, self.readings, self.on_write = rig, [], {}, lambda command: None
        self.command, self._samples = Command(), 0

    @property
    def flowing(self):
        return self.command.contactor == Contactor.CLOSED and self.command.setpoint.value != 0

    @property
    def stopped_s(self):
        """When the first current was told to stop."""
        began = next(index for index, told in enumerate(self.told) if told.command.setpoint.value)
        return next(told.time_s for told in self.told[began:] if told.command == Command())

    def _read(self):
        rig = self.rig
        rig.settle()
        rig.now_s += self.info.period_s * bool(self._samples)
        self._samples += 1
        assert self._samples < 1000, "the run goes on for ever"
        while rig.plan and rig.plan[0][0] <= rig.now_s:
            rig.plan.pop(0)[1]()
        current_a, noise = self.command.setpoint.value * self.flowing, 1e-4 * (self._samples % 2)
        volts, heat = np.full(self.info.series, 3.5 - 0.02 * current_a + noise), np.array([25 + noise])
        usual = {"current_a": current_a, "voltage_v": volts, "temperature_c": heat}
        return Sample(rig.now_s, **usual | self.readings)

    def _write(self, command):
        self.on_write(command)
        self.command = command
        self.told.append(Told(self.rig.now_s, command))


class Bus:
    """Stands for CanLink and the inverter at its far end. `on_write` may raise or block."""

    def __init__(self, rig):
        self.rig, self.heard, self.on_write, self.opened_s, self.is_open = rig, [], lambda: None, [], False

    def open(self, *arguments):
        assert not self.is_open
        self.is_open = True
        self.opened_s.append(self.rig.now_s)
        return self

    def write(self, frames):
        self.on_write()
        messages, values = {message.frame_id: message for message in native.load().values()}, {}
        for frame in frames:
            values[frame.id] = frame.data
            if frame.id in messages:
                values |= messages[frame.id].decode(frame.data)
        self.heard.append(Heard(self.rig.now_s, values))

    def close(self):
        self.is_open = False


class Terminal:
    def __init__(self):
        self.shown_s, self.events, self.on_use = [], [], lambda: None

    def show(self, bench, manager, status, done, doing):
        self.on_use()
        self.shown_s.append(status.time_s)

    def tell(self, time_s, event):
        self.on_use()
        self.events.append(event)


class Rig:
    """It is also the clock. Each sample waits for the workers, unless they are stuck in `hang`."""

    def __init__(self, monkeypatch):
        self.now_s, self.plan, self.freed = 0.0, [], threading.Event()
        self.bench, self.bus, self.terminal = Bench(self), Bus(self), Terminal()
        self.on_estimate = lambda: None
        self._workers, self._hung, self._awaited, self._looks = [], set(), None, 0
        for module in (broadcaster, loop, loop_watchdog, pacing, state_file, viewer, worker, table):
            monkeypatch.setattr(module, "time", self)
        monkeypatch.setattr(loop_watchdog, "_POLL_S", loop_watchdog._POLL_S / 20)
        monkeypatch.setattr(broadcaster, "CanLink", self.bus.open)
        monkeypatch.setattr("bms.runtime.setup._draw_report", lambda result: self.reported.append(result.status))
        self.reported, make, drain = [], worker.Worker.__init__, worker.Worker.drain

        def noted_make(made, *arguments):
            make(made, *arguments)
            self._workers.append(made)

        def noted_drain(drained, patience_s):
            self._awaited = drained._name
            try:
                return drain(drained, patience_s)
            finally:
                self._awaited = None

        monkeypatch.setattr(worker.Worker, "__init__", noted_make)
        monkeypatch.setattr(worker.Worker, "drain", noted_drain)

    def monotonic(self):
        self._looks += threading.current_thread().name == "loop watchdog"
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds

    def at(self, time_s, action):
        """Do this just before the sample of that time."""
        self.plan = sorted([*self.plan, (time_s, action)], key=lambda each: each[0])

    def set_at(self, time_s, thing, **values):
        self.at(time_s, lambda: vars(thing).update(values))

    def stall_estimator_at(self, time_s, action):
        def once():
            self.on_estimate = lambda: None
            action()

        self.set_at(time_s, self, on_estimate=once)

    def settle(self):
        soon(lambda: all(not each.backlog or each._name in self._hung for each in self._workers))

    def hang(self, *arguments):
        """Keep a worker until the test frees it. Time passes while the loop waits for it."""
        assert threading.current_thread() is not threading.main_thread(), "the loop itself was held up"
        self._hung.add(name := threading.current_thread().name)
        while not self.freed.wait(0.002):
            self.now_s += 0.5 * (self._awaited == name)
        self._hung.discard(name)

    def free(self):
        self.freed.set()
        soon(lambda: not self._hung)
        self.settle()

    def stall(self, seconds):
        """Keep the loop, and let its watchdog look at the clock after each eighth of a second."""
        self.settle()
        for _ in range(round(seconds * 8)):
            self.now_s += 0.125
            soon(lambda looks=self._looks: self._looks >= looks + 2)
            self.settle()

    def run(self, steps=("Discharge at 1 A for 10 s",), scenario=(), **options):
        scenario = scenarios.Scenario("test", steps, **dict(scenario))
        return bms.run(scenario, self.bench, arm=True, **self._options() | options)

    def monitor(self, duration=10, **options):
        return bms.monitor(self.bench, duration=duration, **self._options() | {"pack": BROADCAST} | options)

    def _options(self):
        rig = self

        class Steady(estimators.Estimator):
            def update(self, dt_s, current_a, voltage_v, temperature_c):
                rig.on_estimate()
                return estimators.Estimate(0.5)

        return {"cell": CELL, "estimator": Steady, "viewer": self.terminal}


def fail(error=None):
    def raise_it(*arguments):
        raise error or BenchError("the link failed.")

    return raise_it
