"""Measures how far the fitted model is from its tests."""

from collections.abc import Sequence

import numpy as np

from cells.cell import Cell, ModelError
from cells.fitting.lab_test import Trial
from cells.support.arrays import Floats

_SOC_KNOTS = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1])
_LEAST_ERROR_V = 0.001


def open_loop_error_v(cell: Cell, trial: Trial) -> Floats:
    """Measured voltage less the model's, when the model is given the test's start and then only its current."""
    from cells.kernels.solve import simulate

    model = cell.compile()
    start = np.zeros(len(model.state_scale))
    start[0] = trial.soc[0]
    if cell.circuit and cell.circuit.hysteresis:
        start[-1] = trial.first_hysteresis
    return trial.voltage_v - simulate(model, start, trial.time_s, trial.current_a, trial.temperature_c)[1]


def summarise(trials: Sequence[Trial], errors_v: Sequence[Floats]) -> ModelError:
    soc, error_v = np.concatenate([trial.soc for trial in trials]), np.concatenate(errors_v)
    soc, error_v = soc[np.isfinite(error_v)], error_v[np.isfinite(error_v)]
    overall_v2 = float(np.mean(error_v**2))
    by_soc_v = []
    for unit in np.eye(len(_SOC_KNOTS)):
        nearness = np.interp(soc, _SOC_KNOTS, unit)
        # Where no test went, the model is a guess: a few samples at three times the overall error say so.
        variance_v2 = (nearness @ error_v**2 + 10 * 9 * overall_v2) / (nearness.sum() + 10)
        by_soc_v.append(round(max(float(np.sqrt(variance_v2)), _LEAST_ERROR_V), 4))
    correlation_s = np.mean([_correlation_s(trial.time_s, each) for trial, each in zip(trials, errors_v, strict=True)])
    return ModelError.parse(
        {"voltage_v": {"soc": _SOC_KNOTS.tolist(), "values": by_soc_v}, "correlation_s": round(float(correlation_s))}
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
