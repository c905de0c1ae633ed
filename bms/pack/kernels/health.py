"""Each cell's operating point: what the `default` estimator makes of it, and its last measured voltage."""

import math

from bms.pack.kernels.sensing import Sensing
from cells.kernels.model import SOC, Model, advance, respond
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine
from cells.support.records import Records

_NOISE_V, _RESTING_V, _SURE = 0.002, 0.02, 0.03
# Fields of the estimator's results: the SOC is the first, and `Default.HEALTH` are the last.
_SOC, _SOC_VARIANCE, _INVERSE_CAPACITY, _RESISTANCE, _TEMPERATURE_C = 0, -4, -3, -2, -1


class OperatingPoint:
    """A record of `cells`."""

    # As estimated:
    inverse_capacity: float
    resistance: float
    temperature_c: float
    soc_shift: float  # from the estimate to the SOC that has just the last resting voltage
    # The last readings:
    current_a: float
    voltage_v: float
    # The model's, at that voltage:
    source_v: float
    drop_v: float  # with the cell file's resistance


@large_subroutine
def _excess_v(model: Model, state: Floats, cell: OperatingPoint, slope: Floats) -> float:
    """Set the model's voltages, and return how far the measured one is above them."""
    cell.source_v, cell.drop_v, _ = respond(model, state, cell.current_a, cell.temperature_c, slope)
    return cell.voltage_v - cell.source_v + cell.resistance * cell.drop_v


@large_subroutine
def _match_voltage(model: Model, state: Floats, cell: OperatingPoint, soc: float, reach: float, slope: Floats) -> None:
    """The limits go by the curve's slope, which near a knee is far steeper than at an uncertain estimate's mean."""
    low, high = max(soc - reach, 0.0), min(soc + reach, 1.0)
    for _ in range(12):
        state[SOC] = 0.5 * (low + high)
        if _excess_v(model, state, cell, slope) > 0.0:
            low = state[SOC]
        else:
            high = state[SOC]
    cell.soc_shift = state[SOC] - soc


@large_subroutine
def follow(
    model: Model, states: Floats, cells: Records, estimated: Floats, sensing: Sensing, row: int, unused: Floats
) -> None:
    """Take in a sample. `estimated` are the estimator's results, as (field, sample, cell).

    The relaxing `states` follow the measured current alone, so that no guess at a past load can raise a limit.
    """
    dt_s = sensing.dt_s[row]
    for n in range(len(cells)):
        cell: OperatingPoint = cells[n]
        state, measured_a, voltage_v = states[n], sensing.current_a[row, n], sensing.voltage_v[row, n]
        if dt_s > 0.0 and math.isfinite(cell.current_a):
            advance(model, state, dt_s, cell.current_a, cell.temperature_c, unused)
        soc, reach = estimated[_SOC, row, n], 3.0 * math.sqrt(estimated[_SOC_VARIANCE, row, n])
        state[SOC] = soc + min(max(cell.soc_shift, -reach), reach) * (reach > _SURE)
        if not math.isnan(soc):
            cell.inverse_capacity, cell.resistance = (
                estimated[_INVERSE_CAPACITY, row, n],
                estimated[_RESISTANCE, row, n],
            )
        if math.isfinite(measured_a):
            cell.current_a = measured_a
        # A device may send the current and the voltages in turn. The limits must follow each voltage all the same.
        if math.isfinite(cell.current_a + voltage_v + soc):
            cell.voltage_v, cell.temperature_c = voltage_v, estimated[_TEMPERATURE_C, row, n]
            excess_v = _excess_v(model, state, cell, unused)
            if abs(excess_v) > _NOISE_V and abs(cell.drop_v) < _RESTING_V and reach > _SURE:
                _match_voltage(model, state, cell, soc, reach, unused)
