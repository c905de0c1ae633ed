"""A recording, in the product's own units and sign."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cells import LabTest
from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.logs.step_starts import with_step_starts


@dataclass(frozen=True)
class Log:
    """`time_s` and `current_a` are (samples,). The others are (samples, cells or sensors). A missing reading is NaN."""

    name: str
    time_s: Floats
    current_a: Floats  # positive on discharge
    voltage_v: Floats
    temperature_c: Floats | None = None
    soc_ref: Floats | None = None
    bleed_a: Floats | None = None
    power_w: Floats | None = None  # (samples,), and read only for a profile
    warnings: tuple[str, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)  # how the file was read
    parallel: int | None = None  # these two where a bench file states them
    refresh_s: float = 0.0
    pack_voltage_v: Floats | None = None  # (samples,), where the file has it beside the cells' own

    @property
    def cells(self) -> int:
        return int(self.voltage_v.shape[1])

    @property
    def terminal_v(self) -> Floats:
        """Across all the cells: as measured, or else the sum of their readings."""
        return self.voltage_v.sum(axis=1) if self.pack_voltage_v is None else self.pack_voltage_v

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1] - self.time_s[0])

    def lab_test(self) -> LabTest:
        """The log as `cells.fit` takes it."""
        if self.cells > 1:
            raise InputError(f"{self.name} holds {self.cells} cells. A fit takes the log of one.")
        log, temperature_c = with_step_starts(self), None
        if log.temperature_c is not None:
            sensors = np.isfinite(log.temperature_c).sum(axis=1)
            temperature_c = np.nansum(log.temperature_c, axis=1) / np.where(sensors, sensors, np.nan)
        current_a = log.current_a if log.bleed_a is None else log.current_a + np.nan_to_num(log.bleed_a[:, 0])
        soc_ref = None if log.soc_ref is None else log.soc_ref[:, 0]
        return LabTest(log.name, log.time_s, current_a, log.voltage_v[:, 0], temperature_c, soc_ref)
