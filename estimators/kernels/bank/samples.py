"""The work for each sample: run the nominal model, and add to the window's sums."""

import math

from cells.kernels.model import Model, respond
from cells.support.arrays import Floats
from cells.support.jit import implements, large_subroutine, subroutine
from estimators.kernels import filter as interface
from estimators.kernels.bank import counting, steps, windows
from estimators.kernels.bank.kalman import WINDOW_S, ocv_error_shape
from estimators.kernels.bank.state import SOC, Bank, CellState, Window
from estimators.kernels.noise import held_current_variance
from estimators.kernels.readings import Inputs

_TEMPERATURE_HOLDS_S = 120.0
# Full and empty are no better defined than this, and the less well the further the cell is from its file.
_LEAST_STD, _STD_PER_CAPACITY, _STD_PER_OCV_V, _MOST_LEAST_STD = 0.0025, 0.06, 0.15, 0.012


@implements(interface.start, Bank)
def _start(bank: Bank, model: Model, cell: int, soc: float) -> None:
    bank.nominal[cell, SOC] = soc


@implements(interface.predict_between, Bank)
def _predict(bank: Bank, model: Model, cell: int, dt_s: float, before: Inputs, after: Inputs) -> None:
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    if window.span_s > 0.0 and window.span_s + dt_s > 3.0 * WINDOW_S:
        windows.close(bank, model, cell)
    own.unmeasured_s += dt_s
    own.before_age_s += dt_s
    counting.count(bank, model, cell, dt_s, before, after)


@subroutine
def _take_temperature(own: CellState, inputs: Inputs) -> None:
    if inputs.temperature_is_fresh:
        own.temperature_c, own.unmeasured_s = inputs.temperature_c, -_TEMPERATURE_HOLDS_S


@subroutine
def _source_and_drop_v(bank: Bank, model: Model, cell: int, reading_a: float) -> tuple[float, float]:
    """The drop is with the cell file's resistance."""
    own: CellState = bank.cells[cell]
    state = bank.nominal[cell]
    source_v, drop_v, _ = respond(model, state, reading_a - own.offset_a, own.temperature_c, bank.slope[cell])
    return source_v + own.ocv_error_v * ocv_error_shape(state[SOC]), drop_v


@implements(interface.correct, Bank)
def _correct(bank: Bank, model: Model, cell: int, voltage_v: float, since_s: float, inputs: Inputs) -> float:
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    _take_temperature(own, inputs)
    state, current_a = bank.nominal[cell], inputs.current_a - own.offset_a
    source_v, drop_v = _source_and_drop_v(bank, model, cell, inputs.current_a)
    expected_v = source_v - own.resistance * drop_v
    window.readings += 1.0
    window.innovation_v += voltage_v - expected_v
    window.innovation_v2 += (voltage_v - expected_v) ** 2
    window.current_a += current_a
    window.current_a2 += current_a * current_a
    window.drop_v += drop_v
    window.drop_v2 += drop_v * drop_v
    for i in range(len(state)):
        bank.state_sum[cell, i] += state[i]
    if inputs.current_age_s < 0.0:
        steps.note_sample(own, state[SOC], model.capacity_ah, inputs.current_a, drop_v, source_v - voltage_v)
    else:
        changed = counting.chance_of_change(inputs.current_age_s + own.interval_s) if own.age_s > 0.0 else 1.0
        window.held_variance += changed * held_current_variance(model, state, inputs)
    # Windows are short at first, while much is still to be learnt.
    if window.span_s > min(0.1 * own.age_s, WINDOW_S) * (1.0 - 1e-6) or bank.hypotheses[cell, 0].kind == 0.0:
        _close_window(bank, model, cell, voltage_v)
    return expected_v


@large_subroutine
def _close_window(bank: Bank, model: Model, cell: int, voltage_v: float) -> None:
    own: CellState = bank.cells[cell]
    windows.close(bank, model, cell)
    if own.before_age_s == 0.0:  # the next step starts from this sample, as the corrected model sees it
        source_v, own.before_expected_v = _source_and_drop_v(bank, model, cell, own.before_a)
        own.before_seen_v = source_v - voltage_v


@implements(interface.report, Bank)
def _report(bank: Bank, model: Model, cell: int, inputs: Inputs, tracked: Floats) -> tuple[float, float]:
    own: CellState = bank.cells[cell]
    _take_temperature(own, inputs)
    if len(tracked):  # in the order of `Default.HEALTH`
        tracked[0], tracked[1], tracked[2] = own.soc_variance, own.inverse_capacity, steps.pulse_resistance(own)
        tracked[3] = own.temperature_c
    least = _LEAST_STD + _STD_PER_CAPACITY * abs(own.inverse_capacity - 1.0) + _STD_PER_OCV_V * abs(own.ocv_error_v)
    variance = own.soc_variance + bank.windows[cell].count_variance + min(least, _MOST_LEAST_STD) ** 2
    variance += (bank.priors[0].empty_std * (1.0 - bank.nominal[cell, SOC])) ** 2
    return bank.nominal[cell, SOC], math.sqrt(min(variance, windows.WIDEST_VARIANCE))
