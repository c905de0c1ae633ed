"""Plays a simulated pack to someone else's device, in real time, and hears what that device says back."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bms.pack.manager import PackManager, Status
from bms.runtime.pacing import Pacer
from bms.runtime.pack_report import pack_report
from cells.support.errors import InputError
from cells.support.events import Event
from cells.support.files import PathLike
from hal import Bench, BenchError, Command, Sample, Setpoint
from hal.broadcast.report import PackReport
from hal.emulation.emulator import DutStatus, Emulator
from hal.sim.bench import SimBench
from hal.sim.faults import MissingMessage

_LONGEST_PERIOD_S = 0.1  # unless the bench states one. A reaction is timed to a period
_ON_TIME_S, _TOO_LATE_S = 0.005, 0.25
_POLL_S = 0.01
_WAYS = "discharge", "charge"
_UNPLUGGED = MissingMessage(kind="missing-message")


def emulator_for(
    device: PathLike, port: str | None, bench: Bench, arm: bool, series: int | None = None, parallel: int | None = None
) -> Emulator:
    """It opens nothing, and fits what the bench leaves open to this size, or else to the device."""
    if not isinstance(bench, SimBench):
        raise InputError(
            f"only the simulated bench can be emulated, and {bench.info.name} is none. To announce a real pack in your "
            "own DBC, use [broadcast] in a pack file."
        )
    from hal.emulation.catalogue import find_emulator  # with every device, which few runs need

    emulator = find_emulator(device, port)
    if emulator.real and not arm:
        raise InputError(
            f"the link of {emulator.name} is no virtual bus, pty or loopback, so real equipment may act on this "
            "simulated pack's readings and limits. To allow that, arm it (--arm)."
        )
    period_s = min(emulator.period_s, _LONGEST_PERIOD_S)
    bench.default_to_size(series or emulator.series, parallel or emulator.parallel, period_s)
    return emulator


class Emulation:
    """The loop calls `exchange` with each sample, and passes each command through `command`.

    Attributes:
        dut: The latest word of the device under test (DUT).
        listening: Cleared as a run stops, since what the DUT does then answers the stop and not the test.
        awaits_dut: Whether the pack's clock starts only when the DUT has been heard.
    """

    def __init__(self, emulator: Emulator, bench: Bench, manager: PackManager, watch_only: bool) -> None:
        assert isinstance(bench, SimBench)
        self._emulator, self._manager, self._rig = emulator, manager, bench.rig
        self.signals, self.watch_only = emulator.dut, watch_only
        self.settings = {"emulate": emulator.name, "watch_only": watch_only}
        self.dut, self.listening, self.awaits_dut = DutStatus(), True, True
        self.columns = ("dut_soc", "pack_soc_ref") * self.signals.soc
        unit = "w" if self.signals.demands_power else "a"
        self.columns += (f"dut_demand_{unit}", *(f"sent_{way}_limit_{unit}" for way in _WAYS)) * self.signals.demand
        self._pacer, self._latest_s = Pacer(), 0.0
        self._rig.require_link_fit = emulator.require_fit
        manager.states.obeys_trips = not watch_only
        manager.states.held_open = self.signals.contactor

    def open(self) -> None:
        self._emulator.open(self._manager.bench, self._manager.cell)

    def close(self) -> None:
        self._emulator.close()

    def exchange(self, sample: Sample, status: Status, tell: Callable[[list[Event]], None]) -> None:
        """Wait for the sample's time, send it, and listen. `tell` shows events at once."""
        self._report = self._as_measured(sample, status)
        if not self._pacer.has_begun:
            self._begin(tell)
        due_s = self._pacer.wait_for(sample.time_s)
        self._publish()
        late_s = time.monotonic() - due_s
        self._latest_s = max(self._latest_s, late_s)
        self._hear(self._emulator.dut_status(), late_s)

    @property
    def silence(self) -> str:
        """Why the DUT counts as silent, if it does."""
        return self._emulator.absence() or self.dut.silence

    def demand(self) -> Setpoint:
        return self.dut.demand or Setpoint()

    def command(self, command: Command) -> Command:
        if self.signals.balancing:
            return command._replace(balancing=self.dut.balancing if self.listening else None)
        return command

    def row(self) -> list[float]:
        """The values of `columns`."""
        row = [self.dut.soc, self._true_pack_soc()] if self.signals.soc else []
        if self.signals.demand:
            # Like a reading beyond its sensor's range, a demand that is not valid is infinite to the checks.
            demand = self.dut.demand.value if self.dut.demand else math.inf
            row += [demand if self.listening else math.nan, *self._sent_limits()]
        return row

    def conclude(self) -> tuple[list[Event], dict[str, Any]]:
        """Send zero limits and close the link. Returns the warnings, and what to add to the summary."""
        emulator = self._emulator
        if self._pacer.has_begun:
            self._report = self._report.with_zero_limits()
            with suppress(BenchError):
                self._publish()
        self.close()
        figures = {"device": emulator.name, **emulator.figures(), "behind_max_ms": round(1e3 * self._latest_s, 1)}
        warnings = [*emulator.warnings]
        if self._latest_s > _TOO_LATE_S:
            warnings.append(
                f"The simulation fell up to {self._latest_s:.2g} s behind real time, and sent old values meanwhile. "
                "Lengthen bench.period_s, or free the machine."
            )
        if figures["lost"]:
            warnings.append(f"{figures['lost']:,} frames of {emulator.name} could not be sent.")
        return [{"kind": "alert", "message": warning} for warning in warnings], {"emulation": figures}

    def _begin(self, tell: Callable[[list[Event]], None]) -> None:
        emulator = self._emulator
        self._publish()
        waits = self._is_awaited()
        message = f"Emulating {emulator.name} on {emulator.address}. To read it: --bench {emulator.bench_value}"
        message += f"  Waiting up to {emulator.wait_s:g} s for the DUT." * waits
        tell([{"kind": "note", "message": message, "bench": emulator.bench_value}])
        give_up_s = time.monotonic() + emulator.wait_s
        while waits and self._is_awaited() and time.monotonic() < give_up_s:
            time.sleep(_POLL_S)
            self._publish()

    def _is_awaited(self) -> bool:
        return self.awaits_dut and bool(self._emulator.absence() or self._emulator.dut_status().silence)

    def _publish(self) -> None:
        emulator, rig = self._emulator, self._rig
        emulator.publish(self._report, [_UNPLUGGED] if rig.unplugged else rig.link_faults)
        while emulator.warnings:
            self._manager.events.append({"kind": "alert", "message": emulator.warnings.popleft()})

    def _as_measured(self, sample: Sample, status: Status) -> PackReport:
        """The DUT gets the sensors' own readings, not those that our protection has found plausible."""
        voltage_v, heat_c = sample.voltage_v, sample.temperature_c
        if self._emulator.sums_cells:
            total_v = float(np.clip(voltage_v, 0.0, self._manager.cell.limits.plausible_v[1]).sum())
        else:
            total_v = self._rig.true_voltage_v
        return replace(
            pack_report(self._manager, status, status.limits),
            voltage_v=total_v,
            current_a=sample.current_a,
            coldest_c=float(heat_c.min()),
            hottest_c=float(heat_c.max()),
            cell_voltage_v=voltage_v,
            temperature_c=heat_c,
        )

    def _hear(self, dut: DutStatus, late_s: float) -> None:
        before, self.dut, changes = self.dut, dut, list[Event]()
        if self.signals.contactor or dut.close_contactor is not None:
            was_closed, self._manager.states.held_open = not self._manager.states.held_open, not dut.close_contactor
            if dut.close_contactor is (not was_closed):  # silence opens it too, but that is no reaction
                state, verb = ("open", "opens") if was_closed else ("closed", "closes")
                changes.append({"kind": "dut", "state": state, "message": f"the DUT {verb} its contactor"})
        for flag, raised in dut.flags.items():
            if raised != before.flags.get(flag, False):
                state, verb = ("raised", "raises") if raised else ("lowered", "lowers")
                changes.append({"kind": "dut", "state": state, "flag": flag, "message": f"the DUT {verb} {flag}"})
        if self.listening:
            for change in changes:
                if late_s > _ON_TIME_S:  # the DUT has had this much longer than the pack's clock shows
                    change["late_s"] = round(late_s, 3)
                self._manager.events.append(change)

    def _sent_limits(self) -> Iterator[float]:
        """In the unit of the demand. One that is sent only in the other unit is converted."""
        sent, volts = self._emulator.sent_limits(self._report), self._rig.true_voltage_v
        own, other, factor = ("w", "a", volts) if self.signals.demands_power else ("a", "w", 1 / max(volts, 1e-3))
        for way in _WAYS:
            yield sent.get(f"{way}_limit_{own}", factor * sent.get(f"{way}_limit_{other}", math.nan))

    def _true_pack_soc(self) -> float:
        """Dischargeable Ah / (dischargeable Ah + chargeable Ah), as our own gauge has it."""
        soc, capacity = self._rig.true_soc, self._rig.plant.capacity
        left, room = (soc * capacity).min(), ((1 - soc) * capacity).min()
        return float(left / (left + room)) if left + room > 0 else math.nan
