"""Finds a voltage reading that stays the same when it should have changed."""

import math

from bms.pack.kernels.current import Current
from bms.pack.kernels.response import Response
from bms.pack.kernels.structs import Finding, Struct, struct
from bms.pack.kernels.survey import Survey
from cells.support.jit import large_subroutine

TRIP_V, MOST_REPEATS = 0.04, 100
# Even on LFP's plateau, 8 points of charge change a reading that has steps of 1 mV and has been changing often.
_MOST_CHARGE, _FINE_STEP_V, _COARSEST_STEP_V = 0.08, 0.001, 0.02
_OFFSET_RATE = 1 / 100  # a smaller current that nobody commanded may be its sensor's offset
_TAPER, _EXCUSED_CHARGE, _MOVING_V = 0.95, 0.02, 0.005


@struct
class StuckVoltage(Struct):
    drop_v: float  # the least that a cell's voltage should move, for each 1C
    slope_v: float  # and for its whole capacity
    expected_v: float  # what a working channel follows, apart from a constant
    drawn: float  # in the last period, as far as that should show
    most_charge: float  # that may leave a reading unchanged
    charge_rate: float  # the last low of a taper
    excused: float  # the charge for which a charger may yet hold the voltage still
    finding: Finding  # the change that a reading has missed, in V


@large_subroutine
def expect_change(stuck: StuckVoltage, volts: Survey, current: Current, response: Response, dt_s: float) -> None:
    """Work out what the load should have done to the voltages, before they are taken in."""
    rate, before = response.rate, response.previous_rate
    # A charger may be holding the voltage still. Its current must then keep falling to new lows.
    charge_rate = -rate
    if charge_rate <= 0.0:
        stuck.charge_rate = stuck.excused = 0.0
    elif charge_rate < _TAPER * stuck.charge_rate:
        as_asked = charge_rate >= _TAPER * (-current.commanded_a / current.one_c_a)
        stuck.charge_rate, stuck.excused = charge_rate, 0.0 if as_asked else _EXCUSED_CHARGE
    elif _TAPER * charge_rate > stuck.charge_rate:
        stuck.excused = 0.0
        if stuck.charge_rate == 0.0 or stuck.finding.value < _MOVING_V:  # or each passing cloud would be a new taper
            stuck.charge_rate = charge_rate
    stuck.excused -= max(charge_rate, 0.0) * dt_s / 3600
    stuck.drawn = 0.0
    if not stuck.excused > 0.0:
        stuck.expected_v -= stuck.drop_v * (rate - before) + stuck.slope_v * before * dt_s / 3600
        if abs(before) > _OFFSET_RATE or abs(current.commanded_a) > 0.0:
            stuck.drawn = before * dt_s / 3600
    step_v = volts.resolution if _FINE_STEP_V < volts.resolution <= _COARSEST_STEP_V else _FINE_STEP_V
    stuck.most_charge = _MOST_CHARGE * step_v / _FINE_STEP_V


@large_subroutine
def find_stuck(worst: Finding, volts: Survey) -> None:
    """Missed charge and lost noise count on the same scale as a missed change."""
    worst.value = -math.inf
    for missed_v, cell in (
        (volts.stuck.value, volts.stuck.channel),
        (TRIP_V * volts.still.value, volts.still.channel),
        (TRIP_V * volts.frozen.value / MOST_REPEATS, volts.frozen.channel),
    ):
        if missed_v > worst.value or (missed_v == worst.value and cell > worst.channel):
            worst.value, worst.channel = missed_v, cell
