"""Measures how far the fitted model is from its tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cells.cell import Cell, ModelError
from cells.circuit import Circuit
from cells.fitting.lab_test import Trial, temperature_groups
from cells.fitting.regression import spread_on_grid
from cells.fitting.soc_scale import implied_capacities_ah, own_capacity_ah
from cells.support.arrays import Floats

_SOC_KNOTS = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1])
_LEAST_ERROR_V = 0.001
_MEAN_ROOT_OF_NORMAL = 0.8222
_FOLDS, _BLOCKS = 3, 12
_LEAST_CAPACITY_SHARE = 0.003


def folds(trials: Sequence[Trial]) -> list[list[Trial]]:
    """For each test, what to leave out in turn: all of it, if another stands in at its temperature.

    Otherwise it is every third twelfth of its readings, since a fit without it would be a fit for other temperatures.
    """
    knots_c = temperature_groups(trials)
    groups = [np.abs(knots_c - trial.temperature_c.mean()).argmin() for trial in trials]
    return [[trial] if groups.count(group) > 1 else _blocks(trial) for trial, group in zip(trials, groups, strict=True)]


def _blocks(trial: Trial) -> list[Trial]:
    known = np.isfinite(trial.voltage_v)
    fold = (np.cumsum(known) - 1) * _BLOCKS // known.sum() % _FOLDS
    return [replace(trial, voltage_v=np.where(fold == each, trial.voltage_v, np.nan)) for each in range(_FOLDS)]


def left_out_errors_v(cell: Cell, circuits: Sequence[Circuit], tests: Sequence[Sequence[Trial]]) -> list[Floats]:
    """For each test, its errors under the circuits that were fitted without each fold in turn."""
    others = (cell.model_copy(update={"circuit": circuit}) for circuit in circuits)
    return [np.fmax.reduce([open_loop_error_v(next(others), fold) for fold in test]) for test in tests]


def open_loop_error_v(cell: Cell, trial: Trial) -> Floats:
    """Measured voltage less the model's, when the model is given the test's start and then only its current."""
    from cells.kernels.solve import simulate

    model: Any = cell.compile()
    model = model._replace(capacity_ah=own_capacity_ah(trial, cell.coulombic_efficiency, cell.capacity_ah))
    start = np.zeros(len(model.state_scale))
    start[0] = trial.soc[0]
    if cell.circuit and cell.circuit.hysteresis:
        start[-1] = trial.first_hysteresis
    return trial.voltage_v - simulate(model, start, trial.time_s, trial.current_a, trial.temperature_c)[1]


def summarise(cell: Cell, trials: Sequence[Trial], errors_v: Sequence[Floats]) -> ModelError:
    knots_c = temperature_groups(trials)
    soc, temperature_c = (
        np.concatenate([getattr(trial, name) for trial in trials]) for name in ("soc", "temperature_c")
    )
    error_v = np.concatenate(errors_v)
    known = np.isfinite(error_v)
    places, nearness = spread_on_grid(_SOC_KNOTS, knots_c, soc[known], temperature_c[known])
    sizes_v, counts = (
        np.bincount(places.ravel(), (nearness * each).ravel(), len(knots_c) * len(_SOC_KNOTS)).reshape(len(knots_c), -1)
        for each in (np.sqrt(np.abs(error_v[known, None])), 1.0)
    )
    # By the mean of the roots, so that one test's collapse at its cut-off does not set the error for all.
    typical = sizes_v.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    # Where no test went, the model is a guess: a few samples at four times the typical error say so.
    table_v = ((sizes_v + 10 * 2 * typical) / (counts + 10) / _MEAN_ROOT_OF_NORMAL) ** 2
    # A test or two can pass through a stretch with no error by luck.
    usual_v = np.median(table_v[:, 3:], axis=1, keepdims=True)
    table_v = np.maximum(table_v, usual_v)
    # Near full, a large miss is a small one in SOC on a steep curve. Taken as noise, it would hide a full cell.
    table_v = np.where(_SOC_KNOTS >= 0.9, np.minimum(table_v, 2 * usual_v), table_v)
    table_v = np.maximum(table_v, _LEAST_ERROR_V).round(4).tolist()
    table = {"temperature_c": knots_c.tolist(), "values": table_v} if len(knots_c) > 1 else {"values": table_v[0]}
    correlation_s = np.mean([_correlation_s(trial.time_s, each) for trial, each in zip(trials, errors_v, strict=True)])
    scatter = np.sqrt(
        np.mean(
            [(each / cell.capacity_ah - 1) ** 2 for each in implied_capacities_ah(trials, cell.coulombic_efficiency)]
            or [0]
        )
    )
    return ModelError.parse(
        {
            "voltage_v": {"soc": _SOC_KNOTS.tolist(), **table},
            "correlation_s": round(float(correlation_s)),
            "capacity_share": round(min(max(float(scatter), _LEAST_CAPACITY_SHARE), 1.0), 4),
        }
    )


def _correlation_s(time_s: Floats, error_v: Floats) -> float:
    """The area under the error's autocorrelation, up to where that first reaches zero."""
    from scipy.signal import correlate

    known = np.isfinite(error_v)
    even_s, step_s = np.linspace(time_s[0], time_s[-1], len(time_s), retstep=True)
    even_v = np.interp(even_s, time_s[known], error_v[known])
    correlation = correlate(even_v, even_v, method="fft")[len(even_v) - 1 :]
    lasting = correlation[1 : np.argmax(np.r_[correlation, 0] <= 0)]
    return float(step_s * lasting.sum() / correlation[0]) if correlation[0] > 0 else 0.0
