"""What a voltage near full or empty says of the SOC, however wrong the curve between them is."""

import math

from cells.kernels.model import Model
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.bank import hypotheses, mixture
from estimators.kernels.bank.kalman import Reading, correct_state, respond_at
from estimators.kernels.bank.mixture import Gaussian
from estimators.kernels.bank.state import LARGEST_REST_C, MISMATCHED, SOC, Bank, CellState

_NEAR, _SEARCHED, _AWAY = 0.12, 0.4, 0.3  # SOC from an end
_FULL_STD_V, _EMPTY_STD_V, _DROP_STD = 0.008, 0.06, 0.3
_DISTANCE_STD = 0.25  # as a fraction of the distance from the end
_HEAVY_LAG_STD_PER_V2 = 0.25  # a cold or a hard-driven cell reaches its cut-off long before it is empty
_OWN_KNEE_STD, _OTHER_KNEE_STD = 0.5, 0.15  # as fractions of the SOC that the file's knee leaves
_WIDEST_STD = 0.04
_MOST_SCATTER_V = 0.04  # at empty, more is the voltage's plunge
_COLD_BELOW_C, _COLD_SCALE_K, _MOST_GUESSED_COLDNESS = 20.0, 12.0, 0.1
_SURPRISED_SIGMAS, _CONTRADICTED_SIGMAS = 2.0, 3.0


@subroutine
def take_end(bank: Bank, model: Model, cell: int, reading: Reading) -> bool:
    """Measure SOC directly, if the cell is at an end. Returns whether it is.

    The error lasts, so a measurement counts only as far as it is more precise than those before it at this end.
    """
    own: CellState = bank.cells[cell]
    if abs(bank.nominal[cell, SOC] - own.end) > _AWAY:
        own.end_precision = 0.0
    steady = abs(reading.current_a / model.capacity_ah - own.load_c) < 0.1 + 0.3 * abs(own.load_c)
    # No past load explains a very low voltage at rest or on charge.
    discharging = reading.current_a > LARGEST_REST_C * model.capacity_ah
    if not steady and (discharging or reading.voltage_v > _source_v(bank, model, cell, 0.5 * _NEAR)):
        return False
    end, soc, variance, knee = _measure(bank, model, cell, reading)
    if variance > _WIDEST_STD**2:
        return False
    if end != own.end:
        own.swing, own.end, own.end_precision = own.drawn, end, 0.0
    parts, away = bank.hypotheses[cell], soc - bank.state_sum[cell, SOC]
    best: Gaussian = parts[mixture.heaviest(parts)]
    more, std = _allow_for_knee(best, knee)
    sigmas = abs(away + more - best.mean[SOC]) / math.sqrt(best.covariance[SOC, SOC] + variance + std**2)
    if sigmas > _CONTRADICTED_SIGMAS and own.merge_s == 0.0:
        own.end_precision = 0.0
    if 1.0 / variance > 1.5 * own.end_precision:
        if sigmas > _SURPRISED_SIGMAS:
            hypotheses.add_wrong_capacity(bank, cell, own.swing)
        unused = 1.0 - own.end_precision * variance
        for index in range(mixture.count(parts)):
            part: Gaussian = parts[index]
            more, std = _allow_for_knee(part, knee)
            correct_state(bank, cell, part, SOC, away + more - part.mean[SOC], variance / unused, std**2 / unused)
        own.end_precision, own.drawn = 1.0 / variance, 0.0
    return True


@subroutine
def _measure(bank: Bank, model: Model, cell: int, reading: Reading) -> tuple[float, float, float, float]:
    """The nearer end, the SOC that the voltage shows, its variance, and how much more SOC the file's knee would leave.

    The variance is infinite away from the ends. The drop is that at half charge, since cells differ most in how their
    resistance climbs at the ends.
    """
    assumed = bank.assumptions
    middle_v, drop_v, _ = respond_at(bank, model, cell, 0.5 - bank.state_sum[cell, SOC], 0.0, 0.0, reading.current_a)
    drop_v *= bank.cells[cell].resistance
    source_v = reading.voltage_v + drop_v
    end = 1.0 if source_v > middle_v else 0.0
    inwards = 1.0 - 2.0 * end
    if inwards * (source_v - _source_v(bank, model, cell, end + inwards * _NEAR)) > 0.0:
        return end, 0.0, math.inf, 0.0
    std_v = (
        (_FULL_STD_V if end else _EMPTY_STD_V)
        + _DROP_STD * abs(drop_v)
        + min(3.0 * math.sqrt(reading.scatter_v2), _MOST_SCATTER_V if not end else math.inf)
    )
    soc = _soc_at(bank, model, cell, source_v, end, 0.0, 0.0)
    variance = assumed.end_std**2 + (_DISTANCE_STD * (soc - end)) ** 2 + (_HEAVY_LAG_STD_PER_V2 * drop_v**2) ** 2
    variance += (0.5 * (_soc_at(bank, model, cell, source_v + 2.0 * inwards * std_v, end, 0.0, 0.0) - soc)) ** 2
    # Under load the particles' surfaces reach the end before their bulk does.
    rate = reading.current_a / model.capacity_ah
    if end:
        soc -= assumed.end_lag_per_v * max(-drop_v, 0.0)
        return end, soc, variance + (assumed.end_lag_std_per_c * rate) ** 2, 0.0
    # They lag further in the cold, and stay behind for a while after the load.
    coldness = max(math.exp((_COLD_BELOW_C - bank.cells[cell].temperature_c) / _COLD_SCALE_K) - 1.0, 0.0)
    if bank.cells[cell].unmeasured_s > 0.0:  # the knee itself passes for cold
        coldness = min(coldness, _MOST_GUESSED_COLDNESS)
    cold_lag = assumed.cold_lag_per_c * coldness * max(rate, bank.cells[cell].load_c, 0.0)
    variance += (assumed.end_lag_std_per_v * drop_v) ** 2 + (0.5 * cold_lag) ** 2
    soc += assumed.end_lag_per_v * max(drop_v, 0.0) + cold_lag
    by_file = _soc_at(bank, model, cell, reading.voltage_v, end, reading.current_a, bank.cells[cell].resistance)
    return end, soc, variance, bank.priors[0].bend_share * max(by_file - soc, 0.0)


@subroutine
def _allow_for_knee(part: Gaussian, knee: float) -> tuple[float, float]:
    """What to add to the SOC that the voltage shows, and a further standard deviation.

    A lab file knows how its cell's resistance climbs. If this is that cell, it is less empty than it seems. Each
    hypothesis goes by its own kind: the mismatched kind would move one figure for all, and so prove itself right.
    """
    return (0.0, _OTHER_KNEE_STD * knee) if part.kind == MISMATCHED else (knee, _OWN_KNEE_STD * knee)


@subroutine
def _source_v(bank: Bank, model: Model, cell: int, soc: float) -> float:
    return respond_at(bank, model, cell, soc - bank.state_sum[cell, SOC], 0.0, 0.0, 0.0)[0]


@large_subroutine
def _soc_at(
    bank: Bank, model: Model, cell: int, voltage_v: float, end: float, current_a: float, resistance: float
) -> float:
    """Where the model has this voltage, near an end. With a `resistance` of zero, it is the source voltage."""
    low, high = max(end - _SEARCHED, 0.0), min(end + _SEARCHED, 1.0)
    for _ in range(9):
        middle = 0.5 * (low + high)
        source_v, drop_v, _ = respond_at(bank, model, cell, middle - bank.state_sum[cell, SOC], 0.0, 0.0, current_a)
        if source_v - resistance * drop_v < voltage_v:
            low = middle
        else:
            high = middle
    return 0.5 * (low + high)
