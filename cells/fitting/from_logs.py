"""Improves a template, or a cell from lab tests, with ordinary logs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cells.cell import Cell
from cells.fitting import findings, log_fit
from cells.fitting.findings import Fit, TestError
from cells.fitting.lab_test import Trial, held
from cells.fitting.misfit import likely_cause
from cells.fitting.service_log import ServiceLog, compare_cells
from cells.support.errors import InputError

_LEAST_SWING = 0.35  # of SOC. Over less, a wrong capacity and a wrong slope of the OCV curve look alike
_POOR_FIT_V = 0.05
_WILD_RATE = 60.0


def improved(start: Fit, logs: Sequence[ServiceLog]) -> Fit:
    prior = log_fit.widened(start.cell)
    unchanged = replace(start, quantities=findings.quantities(prior, prior), next_test=findings.next_test(prior, ()))
    if not logs:
        return unchanged
    trials = [_without_wild_currents(log.typical, prior.capacity_ah) for log in logs]
    for log, trial in zip(logs, trials, strict=True):  # each alone, or one bad log would bend the fit of the rest
        cause = likely_cause(prior, [trial])
        if cause and not (cause.kind == "size" and _is_tried(cause.size)):
            raise InputError(f"{trial.name} does not fit the cell. {cause.advice(prior, log.parallel, fitting=True)}")
    found = log_fit.LogFit(prior, trials)
    if not _is_tried(found.capacity_ah / prior.capacity_ah, 1.1):
        raise InputError(
            f"the logs would need a cell of about {found.capacity_ah:.2g} Ah, not {prior.capacity_ah:g}. Check the "
            "datasheet, --parallel, and each log's units and sign (bms inspect)."
        )
    if (swing := found.swing) < _LEAST_SWING:
        warning = (
            f"The logs hold too little to learn from, so the cell is from the {start.basis} alone, unchanged. "
            f"They cover {swing:.0%} of the capacity, and {_LEAST_SWING:.0%} is needed."
        )
        return replace(unchanged, warnings=(warning, *start.warnings))
    cell, placed = found.cell(), found.logs()
    errors = tuple(TestError.of(log, log_fit.error_v(cell, log)) for log in placed)
    differences = compare_cells(cell, logs, placed)
    return Fit(
        cell,
        (*start.errors, *errors),
        (*start.warnings, *_warnings(prior, cell, placed, errors)),
        f"{start.basis} and logs",
        findings.quantities(prior, cell),
        findings.next_test(cell, placed),
        findings.cell_differences(differences, cell) if differences else (),
        float(f"{differences.usable * cell.capacity_ah * logs[0].parallel:.4g}") if differences else None,
    )


def _is_tried(size: float, margin: float = 1.0) -> bool:
    return bool(log_fit.CAPACITIES[0] / margin < size < log_fit.CAPACITIES[-1] * margin)


def _without_wild_currents(log: Trial, size_ah: float) -> Trial:
    """A few are the logger's faults. Many are a wrong unit, which is to be named."""
    wild = np.abs(log.current_a) > _WILD_RATE * size_ah
    if wild.mean() > 0.01:
        return log
    current_a = held(np.where(wild, np.nan, log.current_a), 0.0)
    return replace(log, current_a=current_a, voltage_v=np.where(wild, np.nan, log.voltage_v))


def _warnings(prior: Cell, cell: Cell, placed: Sequence[Trial], errors: Sequence[TestError]) -> Iterator[str]:
    lowest, highest = max(min(log.soc.min() for log in placed), 0), min(max(log.soc.max() for log in placed), 1)
    if lowest > 0.15 or highest < 0.95:
        yield f"The logs cover only {lowest:.0%} to {highest:.0%} SOC, so the rest and the capacity are partly a guess."
    if not 0.7 < (ratio := cell.capacity_ah / prior.capacity_ah) < 1.15:
        yield (
            f"The logs show {ratio:.0%} of the expected {prior.capacity_ah:g} Ah. If that is not so, check the "
            "parallel count and the current sensor."
        )
    for error in errors:
        # By the median, since any model misses the last moments before a cut-off.
        if 1.5 * (usual_v := np.nanmedian(np.abs(error.error_v))) > _POOR_FIT_V:
            yield f"The model follows {error.name} poorly, typically to {1e3 * usual_v:.0f} mV."
