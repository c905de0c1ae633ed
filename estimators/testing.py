"""The contract that every strategy should keep, as tests to inherit."""

import functools
import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import pytest

import cells
from cells.support.arrays import Floats
from cells.support.errors import InputError, unknown
from cells.support.files import PathLike
from estimators.base import Estimate, Estimator
from estimators.c.paths import beside, is_c_path
from estimators.registry import create

__all__ = ["Contract"]

_START_SOC, _WRONG_SOC = 0.8, 0.55
_SHORT = 300  # samples, for the tests of sameness

Kit = TypeVar("Kit", bound=type)


@dataclass(frozen=True)
class _Log:
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats

    @property
    def readings(self) -> tuple[Floats, ...]:
        return self.time_s, self.current_a, self.voltage_v, self.temperature_c


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        pytest.fail(otherwise, pytrace=False)


def _require_sane(trace: Estimate) -> None:
    for wrong, what in (
        (~np.isfinite(trace.soc), "soc is not finite"),
        ((trace.soc < 0) | (trace.soc > 1), "soc leaves 0..1"),
        ((trace.soc_std < 0) | np.isinf(trace.soc_std), "soc_std is negative or infinite"),
        (np.isnan(trace.soc_std) & np.isfinite(trace.soc_std).any(), "soc_std is NaN, where elsewhere it is a number"),
    ):
        _require(not wrong.any(), f"{what}, first at sample {wrong.any(axis=1).argmax()}")


def _require_same(one: Any, other: Any, otherwise: str) -> None:
    _require(np.allclose(one, other, rtol=0, atol=1e-9, equal_nan=True), otherwise)


def _both(estimate: Estimate) -> Floats:
    return np.array([estimate.soc, estimate.soc_std])


def _failing_plainly(kit: Kit) -> Kit:
    """For an error in C, Python's traceback would only bury the message."""

    def plain(test: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(test)
        def call(self: Any, *arguments: Any, **keywords: Any) -> None:
            try:
                test(self, *arguments, **keywords)
            except InputError as error:
                if not is_c_path(getattr(self, "strategy", None)):
                    raise
                raise pytest.fail.Exception(str(error), pytrace=False) from None

        return call

    for name, test in list(vars(kit).items()):
        if name.startswith("test_"):
            setattr(kit, name, plain(test))
    return kit


@_failing_plainly
class Contract:
    """Tests that every estimator should pass. Subclass this under a name that pytest collects, and set `strategy`.

    The logs are of the simulated cell, with noise. Passing shows that a strategy is sound, not that it is accurate on
    a real cell.

    Attributes:
        strategy: The estimator's class or name, or the path of its C, which is first looked for beside the test's file.
        cell: The cell to test it on: a `Cell`, a bundled name or a path.
        tuning: Its tuning values.
        tolerance: The SOC error allowed, as a fraction.
        does_not_apply: Tests to skip, with the reason for each: `"convergence"`, or `"accuracy under load"`.
    """

    strategy: ClassVar[PathLike | type[Estimator]]
    cell: ClassVar[PathLike | cells.Cell] = "nca-18650"
    tuning: ClassVar[Mapping[str, Any]] = {}
    tolerance: ClassVar[float] = 0.03
    does_not_apply: ClassVar[Mapping[str, str]] = {}

    def test_it_converges_from_a_wrong_start(self) -> None:
        self._skip_if_declared("convergence")
        log = self._drive()
        for guess in (_WRONG_SOC, 1.0):
            self._require_right_at_the_end(log, self._create(guess).run(*log.readings))

    def test_it_is_accurate_under_load(self) -> None:
        self._skip_if_declared("accuracy under load")
        log = self._drive()
        error = (self._create(_START_SOC).run(*log.readings).soc[:, 0] - log.soc)[log.current_a != 0]
        rms = np.sqrt(np.mean(error**2))
        _require(rms <= self.tolerance, f"from the right start, it is {100 * rms:.1f} points RMS off under load")

    def test_it_starts_from_the_first_voltage_without_a_guess(self) -> None:
        log = self._drive()
        soc = self._create(None).run(*(values[:10] for values in log.readings)).soc[-1, 0]
        _require(abs(soc - _START_SOC) <= self.tolerance, f"it puts a cell that rests at {_START_SOC} at {soc:.3f}")

    @pytest.mark.parametrize(("start", "rate_c"), [(0.97, -0.5), (0.03, 0.5)], ids=["past full", "past empty"])
    def test_it_stays_finite_and_within_0_and_1(self, start: float, rate_c: float) -> None:
        log = self._simulate(np.arange(400.0), np.full(400, rate_c), start)
        for guess in (0.0, start, 1.0):
            _require_sane(self._create(guess).run(*log.readings))

    def test_step_equals_run(self) -> None:
        readings = [values[:_SHORT] for values in self._with_holes(self._uneven_drive()).readings]
        whole, estimator = self._create(_WRONG_SOC).run(*readings), self._create(_WRONG_SOC)
        readings[0] = np.diff(readings[0], prepend=0.0)
        steps = [_both(estimator.step(*sample)) for sample in zip(*readings, strict=True)]
        _require_same(np.stack(steps, axis=1), _both(whole), "step and run give different estimates")

    def test_cells_do_not_affect_each_other(self) -> None:
        log = self._drive()
        time_s, own_a, own_v, own_c = (values[:_SHORT] for values in log.readings)
        # Beside it are a cell with other readings, and one with no voltage at all.
        pairs = (own_a, -own_a, own_a), (own_v, own_v - 0.1, own_v * np.nan), (own_c, own_c - 10, own_c)
        guesses = [_WRONG_SOC, 0.3, 0.9]
        together = self._create(guesses, n_cells=3).run(time_s, *map(np.column_stack, pairs))
        # In C the cells take turns, so what one leaves in a global may show in only one of the others.
        for cell in range(3 if is_c_path(self.strategy) else 1):
            alone = self._create(guesses[cell]).run(time_s, *(values[cell] for values in pairs))
            fault = f"a cell's estimate changes with its neighbours{self._hint()}"
            _require_same(_both(together)[..., cell], _both(alone)[..., 0], fault)

    def test_it_survives_uneven_and_zero_time_steps(self) -> None:
        self._require_survival(self._uneven_drive())

    def test_it_survives_long_gaps(self) -> None:
        log = self._drive()
        gaps_s = np.zeros(len(log.time_s))
        gaps_s[[10, -600]] = 30 * 86400, 86400  # both at rest
        self._require_survival(self._simulate(log.time_s + np.cumsum(gaps_s), log.current_a / self._cell().capacity_ah))

    def test_it_survives_missing_readings(self) -> None:
        self._require_survival(self._with_holes(self._drive()))

    def test_it_survives_outliers(self) -> None:
        log = self._drive()
        log.voltage_v[100:900:100] += [0.5, -0.5, -3.0, 1e6, -1e300, np.inf, 0.2, -0.2]
        log.current_a[[950, 1000, 1050]] = 5 * self._cell().capacity_ah, 1e9, -np.inf
        log.temperature_c[[1100, 1150]] = -273.15, 120.0
        self._require_survival(log)

    def test_its_state_saves_and_restores(self) -> None:
        readings, first = [values[:_SHORT] for values in self._drive().readings], self._create(_WRONG_SOC)
        first.run(*(values[: _SHORT // 2] for values in readings))
        second = self._create(None)
        second.restore(json.loads(json.dumps(first.state(), allow_nan=False)))
        rest = [values[_SHORT // 2 :] for values in readings]
        fault = f"after a restore, it goes on differently{self._hint()}"
        _require_same(_both(second.run(*rest)), _both(first.run(*rest)), fault)

    def test_a_seed_repeats(self) -> None:
        readings = [values[:_SHORT] for values in self._drive().readings]
        first, second = (self._create(_WRONG_SOC, seed=7).run(*readings) for _ in range(2))
        _require_same(_both(first), _both(second), "the same seed and readings give different estimates")

    def _cell(self) -> cells.Cell:
        return self.cell if isinstance(self.cell, cells.Cell) else cells.load(self.cell)

    def _create(self, guess: Any, n_cells: int = 1, **tuning: Any) -> Estimator:
        _require(
            hasattr(self, "strategy"), f"set {type(self).__name__}.strategy to a name, a path or an Estimator class"
        )
        owner = next((each for each in type(self).__mro__ if "strategy" in vars(each)), type(self))
        folder = Path(getattr(sys.modules.get(owner.__module__), "__file__", None) or "").parent
        return create(beside(self.strategy, folder), self._cell(), n_cells, guess, **{**self.tuning, **tuning})

    def _hint(self) -> str:
        return ". Move its global and static variables into the state" * is_c_path(self.strategy)

    def _skip_if_declared(self, what: str) -> None:
        for name in self.does_not_apply.keys() - (known := ["convergence", "accuracy under load"]):
            raise unknown("does_not_apply key", name, known)
        if what in self.does_not_apply:
            pytest.skip(f"{what} does not apply: {self.does_not_apply[what]}")

    def _simulate(self, time_s: Floats, rate_c: Floats, start: float = _START_SOC) -> _Log:
        cell = self._cell()
        current_a, temperature_c = rate_c * cell.capacity_ah, np.full(len(time_s), 25.0)
        soc, voltage_v = cell.simulate(time_s, current_a, temperature_c, start)
        return _Log(
            time_s, current_a, voltage_v + np.random.default_rng(1).normal(0, 5e-4, len(soc)), temperature_c, soc
        )

    def _drive(self, time_s: Floats | None = None) -> _Log:
        """A minute's rest, an hour of pulses down to about 25 %, and an hour's rest."""
        time_s = np.r_[0:3660, 3660:7260:3].astype(float) if time_s is None else time_s
        pulses_c = np.r_[0.0, 0.0, np.random.default_rng(0).permutation(np.linspace(-0.9, 2.0, 120)), 0.0]
        return self._simulate(time_s, pulses_c[np.minimum(time_s // 30, 122).astype(int)])

    def _uneven_drive(self) -> _Log:
        time_s = np.cumsum(np.r_[0.0, np.random.default_rng(2).choice([0.0, 1e-6, 0.01, 1.0, 10.0], 3400)])
        return self._drive(time_s)

    def _with_holes(self, log: _Log) -> _Log:
        current_a, voltage_v, temperature_c = (values.copy() for values in log.readings[1:])
        voltage_v[:5] = voltage_v[150:-5:2] = voltage_v[500:1000] = np.nan
        current_a[100:110] = current_a[7::97] = temperature_c[:20] = temperature_c[200:2000] = np.nan
        return replace(log, current_a=current_a, voltage_v=voltage_v, temperature_c=temperature_c)

    def _require_survival(self, log: _Log) -> None:
        trace = self._create(_START_SOC).run(*log.readings)
        _require_sane(trace)
        self._require_right_at_the_end(log, trace)

    def _require_right_at_the_end(self, log: _Log, trace: Estimate) -> None:
        error = trace.soc[-1, 0] - log.soc[-1]
        _require(abs(error) <= self.tolerance, f"after a drive and an hour's rest, it is {100 * error:+.1f} points off")
