"""The step that lets the device under test (DUT) drive the pack."""

from collections.abc import Callable

from cells.support.errors import InputError
from hal import Setpoint
from scenarios.session import Session
from scenarios.steps import Action, Until, limit_a


class FollowDemand(Action):
    def __init__(self, *, duration: str | float | None = None, until: Until = (), within_limits: bool = False) -> None:
        super().__init__("Follow the demand", duration, until, within_limits)

    def limit_violations(self, session: Session) -> list[str]:
        if session.demand is None:
            raise InputError("no device makes a demand. Use --emulate with a bench file that has [dut.demand].")
        return super().limit_violations(session)

    def peak_a(self, session: Session) -> float:
        return max(limit_a(session, discharge=True), limit_a(session, discharge=False))

    def _setpoints(self, session: Session) -> Callable[[float], Setpoint]:
        demand = session.demand
        assert demand
        return lambda elapsed_s: demand()
