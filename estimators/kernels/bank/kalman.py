"""The Kalman filter that each hypothesis runs."""

import math
from typing import NamedTuple

from cells.kernels.model import Model, respond
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.bank import mixture
from estimators.kernels.bank.mixture import STATES, Gaussian
from estimators.kernels.bank.state import (
    BIAS,
    COLDEST_C,
    DEAD_BAND,
    DROP_ERROR,
    FADE,
    HOTTEST_C,
    HYSTERESIS,
    LARGEST_REST_C,
    LEAST_FADE,
    LEAST_RESISTANCE,
    MISMATCHED,
    MOST_FADE,
    MOST_RESISTANCE,
    OCV_ERROR,
    OFFSET,
    PAST_LOAD,
    RESISTANCE,
    SHIFT,
    SOC,
    TEMPERATURE,
    Bank,
    CellState,
    Prior,
    Window,
)

WINDOW_S = 10.0  # white noise is stated for a window of this length
TEMPERATURE_STD_K = 17.0  # with no reading
_WARMING_K2_PER_HOUR, _WARMING_K2_PER_TRAVEL = 3.0**2, 6.0**2
_BIAS_LASTS_S = 200_000.0
_OCV_AGEING = 0.07**2  # the fraction of its prior variance that the OCV's error gains in a unit of travel
_DEGREES_OF_FREEDOM, _OUTLIER_SIGMAS = 3.0, 4.0
_RELINEARISATIONS = 8
_FIRST_SHARE = (0.7, 2.5)  # of the cell file's error, in the first voltage: at rest, and under load
_MOST_OFFSET_C = 0.08
_NEWS_S, _IDLE_MISFIT = 3600.0, 0.3
_SHALLOW, _DEEP = 0.15, 0.25


class Reading(NamedTuple):
    """The means over a window. Drops are with the cell file's resistance."""

    voltage_v: float  # as it would be at the mean state and current
    current_a: float
    drop_v: float  # at the mean state and current
    extra_drop_v: float  # the mean drop, less that
    relaxing_v: float  # what would be left of the drop if the current stopped
    past_slope_v: float  # the voltage's slope in the past load
    error_v: float  # from the cell file's table
    scatter_v2: float  # how unsure the voltage is, within the window
    noise_v2: float  # R


@subroutine
def prior_of(bank: Bank, part: Gaussian) -> Prior:
    return bank.priors[int(part.kind) - 1]  # type: ignore[no-any-return]


@subroutine
def has_hysteresis(model: Model) -> bool:
    """If so, it is the model's last state."""
    return len(model.needs_current) > 1 and model.needs_current[len(model.needs_current) - 1] == 0.0


@subroutine
def ocv_error_shape(soc: float) -> float:
    """Cells of one chemistry differ most just above the knee, and not at the voltages that define full and empty."""
    used = min(max(1.0 - soc, 0.0), 1.0)
    return used / (0.35 + 0.65 * used) * min(20.0 * (1.0 - used), 1.0)


@large_subroutine
def predict(bank: Bank, model: Model, cell: int, part: Gaussian) -> None:
    """Across the window: x ← f(x), P ← F P Fᵀ + Q."""
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    assumed, prior, mean, covariance = bank.assumptions, prior_of(bank, part), part.mean, part.covariance
    inverse_capacity, hours = math.exp(mean[FADE]), window.span_s / 3600.0
    read = window.moved / own.inverse_capacity - window.counted_s / 3600.0 * own.offset_a / model.capacity_ah
    by_offset = inverse_capacity * (window.zero_s if part.label == DEAD_BAND else window.counted_s) / 3600.0
    by_fade = inverse_capacity * read + by_offset * mean[OFFSET]
    mean[SOC] += by_fade - window.moved
    for i in range(STATES):
        covariance[SOC, i] += by_offset * covariance[OFFSET, i] + by_fade * covariance[FADE, i]
    for i in range(STATES):
        covariance[i, SOC] += by_offset * covariance[i, OFFSET] + by_fade * covariance[i, FADE]

    bias_decay = math.exp(-abs(window.moved) / prior.bias_travel - window.span_s / _BIAS_LASTS_S)
    mixture.decay(part, BIAS, bias_decay, 1.0)
    mixture.decay(part, DROP_ERROR, math.exp(-abs(window.moved) / prior.drop_travel), prior.drop_std**2)
    if has_hysteresis(model):
        mixture.decay(part, HYSTERESIS, bank.decay[cell, bank.decay.shape[1] - 1], 0.0)
    if part.kind == MISMATCHED:  # the size of its slow error follows what is seen of it
        excess = min(mean[BIAS] ** 2 + covariance[BIAS, BIAS] - 1.0, 8.0)
        part.scale = min(max(part.scale * (1.0 + 0.1 * excess * (1.0 - bias_decay)), 0.4), 8.0)

    # A sensor with a small offset drifts little.
    poorness = min(max((mean[OFFSET] ** 2 + covariance[OFFSET, OFFSET]) / 0.02**2, 0.01), 1.0)
    covariance[OFFSET, OFFSET] += min(poorness * assumed.offset_drift**2 * hours, assumed.poor_offset_std**2)
    covariance[SOC, SOC] += window.count_variance + prior.soc_noise**2 * window.travel
    covariance[FADE, FADE] += prior.fade_noise**2 * window.travel
    covariance[RESISTANCE, RESISTANCE] += prior.resistance_noise**2 * window.travel
    covariance[OCV_ERROR, OCV_ERROR] += _OCV_AGEING * prior.ocv_std_v**2 * window.travel
    _predict_temperature(bank, cell, part)


@subroutine
def _predict_temperature(bank: Bank, cell: int, part: Gaussian) -> None:
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    variance = part.covariance[TEMPERATURE, TEMPERATURE]
    if own.unmeasured_s > 0.0:
        warming = _WARMING_K2_PER_HOUR * window.span_s / 3600.0 + _WARMING_K2_PER_TRAVEL * window.travel
        part.covariance[TEMPERATURE, TEMPERATURE] += min(warming, max(TEMPERATURE_STD_K**2 - variance, 0.0))
        return
    if variance > 0.0:
        mixture.observe(part, TEMPERATURE, own.temperature_c, 1e-6, bank.cross[cell])
        mixture.reset(part, TEMPERATURE, 0.0, 0.0)
    part.mean[TEMPERATURE] = own.temperature_c


@large_subroutine
def respond_at(
    bank: Bank, model: Model, cell: int, soc: float, hysteresis: float, past_c: float, current_a: float
) -> tuple[float, float, float]:
    """`respond` at these differences from the window's mean state. Leaves the model's slopes in `slope`."""
    state = bank.trial_state[cell]
    state[SOC] = bank.state_sum[cell, SOC] + soc
    for i in range(1, len(state)):
        away = past_c * bank.past_response[cell, i] if model.needs_current[i] else hysteresis
        state[i] = bank.state_sum[cell, i] + away
    return respond(model, state, current_a, bank.cells[cell].temperature_c, bank.slope[cell])


@subroutine
def _past_slope_v(bank: Bank, cell: int) -> float:
    slope_v = 0.0
    for i in range(1, bank.nominal.shape[1]):
        slope_v += bank.slope[cell, i] * bank.past_response[cell, i]
    return slope_v


@large_subroutine
def read_window(bank: Bank, model: Model, cell: int) -> Reading:
    """Turns the sum of states into their mean."""
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    assumed, readings = bank.assumptions, window.readings
    for i in range(bank.nominal.shape[1]):
        bank.state_sum[cell, i] /= readings
    current_a, innovation_v = window.current_a / readings, window.innovation_v / readings
    relaxing_v = respond_at(bank, model, cell, 0.0, 0.0, 0.0, 0.0)[1]
    source_v, drop_v, error_v = respond_at(bank, model, cell, 0.0, 0.0, 0.0, current_a)
    source_v += own.ocv_error_v * ocv_error_shape(bank.state_sum[cell, SOC])
    unseen_v2 = 0.0
    for i in range(1, bank.nominal.shape[1]):
        unseen_v2 += (own.resistance * bank.slope[cell, i]) ** 2 * bank.state_variance[cell, i]
    # This also takes the weight off an outlier.
    scatter_v2 = max(window.innovation_v2 / readings - innovation_v**2, 0.0) + window.held_variance / readings
    white_v2 = own.white_v2 + assumed.unseen_windows * unseen_v2
    white_v2 += (assumed.white_drop_share * own.resistance) ** 2 * window.drop_v2 / readings
    loaded = max(abs(current_a) / model.capacity_ah, abs(own.load_c)) > LARGEST_REST_C
    if own.age_s == 0.0:  # `white_share` is large since windows repeat each other, and a first one does not
        white_v2 += (_FIRST_SHARE[int(loaded)] * error_v) ** 2
    else:
        white_v2 += (assumed.white_share * error_v * (1.0 if loaded else assumed.rested_share)) ** 2
        white_v2 *= WINDOW_S / min(max(window.span_s, 1e-3), WINDOW_S)
        own.white_v2 += 0.05 * (min((innovation_v - own.last_innovation_v) ** 2, 0.1**2) - own.white_v2)
    own.last_innovation_v = innovation_v
    return Reading(
        source_v - own.resistance * drop_v + innovation_v,
        current_a,
        drop_v,
        window.drop_v / readings - drop_v,
        relaxing_v,
        _past_slope_v(bank, cell),
        error_v,
        scatter_v2 + unseen_v2,
        assumed.sensor_std_v**2 / readings + scatter_v2 + white_v2,
    )


@subroutine
def _bias_variance(bank: Bank, cell: int, part: Gaussian, soc: float, error_v: float, drop_v: float) -> float:
    """Of the model's slow voltage error: the cell file's, the kind's, and more where resistances are seldom fitted."""
    assumed = bank.assumptions
    own_v = part.scale * prior_of(bank, part).bias_std_v * min(0.3 + 10.0 * max(1.0 - soc, 0.0), 1.0)
    charging = assumed.charge_drop_std * min(max(-5.0 * bank.cells[cell].load_c, 0.0), 1.0)
    emptying = assumed.empty_drop_std * min(max(1.0 - 5.0 * soc, 0.0), 1.0)
    return float((assumed.bias_share * error_v) ** 2 + own_v**2 + (charging**2 + emptying**2) * drop_v**2)


@subroutine
def _lag_std(bank: Bank, cell: int, part: Gaussian, soc: float) -> float:
    """How much sooner or later than the model a cell may meet a knee, in SOC. A load moves the one ahead of it."""
    load_c, soc = bank.cells[cell].load_c, min(max(soc, 0.0), 1.0)
    prior = prior_of(bank, part)
    lag = prior.lag_std * abs(load_c) * (1.0 - soc if load_c > 0.0 else soc) ** 2
    return math.sqrt(lag**2 + (prior.knee_std * (1.0 - soc) ** 4 * min(30.0 * soc, 1.0)) ** 2)


@large_subroutine
def _linearise(
    bank: Bank, model: Model, cell: int, part: Gaussian, reading: Reading, around: float, spread: float, drop_v: float
) -> tuple[float, float]:
    """Fill `jacobian`, and return the innovation and the curve's bend. `drop_v` is the drop at the nominal SOC.

    The slope in SOC is of a line through the curve over all of the uncertain range, not its tangent at one point.
    """
    own: CellState = bank.cells[cell]
    mean, jacobian, soc = part.mean, bank.jacobian[cell], bank.state_sum[cell, SOC] + around
    factor = _drop_factor(own, part)
    # How resistance varies with SOC is too unsure to be taken at its word.
    trust = 1.0 if own.age_s == 0.0 else bank.assumptions.resistance_trust
    lag = _lag_std(bank, cell, part, soc)
    reach = math.sqrt(3.0 * (spread**2 + lag**2))
    low_v = high_v = voltage_v = there_v = error_v = 0.0
    for side in (-1.0, 1.0, 0.0):
        away = around + side * reach
        source_v, there_v, error_v = respond_at(
            bank, model, cell, away, mean[HYSTERESIS], mean[PAST_LOAD], reading.current_a
        )
        there_v = factor * (drop_v + trust * (there_v - drop_v) + reading.extra_drop_v)
        low_v, high_v = high_v, voltage_v
        voltage_v = source_v + mean[OCV_ERROR] * ocv_error_shape(soc + side * reach) - there_v
    bend_v = (low_v + high_v - 2.0 * voltage_v) / 6.0
    jacobian[SOC] = (high_v - low_v) / (2.0 * reach)
    jacobian[HYSTERESIS] = bank.slope[cell, bank.slope.shape[1] - 1] * has_hysteresis(model)
    # The voltage does not follow a current sensor's noise, and that must not pass for a low resistance.
    load_c4 = max(abs(reading.current_a) / model.capacity_ah, abs(own.load_c)) ** 4
    jacobian[RESISTANCE] = jacobian[DROP_ERROR] = -there_v * load_c4 / (load_c4 + (0.5 * LARGEST_REST_C) ** 4)
    jacobian[TEMPERATURE] = jacobian[RESISTANCE] * own.temperature_slope
    jacobian[OFFSET], jacobian[FADE], jacobian[SHIFT], jacobian[OCV_ERROR] = 0.0, 0.0, 1.0, ocv_error_shape(soc)
    bias_v2 = _bias_variance(bank, cell, part, soc, error_v if own.age_s == 0.0 else reading.error_v, there_v)
    bias_v2 += (bank.assumptions.relaxing_std * reading.relaxing_v) ** 2
    jacobian[BIAS] = math.sqrt(bias_v2 + (lag * jacobian[SOC]) ** 2)
    voltage_v += prior_of(bank, part).bend_share * bend_v
    voltage_v += jacobian[SOC] * (mean[SOC] - around) + mean[SHIFT] + jacobian[BIAS] * mean[BIAS]
    return reading.voltage_v - own.resistance * reading.extra_drop_v - voltage_v, bend_v


@subroutine
def log_resistance(own: CellState, part: Gaussian) -> float:
    """Against the model's at the nominal temperature."""
    return float(part.mean[RESISTANCE] + own.temperature_slope * (part.mean[TEMPERATURE] - own.temperature_c))


@subroutine
def _drop_factor(own: CellState, part: Gaussian) -> float:
    return math.exp(log_resistance(own, part) + part.mean[DROP_ERROR])


@large_subroutine
def correct(bank: Bank, model: Model, cell: int, part: Gaussian, reading: Reading) -> float:
    """Take in the window's voltage, and weigh the hypothesis by its likelihood. Returns innovation² / variance."""
    mean, covariance, cross = part.mean, part.covariance, bank.cross[cell]
    drop_v, past_slope_v = reading.drop_v, reading.past_slope_v
    if abs(mean[PAST_LOAD] * past_slope_v) > 1e-4:
        drop_v = respond_at(bank, model, cell, 0.0, 0.0, mean[PAST_LOAD], reading.current_a)[1]
        past_slope_v = _past_slope_v(bank, cell)
    bank.jacobian[cell, PAST_LOAD] = _drop_factor(bank.cells[cell], part) * past_slope_v
    around, spread = mean[SOC], math.sqrt(max(covariance[SOC, SOC], 1e-10))
    innovation_v, variance, bend_v = 0.0, 1.0, 0.0
    for attempt in range(_RELINEARISATIONS):
        innovation_v, bend_v = _linearise(bank, model, cell, part, reading, around, spread, drop_v)
        variance = mixture.project(part, bank.jacobian[cell], cross)
        variance += reading.noise_v2 + bank.assumptions.bend_windows * bend_v**2
        gated = max(variance, (innovation_v / _OUTLIER_SIGMAS) ** 2)
        landed = mean[SOC] + cross[SOC] * innovation_v / gated
        left = math.sqrt(max(covariance[SOC, SOC] - cross[SOC] ** 2 / gated, 1e-10))
        if abs(landed - around) < 0.3 * spread and left > 0.7 * spread:
            break
        step = 1.0 if attempt == 0 else 0.5  # a bend can throw plain iteration about
        around, spread = around + step * (landed - around), spread + step * (left - spread)
    evidence = bank.assumptions.evidence if bank.cells[cell].age_s > 0.0 else 1.0
    _update(bank, cell, part, innovation_v, variance, (bank.assumptions.bend_windows - 1.0) * bend_v**2, evidence)
    if has_hysteresis(model):
        nominal = bank.nominal[cell, bank.nominal.shape[1] - 1]
        mean[HYSTERESIS] = min(max(nominal + mean[HYSTERESIS], -1.0), 1.0) - nominal
    return innovation_v**2 / variance


@large_subroutine
def correct_state(
    bank: Bank, cell: int, part: Gaussian, state: int, innovation: float, variance: float, allowance: float
) -> None:
    """Take in a measurement of SOC or of `log_resistance`. `_update` explains the `allowance`, a further variance."""
    jacobian = bank.jacobian[cell]
    for i in range(STATES):
        jacobian[i] = i == state
    jacobian[TEMPERATURE] = bank.cells[cell].temperature_slope * (state == RESISTANCE)
    variance += mixture.project(part, jacobian, bank.cross[cell])
    # Each reading of SOC at an end is given only the precision that is new, so it is evidence in full.
    evidence = 1.0 if state == SOC else bank.assumptions.evidence
    _update(bank, cell, part, innovation, variance + allowance, allowance, evidence)


@large_subroutine
def _update(
    bank: Bank, cell: int, part: Gaussian, innovation: float, variance: float, allowance: float, evidence: float
) -> None:
    """P Hᵀ is in `cross`. The likelihood is Student's t, as real errors have heavy tails.

    The `allowance` in the variance is only there to slow the update. Were it to count against the hypothesis, a wide
    one would lose to a narrow one however well it fitted.
    """
    misfit = (_DEGREES_OF_FREEDOM + 1.0) * math.log1p(innovation**2 / (_DEGREES_OF_FREEDOM * variance))
    own: CellState = bank.cells[cell]
    # A long rest repeats one reading. So it counts only against a hypothesis that has stopped fitting.
    cost = math.log(variance - allowance) + misfit if own.idle_s < _NEWS_S else max(misfit - _IDLE_MISFIT, 0.0)
    part.log_weight -= 0.5 * evidence * cost
    mean, gated = part.mean, max(variance, (innovation / _OUTLIER_SIGMAS) ** 2)
    mixture.condition(part, bank.cross[cell], innovation, gated)
    # Shallow cycles repeat one error in the curve's slope. So they leave the capacity alone, as in Schmidt's filter.
    withheld = bank.cross[cell, FADE] * min(max((_DEEP - own.depth) / (_DEEP - _SHALLOW), 0.0), 1.0)
    withheld *= own.travel > 1.0 or (own.depth < 0.05 and own.age_s > _NEWS_S)  # but for the start of the first
    mean[FADE] -= withheld * innovation / gated
    part.covariance[FADE, FADE] += withheld**2 / gated
    mean[FADE] = min(max(mean[FADE], LEAST_FADE), MOST_FADE)
    mean[RESISTANCE] = min(max(mean[RESISTANCE], LEAST_RESISTANCE), MOST_RESISTANCE)
    mean[OFFSET] = min(max(mean[OFFSET], -_MOST_OFFSET_C), _MOST_OFFSET_C)
    mean[DROP_ERROR] = min(max(mean[DROP_ERROR], -1.0), 1.0)
    if bank.cells[cell].unmeasured_s > 0.0:
        mean[TEMPERATURE] = min(max(mean[TEMPERATURE], COLDEST_C), HOTTEST_C)
