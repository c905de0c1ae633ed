"""What a fit returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cells.cell import Cell
from cells.differences import Estimates
from cells.fitting.lab_test import Trial
from cells.support.arrays import Floats

_NEAR_EMPTY, _NEAR_FULL, _COLD_C, _KNOWN_RESISTANCE = 0.06, 0.97, 10.0, 0.2


@dataclass(frozen=True)
class TestError:
    """The fitted cell's voltage error on one of the dynamic tests or logs."""

    name: str
    start_soc: float
    rms_v: float
    max_v: float
    left_out_rms_v: float  # with the tables fitted without it; NaN for a log, and for the models that have no tables
    test: Trial = field(repr=False)
    error_v: Floats = field(repr=False)  # measured less modelled
    left_out_error_v: Floats = field(repr=False)

    @classmethod
    def of(cls, trial: Trial, error_v: Floats, left_out_v: Floats | None = None) -> Self:
        known, left_out_v = np.isfinite(error_v), error_v * np.nan if left_out_v is None else left_out_v
        rms_v, left_out_rms_v = (float(np.sqrt(np.mean(each[known] ** 2))) for each in (error_v, left_out_v))
        most_v = float(np.abs(error_v[known]).max())
        return cls(trial.name, float(trial.soc[0]), rms_v, most_v, left_out_rms_v, trial, error_v, left_out_v)


@dataclass(frozen=True)
class Quantity:
    """One figure of the cell, with a standard deviation in the same unit."""

    name: str
    unit: str
    value: float
    std: float
    prior: float  # before the logs
    from_logs: float  # the fraction of the prior's variance that they removed


@dataclass(frozen=True)
class CellDifference:
    """One cell of a pack, numbered from 1, against the typical one. Each figure is a fraction, and more is positive."""

    cell: int
    capacity: float
    capacity_std: float
    resistance: float
    resistance_std: float
    soc_at_full: float
    soc_at_full_std: float


@dataclass(frozen=True)
class Fit:
    """What `cells.fit` found.

    Attributes:
        cell: The fitted cell. `cell.save` writes its file.
        errors: For each dynamic test and log, its `name` and `start_soc`, the voltage errors `rms_v` and `max_v`, and
            `left_out_rms_v` with the tables fitted without that test.
        warnings: Reasons not to trust the fit.
        basis: What the cell comes from: `template`, `template and logs`, `lab tests` or `lab tests and logs`.
        quantities: Unless it is from lab tests alone, its main figures. Each has a `name`, `unit`, `value` and `std`,
            its `prior` value, and `from_logs`, the fraction of the prior's variance that the logs removed.
        next_test: The test that would improve it most, if it is not from lab tests alone.
        differences: For the logs of a pack, how each `cell` differs from the typical one in `capacity`, `resistance`
            and `soc_at_full`. Each is a fraction, and has a `_std`.
        usable_ah: For such a pack, the charge from its first cell's being full to its first cell's being empty.
    """

    cell: Cell
    errors: tuple[TestError, ...]
    warnings: tuple[str, ...]
    basis: str = "lab tests"
    quantities: tuple[Quantity, ...] = ()
    next_test: str | None = None
    differences: tuple[CellDifference, ...] = ()
    usable_ah: float | None = None


def quantities(prior: Cell, cell: Cell) -> tuple[Quantity, ...]:
    def figures(of: Cell) -> dict[tuple[str, str], tuple[float, float]]:
        """Each value, and its standard deviation as a fraction of it."""
        error, socs = of.model_error, (0.1, 0.5, 0.9)
        ocvs = zip(socs, of.ocv_v(socs).tolist(), error.ocv_v.on_grid(socs, 25.0)[0].tolist(), strict=True)
        return {
            ("Capacity", "Ah"): (of.capacity_ah, max(error.capacity_share, error.empty_share)),
            ("Resistance at 25 °C", "mΩ"): (1e3 * of.resistance_ohm(), error.resistance_share),
            **{(f"OCV at {100 * soc:.0f} %", "V"): (ocv_v, std_v / ocv_v) for soc, ocv_v, std_v in ocvs},
        }

    before = figures(prior)
    return tuple(
        Quantity(*key, value, value * share, before[key][0], max(1 - (share / before[key][1]) ** 2, 0.0))
        for key, (value, share) in figures(cell).items()
    )


def cell_differences(found: Estimates, cell: Cell) -> tuple[CellDifference, ...]:
    capacity, resistance, _, _, lag = found
    # It is a fraction of the typical cell's resistance, so it is no surer than that.
    resistance_std = np.hypot(resistance.std, resistance.value * cell.model_error.resistance_share)
    rows = np.column_stack(
        [-capacity.value, capacity.std, resistance.value, resistance_std, -lag.value, lag.std]
    ).round(4)
    return tuple(CellDifference(n + 1, *row) for n, row in enumerate(rows.tolist()))


def next_test(cell: Cell, placed: Sequence[Trial]) -> str:
    """The most harmful gap in what these logs cover."""
    if not placed or min(log.soc.min() for log in placed) > _NEAR_EMPTY:
        return "A discharge from full to the cut-off at C/5 or slower, then a full charge. It would fix the capacity."
    if max(log.soc.max() for log in placed) < _NEAR_FULL:
        return (
            "A charge that is held at the charge voltage until the current falls to C/20. It would fix where full is."
        )
    if cell.model_error.resistance_share > _KNOWN_RESISTANCE:
        return "Pulses of C/2 or more at room temperature, logged every second. They would fix the resistance."
    if min(np.median(log.temperature_c) for log in placed) > _COLD_C:
        return "A discharge in the coldest weather that the pack will meet, with its temperature logged."
    return "A discharge and a charge at C/20. It would separate the OCV curve from the hysteresis."
