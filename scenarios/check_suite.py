"""Judges a run by all of a scenario's checks."""

import math
from collections.abc import Mapping

from cells.support.arrays import Floats
from cells.support.errors import located
from cells.support.events import Event
from hal.segments import Trace
from scenarios.checks import LINK_TRIPS, End, Reaction, Run, Verdict
from scenarios.dut_checks import DutCheck
from scenarios.scenario import Scenario


class CheckSuite:
    def __init__(self, scenario: Scenario, run: Run) -> None:
        self._evaluators = []
        for number, check in enumerate(scenario.checks, start=1):
            with located(f"{scenario.name}: check {number} ('{check}')"):
                self._evaluators.append(check.evaluator(run))
        self.expected_trips = {check.trips for check in scenario.checks if isinstance(check, Reaction) and check.trips}
        self.expects_dut_to_open = any(isinstance(each, DutCheck) and each.dut == "opens" for each in scenario.checks)
        self._tripped: dict[str, float] = {}  # when each first did
        self._origin_s, self.last_trip_s = math.nan, -math.inf  # the second on the bench's clock

    def take_block(self, block: Mapping[str, Floats]) -> None:
        time_s = block["time_s"] - self._origin(block["time_s"][0])
        for evaluator in self._evaluators:
            evaluator.take_block(block, time_s)

    def take_trace(self, trace: Trace) -> None:
        for evaluator in self._evaluators:
            evaluator.take_trace(trace, trace.time_s - self._origin(trace.time_s[0]))

    def take_event(self, event: Event) -> None:
        if event["kind"] == "trip":
            self.last_trip_s = event["time_s"]
            self._tripped.setdefault(event["fault"], self.last_trip_s)
        if "silent_since_s" in event:  # the run has gone on after a lost link, so those trips have ended nothing
            for name in LINK_TRIPS & self._tripped.keys():
                if self._tripped[name] >= event["silent_since_s"]:
                    del self._tripped[name]
        for evaluator in self._evaluators:
            evaluator.take_event(event, event["time_s"] - self._origin(event["time_s"]))

    def awaited_until_s(self) -> float:
        """On the bench's clock: the last time at which a reaction that has yet to come would pass."""
        return self._origin_s + max((evaluator.awaited_until_s() for evaluator in self._evaluators), default=0.0)

    def verdicts(self, end: End) -> list[Verdict]:
        return [evaluator.verdict(end) for evaluator in self._evaluators]

    def unexpected_trips(self) -> list[str]:
        """Those that no check asked for. With the link lost, stale readings are no further news."""
        follows = "lost-link" in self._tripped
        return [name for name in self._tripped if name not in self.expected_trips and not (follows and "stale" in name)]

    def _origin(self, time_s: float) -> float:
        if math.isnan(self._origin_s):
            self._origin_s = time_s
        return self._origin_s
