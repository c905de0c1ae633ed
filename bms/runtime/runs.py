"""The ways to start the loop: run a scenario, replay a log, or monitor a bench."""

import math
from pathlib import Path
from typing import Unpack

import numpy as np

import hal
from bms.record.result import Result
from bms.runtime.arming import describe_armed, require_armed
from bms.runtime.controllers import Monitor, RunController
from bms.runtime.scenario_runner import ScenarioRunner
from bms.runtime.setup import Options, Setup
from cells import Cell
from cells.support import units
from cells.support.errors import InputError, located
from cells.support.files import PathLike
from hal.logs.bench import LogBench
from hal.logs.step_starts import with_step_starts
from hal.watched import WatchedBench
from scenarios import Scenario
from scenarios.sequencer import StepSequencer
from scenarios.steps import parse_duration_s


def run(
    scenario: Scenario,
    bench: hal.Bench,
    *,
    cell: Cell,
    start_soc: float | str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Drive a scenario on a bench. A real bench needs `arm=True`.

    `start_soc` is where the pack truly starts. A trip, a failed check or a failed bench is the result's `status`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, as scenarios.load() returns, not {scenario!r:.60}.")
    setup = Setup(bench, cell, **options)
    bench.require_drivable()
    if bench.info.real:
        require_armed(bench.info.name, cell, setup.arm)
    with located("start_soc"):
        start = None if start_soc is None else units.fraction(start_soc)
    sequencer = StepSequencer(scenario, cell, bench.info, bench.simulation)
    warnings = setup.period_warnings(sequencer.peak_a) + sequencer.warnings
    runner = ScenarioRunner(sequencer, setup.manager, bench.has_reference)
    sequencer.prepare_simulation(start)
    if bench.info.real and setup.viewer:
        setup.viewer.tell(0.0, {"kind": "note", "message": describe_armed(cell, bench.info)})
    return setup.go("run", scenario.name, runner, warnings, scenario=scenario.as_dict(), start_soc=start)


def replay(log: hal.Log | PathLike, *, cell: Cell, parallel: int | None = None, **options: Unpack[Options]) -> Result:
    """Run the pack manager over a recording. Its trips are recorded, and end nothing."""
    log = with_step_starts(log if isinstance(log, hal.Log) else hal.read_log(log))
    setup = Setup(LogBench(log, LogBench.Options.parse({"address": log.name, "parallel": parallel})), cell, **options)
    require_same_cell(log, cell)
    return setup.go(
        "replay", Path(log.name).name, RunController(log.duration_s), [*log.warnings, *setup.period_warnings()]
    )


def require_same_cell(log: hal.Log, cell: Cell) -> None:
    typical_v, limits = float(np.nanmedian(log.voltage_v)), cell.limits
    if not limits.min_voltage_v - 0.1 < typical_v < limits.max_voltage_v + 0.1:
        raise InputError(
            f"{log.name} runs at about {typical_v:.4g} V, outside the {limits.min_voltage_v:g} to "
            f"{limits.max_voltage_v:g} V of {cell.name}. Give the right cell, and a log with each cell's voltage."
        )


def monitor(bench: hal.Bench, *, cell: Cell, duration: float | str | None = None, **options: Unpack[Options]) -> Result:
    """Watch a bench for `duration`, or until Ctrl-C. It commands nothing, and reconnects after an unplug."""
    with located("duration"):
        duration_s = parse_duration_s(duration) or math.inf
    with WatchedBench(bench, cell, in_real_time=duration is None) as watched:
        setup = Setup(watched, cell, **options)
        return setup.go("monitor", "monitor", Monitor(setup.manager, duration_s), setup.period_warnings())
