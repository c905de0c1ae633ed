"""Where the `default` estimator's hypotheses come from: waking, rests, and a standing doubt."""

import math

from cells.kernels.model import Model, advance
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels import mixture
from estimators.kernels.bank_parts import (
    BIAS,
    GAIN,
    GOOD_SENSOR,
    LARGEST_REST_C,
    LOST,
    OFFSET,
    PAST,
    POOR_SENSOR,
    SCALE,
    SHIFT,
    VARIANCE,
    WORN,
    ZEROED_SENSOR,
    Bank,
    Window,
    voltage_at,
    weigh,
)
from estimators.kernels.mixture import COVARIANCE, KIND, LOG_WEIGHT, MEAN

_NARROWEST_SLICE, _WIDEST_SLICE, _SLICE_V = 0.004, 0.06, 0.04
_FULL_STD = 0.002
_DRIVEN_S, _LAST_BURST_S = 2400.0, 20.0
_PAST_C = 0.2
_REST_STD_C = 5e-4


@large_subroutine
def wake(bank: Bank, model: Model, cell: int, window: Window) -> None:
    """Try every stretch of the OCV curve, rested and just driven, with a good current sensor and a poor one."""
    beliefs, guess, doubt = bank.beliefs, bank.nominal[cell, 0], bank.notes[cell, VARIANCE] + 1e-12
    centre, edge = min(max(guess, 0.0), 1.0), 1.0
    if doubt > _WIDEST_SLICE**2 and beliefs.full_chance > 0.0:  # many a run starts as the charger stops
        _try_soc(bank, model, cell, window, 1.0 - guess, _FULL_STD**2, math.log(beliefs.full_chance))
    while edge > 0.0:
        voltage_at(bank, model, cell, edge - guess - 0.5 * _NARROWEST_SLICE, 0.0, window.temperature_c)
        width = _SLICE_V / max(bank.scratch[cell, 1, 0], 1e-6)
        width = max(min(width, _WIDEST_SLICE, 1.0 - edge, 0.5 * edge), _NARROWEST_SLICE)
        middle, variance = edge - 0.5 * width, (0.55 * width) ** 2
        both = variance + doubt
        log_weight = math.log(width) - 0.5 * ((middle - centre) ** 2 / both + math.log(2.0 * math.pi * both))
        soc = middle + (centre - middle) * variance / both
        _try_soc(bank, model, cell, window, soc - guess, variance * doubt / both, log_weight)
        edge -= width


@large_subroutine
def _try_soc(
    bank: Bank, model: Model, cell: int, window: Window, away: float, variance: float, log_weight: float
) -> None:
    beliefs, part = bank.beliefs, bank.spare[cell]
    mean, covariance, soc = part[MEAN], part[COVARIANCE:], bank.nominal[cell, 0] + away
    # A current at the first sample speaks for a drive. So does room for one.
    driven_chance = 0.9 if abs(window.current_a) > LARGEST_REST_C * model.capacity_ah else 0.05
    driven_chance *= min(max(10.0 * (1.0 - soc), 0.05), 1.0)
    for driven in range(2):
        mixture.clear(part)
        mean[0], covariance[0, 0] = away, variance
        covariance[GAIN, GAIN], covariance[BIAS, BIAS] = beliefs.capacity_std**2, beliefs.bias_share**2
        covariance[SHIFT, SHIFT] = beliefs.shift_std_v**2
        covariance[SCALE, SCALE] = beliefs.scale_std**2
        for i in range(1, len(model.state_scale)):
            if model.needs_current[i]:
                mean[i], covariance[i, i] = -bank.nominal[cell, i], (0.02 * model.state_scale[i]) ** 2
            else:  # a cell gets full by charging
                mean[i], covariance[i, i] = (soc > 0.98) - bank.nominal[cell, i], 0.1 if soc > 0.98 else 0.5
        if driven:
            _add_past_drive(bank, model, cell, part, window.temperature_c)
        part[0, LOG_WEIGHT] = log_weight + math.log(driven_chance if driven else 1.0 - driven_chance)
        weigh(bank, model, cell, part, window)
        weighed = part[0, LOG_WEIGHT]
        for poor in range(2):
            part[0, KIND] = POOR_SENSOR if poor else GOOD_SENSOR
            part[0, LOG_WEIGHT] = weighed + math.log(beliefs.poor_chance if poor else 1.0 - beliefs.poor_chance)
            covariance[OFFSET, OFFSET] = (beliefs.poor_offset_std if poor else beliefs.good_offset_std) ** 2
            mixture.offer(bank.hypotheses[cell], part)


@subroutine
def _add_past_drive(bank: Bank, model: Model, cell: int, part: Floats, temperature_c: float) -> None:
    """A drive at an unknown mean current leaves all the relaxing states charged alike, and the fast ones anywhere."""
    mean, covariance, states = part[MEAN], part[COVARIANCE:], len(model.state_scale)
    decay, burst, steady = bank.scratch[cell, 1], bank.scratch[cell, 2], bank.scratch[cell, 3]
    for i in range(len(steady)):
        burst[i] = steady[i] = 0.0
    burst[0] = steady[0] = 0.5
    advance(model, burst[:states], _LAST_BURST_S, model.capacity_ah, temperature_c, decay)
    advance(model, steady[:states], _DRIVEN_S, model.capacity_ah, temperature_c, decay)
    for i in range(states):
        steady[i] *= model.needs_current[i]
        covariance[i, i] += model.needs_current[i] * (2.0 * abs(burst[i]) + 0.07 * model.state_scale[i]) ** 2
    steady[PAST] = 1.0
    for i in range(len(mean)):
        mean[i] += steady[i] * _PAST_C
        for j in range(len(mean)):
            covariance[i, j] += steady[i] * steady[j] * bank.beliefs.past_load_std**2


@large_subroutine
def take_rest(bank: Bank, cell: int, reading_c: float, fresh: bool) -> None:
    """A small steady current may be a rest, seen through the sensor's offset. It may also be just what it seems."""
    parts, spare, cross = bank.hypotheses[cell], bank.spare[cell], bank.scratch[cell, 2]
    chance, used, zeroed = bank.beliefs.rest_chance, mixture.count(parts), False
    for index in range(used):
        if parts[index, 0, KIND] == ZEROED_SENSOR:
            zeroed = True
            if _rest_density(parts[index], reading_c) > 1e-2:
                mixture.observe(parts[index], parts.shape[2] + OFFSET, reading_c, _REST_STD_C**2, cross)
    if zeroed or not fresh:  # one habit explains every rest, so only the first is evidence
        return
    flowing = (1.0 - chance) / (2.0 * LARGEST_REST_C)
    for index in range(used):
        resting = chance * _rest_density(parts[index], reading_c) + 1e-30
        parts[index, 0, LOG_WEIGHT] += math.log(flowing + resting)
    for index in range(used):
        part = parts[index]
        if part[0, KIND] == POOR_SENSOR:
            resting = chance * _rest_density(part, reading_c) + 1e-30
            mixture.copy(part, spare)
            spare[0, KIND] = ZEROED_SENSOR
            spare[0, LOG_WEIGHT] += math.log(resting / (flowing + resting))
            part[0, LOG_WEIGHT] += math.log(flowing / (flowing + resting))
            mixture.observe(spare, parts.shape[2] + OFFSET, reading_c, _REST_STD_C**2, cross)
            mixture.offer(parts, spare)


@subroutine
def _rest_density(part: Floats, reading_c: float) -> float:
    variance = part[COVARIANCE:][OFFSET, OFFSET] + _REST_STD_C**2
    return math.exp(-0.5 * (reading_c - part[MEAN, OFFSET]) ** 2 / variance) / math.sqrt(2.0 * math.pi * variance)


@large_subroutine
def review(bank: Bank, cell: int) -> None:
    """Keep alive the doubts that the sensor has changed, that the cell is worn, and that the estimate is lost."""
    parts, spare = bank.hypotheses[cell], bank.spare[cell]
    covariance = spare[COVARIANCE:]
    for kind, chance in ((POOR_SENSOR, 2e-3), (WORN, 5e-3), (LOST, 3e-5)):
        mixture.copy(parts[mixture.heaviest(parts)], spare)
        spare[0, KIND], spare[0, LOG_WEIGHT] = kind, math.log(chance)
        if kind == POOR_SENSOR:
            covariance[OFFSET, OFFSET] += bank.beliefs.poor_offset_std**2
        elif kind == WORN:
            covariance[GAIN, GAIN] += 0.1**2
        else:
            covariance[0, 0] += 0.1**2
        mixture.offer_once(parts, spare)
