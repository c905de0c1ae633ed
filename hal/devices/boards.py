"""What the BMS boards that answer questions over a UART have in common."""

import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeVar

from pydantic import Field

from hal.bench import BenchError
from hal.devices.mapping import Collector
from hal.devices.sensed import SensedOptions, Source
from hal.links.serial import SerialLink

Reply = TypeVar("Reply")
_QUIET_S = 0.3  # a board that has been silent this long is not going to answer
_PROBES = 5


class BoardOptions(SensedOptions):
    address: str
    baud: int = Field(default=9600, gt=0)


class Board(Source):
    """It only ever asks. Nothing here writes to a board's registers or switches."""

    measures_current = True

    def __init__(self, kind: str, options: BoardOptions) -> None:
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
        self._poll()

    def discard(self) -> None:
        self._link.discard()

    def seen(self) -> str:
        return self._link.seen()

    def close(self) -> None:
        self._link.close()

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
