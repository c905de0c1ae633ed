"""What the BMS boards that answer questions over a UART have in common."""

import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from pydantic import Field

from cells.support.settings import Amps
from hal.bench import BenchError
from hal.devices.current_unit import CurrentUnitCheck
from hal.devices.mapping import SURPLUS, Collector
from hal.devices.sensed import SensedOptions, Source
from hal.links.serial import SerialLink
from hal.messages import Sample

Reply = TypeVar("Reply")
_QUIET_S = 0.3  # a board that has been silent this long is not going to answer
_PROBES = 5
_HELD_SAMPLES = 1  # a switch counts as on through this many missed replies


class BoardOptions(SensedOptions):
    address: str
    baud: int = Field(default=9600, gt=0)
    current_unit_a: Amps | None = Field(default=None, ge=0.001, le=1)  # one count, if the protocol's own is wrong


class Switches(NamedTuple):
    """A board's own MOSFETs."""

    charge: bool
    discharge: bool
    reason: str = ""  # the protections that have tripped, where it says

    def __str__(self) -> str:
        charge, discharge = ("on" if on else "OFF" for on in (self.charge, self.discharge))
        because = f" Its protection reports {self.reason}." if self.reason else ""
        return f"the board's charge switch is {charge} and its discharge switch is {discharge}.{because}"


class Board(Source):
    """It only ever asks. Nothing here writes to a board's registers or switches."""

    measures_current = True

    def __init__(self, kind: str, options: BoardOptions, pack_ah: float) -> None:
        self._unit_a, self._unit_check = options.current_unit_a, CurrentUnitCheck(pack_ah)
        self._switches, self._missed = Switches(True, True), _HELD_SAMPLES + 1
        self._notes: list[str] = []
        self._warned: set[str] = set()
        self.name, self._link = f"{kind}:{options.address}", SerialLink(options.address, options.baud)
        self.collector = Collector(0, 0)
        try:
            sizes = next(filter(None, (self._probe() for _ in range(_PROBES))), None)
            if sizes is None or not sizes[0]:
                raise BenchError(f"{self.name} does not answer as a {kind} board. {self.seen()}")
        except BaseException:
            self._link.close()
            raise
        self.collector = Collector(*sizes)

    @abstractmethod
    def _probe(self) -> tuple[int, int] | None:
        """Ask how many cells and sensors there are."""

    @abstractmethod
    def _poll(self) -> None:
        """Ask for every reading."""

    def gather(self, until_s: float) -> None:
        time.sleep(max(until_s - time.monotonic(), 0.0))
        self._missed += 1
        self._poll()

    def annotate(self, sample: Sample) -> None:
        # Silence never turns "off" into "not known", which would allow current again.
        on = True if self._missed <= _HELD_SAMPLES else None
        sample.charge_allowed, sample.discharge_allowed = self._switches.charge and on, self._switches.discharge and on
        sample.notes += tuple(self._notes)
        self._notes.clear()

    def discard(self) -> None:
        self._link.discard()

    def seen(self) -> str:
        return self._link.seen()

    def close(self) -> None:
        self._link.close()

    def _take_switches(self, switches: Switches) -> None:
        if switches != self._switches:
            self._notes.append(str(switches))
        self._switches, self._missed = switches, 0

    def _take_cell_count(self, series: int) -> None:
        """A further cell counts whatever it reads, since the board itself says that it is there."""
        if series > self.collector.series:
            self.collector.counts[SURPLUS] += 1

    def _take_charge(self, current_a: float, remaining_ah: float) -> None:
        if self._unit_a is None:
            self._warn_once(self._unit_check.of_charge(time.monotonic(), current_a, remaining_ah))

    def _warn_once(self, note: str | None) -> None:
        if note and note not in self._warned:
            self._warned.add(note)
            self._notes.append(note)

    def _ask(
        self, request: bytes, scan: Callable[[bytes, Counter[str]], Iterator[Reply]], replies: int = 1
    ) -> list[Reply]:
        self._link.discard()  # a late answer to the last question must not pass for this one's
        self._link.write(request)
        found: list[Reply] = []
        data, faults = b"", Counter[str]()
        start_s = heard_s = time.monotonic()
        while len(found) < replies and (now_s := time.monotonic()) < min(heard_s + _QUIET_S, start_s + 2.0):
            if more := self._link.read():
                data, heard_s, faults = data + more, now_s, Counter[str]()
                found = list(scan(data, faults))
        self.collector.counts.update(faults + Counter(unanswered=len(found) < replies))
        return found
