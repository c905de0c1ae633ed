"""Each cell's capacity and resistance, which the `default` estimator learns, as the rest of the pack needs them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bms.pack.estimation import Estimation
from bms.pack.kernels import health as kernels
from cells import Cell
from cells.support.arrays import Floats
from cells.support.constants import ROOM_TEMPERATURE_C
from cells.support.records import new_records
from estimators import default

_REFRESH_S = 10.0


class Health:
    def __init__(self, cell: Cell, series: int, estimation: Estimation) -> None:
        self.model, self._cell, self._estimation = cell.compile(), cell, estimation
        self.states = np.zeros((series, len(self.model.state_scale)))
        self.cells = new_records(
            kernels.OperatingPoint,
            series,
            inverse_capacity=1.0,
            resistance=1.0,
            temperature_c=ROOM_TEMPERATURE_C,
            current_a=math.nan,
            voltage_v=math.nan,
        )
        self._recent, self._age_s = self.learnt(), math.inf

    def age(self, dt_s: float) -> None:
        """Time has passed for the estimator."""
        self._age_s += dt_s

    def learnt(self) -> default.Health:
        return self._estimation.default.health()

    def current_offset_a(self) -> float:
        """How much too high the current through one cell reads."""
        return math.fsum(self._estimation.default.cell_states["offset_a"].tolist()) / len(self.cells)

    def off_ocv_v(self) -> Floats:
        """How far each cell's last voltage should lie from its OCV, for its load and its hysteresis."""
        expected_v = self.cells["source_v"] - self.cells["resistance"] * self.cells["drop_v"]
        return np.asarray(expected_v - self._cell.ocv_v(self.states[:, 0], self.cells["temperature_c"]))

    def drops_v(self) -> Floats:
        """Each cell's drop below its source voltage, with the cell file's resistance."""
        return self.cells["drop_v"]

    def resistance(self) -> tuple[Floats, Floats]:
        """Each cell's, and its standard deviation. They change slowly, and may be asked for at every sample."""
        if self._age_s >= _REFRESH_S:
            self._recent, self._age_s = self.learnt(), 0.0
        return self._recent.resistance, self._recent.resistance_std

    def figures(self) -> dict[str, Floats]:
        """For each cell, with one standard deviation."""
        learnt = self.learnt()
        return {name: getattr(learnt, name) for name in ("capacity", "capacity_std", "resistance", "resistance_std")}

    def state(self) -> dict[str, Any]:
        """Values and variances, of the inverse of the capacity and of the resistance. They outlast a saved SOC."""
        learnt = self.learnt()
        return {
            "capacity": [(1 / learnt.capacity).tolist(), ((learnt.capacity_std / learnt.capacity**2) ** 2).tolist()],
            "resistance": [learnt.resistance.tolist(), (learnt.resistance_std**2).tolist()],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """For the cells whose estimator has not restored its own."""
        saved = np.array([state["capacity"], state["resistance"]], dtype=float)
        if saved.shape != (2, 2, len(self.cells)) or not np.all((saved > 0) & np.isfinite(saved)):
            raise ValueError("the health figures do not fit")
        (inverse, inverse_variance), (resistance, variance) = saved
        self._estimation.default.start_from_health(
            1 / inverse, np.sqrt(inverse_variance) / inverse**2, resistance, np.sqrt(variance)
        )
        for name in ("inverse_capacity", "resistance"):  # these stand for a cell until it has an estimate
            self.cells[name] = self._estimation.default.cell_states[name]
