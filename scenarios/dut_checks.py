"""What a scenario expects of the device under test (DUT)."""

import math
from collections import deque
from collections.abc import Callable, Mapping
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
        return _LimitsEvaluator(self) if self.dut == "keeps-limits" else _ReactionEvaluator(self, run.first_fault_s)


class _ReactionEvaluator(CheckEvaluator):
    def __init__(self, check: DutCheck, first_fault_s: Callable[[], float]) -> None:
        self._check, self._first_fault_s = check, first_fault_s
        self._spans: list[list[float]] = []  # when it reacted, how late the run was then, and when it went back

    def take_event(self, event: Event, time_s: float) -> None:
        if event["kind"] != "dut" or event.get("flag") != self._check.flag:
            return
        if event["state"] in ("open", "raised"):
            self._spans.append([time_s, event.get("late_s", 0.0), math.inf])
        elif self._spans:
            self._spans[-1][2] = time_s

    def awaited_until_s(self) -> float:
        within_s = _LONGEST_AWAITED_S if self._check.within is None else self._check.within
        return 0.0 if self._reaction() else self._after_s() + within_s

    def verdict(self, end: End) -> Verdict:
        name, within_s = str(self._check), self._check.within
        if not (reaction := self._reaction()):
            return Verdict(name, False, "it never did")
        time_s, late_s, _ = reaction
        # The DUT hears of a fault only after the sample that first has it.
        if (delay_s := round(time_s - self._after_s(), 6)) <= 0 < self._after_s():
            return Verdict(name, False, f"it did at {time_s:g} s, which is too early")
        delay_s = round(delay_s + late_s, 6)
        return Verdict(name, within_s is None or delay_s <= within_s, f"it did after {delay_s:.4g} s")

    def _after_s(self) -> float:
        return self._first_fault_s() if self._check.after is None else self._check.after

    def _reaction(self) -> list[float] | None:
        """A device may raise its flags as it starts, so one that was lowered again in time does not count."""
        return next((span for span in self._spans if span[2] > self._after_s()), None)


class _RecentLimit:
    """The highest that a limit has been lately."""

    def __init__(self, window_s: float) -> None:
        self._window_s, self._falling = window_s, deque([(0.0, math.inf)])  # each limit, with when it ended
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
    def __init__(self, check: DutCheck) -> None:
        window_s = _USUAL_FOLLOWING_S if check.within is None else check.within
        self._check, self._excess, self._judged = check, "", False
        self._limits = {(way, unit): _RecentLimit(window_s) for way in ("discharge", "charge") for unit in "aw"}
        self._nearest = -1.0, ""

    def take_block(self, block: Mapping[str, Floats], time_s: Floats) -> None:
        for (way, unit), recent in self._limits.items():
            demands = block[f"dut_demand_{unit}"] * (1 if way == "discharge" else -1)
            for at_s, demand, announced in zip(time_s, demands, block[f"{way}_limit_{unit}"], strict=True):
                limit = recent.take(at_s, announced)
                if math.isfinite(demand + limit) and at_s >= (self._check.after or 0.0):
                    self._judge(at_s, demand, limit, recent.largest, way, unit.upper())

    def verdict(self, end: End) -> Verdict:
        if not self._judged:
            return Verdict(str(self._check), False, "there was no demand to judge")
        return Verdict(str(self._check), not self._excess, self._excess or self._nearest[1] or "it asked for nothing")

    def _judge(self, time_s: float, demand: float, limit: float, largest: float, way: str, unit: str) -> None:
        self._judged = True
        if demand > 0 and not self._excess:
            found = f"it asked to {way} at {demand:.4g} {unit} at {time_s:g} s, with a limit of {limit:.4g} {unit}"
            if demand > max(_MARGIN * limit, _LEAST_EXCESS * largest):
                self._excess = found
            elif (fraction := demand / max(limit, 1e-9)) > self._nearest[0]:
                self._nearest = fraction, f"at the nearest, {found}"
