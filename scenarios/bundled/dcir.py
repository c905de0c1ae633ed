"""A test of each cell's DC internal resistance (DCIR), at the SOC that the pack has."""

from collections.abc import Generator
from typing import Any

from scenarios import Record, Scenario, StepResult

TRIES = 3


def dcir() -> Generator[Any, StepResult, None]:
    for way in ("Discharge", "Charge"):
        limit = "cut-off voltage" if way == "Discharge" else "charge voltage"
        for _ in range(TRIES):
            rest = yield "Rest for 5 min"
            pulse = yield f"{way} at 1C for 10 s or until {limit} within limits"
            if not pulse.interrupted:
                break
        assert not pulse.interrupted, "every pulse was interrupted"
        step_a, step_v = pulse.current_a - rest.current_a, rest.voltage_v - pulse.voltage_v
        # A pulse measures nothing if a limit has cut it short, changed it midway, or left the voltage hardly moving.
        steady = abs(360 * pulse.charge_ah - pulse.current_a) < 0.15 * abs(pulse.current_a)
        measured = pulse.stopped_by == "time" and steady and (step_v * step_a > 0).all() and abs(step_v).min() > 0.005
        ohms = step_v / step_a if measured else step_v * float("nan")
        yield Record(f"{way} resistance of each cell, 10 s", 1000 * ohms, "mohm")
        yield Record(f"{way} resistance of the pack, 10 s", 1000 * ohms.sum(), "mohm")
        yield Record(f"{way} current", abs(pulse.current_a), "A")
        if way == "Discharge":
            assert measured, "a limit disturbed the pulse, as it does near empty, or a cell moved by under 5 mV"
    yield Record("Temperature", rest.temperature_c, "°C")
    yield Record("SOC", 100 * rest.soc, "%")


scenario = Scenario("dcir", dcir, description="Each cell's DC resistance, from 10 s pulses of 1C", initial_soc="50 %")
