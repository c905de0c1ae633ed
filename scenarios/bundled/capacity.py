"""A capacity test: charge fully, rest, and discharge at C/3."""

from collections.abc import Generator
from typing import Any

from scenarios import Record, Scenario, StepResult


def capacity() -> Generator[Any, StepResult, None]:
    yield ["Charge at C/2 until charge voltage", "Hold at charge voltage until C/20", "Rest for 30 min"]
    discharge = yield "Discharge at C/3 until cut-off voltage"
    assert discharge.charge_ah > 0, "the discharge ended as soon as it began"
    yield Record("Capacity", discharge.charge_ah, "Ah")
    yield Record("Energy", discharge.energy_wh, "Wh")
    yield Record("Mean voltage", discharge.energy_wh / discharge.charge_ah, "V")
    yield Record("First cell to empty", int(discharge.voltage_v.argmin()) + 1)
    # Cells should not be left empty.
    yield ["Rest for 5 min", "Charge at C/3 until 30 % of capacity or charge voltage"]


scenario = Scenario("capacity", capacity, description="Fill the pack, then measure its Ah and Wh at C/3")
