"""One protection: a signal, the levels at which it warns and trips, and how it recovers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from pydantic import Field, field_validator

from bms.pack.kernels.structs import Finding
from bms.pack.kernels.supervision import Watch
from bms.pack.sensing.current import Direction
from cells.support import units
from cells.support.errors import InputError, located
from cells.support.events import Event
from cells.support.settings import Seconds, Settings

# A warning lasts this long after its cause, so that a value on the edge does not flood the record.
_WARNING_HOLD_S = 10.0
_I2T_DEBOUNCES = 10.0  # the I²t allowed above the trip level, in that level squared times the debounce time
_LEAST_OVERLOADS = 3  # readings beyond the level, so that one or two wild ones trip nothing
_WILD_SHARE, _MOST_REMEMBERED = 0.4, 10.0  # of the I²t allowed: what a reading off the scale adds, and the sum's cap
_NEVER_QUIET = math.inf, -math.inf


class RuleSettings(Settings):
    """A user's changes to a rule. Levels are in the rule's own unit, and `false` turns one off."""

    enabled: bool = True
    warn: Literal[False] | float | str | None = None
    trip: Literal[False] | float | str | None = None
    hysteresis: float | str | None = None
    debounce_s: Seconds | None = Field(default=None, ge=0)
    latch: bool | None = None

    @field_validator("warn", "trip", mode="wrap")
    @classmethod
    def _zero_is_a_level(cls, given: Any, validate: Callable[[Any], Any]) -> Any:
        return 0.0 if given == 0 and given is not False else validate(given)  # to Python, 0 equals False


@dataclass(frozen=True)
class Rule:
    """One protection: a signal, and the levels at which it warns and trips.

    Attributes:
        name: What events and the pack file call it.
        signal: The worst value now, and the cell or sensor that has it. A kernel keeps it up to date.
        message: A format string. It may use `{value}`, `{level}`, and `{channel}`, which counts from 1.
        unit: That of the signal and the levels, as a pack file may write it.
        warn: The warning level, or None for no warning.
        trip: The trip level, or None for no trip.
        hysteresis: How far back within a level the signal must come to clear it.
        debounce_s: How long the signal must be beyond a level.
        worse: 1 if higher values are worse, -1 if lower ones are.
        latch: Whether a trip waits for a reset.
        forbids: The directions in which its trip allows a monitored pack no current.
        of_a_limit: It holds one of the cell's limits, so that a single reading can start its debounce.
        under_load: It trips only while current flows, since only then can the fault do harm.
        i2t: Pulses shorter than the debounce time add up, as they do in a fuse.
        opposite_a: A current this large in the other direction lets none of that sum cool off.
    """

    name: str
    signal: Finding
    message: str
    unit: str
    warn: float | None
    trip: float | None
    hysteresis: float
    debounce_s: float
    worse: int = 1
    latch: bool = True
    forbids: tuple[Direction, ...] = ("discharge", "charge")
    of_a_limit: bool = False
    under_load: bool = False
    i2t: bool = False
    opposite_a: float = math.inf

    def changed(self, settings: RuleSettings) -> Self:
        changes: dict[str, Any] = settings.model_dump(exclude_none=True, exclude={"enabled"})
        for key in changes.keys() & {"warn", "trip", "hysteresis"}:
            unit = "K" if (key, self.unit) == ("hysteresis", "degC") else self.unit
            with located(key):
                changes[key] = None if changes[key] is False else units.quantity(changes[key], unit)
        rule = replace(self, **changes)
        if rule.hysteresis < 0:
            raise InputError("hysteresis must not be negative.")
        if rule.warn is not None and rule.trip is not None and rule.worse * (rule.warn - rule.trip) > 0:
            if settings.warn is not None:
                raise InputError(f"warn, {rule.warn:g}, lies beyond trip, {rule.trip:g}. A warning comes first.")
            rule = replace(rule, warn=rule.trip)
        if "hysteresis" not in changes and rule.unit != "degC":
            # A current cannot fall below zero, so the usual hysteresis could keep a low level from ever clearing.
            levels = [level / 2 for key in ("warn", "trip") if (level := changes.get(key)) is not None and level >= 0]
            rule = replace(rule, hysteresis=min([rule.hysteresis, *levels]))
        return rule


class _Debounce:
    """Time beyond a level counts up and time within it counts down, so that a chattering fault still gets through."""

    def __init__(self, level: float, debounce_s: float) -> None:
        self.level, self._debounce_s = level, debounce_s
        self.beyond, self.count_s = False, 0.0

    @property
    def settled(self) -> bool:
        return self.count_s == (self._debounce_s if self.beyond else 0.0)

    def passed(self, badness: float, dt_s: float) -> bool:
        self.count_s = min(self.count_s + dt_s, self._debounce_s) if self.beyond else max(self.count_s - dt_s, 0.0)
        self.beyond = badness > self.level
        return self.beyond and self.count_s >= self._debounce_s - 1e-9


class FaultMonitor:
    """It keeps its `watch` to the readings for which `check` would change nothing, and which need not reach it."""

    def __init__(self, rule: Rule, watch: Watch) -> None:
        self.rule, self.warning, self.tripped = rule, False, False
        self.signal, self.worse = rule.signal, rule.worse
        self._warn, self._trip = (
            _Debounce(math.inf if level is None else rule.worse * level, rule.debounce_s)
            for level in (rule.warn, rule.trip)
        )
        self.quiet_below, self.busy = min(self._warn.level, self._trip.level), False
        self.watch, watch.worse, watch.quiet_from, watch.quiet_to = watch, rule.worse, math.nan, self.quiet_below
        self._recovered, self._calm_s = True, 0.0
        self._overloads, self._i2t_s, self._most_i2t_s = 0, 0.0, _I2T_DEBOUNCES * rule.debounce_s

    @property
    def beyond_trip_level(self) -> bool:
        """Even if not yet for the debounce time."""
        return self._trip.beyond

    def time_to_trip_s(self, period_s: float) -> float:
        """The soonest that its debounce time could run out."""
        return self.rule.debounce_s - self._trip.count_s + period_s * (not self._trip.beyond)

    def check(self, finding: tuple[float, int], dt_s: float, loaded: bool, events: list[Event]) -> None:
        (value, channel), rule = finding, self.rule
        badness = self.worse * value
        self._recovered = badness <= self._trip.level - rule.hysteresis
        self._calm_s = self._calm_s + dt_s if badness <= self._warn.level - rule.hysteresis else 0.0
        if self._warn.passed(badness, dt_s) and not self.warning:
            self.warning = True
            events.append(self._raised("warning", value, channel, rule.warn))
        elif self.warning and self._calm_s >= _WARNING_HOLD_S:
            self.warning = False
            events.append(self._cleared("warning"))
        overloaded = rule.i2t and self._overloaded(badness, dt_s)
        lasted = self._trip.passed(badness if loaded or not rule.under_load else -math.inf, dt_s)
        if (lasted or overloaded) and not self.tripped:
            self.tripped = True
            events.append(self._raised("trip", value, channel, rule.trip, "" if lasted else ", in repeated pulses"))
        elif not rule.latch:
            self.reset(events)
        counting = self._i2t_s > 0 or any(each.beyond or each.count_s for each in (self._warn, self._trip))
        self.busy = counting or self.warning or self.tripped
        self.watch.quiet_from, self.watch.quiet_to = self._quiet_range(badness)

    def _quiet_range(self, badness: float) -> tuple[float, float]:
        """A warning or a trip that has settled stays as it is until the signal crosses a level."""
        if not self.busy:
            return math.nan, self.quiet_below
        rule, warn, trip = self.rule, self._warn, self._trip
        clearing = self.warning and badness <= warn.level - rule.hysteresis
        depends_on_more = (rule.under_load or rule.i2t) and badness > trip.level
        if clearing or depends_on_more or self._i2t_s or math.isnan(badness) or not (warn.settled and trip.settled):
            return _NEVER_QUIET
        levels = [level - back for level in (warn.level, trip.level) for back in (0.0, rule.hysteresis)]
        passed = [math.nextafter(level, math.inf) for level in levels if badness > level]
        return max(passed, default=-math.inf), min((level for level in levels if badness <= level), default=math.inf)

    def restore_trip(self, events: list[Event]) -> None:
        """Take over a trip from saved state."""
        self.tripped, self.busy, self._recovered = True, True, False
        self.watch.quiet_from, self.watch.quiet_to = _NEVER_QUIET
        message = f"{self.rule.name}: it tripped before the restart, and is latched. --reset-trips clears it"
        events.append({"kind": "trip", "fault": self.rule.name, "message": message})

    def _overloaded(self, current_a: float, dt_s: float) -> bool:
        if not (dt_s and self.rule.debounce_s and self._trip.level > 0) or math.isnan(current_a):
            return False
        ratio = current_a / self._trip.level if current_a > 0 else min(-current_a / self.rule.opposite_a, 1.0)
        # A reading says little of the rest of a long period, so none counts for longer than the debounce time.
        added_s = (ratio * ratio - 1) * min(dt_s, self.rule.debounce_s)
        if math.isinf(added_s):
            added_s = _WILD_SHARE * self._most_i2t_s
        self._i2t_s = min(max(self._i2t_s + added_s, 0.0), _MOST_REMEMBERED * self._most_i2t_s)
        self._overloads = self._overloads + (ratio > 1) if self._i2t_s else 0
        return ratio > 1 and self._i2t_s >= self._most_i2t_s and self._overloads >= _LEAST_OVERLOADS

    def reset(self, events: list[Event]) -> None:
        """Clear a trip, if its cause has gone."""
        if self.tripped and self._recovered:
            self.tripped = False
            events.append(self._cleared("trip"))

    def _raised(
        self, kind: Literal["warning", "trip"], value: float, channel: int, level: float | None, more: str = ""
    ) -> Event:
        message = f"{self.rule.name}: {self.rule.message.format(value=value, channel=channel + 1, level=level)}{more}"
        event: Event = {"kind": kind, "fault": self.rule.name, "message": message}
        if "{channel" in self.rule.message:
            event["channel"] = channel + 1
        return event

    def _cleared(self, what: str) -> Event:
        return {"kind": "cleared", "fault": self.rule.name, "message": f"{self.rule.name}: the {what} has cleared"}
