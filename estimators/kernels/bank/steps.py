"""The resistance, from steps in the current. Across a step, SOC and the model's slow errors cancel."""

import math

from cells.support.jit import subroutine
from estimators.kernels.bank import mixture
from estimators.kernels.bank.kalman import correct_state, log_resistance
from estimators.kernels.bank.state import RESISTANCE, Bank, CellState, Window

_CLOSEST_S, _FURTHEST_S = 0.9, 130.0  # a cell file's resistance is for a second or more
_LEAST_STEP_C = 0.1
_LEAST_SOC = 0.13  # below this, a cell file's resistances are too unsure
_ERROR_LASTS_S = 5000.0
_WIDEST_STD = 0.3
_RECENT, _CONVINCING_V, _SURE_STD = 5.0, 0.03, 0.07


@subroutine
def note_sample(own: CellState, soc: float, one_c_a: float, current_a: float, expected_v: float, seen_v: float) -> None:
    """Add to a regression of the change in the drop that was seen on the change that the model expected."""
    if own.before_age_s < _CLOSEST_S:
        return
    if abs(current_a - own.before_a) > _LEAST_STEP_C * one_c_a and own.before_age_s < _FURTHEST_S and soc > _LEAST_SOC:
        expected_step_v, seen_step_v = expected_v - own.before_expected_v, seen_v - own.before_seen_v
        own.steps += 1.0
        own.expected_v2 += expected_step_v**2
        own.product_v2 += expected_step_v * seen_step_v
        own.seen_v2 += seen_step_v**2
        if own.soc_variance < _SURE_STD**2:  # or else the model may have had the resistance of another SOC
            own.recent_expected_v2 += expected_step_v**2
            own.recent_product_v2 += expected_step_v * seen_step_v
    own.before_a, own.before_expected_v, own.before_seen_v, own.before_age_s = current_a, expected_v, seen_v, 0.0


@subroutine
def pulse_resistance(own: CellState) -> float:
    """The resistance for a pulse now: the lasting one, or more if the last steps showed more."""
    return max(
        own.resistance,
        (own.recent_product_v2 + _CONVINCING_V**2 * own.resistance) / (own.recent_expected_v2 + _CONVINCING_V**2),
    )


@subroutine
def forget(own: CellState) -> None:
    own.steps = own.expected_v2 = own.product_v2 = own.seen_v2 = 0.0


@subroutine
def take_steps(bank: Bank, cell: int) -> None:
    """Correct every hypothesis by the regression's slope, once that is worth having."""
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    assumed, parts = bank.assumptions, bank.hypotheses[cell]
    spacing = window.travel / assumed.step_travel + window.span_s / _ERROR_LASTS_S
    own.step_spacing += spacing
    kept = math.exp(-_RECENT * spacing) * (own.unmeasured_s <= 0.0)  # an estimated temperature moves what is expected
    own.recent_expected_v2 *= kept
    own.recent_product_v2 *= kept
    if own.steps == 0.0 or (own.step_spacing < 0.05 and own.age_s > 120.0):
        return
    if own.product_v2 > 0.0:
        resistance = own.product_v2 / own.expected_v2
        residual_v2 = max(own.seen_v2 - resistance * own.product_v2, 0.0) / own.steps + 2.0 * assumed.sensor_std_v**2
        variance = residual_v2 / (resistance * own.product_v2)
        if variance < _WIDEST_STD**2:
            # The model's error lasts, so this is worth only a fraction of an independent measurement.
            variance += assumed.step_std**2 / math.tanh(0.5 * own.step_spacing)
            for index in range(mixture.count(parts)):
                innovation = math.log(resistance) - log_resistance(own, parts[index])
                correct_state(bank, cell, parts[index], RESISTANCE, innovation, variance, 0.0)
            own.step_spacing = 0.0
        elif own.steps < 30.0:
            return
    forget(own)
