"""What the `default` estimator assumes of a cell before it has seen one. `benchmarks/tuning.py` chose the numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.records import Records, new_records
from estimators.kernels.bank.state import Prior

_NARROWEST_SEGMENT, _WIDEST_SEGMENT, _SEGMENT_V = 0.004, 0.06, 0.04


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


AS_FILED = Kind(0.75, 0.0, 0.008, 0.0, 0.024, 0.0015, 0.038, 0.0025, 0.0053, 0.004, 0.0, 0.0, 0.088, 0.09, 0.26, 0.002)
WORN = Kind(0.18, 0.1, 0.1, 0.59, 0.1, 0.0042, 0.02, 0.0032, 0.0034, 0.013, 0.0013, 0.0019, 0.16, 0.12, 0.28, 0.012)
MISMATCHED = Kind(0.07, 0.0, 0.11, 0.5, 0.58, 0.0017, 0.021, 0.0063, 0.013, 0.14, 0.013, 0.03, 1.0, 0.31, 1.3, 0.027)

# The assumptions that are no tuning keys.
FIXED = {
    "past_load_c": 0.35,  # the mean load before a start under load
    "past_load_s": 5000.0,  # and how long it had lasted
    "past_sample_s": 15.0,  # the load after the start is one sample of it in each such time
    "rested_share": 0.7,  # what is left of `white_share` at rest
    "evidence": 0.6,  # the power of each likelihood, since windows are not independent
    "bend_windows": 30.0,  # how many windows share an error that comes from the OCV curve's bend
    "unseen_windows": 3.4,  # and how many share one from a current that was not seen
    "charge_drop_std": 0.09,  # the further error in the voltage drop on a sustained charge, as a fraction
    "empty_drop_std": 0.15,  # and in an empty cell
    "step_std": 0.3,  # the lasting error of the resistance that steps show, as a fraction
    "step_travel": 0.4,  # and how long it lasts
    "load_lasts_s": 4.5,  # how long a lively current stays near a sample of it
    "interpolation": 0.45,  # how far such a current is interpolated between samples, and not held
    "end_std": 0.0057,  # how far a voltage at full or at empty may mislead, in SOC
    "end_lag_per_v": 0.1,  # how early a cell reaches an end, in SOC for each volt of drop
    "end_lag_std_per_v": 0.08,  # how uncertain that is at empty
    "end_lag_std_per_c": 0.05,  # and at full, for each C of current
}


def priors(cell: Cell, kinds: Sequence[Kind], capacity_std: float) -> Records:
    """The kinds as the kernels take them, for this cell. `capacity_std` is how well its file knows the capacity."""
    slope_v = float(np.diff(cell.ocv_v([0.2, 0.8]))[0]) / 0.6
    given = {name: np.array(values) for name, values in zip(Kind._fields, zip(*kinds, strict=True), strict=True)}
    chance, wear, fade_variance = given.pop("chance"), given.pop("wear"), given.pop("fade_std") ** 2
    given["bias_std_v"] = given["bias_std_v"] + slope_v * given.pop("bias_std")
    given["ocv_std_v"] = slope_v * given.pop("ocv_std")
    given["resistance_variance"] = wear**2 * fade_variance + given.pop("resistance_std") ** 2
    return new_records(
        Prior,
        len(kinds),
        padded=False,
        log_chance=np.log(chance / chance.sum()),
        fade_variance=fade_variance + min(capacity_std, 1.0) ** 2,
        resistance=wear * given["fade"],
        wear_covariance=wear * fade_variance,
        **given,
    )


def segment_edges(cell: Cell) -> Floats:
    """SOCs between which the OCV curve is nearly straight. They are closer where it is steep, and near its ends."""
    socs = np.linspace(0, 1, 501)
    slopes_v = np.gradient(cell.ocv_v(socs), socs)
    edges = [1 + _NARROWEST_SEGMENT, 1.0]
    while (edge := edges[-1]) > 0:
        width = _SEGMENT_V / max(slopes_v[math.floor(edge * 500)], 1e-6)
        edges.append(edge - max(min(width, _WIDEST_SEGMENT, 1 - edge, edge / 2), _NARROWEST_SEGMENT))
    return np.array(edges[::-1])
