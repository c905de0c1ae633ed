"""What the current alone says: of the load before the start, and at a rest, of the sensor's offset."""

import math

from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.bank import hypotheses, mixture
from estimators.kernels.bank.mixture import Gaussian
from estimators.kernels.bank.state import (
    DEAD_BAND,
    LARGEST_REST_C,
    OFFSET,
    PAST_LOAD,
    PLAIN,
    ZEROED,
    Bank,
    CellState,
    Window,
)

_LIKE_THE_PAST_S = 900.0  # for this long after the start, the load is a sample of the load before
_PROVES_STEADY_S, _SHORTEST_REST_S = 120.0, 120.0
_REST_BAND_C, _REST_STD_C = 0.005, 5e-4
_STANDBY_C = 0.002  # above this, a steady load is the less common the larger it is


@subroutine
def take_current(bank: Bank, cell: int, one_c_a: float) -> None:
    window: Window = bank.windows[cell]
    if window.span_s == 0.0 or window.held_variance > 1e-5 * window.readings:
        return
    mean_c, square_c2 = window.current_a / window.readings / one_c_a, window.current_a2 / window.readings / one_c_a**2
    if bank.cells[cell].age_s < _LIKE_THE_PAST_S:
        _infer_past_load(bank, cell, mean_c, square_c2)
    _watch_for_rest(bank, cell, one_c_a, mean_c, square_c2 - mean_c**2)


@subroutine
def _infer_past_load(bank: Bank, cell: int, mean_c: float, square_c2: float) -> None:
    own: CellState = bank.cells[cell]
    parts, span_s = bank.hypotheses[cell], min(bank.windows[cell].span_s, bank.assumptions.past_sample_s)
    own.mean_square_c2 += (square_c2 - own.mean_square_c2) * span_s / own.age_s
    own.mean_c += (mean_c - own.mean_c) * span_s / own.age_s
    variance = (own.mean_square_c2 + 1.0 / (1.0 + own.age_s / 10.0)) * bank.assumptions.past_sample_s / span_s
    steady = own.mean_square_c2 - own.mean_c**2 < (0.05 * own.mean_c) ** 2 and abs(mean_c) > LARGEST_REST_C
    like_c = hypotheses.as_past_load(bank, mean_c) if steady else mean_c
    for index in range(mixture.count(parts)):
        if steady and own.age_s < _PROVES_STEADY_S:  # then it was no drive: this load went before, or else a rest
            past_c = own.past_load_c + parts[index].mean[PAST_LOAD]
            unlike = min(min(abs(past_c), abs(past_c - like_c)) / (0.1 + 0.3 * abs(mean_c)), 2.0)
            parts[index].log_weight -= unlike**2 * span_s / 30.0
        mixture.observe(parts[index], PAST_LOAD, like_c - own.past_load_c, variance, bank.cross[cell])


@subroutine
def _watch_for_rest(bank: Bank, cell: int, one_c_a: float, mean_c: float, variance_c2: float) -> None:
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    reading_a, band_a = mean_c * one_c_a + own.offset_a, _REST_BAND_C * one_c_a
    steady = variance_c2 < (3.0 * _REST_BAND_C) ** 2 and abs(reading_a - own.rest_a) < band_a
    if not steady or abs(reading_a) > LARGEST_REST_C * one_c_a:
        own.rest_s, own.rest_a, own.rest_taken_s = 0.0, reading_a, 0.0
        return
    span_s = min(window.span_s, 0.5 * _SHORTEST_REST_S)
    own.rest_s += span_s
    own.rest_a += (reading_a - own.rest_a) * span_s / min(own.rest_s, _SHORTEST_REST_S)
    if window.zero_s == window.span_s:
        own.rest_a = 0.0
    if own.rest_s < own.rest_taken_s + _SHORTEST_REST_S or bank.assumptions.rest_chance == 0.0:
        return
    # One habit explains every rest at the same reading, so only the first is evidence.
    if own.rest_taken_s == 0.0 and not abs(own.rest_a - own.last_rest_a) < 0.5 * band_a:
        _weigh_rest(bank, cell, own.rest_a / one_c_a)
    else:
        _follow_offset(bank, cell, own.rest_a / one_c_a)
    own.rest_taken_s, own.last_rest_a = own.rest_s, own.rest_a


@large_subroutine
def _weigh_rest(bank: Bank, cell: int, reading_c: float) -> None:
    """A small steady reading may be a rest, seen through the sensor's offset. It may also be just what it seems."""
    own: CellState = bank.cells[cell]
    own.rests += 1.0
    chance, evidence = (
        bank.assumptions.rest_chance,
        min(4.0 * own.rests**-2, 1.0),
    )  # small loads that recur are one habit too
    zeroed: Gaussian = bank.spares[cell, 0]
    for index in range(hypotheses.set_aside(bank, cell)):
        part: Gaussian = bank.parents[cell, index]
        resting = chance * mixture.density(part, OFFSET, reading_c, _REST_STD_C**2)
        load_c = abs(reading_c - part.mean[OFFSET]) if part.label != DEAD_BAND else 0.0
        flowing = (1.0 - chance) / (2.0 * math.log1p(LARGEST_REST_C / _STANDBY_C) * (load_c + _STANDBY_C))
        if reading_c == 0.0 and load_c > _REST_BAND_C:  # a load seldom cancels an offset exactly
            flowing *= 0.1
        resting *= part.label != DEAD_BAND
        part.log_weight += evidence * math.log(flowing + resting)
        sharp = reading_c == 0.0 or part.covariance[OFFSET, OFFSET] < (4.0 * _REST_STD_C) ** 2
        if part.label != DEAD_BAND and sharp:
            part.label = ZEROED if resting > flowing or reading_c == 0.0 else PLAIN
        elif part.label != DEAD_BAND:
            part.log_weight -= math.log(flowing + resting)
            bank.spares[cell, 0] = part
            zeroed.label, zeroed.log_weight = ZEROED, part.log_weight + math.log(resting + 1e-30)
            part.label, part.log_weight = PLAIN, part.log_weight + math.log(flowing)
            if resting > 1e-3 * flowing:
                mixture.observe(zeroed, OFFSET, reading_c, _REST_STD_C**2, bank.cross[cell])
                hypotheses.add(bank, cell, zeroed)
        hypotheses.add(bank, cell, part)
    _follow_offset(bank, cell, reading_c)


@large_subroutine
def _follow_offset(bank: Bank, cell: int, reading_c: float) -> None:
    parts = bank.hypotheses[cell]
    for index in range(mixture.count(parts)):
        if parts[index].label == ZEROED and mixture.density(parts[index], OFFSET, reading_c, _REST_STD_C**2) > 1e-2:
            mixture.observe(parts[index], OFFSET, reading_c, _REST_STD_C**2, bank.cross[cell])
