"""What a scenario expects of the device under test (DUT)."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from cells.support.arrays import Floats
from cells.support.errors import InputError, unknown
from cells.support.events import Event
from cells.support.settings import Seconds, Settings
from scenarios.checks import CheckEvaluator, End, Run, Verdict

_USUAL_FOLLOWING_S = 1.0
_LONGEST_AWAITED_S = 10.0  # of a reaction that has no `within`
_MARGIN, _LEAST_EXCESS = 1.05, 0.01  # for the rounding of a signal. The second is of the largest limit so far


class DutCheck(Settings):
    """The DUT opens its contactor or raises a flag `within` a time of a fault, or keeps to the announced limits."""

    dut: Literal["opens", "raises", "keeps-limits"]
    flag: str | None = None
    within: Seconds | None = Field(default=None, ge=0)  # for limits, the time that it has to follow one that falls
    after: Seconds | None = Field(default=None, ge=0)  # left out, when the first fault begins; for limits, the start
    name: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.dut == "raises") != (self.flag is not None):
            raise InputError('dut = "raises" and flag = "NAME" go together.')
        return self

    def __str__(self) -> str:
        if self.dut == "keeps-limits":
            return self.name or "the DUT keeps to the limits"
        within = "" if self.within is None else f" within {self.within:g} s"
        return self.name or f"the DUT {self.dut} {self.flag or 'its contactor'}{within}"

    def evaluator(self, run: Run) -> CheckEvaluator:
        table = {"opens": "contactor", "raises": "flags", "keeps-limits": "demand"}[self.dut]
        if not (getattr(run.dut, table) or (table == "contactor" and run.dut.switches)):
            raise InputError(f"it needs --emulate, with a bench file that has [dut.{table}].")
        if self.flag is not None and self.flag not in run.dut.flags:
            raise unknown("flag", self.flag, run.dut.flags)
        if self.dut != "keeps-limits":
            return _ReactionEvaluator(self, run)
        if not run.dut.hears_limits:
            raise InputError("no limit is sent. Map one, such as discharge_current_limit, in [send.signals].")
        return _LimitsEvaluator(self, "w" if run.dut.demands_power else "a")


@dataclass
class _Reaction:
    time_s: float
    late_s: float  # how far the simulation was behind real time then
    before_steps: bool
    undone_s: float = math.inf


class _ReactionEvaluator(CheckEvaluator):
    def __init__(self, check: DutCheck, run: Run) -> None:
        self._check, self._run, self._steps_began = check, run, False
        self._reactions: list[_Reaction] = []

    def take_event(self, event: Event, time_s: float) -> None:
        self._steps_began |= event["kind"] == "step"
        if event["kind"] != "dut" or event.get("flag") != self._check.flag:
            return
        if event["state"] in ("open", "raised"):
            self._reactions.append(_Reaction(time_s, event.get("late_s", 0.0), not self._steps_began))
        elif self._reactions:
            self._reactions[-1].undone_s = time_s

    def awaited_until_s(self) -> float:
        within_s = _LONGEST_AWAITED_S if self._check.within is None else self._check.within
        return 0.0 if self._first() else self._after_s() + within_s

    def verdict(self, end: End) -> Verdict:
        return Verdict(str(self._check), *self._judge())

    def _judge(self) -> tuple[bool, str]:
        check, faults = self._check, self._run.faults()
        if check.after is None and not faults:
            return False, "no fault was injected. If the steps themselves are the cause, give the check after = 0"
        if not (first := self._first()):
            return False, "it never did"
        # The DUT hears of a fault only after the sample that first has it.
        if (delay_s := round(first.time_s - self._after_s(), 6)) <= 0:
            advice = ". Begin the fault later, so that the DUT is first seen without it" * (self._after_s() == 0)
            return False, f"it did at {first.time_s:g} s, which is too early{advice}"
        delay_s = round(delay_s + first.late_s, 6)
        passed, found = check.within is None or delay_s <= check.within, f"it did after {delay_s:.4g} s"
        if math.isinf(first.undone_s):
            return passed, found
        if check.dut == "opens" and any(each.at < first.time_s and not each.is_over(first.undone_s) for each in faults):
            return False, f"{found}, but closed it again at {first.undone_s:g} s, with the fault still there"
        return passed, f"{found}, until {first.undone_s:g} s"

    def _after_s(self) -> float:
        return self._run.first_fault_s() if self._check.after is None else self._check.after

    def _first(self) -> _Reaction | None:
        """A flag that is up as the device starts does not count if it is over in time. Nor does any before `after`."""
        after_s, stated = self._after_s(), self._check.after is not None
        counted = (each for each in self._reactions if each.undone_s > after_s or not (each.before_steps or stated))
        return next(counted, None)


class _RecentLimit:
    """The highest that a limit has been lately."""

    def __init__(self, window_s: float) -> None:
        self._window_s, self._falling = window_s, deque([(0.0, 0.0)])  # each limit, with when it ended
        self.largest = 0.0

    def take(self, time_s: float, limit: float) -> float:
        """A demand answers the limits before this one, so this one counts from the next sample."""
        falling = self._falling
        falling[-1] = time_s, falling[-1][1]
        while falling[0][0] < time_s - self._window_s - 1e-9:
            falling.popleft()
        highest = max(falling[0][1], limit)
        while falling and falling[-1][1] <= limit:
            falling.pop()
        falling.append((time_s, limit))
        self.largest = max(self.largest, limit)
        return highest


class _LimitsEvaluator(CheckEvaluator):
    def __init__(self, check: DutCheck, unit: str) -> None:
        window_s = _USUAL_FOLLOWING_S if check.within is None else check.within
        self._check, self._unit, self._from_s, self._judged = check, unit, math.inf, False
        self._recent = {way: _RecentLimit(window_s) for way in ("discharge", "charge")}
        self._failure, self._nearest = "", (0.0, "it asked for nothing")

    def take_event(self, event: Event, time_s: float) -> None:
        if event["kind"] == "step":  # until then no current can flow
            self._from_s = min(self._from_s, max(time_s, self._check.after or 0.0))

    def take_block(self, block: Mapping[str, Floats], time_s: Floats) -> None:
        for row, (at_s, demand) in enumerate(zip(time_s, block[f"dut_demand_{self._unit}"], strict=True)):
            sent = {way: block[f"sent_{way}_limit_{self._unit}"][row] for way in self._recent}
            limits = {way: self._recent[way].take(at_s, each) for way, each in sent.items() if not math.isnan(each)}
            if at_s >= self._from_s - 1e-9 and not math.isnan(demand):
                self._judged, self._failure = True, self._failure or self._excess(at_s, demand, limits)

    def verdict(self, end: End) -> Verdict:
        if not self._judged:
            return Verdict(str(self._check), False, "there was no demand to judge")
        return Verdict(str(self._check), not self._failure, self._failure or self._nearest[1])

    def _excess(self, time_s: float, demand: float, limits: Mapping[str, float]) -> str:
        if math.isinf(demand):
            return f"its demand was not valid at {time_s:g} s"
        if not demand:
            return ""
        way, unit = "discharge" if demand > 0 else "charge", self._unit.upper()
        asked = f"it asked to {way} at {_plainly(abs(demand))} {unit} at {time_s:g} s"
        if way not in limits:
            return f"{asked}, and no {way} limit is sent"
        found = f"{asked}, with a limit of {_plainly(limits[way])} {unit}"
        if abs(demand) > max(_MARGIN * limits[way], _LEAST_EXCESS * self._recent[way].largest):
            return found
        if (fraction := abs(demand) / max(limits[way], 1e-9)) > self._nearest[0]:
            self._nearest = fraction, f"at the nearest, {found}"
        return ""


def _plainly(value: float) -> str:
    """Four digits or more, and no exponent for a vehicle's watts."""
    return f"{value:,.0f}" if value >= 9999.5 else f"{value:.4g}"
