"""Plays a scenario: a reading goes in, a setpoint comes out."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from cells import Cell
from cells.support.errors import located
from hal import BenchInfo, Setpoint
from hal.bench import ServedSimulation, Simulation
from hal.segments import Segment
from hal.sim.faults import Fault
from scenarios import journal, preflight
from scenarios.checks import Verdict
from scenarios.instant_steps import Inject
from scenarios.repeat import numbered, play_steps
from scenarios.resolution import period_warnings
from scenarios.scenario import Scenario
from scenarios.script_player import ScriptPlayer
from scenarios.session import RESOLUTION_S, NeedsSimulation, Place, Reading, Session, StepFailure, describe
from scenarios.skipped import skipped_steps
from scenarios.steps import Step

_MOST_SEGMENTS = 100_000


class StepSequencer:
    """Making one checks the scenario against the pack, so that mistakes are found before any current flows.

    A script's steps are checked as it yields them, and `check_peak` is then given each new largest current.
    """

    def __init__(
        self,
        scenario: Scenario,
        cell: Cell,
        bench: BenchInfo,
        simulation: Simulation[Fault] | None = None,
        check_peak: Callable[[float], list[str]] = lambda peak_a: [],
        served_simulation: ServedSimulation[Fault] | None = None,
        demand: Callable[[], Setpoint] | None = None,
    ) -> None:
        self.scenario, self.session = scenario, Session(cell, bench, simulation, served_simulation, demand=demand)
        self._script = ScriptPlayer(scenario, self.session, check_peak) if scenario.script else None
        self._setpoints = self._script.play() if self._script else play_steps(scenario.steps, (), self.session)
        self.finished, self.counts_soc = False, preflight.counts_soc(scenario.steps)
        self._failure: StepFailure | None = None  # met in the middle of a period that has yet to be played
        self.warnings = list(self._check())
        self.peak_a = preflight.peak_a(scenario.steps, self.session)

    @property
    def figures(self) -> list[dict[str, Any]]:
        return self._script.figures if self._script else []

    @property
    def failed_closing_asserts(self) -> list[Verdict]:
        """Those of a script's `finally` blocks, which `close` runs."""
        return self._script.failed_asserts if self._script else []

    def prepare_simulation(self, start_soc: float | None, with_faults: bool = True) -> None:
        """Give a simulated pack its start and its faults. `start_soc` is the user's word on where the pack starts."""
        scenario, session = self.scenario, self.session
        if (pack := session.simulated_pack) is None:
            if scenario.faults:
                raise NeedsSimulation(f"{scenario.name} has faults, which only the simulated bench can have.")
            session.start_soc = math.nan if start_soc is None else start_soc
            return
        insist = start_soc is not None
        pack.prepare(start_soc if insist else scenario.initial_soc, scenario.ambient_c, insist)
        session.start_soc = pack.start_soc
        for number, fault in enumerate(scenario.faults if with_faults else (), start=1):
            with located(f"{scenario.name}: fault {number} ('{fault}')"):
                pack.inject(fault)
        session.faults += scenario.faults
        if served := session.served_simulation:
            self.warnings += self._overruled(served, None if insist else scenario.initial_soc)

    def _overruled(self, served: ServedSimulation[Fault], soc: float | None) -> Iterator[str]:
        """As on `sim`, the bench's own settings come first. A server's are not in this run's record, so say so."""
        name, ambient_c = self.scenario.name, self.scenario.ambient_c
        if soc is not None and not math.isclose(soc, served.start_soc):
            yield (
                f"{name} starts at {100 * soc:.4g} %, but the server's own start of {100 * served.start_soc:.4g} % "
                "comes first. Start `bms serve` without one, or give this run --start-soc."
            )
        if ambient_c is not None and served.own_ambient_c not in (None, ambient_c):
            yield (
                f"{name} is meant for {ambient_c:g} °C, but the server's own ambient of {served.own_ambient_c:g} °C "
                "comes first. Start `bms serve` without one."
            )

    def resume(self, lines: Sequence[Mapping[str, Any]]) -> None:
        """Go on from where these lines of a journal end."""
        journal.restore(self.session, lines)
        if served := self.session.served_simulation:
            served.keep_cells()
            if self.session.ambient_c is not None:
                served.set_ambient(self.session.ambient_c)
        if self._script:
            self._script.replay([entry for line in lines for entry in line["script"]])
        elif lines[-1]["finished"]:
            self._setpoints.close()
            self.finished = True

    def next(self, reading: Reading) -> Setpoint | None:
        """The setpoint that follows this reading, or None when the scenario is over."""
        session = self.session
        session.take(reading)
        if self._failure:
            raise self._failure
        session.setpoint = setpoint = next(self._setpoints, None)
        if setpoint is None:
            self.finished = True
            session.checkpoint(finished=True)
        elif session.span_s < session.bench.period_s:
            self._divide_period(setpoint)
        return setpoint

    def close(self) -> list[dict[str, str]]:
        """End the step under way. Returns the steps that were skipped, each with a `name` and a `reason`."""
        self.session.checkpoint = lambda **entries: None  # a resumed run goes on from before this
        self._setpoints.close()
        if self._script:
            self._script.close()
        return skipped_steps(self.scenario.steps, self.session, self.finished)

    def _divide_period(self, setpoint: Setpoint) -> None:
        """Go on through the steps until the period is full. If they end first, the rest of it has no current."""
        session, left_s = self.session, self.session.bench.period_s
        assert session.simulation
        try:
            while (left_s := left_s - session.span_s) > RESOLUTION_S:
                session.segments.append(Segment(setpoint, session.span_s))
                session.now_s, session.span_s, setpoint = session.now_s + session.span_s, left_s, Setpoint()
                if len(session.segments) == _MOST_SEGMENTS:
                    raise StepFailure(f"One period holds {_MOST_SEGMENTS:,} steps or rows. Shorten bench.period_s.")
                session.setpoint = setpoint = next(self._setpoints, setpoint)
        except StepFailure as failure:
            self._failure, session.span_s = failure, left_s
        finally:
            segments, session.segments = [*session.segments, Segment(setpoint, session.span_s)], []
        session.simulation.divide_period(segments)

    def untested_faults(self, end_s: float) -> Iterator[str]:
        """A sentence for each fault that had not acted by this time."""
        period_s = self.session.bench.period_s
        if not self.session.faults:  # so whatever ended the run was no answer to one
            for place, step in numbered(self.scenario.steps):
                if isinstance(step, Inject):
                    yield f"The run ended before {describe(place, step)}, so no fault was tested."
        for number, fault in enumerate(self.session.faults, start=1):
            began_s = self.session.began_s(fault)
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
        if self._script:  # nobody knows how long it is
            return float(self.finished)
        within = self.session.progress[0]() if self.session.progress else 0.0
        steps_done = self.session.place[0] - 1 + self.finished if self.session.place else 0
        return (steps_done + (0.0 if math.isnan(within) else within)) / len(self.scenario.steps)

    def _check(self) -> Iterator[str]:
        def name_of(place: Place, step: Step) -> str:
            return f"{scenario.name}: {describe(place, step)}"

        scenario, session, bench = self.scenario, self.session, self.session.bench
        # Those of the period come first: they are few, and a summary keeps only so many.
        for warning in period_warnings(scenario.steps, scenario.faults, session, describe):
            yield f"{scenario.name}: {warning}"
        if scenario.ambient_c is not None and session.simulated_pack is None:
            yield f"{scenario.name} is meant for {scenario.ambient_c:g} °C, which {bench.name} cannot set."
        series, parallel = scenario.series or bench.series, scenario.parallel or bench.parallel
        if (series, parallel) != (bench.series, bench.parallel):
            way_out = " To take its size, leave series and parallel out of the bench's settings." * (not bench.real)
            if session.served_simulation:
                way_out = f" To match it, start `bms serve` with --series {series} --parallel {parallel}."
            yield (
                f"{scenario.name} is written for a pack of {series}s{parallel}p, and {bench.name} has "
                f"{bench.series}s{bench.parallel}p.{way_out}"
            )
        if scenario.script and not scenario.source and not __debug__:
            yield "Python is running with -O, so the script's asserts check nothing."
        if session.demand and not scenario.script and not preflight.follows_demand(scenario.steps):
            yield f"The DUT's demand drives nothing, since {scenario.name} has no step 'Follow the demand'."
        yield from preflight.step_warnings(scenario.steps, session, name_of)
