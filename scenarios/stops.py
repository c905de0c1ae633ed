"""The conditions that end a step."""

import math
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np

from cells.support import units
from cells.support.errors import InputError
from hal import Mode
from scenarios.amounts import Rate, Voltage
from scenarios.session import RESOLUTION_S, Session, StepFailure
from scenarios.user_code import blamed

FALLING, RISING = -1, 1
# How long a real supply may take to follow a new setpoint.
_SETTLING_S = 3.0
_HELD_WITHIN_V = 0.03  # room for a supply and a sensor that disagree

Condition = str | Callable[[Any], object]  # the second is given a `bms.Status`
Gap = Callable[[], float]  # how far there is to go: zero or less once the condition is met, NaN while unknown


def off_held_voltage(session: Session) -> bool:
    """Whether a voltage is being held that the highest cell is not at."""
    held = session.setpoint
    if held is None or held.mode is not Mode.VOLTAGE:
        return False
    return not abs(session.reading.highest_v - held.value) <= _HELD_WITHIN_V


class Stop(ABC):
    needs: ClassVar[str] = ""  # what a run must know for this stop to work

    def __init__(self, text: str, direction: int) -> None:
        self.text, self._stated_direction = text, direction

    def origin(self, session: Session, direction: int) -> float:
        """What it fixes as its step begins, and keeps across a pause: most often the direction to watch.

        `direction` is the way that the step moves voltage and SOC, or 0 if that is not known.
        """
        return self._stated_direction or direction or math.copysign(1.0, self._to_go(session))

    def _to_go(self, session: Session) -> float:
        """The goal less the present value. With no direction known, it is to cross from the side on which it starts."""
        return 0.0

    @abstractmethod
    def watch(self, session: Session, origin: float) -> Gap:
        """Start watching, as the step begins or as its current comes back after a pause."""

    def limit_violations(self, session: Session) -> list[str]:
        return []


class VoltageStop(Stop):
    """The first cell to reach the voltage ends the step."""

    def __init__(self, text: str, direction: int, voltage: Voltage) -> None:
        by_name = 0 if voltage.value_v is not None else RISING if voltage.text == "charge voltage" else FALLING
        super().__init__(text, direction or by_name)
        self._voltage = voltage

    def limit_violations(self, session: Session) -> list[str]:
        return self._voltage.limit_violations(session.cell)

    def _to_go(self, session: Session) -> float:
        return self._voltage.of(session.cell) - session.reading.highest_v

    def watch(self, session: Session, origin: float) -> Gap:
        goal_v, first, rising = self._voltage.of(session.cell), session.reading, origin > 0
        settled_s, old_a, noticeable_a = first.time_s + _SETTLING_S, first.current_a, session.capacity_ah / 50

        begins_s = session.now_s + session.paused_s + session.bench.period_s - RESOLUTION_S

        def gap() -> float:
            now = session.reading
            read_v = goal_v - now.highest_v if rising else now.lowest_v - goal_v
            if session.simulation and (trace := session.simulation.trace):  # the samples may miss every pulse
                true_v = trace.signal("voltage_v")[np.repeat(trace.time_s[::2], 2) >= begins_s]
                least_v = float((origin * (goal_v - true_v)).min()) if len(true_v) else math.nan
                return min(least_v, read_v) if now.time_s >= begins_s else least_v
            if now.time_s < settled_s and abs(now.current_a - old_a) < noticeable_a:
                return math.nan  # this is still the last step's voltage
            return read_v

        return gap


class VoltageOfSocStop(Stop):
    """The first cell reaches the voltage that the model shows at this SOC, under the present current and temperature.

    So one script turns on voltage at about the same SOC on any cell, and no error in counting can carry it further.
    """

    _REFRESH_S, _MARGIN_V = 120.0, 0.01

    def __init__(self, text: str, direction: int, soc: float) -> None:
        super().__init__(text, direction)
        self._soc = soc

    def watch(self, session: Session, origin: float) -> Gap:
        cell, goal_v, due_s = session.cell, math.nan, session.reading.time_s + _SETTLING_S
        rising = False

        def gap() -> float:
            nonlocal goal_v, due_s, rising
            now = session.reading
            current_a = now.current_a / session.bench.parallel
            if now.time_s >= due_s and cell.capacity_ah / 200 < abs(current_a) < math.inf:
                rising, due_s = current_a < 0, now.time_s + self._REFRESH_S
                start, temperature_c = float(not rising), 25.0 if math.isnan(now.hottest_c) else now.hottest_c
                time_s = np.linspace(0, 3600 * cell.capacity_ah * abs(self._soc - start) / abs(current_a), 50)
                path_v = cell.simulate(time_s, current_a, temperature_c, start)[1]
                # On a plateau the same voltage comes much earlier too, so the goal lies beyond all of the way there.
                goal_v = float(path_v.max() + self._MARGIN_V if rising else path_v.min() - self._MARGIN_V)
                goal_v = min(max(goal_v, cell.limits.empty_voltage_v), cell.limits.full_voltage_v)
            return goal_v - now.highest_v if rising else now.lowest_v - goal_v

        return gap


class CurrentStop(Stop):
    """The current's size has fallen to this. In a hold, a small current is a taper only at the held voltage."""

    def __init__(self, text: str, direction: int, rate: Rate) -> None:
        if rate.unit == "W":
            raise InputError(f"a step cannot stop on a power, {rate.text!r}. Give a current, such as 'C/20'.")
        super().__init__(text, direction or FALLING)
        self._rate = rate

    def watch(self, session: Session, origin: float) -> Gap:
        goal_a, settled_s = self._rate.of_pack(session), session.reading.time_s + _SETTLING_S
        sizes_a = deque([math.nan] * 3, maxlen=3)

        def gap() -> float:
            now = session.reading
            if now.time_s < settled_s or (origin == FALLING and off_held_voltage(session)):
                return math.nan
            sizes_a.append(abs(now.current_a))
            older_a, last_a, size_a = sizes_a
            holding = session.setpoint is not None and session.setpoint.mode is Mode.VOLTAGE and now.state == "run"
            # A taper falls by about the same ratio at each reading.
            if (
                holding
                and last_a > max(3 * goal_a, 0.7 * older_a)
                and older_a > 0
                and size_a < min(goal_a, last_a / 10)
            ):
                raise StepFailure(
                    f"The current of a hold fell from {last_a:.3g} to {size_a:.3g} A in one reading, "
                    "which is no taper. Check the current sensor, the supply and the wiring."
                )
            return origin * (goal_a - abs(now.current_a))

        return gap


class _LevelStop(Stop):
    """A quantity reaches a level."""

    def __init__(self, text: str, direction: int, level: float) -> None:
        super().__init__(text, direction)
        self._level = level

    @abstractmethod
    def _value(self, session: Session) -> float: ...

    def _to_go(self, session: Session) -> float:
        return self._level - self._value(session)

    def watch(self, session: Session, origin: float) -> Gap:
        return lambda: origin * (self._level - self._value(session))


class SocStop(_LevelStop):
    needs = "soc"

    def _value(self, session: Session) -> float:
        return session.soc


class EstimatedSocStop(_LevelStop):
    def _value(self, session: Session) -> float:
        return session.reading.soc


class EstimatedOcvStop(Stop):
    """The mean of the cells' estimated OCVs reaches a voltage, or the OCV of a SOC."""

    def __init__(self, text: str, direction: int, level: float, of_soc: bool) -> None:
        super().__init__(text, direction)
        self._level, self._of_soc = level, of_soc

    def limit_violations(self, session: Session) -> list[str]:
        return [] if self._of_soc else Voltage(self.text, self._level).limit_violations(session.cell)

    def _to_go(self, session: Session) -> float:
        return self.watch(session, RISING)()

    def watch(self, session: Session, origin: float) -> Gap:
        socs = np.linspace(0, 1, 501)
        curve_v = session.cell.ocv_v(socs)
        goal_v = float(session.cell.ocv_v(self._level)) if self._of_soc else self._level

        def estimated_v() -> float:
            return float(np.interp(session.reading.cell_socs, socs, curve_v).mean())

        return lambda: origin * (goal_v - estimated_v())


class TemperatureStop(_LevelStop):
    """Of the hottest sensor."""

    needs = "temperature"

    def origin(self, session: Session, direction: int) -> float:
        return super().origin(session, 0)  # a discharge warms a cell just as a charge does

    def _value(self, session: Session) -> float:
        return session.reading.hottest_c


class ChargeStop(Stop):
    """This much net charge has moved since the step began."""

    def __init__(self, text: str, amount: float, of_capacity: bool) -> None:
        if amount <= 0:
            raise InputError(f"the charge {text!r} must be above zero.")
        super().__init__(text, 0)
        self._amount, self._of_capacity = amount, of_capacity

    def origin(self, session: Session, direction: int) -> float:
        return session.drawn_ah

    def watch(self, session: Session, origin: float) -> Gap:
        goal_ah = self._amount * (session.capacity_ah if self._of_capacity else 1)
        return lambda: goal_ah - abs(session.drawn_ah - origin)


class FunctionStop(Stop):
    """A user's function of the status is true. It is asked once for each sample that shows the step."""

    def __init__(self, function: Callable[[Any], object]) -> None:
        name = getattr(function, "__name__", "")
        super().__init__(f"{name}()" if name.isidentifier() else "its condition", 0)
        self._function = function

    def watch(self, session: Session, origin: float) -> Gap:
        asked_s, function = session.reading.time_s, self._function

        def gap() -> float:
            nonlocal asked_s
            if session.reading.time_s == asked_s:
                return math.nan
            asked_s = session.reading.time_s
            try:
                met = function(session.reading)
            except (Exception, SystemExit) as error:
                raise blamed(error, getattr(getattr(function, "__code__", None), "co_filename", "")) from error
            if not isinstance(met, bool | np.bool_ | tuple):  # a tuple, such as `trips`, is true if it has any
                raise InputError(
                    f"{session.script_line or 'the scenario'}: the function that ends '{session.step}' must return "
                    f"True or False, not {met!r:.60}."
                )
            return 0.0 if met else math.nan

        return gap


def parse_stops(until: object) -> tuple[Stop, ...]:
    """From text such as "3.0 V or 10 %", from a function of the status, or from a list of those."""
    given: list[Any] = [until] if isinstance(until, str) or not isinstance(until, Iterable) else list(until)
    stops: list[Stop] = []
    for each in given:
        if callable(each):
            stops.append(FunctionStop(each))
        elif isinstance(each, str):
            stops += map(_parse_stop, re.split(r"(?i) or (?:until )?", " ".join(each.split())))
        else:
            raise InputError(f"until takes text with a unit, such as '3.0 V' or '10 %', not {until!r:.60}.")
    return tuple(stops)


def _parse_stop(text: str) -> Stop:
    direction = {"<": FALLING, ">": RISING}.get(text[:1], 0)
    rest = text.lstrip("<>= ")
    if match := re.fullmatch(r"(?i)(?:the )?voltage of (.*%)", rest):
        return VoltageOfSocStop(text, direction, units.fraction(match[1]))
    if match := re.fullmatch(r"(?i)estimated OCV (?:of )?(.*)", rest):
        of_soc = match[1].endswith("%")
        return EstimatedOcvStop(
            text, direction, units.fraction(match[1]) if of_soc else units.quantity(match[1], "V"), of_soc
        )
    if match := re.fullmatch(r"(?i)(.*%) ?(soc|estimated|estimated soc|of capacity|)", rest):
        level, kind = units.fraction(match[1]), match[2].lower()
        if kind == "of capacity":
            return ChargeStop(text, level, of_capacity=True)
        return (EstimatedSocStop if kind.startswith("estimated") else SocStop)(text, direction, level)
    if voltage := Voltage.find(rest):
        return VoltageStop(text, direction, voltage)
    if rate := Rate.find(rest):
        if rate.unit == "C" and rate.value >= 15:
            raise InputError(f"{rest!r} reads as a C-rate. For a temperature, write '{rate.value:g} degC'.")
        return CurrentStop(text, direction, rate)
    if (charge_ah := units.convert(rest, "Ah")) is not None:
        return ChargeStop(text, charge_ah, of_capacity=False)
    if (temperature_c := units.convert(rest, "degC")) is not None:
        return TemperatureStop(text, direction, temperature_c)
    if units.convert(rest, "s") is not None:
        raise InputError(f"{rest!r} is a time. Write 'for {rest}'.")
    raise InputError(
        f"cannot stop on {text!r}. Give a voltage, current, SOC, charge or temperature, such as '3.0 V', 'C/20', "
        "'10 %', '1 Ah' or '45 degC'."
    )
