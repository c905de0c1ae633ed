"""A supply and load alone, measuring one cell themselves."""

import time

from cells.support.errors import InputError
from hal.devices.mapping import Collector
from hal.devices.sensed import SensedBench, SensedOptions, Source
from hal.scpi.actuator import Actuator


class _Meters(Source):
    measures_current = False  # the actuator adds it

    def __init__(self, actuator: Actuator) -> None:
        self.name, self.collector, self._actuator = "scpi", Collector(1, 0), actuator

    def gather(self, until_s: float) -> None:
        time.sleep(max(until_s - time.monotonic(), 0.0))
        self.collector.put("voltage", 0, self._actuator.measure_v())

    def discard(self) -> None:
        """Nothing arrives unasked."""

    def seen(self) -> str:
        return ""

    def close(self) -> None:
        """The actuator owns the links."""


class ScpiBench(SensedBench):
    """A SCPI supply, load or both on one cell, by a bench file."""

    Options = SensedOptions

    def _open_source(self, options: SensedOptions) -> Source:
        if self._actuator is None:
            raise InputError("a scpi bench needs a [supply], a [load] or both.")
        return _Meters(self._actuator)
