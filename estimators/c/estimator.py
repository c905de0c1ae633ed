"""The base of strategies whose work is done in C."""

import base64
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from estimators import inputs
from estimators.base import FIELDS, Estimate, Estimator, require_same_arrays
from estimators.c.build import Program, build
from estimators.c.routine import Routine
from estimators.c_arguments import fill_arguments

TIMEOUT_S = 2.0  # for one call of code that is not trusted, unless its tuning has a timeout_s


class CEstimator(Estimator):
    """A subclass writes `_program`. As for `update`, the current that flowed during `dt_s` is the previous call's.

    Attributes:
        trusted: Whether the code runs in this process. If not, it has its own, where it may crash or hang.
        takes_nan: Whether a missing current or temperature reaches the C as NaN. If not, the last one is repeated.
        code: A digest of the program.
    """

    trusted: ClassVar[bool] = False
    takes_nan: ClassVar[bool] = False

    def __init__(self, cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any) -> None:
        super().__init__(cell, n_cells, initial_soc, **tuning)
        program = self._program()
        self.code, self._name, self._library = program.digest(), program.name, build(program)
        self._waiting = np.isnan(self.soc)  # for a first voltage, having had no guess
        self._routine = self._new_routine(self.soc)

    @abstractmethod
    def _program(self) -> Program:
        """The code. It is asked for once `self.cell` and `self.tuning` are set."""

    def update(self, dt_s: float, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Estimate:
        return self.step(dt_s, current_a, voltage_v, temperature_c)

    def run(self, time_s: Any, current_a: Any, voltage_v: Any, temperature_c: Any = None) -> Estimate:
        if len(inputs.intervals_s(time_s)):  # so that a failure is named by the log's own time
            self._routine.time_s = float(np.asarray(time_s)[0])
        return super().run(time_s, current_a, voltage_v, temperature_c)

    def number_cells(self, numbers: Sequence[int]) -> None:
        """For messages, where these are only some of a pack's cells."""
        self._routine.cell_numbers = numbers

    def close(self) -> None:
        """End its process now, rather than when it is collected. `state` still works."""
        self._routine.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_routine": self._routine.states()}

    def __setstate__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)
        self._routine = self._new_routine(np.full(self.n_cells, math.nan))
        self._routine.restore(values["_routine"])

    def _new_routine(self, guesses: Floats) -> Routine:
        timeout_s = None if self.trusted else getattr(self.tuning, "timeout_s", TIMEOUT_S)
        return Routine(self._name, self._library, guesses, timeout_s)

    def _changing_attributes(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("soc", "previous_current_a", "_memory", "_waiting", "code")}
        return {**own, "states": base64.b64encode(self._routine.states()).decode()}

    def _take(self, values: Mapping[str, Any]) -> None:
        if values.get("code") != self.code:
            raise InputError(f"the saved state is of other code than {self._name} now has.")
        try:
            states = base64.b64decode(values["states"], validate=True)
        except (LookupError, TypeError, ValueError):
            raise InputError("the saved state is damaged.") from None
        if len(states) != (size := self._routine.size * self.n_cells):
            raise InputError(f"the saved state has {len(states)} bytes, and {self._name} needs {size}.")
        arrays = {name: getattr(self, name) for name in ("soc", "previous_current_a", "_memory", "_waiting")}
        require_same_arrays(values, arrays)
        self._routine.restore(states)
        vars(self).update({name: values[name] for name in arrays})

    def _process(self, dt_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> Floats:
        block = np.full((FIELDS + len(self.tracks), len(dt_s), self.n_cells), math.nan)
        if not len(dt_s):
            return block
        arguments, memory = np.empty((len(dt_s), self.n_cells, 4), np.float32), self._memory.copy()
        fill_arguments(self._bounds, memory, not self.takes_nan, dt_s, current_a, voltage_v, temperature_c, arguments)
        outputs = self._routine.run(arguments)
        with np.errstate(invalid="ignore"):  # memory that was never set may hold a signalling NaN
            block[:2] = outputs.transpose(2, 0, 1)
        if self._waiting.any():
            waiting = self._waiting & np.logical_and.accumulate(np.isnan(arguments[..., 2]), axis=0)
            block[:, waiting], self._waiting = math.nan, waiting[-1].copy()
        self.soc, self._memory, self.previous_current_a = block[0, -1].copy(), memory, memory[:, 0].copy()
        return block
