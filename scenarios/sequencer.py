"""Plays a scenario: a reading goes in, a setpoint comes out."""

import math
from collections.abc import Iterator

from cells import Cell
from cells.support.errors import InputError, located
from hal import BenchInfo, Setpoint
from hal.bench import Simulation
from hal.sim.faults import Fault
from scenarios.repeat import numbered, play_steps
from scenarios.resolution import period_warnings
from scenarios.scenario import Scenario
from scenarios.session import Reading, Session, describe
from scenarios.skipped import skipped_steps


class StepSequencer:
    """Making one checks the scenario against the pack, so that mistakes are found before any current flows."""

    def __init__(
        self, scenario: Scenario, cell: Cell, bench: BenchInfo, simulation: Simulation[Fault] | None = None
    ) -> None:
        self.scenario, self.session = scenario, Session(cell, bench, simulation)
        self._setpoints, self.finished = play_steps(scenario.steps, (), self.session), False
        self.needs = {stop.needs for _, step in numbered(scenario.steps) for stop in step.stops}
        # Those of the period come first: they are few, and a summary keeps only so many.
        self.warnings = [*period_warnings(scenario, self.session), *self._check()]
        # The largest current, either way, that the steps can ask of the pack.
        self.peak_a = max(step.peak_a(self.session) for _, step in numbered(scenario.steps))

    def prepare_simulation(self, start_soc: float | None) -> None:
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
        self.session.setpoint = setpoint = next(self._setpoints, None)
        self.finished = setpoint is None
        return setpoint

    def close(self) -> list[dict[str, str]]:
        """End the step under way. Returns the steps that were skipped, each with a `name` and a `reason`."""
        self._setpoints.close()
        return skipped_steps(self.scenario.steps, self.session, self.finished)

    def untested_faults(self, end_s: float) -> Iterator[str]:
        """A sentence for each fault that had not acted by this time."""
        simulation, period_s = self.session.simulation, self.session.bench.period_s
        for number, fault in enumerate(self.scenario.faults, start=1):
            began_s = simulation.began_s(fault) if simulation else math.inf
            if math.isnan(began_s):
                yield (
                    f"Fault {number} ('{fault}') never acted: it fell between two samples. Make it last at least "
                    f"the sample period, {period_s:g} s, or shorten that with --set bench.period_s."
                )
            elif began_s > end_s:
                yield (
                    f"Fault {number} ('{fault}') never began: it is due at {fault.at:g} s, and the steps ended at "
                    f"{end_s:g} s. Make it earlier, or the run longer."
                )

    @property
    def progress(self) -> float:
        within = self.session.progress[0]() if self.session.progress else 0.0
        steps_done = self.session.place[0] - 1 + self.finished if self.session.place else 0
        return (steps_done + (0.0 if math.isnan(within) else within)) / len(self.scenario.steps)

    def _check(self) -> Iterator[str]:
        bench = self.session.bench
        if self.scenario.ambient_c is not None and self.session.simulation is None:
            yield f"{self.scenario.name} is meant for {self.scenario.ambient_c:g} °C, which {bench.name} cannot set."
        for number, step in numbered(self.scenario.steps):
            place = f"{self.scenario.name}: {describe(number, step)}"
            with located(place):
                if not bench.sensors and any(stop.needs == "temperature" for stop in step.stops):
                    raise InputError(f"it stops on a temperature, and {bench.name} measures none.")
                if (step.needs_supply and not bench.charges) or (step.needs_load and not bench.discharges):
                    raise InputError(
                        f"it needs a {'supply' if step.needs_supply else 'load'}, and {bench.name} has none."
                    )
                for violation in step.limit_violations(self.session):
                    if bench.real:  # in a simulation, running into the protection is a fair thing to try
                        raise InputError(f"{violation}. On a real bench a step must keep within the cell's limits.")
                    yield f"{place}: {violation}, so the protection may trip."
