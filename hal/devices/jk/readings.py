"""What both of JK's protocols say, in our units, and whether two replies can both be true."""

import math
from typing import NamedTuple

import numpy as np

from cells.support.arrays import Floats
from hal.devices.boards import Switches

# More than these between two replies is taken as true only when a further reply repeats it.
_JUMP_V, _JUMP_K, _JUMP_SOC = 0.05, 2.0, 0.015


class Configuration(NamedTuple):
    """What the board's owner has set."""

    series: int
    capacity_ah: float


class Reading(NamedTuple):
    cells_v: tuple[float, ...]
    temperatures_c: tuple[float, ...]  # of the cells' probes, with NaN for an empty socket; never the MOSFETs'
    pack_v: float
    current_a: float  # positive on discharge
    soc: float
    switches: Switches
    mismatches: frozenset[str]  # the fields that should follow from others in the same reply, and do not
    remaining_ah: float = math.nan
    configuration: Configuration | None = None
    note: str = ""

    def is_confirmed_by(self, other: "Reading", before: "Reading | None" = None) -> bool:
        """A sum misses two errors that cancel. Noise does not make the same ones twice, but a true fault repeats.

        A cell that is collapsing never repeats, but goes on as it went from the reply `before` to the `other`.
        """
        if len(self.cells_v) != len(other.cells_v) or len(self.temperatures_c) != len(other.temperatures_c):
            return False
        moved_v = self._moved_v(other)
        earlier_v = other._moved_v(before) if before and len(before.cells_v) == len(other.cells_v) else 0 * moved_v
        going_on = (
            (np.abs(earlier_v) > _JUMP_V / 2) & (moved_v * earlier_v > 0) & (np.abs(moved_v) < 4 * np.abs(earlier_v))
        )
        return bool(
            self.mismatches <= other.mismatches
            and self.switches == other.switches
            and abs(self.soc - other.soc) <= _JUMP_SOC
            and ((np.abs(moved_v) <= _JUMP_V) | going_on).all()
            and np.allclose(self.temperatures_c, other.temperatures_c, rtol=0, atol=_JUMP_K, equal_nan=True)
        )

    def _moved_v(self, since: "Reading") -> Floats:
        """Against the other cells, since a change of load moves them all."""
        moved_v = np.subtract(self.cells_v, since.cells_v)
        return np.asarray(moved_v - np.median(moved_v))
