"""The ways to start the loop: run a scenario, replay a log, or monitor a bench."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np

import hal
from bms import wording
from bms.drivers import Conductor, Monitor, Watcher
from bms.loop import Loop, Viewer
from bms.pack.estimation import Strategy, Tuning
from bms.pack.manager import PackManager
from bms.record.recorder import Recorder
from bms.record.result import Outcome, Result
from cells import Cell
from cells.support import units
from cells.support.errors import InputError, located
from cells.support.files import PathLike
from hal.logs.bench import LogBench
from hal.watched import WatchedBench
from scenarios import Scenario
from scenarios.player import Player
from scenarios.steps import parse_duration_s


class Options(TypedDict, total=False):
    """The keywords that every kind of run takes."""

    estimator: Strategy | Sequence[Strategy]  # the first one steers
    initial_soc: Any  # the estimators' guess
    tuning: Tuning  # keywords for each estimator, by its name
    pack: PathLike | Mapping[str, Any] | None  # a pack file, or its keys
    out: PathLike | None  # the run folder; without one, the result holds the samples
    viewer: Viewer | None


@dataclass
class _Setup:
    bench: hal.Bench
    cell: Cell
    estimator: Strategy | Sequence[Strategy] = "default"
    initial_soc: Any = None
    tuning: Tuning | None = None
    pack: PathLike | Mapping[str, Any] | None = None
    out: PathLike | None = None
    viewer: Viewer | None = None

    def manager(self) -> PackManager:
        def make() -> PackManager:
            options = {"initial_soc": self.initial_soc, "tuning": self.tuning, "settings": self.pack}
            return PackManager(self.cell, self.bench.info, self.estimator, **options)

        make().rehearse()  # compiling takes seconds, and must not happen while current flows
        return make()

    def go(
        self, kind: str, name: str, manager: PackManager, driver: Watcher, warnings: list[str], **settings: Any
    ) -> Result:
        bench = self.bench
        heading = {
            "kind": kind,
            "name": name,
            "bench": asdict(bench.info),
            "seed": getattr(bench.options, "seed", None),
            "settings": {
                **settings,
                "bench": bench.options.as_dict(),
                "estimators": {name: each.tuning.as_dict() for name, each in manager.estimation.estimators.items()},
                "initial_soc": self.initial_soc,
                "pack": manager.settings.as_dict(),
                "cell": self.cell.as_dict(),
            },
        }
        recorder = Recorder(manager, bench.has_reference, heading, self.out)
        manager.events += [{"kind": "alert", "message": warning} for warning in warnings]
        return Loop(bench, manager, driver, recorder, self.viewer).run(afterwards=_draw_report)


def run(
    scenario: Scenario,
    bench: hal.Bench,
    *,
    cell: Cell,
    start_soc: float | str | None = None,
    arm: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Drive a scenario on a bench. A real bench needs `arm=True`.

    `start_soc` is where the pack truly starts. A trip, a failed check or a failed bench is the result's `status`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, as scenarios.load() returns, not {scenario!r:.60}.")
    setup = _Setup(bench, cell, **options)
    manager = setup.manager()
    bench.require_drivable()
    if bench.info.real:
        require_armed(bench.info.name, cell, arm)
    player = Player(scenario, cell, bench.info, bench.simulation)
    with located("start_soc"):
        start = None if start_soc is None else units.fraction(start_soc)
    if bench.simulation:
        bench.simulation.prepare(
            scenario.initial_soc if start is None else start, scenario.ambient_c, start is not None
        )
    player.session.start_soc = bench.simulation.start_soc if bench.simulation else math.nan if start is None else start
    conductor = Conductor(player, manager)
    if bench.info.real and setup.viewer:
        setup.viewer.tell(0.0, {"kind": "note", "message": wording.arming(cell, bench.info)})
    return setup.go(
        "run", scenario.name, manager, conductor, player.warnings, scenario=scenario.as_dict(), start_soc=start
    )


def replay(log: hal.Log | PathLike, *, cell: Cell, parallel: int | None = None, **options: Unpack[Options]) -> Result:
    """Run the pack manager over a recording. Its trips are recorded, and end nothing."""
    log = log if isinstance(log, hal.Log) else hal.read_log(log)
    setup = _Setup(LogBench(log, LogBench.Options.parse({"address": log.name, "parallel": parallel})), cell, **options)
    manager = setup.manager()
    typical_v, limits = float(np.nanmedian(log.voltage_v)), cell.limits
    if not limits.min_voltage_v - 0.1 < typical_v < limits.max_voltage_v + 0.1:
        raise InputError(
            f"{log.name} runs at about {typical_v:.4g} V, outside the {limits.min_voltage_v:g} to "
            f"{limits.max_voltage_v:g} V of {cell.name}. Give the right cell, and a log with each cell's voltage."
        )
    return setup.go("replay", Path(log.name).name, manager, Watcher(log.duration_s), list(log.warnings))


def monitor(bench: hal.Bench, *, cell: Cell, duration: float | str | None = None, **options: Unpack[Options]) -> Result:
    """Watch a bench for `duration`, or until Ctrl-C. It commands nothing, and reconnects after an unplug."""
    with located("duration"):
        duration_s = parse_duration_s(duration) or math.inf
    with WatchedBench(bench, cell, in_real_time=duration is None) as watched:
        setup = _Setup(watched, cell, **options)
        manager = setup.manager()
        return setup.go("monitor", "monitor", manager, Monitor(manager, duration_s), [])


def require_armed(bench_name: str, cell: Cell, arm: bool) -> None:
    """What driving any real bench takes."""
    if not arm:
        raise InputError(f"{bench_name} may be wired to real cells. To drive it, arm it (--arm).")
    if cell.limits.inferred:
        raise InputError(
            f"{cell.name}: {', '.join(cell.limits.inferred)} were only inferred from logs. Before driving real cells, "
            "write the datasheet's limits into the cell file and remove them from `inferred`."
        )


def _draw_report(result: Result) -> None:
    from bms.report.run import write_report

    if result.folder and result.status != Outcome.RECORD_FAILED:
        with suppress(OSError):  # on a full disk the record matters, and `bms report` can draw this later
            write_report(result.folder)
