"""The checks that compare one kind of sensor with the others."""

from bms.pack.faults.charge_check import ChargeCheck
from bms.pack.faults.jumps import TemperatureJumps, VoltageJumps
from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.events import Event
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
