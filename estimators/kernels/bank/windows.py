"""The work at the end of each window: update the hypotheses, and move the nominal model to their mean."""

import math

from cells.kernels.model import Model, respond
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.bank import currents, ends, hypotheses, kalman, mixture, steps
from estimators.kernels.bank.hypotheses import LEAST_LOG_WEIGHT
from estimators.kernels.bank.state import (
    BIAS,
    FADE,
    HYSTERESIS,
    LARGEST_REST_C,
    OCV_ERROR,
    OFFSET,
    PAST_LOAD,
    RESISTANCE,
    SOC,
    TEMPERATURE,
    Bank,
    CellState,
    Window,
)

WIDEST_VARIANCE = 0.25
_REVIEW_S, _MERGE_S = 600.0, 60.0
_MOST_MERGE_COST = 0.02
_LOAD_MEMORY_S = 200.0
_MISFIT_SIGMAS, _JUMP = 3.0, 0.01
_NOISE_C, _IDLE_C = 0.02, 0.004
_DEPTH_MEMORY = 10.0  # in travel


@large_subroutine
def close(bank: Bank, model: Model, cell: int) -> None:
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    parts = bank.hypotheses[cell]
    for i in range(bank.nominal.shape[1]):
        bank.past_response[cell, i] *= bank.decay[cell, i]
    own.load_c -= (window.moved * 3600.0 + own.load_c * window.span_s) / (window.span_s + _LOAD_MEMORY_S)
    if own.unmeasured_s > 0.0 and (own.temperature_slope == 0.0 or own.merge_s == 0.0):
        _find_temperature_slope(bank, model, cell)
    if mixture.count(parts):
        hypotheses.set_resolution(bank, cell, own.soc_variance)
        own.age_s += window.span_s
        _follow_depth(own, window)
        own.drawn -= window.moved
        for index in range(mixture.count(parts)):
            kalman.predict(bank, model, cell, parts[index])
        if window.readings > 0.0:
            _correct(bank, model, cell)
    else:
        own.age_s, own.soc_variance = 0.0, min(own.soc_variance + window.count_variance, WIDEST_VARIANCE)
        if window.readings > 0.0:
            _start(bank, model, cell)
    if mixture.count(parts):
        _tidy(bank, cell)
    if mixture.count(parts):
        _recentre(bank, model, cell)
    _open(bank, cell)


@subroutine
def _follow_depth(own: CellState, window: Window) -> None:
    travel = max(window.travel - _NOISE_C * window.span_s / 3600.0, 0.0)
    kept = math.exp(-travel / _DEPTH_MEMORY)
    own.travel += travel
    own.rests *= math.exp(-travel)
    own.rise, own.fall = max(kept * own.rise + window.moved, 0.0), max(kept * own.fall - window.moved, 0.0)
    own.depth = max(kept * own.depth, own.rise, own.fall)
    own.widest = max(own.widest, own.depth)
    own.idle_s = own.idle_s + window.span_s if abs(own.load_c) < _IDLE_C else 0.0


@subroutine
def _open(bank: Bank, cell: int) -> None:
    window: Window = bank.windows[cell]
    window.span_s = window.counted_s = window.zero_s = window.moved = window.travel = window.count_variance = 0.0
    window.readings = window.innovation_v = window.innovation_v2 = window.held_variance = 0.0
    window.current_a = window.current_a2 = window.drop_v = window.drop_v2 = 0.0
    for i in range(bank.nominal.shape[1]):
        bank.state_sum[cell, i], bank.decay[cell, i] = 0.0, 1.0


@subroutine
def _find_temperature_slope(bank: Bank, model: Model, cell: int) -> None:
    """For a 1C pulse in a light drive."""
    own: CellState = bank.cells[cell]
    state, cold_v, warm_v = bank.trial_state[cell], 0.0, 0.0
    for i in range(len(state)):
        state[i] = 0.3 * model.capacity_ah * model.needs_current[i]
    state[SOC] = bank.nominal[cell, SOC]
    for warmer_k in (-5.0, 5.0):
        drop_v = respond(model, state, model.capacity_ah, own.temperature_c + warmer_k, bank.slope[cell])[1]
        cold_v, warm_v = warm_v, max(drop_v, 1e-9)
    own.temperature_slope = min(math.log(warm_v / cold_v) / 10.0, -1e-9)


@subroutine
def _is_loaded(window: Window, model: Model) -> bool:
    return abs(window.current_a) > LARGEST_REST_C * model.capacity_ah * window.readings


@subroutine
def _start(bank: Bank, model: Model, cell: int) -> None:
    own: CellState = bank.cells[cell]
    loaded = _is_loaded(bank.windows[cell], model)
    hypotheses.allow_for_past_load(bank, model, cell, loaded)
    reading = kalman.read_window(bank, model, cell)
    hypotheses.start(bank, model, cell, reading)
    if loaded and reading.current_a < 0.0 and mixture.count(bank.hypotheses[cell]):
        ends.take_end(bank, model, cell, reading)
    own.split_due = own.gap_s > 0.0  # the guess may be a saved SOC, so a gap before the first voltage counts


@subroutine
def _correct(bank: Bank, model: Model, cell: int) -> None:
    own: CellState = bank.cells[cell]
    parts = bank.hypotheses[cell]
    splitting = own.split_due + own.gap_s > 0.0 or bank.windows[cell].count_variance > 0.03**2
    if own.gap_s > 0.0:
        hypotheses.add_used_in_gap(bank, model, cell, own.gap_s, _is_loaded(bank.windows[cell], model))
    own.gap_s = own.split_due = 0.0
    steps.take_steps(bank, cell)
    reading = kalman.read_window(bank, model, cell)
    misfit = hypotheses.correct_all(bank, model, cell, reading, splitting and own.age_s > 0.0)
    misfit = max(misfit, parts[mixture.heaviest(parts)].mean[BIAS] ** 2)
    if not ends.take_end(bank, model, cell, reading) and own.merge_s == 0.0 and misfit > _MISFIT_SIGMAS**2:
        hypotheses.add_lost(bank, cell)
        own.split_due = 1.0
    currents.take_current(bank, cell, model.capacity_ah)


@subroutine
def _tidy(bank: Bank, cell: int) -> None:
    own: CellState = bank.cells[cell]
    parts, span_s = bank.hypotheses[cell], bank.windows[cell].span_s
    mixture.normalise(parts, LEAST_LOG_WEIGHT)
    own.merge_s += span_s
    own.review_s += span_s
    if own.merge_s >= _MERGE_S:
        own.merge_s = 0.0
        while mixture.merge_nearest(parts, bank.resolution[cell], _MOST_MERGE_COST):
            pass
    if own.review_s >= _REVIEW_S and mixture.count(parts):
        own.review_s, own.split_due = 0.0, 1.0
        hypotheses.review(bank, cell)
        mixture.normalise(parts, LEAST_LOG_WEIGHT)


@subroutine
def _recentre(bank: Bank, model: Model, cell: int) -> None:
    own: CellState = bank.cells[cell]
    parts, mean, variance, state = bank.hypotheses[cell], bank.jacobian[cell], bank.cross[cell], bank.nominal[cell]
    mixture.moments(parts, mean, variance)
    own.soc_variance, own.offset_a, own.ocv_error_v = variance[SOC], mean[OFFSET] * model.capacity_ah, mean[OCV_ERROR]
    unproven = hypotheses.unproven(own)  # that many cells are worn is no reason to call this one so
    own.inverse_capacity = math.exp(mean[FADE] + unproven * (own.known_fade - mean[FADE]))
    own.resistance = math.exp(mean[RESISTANCE] + unproven**10 * (own.known_resistance - mean[RESISTANCE]))
    own.past_load_c += mean[PAST_LOAD]
    if own.unmeasured_s > 0.0 and abs(mean[TEMPERATURE] - own.temperature_c) > 0.2:
        own.temperature_c = mean[TEMPERATURE]
        steps.forget(own)  # their expected drops were for the old temperature
    if abs(mean[SOC]) > _JUMP and own.before_age_s > 0.0:
        own.before_age_s = math.inf  # a step from an earlier sample would take in this correction
    state[SOC] += mean[SOC]
    for i in range(1, len(state)):
        state[i] += mean[PAST_LOAD] * bank.past_response[cell, i] if model.needs_current[i] else mean[HYSTERESIS]
    for index in range(mixture.count(parts)):
        for i in (SOC, HYSTERESIS, PAST_LOAD):
            parts[index].mean[i] -= mean[i]
        mixture.round_to_single(parts[index])
