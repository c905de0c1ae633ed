"""The estimator that a path to a user's C stands for."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from cells import Cell
from cells.support.settings import Seconds
from estimators.base import Estimator
from estimators.c.build import Program
from estimators.c.estimator import TIMEOUT_S, CEstimator
from estimators.c.routine import CodeError

_MOST_COUPLING = 0.01  # of SOC. The test kit allows none, but a shared random generator need not stop a run
_coupling_by_code: dict[str, float] = {}


class CFile(CEstimator):
    """A `.c` file or a shared library. Each instance has a process, so only its own cells share the code's globals."""

    class Tuning(Estimator.Tuning):
        timeout_s: Seconds = Field(default=TIMEOUT_S, gt=0)  # a call that takes longer has hung

    def __init__(self, path: Path, /, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        self._path = path
        super().__init__(cell, n_cells, initial_soc, **tuning)
        if self.n_cells == 1:
            return
        if self.code not in _coupling_by_code:
            _coupling_by_code[self.code] = self._coupling()
        if (coupling := _coupling_by_code[self.code]) > _MOST_COUPLING:
            self.close()
            raise CodeError(
                f"{path} cannot follow {n_cells} cells: in a trial, one cell's SOC moved by {100 * coupling:.1f} "
                "points with its neighbour's readings. Move its global and static variables into the state."
            )

    def _program(self) -> Program:
        return Program(str(self._path), path=self._path)

    def _coupling(self) -> float:
        """How far two unlike cells' estimates are from what each gets alone, over ten made-up minutes."""
        time_s, guesses = np.arange(0.0, 600, 2), np.array([0.8, 0.3])
        arguments = np.empty((len(time_s), 2, 4), np.float32)
        for index, (rate_c, heat_c) in enumerate([(1.0, 25.0), (-0.5, 15.0)]):
            current_a, temperature_c = rate_c * self.cell.capacity_ah * (time_s >= 20), np.full(len(time_s), heat_c)
            voltage_v = self.cell.ocv_v(guesses[index] - np.cumsum(current_a) * 2 / 3600 / self.cell.capacity_ah)
            voltage_v -= current_a * self.cell.resistance_ohm()
            arguments[:, index] = np.column_stack([np.diff(time_s, prepend=0.0), current_a, voltage_v, temperature_c])
        try:
            together, *alone = (
                self._new_routine(guesses[own]).run(arguments[:, own])[..., 0] for own in ([0, 1], [0], [1])
            )
        except CodeError:  # it is for a real sample to show that
            return 0.0
        with np.errstate(invalid="ignore", over="ignore"):
            return float(np.nan_to_num(np.abs(together - np.hstack(alone))).max())
