"""A built estimator with a state for each cell. It says in words where the C failed."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cells.support.arrays import Floats
from cells.support.errors import InputError
from estimators.c import host
from estimators.c.build import build_driver
from estimators.c.child import ChildHost, StoppedError

Singles = NDArray[np.float32]
_FAILURES = (StoppedError, host.OverrunError)


class CodeError(InputError):
    """The C crashed, hung or wrote outside its state."""


class Routine:
    """With a `timeout_s`, the C runs in a process of its own. With None, it runs in this one.

    Attributes:
        cell_numbers: What messages call the cells.
        time_s: The last sample's time, for messages.
    """

    def __init__(self, name: str, library: Path, guesses: Floats, timeout_s: float | None) -> None:
        self.name, self.time_s, self._samples, self._failure = name, 0.0, 0, ""
        self.cell_numbers: Sequence[int] = range(1, len(guesses) + 1)
        arguments = str(library), str(build_driver() or ""), len(guesses)
        self._host: host.Host | ChildHost
        try:
            if timeout_s is None:
                self._progress = memoryview(progress := bytearray(host.PROGRESS.size))
                self._host = host.Host(*arguments, progress)
            else:
                self._host = ChildHost(*arguments, timeout_s)
                self._progress = memoryview(self._host.progress)
                self._host.open()
            self._host.start(guesses.astype(np.float32).tobytes())
        except host.RefusedError as error:
            raise InputError(f"{name} {error}") from None
        except OSError as error:
            raise InputError(f"cannot start a process for {name}: {error.strerror}.") from None
        except _FAILURES as error:
            stage, cell = host.PROGRESS.unpack(self._progress)
            if stage == host.INITIALISING:
                raise self._failed("soc_init", error, f", given initial_soc={guesses[cell]:g}") from None
            what = {host.OUTSIDE: "its process", host.LOADING: "loading it"}.get(stage, "soc_state_size")
            raise self._failed(what, error, "") from None
        self.size = self._host.size

    def run(self, inputs: Singles) -> Singles:
        """Takes (sample, cell, argument of soc_step), and returns (sample, cell, SOC or its standard deviation)."""
        self._require_sound()
        try:
            outputs = self._host.run(inputs.tobytes())
        except _FAILURES as error:
            stage, call = host.PROGRESS.unpack(self._progress)
            if stage == host.OUTSIDE:
                raise self._failed("its process", error, f" between calls, near step {self._samples}") from None
            sample, cell = divmod(min(max(call, 0), inputs[..., 0].size - 1), inputs.shape[1])
            names = "dt_s", "current_a", "voltage_v", "temperature_c"
            given = ", ".join(f"{name}={value:g}" for name, value in zip(names, inputs[sample, cell], strict=True))
            time_s = self.time_s + inputs[: sample + 1, 0, 0].sum(dtype=float)
            where = f" at step {self._samples + sample} ({round(time_s, 3):.13g} s) of cell {self.cell_numbers[cell]}"
            raise self._failed("soc_step", error, f"{where}, given {given}") from None
        self._samples += len(inputs)
        self.time_s += float(inputs[0, 0, 0] if len(inputs) == 1 else inputs[:, 0, 0].sum(dtype=float))
        return np.frombuffer(outputs, np.float32).reshape(len(inputs), -1, 2)

    def states(self) -> bytes:
        """Every cell's, one after another."""
        try:
            offset = self._host.find_pointer()
        except StoppedError as error:
            raise self._failed("its process", error, "") from None
        if offset >= 0:
            raise InputError(
                f"the state of {self.name} holds a pointer at byte {offset}, which would mean nothing after a restart, "
                "so it cannot be saved. Keep an index in its place."
            )
        return self._host.states()

    def restore(self, states: bytes) -> None:
        self._require_sound()
        try:
            self._host.restore(states)
        except StoppedError as error:
            raise self._failed("its process", error, "") from None

    def close(self) -> None:
        if isinstance(self._host, ChildHost):
            self._host.close()

    def _require_sound(self) -> None:
        if self._failure:
            raise CodeError(self._failure)

    def _failed(self, function: str, error: Exception, where: str) -> CodeError:
        overrun = isinstance(error, host.OverrunError)
        how = f"wrote outside the {self._host.size} bytes that soc_state_size asks for" if overrun else error
        self._failure = f"{self.name}: {function} {how}{where}."
        return CodeError(self._failure)
