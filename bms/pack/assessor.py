"""Takes the estimators' results through health, the gauge and the limits."""

from collections.abc import Callable

import numpy as np

from bms.pack.gauge import Gauge
from bms.pack.health import Health
from bms.pack.kernels.assessment import FIGURES, Assessment, assess
from bms.pack.kernels.structs import as_records
from bms.pack.limits import PowerLimits
from bms.pack.misfit import Misfit
from bms.pack.sensing.sensors import Sensors
from cells.support.arrays import Floats
from cells.support.jit import bound, pinned


class Assessor:
    """`figures` has a row of `FIGURES` for each of the sensors' rows."""

    def __init__(self, sensors: Sensors, health: Health, gauge: Gauge, limits: PowerLimits, misfit: Misfit) -> None:
        self.figures = np.zeros((sensors.most_rows, len(FIGURES)))
        cells = health.states, health.cells, np.zeros(health.states.shape[1])
        own = Assessment(*cells, gauge.area_v, gauge.capacity_ah, as_records(limits.limiter), misfit.kept, self.figures)
        self._parts = pinned(own), health.model, sensors.sensing
        self._primary = self._default = self.figures
        self._first_row: Callable[[], None]

    def take(self, primary: Floats, default: Floats, first: int, end: int) -> None:
        """For these rows, given those two estimators' results."""
        if end > 1:
            assess(*self._parts, primary, default, first, end)
            return
        if primary is not self._primary or default is not self._default:
            self._primary, self._default = primary, default
            self._first_row = bound(assess, *self._parts, primary, default, 0, 1)
        self._first_row()
