"""A recording, in the product's own units and sign."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cells import LabTest
from cells.support.aliases import keyword_aliases
from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs.corrections import corrected

_FLAT, _TABLES = (
    ("time_s", "current_a", "power_w", "pack_voltage_v"),
    ("voltage_v", "temperature_c", "soc_ref", "bleed_a"),
)


@keyword_aliases(metadata="facts")
@dataclass(frozen=True)
class Log:
    """A recording, in our own units and sign. A missing reading is NaN.

    It also takes lists and a data frame's columns. For one cell or one sensor, (samples,) will do.

    Attributes:
        name: Its path, or what messages call it.
        time_s: Times that never fall, (samples,).
        current_a: The pack's, positive on discharge, (samples,).
        voltage_v: (samples, cells).
        temperature_c: (samples, sensors), if it has any.
        soc_ref: A reference SOC as fractions, (samples, cells), if it has one.
        bleed_a: The balancing currents, (samples, cells), if it has them.
        power_w: (samples,). It is read only for a profile.
        warnings: What was uncertain or was mended in reading it.
        metadata: How the file was read.
        facts: The older name of `metadata`.
        parallel: The cells in each group, where a bench file states it.
        refresh_s: How long its slowest channel takes to come round, where a bench file states it.
        pack_voltage_v: (samples,), where the file has it beside the cells' own.
        measures_each_cell: Each voltage is one cell's own. If not, they stand in for the total or the extreme cells.

    Raises:
        InputError: A column is not numbers, or its shape does not fit.
    """

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None = None
    soc_ref: Floats | None = None
    bleed_a: Floats | None = None
    power_w: Floats | None = None
    warnings: tuple[str, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)
    parallel: int | None = None
    refresh_s: float = 0.0
    pack_voltage_v: Floats | None = None
    measures_each_cell: bool = True

    def __post_init__(self) -> None:
        for key in (*_FLAT, *_TABLES):
            if (given := getattr(self, key)) is not None:
                object.__setattr__(self, key, self._array(key, given))

    def _array(self, key: str, given: Any) -> Floats:
        try:
            raw, values = np.asarray(given), np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{self.name}: {key} must be numbers, not {given!r:.60}.") from None
        if {raw.dtype.kind, getattr(getattr(given, "dtype", None), "kind", "")} & {"m", "M"}:  # as floats, ticks
            raise InputError(f"{self.name}: {key} must be seconds, not dates or durations. Use total_seconds().")
        shape, flat = values.shape, key in _FLAT
        if values.ndim == 1 and not flat:
            values = values[:, None]
        if values.ndim != 2 - flat or len(values) != len(self.time_s):
            wanted = "(samples,)" if flat else "(samples,) or (samples, columns)"
            raise InputError(f"{self.name}: {key} must have the shape {wanted}, with a row for each time, not {shape}.")
        # pandas gives read-only columns, which to numba are another type.
        return values if values.flags.writeable else values.copy()

    @property
    def metadata(self) -> dict[str, Any]:
        """How the file was read: its format, columns, units and sign, as `bms inspect` shows them."""
        return self.facts

    @property
    def cells(self) -> int:
        """How many voltages it has."""
        return int(self.voltage_v.shape[1])

    @property
    def terminal_v(self) -> Floats:
        """The voltage across all the cells, (samples,): as measured, or else the sum of their readings."""
        return self.voltage_v.sum(axis=1) if self.pack_voltage_v is None else self.pack_voltage_v

    @property
    def duration_s(self) -> float:
        """From its first sample to its last."""
        return float(self.time_s[-1] - self.time_s[0])

    def lab_test(self) -> LabTest:
        """The log as `cells.fit` takes it.

        Returns:
            Its one cell's test, with the mean of its temperatures.

        Raises:
            InputError: It holds more than one cell.
        """
        if self.cells > 1:
            raise InputError(f"{self.name} holds {self.cells} cells. A fit takes the log of one.")
        log, temperature_c = corrected(self), None
        if log.temperature_c is not None:
            sensors = np.isfinite(log.temperature_c).sum(axis=1)
            temperature_c = np.nansum(log.temperature_c, axis=1) / np.where(sensors, sensors, np.nan)
        current_a = log.current_a if log.bleed_a is None else log.current_a + np.nan_to_num(log.bleed_a[:, 0])
        soc_ref = None if log.soc_ref is None else log.soc_ref[:, 0]
        return LabTest(log.name, log.time_s, current_a, log.voltage_v[:, 0], temperature_c, soc_ref)
