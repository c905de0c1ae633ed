"""Carries out commands with a supply and a load."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cells import Cell
from cells.support.errors import InputError
from hal.bench import BenchError
from hal.messages import Command, Contactor, Mode, Sample, Setpoint
from hal.scpi.instrument import Instrument, InstrumentOptions
from hal.scpi.model import Setting
from hal.scpi.relay import Relay

# For each cell. A charge must be able to reach the cell's limit, so the supply's own lie just beyond it.
_SUPPLY_MARGIN_V, _TRIP_MARGIN_V = 0.02, 0.05


class Actuator:
    def __init__(
        self,
        supply: InstrumentOptions | None,
        load: InstrumentOptions | None,
        folder: Path,
        cell: Cell | None,
        parallel: int,
        watchdog_s: float,
    ) -> None:
        self._cell, self._parallel, self._prepared = cell, parallel, False
        self._instruments: dict[str, Instrument] = {}
        with ExitStack() as opened:
            self._relay = Relay(watchdog_s)
            opened.callback(self._relay.close)
            for role, options in (("load", load), ("supply", supply)):
                if options:
                    self._instruments[role] = Instrument(role, options, folder, self._relay)
            opened.pop_all()
        self._supply, self._load = self._instruments.get("supply"), self._instruments.get("load")
        self._cells_v = np.empty(0)  # the last known
        self._fresh = False  # whether the highest of them has been read since the supply was last steered by it
        self._steered_v = self._goal_v = math.inf  # the string's setting then, and the cell's goal

    def measure_v(self) -> float:
        """Across the pack. An idle supply may read zero, so the load is asked where there is one."""
        meter = next(iter(self._instruments.values()))
        return meter.number(meter.model.measure_voltage)

    def complete(self, sample: Sample, measure_current: bool) -> None:
        """Take note of a sample's voltages, and give it a current if its sensors have none."""
        known_v = self._cells_v if len(self._cells_v) else math.nan
        self._cells_v = np.where(np.isfinite(sample.voltage_v), sample.voltage_v, known_v)
        self._fresh |= bool(np.isfinite(sample.voltage_v[np.nan_to_num(self._cells_v).argmax()]))
        for instrument in self._instruments.values():
            instrument.require_still_on()  # this also shows that it still answers
        if measure_current:
            drawn_a = {role: each.number(each.model.measure_current) for role, each in self._instruments.items()}
            sample.current_a = drawn_a.get("load", 0.0) - drawn_a.get("supply", 0.0)

    def apply(self, command: Command) -> None:
        """A command that leaves an output on is also the watchdog's heartbeat."""
        setpoint = command.setpoint
        if command.contactor != Contactor.CLOSED:
            self._prepared = False  # the instruments may be used by hand before the next current
            if command.contactor == Contactor.OPEN:
                self._relay.reset()
            self._stop(surely=True)
            return
        if self._cell is None:
            raise InputError("a SCPI rig takes its limits from the cell. Open it with cell=.")
        if not (len(self._cells_v) and np.isfinite(self._cells_v).all()):
            raise BenchError("no current may flow before every cell's voltage has been read.")
        if not self._prepared:
            self._prepare(self._cell)
        current_a = self._wanted_a(setpoint, self._cell)
        if current_a >= 0.001 and self._load:
            self._drive(self._load, (self._load.model.current, current_a))
        elif current_a <= -0.001 and self._supply:
            assert self._supply.model.voltage
            string_v = self._string_v(self._supply, setpoint, self._cell)
            self._drive(self._supply, (self._supply.model.voltage, string_v), (self._supply.model.current, -current_a))
        else:
            self._stop(surely=False)

    def close(self) -> None:
        self._relay.close()

    def _drive(self, instrument: Instrument, *settings: tuple[Setting, float]) -> None:
        """A slow instrument takes long over each step, so each has a heartbeat."""
        self._relay.heartbeat()
        for other in self._instruments.values():
            if other is not instrument:
                other.switch(False)
        for setting, value in settings:
            instrument.set(setting, value)
            self._relay.heartbeat()
        instrument.switch(True)
        self._relay.heartbeat()

    def _stop(self, surely: bool) -> None:
        """Try every instrument, even if one fails, beginning with one that may be on."""
        failures = []
        for instrument in sorted(self._instruments.values(), key=lambda each: each.is_on is False):
            try:
                instrument.is_on = None if surely else instrument.is_on
                instrument.switch(False)
            except BenchError as failure:
                failures.append(str(failure))
        if failures:
            message = " ".join(dict.fromkeys(failures))
            self._relay.fire(f"the watchdog sent its own off commands after a failed stop: {message}")
            raise BenchError(message)
        self._relay.disarm()

    def _prepare(self, cell: Cell) -> None:
        """Give the instruments limits of their own, which are all that is left if the link or the computer fails."""
        series, limits = len(self._cells_v), cell.limits
        across_v, cells_v = self.measure_v(), float(self._cells_v.sum())
        if (self._load or across_v > 1.0) and not abs(across_v - cells_v) < limits.min_voltage_v / 2 + 0.01 * cells_v:
            raise BenchError(
                f"the instrument sees {across_v:.2f} V, but the {series} cells add up to {cells_v:.2f} V. "
                "Check the leads, and that every cell is mapped."
            )
        for role, instrument in self._instruments.items():
            instrument.prepare()
            instrument.set(instrument.model.current, 0.0)
            if instrument.model.protection:
                level_v = (
                    limits.max_voltage_v + _TRIP_MARGIN_V if role == "supply" else limits.min_voltage_v - _TRIP_MARGIN_V
                )
                instrument.set(instrument.model.protection, series * level_v)
            if instrument.model.voltage:
                instrument.set(instrument.model.voltage, series * limits.full_voltage_v)
        self._prepared = True

    def _wanted_a(self, setpoint: Setpoint, cell: Cell) -> float:
        """Within the cell's limits, whatever is asked. A hold can only charge."""
        wanted_a = {
            Mode.OFF: 0.0,
            Mode.CURRENT: setpoint.value,
            Mode.POWER: setpoint.value / float(self._cells_v.sum()),
            Mode.VOLTAGE: -math.inf,
        }[setpoint.mode]
        most_discharge_a = min(setpoint.max_discharge_a, self._parallel * cell.limits.max_discharge_a)
        return max(min(wanted_a, most_discharge_a), -setpoint.max_charge_a, -self._parallel * cell.limits.max_charge_a)

    def _string_v(self, supply: Instrument, setpoint: Setpoint, cell: Cell) -> float:
        """The supply's voltage setting for a charge."""
        series, most_v = len(self._cells_v), cell.limits.max_voltage_v + _SUPPLY_MARGIN_V
        goal_v = min(most_v, setpoint.max_cell_voltage_v, setpoint.value if setpoint.mode is Mode.VOLTAGE else math.inf)
        string_v = goal_v
        if series > 1:
            # The supply regulates the string, so it is steered until the highest cell is at the goal.
            # Starting from its own reading cancels the drop in the leads, and half steps allow for slow sensors.
            to_go_v = series * (goal_v - float(self._cells_v.max()))
            own_v = supply.number(supply.model.measure_voltage) if supply.is_on else math.nan
            string_v = float(self._cells_v.sum()) + to_go_v if math.isnan(own_v) else own_v + to_go_v / 2
            if supply.is_on and not self._fresh:  # one reading's step, taken at every sample, would overshoot
                string_v = self._steered_v if goal_v == self._goal_v else min(string_v, self._steered_v)
            self._fresh, self._steered_v, self._goal_v = False, string_v, goal_v
        return max(min(string_v, series * most_v), 0.0)
