"""Scores an estimate against a reference, a block at a time, so that a long run needs no memory."""

import math

import numpy as np

from cells.support.arrays import Floats


class Scorer:
    def __init__(self) -> None:
        self._count = 0
        self._squares = self._magnitudes = self._worst = 0.0

    def add(self, soc: Floats, soc_ref: Floats) -> None:
        """Both are (samples, cells). Samples with no estimate or no reference are left out."""
        error = np.abs(soc - soc_ref)
        error = error[np.isfinite(error)]
        self._count += error.size
        self._squares += float(error @ error)
        self._magnitudes += float(error.sum())
        self._worst = max(self._worst, float(error.max(initial=0.0)))

    def scores(self) -> dict[str, float]:
        """In SOC points, over all samples and cells. Empty without a reference."""
        if not self._count:
            return {}
        return {
            "rmse_pct": 100 * math.sqrt(self._squares / self._count),
            "mae_pct": 100 * self._magnitudes / self._count,
            "max_pct": 100 * self._worst,
        }
