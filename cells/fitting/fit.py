"""The whole fit, from a datasheet, logs and lab tests to a cell."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cells.cell import Cell
from cells.circuit import Circuit
from cells.fitting import residuals
from cells.fitting.circuit_fit import CircuitFit
from cells.fitting.datasheet import Datasheet
from cells.fitting.findings import Fit, TestError
from cells.fitting.from_logs import improved
from cells.fitting.lab_test import LabTest, Trial, temperature_groups
from cells.fitting.particle_fit import fit_particles
from cells.fitting.pulse_test import is_pulse_test, read_pulse_test
from cells.fitting.service_log import Recording, ServiceLog, usable_logs
from cells.fitting.simple_circuits import fit_arx, fit_hysteresis
from cells.fitting.slow_test import SlowTest, read_slow_test
from cells.fitting.soc_scale import settle_capacity_ah, settle_efficiency, with_soc
from cells.particles import Particles
from cells.support.errors import InputError, located, unknown
from cells.support.files import PathLike

MODELS = ("ecm", "arx", "hysteresis", "spm")
MOST_RC_PAIRS = 5
_POOR_FIT_V = 0.05


def fit(
    ocv: Sequence[LabTest] = (),
    dynamic: Sequence[LabTest] = (),
    *,
    logs: Sequence[Recording] = (),
    parallel: int | None = None,
    model: str = "ecm",
    name: str = "fitted",
    rc_pairs: int = 3,
    hysteresis: bool = True,
    start_soc: float | None = None,
    datasheet: PathLike | None = None,
    window_s: tuple[float, float] | None = None,
    start_cell: Cell | None = None,
) -> Fit:
    """Make a cell from its datasheet, from ordinary logs, from lab tests, or from a mix of them.

    Lab tests give the first cell if they are enough for one, and otherwise the template of the datasheet's chemistry
    does. The logs then move it. `Log.lab_test` makes a lab test from a file.

    Args:
        ocv: Slow discharges and charges. With none, a dynamic test must be a pulse test with rests from full to empty.
        dynamic: Drive cycles or pulse tests. A cell from lab tests needs at least one.
        logs: Ordinary logs of the cell or of a pack of them, as `hal.read_log` gives. Their `soc_ref` is not used.
        parallel: The cells in each group of the logs' pack. Left out, it is what a log states, or else 1.
        model: `ecm`, `arx`, `hysteresis` or `spm`.
        name: The new cell's.
        rc_pairs: From 0 to 5, for `ecm`.
        hysteresis: Whether `ecm` has a hysteresis state.
        start_soc: Where the dynamic tests without a `soc_ref` start, as a fraction. Left out, their voltage says.
        datasheet: A file with the cell's chemistry, rated capacity and limits. A limit that it leaves out is inferred,
            and arms no bench.
        window_s: The part of each dynamic test to fit, in seconds from its start.
        start_cell: The cell that `spm` starts from. No other model takes one.

    Returns:
        The cell, its errors on each test, how well it is known, and any warnings.

    Raises:
        InputError: An argument cannot be used, the tests do not hold what the model needs, or the logs are of
            another cell.
    """
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if (model == "spm") != (start_cell is not None):
        raise InputError(
            "the model spm, and only that, is fitted from a starting cell (--start-cell), such as lfp-spm."
        )
    if not 0 <= rc_pairs <= MOST_RC_PAIRS:
        raise InputError(f"a fit takes 0 to {MOST_RC_PAIRS} RC pairs, not {rc_pairs}.")
    sheet = Datasheet.read(datasheet) if datasheet else Datasheet()
    if parallel is not None and parallel < 1:
        raise InputError(f"parallel must be 1 or more, not {parallel}.")
    service, left_out = usable_logs(logs, parallel)
    slow_trials, trials = [Trial.of(test) for test in ocv], [Trial.of(test) for test in dynamic]
    if trials and (slow_trials or not sheet.chemistry or is_pulse_test(trials)):
        if logs and start_cell:
            raise InputError("logs (--log) can improve a circuit, but not the model spm.")
        found = _from_lab(
            sheet, slow_trials, trials, model, name, rc_pairs, hysteresis, start_soc, window_s, start_cell
        )
        return improved(replace(found, warnings=(*left_out, *found.warnings)), service) if logs else found
    if not (sheet.chemistry or sheet.capacity_ah):
        raise InputError(
            "a fit needs a datasheet (--datasheet) with the chemistry and capacity_ah, or at least one dynamic test "
            "(--dynamic): a drive cycle or a pulse test."
        )
    if (model, rc_pairs, hysteresis, start_soc, window_s) != ("ecm", 3, True, None, None):
        raise InputError(
            "--model, --rc-pairs, --no-hysteresis, --start-soc and --window are for a full set of lab tests."
        )
    with located(str(datasheet)):
        cell = sheet.cell()
    words = {"name": sheet.name or name, "description": sheet.description or cell.description}
    cell = cell.model_copy(update={**words, "credit": ". ".join(filter(None, [sheet.credit, cell.credit]))})
    return improved(
        Fit(cell, (), left_out, "template"), [*service, *(ServiceLog.of(test, 1) for test in (*ocv, *dynamic))]
    )


def _from_lab(
    sheet: Datasheet,
    slow_trials: Sequence[Trial],
    trials: Sequence[Trial],
    model: str,
    name: str,
    rc_pairs: int,
    hysteresis: bool,
    start_soc: float | None,
    window_s: tuple[float, float] | None,
    start_cell: Cell | None,
) -> Fit:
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
            "spm" if start_cell else "circuit": fitted,
        }
    )
    errors_v = [residuals.open_loop_error_v(cell, trial) for trial in trials]
    left_out_v = residuals.left_out_errors_v(cell, partial, folds) if partial else errors_v
    errors = tuple(
        TestError.of(trial, error_v, unseen_v if partial else None)
        for trial, error_v, unseen_v in zip(trials, errors_v, left_out_v, strict=True)
    )
    cell = cell.model_copy(update={"model_error": residuals.summarise(cell, trials, left_out_v)})
    return Fit(sheet.with_thermal(cell), errors, (*cautions, *_warnings(slow, len(slow_trials), trials, errors)))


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
