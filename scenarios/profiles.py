"""The steps whose load changes as they go."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from cells.support.errors import InputError
from cells.support.files import PathLike
from cells.support.units import is_number
from hal import Mode, Setpoint
from scenarios import road_load
from scenarios.amounts import Rate
from scenarios.profile_file import read_load
from scenarios.session import RESOLUTION_S, Session
from scenarios.steps import Action, Until, limit_a, rate_violations
from scenarios.stops import FALLING
from scenarios.waveform import Waveform

_folder = ContextVar[Path | None]("folder", default=None)


@contextmanager
def profiles_beside(scenario_file: Path | None) -> Iterator[None]:
    """Inside, a profile's path starts from that file's folder."""
    token = _folder.set(scenario_file and scenario_file.parent)
    try:
        yield
    finally:
        _folder.reset(token)


class Profile(Action):
    """A step that plays a waveform, once or in laps."""

    shape: Waveform
    _ends_by_itself = True

    @property
    def laps(self) -> bool:
        return bool(self.duration_s or self.stops)

    @abstractmethod
    def scale(self, session: Session) -> tuple[float, str]:
        """What the shape is multiplied by, and the unit that this gives: the pack's A or W."""

    def peak_a(self, session: Session) -> float:
        return max(
            min(abs(each), limit_a(session, each > 0) if self.within_limits else math.inf)
            for each in self._extremes_a(session)
        )

    def _extremes_a(self, session: Session) -> list[float]:
        scale, unit = self.scale(session)
        volts = session.bench.series * float(session.cell.ocv_v(0.5)) if unit == "W" else 1.0
        return [scale * each / volts for each in self.shape.extremes]

    def _end_s(self, session: Session) -> float:
        slack_s = RESOLUTION_S if session.simulation else session.bench.period_s / 2
        return math.inf if self.laps else self.shape.duration_s - slack_s

    def _value(self, session: Session, elapsed_s: float) -> float:
        """A simulation follows each row. A real bench gets the mean of its period."""
        if session.simulation:
            session.end_within(self.shape.steady_for_s(elapsed_s, RESOLUTION_S))
        return self.shape.mean(elapsed_s, session.span_s)


class Drive(Profile):
    """Drive a standard cycle once, or repeat it until a duration or a stop, as in `Drive("udds", at="2C")`.

    Like a car, it cuts regeneration back to what the cells can take.

    Args:
        cycle: The cycle's name, such as `udds` or `us06`.
        at: Its peak: a C-rate, or the pack's current or power with its unit.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"3.0 V"`, a function of the `bms.Status`, or a list. The first one met ends it.
        within_limits: Keeps the current within the pack's state of power (SOP).

    Raises:
        InputError: The cycle is unknown, or an argument cannot be read.
    """

    direction, needs_load = FALLING, True

    def __init__(
        self,
        cycle: str,
        at: str = "2C",
        *,
        duration: str | float | None = None,
        until: Until = (),
        within_limits: bool = False,
    ) -> None:
        power_w = road_load.battery_power_w(road_load.speeds_m_per_s(cycle))
        self.shape, self.rate = Waveform(np.arange(len(power_w) + 1.0), power_w / power_w.max()), Rate.parse(at)
        super().__init__(f"Drive {cycle.upper()} at {self.rate.text}", duration, until, within_limits)

    def limit_violations(self, session: Session) -> list[str]:
        return super().limit_violations(session) + rate_violations(
            session, self.rate.about_a(session) * (not self.within_limits)
        )

    def scale(self, session: Session) -> tuple[float, str]:
        return self.rate.of_pack(session), "W" if self.rate.mode is Mode.POWER else "A"

    def _time_limit_s(self, session: Session) -> float:
        mean_a = self.rate.about_a(session) * self.shape.mean(0.0, self.shape.duration_s)
        return max(super()._time_limit_s(session), 2 * 3600 * session.capacity_ah / mean_a)

    def _setpoints(self, session: Session) -> Callable[[float], Setpoint | None]:
        limits = session.cell.limits
        mode, peak, ceiling_v = self.rate.mode, self.rate.of_pack(session), limits.full_voltage_v
        end_s = self._end_s(session)
        regeneration_a, (coldest_c, hottest_c) = limits.max_charge_a * session.bench.parallel, limits.charging_range_c

        def setpoint_at(elapsed_s: float) -> Setpoint | None:
            if elapsed_s >= end_s:
                return None
            barred = session.reading.coldest_c < coldest_c or session.reading.hottest_c > hottest_c
            value = peak * self._value(session, elapsed_s)
            return Setpoint(mode, value, math.inf, 0.0 if barred else regeneration_a, ceiling_v)

        return setpoint_at


class Follow(Profile):
    """Play a file's current, or else its power: once, or repeated until a duration or a stop.

    Args:
        path: The file. Its last row gives only the time of its end.
        times: A factor on its values. A negative one reverses their sign.
        duration: In seconds, or such as `"10 min"`.
        until: A stop such as `"3.0 V"`, a function of the `bms.Status`, or a list. The first one met ends it.
        within_limits: Keeps the current within the pack's state of power (SOP).
        positive: Which is positive in the file: `"discharge"` or `"charge"`. If the file does not show that and this
            is left out, it is discharge, with a warning.
        columns: Headings by quantity, where the file does not show which to read, as in `{"power": "P_dc"}`.
        units: Units by quantity, where its headings have none, as in `{"time": "ms", "power": "kW"}`.

    Raises:
        InputError: The file or an argument cannot be read.
    """

    def __init__(
        self,
        path: PathLike,
        times: float = 1.0,
        *,
        duration: str | float | None = None,
        until: Until = (),
        within_limits: bool = False,
        positive: str | None = None,
        columns: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not is_number(times) or not times:
            raise InputError(f"a profile is scaled by a number other than zero, not {times!r}.")
        self.source, columns, units = (_folder.get() or Path()) / path, columns or {}, units or {}
        time_s, values, self._mode, self.assumptions = read_load(self.source, positive, columns, units)
        self.shape = Waveform(time_s, times * values)
        highest, lowest = self.shape.extremes
        self.needs_load, self.needs_supply = highest > 0, lowest < 0
        self.direction = -int(np.sign(self.shape.mean(0.0, self.shape.duration_s)))
        head = f'Follow "{path}"' + f" times {times:.12g}" * (times != 1)
        for quantity in {**columns, **units}:
            name, unit = columns.get(quantity), units.get(quantity)
            head += f" with {quantity}" + f' "{name}"' * bool(name) + f" in {unit}" * bool(unit)
        head += f" with {positive} positive" * bool(positive)
        super().__init__(head, duration, until, within_limits)

    def limit_violations(self, session: Session) -> list[str]:
        extremes_a = [] if self.within_limits else self._extremes_a(session)
        return super().limit_violations(session) + [
            violation for each in extremes_a for violation in rate_violations(session, each)
        ]

    def scale(self, session: Session) -> tuple[float, str]:
        return 1.0, "W" if self._mode is Mode.POWER else "A"

    def _time_limit_s(self, session: Session) -> float:
        return super()._time_limit_s(session) + self.shape.duration_s

    def _setpoints(self, session: Session) -> Callable[[float], Setpoint | None]:
        end_s = self._end_s(session)
        return lambda at_s: Setpoint(self._mode, self._value(session, at_s)) if at_s < end_s else None
