"""The whole fit, from lab tests to a cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cells.cell import Cell
from cells.circuit import Circuit
from cells.fitting import residuals
from cells.fitting.circuit_fit import CircuitFit, temperature_groups
from cells.fitting.datasheet import Datasheet
from cells.fitting.lab_test import LabTest, Trial
from cells.fitting.particle_fit import fit_particles
from cells.fitting.simple_circuits import fit_arx, fit_hysteresis
from cells.fitting.slow_test import SlowTest, read_slow_test
from cells.fitting.soc_scale import settle_capacity_ah, with_soc
from cells.particles import Particles
from cells.support.errors import InputError, unknown
from cells.support.files import PathLike

MODELS = ("ecm", "arx", "hysteresis", "spm")
MOST_RC_PAIRS = 5
_POOR_FIT_V = 0.05


@dataclass(frozen=True)
class TestError:
    """The fitted cell's voltage error on one of the tests that it was fitted to."""

    name: str
    start_soc: float
    rms_v: float
    max_v: float


@dataclass(frozen=True)
class Fit:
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
    """Fit a model, one of `MODELS`, to slow OCV tests and dynamic tests of one cell.

    `start_soc` is where the dynamic tests without a soc_ref start. Left out, it is found from their voltage.
    `window_s` is the part of each dynamic test to fit, from its start. The model `spm` needs a `start_cell`.
    """
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if (model == "spm") != (start_cell is not None):
        raise InputError(
            "the model spm, and only that, is fitted from a starting cell (--start-cell), such as lfp-spm."
        )
    if not ocv or not dynamic:
        raise InputError("a fit needs a slow OCV test and at least one dynamic test.")
    if not 0 <= rc_pairs <= MOST_RC_PAIRS:
        raise InputError(f"a fit takes 0 to {MOST_RC_PAIRS} RC pairs, not {rc_pairs}.")
    sheet = Datasheet.read(datasheet) if datasheet else Datasheet()
    slow_trials, trials = [Trial.of(test) for test in ocv], [Trial.of(test) for test in dynamic]
    slow = min(map(read_slow_test, slow_trials), key=lambda test: abs(test.temperature_c - 25))
    for trial in trials:
        _check_dynamic(trial, slow)
    limits = sheet.complete_limits(slow_trials, trials)

    capacity_ah = settle_capacity_ah(slow, trials)
    unanchored = [start_soc is None and np.isnan(trial.soc).all() for trial in trials]
    trials = [with_soc(trial, slow, capacity_ah, start_soc) for trial in trials]
    doubts = [
        f"{trial.name} has no soc_ref. Its start, {trial.soc[0]:.0%}, was read from its voltage and may be several "
        "points off. If you know the start, give it (--start-soc)."
        for trial, guessed in zip(trials, unanchored, strict=True)
        if guessed and trial.soc[0] < 0.99
    ]
    trials = [trial.within(*window_s) for trial in trials] if window_s else trials
    if start_cell:
        fitted: Circuit | Particles = fit_particles(start_cell, slow, trials, capacity_ah)
    elif model == "ecm":
        # Without a charge branch, hysteresis cannot be told from the OCV.
        fitted = CircuitFit(slow, trials, capacity_ah).run(rc_pairs, hysteresis and slow.charge is not None)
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
    errors = tuple(
        TestError(trial.name, float(trial.soc[0]), float(np.sqrt(np.nanmean(each**2))), float(np.nanmax(np.abs(each))))
        for trial, each in zip(trials, errors_v, strict=True)
    )
    cell = cell.model_copy(update={"model_error": residuals.summarise(trials, errors_v)})
    return Fit(cell, errors, (*doubts, *_warnings(slow, len(ocv), trials, errors)))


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
        yield f"The OCV curve is that of {slow.discharge.name}, the slow test nearest 25 °C, at every temperature."
    if slow.charge is None:
        yield f"{slow.discharge.name} has no full slow charge, so the OCV is the discharge branch, with no hysteresis."
    if len(temperatures_c := temperature_groups(trials)) == 1:
        yield f"The dynamic tests were all near {temperatures_c[0]:.0f} °C, so the resistances hold only there."
    lowest, highest = min(trial.soc.min() for trial in trials), max(trial.soc.max() for trial in trials)
    if lowest > 0.2 or highest < 0.9:
        yield f"The dynamic tests cover only {lowest:.0%} to {highest:.0%} SOC. Beyond it the resistances are a guess."
    for error in errors:
        if error.rms_v > _POOR_FIT_V:
            yield f"The model follows {error.name} poorly, at {1e3 * error.rms_v:.0f} mV RMS."
