"""What the `default` estimator holds, and how one of its hypotheses moves and takes in a voltage.

One nominal cell model runs on every sample. Each hypothesis is a Gaussian over how far the true state is from the
nominal one, and over the errors listed below. It is updated once for each window of samples.
"""

import math
from typing import NamedTuple

from cells.kernels.model import Model, respond
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels import mixture
from estimators.kernels.mixture import COVARIANCE, KIND, LOG_WEIGHT, MEAN

# A hypothesis's states after the model's own, counted from the end.
OFFSET = -6  # of the current sensor, as a C-rate
GAIN = -5  # the share by which SOC moves faster than counted
BIAS = -4  # the model's slow voltage error, in units of the cell file's table
SHIFT = -3  # a voltage error that never changes
SCALE = -2  # the share by which the voltage drop is larger than the model's
PAST = -1  # the mean C-rate before waking
ERRORS = 6

# The kinds of hypothesis.
GOOD_SENSOR, POOR_SENSOR, ZEROED_SENSOR, WORN, LOST = 1.0, 2.0, 3.0, 4.0, 5.0

# The sums over a window, with rows for each model state's sum, decay and added variance.
SPAN_S, COUNTED_S, MOVED, TRAVEL, READINGS, MISS, MISS2, CURRENT, CURRENT2, TEMPERATURE, DROP, DROP2, DOUBT = range(13)
SUMS = 13
STATE_SUM, DECAY, ADDED = range(3)
# What lasts from window to window.
AGE_S, VARIANCE, OFFSET_A, REST_S, REST_A, REST_SEEN_S, REVIEW_S, MERGE_S, EFFORT = range(9)
NOTES = 9

LARGEST_REST_C = 1 / 25
_STEP_S = 10.0  # white noise is stated for a window of this length
_BIAS_LASTS_S = 36_000.0
_BEND_LASTS = 10.0  # windows
_OUTLIER_SIGMAS = 4.0
_RELINEARISATIONS = 8


class Beliefs(NamedTuple):
    """`estimators.default.Default.Tuning` explains each."""

    initial_soc_std: float
    full_chance: float
    good_offset_std: float
    poor_offset_std: float
    poor_chance: float
    offset_drift: float
    rest_chance: float
    capacity_std: float
    soc_noise: float
    sensor_std_v: float
    shift_std_v: float
    bias_share: float
    bias_travel: float
    white_share: float
    white_drop_share: float
    scale_std: float
    scale_travel: float
    resistance_trust: float
    past_load_std: float


class Bank(NamedTuple):
    """Each array's first axis is the cell."""

    nominal: Floats
    sums: Floats
    state_sums: Floats
    notes: Floats
    hypotheses: Floats
    spare: Floats  # room for one more hypothesis
    scratch: Floats  # four vectors as long as a hypothesis's state
    beliefs: Beliefs


class Window(NamedTuple):
    """The means over a window's readings. The nominal model's mean state is in the sums."""

    voltage_v: float  # as it would be at the mean state and current
    current_a: float
    temperature_c: float
    drop_v: float
    mean_drop_v: float
    error_v: float  # from the cell file's table
    noise_v2: float


@large_subroutine
def move(bank: Bank, cell: int, part: Floats, counted_c: float) -> None:
    """Across the window. The nominal model counted the current less an offset of `counted_c`."""
    beliefs, sums, decay = bank.beliefs, bank.sums[cell], bank.scratch[cell, 0]
    mean, covariance, states = part[MEAN], part[COVARIANCE:], bank.nominal.shape[1]
    hours, moved, span_s = sums[COUNTED_S] / 3600.0, sums[MOVED], sums[SPAN_S]
    mean[0] += hours * (mean[OFFSET] - counted_c) + moved * mean[GAIN]
    for i in range(len(mean)):
        covariance[0, i] += hours * covariance[OFFSET, i] + moved * covariance[GAIN, i]
    for i in range(len(mean)):
        covariance[i, 0] += hours * covariance[i, OFFSET] + moved * covariance[i, GAIN]
    for i in range(len(mean)):
        mean[i] *= decay[i]
        for j in range(len(mean)):
            covariance[i, j] *= decay[i] * decay[j]
    for i in range(states):
        covariance[i, i] += bank.state_sums[cell, ADDED, i]
    covariance[0, 0] += beliefs.soc_noise**2 * sums[TRAVEL]
    drift = beliefs.offset_drift * (0.1 if part[0, KIND] == GOOD_SENSOR else 1.0)
    covariance[OFFSET, OFFSET] += min(drift**2 * span_s / 3600.0, beliefs.poor_offset_std**2)
    covariance[GAIN, GAIN] += (0.2 * beliefs.capacity_std) ** 2 * sums[TRAVEL]
    covariance[BIAS, BIAS] += beliefs.bias_share**2 * (1.0 - decay[BIAS] ** 2)
    covariance[SCALE, SCALE] += beliefs.scale_std**2 * (1.0 - decay[SCALE] ** 2)


@subroutine
def set_decays(bank: Bank, cell: int) -> None:
    """What is left of each state after the window, for `move`."""
    beliefs, sums, decay, states = bank.beliefs, bank.sums[cell], bank.scratch[cell, 0], bank.nominal.shape[1]
    for i in range(len(decay)):
        decay[i] = bank.state_sums[cell, DECAY, i] if i < states else 1.0
    decay[BIAS] = math.exp(-abs(sums[MOVED]) / beliefs.bias_travel - sums[SPAN_S] / _BIAS_LASTS_S)
    decay[SCALE] = math.exp(-abs(sums[MOVED]) / beliefs.scale_travel)


@large_subroutine
def voltage_at(
    bank: Bank, model: Model, cell: int, soc_away: float, current_a: float, temperature_c: float
) -> tuple[float, float, float]:
    """`respond` at the window's mean state, with another SOC. Leaves the slopes in the second row of scratch."""
    state, soc = bank.state_sums[cell, STATE_SUM], bank.state_sums[cell, STATE_SUM, 0]
    state[0] = soc + soc_away
    response = respond(model, state, current_a, temperature_c, bank.scratch[cell, 1])
    state[0] = soc
    return response


@subroutine
def _terminal_v(bank: Bank, model: Model, cell: int, soc_away: float, window: Window) -> tuple[float, float]:
    source_v, drop_v, error_v = voltage_at(bank, model, cell, soc_away, window.current_a, window.temperature_c)
    if bank.notes[cell, AGE_S] == 0.0:
        return source_v - drop_v, error_v
    # How resistance varies with SOC is too unsure to be taken at its word.
    return source_v - window.mean_drop_v - bank.beliefs.resistance_trust * (drop_v - window.mean_drop_v), window.error_v


@large_subroutine
def read_window(bank: Bank, model: Model, cell: int) -> Window:
    """Turns the sum of states into their mean."""
    beliefs, sums, readings = bank.beliefs, bank.sums[cell], bank.sums[cell, READINGS]
    for i in range(bank.nominal.shape[1]):
        bank.state_sums[cell, STATE_SUM, i] /= readings
    current_a, temperature_c, miss_v = sums[CURRENT] / readings, sums[TEMPERATURE] / readings, sums[MISS] / readings
    source_v, drop_v, error_v = voltage_at(bank, model, cell, 0.0, current_a, temperature_c)
    scatter_v2 = max(sums[MISS2] / readings - miss_v**2, 0.0)  # this also takes the weight off an outlier
    fast_v2 = (beliefs.white_share * error_v) ** 2 + beliefs.white_drop_share**2 * sums[DROP2] / readings
    brevity = _STEP_S / min(max(sums[SPAN_S], 1e-3), _STEP_S)
    if bank.notes[cell, AGE_S] == 0.0:  # that noise is large since windows repeat each other, and a first one does not
        brevity = 0.1 if abs(current_a) < LARGEST_REST_C * model.capacity_ah else 1.0
    noise_v2 = beliefs.sensor_std_v**2 / readings + sums[DOUBT] / readings + scatter_v2 + fast_v2 * brevity
    return Window(
        source_v - drop_v + miss_v, current_a, temperature_c, sums[DROP] / readings, drop_v, error_v, noise_v2
    )


@large_subroutine
def weigh(bank: Bank, model: Model, cell: int, part: Floats, window: Window) -> None:
    """Correct a hypothesis by the window's voltage, and weigh it by how well it foresaw that."""
    mean, covariance, states = part[MEAN], part[COVARIANCE:], bank.nominal.shape[1]
    slope, cross = bank.scratch[cell, 1], bank.scratch[cell, 2]
    around, spread, miss_v, variance, surprise = mean[0], math.sqrt(max(covariance[0, 0], 1e-10)), 0.0, 1.0, 0.0
    for attempt in range(_RELINEARISATIONS):
        # A line through the OCV curve over all of the SOC in doubt, not its tangent at one point.
        reach = math.sqrt(3.0) * spread
        low_v = _terminal_v(bank, model, cell, around - reach, window)[0]
        high_v = _terminal_v(bank, model, cell, around + reach, window)[0]
        middle_v, error_v = _terminal_v(bank, model, cell, around, window)
        bend_v = (low_v + high_v - 2.0 * middle_v) / 6.0
        slope[0] = (high_v - low_v) / (2.0 * reach)
        slope[OFFSET] = slope[GAIN] = slope[PAST] = 0.0
        slope[BIAS], slope[SHIFT], slope[SCALE] = error_v, 1.0, -window.drop_v
        miss_v = window.voltage_v - middle_v - bend_v - slope[0] * (mean[0] - around)
        variance = window.noise_v2 + _BEND_LASTS * bend_v**2
        for i in range(len(mean)):
            total = 0.0
            for j in range(len(mean)):
                total += covariance[i, j] * slope[j]
            cross[i] = total
            variance += slope[i] * total
            miss_v -= slope[i] * mean[i] if i else 0.0
        # Student's t, as real misses have heavy tails.
        surprise = 0.5 * math.log(variance) + 2.5 * math.log1p(miss_v**2 / (4.0 * variance))
        variance = max(variance, (miss_v / _OUTLIER_SIGMAS) ** 2)
        landed = mean[0] + cross[0] * miss_v / variance
        left = math.sqrt(max(covariance[0, 0] - cross[0] ** 2 / variance, 1e-10))
        if abs(landed - around) < 0.3 * spread and left > 0.7 * spread:
            break
        share = 1.0 if attempt == 0 else 0.5  # a bend can throw plain iteration about
        around, spread = around + share * (landed - around), spread + share * (left - spread)
    mixture.condition(part, cross, miss_v, variance)
    part[0, LOG_WEIGHT] -= surprise
    for i in range(1, states):
        if not model.needs_current[i]:  # such a state has bounds
            own, most = bank.nominal[cell, i], model.state_scale[i]
            mean[i] = min(max(own + mean[i], -most), most) - own
