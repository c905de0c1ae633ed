"""The simulated DSP: it takes commands, ticks at a fixed rate, and reports raw counts."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cells import Cell, load, names
from cells.support.arrays import Floats
from cells.support.constants import ROOM_TEMPERATURE_C
from cells.support.errors import InputError
from hal.messages import Command, Contactor, Setpoint
from hal.raw import CONTACTOR_CLOSED, LIMITED, WATCHDOG_TRIPPED, Hello, RawSample
from hal.segments import Segment, Trace
from hal.sim.adc import Adc
from hal.sim.faults import Fault, FaultTarget, LinkFault, Schedule
from hal.sim.options import SimOptions
from hal.sim.p2d import P2dPlant
from hal.sim.plant import Plant

_NO_CURRENT = Setpoint()


class Rig:
    """It is also the bench's `Simulation` interface."""

    def __init__(self, cell: Cell, options: SimOptions) -> None:
        self._options, self._own_model = options, cell.name if options.is_own_model(cell) else None
        if isinstance(true_cell := options.true_cell or cell, str):
            true_cell = load(true_cell if true_cell in names() else options.folder / true_cell)
        self._cell = true_cell
        self.require_link_fit: Callable[[LinkFault], None] = _refuse_link_fault  # whatever owns a link replaces it
        self._build()

    def _build(self) -> None:
        cell, options, period_us = self._cell, self._options, round(self._options.period_s * 1e6)
        for_cells, for_noise, for_sensors = np.random.default_rng(options.seed).spawn(3)
        self.plant = (P2dPlant if options.plant == "pybamm" else Plant)(cell, options, for_cells)
        series, parallel = self.plant.series, self.plant.parallel
        self._adc = Adc(options.adc, cell, series, parallel, for_noise, for_sensors if options.realistic else None)
        self.hello = Hello(
            series,
            parallel,
            sensors=series,
            period_us=period_us,
            watchdog_ms=max(2000, round(3e-3 * period_us)),
            bleed_ohm=float(np.float32(cell.ocv_v(0.5) / options.bleed_a)) if options.bleed_a else 0.0,
            scale=self._adc.scale,
            offset=self._adc.offset,
            top=self._adc.top,
        )
        self._readings = self._true_readings = np.empty(1 + 2 * series)
        self._bleeding = self._no_bleeding = np.zeros(series, dtype=bool)
        self._command, self._ticks, self._watchdog_tripped = Command(), 0, False
        self.contactor_closed, self.true_current_a = False, 0.0
        self.trace: Trace | None = None
        self._segments: Sequence[Segment] = ()
        self._behind_s = 0.0  # how far the plant has yet to advance to the next sample
        self._sampled_soc = self.plant.soc  # kept only while the plant is ahead of the last sample
        self._target = FaultTarget(self.plant, cell.capacity_ah * parallel)
        self._faults, self._heard_us = Schedule(self._target), 0
        self.pending_events = self._faults.pending_events
        self.fault_clock_shift_s = 0.0  # a host's clock goes on while its link is lost, and faults are timed by it
        self.prepare(None, None)

    @property
    def start_soc(self) -> float:
        return self._start_soc

    def prepare(self, start_soc: float | None, ambient_c: float | None, insist: bool = False) -> None:
        if self._ticks:
            raise InputError("this simulated bench has run already. Open a new one for each run.")
        options = self._options
        if start_soc is None or (not insist and (options.start_soc is not None or options.cells.soc)):
            start_soc = options.start_soc
        self.plant.start(start_soc, self._ambient_c(ambient_c))
        listed = start_soc is None and options.cells.soc
        self._start_soc = float(np.mean(options.cells.soc)) if listed else 1.0 if start_soc is None else start_soc

    def restart(self, start_soc: float | None, ambient_c: float | None, insist: bool, resumed: bool) -> None:
        """For a server's next run: no faults, and the clock at zero. With a start, all is as in a new rig."""
        if start_soc is not None:
            self._build()
            self.prepare(start_soc, ambient_c, insist)
            return
        self.clear_faults()
        self._ticks = self._heard_us = 0
        self.set_ambient(self._ambient_c(ambient_c))
        if ambient_c is not None and not resumed:
            self.plant.cells["temperature_c"] = self._ambient_c(ambient_c)

    def description(self) -> dict[str, Any]:
        """The settings that come before a scenario's, and the name of the cell if it is exactly that cell's model."""
        options = self._options
        listed_soc = float(np.mean(options.cells.soc)) if options.cells.soc else None
        start_soc = listed_soc if options.start_soc is None else options.start_soc
        return {"start_soc": start_soc, "ambient_c": options.ambient_c, "own_model": self._own_model}

    def _ambient_c(self, stated_c: float | None) -> float:
        return next(each for each in (self._options.ambient_c, stated_c, ROOM_TEMPERATURE_C) if each is not None)

    def set_ambient(self, ambient_c: float) -> None:
        self.plant.set_ambient(ambient_c)

    @property
    def true_soc(self) -> Floats:
        """Each group's, at the last sample."""
        return self._sampled_soc if self.trace else self.plant.soc

    @property
    def true_voltage_v(self) -> float:
        """The string's at the last sample, whatever its sensors read."""
        return float(self._true_readings[1 : 1 + self.plant.series].sum())

    def truth(self) -> dict[str, Any]:
        return self.plant.truth()

    def divide_period(self, segments: Sequence[Segment]) -> None:
        self._segments = () if self.unplugged else segments

    def preview(self, segments: Sequence[Segment]) -> tuple[Trace, Floats]:
        trace, time_s = self.trace, self._ticks * self.hello.period_us / 1e6
        if segments:
            plant, readings = self.plant.copy(), np.empty(len(self._readings))
            plant.tick(self._behind_s, segments[0].setpoint, segments[0].duration_s, readings)
            trace = _follow(plant, segments, time_s, readings)[0]
        assert trace
        readings = trace.readings[-1].copy()
        self._faults.distort(time_s, readings)
        return trace, self._adc.without_noise(readings)

    def require_fit(self, fault: Fault) -> None:
        fault.require_fit(self.plant.series)
        if isinstance(fault, LinkFault):
            self.require_link_fit(fault)

    def inject(self, fault: Fault) -> None:
        self.require_fit(fault)
        self._faults.waiting.append(fault)

    def clear_faults(self) -> None:
        self._faults.clear()
        self.fault_clock_shift_s = 0.0

    @property
    def link_faults(self) -> list[LinkFault]:
        """Those in force at the last sample, for whatever sends this rig's readings to apply."""
        return [fault for fault, _ in self._faults.active if isinstance(fault, LinkFault)]

    def began_s(self, fault: Fault) -> float:
        return self._faults.began_s.get(fault, math.inf)

    @property
    def unplugged(self) -> bool:
        return self._target.unplugged > 0

    def apply(self, command: Command) -> None:
        if self._target.unplugged:
            return
        self._heard_us = (self._ticks - 1) * self.hello.period_us
        # After the watchdog, only a command to stand by is heard: a loop that wakes up must not restart the current.
        if not self._watchdog_tripped or command.contactor == Contactor.OPEN:
            self._command, self._watchdog_tripped = command, False

    def trip_watchdog(self) -> bool:
        """Go to the safe state. Returns whether the contactor had to be opened."""
        opened, self._command = self._command.contactor != Contactor.OPEN, Command()
        self._watchdog_tripped |= opened
        return opened

    def tick(self) -> RawSample:
        """Advance the cells, apply the latest command, then sample."""
        time_us, faults = self._ticks * self.hello.period_us, self._faults
        fault_time_s = time_us / 1e6 + self.fault_clock_shift_s
        if faults.waiting or faults.active:
            faults.advance(fault_time_s)
            if self.unplugged and time_us - self._heard_us >= 1000 * self.hello.watchdog_ms:
                self.trip_watchdog()
        setpoint, contactor, balancing = self._command
        bleeding = self._no_bleeding if balancing is None or not self.hello.bleed_ohm else balancing
        if bleeding is not self._no_bleeding or self._bleeding is not self._no_bleeding:
            self.plant.set_bleed(bleeding, self.hello.bleed_ohm)
        self._bleeding = bleeding
        told_to_close = contactor == Contactor.CLOSED
        closed = told_to_close or (self.contactor_closed and self._target.welded > 0)
        segments, self._segments, period_s = self._segments, (), self.hello.period_us / 1e6
        if segments and told_to_close and setpoint == segments[0].setpoint:
            limited = self.plant.tick(self._behind_s, setpoint, segments[0].duration_s, self._readings)
            self._sampled_soc = self.plant.soc
            self.trace, limited_later = _follow(self.plant, segments, time_us / 1e6, self._readings)
            self._behind_s, limited = 0.0, limited or limited_later
            self._command = self._command._replace(setpoint=segments[-1].setpoint)  # which goes on if commands stop
        else:
            limited = self.plant.tick(self._behind_s, setpoint if closed else _NO_CURRENT, period_s, self._readings)
            self._behind_s, self.trace = period_s, None
        self.contactor_closed, self.true_current_a = closed, self._readings.item(0)
        flags = CONTACTOR_CLOSED * closed | LIMITED * limited | WATCHDOG_TRIPPED * self._watchdog_tripped
        self._ticks += 1
        self._true_readings = self._readings.copy() if faults.active else self._readings
        frozen = faults.distort(fault_time_s, self._readings) if faults.active else ()
        return RawSample(time_us, self._adc.convert(self._readings, frozen), flags, bleeding)


def _refuse_link_fault(fault: LinkFault) -> None:
    raise InputError(f"{fault.kind} is a fault of a link, and this run has none. Use --emulate, or `bms serve`.")


def _follow(plant: Plant, segments: Sequence[Segment], time_s: float, first: Floats) -> tuple[Trace, bool]:
    """Run a plant to the end of the segments. It has begun the first one already, with the readings `first`.

    Also returns whether the rig was at its own limit.
    """
    readings, limited = np.empty((2 * len(segments), len(first))), False
    readings[0] = first
    for number, (setpoint, duration_s) in enumerate(segments):
        if number:
            limited |= plant.tick(0.0, setpoint, duration_s, readings[2 * number])
        plant.tick(duration_s, setpoint, 0.0, readings[2 * number + 1])
    edges_s = time_s + np.cumsum([0.0, *(segment.duration_s for segment in segments)])
    return Trace(np.repeat(edges_s, 2)[1:-1], readings), limited
