"""The interface of an emulated device, and what the device under test (DUT) says back to it."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cells import Cell
from cells.support.arrays import Flags
from hal.bench import BenchInfo
from hal.broadcast.report import PackReport
from hal.messages import Setpoint
from hal.sim.faults import LinkFault


@dataclass(frozen=True)
class DutSignals:
    """What the bench file maps of the DUT's frames."""

    demand: bool = False
    contactor: bool = False
    balancing: bool = False
    soc: bool = False
    flags: tuple[str, ...] = ()
    demands_power: bool = False
    hears_limits: bool = False  # whether any limit of current or power is sent
    switches: bool = False  # a board's client may switch it off, but need not say anything

    def __bool__(self) -> bool:
        return self.demand or self.contactor or self.balancing or self.soc or bool(self.flags)


@dataclass(frozen=True)
class DutStatus:
    """The DUT's latest word. What is not mapped, has not come yet or is overdue is None, NaN or absent."""

    demand: Setpoint | None = None  # a current or a power, positive on discharge
    close_contactor: bool | None = None
    balancing: Flags | None = None
    soc: float = math.nan
    flags: Mapping[str, bool] = field(default_factory=dict)  # True if it rose since the last call, however briefly
    silence: str = ""  # which mapped message has not come yet or is overdue, as a sentence without its full stop


class Emulator(ABC):
    """Making one reads its files and opens nothing. Once open, it keeps its own time, and no method waits for the link.

    Attributes:
        name: What messages call the device.
        series: The cell count that its bench file states or implies, if any.
        parallel: Likewise.
        period_s: The longest sample period at which none of its measurements repeats an old one.
        real: Whether its link is anything but a virtual bus, a pty or loopback.
        sums_cells: Whether its pack voltage comes from the cells' own sensors, and so shares their faults.
        dut: What it reads of the DUT.
        wait_s: How long a run waits for the DUT's first word.
        address: Once open, where a DUT connects.
        bench_value: Once open, the `--bench` value that reads it.
        warnings: Sentences for the caller to take away.
    """

    name: str
    series: int | None = None
    parallel: int | None = None
    period_s: float = 0.1
    real: bool = True
    sums_cells = True
    dut = DutSignals()
    wait_s = 30.0
    address = bench_value = ""

    def __init__(self) -> None:
        self.warnings = deque[str]()

    @abstractmethod
    def open(self, pack: BenchInfo, cell: Cell) -> None:
        """Open the link. Nothing is sent before the first `publish`. A pack that it cannot carry is an InputError."""

    @abstractmethod
    def require_fit(self, fault: LinkFault) -> None:
        """Raise an InputError if this fault would change nothing that is sent."""

    @abstractmethod
    def publish(self, report: PackReport, faults: Sequence[LinkFault]) -> None:
        """Send these values from now on, with these faults in force. A link that has failed is a BenchError."""

    @abstractmethod
    def absence(self) -> str:
        """If it is known that nothing has connected yet, a sentence that says so, without its full stop."""

    def sent_limits(self, report: PackReport) -> dict[str, float]:
        """Those of its limits that are sent, such as `charge_limit_a`, as far as their signals hold them."""
        return {}

    def dut_status(self) -> DutStatus:
        return DutStatus()

    @abstractmethod
    def figures(self) -> dict[str, Any]:
        """For the summary: `sent`, `lost`, `received`, and how late the frames were: `late_p99_ms`, `late_max_ms`."""

    @abstractmethod
    def close(self) -> None:
        """Send the last report once more where that can be done unasked, and free the link. It may not be open."""
