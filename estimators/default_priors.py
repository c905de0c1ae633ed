"""What the `default` estimator assumes of a cell before it has seen one. docs/conditions.md tells of its tuning."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.records import Records, new_records
from estimators.kernels.bank.state import Prior

_NARROWEST_SEGMENT, _WIDEST_SEGMENT, _SEGMENT_V = 0.004, 0.06, 0.04
_SMALL = 0.003
_TEMPLATE_STD = 0.5  # of ln(resistance)


class Kind(NamedTuple):
    """How far one kind of cell is from its file. Travel is the SOC moved, and noise is for each root of travel."""

    chance: float
    fade: float  # the mean of ln(the file's capacity / the cell's)
    fade_std: float
    wear: float  # the rise in ln(resistance) that comes with a unit of fade
    resistance_std: float  # of the rest of ln(resistance)
    fade_noise: float
    resistance_noise: float
    soc_noise: float
    shift_std_v: float  # the voltage sensor's offset
    ocv_std: float  # the OCV curve's lasting error, in SOC at the curve's mean slope
    bias_std_v: float  # the slow voltage error beyond the cell file's own, on a flat curve
    bias_std: float  # and more on a steep one, in SOC at its mean slope
    bias_travel: float  # how long that lasts
    drop_std: float  # the slow error in the voltage drop, as a fraction
    drop_travel: float
    lag_std: float  # how far a load of 1C moves the knees, in SOC


# fmt: off
_TABLE = {  #          as filed,    worn, mismatched
    "chance":           (  0.85,  0.075,  0.026),
    "fade":             (   0.0,   0.11,    0.0),
    "fade_std":         (0.0054,  0.086,  0.072),
    "wear":             (   0.0,    0.5,   0.34),
    "resistance_std":   ( 0.031,  0.083,   0.32),
    "fade_noise":       (0.0019, 0.0034, 0.0012),
    "resistance_noise": ( 0.034,  0.025,  0.028),
    "soc_noise":        (0.0022, 0.0026, 0.0033),
    "shift_std_v":      (0.0051, 0.0036,   0.02),
    "ocv_std":          (0.0039,   0.01,   0.16),
    "bias_std_v":       (   0.0, 0.0018,  0.012),
    "bias_std":         (   0.0, 0.0019,  0.037),
    "bias_travel":      ( 0.051,  0.096,    1.7),
    "drop_std":         ( 0.048,  0.092,   0.41),
    "drop_travel":      (  0.22,   0.18,    1.6),
    "lag_std":          (0.0058,  0.043,  0.021),
}
# fmt: on
AS_FILED, WORN, MISMATCHED = (Kind(**{name: row[n] for name, row in _TABLE.items()}) for n in range(3))

# The assumptions that are no tuning keys.
FIXED = {
    "past_load_c": 0.65,  # the mean load before a start under load
    "past_load_s": 4500.0,  # and how long it had lasted
    "past_sample_s": 12.0,  # the load after the start is one sample of it in each such time
    "most_past_load_c": 0.44,  # what a steady discharge before the start counts as, however heavy it is
    "rested_share": 0.5,  # what is left of `white_share` at rest
    "evidence": 0.27,  # the power of each likelihood, since windows are not independent
    "bend_windows": 19.0,  # how many windows share an error that comes from the OCV curve's bend
    "unseen_windows": 3.5,  # and how many share one from a current that was not seen
    "charge_drop_std": 0.17,  # the further error in the voltage drop on a sustained charge, as a fraction
    "empty_drop_std": 0.12,  # and in an empty cell
    "relaxing_std": 0.062,  # and in the part of the drop that relaxes slowly
    "step_std": 0.34,  # the lasting error of the resistance that steps show, as a fraction
    "step_travel": 0.49,  # and how long it lasts
    "load_lasts_s": 9.0,  # how long a lively current stays near a sample of it
    "interpolation": 0.46,  # how far such a current is interpolated between samples, and not held
    "end_std": 0.0024,  # how far a voltage at full or at empty may mislead, in SOC
    "end_lag_per_v": 0.019,  # how early a cell reaches an end, in SOC for each volt of drop
    "end_lag_std_per_v": 0.04,  # how uncertain that is at empty
    "end_lag_std_per_c": 0.018,  # and at full, for each C of current
    "cold_lag_per_c": 0.14,  # how much earlier it reaches empty at about 12 °C, for each C
}


# What the doubts of a file from a datasheet or from logs add to every kind.
UNSURE = {
    # As multiples of the standard deviation of its OCV:
    "ocv": 0.3,
    "shift": 0.6,
    "bias": 2.0,
    "most_v": 0.03,  # the most of it that counts for the bias. Chemistries differ by more, but in one lasting way
    # As multiples of that of its ln(resistance):
    "drop": 1.5,
    "lag": 0.05,
    # For a bare template, and in proportion for a file that is known better:
    "knee": 0.024,
    "fade_noise": 0.01,
    # How long the added slow errors last:
    "travel": 0.2,
    "drop_travel": 1.9,
}


def priors(cell: Cell, kinds: Sequence[Kind], capacity_std: float, unsure: Mapping[str, float]) -> Records:
    """The kinds as the kernels take them, for this cell. `capacity_std` is how well its file knows the capacity."""
    slope_v = float(np.diff(cell.ocv_v([0.2, 0.8]))[0]) / 0.6
    given = {name: np.array(values) for name, values in zip(Kind._fields, zip(*kinds, strict=True), strict=True)}
    chance, wear, fade_variance = given.pop("chance"), given.pop("wear"), given.pop("fade_std") ** 2
    given["bias_std_v"] = given["bias_std_v"] + slope_v * given.pop("bias_std")
    given["ocv_std_v"] = slope_v * given.pop("ocv_std")
    given["resistance_variance"] = wear**2 * fade_variance + given.pop("resistance_std") ** 2
    _widen(given, cell, unsure)
    return new_records(
        Prior,
        len(kinds),
        padded=False,
        log_chance=np.log(chance / chance.sum()),
        fade_variance=fade_variance + min(capacity_std, 1.0) ** 2,
        empty_std=cell.model_error.empty_share,
        resistance=wear * given["fade"],
        wear_covariance=wear * fade_variance,
        **given,
    )


def _widen(given: dict[str, Any], cell: Cell, unsure: Mapping[str, float]) -> None:
    """For a file from a datasheet or from logs. Each slow error then lasts as long as its larger part does."""
    ocv_v = float(np.median(cell.model_error.ocv_v.on_grid(np.linspace(0.15, 0.95, 17), 25.0)))
    resistance = cell.model_error.resistance_share
    unknown = min(resistance / _TEMPLATE_STD, 1.0)
    given["resistance_variance"] = given["resistance_variance"] + resistance**2
    given["knee_std"] = unsure["knee"] * unknown
    given["bend_share"] = 1 - unknown  # SOC stays unsure, so the bend would push it on and on
    given["fade_noise"] = np.hypot(given["fade_noise"], unsure["fade_noise"] * unknown)
    for name, more in (
        ("ocv_std_v", unsure["ocv"] * ocv_v),
        ("shift_std_v", unsure["shift"] * ocv_v),
        ("lag_std", unsure["lag"] * resistance),
    ):
        given[name] = np.hypot(given[name], more)
    for name, travel, more, lasts in (
        ("bias_std_v", "bias_travel", unsure["bias"] * min(ocv_v, unsure["most_v"]), unsure["travel"]),
        ("drop_std", "drop_travel", unsure["drop"] * resistance, unsure["drop_travel"]),
    ):
        given[travel] = given[travel] + (lasts - given[travel]) * more**2 / (more**2 + given[name] ** 2 + _SMALL**2)
        given[name] = np.hypot(given[name], more)


def segment_edges(cell: Cell) -> Floats:
    """SOCs between which the OCV curve is nearly straight. They are closer where it is steep, and near its ends."""
    socs = np.linspace(0, 1, 501)
    slopes_v = np.gradient(cell.ocv_v(socs), socs)
    edges = [1 + _NARROWEST_SEGMENT, 1.0]
    while (edge := edges[-1]) > 0:
        width = _SEGMENT_V / max(slopes_v[math.floor(edge * 500)], 1e-6)
        edges.append(edge - max(min(width, _WIDEST_SEGMENT, 1 - edge, edge / 2), _NARROWEST_SEGMENT))
    return np.array(edges[::-1])
