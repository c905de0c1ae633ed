"""The points that need the contactor closed, or a current."""

import math
from collections.abc import Callable

import numpy as np

from bms.runtime.bench_check.driver import Disturbed, Driver
from bms.runtime.bench_check.probe import SAFE, Reading
from bms.runtime.bench_check.report import Failed, NotChecked, Point
from bms.runtime.bench_check.unarmed import Sender, UnarmedChecks
from hal import Command, Contactor, Mode, Setpoint

_VOLTAGE_STEP_V = 0.08
_WATCHDOG_ERROR = 0.1
_LATCH_S = 1.0


class ArmedChecks:
    def __init__(self, driver: Driver, unarmed: UnarmedChecks) -> None:
        self._driver, self._probe, self._unarmed = driver, driver.probe, unarmed

    def bad_values(self) -> str:
        probe = self._probe
        commands = {  # none asks for a current and a closed contactor together
            "a value of NaN": Command(Setpoint(Mode.CURRENT, math.nan, 0.0, 0.0)),
            "an infinite value": Command(Setpoint(Mode.CURRENT, math.inf, 0.0, 0.0)),
            "a negative bound": Command(Setpoint(max_charge_a=-1.0)),
            "a discharge bound of NaN": Command(Setpoint(max_discharge_a=math.nan)),
            "a charge bound of NaN": Command(Setpoint(max_charge_a=math.nan)),
            "a voltage bound of NaN": Command(Setpoint(ceiling_v=math.nan)),
            "mode 4": Command(Setpoint(4)),  # type: ignore[arg-type]
            "contactor 3": Command(contactor=3),  # type: ignore[arg-type]
        }

        def sender(command: Command) -> Sender:
            return lambda number: probe.link.packets.send(probe.packet(number, command))

        return self._unarmed.ignores({what: sender(command) for what, command in commands.items()})

    def contactor(self) -> str:
        self._driver.connect()
        self._driver.disconnect()
        return "the feedback said open in precharge, then closed, then open, as commanded"

    def discharge(self) -> str:
        return self._current(1)

    def charge(self) -> str:
        return self._current(-1)

    def _current(self, sign: int) -> str:
        driver = self._driver
        driver.test_current_a(sign)
        driver.connect()
        resting = driver.require_current(driver.command(Mode.OFF, 0.0), 0.0, "with the mode off")
        loaded = driver.first_flow(sign)
        # If the sensor and the power stage are both reversed, only the voltage shows it.
        rise_v = _mean_voltage_v(loaded) - _mean_voltage_v(resting)
        seen = f"{driver.proven_a(sign)[0]:.3g} A was asked for, and {driver.current_a(loaded):.3g} A was measured"
        if not abs(rise_v) > driver.resolution_v:
            return f"{seen}. The voltage moved too little to confirm the direction"
        seen += f". The cells {'rose' if rise_v > 0 else 'fell'} by {abs(rise_v) * 1e3:.0f} mV"
        if sign * rise_v > 0:
            raise Failed(f"{seen}, so the true current is the other way")
        return seen

    def current_bounds(self) -> str:
        driver, seen = self._driver, []
        for current_a in driver.proven_a():
            driver.flow(current_a)
            way, bound_a = "discharge" if current_a > 0 else "charge", abs(current_a) / 2
            bounded = driver.command(Mode.CURRENT, current_a, **{f"max_{way}_a": bound_a})
            seen.append(f"a maximum {way} current of {bound_a:.3g} A")
            driver.require_current(bounded, current_a / 2, f"with {seen[-1]}")
        return f"it kept to {' and '.join(seen)}"

    def voltage_bound(self) -> str:
        driver = self._driver
        (current_a,) = driver.proven_a(-1)
        driver.connect()
        driver.require_current(driver.command(Mode.OFF, 0.0), 0.0, "with the mode off")
        bound_v = driver.highest_v - _VOLTAGE_STEP_V
        driver.flow(current_a)
        what = f"with a maximum cell voltage of {bound_v:.3f} V, below the highest cell's"
        driver.require_current(driver.command(Mode.CURRENT, current_a, ceiling_v=bound_v), 0.0, what)
        return f"{what}, the charge stopped"

    def power_mode(self) -> str:
        driver, seen = self._driver, []
        for current_a in driver.proven_a():
            driver.connect()
            power_w, expected_a = 0.75 * current_a * driver.pack_v, 0.75 * current_a
            readings = driver.require_current(driver.command(Mode.POWER, power_w), expected_a, f"at {power_w:.3g} W")
            seen.append(f"{power_w:.3g} W gave {driver.current_a(readings):.3g} A")
        return ", and ".join(seen)

    def voltage_mode(self) -> str:
        return ", and ".join(map(self._hold_voltage, self._driver.proven_a()))

    def _hold_voltage(self, current_a: float) -> str:
        driver = self._driver
        driver.connect()
        driver.require_current(driver.command(Mode.OFF, 0.0), 0.0, "with the mode off")
        target_v, bound_a = driver.highest_v - math.copysign(_VOLTAGE_STEP_V, current_a), abs(current_a)

        def regulates(readings: list[Reading]) -> bool:
            """A cell of high resistance reaches the voltage before the current reaches its bound."""
            reached = abs(driver.highest_v - target_v) <= 0.005 + driver.resolution_v
            return driver.is_near(readings, current_a) or (reached and 0 < driver.current_a(readings) / current_a < 1)

        command = driver.command(Mode.VOLTAGE, target_v, max_discharge_a=bound_a, max_charge_a=bound_a)
        followed, readings = driver.settle(command, regulates)
        seen = f"{target_v:.3f} V within {bound_a:.3g} A gave {driver.current_a(readings):.3g} A"
        if not followed:
            raise Failed(f"{seen} at {driver.highest_v:.3f} V")
        return seen

    def stop(self) -> str:
        driver = self._driver
        current_a = driver.proven_a()[0]
        driver.flow(current_a)
        driver.require_current(driver.command(Mode.OFF, current_a), 0.0, "with the mode off")
        driver.flow(current_a)
        for contactor in (Contactor.OPEN, Contactor.PRECHARGE):
            command = driver.command(Mode.CURRENT, current_a)._replace(contactor=contactor)
            driver.note_opened()
            driver.require_current(command, 0.0, f"with a setpoint, and the contactor at {contactor.name.lower()}")
        driver.disconnect()
        return "the current stopped with the mode off, and with the contactor open or in precharge"

    def balancing(self) -> str:
        driver, hello = self._driver, self._probe.hello
        if not hello.bleed_ohm:
            raise NotChecked("the hello declares no bleed resistors")
        driver.require_room_to_discharge()
        driver.connect()
        for cells in dict.fromkeys([(0,), (hello.series - 1,), ()]):
            self._balance(cells)
        return "the samples gave the cell that was to be balanced, and then none"

    def _balance(self, cells: tuple[int, ...]) -> None:
        command = Command(contactor=Contactor.CLOSED, balancing=np.isin(np.arange(self._probe.hello.series), cells))
        shown, readings = self._driver.settle(command, lambda last: last[-1].bleeding == cells)
        if not shown:
            raise Failed(f"{_listed(cells)} was to be balanced, and the samples gave {_listed(readings[-1].bleeding)}")

    def watchdog(self) -> str:
        driver = self._driver
        driver.connect()
        command = self._load()
        if loaded := command.setpoint.mode is Mode.CURRENT:
            driver.flow(command.setpoint.value)
        if self._probe.hello.bleed_ohm and command.setpoint.value > 0:
            command = command._replace(balancing=np.arange(self._probe.hello.series) == 0)
        seen = self._await_trip(command, lambda: None, "with no commands")
        if not loaded:
            raise NotChecked(f"{seen}, but there was no current for it to stop")
        return f"{seen}, and the current stopped"

    def heartbeats(self) -> str:
        probe = self._probe
        self._driver.connect()
        command = Command(contactor=Contactor.CLOSED)

        def send_others() -> None:
            probe.link.packets.send(probe.packet(probe.number, command))
            probe.link.send_with_seal(probe.packet(probe.number + 1, command), lambda seal: bytes(4) + seal[4:])
            if not probe.readings[-1].after_hello:  # so that long hellos cannot fill the link
                probe.request_hello()

        return self._await_trip(command, send_others, "with only requests, and repeated and corrupt commands")

    def latch(self) -> str:
        driver, probe, command = self._driver, self._probe, self._load()
        if not probe.readings[-1].tripped:
            driver.connect()
            self._await_trip(Command(contactor=Contactor.CLOSED), lambda: None, "with no commands")
        precharge = Command(contactor=Contactor.PRECHARGE)
        for each in (precharge, command):
            probe.confirm(each)
            for reading in probe.read_for(_LATCH_S / 2, each, least=2):
                if reading.closed or not reading.tripped:
                    found = "the contactor closed" if reading.closed else "flag 4 was cleared"
                    raise Failed(f"after the trip, {found} without a command to open")
        if not driver.is_near(probe.readings[-2:], 0.0):
            raise Failed(f"after the trip, a setpoint gave {driver.current_a(probe.readings[-2:]):.3g} A")
        probe.send(SAFE)  # as in a run, the next command follows this one at once
        probe.confirm(precharge)
        if all(reading.tripped for reading in probe.read_for(0, precharge, least=2)):
            raise Failed("flag 4 stayed set after a command to open that another command followed at once")
        driver.connect()
        driver.disconnect()
        return "after the trip it acted on no command until one to open, and then worked again"

    def _load(self) -> Command:
        try:
            return self._driver.command(Mode.CURRENT, self._driver.proven_a()[0])
        except NotChecked:
            return Command(contactor=Contactor.CLOSED)

    def _await_trip(self, command: Command, meanwhile: Callable[[], None], how: str) -> str:
        """Send one last heartbeat, and time the watchdog by the bench's own clock."""
        driver, probe = self._driver, self._probe
        driver.settle(command, lambda last: True)
        since, declared_s = len(probe.readings), probe.watchdog_s
        probe.send(command)
        # A sample shows each end of the interval only to a period, and the bench may look only once a period.
        margin_s = _WATCHDOG_ERROR * declared_s + 2 * probe.period_s

        def elapsed_s() -> float:
            heard = (each for each in probe.readings[since:] if each.last_command == probe.number)
            return probe.readings[-1].time_s - next(heard, probe.readings[since]).time_s

        while not (reading := probe.read()).tripped:
            late_s = elapsed_s() - declared_s - margin_s
            too_late = late_s > 0 and late_s > probe.lag_s(since)
            if too_late or len(probe.readings) - since > self._most_samples:
                found = "the contactor was still closed" if reading.closed else "flag 4 was not set"
                raise Failed(f"{how}, {found} after {elapsed_s():.3g} s. It declares {declared_s:g} s")
            meanwhile()
        driver.note_opened()
        seen, error_s = f"{how}, it tripped after {elapsed_s():.3g} s of {declared_s:g} s", elapsed_s() - declared_s
        if reading.last_command != probe.number or 0 < abs(error_s) - margin_s <= probe.lag_s(since):
            raise Disturbed("this computer or the link was too busy for the watchdog to be timed")
        if abs(error_s) > margin_s:
            raise Failed(seen)
        for reading in probe.read_for(1.0, least=3):
            if not (reading.closed or reading.bleeding) and driver.is_near([reading], 0.0):
                return seen
        found = self._unarmed.unsafe([reading]) or f"the current reads {reading.sample.current_a:.3g} A"
        raise Failed(f"flag 4 was set, but {found}")

    @property
    def _most_samples(self) -> float:
        """A limit that holds even if the bench's clock stops."""
        return 3 * self._probe.watchdog_s / self._probe.period_s + 10


def _mean_voltage_v(readings: list[Reading]) -> float:
    whole = np.array([each.sample.voltage_v.mean() for each in readings])
    return float(whole[np.isfinite(whole)].mean()) if np.isfinite(whole).any() else math.nan


def _listed(cells: tuple[int, ...]) -> str:
    return f"cell {', '.join(str(cell + 1) for cell in cells)}" if cells else "no cell"


_CURRENT_ADVICE = "A positive current is a discharge, in amps. Check the sensor's calibration and the power stage's."
ARMED = (
    Point(
        "bad-values", ArmedChecks.bad_values, "Drop a command with a value out of range. NaN fails every comparison."
    ),
    Point("contactor", ArmedChecks.contactor, "Close it only for 2, and set flag 1 from its own feedback contact."),
    Point("discharge", ArmedChecks.discharge, _CURRENT_ADVICE),
    Point("charge", ArmedChecks.charge, f"{_CURRENT_ADVICE} With no supply, set flag 2."),
    Point("current-bounds", ArmedChecks.current_bounds, "Keep the current within pages 3 and 4 of the command."),
    Point("voltage-bound", ArmedChecks.voltage_bound, "Cut a charge back, down to zero, to keep to page 5."),
    Point("power-mode", ArmedChecks.power_mode, "In mode 2, the current is the value over the pack's voltage."),
    Point(
        "voltage-mode", ArmedChecks.voltage_mode, "In mode 3, regulate the highest cell's voltage, within the bounds."
    ),
    Point("stop", ArmedChecks.stop, "Let current flow only while the mode is not off and the contactor is closed."),
    Point(
        "balancing", ArmedChecks.balancing, "Bleed the cells of the command's section 1, and send them in section 3."
    ),
    Point(
        "watchdog",
        ArmedChecks.watchdog,
        "After the declared time with no accepted command, go to the safe state and set flag 4. Look at the time in "
        "every pass of the main loop, not only when a packet comes.",
    ),
    Point("heartbeats", ArmedChecks.heartbeats, "Restart the watchdog's time only when a command is accepted."),
    Point(
        "watchdog-latch",
        ArmedChecks.latch,
        "After a trip, accept commands without acting on them. Clear flag 4 as soon as one to open is accepted.",
    ),
)
