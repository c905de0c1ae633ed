"""What the BMS boards that answer questions over a UART have in common."""

import math
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from pydantic import Field

from cells import Cell
from cells.support.errors import InputError
from cells.support.settings import Amps
from hal.bench import Bench, BenchError
from hal.devices.current_unit import CurrentUnitCheck
from hal.devices.mapping import SURPLUS, Collector
from hal.devices.sensed import SensedBench, SensedOptions, Source
from hal.links.serial import SerialLink
from hal.messages import Sample

Reply = TypeVar("Reply")
Scan = Callable[[bytes, Counter[str]], Iterator[Reply]]  # finds the good replies in a stream, and counts the bad
PROBES = 6
_QUIET_S = 0.3  # a board that has been silent this long has finished, or is not going to answer
_TRAILING_S = 0.06  # the longest pause before a frame that was not needed
_LONGEST_REPLY_S = 1.7
_HELD_SAMPLES = 1  # a switch counts as on through this many missed replies


class BoardOptions(SensedOptions):
    address: str = ""  # only an emulated board can do without, since it makes a port of its own
    baud: int = Field(default=9600, gt=0)
    current_unit_a: Amps | None = Field(default=None, ge=0.001, le=1)  # one count, if the protocol's own is wrong


class BoardBench(SensedBench):
    @classmethod
    def from_options(cls, options: Any, cell: Cell | None) -> Bench:
        if not options.address:
            raise InputError("the key address is missing. Add it.")
        return super().from_options(options, cell)


class Switches(NamedTuple):
    """A board's own MOSFETs."""

    charge: bool
    discharge: bool
    reason: str = ""  # the protections that have tripped, where it says

    def __str__(self) -> str:
        charge, discharge = ("on" if on else "OFF" for on in (self.charge, self.discharge))
        because = f" Its protection reports {self.reason}." if self.reason else ""
        return f"the board's charge switch is {charge} and its discharge switch is {discharge}.{because}"


def named_bits(bits: int, names: Sequence[str]) -> str:
    """Those that are set, but for any whose name is empty."""
    found = (names[bit] if bit < len(names) else f"bit {bit}" for bit in range(bits.bit_length()) if bits >> bit & 1)
    return ", ".join(filter(None, found))


class Board(Source):
    """It only ever asks. Nothing here changes a board's settings or switches."""

    measures_current = reports_soc = True
    _gap_s = 0.0  # from a reply to the next request
    _patience_s = _QUIET_S  # for a reply to begin
    _advice = ""  # for a user whose board does not answer

    def __init__(self, kind: str, options: BoardOptions, pack_ah: float) -> None:
        self._unit_a, self._unit_check = options.current_unit_a, CurrentUnitCheck(pack_ah)
        self._switches, self._missed = Switches(True, True), _HELD_SAMPLES + 1
        self._soc, self._heard_s = math.nan, -math.inf
        self._notes: list[str] = []
        self._warned: set[str] = set()
        self.name, self._link = f"{kind}:{options.address}", SerialLink(options.address, options.baud)
        self.collector = Collector(0, 0)
        try:
            sizes = self._probe()
            if sizes is None or not sizes[0]:
                raise BenchError(f"{self.name} does not answer as a {kind} board. {self.seen()} {self._advice}".strip())
        except BaseException:
            self._link.close()
            raise
        self.collector = Collector(*sizes)

    @abstractmethod
    def _probe(self) -> tuple[int, int] | None:
        """Find the board, with several tries. Returns how many cells and sensors it has."""

    @abstractmethod
    def _poll(self) -> None:
        """Ask for every reading."""

    def gather(self, until_s: float) -> None:
        time.sleep(max(until_s - time.monotonic(), 0.0))
        self._soc, self._missed = math.nan, self._missed + 1
        self._poll()

    def annotate(self, sample: Sample) -> None:
        # Silence never turns "off" into "not known", which would allow current again.
        on = True if self._missed <= _HELD_SAMPLES else None
        sample.charge_allowed, sample.discharge_allowed = self._switches.charge and on, self._switches.discharge and on
        sample.board_soc = self._soc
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

    def _take_soc(self, soc: float) -> None:
        self._soc = soc if 0 <= soc <= 1 else math.nan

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

    def _ask(self, request: bytes, scan: Scan[Reply], replies: int = 1, most: int = 1) -> list[Reply]:
        """A board may send up to `most` frames where fewer `replies` would do. It is deaf until it has finished."""
        time.sleep(max(self._heard_s + self._gap_s - time.monotonic(), 0.0))
        self._link.discard()  # a late answer to the last question must not pass for this one's
        self._link.write(request)
        found: list[Reply] = []
        data, faults = b"", Counter[str]()
        first_s = quiet_s = time.monotonic() + self._patience_s
        while len(found) < max(replies, most) and time.monotonic() < min(quiet_s, first_s + _LONGEST_REPLY_S):
            if more := self._link.read():
                data, self._heard_s, faults = data + more, time.monotonic(), Counter[str]()
                found = list(scan(data, faults))
                if not request.startswith(data):  # an adapter's echo is not the reply's beginning
                    quiet_s = self._heard_s + (_QUIET_S if len(found) < replies else _TRAILING_S)
        self.collector.counts.update(faults + Counter(unanswered=len(found) < replies))
        return found
