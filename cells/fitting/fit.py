"""The whole fit, from lab tests to a cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cells.cell import Cell
from cells.circuit import Circuit
from cells.fitting import residuals
from cells.fitting.circuit_fit import CircuitFit
from cells.fitting.datasheet import Datasheet
from cells.fitting.lab_test import LabTest, Trial, temperature_groups
from cells.fitting.particle_fit import fit_particles
from cells.fitting.pulse_test import read_pulse_test
from cells.fitting.simple_circuits import fit_arx, fit_hysteresis
from cells.fitting.slow_test import SlowTest, read_slow_test
from cells.fitting.soc_scale import settle_capacity_ah, settle_efficiency, with_soc
from cells.particles import Particles
from cells.support.arrays import Floats
from cells.support.errors import InputError, unknown
from cells.support.files import PathLike

MODELS = ("ecm", "arx", "hysteresis", "spm")
MOST_RC_PAIRS = 5
_POOR_FIT_V = 0.05


@dataclass(frozen=True)
class TestError:
    """The fitted cell's voltage error on one of the dynamic tests."""

    name: str
    start_soc: float
    rms_v: float
    max_v: float
    left_out_rms_v: float  # with the tables fitted without it; NaN for the models that have no tables
    test: Trial = field(repr=False)
    error_v: Floats = field(repr=False)  # measured less modelled
    left_out_error_v: Floats = field(repr=False)


@dataclass(frozen=True)
class Fit:
    """What `cells.fit` found.

    Attributes:
        cell: The fitted cell. `cell.save` writes its file.
        errors: For each dynamic test, its `name` and `start_soc`, the voltage errors `rms_v` and `max_v`, and
            `left_out_rms_v` with the tables fitted without that test.
        warnings: Reasons not to trust the fit.
    """

    cell: Cell
    errors: tuple[TestError, ...]
    warnings: tuple[str, ...]


def fit(
    ocv: Sequence[LabTest],
    dynamic: Sequence[LabTest],
    *,
    model: str = "ecm",
    name: str = "fitted",
    rc_pairs: int = 3,
    hysteresis: bool = True,
    start_soc: float | None = None,
    datasheet: PathLike | None = None,
    window_s: tuple[float, float] | None = None,
    start_cell: Cell | None = None,
) -> Fit:
    """Fit a cell model to lab tests of one cell. `Log.lab_test` makes such a test from a file.

    Args:
        ocv: Slow discharges and charges. With none, a dynamic test must be a pulse test with rests from full to empty.
        dynamic: Drive cycles or pulse tests, at least one.
        model: `ecm`, `arx`, `hysteresis` or `spm`.
        name: The new cell's.
        rc_pairs: From 0 to 5, for `ecm`.
        hysteresis: Whether `ecm` has a hysteresis state.
        start_soc: Where the dynamic tests without a `soc_ref` start, as a fraction. Left out, their voltage says.
        datasheet: A file with the cell's limits. Without it they are inferred from the tests, and arm no bench.
        window_s: The part of each dynamic test to fit, in seconds from its start.
        start_cell: The cell that `spm` starts from. No other model takes one.

    Returns:
        The cell, its errors on each test, and any warnings.

    Raises:
        InputError: An argument cannot be used, or the tests do not hold what the model needs.
    """
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if (model == "spm") != (start_cell is not None):
        raise InputError(
            "the model spm, and only that, is fitted from a starting cell (--start-cell), such as lfp-spm."
        )
    if not dynamic:
        raise InputError("a fit needs at least one dynamic test (--dynamic): a drive cycle or a pulse test.")
    if not 0 <= rc_pairs <= MOST_RC_PAIRS:
        raise InputError(f"a fit takes 0 to {MOST_RC_PAIRS} RC pairs, not {rc_pairs}.")
    sheet = Datasheet.read(datasheet) if datasheet else Datasheet()
    slow_trials, trials = [Trial.of(test) for test in ocv], [Trial.of(test) for test in dynamic]
    slow_tests = [read_slow_test(trial) for trial in slow_trials] or [read_pulse_test(trials)]
    slow = min(slow_tests, key=lambda test: abs(test.temperature_c - 25))
    for trial in trials:
        _check_dynamic(trial, slow)
    limits = sheet.complete_limits(slow_trials, trials)

    slow = replace(slow, coulombic_efficiency=settle_efficiency(slow, trials))
    capacity_ah = settle_capacity_ah(slow, trials)
    unanchored = [start_soc is None and np.isnan(trial.soc).all() for trial in trials]
    trials = [with_soc(trial, slow, capacity_ah, start_soc) for trial in trials]
    cautions = [
        f"{trial.name} has no soc_ref. Its start, {trial.soc[0]:.0%}, was read from its voltage and may be several "
        "points off. If you know the start, give it (--start-soc)."
        for trial, guessed in zip(trials, unanchored, strict=True)
        if guessed and trial.soc[0] < 0.99
    ]
    trials = [trial.within(*window_s) for trial in trials] if window_s else trials
    folds = residuals.folds(trials)
    partial: list[Circuit] = []
    if start_cell:
        fitted: Circuit | Particles = fit_particles(start_cell, slow, trials, capacity_ah)
    elif model == "ecm":
        # Without a charge branch, hysteresis cannot be told from the OCV.
        found = CircuitFit(slow, folds, capacity_ah, rc_pairs, hysteresis and slow.charge is not None)
        fitted, partial = found.circuit(), [found.circuit(without=fold) for fold in range(sum(map(len, folds)))]
    else:
        fitted = fit_arx(slow, trials) if model == "arx" else fit_hysteresis(slow, trials, capacity_ah)
    cell = Cell.parse(
        {
            "name": sheet.name or name,
            "description": sheet.description,
            "credit": sheet.credit,
            "capacity_ah": float(f"{capacity_ah:.5g}"),
            "coulombic_efficiency": round(slow.coulombic_efficiency, 4),
            "limits": limits,
            "thermal": sheet.thermal,
            "spm" if start_cell else "circuit": fitted,
        }
    )
    errors_v = [residuals.open_loop_error_v(cell, trial) for trial in trials]
    left_out_v = residuals.left_out_errors_v(cell, partial, folds) if partial else errors_v
    errors = tuple(
        _test_error(trial, error_v, unseen_v if partial else error_v * np.nan)
        for trial, error_v, unseen_v in zip(trials, errors_v, left_out_v, strict=True)
    )
    cell = cell.model_copy(update={"model_error": residuals.summarise(cell, trials, left_out_v)})
    return Fit(cell, errors, (*cautions, *_warnings(slow, len(ocv), trials, errors)))


def _test_error(trial: Trial, error_v: Floats, left_out_v: Floats) -> TestError:
    known = np.isfinite(error_v)
    rms_v, left_out_rms_v = (float(np.sqrt(np.mean(each[known] ** 2))) for each in (error_v, left_out_v))
    most_v = float(np.abs(error_v[known]).max())
    return TestError(trial.name, float(trial.soc[0]), rms_v, most_v, left_out_rms_v, trial, error_v, left_out_v)


def _check_dynamic(trial: Trial, slow: SlowTest) -> None:
    low_v, high_v = np.nanmin(slow.discharge.voltage_v), np.nanmax(slow.discharge.voltage_v)
    typical_v = np.nanmedian(trial.voltage_v)
    if not low_v < typical_v < high_v + 0.1:
        raise InputError(
            f"{trial.name} runs at about {typical_v:.3g} V, but {slow.discharge.name} spans {low_v:.3g} to "
            f"{high_v:.3g} V. Both must be of the same cell."
        )
    if np.ptp(trial.current_a) < slow.capacity_ah / 5:
        raise InputError(
            f"{trial.name}: the current varies by only {np.ptp(trial.current_a):.2g} A, which shows no resistance. "
            "A dynamic test needs pulses or a drive cycle of C/5 or more."
        )


def _warnings(slow: SlowTest, slow_tests: int, trials: Sequence[Trial], errors: Sequence[TestError]) -> Iterator[str]:
    if slow_tests > 1:
        yield f"Of the slow tests, only {slow.discharge.name}, the nearest to 25 °C, shapes the OCV curve."
    if not slow_tests:
        yield f"With no slow test, capacity and OCV come from the rests of {slow.discharge.name}, with no hysteresis."
    elif slow.charge is None:
        yield f"{slow.discharge.name} has no full slow charge, so the OCV is the discharge branch, with no hysteresis."
    if len(temperatures_c := temperature_groups(trials)) == 1:
        yield f"The dynamic tests were all near {temperatures_c[0]:.0f} °C, so the resistances hold only there."
    elif temperatures_c[0] > 5 or temperatures_c[-1] < 35:
        yield f"The dynamic tests cover {temperatures_c[0]:.0f} to {temperatures_c[-1]:.0f} °C. Beyond is a guess."
    if max(np.max(np.maximum.accumulate(trial.soc[::-1])[::-1] - trial.soc) for trial in trials) < 0.1:
        yield "No dynamic test has a sustained charge, so the model takes charging to mirror discharging."
    lowest, highest = min(trial.soc.min() for trial in trials), max(trial.soc.max() for trial in trials)
    if lowest > 0.2 or highest < 0.9:
        yield f"The dynamic tests cover only {lowest:.0%} to {highest:.0%} SOC. Beyond it the resistances are a guess."
    for error in errors:
        if error.rms_v > _POOR_FIT_V:
            yield f"The model follows {error.name} poorly, at {1e3 * error.rms_v:.0f} mV RMS."
