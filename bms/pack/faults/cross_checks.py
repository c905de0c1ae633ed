"""The checks that compare one kind of sensor with the others."""

from bms.pack.faults import charge_check
from bms.pack.faults.jumps import TemperatureJumps, VoltageJumps
from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.kernels.supervision import Supervised
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.events import Event
from hal import BenchInfo


class CrossChecks:
    def __init__(self, cell: Cell, bench: BenchInfo, sensors: Sensors, tolerance: ToleranceSettings) -> None:
        self.state = state = Supervised()
        self.charge = state.charge
        self.bounds = charge_check.prepare(self.charge, cell, bench, sensors.curve, tolerance)
        self.voltage = VoltageJumps(cell, sensors, state.voltage_jumps, tolerance)
        self.heat = TemperatureJumps(cell, sensors, state.temperature_jumps)

    def look_closer(self, tripped: bool, events: list[Event]) -> None:
        """At a sample with a large change, and at those that follow it until that is confirmed or explained."""
        self.voltage.look_closer(tripped, events)
        self.heat.look_closer(tripped, events)
        self.state.suspects = bool(self.voltage.suspects or self.heat.suspects)
