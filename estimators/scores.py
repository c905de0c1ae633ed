"""Scores an estimate against a reference, a block at a time, so that a long run needs no memory."""

import math

import numpy as np

from cells.support.arrays import Floats


class Scorer:
    def __init__(self) -> None:
        self._count = 0
        self._squares = self._magnitudes = self._worst = 0.0
        self._voltages, self._voltage_squares = 0, 0.0

    def add_voltage(self, expected_v: Floats, measured_v: Floats) -> None:
        error_v = (expected_v - measured_v).ravel()
        error_v = error_v[np.isfinite(error_v)]
        self._voltages += error_v.size
        self._voltage_squares += float(error_v @ error_v)

    def add(self, soc: Floats, soc_ref: Floats) -> None:
        """Both are (samples, cells). Samples with no estimate or no reference are left out."""
        error = np.abs(soc - soc_ref)
        error = error[np.isfinite(error)]
        self._count += error.size
        self._squares += float(error @ error)
        self._magnitudes += float(error.sum())
        self._worst = max(self._worst, float(error.max(initial=0.0)))

    def scores(self) -> dict[str, float]:
        """In SOC points, over all samples and cells. Without a reference, only the voltage error."""
        scores = {"voltage_rmse_mv": 1e3 * math.sqrt(self._voltage_squares / self._voltages)} if self._voltages else {}
        if not self._count:
            return scores
        return {
            "rmse_pct": 100 * math.sqrt(self._squares / self._count),
            "mae_pct": 100 * self._magnitudes / self._count,
            "max_pct": 100 * self._worst,
            **scores,
        }
