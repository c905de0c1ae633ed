"""The `default` estimator's work for each sample and for each window. docs/accuracy.md explains the method."""

import math

from cells.kernels.model import Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine, subroutine
from estimators.kernels import bank_parts as parts
from estimators.kernels import filter as interface
from estimators.kernels import hypotheses, mixture
from estimators.kernels.bank_parts import Bank
from estimators.kernels.mixture import MEAN
from estimators.kernels.noise import LONGEST_STEADY_S, held_current_variance, unmeasured_variance
from estimators.kernels.readings import Inputs

_LONGEST_WINDOW_S = 10.0
_SHORTEST_REST_S = 120.0
_REST_BAND_C = 0.005
_LIKE_THE_PAST_S = 900.0  # for this long after waking, the load is a sample of the load before
_LOAD_LASTS_S = 30.0
_REVIEW_S, _MERGE_S = 600.0, 60.0
_LEAST_LOG_WEIGHT = -12.0
_LOST_VARIANCE, _WIDEST_VARIANCE = 0.15**2, 0.25


@implements(interface.start, Bank)
def _start(bank: Bank, model: Model, cell: int, soc: float) -> None:
    bank.nominal[cell, 0], bank.notes[cell, parts.VARIANCE] = soc, bank.beliefs.initial_soc_std**2
    _open_window(bank, cell)


@implements(interface.predict, Bank)
def _predict(bank: Bank, model: Model, cell: int, dt_s: float, inputs: Inputs) -> None:
    sums, state, decay = bank.sums[cell], bank.nominal[cell], bank.scratch[cell, 0]
    if sums[parts.SPAN_S] > 0.0 and sums[parts.SPAN_S] + dt_s > 3.0 * _LONGEST_WINDOW_S:
        _close_window(bank, model, cell)
    soc, counted_s = state[0], min(dt_s, LONGEST_STEADY_S)  # a sensor that is off has no offset
    current_a = inputs.current_a - bank.notes[cell, parts.OFFSET_A] * counted_s / dt_s
    advance(model, state, dt_s, current_a, inputs.temperature_c, decay)
    state[0] = min(max(state[0], -0.2), 1.2)
    sums[parts.SPAN_S] += dt_s
    sums[parts.COUNTED_S] += counted_s
    sums[parts.MOVED] += state[0] - soc
    sums[parts.TRAVEL] += abs(state[0] - soc)
    for i in range(len(state)):
        bank.state_sums[cell, parts.DECAY, i] *= decay[i]
        added = bank.state_sums[cell, parts.ADDED, i] * decay[i] ** 2
        bank.state_sums[cell, parts.ADDED, i] = added + unmeasured_variance(model, i, dt_s, decay[i], inputs)


@implements(interface.correct, Bank)
def _correct(bank: Bank, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    sums, state, slope = bank.sums[cell], bank.nominal[cell], bank.scratch[cell, 1]
    current_a = inputs.current_a - bank.notes[cell, parts.OFFSET_A]
    source_v, drop_v, _ = respond(model, state, current_a, inputs.temperature_c, slope)
    miss_v = voltage_v - source_v + drop_v
    sums[parts.READINGS] += 1.0
    sums[parts.MISS] += miss_v
    sums[parts.MISS2] += miss_v * miss_v
    sums[parts.CURRENT] += current_a
    sums[parts.CURRENT2] += current_a * current_a
    sums[parts.TEMPERATURE] += inputs.temperature_c
    sums[parts.DROP] += drop_v
    sums[parts.DROP2] += drop_v * drop_v
    if inputs.current_age_s >= 0.0:
        sums[parts.DOUBT] += held_current_variance(model, state, inputs)
    for i in range(len(state)):
        bank.state_sums[cell, parts.STATE_SUM, i] += state[i]
    # Windows are short at first, while much is still to be learnt.
    due_s = min(0.1 * bank.notes[cell, parts.AGE_S], _LONGEST_WINDOW_S)
    if sums[parts.SPAN_S] > due_s * (1.0 - 1e-6) or bank.hypotheses[cell, 0, 0, mixture.KIND] == 0.0:
        _close_window(bank, model, cell)
    return source_v - drop_v


@implements(interface.report, Bank)
def _report(bank: Bank, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    variance = bank.notes[cell, parts.VARIANCE] + bank.state_sums[cell, parts.ADDED, 0]
    return bank.nominal[cell, 0], math.sqrt(min(variance, _WIDEST_VARIANCE))


@large_subroutine
def _open_window(bank: Bank, cell: int) -> None:
    for i in range(parts.SUMS):
        bank.sums[cell, i] = 0.0
    for i in range(bank.nominal.shape[1]):
        bank.state_sums[cell, parts.STATE_SUM, i] = bank.state_sums[cell, parts.ADDED, i] = 0.0
        bank.state_sums[cell, parts.DECAY, i] = 1.0


@large_subroutine
def _close_window(bank: Bank, model: Model, cell: int) -> None:
    own, notes, sums = bank.hypotheses[cell], bank.notes[cell], bank.sums[cell]
    used, added = mixture.count(own), bank.state_sums[cell, parts.ADDED, 0]
    notes[parts.VARIANCE] = min(notes[parts.VARIANCE] + added, _WIDEST_VARIANCE)
    if added > 0.0 and notes[parts.VARIANCE] > _LOST_VARIANCE:  # too much has gone unseen, so wake afresh
        while used:
            used = mixture.remove(own, 0, used)
    parts.set_decays(bank, cell)
    for index in range(used):
        parts.move(bank, cell, own[index], notes[parts.OFFSET_A] / model.capacity_ah)
    notes[parts.AGE_S] = notes[parts.AGE_S] + sums[parts.SPAN_S] if used else 0.0
    if sums[parts.READINGS] > 0.0:
        window = parts.read_window(bank, model, cell)
        for index in range(used):
            parts.weigh(bank, model, cell, own[index], window)
        if used:
            _learn_from_current(bank, model, cell, window.current_a)
        else:
            hypotheses.wake(bank, model, cell, window)
    if mixture.count(own):
        _tidy(bank, cell)
        _recentre(bank, model, cell)
    _open_window(bank, cell)


@subroutine
def _learn_from_current(bank: Bank, model: Model, cell: int, current_a: float) -> None:
    own, notes, sums = bank.hypotheses[cell], bank.notes[cell], bank.sums[cell]
    span_s, square_a2 = min(sums[parts.SPAN_S], _LOAD_LASTS_S), sums[parts.CURRENT2] / sums[parts.READINGS]
    if span_s == 0.0 or sums[parts.DOUBT] > 0.0:
        return
    if notes[parts.AGE_S] < _LIKE_THE_PAST_S:
        notes[parts.EFFORT] += (square_a2 / model.capacity_ah**2 - notes[parts.EFFORT]) * span_s / notes[parts.AGE_S]
        variance = (notes[parts.EFFORT] + 1.0 / (1.0 + notes[parts.AGE_S] / 10.0)) * _LOAD_LASTS_S / span_s
        for index in range(mixture.count(own)):
            past = own.shape[2] + parts.PAST
            mixture.observe(own[index], past, current_a / model.capacity_ah, variance, bank.scratch[cell, 2])

    reading_a, band_a = current_a + notes[parts.OFFSET_A], _REST_BAND_C * model.capacity_ah
    steady = square_a2 - current_a**2 < (3.0 * band_a) ** 2 and abs(reading_a - notes[parts.REST_A]) < band_a
    if not steady or abs(reading_a) > parts.LARGEST_REST_C * model.capacity_ah:
        notes[parts.REST_S], notes[parts.REST_A], notes[parts.REST_SEEN_S] = 0.0, reading_a, 0.0
        return
    notes[parts.REST_S] += span_s
    notes[parts.REST_A] += (reading_a - notes[parts.REST_A]) * span_s / min(notes[parts.REST_S], _SHORTEST_REST_S)
    if notes[parts.REST_S] >= notes[parts.REST_SEEN_S] + _SHORTEST_REST_S and bank.beliefs.rest_chance > 0.0:
        hypotheses.take_rest(bank, cell, notes[parts.REST_A] / model.capacity_ah, notes[parts.REST_SEEN_S] == 0.0)
        notes[parts.REST_SEEN_S] = notes[parts.REST_S]


@subroutine
def _tidy(bank: Bank, cell: int) -> None:
    own, notes, span_s = bank.hypotheses[cell], bank.notes[cell], bank.sums[cell, parts.SPAN_S]
    mixture.normalise(own, _LEAST_LOG_WEIGHT)
    notes[parts.MERGE_S] += span_s
    notes[parts.REVIEW_S] += span_s
    if notes[parts.MERGE_S] >= _MERGE_S:
        notes[parts.MERGE_S] = 0.0
        mixture.merge_alike(own, 0.5)
    if notes[parts.REVIEW_S] >= _REVIEW_S:
        notes[parts.REVIEW_S] = 0.0
        hypotheses.review(bank, cell)
        mixture.normalise(own, _LEAST_LOG_WEIGHT)


@subroutine
def _recentre(bank: Bank, model: Model, cell: int) -> None:
    """Move the nominal model to the mean of the hypotheses."""
    own, mean = bank.hypotheses[cell], bank.scratch[cell, 0]
    bank.notes[cell, parts.VARIANCE] = mixture.moments(own, mean)
    bank.notes[cell, parts.OFFSET_A] = mean[parts.OFFSET] * model.capacity_ah
    for i in range(bank.nominal.shape[1]):
        bank.nominal[cell, i] += mean[i]
    for index in range(mixture.count(own)):
        for i in range(bank.nominal.shape[1]):
            own[index, MEAN, i] -= mean[i]
