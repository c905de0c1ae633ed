"""Each cell's capacity and resistance, as fractions of the cell file's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bms.pack.kernels import health as kernels
from bms.pack.kernels.health import INVERSE_CAPACITY, RESISTANCE
from bms.pack.sensing.sensors import Sensors
from cells import Cell
from cells.support.arrays import Floats
from cells.support.constants import ROOM_TEMPERATURE_C
from cells.support.records import new_records
from estimators import Estimate

# What no amount of data takes away: the current sensor's gain, and the model's own shape.
_LEAST_CAPACITY_STD, _LEAST_RESISTANCE_STD = 0.01, 0.05
# Each saved name, with its field and its row of the covariance.
_LASTING = {"capacity": ("inverse_capacity", INVERSE_CAPACITY), "resistance": ("resistance", RESISTANCE)}


class Health:
    def __init__(self, cell: Cell, series: int) -> None:
        self.model, self._correlation_s = cell.compile(), cell.model_error.correlation_s
        self._cell, self._starting = cell, True
        self._currents_a = np.full(1, math.nan)
        self.states = np.zeros((series, len(self.model.state_scale)))
        self.cells = new_records(
            kernels.CellHealth,
            series,
            soc=math.nan,
            inverse_capacity=1.0,
            resistance=1.0,
            covariance=np.diag([std**2 for std in kernels.INITIAL_STD]),
            temperature_c=ROOM_TEMPERATURE_C,
            voltage_v=math.nan,
            current_at_voltage_a=math.nan,
        )

    def take(self, sensors: Sensors, estimate: Estimate) -> None:
        first_soc = estimate.soc
        if self._starting:
            self._starting = bool(np.isnan(self.cells["soc"]).any())
            first_soc = self._first_soc(sensors, estimate)
        # A device may send the current and the voltages in turn. The limits must follow each voltage all the same.
        if simultaneous := not math.isnan(sensors.current.fresh_a):
            self._currents_a = sensors.cell_currents_a.copy()
        readings = self._currents_a, sensors.voltages.fresh, sensors.cell_temperatures_c
        times_s = sensors.dt_s, self._correlation_s
        kernels.track(self.model, self.states, self.cells, *times_s, *readings, first_soc, simultaneous)

    def _first_soc(self, sensors: Sensors, estimate: Estimate) -> Floats:
        """At rest, the SOC that has just this voltage, as far as the estimate allows. The limits go by its slope."""
        if not np.abs(sensors.cell_currents_a).max() < self._cell.capacity_ah / 25:
            return np.asarray(estimate.soc)
        reach = 3 * np.nan_to_num(estimate.soc_std)
        away = np.nan_to_num(
            self._cell.soc_at_ocv(sensors.voltages.fresh, np.nan_to_num(sensors.temperatures.lowest[0], nan=25.0))
            - estimate.soc
        )
        return np.asarray(estimate.soc + np.clip(away, -reach, reach))

    def off_ocv_v(self) -> Floats:
        """How far each cell's last voltage should lie from its OCV, for its load and its hysteresis."""
        expected_v = self.cells["source_v"] - self.cells["resistance"] * self.cells["drop_v"]
        return np.asarray(expected_v - self._cell.ocv_v(self.cells["soc"], float(self.cells["temperature_c"].mean())))

    def drops_v(self) -> Floats:
        """Each cell's drop below its source voltage, with the cell file's resistance."""
        return self.cells["drop_v"]

    def resistance(self) -> tuple[Floats, Floats]:
        """Each cell's, and its standard deviation."""
        return self.cells["resistance"].copy(), np.hypot(np.sqrt(self._variance(RESISTANCE)), _LEAST_RESISTANCE_STD)

    def figures(self) -> dict[str, Floats]:
        """For each cell, with one standard deviation. Until the data say more, they are 1 with a wide one."""
        capacity, (resistance, resistance_std) = 1 / self.cells["inverse_capacity"], self.resistance()
        return {
            "capacity": capacity,
            "capacity_std": np.hypot(capacity**2 * np.sqrt(self._variance(INVERSE_CAPACITY)), _LEAST_CAPACITY_STD),
            "resistance": resistance,
            "resistance_std": resistance_std,
        }

    def state(self) -> dict[str, Any]:
        """Only what lasts: each factor, and its variance."""
        return {
            name: [self.cells[field].tolist(), self._variance(row).tolist()] for name, (field, row) in _LASTING.items()
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        saved = np.array([state[name] for name in _LASTING], dtype=float)
        if saved.shape != (2, 2, len(self.cells)) or not np.all((saved > 0) & np.isfinite(saved)):
            raise ValueError("the health figures do not fit")
        for (field, row), (values, variances) in zip(_LASTING.values(), saved, strict=True):
            self.cells[field], self._variance(row)[:] = values, variances

    def _variance(self, state: int) -> Floats:
        return self.cells["covariance"][:, state, state]
