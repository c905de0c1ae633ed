"""A pack manager that a test feeds with samples of its own making."""

import numpy as np
from support import linear_cell

import bms
from hal import BenchInfo, Mode, Sample, Setpoint

# Made-up readings do not follow the load, which these rules would notice.
CROSS_CHECKS = ("stuck-voltage", "voltage-jump", "temperature-mismatch", "charge-mismatch")
CELL = linear_cell()


class Pack:
    """Three linear cells and two temperature sensors, read at 1 Hz. It is driven, unless `actuator` is false."""

    def __init__(self, settings=(), cell=CELL, estimator="coulomb", without=CROSS_CHECKS, **bench):
        info = BenchInfo("by hand", **{"series": 3, "sensors": 2, "contactor": True, "balancing": True, **bench})
        settings = dict(settings)
        settings["protection"] = {name: {"enabled": False} for name in without} | settings.get("protection", {})
        self.manager = bms.PackManager(cell, info, estimator, settings=settings)
        self.manager.close_requested, self.time_s = info.actuator, 100.0

    def feed(self, samples=1, current_a=0.0, volts=3.5, heat_c=25.0, asked_a=None, setpoint=None, dt_s=None, **more):
        """Returns the last status. One voltage or temperature stands for all."""
        info = self.manager.bench
        for _ in range(samples):
            self.time_s += dt_s or info.period_s
            readings = np.full(info.series, volts, dtype=float), np.full(info.sensors, heat_c, dtype=float)
            self.status = self.manager.observe(Sample(self.time_s, current_a, *readings, **more))
            if info.actuator:
                asked = current_a if asked_a is None else asked_a
                self.command = self.manager.command(setpoint or Setpoint(Mode.CURRENT, asked))
        return self.status

    def amps(self, *arguments, **readings):
        """Feeds it, and returns the discharge and the charge limit."""
        return self.feed(*arguments, **readings).limits[:2]

    def messages(self, kind):
        return [event["message"] for event in self.manager.events if event["kind"] == kind]


def watched(settings=(), **options):
    return Pack(settings, actuator=False, **options)


def running(settings=(), volts=3.5, **options):
    """A driven pack that has been through precharge."""
    pack = Pack(settings, **options)
    assert pack.feed(2, volts=volts).state == "run"
    return pack
