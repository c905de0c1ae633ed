"""Keeps a sample every few seconds, from which a misfit's cause can be found when the run has ended."""

import math
from typing import NamedTuple

from bms.pack.kernels.sensing import Moment, Sensing
from bms.pack.kernels.structs import Struct, struct
from cells.support.arrays import Floats
from cells.support.jit import large_subroutine
from cells.support.records import Records

TIME_S, DRAWN_AS, CURRENT_A, TEMPERATURE_C, VOLTAGES = range(5)  # the columns of `rows`
LOOK_S = 600.0
_SAMPLE_S = 5.0


@struct
class Sampling(Struct):
    held_a: float  # one cell's
    drawn_as: float
    last_s: float  # when a sample was last kept
    look_s: float  # when the misfit is next to be looked at
    rows: int


class MisfitSamples(NamedTuple):
    sampling: Records  # one `Sampling`
    held_v: Floats
    rows: Floats


@large_subroutine
def keep_sample(samples: MisfitSamples, sensing: Sensing, row: int, temperature_c: float) -> None:
    own: Sampling = samples.sampling[0]
    moment: Moment = sensing.moments[row]
    if math.isfinite(own.held_a):
        own.drawn_as += own.held_a * sensing.dt_s[row]
    own.held_a, fresh_v, held_v = moment.held_a / sensing.sensed[0].parallel, sensing.voltage_v[row], samples.held_v
    for n in range(len(held_v)):
        if not math.isnan(fresh_v[n]):
            held_v[n] = fresh_v[n]
    if (moment.time_s >= own.last_s + _SAMPLE_S) & moment.complete & (not math.isnan(fresh_v[0])):
        kept, own.last_s = samples.rows[own.rows], moment.time_s
        kept[TIME_S], kept[DRAWN_AS], kept[CURRENT_A] = moment.time_s, own.drawn_as, own.held_a
        kept[TEMPERATURE_C] = temperature_c
        for n in range(len(held_v)):
            kept[VOLTAGES + n] = held_v[n]
        own.rows += 1
        if math.isnan(own.look_s):
            own.look_s = moment.time_s + LOOK_S
