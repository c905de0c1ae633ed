"""Runs one estimator over a log, as a poorer sensor would have recorded it."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

import estimators
from bms.runtime.runs import require_same_cell
from cells import Cell, InputError
from cells.support.arrays import Floats, Ints
from cells.support.errors import located
from cells.support.settings import Amps, Settings, Volts
from estimators.scores import require_fractions
from hal import Log


class SensorErrors(Settings):
    """On a log, the noise is added to its own. On the simulated bench, it replaces the usual noise."""

    current_offset_a: Amps = 0.0
    current_gain: float = Field(default=1.0, gt=0)
    current_noise_a: Amps | None = Field(default=None, ge=0)
    voltage_offset_v: Volts = 0.0
    voltage_noise_v: Volts | None = Field(default=None, ge=0)

    def distorted(self, log: Log, seed: int = 0) -> Log:
        normal = np.random.default_rng(seed).normal
        noise_a = normal(0, self.current_noise_a, log.current_a.shape) if self.current_noise_a else 0.0
        noise_v = normal(0, self.voltage_noise_v, log.voltage_v.shape) if self.voltage_noise_v else 0.0
        current_a = log.current_a * self.current_gain + self.current_offset_a + noise_a
        return replace(log, current_a=current_a, voltage_v=log.voltage_v + self.voltage_offset_v + noise_v)

    def as_adc(self) -> dict[str, Any]:
        return {
            "current": {"offset": self.current_offset_a, "gain": self.current_gain, "noise": self.current_noise_a},
            "voltage": {"offset": self.voltage_offset_v, "noise": self.voltage_noise_v},
        }


def with_reference(log: Log, cell: Cell, parallel: int, start_soc: float | None) -> Log:
    """The log with a SOC to score against: its own, or else the charge counted from a known start."""
    require_same_cell(log, cell)
    if log.soc_ref is not None:
        with located(log.name):
            require_fractions(log.soc_ref)
        return log
    if start_soc is None:
        raise InputError(
            f"{log.name} has no soc_ref to score against. Say where it starts (--start-soc, or else start_soc), "
            "and its charge is counted from there. Or name its column (--column soc_ref=NAME)."
        )
    drawn_as = np.nan_to_num(_cell_currents_a(log, parallel))[:-1] * np.diff(log.time_s)[:, None]
    drawn_as[drawn_as < 0] *= cell.coulombic_efficiency
    soc = start_soc - np.cumsum(np.pad(drawn_as, ((1, 0), (0, 0))), axis=0) / 3600 / cell.capacity_ah
    if soc.min() < -0.1 or soc.max() > 1.1:
        raise InputError(
            f"{log.name}: from a start of {start_soc:.0%} its SOC would span {soc.min():.0%} to {soc.max():.0%}. "
            "Check the start, the cell and the parallel count."
        )
    return replace(log, soc_ref=np.broadcast_to(soc, log.voltage_v.shape).copy())


def rows_of(log: Log, rows: slice | Ints) -> Log:
    arrays: dict[str, Any] = {name: each[rows] for name, each in vars(log).items() if isinstance(each, np.ndarray)}
    return replace(log, **arrays)


def trace(estimator: estimators.Estimator, log: Log, parallel: int) -> estimators.Estimate:
    temperature_c = log.temperature_c
    if temperature_c is not None:  # as in a replay, the sensors are taken to be spaced evenly along the string
        temperature_c = temperature_c[
            :, ((np.arange(log.cells) + 0.5) * temperature_c.shape[1] // log.cells).astype(int)
        ]
    return estimator.run(log.time_s, _cell_currents_a(log, parallel), log.voltage_v, temperature_c)


def _cell_currents_a(log: Log, parallel: int) -> Floats:
    return (log.current_a[:, None] + (0.0 if log.bleed_a is None else np.nan_to_num(log.bleed_a))) / parallel
