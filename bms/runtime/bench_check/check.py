"""Runs the points in order, and leaves the bench safe."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from typing import Any

from bms.interrupts import stop_signals, undisturbed
from bms.record.result import Outcome
from bms.runtime.arming import describe_armed, require_armed
from bms.runtime.bench_check.armed import ARMED, ArmedChecks
from bms.runtime.bench_check.driver import Disturbed, Driver
from bms.runtime.bench_check.link import CanProbeLink, ProbeLink, SerialProbeLink
from bms.runtime.bench_check.probe import SAFE, NoAnswer, Probe
from bms.runtime.bench_check.protection import CellProtection, Tripped
from bms.runtime.bench_check.report import BenchReport, Failed, Finding, NotChecked, Point, Verdict
from bms.runtime.bench_check.unarmed import HELLO, UNARMED, UnarmedChecks, mean_current_a
from cells import Cell, InputError
from cells.support.files import PathLike
from hal import BenchError
from hal.protocol.client import CanBench, SerialBench
from hal.registry import bench_options

POINTS = (HELLO, *UNARMED, *ARMED)
_NEEDED_BY_THE_REST = {"samples", "acknowledgement", "hello-numbers"}
_TRIES = 3


def check_bench(
    bench: PathLike,
    *,
    cell: Cell | None = None,
    arm: bool = False,
    pack: PathLike | Mapping[str, Any] | None = None,
    show: Callable[[Finding], None] = lambda finding: None,
    tell: Callable[[str], None] = lambda message: None,
    **options: Any,
) -> BenchReport:
    """Check whether a bench keeps our protocol. However it ends, the bench is commanded to its safe state first.

    Args:
        bench: `serial:PORT`, `can:INTERFACE:CHANNEL`, or the path of such a bench's file.
        cell: The cell on the bench. Readings must be plausible for it.
        arm: Allows the contactor to close and C/10 to flow, once every other point has passed. It needs `cell`.
        pack: A pack file's path, or its keys, for the protection and arming rules.
        show: Is given each point as it is decided, or for those that need `arm`, once the bench is safe again.
        tell: Is given what a person should know before current flows.
        **options: Keys of a bench file.

    Returns:
        Every point's verdict. A failed point, a trip or a failed link is its `status`, and raises nothing.

    Raises:
        InputError: The bench does not speak our protocol, or arming it is refused.
        BenchError: Its port cannot be opened.
        KeyboardInterrupt: With the report so far as its `report`.
    """
    kind, parsed = bench_options(bench, **options)
    if not issubclass(kind, SerialBench | CanBench):
        raise InputError(
            f"{bench} does not speak our own protocol, and only such a bench can be checked. Give serial:PORT, "
            "can:INTERFACE:CHANNEL or their bench file. `bms serve` is one to try."
        )
    if arm:
        if cell is None:
            raise InputError(f"{bench} may be wired to real cells. To arm it, name them (--cell).")
        require_armed(str(bench), cell, arm)
    link: ProbeLink = SerialProbeLink(parsed) if issubclass(kind, SerialBench) else CanProbeLink(parsed)
    with closing(link), stop_signals(suspending_too=arm):
        return _BenchCheck(Probe(link, parsed.timeout_s), parsed, cell, arm, pack, show, tell).run()


class _BenchCheck:
    def __init__(
        self,
        probe: Probe,
        options: Any,
        cell: Cell | None,
        arm: bool,
        pack: PathLike | Mapping[str, Any] | None,
        show: Callable[[Finding], None],
        tell: Callable[[str], None],
    ) -> None:
        self._probe, self._options, self._cell, self._pack = probe, options, cell, pack
        self._show, self._tell, self._shown = show, tell, 0
        self._report, self._unarmed = BenchReport(probe.link.packets.name, arm), UnarmedChecks(probe, cell)

    def run(self) -> BenchReport:
        report, interrupt = self._report, None
        try:
            try:
                why_not = self._check_all()
            finally:
                with undisturbed():
                    self._leave_safe()
        except BenchError as failure:
            report.status, why_not = Outcome.BENCH_FAILED, "the link failed"
            report.reason = f"Stopped, since {failure} {report.reason}".strip()
        except KeyboardInterrupt as raised:
            report.status, why_not, interrupt = Outcome.INTERRUPTED, "the check was interrupted", raised
        for point in POINTS[len(report.points) :]:
            report.points.append(Finding(point.name, Verdict.NOT_CHECKED, why_not))
        self._show_new()
        if interrupt:
            interrupt.report = report  # type: ignore[attr-defined]
            raise interrupt
        return report

    def _check_all(self) -> str:
        """Returns why the remaining points, if any, were not checked."""
        if not self._passes(self._unarmed, [HELLO]):
            return "it needs a good hello"
        protection = self._protection()
        for point in UNARMED:
            passed = self._passes(self._unarmed, [point])
            if self._report.status is Outcome.BENCH_FAILED:
                return "the bench no longer answers"
            if not passed and point.name in _NEEDED_BY_THE_REST:
                return f"it needs {point.name} to pass"
        if not protection:
            return "it needs --arm and --cell"
        if self._report.status is not Outcome.DONE:
            return "no current is let flow while another point fails"
        if not self._passes(self._arm(protection), ARMED):
            return "no more current is let flow after a failure"
        return ""

    def _protection(self) -> CellProtection | None:
        hello = self._probe.hello
        for key in ("series", "parallel"):
            if getattr(self._options, key) not in (None, getattr(hello, key)):
                raise InputError(
                    f"the bench says that {key} is {getattr(hello, key)}, not {getattr(self._options, key)}."
                )
        if not (self._report.armed and self._cell):
            return None
        return CellProtection(self._cell, hello.info(self._report.bench, real=True), self._options, self._pack)

    def _arm(self, protection: CellProtection) -> ArmedChecks:
        probe, manager = self._probe, protection.manager
        try:
            for reading in probe.readings[-10:]:
                protection.take(reading.sample)
        except Tripped as trip:
            raise InputError(f"the bench cannot be armed: at rest, {trip}. Check the cells and --cell.") from None
        if not manager.sensors.complete:
            raise InputError("the bench cannot be armed: a channel has no plausible reading. Check its sensors.")
        self._report.warnings += protection.warnings()
        for message in (describe_armed(manager.cell, manager.bench), *self._report.warnings):
            self._tell(message)
        return ArmedChecks(Driver(probe, protection), self._unarmed)

    def _passes(self, checks: object, points: Iterable[Point]) -> bool:
        """Stops at the first that fails."""
        for point in points:
            self._report.points.append(finding := self._decide(checks, point))
            if not self._probe.energised:  # from then on, only the samples and the commands may take time
                self._show_new()
            if finding.verdict is Verdict.FAIL:
                return False
        return True

    def _show_new(self) -> None:
        for finding in self._report.points[self._shown :]:
            self._shown += 1
            self._show(finding)

    def _decide(self, checks: object, point: Point) -> Finding:
        report, why_not = self._report, ""
        for _ in range(_TRIES):
            try:
                return Finding(point.name, Verdict.PASS, point.check(checks))
            except Disturbed as disturbance:
                why_not = str(disturbance)
                continue
            except NotChecked as reason:
                return Finding(point.name, Verdict.NOT_CHECKED, str(reason))
            except Failed as failure:
                report.status, seen = Outcome.FAILED, str(failure)
            except Tripped as trip:
                report.status, seen = Outcome.TRIPPED, str(trip)
            except NoAnswer as silence:
                report.status, seen = Outcome.BENCH_FAILED, str(silence).removesuffix(".")
            return Finding(point.name, Verdict.FAIL, seen, point.advice)
        return Finding(point.name, Verdict.NOT_CHECKED, why_not)

    def _leave_safe(self) -> None:
        probe, report = self._probe, self._report
        probe.protect = None
        if not probe.readings:
            return
        with suppress(BenchError):
            probe.send()
        if not probe.energised:
            return
        for _ in range(_TRIES):
            with suppress(BenchError, Failed):
                probe.resume_numbering()  # it may have restarted, or accepted a command that it should not have
                probe.confirm()
                if any(self._reads_safe() for _ in probe.read_for(1.0, SAFE, least=3)):
                    return
        report.reason = "The bench was told to stop, and its samples do not show that it has. Check it now."
        report.status = Outcome.FAILED if report.status is Outcome.DONE else report.status

    def _reads_safe(self) -> bool:
        last = self._probe.readings[-1:]
        return not (self._unarmed.unsafe(last) or math.isnan(mean_current_a(last)))
