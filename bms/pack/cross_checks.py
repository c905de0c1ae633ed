"""The checks that compare one kind of sensor with the others."""

from bms.pack.charge_check import ChargeCheck
from bms.pack.guard import Event
from bms.pack.jumps import TemperatureJumps, VoltageJumps
from bms.pack.sensors import Sensors
from bms.pack.tolerance import ToleranceSettings
from cells import Cell
from hal import BenchInfo


class CrossChecks:
    def __init__(self, cell: Cell, bench: BenchInfo, sensors: Sensors, tolerance: ToleranceSettings) -> None:
        self.charge = ChargeCheck(cell, bench, sensors, tolerance)
        self.voltage, self.heat = VoltageJumps(cell, sensors, tolerance), TemperatureJumps(cell, sensors)

    def take(self, tripped: bool, events: list[Event]) -> None:
        """Follow the sample that the sensors have just taken."""
        self.charge.take()
        self.voltage.take(tripped, events)
        self.heat.take(tripped, events)
