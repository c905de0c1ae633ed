"""Drives a small current through an armed bench, and judges whether its samples follow."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from bms.runtime.bench_check.probe import SAFE, Probe, Reading
from bms.runtime.bench_check.protection import CellProtection
from bms.runtime.bench_check.report import Failed, NotChecked
from bms.runtime.bench_check.unarmed import mean_current_a
from hal import Command, Contactor, Mode, Sample, Setpoint

_SETTLE_S, _STEADY_S = 2.0, 0.3
_GAIN_ERROR = 0.1
_ROOM_V = 0.1  # to the end of a charge or a discharge


class Disturbed(NotChecked):
    """This computer was too busy for the point to be decided. It is worth another try."""


class Driver:
    """Currents are the pack's, less what the sensor read at rest."""

    def __init__(self, probe: Probe, protection: CellProtection) -> None:
        self.probe, self._protection, self._manager = probe, protection, protection.manager
        hello, resting = probe.hello, probe.readings[-10:]
        self._rest_a = mean_current_a(resting)
        noise_a = float(np.nanstd([each.sample.current_a for each in resting]))
        self._resolution_a = 2 * abs(float(hello.scale[0])) + 3 * noise_a
        noise_v = float(np.std([each.sample.voltage_v.mean() for each in resting]))
        self.resolution_v = float(np.abs(hello.scale[1 : 1 + hello.series]).max()) + 3 * np.nan_to_num(noise_v)
        ends_a = np.abs(hello.offset[0] + hello.scale[0] * np.array([0, hello.top[0]]))
        self._most_a = min(protection.test_a, 0.4 * float(ends_a.max()))
        self._test_a = dict.fromkeys((1, -1), self._most_a)
        self._flowed: list[int] = []  # the signs of the currents that the bench has given
        self._connected = False
        self._precharged_at = 0, 0  # how many commands and samples there had been by the last precharge
        probe.protect = self._protect

    def _protect(self, sample: Sample) -> None:
        self._protection.take(sample)
        # Precharge has an inrush of its own, which only the cells' limits bound.
        if self._connected and abs(sample.current_a - self._rest_a) > 2.5 * self._most_a + self._resolution_a:
            self._connected = False
            raise Failed(f"{sample.current_a:.3g} A flowed, and no more than {self._most_a:.3g} A had been asked for")

    @property
    def highest_v(self) -> float:
        return self._manager.sensors.voltages.highest[0]

    @property
    def pack_v(self) -> float:
        return float(self._manager.sensors.voltages.held.sum())

    def current_a(self, readings: list[Reading]) -> float:
        return mean_current_a(readings) - self._rest_a

    def is_near(self, readings: list[Reading], expected_a: float) -> bool:
        """A missing reading is not near anything, unless others show the current."""
        errors_a = [abs(each.sample.current_a - self._rest_a - expected_a) for each in readings]
        read = [error_a for error_a in errors_a if not math.isnan(error_a)]
        return bool(read) and max(read) <= self._resolution_a + _GAIN_ERROR * abs(expected_a) + self._most_a / 50

    def require_room_to_discharge(self) -> None:
        lowest_v = self._manager.sensors.voltages.lowest[0]
        if lowest_v < self._manager.cell.limits.empty_voltage_v + _ROOM_V:
            raise NotChecked(f"a cell at {lowest_v:.3f} V is too nearly empty to discharge")

    def test_current_a(self, sign: int) -> float:
        """The current to ask for in this direction, if the cells can take it and the sensor can show it."""
        sensors, limits = self._manager.sensors, self._manager.cell.limits
        (coldest_c, hottest_c), heat = limits.charging_range_c, sensors.temperatures
        if sign > 0:
            self.require_room_to_discharge()
        if sign < 0 and self.highest_v > limits.full_voltage_v - _ROOM_V:
            raise NotChecked(f"a cell at {self.highest_v:.3f} V is too nearly full to charge")
        if sign < 0 and (heat.lowest[0] < coldest_c or heat.highest[0] > hottest_c):
            raise NotChecked(f"the cells may be charged only from {coldest_c:g} to {hottest_c:g} °C")
        if self._test_a[sign] < 8 * self._resolution_a:
            raise NotChecked(
                f"the {'load' if sign > 0 else 'supply'} can be tried at {self._test_a[sign]:.2g} A at the most, and "
                f"the sensor resolves only {self._resolution_a:.2g} A"
            )
        return sign * self._test_a[sign]

    def proven_a(self, *signs: int) -> list[float]:
        """The test currents, of these signs, that the bench has been seen to give."""
        if not (currents_a := [sign * self._test_a[sign] for sign in signs or (1, -1) if sign in self._flowed]):
            raise NotChecked(f"it needs {'a charge' if signs == (-1,) else 'a current'}, and none could be checked")
        return currents_a

    def command(self, mode: Mode, value: float, **bounds: Any) -> Command:
        """With bounds that hold even if the bench mistakes the value."""
        widest_a, full_v = 2 * self._most_a, self._manager.cell.limits.full_voltage_v
        return Command(Setpoint(mode, value, widest_a, widest_a, full_v)._replace(**bounds), Contactor.CLOSED)

    def settle(self, command: Command, holds: Callable[[list[Reading]], bool]) -> tuple[bool, list[Reading]]:
        """Send the command until the last few samples meet the condition, or it is too late. Returns those."""
        probe = self.probe
        steady = max(2, math.ceil(_STEADY_S / probe.period_s - 1e-9))
        readings = [probe.confirm(command)]
        for reading in probe.read_for(_SETTLE_S + steady * probe.period_s, command, least=steady + 3):
            self._require_no_trip(reading)
            readings = [*readings, reading][-steady:]
            if len(readings) == steady and holds(readings):
                return True, readings
        return False, readings

    def require_current(self, command: Command, expected_a: float, what: str) -> list[Reading]:
        followed, readings = self.settle(command, lambda last: self.is_near(last, expected_a))
        if not followed:
            raise Failed(f"{what}, {self.current_a(readings):.3g} A was measured, not {expected_a:.3g} A")
        return readings

    def flow(self, current_a: float) -> list[Reading]:
        self.connect()
        return self.require_current(self.command(Mode.CURRENT, current_a), current_a, "in current mode")

    def first_flow(self, sign: int) -> list[Reading]:
        """A bench that says it is at its own limit is asked for less."""
        asked_a = self.test_current_a(sign)
        followed, readings = self.settle(self.command(Mode.CURRENT, asked_a), lambda last: self.is_near(last, asked_a))
        given_a = sign * self.current_a(readings)
        if not followed:
            if not (readings[-1].limited and -self._resolution_a <= given_a < abs(asked_a)):
                raise Failed(f"{asked_a:.3g} A was asked for, and {sign * given_a:.3g} A was measured")
            self._test_a[sign] = max(0.8 * given_a, 0.0)
            readings = self.flow(self.test_current_a(sign))
        self._flowed.append(sign)
        return readings

    def _require_no_trip(self, reading: Reading) -> None:
        if not reading.tripped:
            return
        probe, self._connected = self.probe, False
        commands, samples = self._precharged_at
        pause_s = max((after - before for before, after in pairwise(probe.sent_s[commands:])), default=0.0)
        if max(pause_s, probe.period_s + probe.lag_s(samples)) > max(probe.watchdog_s / 2, 1.5 * probe.period_s):
            raise Disturbed("this computer was too busy to send heartbeats in time")
        raise Failed("its watchdog tripped, though a command was sent for every sample")

    def _precharge(self) -> None:
        probe, command, self._connected = self.probe, Command(contactor=Contactor.PRECHARGE), False
        probe.confirm(SAFE)
        self._precharged_at = len(probe.sent_s) - 1, len(probe.readings)
        for reading in [probe.confirm(command), *probe.read_for(self._manager.states.precharge_s, command)]:
            self._require_no_trip(reading)
        settled, readings = self.settle(command, lambda last: self.is_near(last, 0.0) and not last[-1].closed)
        if not settled:
            found = "the feedback said closed" if readings[-1].closed else f"{self.current_a(readings):.3g} A flowed on"
            raise Failed(f"in precharge, {found}")

    def connect(self) -> None:
        if self._connected:
            return
        self._precharge()
        if not self.settle(Command(contactor=Contactor.CLOSED), lambda last: all(each.closed for each in last))[0]:
            raise Failed(f"{_SETTLE_S:g} s after a command to close, the feedback said open")
        self._connected = True

    def disconnect(self) -> None:
        opened, readings = self.settle(SAFE, lambda last: self.is_near(last, 0.0) and not last[0].closed)
        self._connected = False
        if not opened:
            found = "the feedback said closed" if readings[-1].closed else f"{self.current_a(readings):.3g} A flowed"
            raise Failed(f"{_SETTLE_S:g} s after a command to open, {found}")

    def note_opened(self) -> None:
        """The bench has opened its contactor by itself."""
        self._connected = False
