"""Puts a manager, a recorder and a broadcaster around a bench, and starts the loop."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass
from typing import Any

import hal
from bms.pack.estimation import Strategy, Tuning
from bms.pack.manager import PackManager
from bms.record.recorder import Recorder
from bms.record.result import Outcome, Result
from bms.record.state_file import StateFile
from bms.runtime.arming import check_period, require_armed
from bms.runtime.broadcaster import Broadcaster
from bms.runtime.controllers import RunController
from bms.runtime.loop import Loop, is_live
from bms.runtime.viewer import Viewer
from cells import Cell, InputError
from cells.support.files import PathLike


def require_bench(bench: object) -> None:
    if not hasattr(bench, "info"):
        raise InputError(f"bench must be an open Bench, as hal.open_bench() returns, not {bench!r:.60}.")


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
        self.manager = self._new_manager()
        if Broadcaster.is_real(address := self.manager.settings.broadcast.address):
            require_armed(f"sending the pack's status on {address}", self.cell, self.arm)

    def period_warnings(self, peak_a: float = 0.0) -> list[str]:
        """Of a period too slow for protection. Where real current depends on it, that is an InputError."""
        info, address = self.bench.info, self.manager.settings.broadcast.address
        return list(check_period(self.manager, peak_a, info.real and (info.actuator or Broadcaster.is_real(address))))

    def go(self, kind: str, name: str, controller: RunController, warnings: Sequence[str], **settings: Any) -> Result:
        bench, manager, live = self.bench, self.manager, is_live(self.bench.info)
        state_file = None if self.state is None else StateFile(self.state, manager, self.reset_trips)
        self._new_manager().warm_up()  # compiling takes seconds, and must not happen while current flows
        heading = {
            "kind": kind,
            "name": name,
            "bench": asdict(bench.info),
            "seed": getattr(bench.options, "seed", None),
            "settings": {
                **settings,
                "bench": bench.options.as_dict(),
                "estimators": manager.estimation.tuning(),
                "initial_soc": self.initial_soc,
                "state": self.state and str(self.state),
                "pack": manager.settings.as_dict(),
                "cell": self.cell.as_dict(),
            },
        }
        manager.events += [{"kind": "alert", "message": warning} for warning in warnings]
        with ExitStack() as stack:
            broadcaster = (
                stack.enter_context(closing(Broadcaster(manager, live))) if manager.settings.broadcast.address else None
            )
            recorder = Recorder(
                manager, bench.has_reference, heading, self.out, state_file, controller.check_suite, live
            )
            return Loop(bench, manager, controller, recorder, self.viewer, broadcaster).run(afterwards=_draw_report)

    def _new_manager(self) -> PackManager:
        options = {"initial_soc": self.initial_soc, "tuning": self.tuning, "settings": self.pack}
        return PackManager(self.cell, self.bench.info, self.estimator, **options)


def _draw_report(result: Result) -> None:
    from bms.report.run import write_report

    if result.folder and result.status != Outcome.RECORD_FAILED:
        with suppress(OSError):  # on a full disk the record matters, and `bms report` can draw this later
            write_report(result.folder)
