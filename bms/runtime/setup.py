"""Puts a manager, a recorder and a broadcaster around a bench, and starts the loop."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cells
import hal
from bms.pack.estimation import Strategy, Tuning
from bms.pack.manager import PackManager
from bms.record.folder import RunFolder
from bms.record.junit import write_junit
from bms.record.recorder import Recorder
from bms.record.result import Outcome, Result
from bms.record.state_file import StateFile
from bms.record.wording import OWN_MODEL
from bms.runtime.arming import check_period, require_armed
from bms.runtime.broadcaster import Broadcaster
from bms.runtime.controllers import RunController
from bms.runtime.emulation import Emulation
from bms.runtime.loop import Loop, is_live
from bms.runtime.precompile import precompile
from bms.runtime.viewer import Viewer
from cells import Cell, InputError
from cells.support.files import PathLike
from estimators.c.routine import CodeError
from hal.bench import NoSuchPortError
from hal.registry import bench_options
from hal.sim.options import SimOptions

_RETRY_S = 0.5


def require_bench(bench: object) -> None:
    if not hasattr(bench, "info"):
        raise InputError(f"bench must be an open Bench, as hal.open_bench() returns, not {bench!r:.60}.")


def open_to_drive(spec: str, cell: Cell | None, arm: bool, **keys: Any) -> hal.Bench:
    """With no cell, only a simulation is opened. A missing cell or --arm is named before a missing port."""
    unnamed = InputError(f"{spec} may be wired to real cells. To drive it, name them (--cell) and --arm it.")
    if bench_options(spec, **keys)[0].always_real:
        if cell is None:
            raise unnamed
        require_armed(spec, cell, arm)
    bench = hal.open_bench(spec, cell=cell or cells.load(), **keys)
    if bench.info.real and cell is None:
        bench.close()
        raise unnamed
    return bench


def open_to_watch(spec: str, cell: Cell, patience_s: float, tell: Callable[[str], None], **keys: Any) -> hal.Bench:
    """Waits for a port that is not there. One that has just come may be busy or silent at first, so it waits on."""
    give_up_s, told = time.monotonic() + patience_s, set[str]()
    while True:
        try:
            return hal.open_bench(spec, cell=cell, **keys)
        except hal.BenchError as failure:
            if not (told or isinstance(failure, NoSuchPortError)) or time.monotonic() >= give_up_s:
                raise
            if (cause := str(failure).partition(". ")[0]) not in told:
                told.add(cause)
                tell(str(failure))
        time.sleep(_RETRY_S)


@dataclass
class Setup:
    """Its fields after the cell are the keywords of `bms.run`, in the same order."""

    bench: hal.Bench
    cell: Cell
    estimator: Strategy | Sequence[Strategy]
    initial_soc: Any
    tuning: Tuning | None
    pack: PathLike | Mapping[str, Any] | None
    state: PathLike | None
    reset_trips: bool
    arm: bool
    out: PathLike | None
    viewer: Viewer | None

    def __post_init__(self) -> None:
        require_bench(self.bench)
        self.manager = self.new_manager()
        self.emulation: Emulation | None = None
        if Broadcaster.is_real(address := self.manager.settings.broadcast.address):
            require_armed(f"sending the pack's status on {address}", self.cell, self.arm)
            self.bench.options.require_cells_protected()

    def period_warnings(self, peak_a: float = 0.0) -> list[str]:
        """Of a period too slow for protection. Where real current depends on it, that is an InputError."""
        info, address = self.bench.info, self.manager.settings.broadcast.address
        return list(check_period(self.manager, peak_a, info.real and (info.actuator or Broadcaster.is_real(address))))

    def heading(self, kind: str, name: str, **settings: Any) -> dict[str, Any]:
        """What the summary says of how the run was set up."""
        options, manager = self.bench.options, self.manager
        own_model = isinstance(options, SimOptions) and options.is_own_model(self.cell)
        if served := self.bench.served_simulation:
            own_model = served.is_own_model(self.cell)
        return {
            "kind": kind,
            "name": name,
            "bench": asdict(self.bench.info),
            "seed": getattr(options, "seed", None),
            **({"score_note": f"{OWN_MODEL} Try --realistic."} if own_model else {}),
            "settings": {
                **settings,
                "bench": options.as_dict(),
                "estimators": manager.estimation.tuning(),
                **({"c_files": files} if (files := manager.estimation.c_files()) else {}),
                "initial_soc": self.initial_soc,
                "state": self.state and str(self.state),
                "pack": manager.settings.as_dict(),
                "cell": self.cell.as_dict(),
            },
        }

    def go(
        self,
        heading: Mapping[str, Any],
        controller: RunController,
        warnings: Sequence[str],
        junit: PathLike | None = None,
        folder_kind: type[RunFolder] = RunFolder,
        catch_up: Callable[[Recorder], None] | None = None,
    ) -> Result:
        """The last two are for a run that goes on in an old folder."""
        bench, manager, live = self.bench, self.manager, is_live(self.bench.info)
        saving = manager, self.reset_trips, controller.state_every_s
        state_file = None if self.state is None else StateFile(self.state, *saving)
        self._warm_up()
        manager.events += [{"kind": "alert", "message": warning} for warning in warnings]
        open_folder = None if self.out is None else partial(folder_kind, self.out)

        def afterwards(result: Result) -> None:
            if junit:
                write_junit(Path(junit), result.summary)
            _draw_report(result)

        with ExitStack() as stack:
            stack.callback(manager.estimation.close)
            broadcaster = (
                stack.enter_context(closing(Broadcaster(manager, live, bench.options)))
                if manager.settings.broadcast.address
                else None
            )
            if emulation := self.emulation:
                stack.enter_context(closing(emulation)).open()
            parts = open_folder, state_file, controller.check_suite, live or bool(emulation), controller.journal_lines
            dut = (emulation.columns, emulation.signals.balancing) if emulation else ((), False)
            recorder = Recorder(manager, bench.has_reference, heading, *parts, *dut, controller.keeps_record)
            try:
                if catch_up:
                    catch_up(recorder)
                recorder.begin()
            except BaseException:
                recorder.abandon()
                raise
            return Loop(bench, manager, controller, recorder, self.viewer, broadcaster, emulation).run(afterwards)

    def _warm_up(self) -> None:
        """Compiling takes seconds, and must not happen while current flows."""
        precompile(self.cell, self.bench)
        spare = self.new_manager()
        try:
            with closing(spare.estimation):
                spare.warm_up()
        except CodeError as error:
            raise CodeError(f"{error} That was a made-up sample, tried before the run began.") from None

    def new_manager(self, guessing: bool = True) -> PackManager:
        guess = self.initial_soc if guessing else None
        return PackManager(
            self.cell, self.bench.info, self.estimator, initial_soc=guess, tuning=self.tuning, settings=self.pack
        )


def _draw_report(result: Result) -> None:
    if result.folder and result.status != Outcome.RECORD_FAILED:
        from bms.report.run import write_report

        with suppress(OSError):  # on a full disk the record matters, and `bms report` can draw this later
            write_report(result.folder)
