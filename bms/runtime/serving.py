"""Emulates a device until stopped, with no scenario and no record."""

from collections.abc import Mapping
from typing import Any

from bms.pack.estimation import Tuning
from bms.pack.manager import PackManager, Status
from bms.record.result import Result
from bms.runtime.controllers import RunController
from bms.runtime.emulation import Emulation, emulator_for
from bms.runtime.setup import Setup
from bms.runtime.viewer import Viewer
from cells import Cell
from cells.support.files import PathLike
from hal import Bench, Command


class _Serving(RunController):
    """The pack follows the DUT's demand, if there is one. As on a board, a trip clears once its cause has gone."""

    keeps_record = False

    def __init__(self, manager: PackManager, emulation: Emulation) -> None:
        super().__init__(open_ended=True)
        self._manager, self._emulation, self._silence = manager, emulation, ""
        manager.close_requested, emulation.awaits_dut = True, False

    def decide(self, status: Status) -> Command:
        manager, silence = self._manager, self._emulation.silence
        if manager.protection.trips:
            manager.events += manager.protection.reset(but=manager.protection.manual_reset)
        if bool(silence) != bool(self._silence):
            manager.events.append(
                {"kind": "note", "message": f"the DUT is {f'silent: {silence}' if silence else 'heard'}"}
            )
        self._silence = silence
        return manager.command(self._emulation.demand())


def serve_emulated(
    device: PathLike,
    port: str | None,
    bench: Bench,
    cell: Cell,
    *,
    tuning: Tuning,
    pack: Mapping[str, Any],
    watch_only: bool,
    arm: bool,
    viewer: Viewer,
) -> Result:
    emulator = emulator_for(device, port, bench, arm)
    setup = Setup(bench, cell, "default", None, tuning, pack, None, False, arm, None, viewer)
    setup.emulation = Emulation(emulator, bench, setup.manager, watch_only)
    return setup.go(setup.heading("run", emulator.name), _Serving(setup.manager, setup.emulation), [])
