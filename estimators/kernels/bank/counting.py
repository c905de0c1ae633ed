"""How the nominal model gets from one sample to the next."""

from cells.kernels.model import SOC, Model, advance
from cells.support.jit import large_subroutine, subroutine
from estimators.kernels.bank.state import Bank, CellState, Window
from estimators.kernels.noise import LONGEST_STEADY_S, unmeasured_variance
from estimators.kernels.readings import Inputs

_DENSE_S = 2.5  # samples this close together miss next to nothing of a load
_ZERO_A = 5e-7  # a log rounds this to zero, and its replay must agree with the run
_GAP_INTERVALS = 5.0
_DROPOUT_S, _DROPOUT_INTERVALS = 120.0, 10.0
_CHANGED_C, _RAMP_S = 0.05, 90.0
_SCATTER_MEMORY, _MEAN_MEMORY = 6.0, 3.0  # samples


@subroutine
def count(bank: Bank, model: Model, cell: int, dt_s: float, before: Inputs, after: Inputs) -> None:
    """Most often the earlier current holds until the later sample."""
    own: CellState = bank.cells[cell]
    if dt_s <= _DENSE_S and before.current_age_s < 0.0:
        _flow(bank, model, cell, dt_s, before.current_a, True)
        own.interval_s = dt_s
        return
    longest_s = max(LONGEST_STEADY_S, _GAP_INTERVALS * own.interval_s)
    if dt_s > longest_s:
        _cross_gap(bank, model, cell, dt_s, before.current_a, after)
    elif before.current_age_s >= 0.0:
        _hold(bank, model, cell, dt_s, before)
    else:
        _cross_sparse(bank, model, cell, dt_s, before.current_a, after.current_a)
    if max(_DROPOUT_S, _DROPOUT_INTERVALS * own.interval_s) < dt_s <= longest_s:
        own.gap_s += dt_s  # too short for parking, but long enough to hide another load
    own.interval_s += 0.2 * (min(dt_s, longest_s) - own.interval_s)


@subroutine
def _flow(bank: Bank, model: Model, cell: int, dt_s: float, reading_a: float, sensed: bool) -> None:
    """A sensor that is off has no offset. Leaves each state's decay in `slope`."""
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    state, decay = bank.nominal[cell], bank.slope[cell]
    soc = state[SOC]
    advance(model, state, dt_s, reading_a - own.offset_a * sensed, own.temperature_c, decay)
    state[SOC] = min(max(soc + own.inverse_capacity * (state[SOC] - soc), -0.3), 1.3)
    window.span_s += dt_s
    window.counted_s += dt_s * sensed
    window.zero_s += dt_s * (sensed and abs(reading_a) < _ZERO_A)
    window.moved += state[SOC] - soc
    window.travel += abs(state[SOC] - soc)
    for i in range(1, len(state)):
        bank.decay[cell, i] *= decay[i]
        bank.state_variance[cell, i] *= decay[i] * decay[i]


@large_subroutine
def _flow_by_call(bank: Bank, model: Model, cell: int, dt_s: float, reading_a: float, sensed: bool) -> None:
    """For the rarer paths, which would take long to compile with a copy each."""
    _flow(bank, model, cell, dt_s, reading_a, sensed)


@large_subroutine
def _hold(bank: Bank, model: Model, cell: int, dt_s: float, held: Inputs) -> None:
    """The current was not measured, so the last one stands in for it."""
    _flow_by_call(bank, model, cell, dt_s, held.current_a, True)
    bank.windows[cell].count_variance += unmeasured_variance(model, SOC, dt_s, 1.0, held)
    changed = chance_of_change(held.current_age_s + dt_s)
    for i in range(1, bank.nominal.shape[1]):
        bank.state_variance[cell, i] += changed * unmeasured_variance(model, i, dt_s, bank.slope[cell, i], held)


@subroutine
def chance_of_change(age_s: float) -> float:
    """That a current has changed since it was measured. Many a device sends it and the voltages in turn."""
    return min((age_s / 30.0) ** 2, 1.0)


@large_subroutine
def _cross_sparse(bank: Bank, model: Model, cell: int, dt_s: float, before_a: float, after_a: float) -> None:
    """A load that differs at most samples changed between them too. One that seldom does is a sequence of steps."""
    own: CellState = bank.cells[cell]
    window: Window = bank.windows[cell]
    lasts_s = bank.assumptions.load_lasts_s
    changed = abs(after_a - before_a) > _CHANGED_C * model.capacity_ah
    own.liveliness += (changed - own.liveliness) / _SCATTER_MEMORY
    own.sparse_scatter_a2 += (0.5 * (after_a - before_a) ** 2 - own.sparse_scatter_a2) / _SCATTER_MEMORY
    own.sparse_mean_a += (after_a - own.sparse_mean_a) / _MEAN_MEMORY
    lively = min(max(4.0 * own.liveliness - 1.0, 0.0), 1.0)
    if lively == 0.0:
        ramp = dt_s > _RAMP_S and not changed  # holding a slow ramp would count late, which looks like resistance
        _flow_by_call(bank, model, cell, dt_s, before_a + 0.5 * ramp * (after_a - before_a), True)
        last_s = dt_s
    else:
        # The relaxing states get the current to be expected: near each sample like it, and between them the mean.
        blend, last_s = lively * bank.assumptions.interpolation, min(0.5 * dt_s, lasts_s)
        first_s, mean_a = dt_s - last_s, own.sparse_mean_a
        first_a = before_a + blend * (mean_a - before_a) * first_s / (first_s + 2.0 * lasts_s)
        last_a = before_a + blend * (after_a - before_a + (mean_a - after_a) * last_s / (last_s + 2.0 * lasts_s))
        _flow_by_call(bank, model, cell, first_s, first_a, True)
        _flow_by_call(bank, model, cell, last_s, last_a, True)
        # SOC is counted from the samples alone, since a running mean would lag.
        surplus_as = first_a * first_s + last_a * last_s - (before_a + 0.5 * blend * (after_a - before_a)) * dt_s
        bank.nominal[cell, SOC] += own.inverse_capacity * surplus_as / 3600.0 / model.capacity_ah
        window.moved += own.inverse_capacity * surplus_as / 3600.0 / model.capacity_ah
    # The variance of the interval's mean current, given its two samples.
    unseen_a2 = own.sparse_scatter_a2 * min(2.0 * own.liveliness, 1.0) * (dt_s / (dt_s + 2.0 * lasts_s)) ** 2
    window.count_variance += unseen_a2 * (own.inverse_capacity * dt_s / 3600.0 / model.capacity_ah) ** 2
    if unseen_a2 > 1e-12:
        for i in range(1, bank.nominal.shape[1]):
            left = 1.0 - bank.slope[cell, i] ** (dt_s / last_s)
            bank.state_variance[cell, i] += model.needs_current[i] * unseen_a2 * (bank.slope[cell, i] * left) ** 2


@large_subroutine
def _cross_gap(bank: Bank, model: Model, cell: int, dt_s: float, before_a: float, after: Inputs) -> None:
    """The pack was parked, unless the same current flows on both sides and could have flowed throughout."""
    own: CellState = bank.cells[cell]
    drawn = own.inverse_capacity * (before_a - own.offset_a) * dt_s / 3600.0 / model.capacity_ah
    same = after.current_age_s < 0.0 and abs(after.current_a - before_a) < 0.1 * abs(before_a)
    if same and -0.05 < bank.nominal[cell, SOC] - drawn < 1.05:
        _flow_by_call(bank, model, cell, dt_s, before_a, True)
        bank.windows[cell].count_variance += (0.2 * drawn) ** 2
    else:
        _flow_by_call(bank, model, cell, own.interval_s, before_a, True)
        _flow_by_call(bank, model, cell, dt_s - own.interval_s, 0.0, False)
    own.gap_s += dt_s
