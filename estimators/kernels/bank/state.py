"""What the bank holds.

One nominal cell model runs on every sample. Each hypothesis is a Gaussian over the states below, and is updated once
for each window of samples. The fields of `CellState` and `Window`, in their order, are a stored format.
"""

import math
from typing import NamedTuple

from cells.support.arrays import Floats
from cells.support.records import Records

# A hypothesis's states. The first three are differences from the nominal model.
SOC = 0
HYSTERESIS = 1
PAST_LOAD = 2  # the mean C-rate before the estimator started
OFFSET = 3  # of the current sensor, as a C-rate
FADE = 4  # ln(the cell file's capacity / the cell's)
RESISTANCE = 5  # ln(the cell's resistance / the cell file's)
TEMPERATURE = 6  # in °C. It is uncertain only while there is no reading
SHIFT = 7  # the voltage sensor's offset
OCV_ERROR = 8  # the size of a lasting error in the OCV curve, which is zero at full and at empty
BIAS = 9  # the model's slow voltage error, in units of its standard deviation
DROP_ERROR = 10  # the slow error in the voltage drop, as a logarithm

# A hypothesis's kind says how well the cell file describes the cell.
AS_FILED, WORN, MISMATCHED = 1.0, 2.0, 3.0
KINDS = 3

# Its label says how it explains the current sensor.
PLAIN = 0.0  # small readings are real currents, but for the offset
ZEROED = 1.0  # the usual small steady reading is a rest
CHANGED = 2.0  # the offset has just changed
DEAD_BAND = 3.0  # while the reading is exactly zero, a small current flows. `OFFSET` is that current, negated

LARGEST_REST_C = 1 / 25
# No cell lies beyond these. A misfit that would take an estimate past them is left to widen the uncertainty.
LEAST_FADE, MOST_FADE = -math.log(1.3), math.log(5.0)
LEAST_RESISTANCE, MOST_RESISTANCE = math.log(0.1), math.log(20.0)
COLDEST_C, HOTTEST_C = -25.0, 55.0  # of a temperature that is only estimated


class Prior:
    """What one kind of hypothesis takes a cell to be like. `estimators.default_priors.Kind` explains each."""

    log_chance: float
    fade: float
    fade_variance: float
    resistance: float
    resistance_variance: float
    wear_covariance: float  # between the fade and the resistance
    fade_noise: float
    resistance_noise: float
    soc_noise: float
    shift_std_v: float
    ocv_std_v: float
    bias_std_v: float
    bias_travel: float
    drop_std: float
    drop_travel: float
    lag_std: float
    knee_std: float  # how far the knee at empty may lie from the file's, in SOC
    bend_share: float  # how much of the curve's bend across the uncertain range is expected in the voltage
    empty_std: float  # of the SOC that the file calls empty


class Window:
    """Sums since the hypotheses were last updated."""

    span_s: float
    counted_s: float  # the time in which the sensor's offset was taken off
    zero_s: float  # the part of that in which it read exactly zero
    moved: float  # the SOC gained
    travel: float  # the SOC moved either way
    count_variance: float
    readings: float
    innovation_v: float
    innovation_v2: float
    current_a: float
    current_a2: float
    drop_v: float  # with the cell file's resistance
    drop_v2: float
    held_variance: float  # of the voltage, for currents that were not measured


class CellState:
    """What lasts from window to window."""

    age_s: float
    travel: float  # the SOC moved either way, in all, by currents that are more than noise
    # The counted SOC:
    rise: float  # above its lowest
    fall: float  # below its highest
    depth: float  # of the recent cycles
    widest: float  # of any cycle
    idle_s: float  # since it last moved
    soc_variance: float
    # The nominal model's parameters, which are the means of the hypotheses':
    offset_a: float
    inverse_capacity: float
    resistance: float
    temperature_c: float
    past_load_c: float
    ocv_error_v: float
    # Health that is known before the start, as the states have it:
    known_fade: float
    known_fade_variance: float
    known_resistance: float
    known_resistance_variance: float
    # The temperature:
    unmeasured_s: float  # it is estimated while this is positive
    temperature_slope: float  # d ln(drop) / dT
    # The load:
    load_c: float  # over the last minutes
    mean_c: float  # since the start
    mean_square_c2: float  # likewise
    interval_s: float  # the usual time between samples
    gap_s: float  # unobserved since the last voltage
    # The last few sparse samples:
    sparse_mean_a: float
    sparse_scatter_a2: float  # half the mean square of the change from one to the next
    liveliness: float  # the fraction that differed from the one before
    # A small steady reading:
    rest_s: float
    rest_a: float
    rest_taken_s: float
    last_rest_a: float
    rests: float  # how many different ones were weighed lately
    # Steps in the current. "Expected" and "seen" are voltage drops:
    before_a: float
    before_expected_v: float
    before_seen_v: float
    before_age_s: float
    steps: float
    expected_v2: float
    product_v2: float
    seen_v2: float
    recent_expected_v2: float  # these two forget a step as its error does
    recent_product_v2: float
    step_spacing: float  # since steps were last taken in, in units of how long their error lasts
    # The last end of the range that was reached:
    end: float  # 0 for empty, 1 for full
    end_precision: float  # how much of its evidence has been taken in
    drawn: float  # SOC, since then
    swing: float  # SOC drawn between the other end and it
    # The innovations:
    last_innovation_v: float
    white_v2: float  # their mean square change from window to window
    # Timers:
    merge_s: float
    review_s: float
    split_due: float  # 0 or 1


class Assumptions(NamedTuple):
    """`estimators.default.Default.Tuning` explains the first ones, and `estimators.default_priors` the others."""

    full_chance: float
    good_offset_std: float
    poor_offset_std: float
    poor_chance: float
    offset_drift: float
    rest_chance: float
    sensor_std_v: float
    bias_share: float
    white_share: float
    white_drop_share: float
    resistance_trust: float
    past_load_std: float
    past_load_c: float
    past_load_s: float
    past_sample_s: float
    most_past_load_c: float
    rested_share: float
    evidence: float
    bend_windows: float
    unseen_windows: float
    charge_drop_std: float
    empty_drop_std: float
    relaxing_std: float
    step_std: float
    step_travel: float
    load_lasts_s: float
    interpolation: float
    end_std: float
    end_lag_per_v: float
    end_lag_std_per_v: float
    end_lag_std_per_c: float
    cold_lag_per_c: float


class Bank(NamedTuple):
    """The first axis of each array but the last two is the cell."""

    cells: Records
    windows: Records
    hypotheses: Records
    # Each as long as the model's state:
    nominal: Floats
    past_response: Floats  # what is left in each state of a steady 1C before the start
    state_variance: Floats  # of the relaxing states, for the current that was not seen
    state_sum: Floats  # over the window. While the window is taken in, it is the mean
    decay: Floats  # over the window
    # Room to work in:
    parents: Records  # as many as `hypotheses`
    spares: Records  # two hypotheses
    trial_state: Floats  # as long as the model's state
    slope: Floats  # likewise
    jacobian: Floats  # as long as a hypothesis's state
    cross: Floats  # likewise
    resolution: Floats  # likewise: the differences between hypotheses that are not worth keeping
    priors: Records  # one for each kind
    segment_edges: Floats  # of SOC, between which the OCV curve is nearly straight
    assumptions: Assumptions
