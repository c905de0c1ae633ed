"""Where hypotheses come from: the start, a gap, a misfit, and a regular review."""

import math

from cells.kernels.model import Model, advance
from cells.support.jit import large_subroutine, subroutine
from cells.support.records import Records
from estimators.kernels.bank import mixture
from estimators.kernels.bank.kalman import TEMPERATURE_STD_K, Reading, correct, has_hysteresis, prior_of
from estimators.kernels.bank.mixture import STATES, Gaussian
from estimators.kernels.bank.state import (
    BIAS,
    CHANGED,
    DEAD_BAND,
    DROP_ERROR,
    FADE,
    HYSTERESIS,
    KINDS,
    LARGEST_REST_C,
    MISMATCHED,
    OCV_ERROR,
    OFFSET,
    PAST_LOAD,
    PLAIN,
    RESISTANCE,
    SHIFT,
    SOC,
    TEMPERATURE,
    ZEROED,
    Bank,
    CellState,
    Prior,
)
from estimators.kernels.noise import LONGEST_STEADY_S

LEAST_LOG_WEIGHT = -12.0
_FULL_STD, _SURE_STD, _WIDE_STD = 0.002, 0.01, 0.05
_LAST_BURST_S, _RESTED_C = 20.0, 0.02
_DEAD_BAND_C = 0.005
_LOST_LINK_S = 10_000.0
_ANY_LABEL = -1.0
# The weight that each new hypothesis starts with:
_OTHER_KIND, _CHANGED_OFFSET, _HIDDEN_LOAD, _USED_IN_GAP, _LOST, _WRONG_CAPACITY = 4e-4, 2e-3, 0.03, 8e-3, 1e-3, 0.02
_PATIENCE = 5.0  # how far its log weight may fall before a new one replaces it. Some take hours to prove right


@large_subroutine
def add(bank: Bank, cell: int, part: Gaussian) -> None:
    mixture.add(bank.hypotheses[cell], part, bank.resolution[cell])


@large_subroutine
def set_aside(bank: Bank, cell: int) -> int:
    """Move the hypotheses to `parents`, and return how many there are."""
    used = mixture.count(bank.hypotheses[cell])
    for index in range(used):
        bank.parents[cell, index] = bank.hypotheses[cell, index]
        bank.hypotheses[cell, index].kind = 0.0
    return used


@subroutine
def set_resolution(bank: Bank, cell: int, soc_variance: float) -> None:
    """While SOC is uncertain, the few hypotheses are better spent on it than on the sensor or the capacity."""
    resolution, std = bank.resolution[cell], math.sqrt(soc_variance)
    resolution[SOC], resolution[HYSTERESIS], resolution[PAST_LOAD] = 0.005, 1.0, 0.2
    resolution[OFFSET], resolution[FADE] = max(0.002, std), max(0.02, 4.0 * std)


@large_subroutine
def allow_for_past_load(bank: Bank, model: Model, cell: int, loaded: bool) -> None:
    """A steady load that was not seen has charged all the relaxing states alike. Its last burst may be anything."""
    own: CellState = bank.cells[cell]
    burst, steady = bank.trial_state[cell], bank.past_response[cell]
    for i in range(len(steady)):
        burst[i] = steady[i] = 0.0
    burst[SOC] = steady[SOC] = 0.5
    advance(model, burst, _LAST_BURST_S, model.capacity_ah, own.temperature_c, bank.slope[cell])
    advance(model, steady, bank.assumptions.past_load_s, model.capacity_ah, own.temperature_c, bank.slope[cell])
    for i in range(len(steady)):
        steady[i] *= model.needs_current[i]
        bank.state_variance[cell, i] += loaded * model.needs_current[i] * burst[i] ** 2
    own.past_load_c = 0.0


@subroutine
def as_past_load(bank: Bank, load_c: float) -> float:
    """A steady charge has usually run for long. A heavy discharge has not, and has left less in the slow states."""
    return load_c / (1.0 + load_c / bank.assumptions.most_past_load_c) if load_c > 0.0 else 0.8 * load_c


@large_subroutine
def start(bank: Bank, model: Model, cell: int, reading: Reading) -> None:
    """Try each kind on every segment of the OCV curve, rested, driven and under a steady load. Then each sensor."""
    own: CellState = bank.cells[cell]
    assumed, guess = bank.assumptions, bank.nominal[cell, SOC]
    parent: Gaussian = bank.parents[cell, 0]
    load_c = reading.current_a / model.capacity_ah
    loaded, steady_chance = abs(load_c) > LARGEST_REST_C, 0.4 if load_c < 0.0 else 0.05
    pasts = (  # the chance, the mean and the standard deviation of the load before the start
        (0.1 if loaded else 0.95, 0.0, _RESTED_C),
        (0.9 - steady_chance if loaded else 0.05, assumed.past_load_c, assumed.past_load_std),
        (steady_chance * loaded, as_past_load(bank, load_c), 0.3 * abs(load_c)),
    )
    set_resolution(bank, cell, 0.0)
    for kind in range(1, KINDS + 1):
        for past in range(2 + loaded):
            chance, past_c, past_std = pasts[past]
            _from_prior(bank, cell, parent, kind)
            parent.log_weight += math.log(chance)
            mixture.reset(parent, PAST_LOAD, past_c, past_std**2)
            mixture.reset(parent, SOC, min(max(guess, 0.0), 1.0) - guess, own.soc_variance)
            _try_all_of(bank, model, cell, parent, reading, _SURE_STD)
            if own.soc_variance > _WIDE_STD**2 and assumed.full_chance > 0.0:  # many a run starts as the charger stops
                mixture.reset(parent, SOC, 1.0 - guess, _FULL_STD**2)
                parent.log_weight += math.log(assumed.full_chance)
                _try(bank, model, cell, parent, reading)
    mixture.normalise(bank.hypotheses[cell], LEAST_LOG_WEIGHT)
    mixture.moments(bank.hypotheses[cell], bank.jacobian[cell], bank.cross[cell])
    set_resolution(bank, cell, bank.cross[cell, SOC])
    for index in range(set_aside(bank, cell)):
        part: Gaussian = bank.parents[cell, index]
        log_weight = part.log_weight
        for poor in range(2):
            part.log_weight = log_weight + math.log(assumed.poor_chance if poor else 1.0 - assumed.poor_chance)
            part.covariance[OFFSET, OFFSET] = (assumed.poor_offset_std if poor else assumed.good_offset_std) ** 2
            add(bank, cell, part)


@subroutine
def unproven(own: CellState) -> float:
    """1 while nothing is known of the cell's health, and 0 once it has had a load."""
    return math.exp(-own.widest / 0.05)


@subroutine
def _from_prior(bank: Bank, cell: int, part: Gaussian, kind: float) -> None:
    own: CellState = bank.cells[cell]
    for i in range(STATES):
        mixture.reset(part, i, 0.0, 0.0)
    part.kind, part.label, part.scale = kind, PLAIN, 1.0
    prior, covariance = prior_of(bank, part), part.covariance
    part.log_weight = prior.log_chance
    mixture.reset(part, FADE, own.known_fade + prior.fade * unproven(own), own.known_fade_variance)
    mixture.reset(
        part, RESISTANCE, own.known_resistance + prior.resistance * unproven(own), own.known_resistance_variance
    )
    _widen(part, prior)
    covariance[BIAS, BIAS], covariance[DROP_ERROR, DROP_ERROR] = 1.0, prior.drop_std**2
    mixture.reset(part, TEMPERATURE, own.temperature_c, TEMPERATURE_STD_K**2 * (own.unmeasured_s > 0.0))


@large_subroutine
def _widen(part: Gaussian, prior: Prior) -> None:
    covariance = part.covariance
    covariance[FADE, FADE] += prior.fade_variance
    covariance[RESISTANCE, RESISTANCE] += prior.resistance_variance
    covariance[FADE, RESISTANCE] += prior.wear_covariance
    covariance[RESISTANCE, FADE] += prior.wear_covariance
    covariance[SHIFT, SHIFT] += prior.shift_std_v**2
    covariance[OCV_ERROR, OCV_ERROR] += prior.ocv_std_v**2


@large_subroutine
def _try_all_of(bank: Bank, model: Model, cell: int, parent: Gaussian, reading: Reading, widest_std: float) -> float:
    """One that is wider is first split, so that the OCV curve is nearly straight across each piece.

    Returns innovation² / variance, or 0 for one that was split.
    """
    if parent.covariance[SOC, SOC] <= widest_std**2 or abs(bank.nominal[cell, SOC] + parent.mean[SOC] - 0.5) > 0.6:
        return _try(bank, model, cell, parent, reading)
    edges = bank.segment_edges
    piece: Gaussian = bank.spares[cell, 0]
    for segment in range(len(edges) - 1):
        width = edges[segment + 1] - edges[segment]
        middle, variance = edges[segment] + 0.5 * width - bank.nominal[cell, SOC], (0.55 * width) ** 2
        chance = width * mixture.density(parent, SOC, middle, variance)
        if chance > 1e-7:
            bank.spares[cell, 0] = parent
            piece.log_weight += math.log(chance)
            mixture.observe(piece, SOC, middle, variance, bank.cross[cell])
            _try(bank, model, cell, piece, reading)
    return 0.0


@large_subroutine
def _try(bank: Bank, model: Model, cell: int, parent: Gaussian, reading: Reading) -> float:
    """Add a corrected copy, unless the voltage rules it out. Returns innovation² / variance."""
    parts = bank.hypotheses[cell]
    bank.spares[cell, 1] = parent
    part: Gaussian = bank.spares[cell, 1]
    if bank.cells[cell].age_s == 0.0:
        soc = bank.nominal[cell, SOC] + part.mean[SOC]
        if part.mean[PAST_LOAD] > 0.0:  # a drive leaves no cell full
            part.log_weight += math.log(min(max(10.0 * (1.0 - soc), 0.05), 1.0))
        _forget_hysteresis(bank, model, cell, part, soc > 0.98)
    misfit = correct(bank, model, cell, part, reading)
    if not mixture.count(parts) or part.log_weight > parts[mixture.heaviest(parts)].log_weight + LEAST_LOG_WEIGHT:
        add(bank, cell, part)
    return misfit


@subroutine
def _forget_hysteresis(bank: Bank, model: Model, cell: int, part: Gaussian, full: bool) -> None:
    if has_hysteresis(model):  # a cell gets full by charging
        mixture.reset(part, HYSTERESIS, full - bank.nominal[cell, bank.nominal.shape[1] - 1], 0.1 if full else 0.5)


@large_subroutine
def correct_all(bank: Bank, model: Model, cell: int, reading: Reading, splitting: bool) -> float:
    """Correct each hypothesis, after `splitting` the wide ones. Returns the likeliest one's innovation² / variance."""
    parts = bank.hypotheses[cell]
    best, misfit = mixture.heaviest(parts), 0.0
    if splitting:
        for index in range(set_aside(bank, cell)):
            own = _try_all_of(bank, model, cell, bank.parents[cell, index], reading, _WIDE_STD)
            misfit = own if index == best else misfit
    else:
        for index in range(mixture.count(parts)):
            own = correct(bank, model, cell, parts[index], reading)
            misfit = own if index == best else misfit
    return misfit


@large_subroutine
def _branch(bank: Bank, cell: int, chance: float) -> None:
    """Copy the likeliest hypothesis to the first spare, with this fraction of its weight."""
    bank.spares[cell, 0] = bank.hypotheses[cell, mixture.heaviest(bank.hypotheses[cell])]
    bank.spares[cell, 0].log_weight += math.log(chance)


@subroutine
def _misfit_odds(part: Gaussian) -> float:
    """How much likelier it would be with no slow error. An alternative that starts now has not shared that cost."""
    return math.exp(0.5 * min(part.mean[BIAS] ** 2, 30.0))


@large_subroutine
def add_used_in_gap(bank: Bank, model: Model, cell: int, gap_s: float, loaded: bool) -> None:
    """The pack may have been charged or used while nobody watched. `loaded` is whether a current flows now."""
    parts = bank.hypotheses[cell]
    part: Gaussian = bank.spares[cell, 0]
    for index in range(mixture.count(parts)):
        mixture.reset(parts[index], PAST_LOAD, 0.0, _RESTED_C**2)
    allow_for_past_load(bank, model, cell, False)
    # Minutes of silence may be a cycler that logs only changes, and a night is parking. Between them lies a lost link.
    # A load seldom begins just as a silence ends.
    lost_link = (gap_s > LONGEST_STEADY_S) * (0.2 if loaded else 0.01) / (1.0 + (gap_s / _LOST_LINK_S) ** 2)
    _branch(bank, cell, _USED_IN_GAP + lost_link)
    moved_std = min(gap_s / 3600.0, 0.4)  # at 1C
    load_std = 1.25 * moved_std
    part.covariance[SOC, SOC] += moved_std**2
    # The load that moved the charge has also polarised the cell, which on a plateau would pass for much more charge.
    mixture.reset(part, PAST_LOAD, 0.0, load_std**2)
    part.covariance[SOC, PAST_LOAD] = part.covariance[PAST_LOAD, SOC] = -0.7 * moved_std * load_std
    _forget_hysteresis(bank, model, cell, part, False)
    add(bank, cell, part)


@large_subroutine
def add_lost(bank: Bank, cell: int) -> None:
    """Charge may have come or gone unseen."""
    part: Gaussian = bank.spares[cell, 0]
    _branch(bank, cell, _LOST)
    part.log_weight += math.log(min(_misfit_odds(part), 1.0 / _LOST))
    part.label = DEAD_BAND if part.label == DEAD_BAND else PLAIN
    part.covariance[SOC, SOC] += 0.2**2
    part.covariance[OFFSET, OFFSET] += 0.005**2
    part.covariance[FADE, FADE] += 0.05**2
    mixture.reset(part, BIAS, 0.0, 1.0)
    add(bank, cell, part)


@large_subroutine
def add_wrong_capacity(bank: Bank, cell: int, drawn: float) -> None:
    """A wrong OCV curve may have led to a wrong capacity, and so to an error in the SOC `drawn` since the last end."""
    part: Gaussian = bank.spares[cell, 0]
    _branch(bank, cell, _WRONG_CAPACITY)
    part.kind, variance = MISMATCHED, 0.15**2
    part.covariance[SOC, SOC] += variance * drawn**2 + 0.03**2
    part.covariance[FADE, FADE] += variance
    part.covariance[SOC, FADE] -= variance * drawn
    part.covariance[FADE, SOC] -= variance * drawn
    part.covariance[OCV_ERROR, OCV_ERROR] += prior_of(bank, part).ocv_std_v ** 2
    mixture.reset(part, BIAS, 0.0, 1.0)
    add(bank, cell, part)


@large_subroutine
def review(bank: Bank, cell: int) -> None:
    """Keep the hypotheses alive that the cell is of another kind, and that the current sensor misleads."""
    own: CellState = bank.cells[cell]
    parts, poor_std = bank.hypotheses[cell], bank.assumptions.poor_offset_std
    part: Gaussian = bank.spares[cell, 0]
    for index in range(mixture.count(parts)):
        other: Gaussian = parts[index]
        variance = other.covariance[OFFSET, OFFSET]
        if other.label == CHANGED and variance < (0.25 * poor_std) ** 2:  # it has learnt the new offset
            other.label = PLAIN
        elif other.label == DEAD_BAND and variance + other.mean[OFFSET] ** 2 < (0.4 * _DEAD_BAND_C) ** 2:
            other.label = ZEROED
    best: Gaussian = parts[mixture.heaviest(parts)]
    best_kind, best_label, odds = best.kind, best.label, _misfit_odds(best)
    for kind in range(1, KINDS + 1):
        chance = min(_OTHER_KIND * odds, 0.4) if kind > best_kind else _OTHER_KIND
        if kind != best_kind and not _keep(parts, kind, _ANY_LABEL, math.log(chance) - _PATIENCE):
            _branch(bank, cell, chance)
            part.kind, part.scale = kind, 1.0
            if kind > best_kind:
                _widen(part, prior_of(bank, part))
                part.covariance[SOC, SOC] += (0.015 * (kind - 1)) ** 2
            mixture.reset(part, BIAS, 0.0, 1.0)
            add(bank, cell, part)
    if best_label != CHANGED and not _keep(parts, best_kind, CHANGED, math.log(_CHANGED_OFFSET) - 1.0):
        _branch(bank, cell, _CHANGED_OFFSET)
        part.label = CHANGED
        part.covariance[OFFSET, OFFSET] += poor_std**2
        add(bank, cell, part)
    reads_zero = own.rest_s > 0.0 and own.rest_a == 0.0
    if (
        reads_zero
        and best_label != DEAD_BAND
        and not _keep(parts, best_kind, DEAD_BAND, math.log(_HIDDEN_LOAD) - _PATIENCE)
    ):
        _branch(bank, cell, _HIDDEN_LOAD)
        part.label = DEAD_BAND
        mixture.reset(part, OFFSET, 0.0, _DEAD_BAND_C**2)
        add(bank, cell, part)


@large_subroutine
def _keep(parts: Records, kind: float, label: float, least_log_weight: float) -> bool:
    """Remove those of this kind and label that have become too light. Returns whether any is left."""
    left = False
    for index in range(mixture.count(parts) - 1, -1, -1):
        if parts[index].kind == kind and label in (_ANY_LABEL, parts[index].label):
            if parts[index].log_weight > least_log_weight:
                left = True
            else:
                mixture.remove(parts, index)
    return left
