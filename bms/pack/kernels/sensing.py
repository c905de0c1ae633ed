"""Takes in one sample's readings."""

import math
from typing import NamedTuple

from bms.pack.kernels.current import Current, take_current
from bms.pack.kernels.response import Response, drops_at, take_rate
from bms.pack.kernels.structs import Struct, struct
from bms.pack.kernels.stuck_voltage import StuckVoltage, expect_change, find_stuck
from bms.pack.kernels.survey import Survey, survey
from cells.support.arrays import Floats, Ints
from cells.support.jit import large_subroutine
from cells.support.records import Records


@struct
class Sensed(Struct):
    """What the sensors have said, up to the last sample."""

    parallel: float
    stale_after_s: float
    temperature_stale_after_s: float
    time_s: float
    dt_s: float
    silence_s: float
    bleeding: bool
    complete: bool  # every channel has given a plausible reading, and none is implausible now
    up_to_date: bool  # no channel is stale
    watched_s: float  # for how long the current has been known
    drawn_as: float  # in that time
    voltages: Survey
    temperatures: Survey
    current: Current
    response: Response
    stuck_voltage: StuckVoltage


@struct
class Moment(Struct):
    """What later stages need of the pack as it was at one sample, since they may run after several."""

    time_s: float  # this and the next come first, as in the record
    fresh_a: float
    held_a: float
    watched_s: float
    drawn_as: float
    lowest_v: float
    highest_v: float
    complete: bool
    up_to_date: bool
    # From the checks for jumps:
    coldest_c: float  # with its jumps or without them
    hottest_c: float
    rate: float
    drop_v: float  # that follows the current at once
    polarisation_v: float  # that follows it with a lag
    drawn: float


class Sensing(NamedTuple):
    sensed: Records  # one `Sensed`
    voltages: Records  # a `Channel` for each cell
    temperatures: Records  # and for each sensor
    drops: Records
    sensor_of_cell: Ints
    bled: Floats  # the SOC that balancing has taken from each cell
    bleed_a: Floats  # each cell's at the last sample, and never NaN
    # The samples that wait, with a row for each:
    read_time_s: Floats
    read_current_a: Floats
    read_voltage_v: Floats
    read_temperature_c: Floats
    read_bleed_a: Floats
    # A row for each sample that has been taken in since the estimators last ran. The last three are (sample, cell).
    moments: Records
    dt_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats


@large_subroutine
def sense(sensing: Sensing, waiting: int, row: int) -> None:
    """Take in the sample that waits at one index, and fill in the row at the other."""
    now: Sensed = sensing.sensed[0]
    volts, heat, current, stuck = now.voltages, now.temperatures, now.current, now.stuck_voltage
    time_s = sensing.read_time_s[waiting]
    dt_s = 0.0 if math.isnan(now.time_s) else time_s - now.time_s
    now.time_s, now.dt_s, now.bleeding = time_s, dt_s, False
    take_current(current, sensing.read_current_a[waiting], time_s, dt_s, volts.lowest.value, volts.highest.value)
    drops = drops_at(sensing.drops, heat.highest.value + heat.stuck.value)
    take_rate(now.response, drops, current.flowing_a / current.one_c_a, dt_s)
    expect_change(stuck, volts, current, now.response, dt_s)
    cells = sensing.voltages
    for n in range(len(cells)):
        bleed_a = sensing.read_bleed_a[waiting, n]
        now.bleeding |= bleed_a != 0.0
        sensing.bleed_a[n] = bleed_a = bleed_a if math.isfinite(bleed_a) else 0.0
        if bleed_a != 0.0:
            sensing.bled[n] += bleed_a * dt_s / 3600 / current.one_c_a
            cells[n].still += bleed_a / current.one_c_a * dt_s / 3600 / stuck.most_charge
        sensing.current_a[row, n] = current.fresh_a / now.parallel + bleed_a / now.parallel
    survey(volts, cells, sensing.read_voltage_v[waiting], time_s, stuck.expected_v, stuck.drawn / stuck.most_charge)
    find_stuck(stuck.finding, volts)
    sensors = sensing.temperatures
    survey(heat, sensors, sensing.read_temperature_c[waiting], time_s, now.response.heating_k, 0.0)
    for n in range(len(cells)):
        sensing.voltage_v[row, n] = cells[n].fresh
        sensing.temperature_c[row, n] = sensors[sensing.sensor_of_cell[n]].fresh if len(sensors) else math.nan

    now.silence_s = now.silence_s + dt_s if math.isnan(current.fresh_a) & volts.silent & heat.silent else 0.0
    faulty = volts.unread + heat.unread + volts.implausible.value + heat.implausible.value > 0.0
    now.complete = (not faulty) & (math.isfinite(current.held_a) | (not current.measured))
    oldest_s = max(volts.oldest.value, current.age_s)
    now.up_to_date = (oldest_s <= now.stale_after_s) & (heat.oldest.value <= now.temperature_stale_after_s)
    if math.isfinite(current.held_a):
        now.watched_s += max(dt_s, 1e-9)
        now.drawn_as += current.held_a * max(dt_s, 1e-9)

    moment: Moment = sensing.moments[row]
    sensing.dt_s[row], moment.time_s, moment.fresh_a, moment.held_a = dt_s, time_s, current.fresh_a, current.held_a
    moment.watched_s, moment.drawn_as = now.watched_s, now.drawn_as
    moment.lowest_v, moment.highest_v = volts.lowest.value, volts.highest.value
    moment.complete, moment.up_to_date = now.complete, now.up_to_date
