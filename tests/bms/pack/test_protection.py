import math

import numpy as np
import pytest
from support import LIMITS, linear_cell, simulate

import bms
from cells import InputError
from hal import BenchInfo, Contactor, Mode, Sample, Setpoint


class Pack:
    """A pack manager on three cells, fed by hand at 1 Hz."""

    def __init__(self, **protection):
        info = BenchInfo("by hand", series=3, sensors=2, contactor=True)
        self.manager = bms.PackManager(linear_cell(), info, settings={"protection": protection})
        self.manager.close_requested, self.time_s = True, -1

    def feed(self, seconds=1, current_a=0.0, cell_2_v=3.5, sensor_2_c=25.0, asked_a=None, jitter_v=1e-4):
        for _ in range(seconds):
            self.time_s += 1
            voltage_v = np.array([3.5, cell_2_v, 3.5]) + np.array([1e-4, jitter_v, 1e-4]) * (self.time_s % 2)
            self.status = self.manager.observe(Sample(self.time_s, current_a, voltage_v, np.array([25, sensor_2_c])))
            self.command = self.manager.command(Setpoint(Mode.CURRENT, current_a if asked_a is None else asked_a))
        return self.status.trips


def test_the_contactor_closes_by_way_of_precharge_once_every_cell_has_been_read():
    pack, contactors = Pack(), []
    for cell_2_v in (math.nan, 3.5, 3.5):
        pack.feed(cell_2_v=cell_2_v, asked_a=1)
        contactors.append((pack.command.contactor, pack.command.setpoint.value))
    assert contactors == [(Contactor.OPEN, 0), (Contactor.PRECHARGE, 0), (Contactor.CLOSED, 1)]


@pytest.mark.parametrize(
    ("fault", "reading", "samples"),
    [
        ("over-voltage", {"cell_2_v": 4.26}, 3),
        ("under-voltage", {"cell_2_v": 2.44}, 3),
        ("discharge-over-current", {"current_a": 23}, 2),
        ("discharge-over-current", {"current_a": math.inf, "asked_a": 1}, 2),
        ("charge-over-current", {"current_a": -12}, 2),
        ("over-temperature", {"sensor_2_c": 61}, 3),
        ("under-temperature", {"sensor_2_c": -21}, 3),
        ("cold-charge", {"sensor_2_c": -1, "current_a": -1}, 3),
        ("hot-charge", {"sensor_2_c": 46, "current_a": -1}, 3),
        ("implausible-voltage", {"cell_2_v": 0.001}, 2),
        ("implausible-temperature", {"sensor_2_c": -273}, 2),
        ("stale-voltage", {"cell_2_v": math.nan}, 4),
        ("stale-current", {"current_a": math.nan, "asked_a": 0}, 4),
        ("stale-temperature", {"sensor_2_c": math.nan}, 11),
        ("stuck-voltage", {"current_a": 3, "jitter_v": 0}, 6),
        ("unexpected-current", {"current_a": -1, "asked_a": 1}, 6),
    ],
)
def test_a_fault_trips_after_its_debounce_and_opens_the_contactor(fault, reading, samples):
    pack = Pack()
    pack.feed(3)
    assert pack.feed(samples - 1, **reading) == ()
    assert pack.feed(1, **reading) == (fault,)
    assert (pack.command.contactor, pack.command.setpoint.mode) == (Contactor.OPEN, Mode.OFF)


def test_cold_alone_is_no_fault_and_a_spike_only_warns():
    pack = Pack()
    pack.feed(3)
    assert pack.feed(10, sensor_2_c=-10, current_a=1) == ()
    for _ in range(5):
        assert pack.feed(1, cell_2_v=4.3) == pack.feed(2, cell_2_v=4.23) == ()
    assert pack.status.warnings == ("over-voltage",)


def test_a_chattering_fault_still_trips():
    pack = Pack()
    for _ in range(4):
        pack.feed(2, cell_2_v=4.3)
        pack.feed(1)
    assert pack.status.trips == ("over-voltage",)


def test_a_trip_latches_until_it_is_reset_with_its_cause_gone():
    pack = Pack()
    pack.feed(3, cell_2_v=4.3)
    pack.feed(1, cell_2_v=4.22)  # below the trip level, but within the hysteresis
    pack.manager.reset()
    assert pack.feed(30) == ("over-voltage",)
    pack.manager.reset()
    assert pack.feed(2) == ()
    assert pack.command.contactor == Contactor.CLOSED


def test_levels_and_latching_can_be_changed():
    pack = Pack(**{"over-voltage": {"trip": "4000 mV", "debounce_s": 0, "latch": False, "hysteresis": 0.1}})
    assert [pack.feed(cell_2_v=each) for each in (4.01, 3.95, 3.89)] == [("over-voltage",)] * 2 + [()]


def test_an_implausible_reading_does_not_reach_the_estimator():
    pack = Pack()
    pack.feed(1, cell_2_v=0.00125)
    assert np.isnan(pack.status.estimates[0].soc[1])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"overvoltage": {}}, "Did you mean 'over-voltage'"),
        ({"over-voltage": {"trip": "4 A"}}, "over-voltage: trip: '4 A' is not a voltage"),
        ({"over-voltage": {"warn": 4.4}}, "A warning comes first"),
    ],
)
def test_a_bad_setting_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Pack(**settings)


def test_a_fitted_cell_may_be_simulated_beyond_the_currents_and_temperatures_of_its_logs():
    seen = {"min_temperature_c": 25, "max_temperature_c": 25, "max_charge_a": 0.1}
    limits = {key: value for key, value in LIMITS.items() if "charge_temp" not in key}
    result = simulate(["Charge at 2C for 10 min"], linear_cell(limits={**limits, **seen, "inferred": list(seen)}))
    assert result.samples["temperature_c"].max() > 28
    assert [(each["kind"], each["fault"]) for each in result.summary["faults"]] == [("warning", "charge-over-current")]


def test_an_absurd_current_is_not_counted():
    pack = Pack()
    pack.feed(30)
    before = pack.status.soc
    pack.feed(1, current_a=29_970, asked_a=0)
    pack.feed(2)
    assert pack.status.soc == pytest.approx(before, abs=1e-3)


def test_a_current_that_does_not_come_warns():
    pack = Pack()
    pack.feed(10, asked_a=2)
    assert pack.status.warnings == ("missing-current",)


def test_a_trip_that_clears_by_itself_still_fails_the_run_that_it_ended():
    pack = {"protection": {"over-voltage": {"trip": 3.56, "latch": False, "hysteresis": 0.01}}}
    assert simulate(["Charge at 1C for 1 h"], pack=pack).status == "tripped"


def test_a_current_that_is_not_seen_to_stop_fails_the_run():
    fault = {"kind": "offset", "sensor": "current", "by": "C/7", "at": 5}
    assert simulate(["Rest for 10 s"], scenario={"faults": [fault]}).status == "failed"
