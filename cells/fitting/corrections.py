"""The ways in which logs may change a cell's tables, and how much of each is to be expected."""

from typing import Any, NamedTuple

import numpy as np

from cells.cell import Cell
from cells.circuit import Circuit
from cells.fitting.regression import spread_on_grid
from cells.fitting.slow_test import OCV_KNOTS, invertible
from cells.fitting.stretches import Readings
from cells.support.arrays import Floats, rounded
from cells.table import Table

OCV_SOCS = np.unique(np.r_[0, 0.01, 0.02, 0.04:0.13:0.02, 0.15:0.95:0.03, 0.96, 0.98, 0.99, 0.996, 1].round(3))
_SOCS, _TEMPERATURES_C = np.array([0, 0.1, 0.2, 0.35, 0.55, 0.8, 1]), np.array([-10.0, 0.0, 10.0, 25.0, 40.0])
_HYSTERESIS_STD = 0.5
_KNEE_STD = 0.8  # of ln(resistance) at empty, beyond the rest
_STEP = 0.004  # of SOC, for slopes
_ANYWHERE = np.array([25.0])


class Prediction(NamedTuple):
    voltage_v: Floats
    drop_v: Floats
    jacobian: Floats  # in the corrections


class Corrections:
    """A vector holds volts to add to the OCV, then logarithms of factors on the hysteresis and on each resistance."""

    def __init__(self, cell: Cell, seen: Readings) -> None:
        from cells.kernels.circuit import arrhenius_factors
        from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K

        assert cell.circuit
        self._cell, self._circuit, self._seen = cell, cell.circuit, seen
        circuit, self._tables, loads = cell.circuit, [cell.circuit.r0_ohm], [seen.current_a]
        for pair, load_a in zip(circuit.rc, seen.states[:, 1:].T, strict=False):
            self._tables.append(pair.r_ohm)
            loads.append(pair.saturation_a * np.arcsinh(load_a / pair.saturation_a) if pair.saturation_a else load_a)
        if circuit.saturation:
            self._tables.append(circuit.saturation.voltage_v)
            loads.append(np.arcsinh(seen.current_a / circuit.saturation.current_a))
        activation_k = circuit.activation_energy_j_per_mol / GAS_CONSTANT_J_PER_MOL_K
        self._loads = np.array(loads) * arrhenius_factors(activation_k, seen.temperature_c)
        self.ocv = slice(0, len(OCV_SOCS))
        self.hysteresis = slice(self.ocv.stop, self.ocv.stop + len(_SOCS))
        self.size = self.hysteresis.stop + len(loads) * len(_SOCS) * len(_TEMPERATURES_C)
        self.resistances = slice(self.hysteresis.stop, self.size)

    def covariance(self) -> Floats:
        """Each table's error is smooth. The resistances err partly together, and partly each in its own way."""
        from scipy.linalg import block_diag

        error = self._cell.model_error
        ocv_std_v = error.ocv_v.on_grid(OCV_SOCS, 25.0)[0]
        # Distances along the curve count volts too, since much happens in the last points at each end.
        along = OCV_SOCS + 0.1 * self._cell.ocv_v(OCV_SOCS)
        ocv = np.outer(ocv_std_v, ocv_std_v) * (0.85 * _alike(along, 0.2) + 0.15 * _alike(along, 0.04))
        by_soc, by_warmth, knee = _alike(_SOCS, 0.3), _alike(_TEMPERATURES_C, 25.0), np.exp(-_SOCS / 0.12)
        std, count = error.resistance_share, len(self._tables)
        table = 0.3 * np.kron(by_warmth, 1 + 0.5 * by_soc) + _KNEE_STD**2 / 0.25 * np.kron(
            by_warmth, np.outer(knee, knee)
        )
        resistances = std**2 * (1 + np.kron(0.5 + np.eye(count), table) + np.kron(np.eye(count), 0.7 + 0 * table))
        whole = block_diag(ocv, _HYSTERESIS_STD**2 * (0.7 + 0.3 * by_soc), resistances)
        return np.asarray(whole + 1e-4 * np.diag(np.diag(whole)))

    def predict(self, values: Floats, soc: Floats) -> Prediction:
        seen, circuit, rows = self._seen, self._circuit, np.arange(len(soc))[:, None]
        jacobian = np.zeros((len(soc), self.size))

        def correction(start: int, socs: Floats, temperatures_c: Floats) -> tuple[Any, Floats, Floats]:
            places, shares = spread_on_grid(socs, temperatures_c, soc, seen.temperature_c)
            return start + places, shares, (values[start + places] * shares).sum(axis=1)

        places, shares, added_v = correction(0, OCV_SOCS, _ANYWHERE)
        jacobian[rows, places] = shares
        rested = np.zeros(seen.states.shape)
        rested[:, 0] = soc
        source_v = self._cell.terminal_v(rested, 0.0, seen.temperature_c)[0] + added_v
        if circuit.hysteresis:
            places, shares, logarithm = correction(self.hysteresis.start, _SOCS, _ANYWHERE)
            own_v = circuit.hysteresis.voltage_v.at(soc, seen.temperature_c) * np.exp(logarithm) * seen.states[:, -1]
            jacobian[rows, places], source_v = own_v[:, None] * shares, source_v + own_v
        drop_v, size = np.zeros(len(soc)), len(_SOCS) * len(_TEMPERATURES_C)
        for n, (table, load) in enumerate(zip(self._tables, self._loads, strict=True)):
            places, shares, logarithm = correction(self.resistances.start + n * size, _SOCS, _TEMPERATURES_C)
            own_v = table.at(soc, seen.temperature_c) * np.exp(logarithm) * load
            jacobian[rows, places], drop_v = -own_v[:, None] * shares, drop_v + own_v
        return Prediction(source_v - drop_v, drop_v, jacobian)

    def slope_v(self, values: Floats, soc: Floats) -> Floats:
        return (self.predict(values, soc + _STEP).voltage_v - self.predict(values, soc - _STEP).voltage_v) / (2 * _STEP)

    def usual_resistance(self) -> Floats:
        """The weights that make ln(R0 at half charge and 25 °C) of a vector."""
        weights = np.zeros(self.size)
        places, shares = spread_on_grid(_SOCS, _TEMPERATURES_C, np.array([0.5]), _ANYWHERE)
        weights[self.resistances.start + places] = shares
        return weights

    def circuit(self, values: Floats) -> Circuit:
        content, own = self._circuit.as_dict(), self._circuit
        warmths_c = own.ocv_v.temperature_c
        curves_v = own.ocv_v.on_grid(OCV_KNOTS, warmths_c or 25.0) + np.interp(OCV_KNOTS, OCV_SOCS, values[self.ocv])
        rows_v = [invertible(row) for row in curves_v]
        content["ocv_v"] |= {"soc": OCV_KNOTS, "values": rows_v if warmths_c else rows_v[0]}
        if own.hysteresis:
            socs = np.union1d(own.hysteresis.voltage_v.soc, _SOCS)
            size_v = self._cell.hysteresis_v(socs) * np.exp(np.interp(socs, _SOCS, values[self.hysteresis]))
            content["hysteresis"]["voltage_v"] = {"soc": socs, "values": rounded(size_v)}
        tables = list(map(_times, self._tables, values[self.resistances].reshape(-1, len(_TEMPERATURES_C), len(_SOCS))))
        content["r0_ohm"] = tables.pop(0)
        for pair in content["rc"]:
            pair["r_ohm"] = tables.pop(0)
        if own.saturation:
            content["saturation"]["voltage_v"] = tables.pop(0)
        return Circuit.parse(rounded(content, 6))


def _alike(points: Floats, length: float) -> Floats:
    """Matérn's correlation, of order 3/2."""
    apart = np.sqrt(3) * np.abs(points[:, None] - points) / length
    return np.asarray((1 + apart) * np.exp(-apart))


def _times(table: Table, logarithms: Floats) -> dict[str, Any]:
    socs, temperatures_c = np.union1d(table.soc, _SOCS), np.union1d(table.temperature_c, _TEMPERATURES_C)
    factor = Table(soc=tuple(_SOCS), temperature_c=tuple(_TEMPERATURES_C), values=logarithms.tolist())
    values = table.on_grid(socs, temperatures_c) * np.exp(factor.on_grid(socs, temperatures_c))
    return {"soc": socs, "temperature_c": temperatures_c, "values": rounded(values)}
