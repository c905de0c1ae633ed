"""Decides what the conduct of a device under test (DUT) means for a scenario's run."""

from collections.abc import Iterator

from bms.pack.manager import Status
from bms.runtime.emulation import Emulation
from scenarios.check_suite import CheckSuite


class DutSupervision:
    """When the DUT opens its contactor, that counts as a trip does: it ends the steps, and a check must ask for it."""

    def __init__(self, emulation: Emulation, checks: CheckSuite, patience_s: float) -> None:
        self._emulation, self._checks, self._patience_s = emulation, checks, patience_s
        self.has_closed = not emulation.signals.contactor
        self.opened_s: float | None = None
        self.failure = ""  # that ends the run

    def take(self, status: Status) -> None:
        dut = self._emulation.dut
        if self.failure or not self._emulation.listening:
            return
        self.has_closed = self.has_closed or bool(dut.close_contactor)
        if silence := self._emulation.silence:
            self.failure = f"The DUT is silent: {silence}."
        elif not self.has_closed and status.time_s > self._patience_s:
            self.failure = f"The DUT did not close its contactor in {self._patience_s:g} s, so no step was run."
        elif self.has_closed and dut.close_contactor is False and self.opened_s is None:
            self.opened_s = status.time_s

    def awaits_reaction(self, status: Status) -> bool:
        """A flag may come after the contactor has opened, and still be in time."""
        assert self.opened_s is not None
        return status.time_s <= self.opened_s or status.time_s < self._checks.awaited_until_s()

    def failures(self) -> Iterator[str]:
        if self.opened_s is not None and not self._checks.expects_dut_to_open:
            yield f'The DUT opened its contactor at {self.opened_s:g} s, and no check has dut = "opens".'
