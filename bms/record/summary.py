"""The keys of a run's summary, which is a plain dict and is stored as `summary.json`."""

from typing import Any, NotRequired, TypedDict

from bms.pack.diagnosis import Outlier
from cells.support.events import Event

PerCell = list[float | None]


class EstimatorSummary(TypedDict, total=False):
    """One estimator's last estimates, and the scores of `estimators.score`. Those of SOC need a reference."""

    final_soc: PerCell
    final_soc_std: PerCell
    tracked: dict[str, PerCell]
    rmse_pct: float | None
    mae_pct: float | None
    max_pct: float | None
    mean_std_pct: float | None
    outside_3sigma_pct: float | None
    k_est: float | None
    k_drift: float | None
    k_res: float | None
    k_trans: float | None
    voltage_rmse_mv: float | None
    voltage_mae_mv: float | None


class CheckSummary(TypedDict):
    """One check of a scenario, and what it found in words."""

    name: str
    passed: bool
    found: str


class Figure(TypedDict):
    """What a script recorded: a number, or one for each cell."""

    name: str
    value: float | PerCell | None
    unit: str


class SkippedStep(TypedDict):
    """A step that was not carried out, and why."""

    name: str
    reason: str


class HealthSummary(TypedDict):
    """Each cell's state of health (SOH), as factors on the cell file's values, with standard deviations."""

    capacity: list[float]
    capacity_std: list[float]
    resistance: list[float]
    resistance_std: list[float]


class Summary(TypedDict):
    """What a run found. It is a plain dict with these keys, in which a number that is not known is None.

    Attributes:
        format: The run folder's format version.
        version: The release that made it.
        kind: `run`, `replay` or `monitor`.
        name: The scenario's or the log's.
        status: How it ended, as `Result.status`.
        reason: Why, in words. Empty if it is `done`.
        samples: How many were recorded.
        duration_s: From the first sample to the last.
        discharged_ah: The charge out of the pack.
        charged_ah: The charge into it.
        discharged_wh: The energy out of the pack.
        charged_wh: The energy into it.
        extremes: The lowest and highest `current_a`, `voltage_v` and `temperature_c`.
        lowest_voltage_v: Each cell's.
        final_pack_soc: A fraction.
        final_board_soc: The last SOC that a BMS board gave of its own, if it gave any.
        final_energy_wh: The energy left.
        final_time_to_empty_s: At the last minute's mean current, if that was a discharge.
        final_time_to_full_s: Likewise, if it was a charge.
        final_soc_ref: Each cell's true or reference SOC, where there is one.
        estimators: Each one's last estimates and scores, by its name.
        dut: Likewise, the pack SOC of a device under test that sends one.
        health: Each cell's capacity and resistance, as factors on the cell file's.
        outliers: The cells that stand out at the end, each with its `cell` number, `quantity` and `message`.
        faults: The first 100 warnings and trips of the protection rules.
        comparisons: The first 100 events of the step `Compare OCV`.
        warnings: Other warnings, in words.
        checks: Each check of the scenario. Only a run has these.
        figures: What a script recorded, each with its `name`, `value` and `unit`. Only a run has these.
        truth: A simulation's true `capacity` and `resistance` factors at the end. Where the cells of a group differ,
            `cell_current_a` has the extremes of one cell's current.
        score_note: Why the scores flatter, if the simulated cell is the estimators' own model.
        skipped_steps: The steps that were not carried out. Only a run has these.
        link: Counts of what the link carried, lost and refused.
        emulation: Of an emulated `device`: the frames `sent`, `lost` and `received`, how late they went out
            (`late_p99_ms`, `late_max_ms`), and how far the simulation fell behind real time (`behind_max_ms`).
        bench: The fields of `hal.BenchInfo`.
        seed: The simulated bench's.
        settings: The scenario, cell, bench, pack and tuning that repeat the run.
    """

    format: int
    version: str
    kind: str
    name: str
    status: str
    reason: str
    samples: int
    duration_s: float
    discharged_ah: float
    charged_ah: float
    discharged_wh: NotRequired[float | None]
    charged_wh: NotRequired[float | None]
    extremes: dict[str, list[float | None]]
    lowest_voltage_v: NotRequired[PerCell]
    final_pack_soc: float | None
    final_board_soc: NotRequired[float]
    final_energy_wh: float | None
    final_time_to_empty_s: NotRequired[int | None]
    final_time_to_full_s: NotRequired[int | None]
    final_soc_ref: NotRequired[PerCell]
    estimators: dict[str, EstimatorSummary]
    dut: NotRequired[EstimatorSummary]
    health: HealthSummary
    outliers: NotRequired[list[Outlier]]
    faults: list[Event]
    comparisons: list[Event]
    warnings: list[str]
    checks: NotRequired[list[CheckSummary]]
    figures: NotRequired[list[Figure]]
    truth: NotRequired[dict[str, list[float]]]
    score_note: NotRequired[str]
    skipped_steps: NotRequired[list[SkippedStep]]
    link: dict[str, int]
    emulation: NotRequired[dict[str, Any]]
    bench: dict[str, Any]
    seed: int | None
    settings: dict[str, Any]
