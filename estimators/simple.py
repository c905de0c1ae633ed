"""The two baselines: charge alone, and voltage alone. Neither has an uncertainty."""

import numpy as np

from estimators.compiled import CompiledEstimator
from estimators.kernels.open_loop import OpenLoop


class CoulombCounter(CompiledEstimator):
    """Counts charge from the first guess. It keeps that guess's error, and drifts with the current sensor."""

    _saved = ("states",)
    _trusts_voltage = False

    def _new_filter(self) -> OpenLoop:
        shape = self.n_cells, len(self._model.state_scale)
        return OpenLoop(np.zeros(shape), np.zeros(shape), np.zeros(shape), self._trusts_voltage)


class OcvLookup(CoulombCounter):
    """Reads SOC off the OCV curve, after the ohmic drop. Right at rest, and wrong under load."""

    _trusts_voltage = True
