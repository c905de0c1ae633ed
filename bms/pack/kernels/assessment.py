"""The work for every sample once the estimators have it: each cell's operating point, the gauge and the limits."""

from typing import NamedTuple

from bms.pack.kernels.capability import current_limit, pack_charge
from bms.pack.kernels.health import follow
from bms.pack.kernels.limits import Limiter, Way, allows, derating, room_k
from bms.pack.kernels.misfit import MisfitSamples, keep_sample
from bms.pack.kernels.sensing import Moment, Sensing
from cells.kernels.model import Model
from cells.support.arrays import Floats
from cells.support.jit import kernel, large_subroutine
from cells.support.records import Records

FIGURES = "pack_soc", "energy_wh", "discharge_limit_a", "charge_limit_a", "discharge_limit_w", "charge_limit_w"
_PACK_SOC, _ENERGY_WH, _LIMITS_A, _LIMITS_W = 0, 1, 2, 4
_HELD_WITHIN_V = 0.02  # a cell held right at its voltage reads a little either side of it


class Assessment(NamedTuple):
    states: Floats  # the model's, for each cell
    cells: Records  # each one's `OperatingPoint`
    spare: Floats  # room for a state
    area_v: Floats
    capacity_ah: float  # the pack's
    limiter: Records  # one `Limiter`
    misfit: MisfitSamples
    figures: Floats  # a row of `FIGURES` for each sample


@kernel
def assess(
    own: Assessment, model: Model, sensing: Sensing, primary: Floats, default: Floats, first: int, end: int
) -> None:
    """For these rows of `sensing`. `primary` and `default` are those estimators' results, as (field, sample, cell)."""
    for row in range(first, end):
        moment, figures = sensing.moments[row], own.figures[row]
        follow(model, own.states, own.cells, default, sensing, row, own.spare)
        keep_sample(own.misfit, sensing, row, own.cells[0].temperature_c)
        figures[_PACK_SOC], energy_v = pack_charge(primary[0, row], own.cells, own.area_v)
        figures[_ENERGY_WH] = energy_v * own.capacity_ah
        for column in range(_LIMITS_A, len(figures)):
            figures[column] = 0.0
        if own.limiter[0].connected & moment.complete & moment.up_to_date:
            _set_limits(own, model, moment, figures)


@large_subroutine
def _set_limits(own: Assessment, model: Model, moment: Moment, figures: Floats) -> None:
    limiter: Limiter = own.limiter[0]
    ways = limiter.discharge, limiter.charge
    way: Way
    for way in ways:
        way.room_k = room_k(way, moment)
        most_a = way.sign * min(way.most_a * derating(way.room_k), way.ceiling_a)
        way.limit_a, way.string_v = current_limit(
            model, own.states, own.cells, limiter.horizon_s, limiter.k_per_w, (most_a, way.limit_v), own.spare
        )
    if limiter.discharge.string_v == 0.0:  # a cell has no estimate yet, which is no reason to start the hysteresis
        return
    for n in range(2):
        way = ways[n]
        room_v = (way.limit_v - moment.highest_v if n else moment.lowest_v - way.limit_v) + _HELD_WITHIN_V
        figures[_LIMITS_A + n] = way.limit_a * (limiter.parallel * (allows(way, room_v, moment.time_s) & way.permitted))
        figures[_LIMITS_W + n] = figures[_LIMITS_A + n] * way.string_v
