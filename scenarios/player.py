"""Plays a scenario: a reading goes in, a setpoint comes out."""

import math
from collections.abc import Iterator

from cells import Cell
from cells.support.errors import InputError, located
from hal import BenchInfo, Setpoint
from hal.bench import Simulation
from scenarios.repeat import numbered
from scenarios.scenario import Scenario
from scenarios.session import Reading, Session


class Player:
    """Making one checks the scenario against the pack, so that mistakes are found before any current flows."""

    def __init__(self, scenario: Scenario, cell: Cell, bench: BenchInfo, simulation: Simulation | None = None) -> None:
        self.scenario, self.session = scenario, Session(cell, bench, simulation)
        self._setpoints, self._steps_done = self._play(), 0
        self.needs = {stop.needs for _, step in numbered(scenario.steps) for stop in step.stops}
        self.warnings = list(self._check())

    def set_stage(self, start_soc: float | None) -> None:
        """Give a simulated pack its start and its faults. `start_soc` is the user's word on where the pack starts."""
        scenario, session = self.scenario, self.session
        if session.simulation is None:
            if scenario.faults:
                raise InputError(f"{scenario.name} has faults, which only the simulated bench can have.")
            session.start_soc = math.nan if start_soc is None else start_soc
            return
        insist = start_soc is not None
        session.simulation.prepare(start_soc if insist else scenario.initial_soc, scenario.ambient_c, insist)
        session.start_soc = session.simulation.start_soc
        for number, fault in enumerate(scenario.faults, start=1):
            with located(f"{scenario.name}: fault {number} ('{fault}')"):
                session.simulation.inject(fault)

    def next(self, reading: Reading) -> Setpoint | None:
        """The setpoint that follows this reading, or None when the scenario is over."""
        self.session.take(reading)
        return next(self._setpoints, None)

    @property
    def progress(self) -> float:
        within = self.session.progress[0]() if self.session.progress else 0.0
        return (self._steps_done + (0.0 if math.isnan(within) else within)) / len(self.scenario.steps)

    def _play(self) -> Iterator[Setpoint]:
        for step in self.scenario.steps:
            yield from step.play(self.session)
            self._steps_done += 1

    def _check(self) -> Iterator[str]:
        bench = self.session.bench
        if self.scenario.ambient_c is not None and self.session.simulation is None:
            yield f"{self.scenario.name} is meant for {self.scenario.ambient_c:g} °C, which {bench.name} cannot set."
        for number, step in numbered(self.scenario.steps):
            place = f"{self.scenario.name}: step {number} ('{step}')"
            with located(place):
                if not bench.sensors and any(stop.needs == "temperature" for stop in step.stops):
                    raise InputError(f"it stops on a temperature, and {bench.name} measures none.")
                if (step.needs_supply and not bench.charges) or (step.needs_load and not bench.discharges):
                    raise InputError(
                        f"it needs a {'supply' if step.needs_supply else 'load'}, and {bench.name} has none."
                    )
                for doubt in step.doubts(self.session):
                    if bench.real:  # in a simulation, running into the protection is a fair thing to try
                        raise InputError(f"{doubt}. On a real bench a step must keep within the cell's limits.")
                    yield f"{place}: {doubt}, so the protection may trip."
