"""The ways to start the loop: run a scenario, replay a log, or monitor a bench."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import hal
from bms.pack.estimation import Strategy, Tuning, listed_strategies, name_of
from bms.record.folder import fresh_folder, has_files
from bms.record.result import Result
from bms.runtime.arming import describe_armed, require_armed
from bms.runtime.controllers import Monitor, RunController
from bms.runtime.emulation import Emulation, emulator_for
from bms.runtime.resume import InterruptedRun
from bms.runtime.scenario_runner import ScenarioRunner
from bms.runtime.setup import Setup, require_bench
from bms.runtime.viewer import Viewer
from cells import Cell
from cells.fitting.misfit import Cause
from cells.support import units
from cells.support.errors import InputError, located
from cells.support.files import PathLike
from hal.logs.bench import LogBench
from hal.logs.corrections import corrected
from hal.reconnecting import DrivenBench, WatchedBench
from hal.sim.bench import SimBench
from scenarios import Scenario
from scenarios.journal import Journal
from scenarios.preflight import profile_digests
from scenarios.scenario import source_name
from scenarios.sequencer import StepSequencer
from scenarios.steps import parse_duration_s

_HIGHEST_CELL_V = 4.4


def run(
    scenario: Scenario,
    bench: hal.Bench,
    *,
    cell: Cell,
    start_soc: float | str | None = None,
    estimator: Strategy | Sequence[Strategy] = "default",
    initial_soc: ArrayLike | None = None,
    tuning: Tuning | None = None,
    pack: PathLike | Mapping[str, Any] | None = None,
    state: PathLike | None = None,
    reset_trips: bool = False,
    arm: bool = False,
    out: PathLike | None = None,
    viewer: Viewer | None = None,
    junit: PathLike | None = None,
    resume: PathLike | None = None,
    emulate: PathLike | None = None,
    emulate_port: str | None = None,
    watch_only: bool = False,
) -> Result:
    """Run a scenario on a bench, under protection. However it ends, the bench is made safe first.

    Args:
        scenario: The steps, faults and checks.
        bench: An open bench that takes commands. A simulated one that states no size takes the scenario's.
        cell: The cell's model and limits, from `cells.load`.
        start_soc: Where the pack truly starts, as a fraction or such as `"80 %"`.
        estimator: A name, a `module:Class`, an `Estimator` class, a path to C, or a list of those. The first is the
            primary one, which the limits and balancing go by. The others are only scored.
        initial_soc: The estimators' guess, as a fraction: one for all cells or one for each. Left out, it comes
            from the first voltage.
        tuning: Tuning values by the estimator's name, such as `{"ekf": {"sensor_std_v": "5 mV"}}`.
        pack: A pack file's path, or its keys.
        state: A file of saved state to go on from, and to keep up to date.
        reset_trips: Clears the latched trips in that file.
        arm: Allows current on a real bench, and status frames or an emulated device on a real link.
        out: A new folder for the record and the report. Without it nothing is written.
        viewer: Shows the run as it goes, as the command line's progress bar does.
        junit: A file to write the checks and the figures to, as JUnit XML.
        resume: The folder of an interrupted run to go on with, in place of `out`. The other arguments must be as
            they were, but for a real bench's address.
        emulate: `jbd`, `daly`, `jk`, or the bench file that would read a device. The simulated pack appears on a
            link as that device, and runs in real time.
        emulate_port: The link's address, in place of the device's own. With neither, it is a new pty.
        watch_only: With `emulate`, our protection records its trips and opens no contactor.

    Returns:
        The record. A trip, a failed check or a failed bench is its `status`, and raises nothing.

    Raises:
        InputError: An argument or a file cannot be used, or arming a real bench is refused. Or a script has raised an
            error or yielded a step that cannot be run: the message names its line.

    Examples:
        >>> import bms, cells, hal, scenarios
        >>> cell = cells.load("nca-18650")
        >>> scenario = scenarios.Scenario("pulse", ["Discharge at 1C for 1 min"], initial_soc=0.8)
        >>> with hal.open_bench("sim", cell=cell, series=4) as bench:
        ...     result = bms.run(scenario, bench, cell=cell, estimator="ekf")
        >>> result.status, result.samples["voltage_v"].shape[1]
        ('done', 4)
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, as scenarios.load() returns, not {scenario!r:.60}.")
    require_bench(bench)
    if resume is not None and out is not None and Path(out).resolve() != Path(resume).resolve():
        raise InputError(f"a resumed run goes on in its own folder, {resume}. Leave out the new one (--out).")
    earlier = None if resume is None else InterruptedRun(resume)
    with located("start_soc"):
        start = None if start_soc is None else units.fraction(start_soc)
    if emulate is None and (watch_only or emulate_port):
        raise InputError(f"{'--watch-only' if watch_only else '--port'} is only for an emulated device (--emulate).")
    if earlier and (emulate is not None or earlier.settings.get("emulate")):
        raise InputError("a run with an emulated device cannot be resumed, since its DUT has gone on. Start a new one.")
    size = scenario.series, scenario.parallel
    emulator = None if emulate is None else emulator_for(emulate, emulate_port, bench, arm, *size)
    if isinstance(bench, SimBench):
        bench.default_to_size(*size)
    bench.require_drivable()
    reconnects = getattr(bench.options, "link_loss_s", None) or (earlier and not earlier.simulated)
    with DrivenBench(bench, cell) if reconnects else nullcontext(bench) as driven:
        if earlier and not earlier.summary["bench"].get("reports_soc"):  # an older release's record has no such column
            driven.info = replace(driven.info, reports_soc=False)
        if earlier and driven.served_simulation:
            driven.has_reference = earlier.has_reference
        setup = Setup(
            driven, cell, estimator, initial_soc, tuning, pack, state, reset_trips, arm, resume or out, viewer
        )
        if emulator:
            setup.emulation = Emulation(emulator, bench, setup.manager, watch_only)
        return _play(scenario, setup, start, junit, earlier)


def _play(
    scenario: Scenario, setup: Setup, start_soc: float | None, junit: PathLike | None, earlier: InterruptedRun | None
) -> Result:
    bench, cell, emulation = setup.bench, setup.cell, setup.emulation
    if bench.info.real:
        require_armed(bench.info.name, cell, setup.arm)
    heading = setup.heading(
        "run",
        scenario.name,
        scenario=scenario.as_dict(),
        scenario_file=source_name(scenario),
        profiles=profile_digests(scenario.steps),
        state_file=setup.state and str(Path(setup.state).resolve()),
        junit_file=junit and str(Path(junit).resolve()),
        start_soc=start_soc,
        estimator=[name_of(each) for each in listed_strategies(setup.estimator)],
        bench_folder=str(getattr(bench.options, "folder", Path()).absolute()),
        **(emulation.settings if emulation else {}),
    )
    if earlier:
        earlier.require_same(heading, bench)
        if not earlier.simulated:  # the first guess was of the start
            setup.manager = setup.new_manager(guessing=False)
    demand = emulation.demand if emulation and emulation.signals.demand else None
    sequencer = StepSequencer(
        scenario, cell, bench.info, bench.simulation, setup.period_warnings, bench.served_simulation, demand
    )
    warnings = setup.period_warnings(sequencer.peak_a)
    runner = ScenarioRunner(sequencer, setup.manager, bench, emulation)
    sequencer.prepare_simulation(start_soc, with_faults=not earlier or earlier.simulated)
    warnings += sequencer.warnings
    if earlier:
        earlier.prepare(sequencer, setup.reset_trips)
    if setup.out is not None and not bench.simulation:  # a simulation resumes by running again
        runner.journal_lines = Journal(sequencer.session, sequencer.finished).lines
    if bench.info.real and setup.viewer:
        setup.viewer.tell(0.0, {"kind": "note", "message": describe_armed(cell, bench.info)})
    if earlier:
        return earlier.go_on(setup, heading, runner, sequencer.session, warnings, junit)
    return setup.go(heading, runner, warnings, junit)


def replay(
    log: hal.Log | PathLike,
    *,
    cell: Cell,
    parallel: int | None = None,
    estimator: Strategy | Sequence[Strategy] = "default",
    initial_soc: ArrayLike | None = None,
    tuning: Tuning | None = None,
    pack: PathLike | Mapping[str, Any] | None = None,
    state: PathLike | None = None,
    reset_trips: bool = False,
    arm: bool = False,
    out: PathLike | None = None,
    viewer: Viewer | None = None,
) -> Result:
    """Run the pack manager over a recording. Its trips are recorded, and end nothing.

    Args:
        log: A `hal.Log`, or the path of a file that `hal.read_log` reads with no options.
        cell: The cell's model and limits, from `cells.load`.
        parallel: The cells in each parallel group, if the log does not say. By default 1.
        estimator: A name, a `module:Class`, an `Estimator` class, a path to C, or a list of those. The first is the
            primary one, which the limits and balancing go by. The others are only scored.
        initial_soc: The estimators' guess, as a fraction: one for all cells or one for each. Left out, it comes
            from the first voltage.
        tuning: Tuning values by the estimator's name, such as `{"ekf": {"sensor_std_v": "5 mV"}}`.
        pack: A pack file's path, or its keys.
        state: A file of saved state to go on from, and to keep up to date.
        reset_trips: Clears the latched trips in that file.
        arm: Allows status frames on a real CAN bus, which an inverter may act on.
        out: A new folder for the record and the report. Without it nothing is written.
        viewer: Shows the run as it goes, as the command line's progress bar does.

    Returns:
        The record, with scores if the log has a `soc_ref`.

    Raises:
        InputError: An argument or a file cannot be used, or the log's voltages are not this cell's.
    """
    log = corrected(log) if isinstance(log, hal.Log) else hal.read_log(log)
    bench = LogBench(log, LogBench.Options.parse({"address": log.name, "parallel": parallel}))
    setup = Setup(bench, cell, estimator, initial_soc, tuning, pack, state, reset_trips, arm, out, viewer)
    require_same_cell(log, cell)
    heading = setup.heading("replay", Path(log.name).name)
    return setup.go(heading, RunController(log.duration_s), [*log.warnings, *setup.period_warnings()])


def require_same_cell(log: hal.Log, cell: Cell) -> None:
    typical_v, limits = float(np.nanmedian(log.voltage_v)), cell.limits
    if not limits.min_voltage_v - 0.1 < typical_v < limits.max_voltage_v + 0.1:
        advice = "Give the right cell, and a log with each cell's voltage."
        advice += " `bms replay` and `bms convert` can divide a pack's (--series N)." * (
            typical_v > 2 * limits.min_voltage_v
        )
        if limits.max_voltage_v < typical_v < _HIGHEST_CELL_V:
            advice = Cause("chemistry", "li-ion", 1.0).advice(cell, 1)
        raise InputError(
            f"{log.name} runs at about {typical_v:.4g} V, outside the {limits.min_voltage_v:g} to "
            f"{limits.max_voltage_v:g} V of {cell.name}. {advice}"
        )


def monitor(
    bench: hal.Bench,
    *,
    cell: Cell,
    duration: float | str | None = None,
    estimator: Strategy | Sequence[Strategy] = "default",
    initial_soc: ArrayLike | None = None,
    tuning: Tuning | None = None,
    pack: PathLike | Mapping[str, Any] | None = None,
    state: PathLike | None = None,
    reset_trips: bool = False,
    arm: bool = False,
    out: PathLike | None = None,
    viewer: Viewer | None = None,
) -> Result:
    """Watch a bench. It commands nothing, reconnects after an unplug, and closes the bench at the end.

    Args:
        bench: An open bench.
        cell: The cell's model and limits, from `cells.load`.
        duration: In seconds, or such as `"2 h"`. Left out, it goes on until Ctrl-C.
        estimator: A name, a `module:Class`, an `Estimator` class, a path to C, or a list of those. The first is the
            primary one, which the limits and balancing go by. The others are only scored.
        initial_soc: The estimators' guess, as a fraction: one for all cells or one for each. Left out, it comes
            from the first voltage.
        tuning: Tuning values by the estimator's name, such as `{"ekf": {"sensor_std_v": "5 mV"}}`.
        pack: A pack file's path, or its keys.
        state: A file of saved state to go on from, and to keep up to date.
        reset_trips: Clears the latched trips in that file.
        arm: Allows status frames on a real CAN bus, which an inverter may act on.
        out: A folder for the record and the report. If it has files in it, as after a restart, a new folder is made
            inside it. Without it nothing is written.
        viewer: Shows the run as it goes, as the command line's progress bar does.

    Returns:
        The record. Trips are recorded and reset once their cause is gone, and its `status` is still `done`.

    Raises:
        InputError: An argument or a file cannot be used, or a broadcast on a real bus is not armed.
    """
    with located("duration"):
        duration_s = parse_duration_s(duration) or math.inf
    require_bench(bench)
    folder = fresh_folder("monitor", Path(out)) if out is not None and has_files(out) else out
    with WatchedBench(bench, cell, in_real_time=duration is None) as watched:
        setup = Setup(watched, cell, estimator, initial_soc, tuning, pack, state, reset_trips, arm, folder, viewer)
        if folder is not out:
            setup.manager.events.append(
                {"kind": "note", "message": f"{out} is not empty, so this record is in {folder}"}
            )
        return setup.go(
            setup.heading("monitor", "monitor"), Monitor(setup.manager, duration_s), setup.period_warnings()
        )
