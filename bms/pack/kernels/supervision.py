"""Protection's work for every sample. It calls no estimator and reads no estimate."""

import math
from typing import NamedTuple

from bms.pack.kernels.jumps import Jumps, correct, screen
from bms.pack.kernels.sensing import Sensing, sense
from bms.pack.kernels.signals import Signals, derive
from bms.pack.kernels.soc_bounds import ChargeCheck, SocBounds, check_charge
from bms.pack.kernels.structs import Struct, struct
from cells.support.arrays import Floats
from cells.support.jit import kernel
from cells.support.records import Records

QUIET, JUMP, MONITOR = range(3)  # what the last sample that was taken in needs of Python


@struct
class Supervised(Struct):
    """What the cross-checks have found, the other signals, and how far `supervise` is to go."""

    charge: ChargeCheck
    voltage_jumps: Jumps
    temperature_jumps: Jumps
    signals: Signals
    waiting: int  # the index of the next sample
    end: int  # of the samples that wait
    until_s: float  # a sample at this time or later is the last
    rows: int  # filled since the estimators last ran
    suspects: bool  # a jump awaits its confirmation
    resuming: bool  # the last sample was left at `JUMP`


@struct
class Watch(Struct):
    """When a fault monitor has nothing to do: while its badness, worse × value, lies in a range."""

    sensed: bool  # whether its signal is a field of `Sensed`, or else of `Supervised`
    index: int  # of the signal's value, with that struct seen as an array of floats
    worse: float
    quiet_from: float  # NaN for an idle monitor, to which a NaN signal is quiet too
    quiet_to: float


class Supervision(NamedTuple):
    state: Records  # one `Supervised`
    values: Floats  # the same memory
    sensed_values: Floats
    watches: Records
    bounds: SocBounds


@kernel
def supervise(supervision: Supervision, sensing: Sensing) -> int:
    """Take in samples until one needs Python, or is the last."""
    own: Supervised = supervision.state[0]
    volts, heat = own.voltage_jumps, own.temperature_jumps
    while True:
        moment = sensing.moments[own.rows]
        if not own.resuming:
            sense(sensing, own.waiting, own.rows)
            check_charge(own.charge, supervision.bounds, sensing)
            screen(volts, heat, sensing, moment)
            if own.suspects | volts.large_change | heat.large_change:
                own.resuming = True
                return JUMP
        own.resuming = False
        correct(volts, heat, sensing, moment)
        derive(own.signals, sensing.sensed[0])
        own.waiting += 1
        own.rows += 1
        for n in range(len(supervision.watches)):
            watch: Watch = supervision.watches[n]
            badness = watch.worse * (supervision.sensed_values if watch.sensed else supervision.values)[watch.index]
            if badness > watch.quiet_to or not (math.isnan(watch.quiet_from) or badness >= watch.quiet_from):
                return MONITOR
        if own.waiting == own.end or moment.time_s >= own.until_s:
            return QUIET
