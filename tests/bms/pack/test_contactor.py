"""The pack's states, and what each lets through to the bench."""

import math

import numpy as np
import pytest
from by_hand import CELL, Pack, running

import bms
from cells import InputError
from hal import BenchInfo, Command, Contactor, Sample, Setpoint


def test_nothing_closes_until_the_pack_is_wanted():
    manager = bms.PackManager(CELL, BenchInfo("by hand", series=1, contactor=True), "coulomb")
    for time_s in range(3):
        status = manager.observe(Sample(time_s, 0.0, np.array([3.5]), np.empty(0)))
        assert (status.state, manager.command()) == ("standby", Command())


@pytest.mark.parametrize(("settings", "samples"), [({}, 5), ({"precharge_s": "2 s"}, 20), ({"precharge_s": 0.3}, 3)])
def test_precharge_takes_its_time_and_lets_no_setpoint_through(settings, samples):
    pack = Pack({"contactor": settings}, period_s=0.1)
    for _ in range(samples):
        pack.feed(asked_a=1)
        assert pack.command == Command(Setpoint(), Contactor.PRECHARGE)
    pack.feed(asked_a=1)
    assert (pack.command.contactor, pack.command.setpoint.value) == (Contactor.CLOSED, 1)
    assert pack.manager.command() == Command(Setpoint(), Contactor.CLOSED)
    assert pack.messages("state") == ["precharge", "run: contactor closed"]


@pytest.mark.parametrize("options", [{"contactor": False}, {"settings": {"contactor": {"precharge_s": 0}}}])
def test_with_no_contactor_or_no_precharge_time_the_first_sample_is_enough(options):
    assert Pack(**options).feed().state == "run"


def test_a_negative_precharge_time_is_refused():
    with pytest.raises(InputError, match="precharge_s"):
        Pack({"contactor": {"precharge_s": -0.1}})


@pytest.mark.parametrize("sign", [1, -1])
def test_precharge_ends_only_once_its_current_has_settled_under_a_fifth_of_c(sign):
    pack = Pack(parallel=2)  # 4 Ah
    assert [pack.feed(current_a=sign * amps, asked_a=0).state for amps in (0, 5, 0.81, 0.79)] == [
        *["precharge"] * 3,
        "run",
    ]


def test_a_current_that_was_read_before_precharge_does_not_show_that_it_has_settled():
    pack = Pack()
    states = [pack.feed(current_a=amps, asked_a=0).state for amps in (0, math.nan, math.nan, 0)]
    assert states == [*["precharge"] * 3, "run"]


def test_a_settled_current_need_not_come_with_the_sample_that_ends_precharge():
    pack = Pack({"contactor": {"precharge_s": 2}})
    assert [pack.feed(current_a=amps, asked_a=0).state for amps in (0, 0, math.nan)][-1] == "run"


def test_a_bench_that_measures_no_current_precharges_by_time_alone():
    assert Pack(measures_current=False).feed(2, current_a=math.nan, asked_a=0).state == "run"


def test_a_precharge_that_never_settles_trips_and_never_closes():
    pack, told = Pack(without=["unexpected-current", "stuck-voltage"]), []
    for _ in range(13):
        pack.feed(current_a=0.5, asked_a=0)
        told.append(pack.command.contactor)
    assert (told, pack.status.trips) == ([Contactor.PRECHARGE] * 11 + [Contactor.OPEN] * 2, ("precharge-failed",))


@pytest.mark.parametrize(
    "reading",
    [
        {"volts": [3.5, math.nan, 3.5]},
        {"heat_c": [25, math.nan]},
        {"current_a": math.nan, "asked_a": 0},
        {"volts": [3.5, 4.3, 3.5]},
        {"contactor_closed": True},
    ],
)
def test_a_pack_stays_open_while_a_channel_is_unread_or_about_to_trip_or_the_contactor_is_welded(reading):
    pack = Pack()
    assert (pack.feed(2, **reading).state, pack.command) == ("standby", Command())
    assert pack.feed().state == "precharge"


def test_one_wild_reading_does_not_open_a_running_pack():
    assert running().feed(volts=4.3).state == "run"


@pytest.mark.parametrize("samples", [0, 1, 2], ids=["standby", "precharge", "run"])
def test_a_trip_opens_the_contactor_from_any_state_before_an_estimator_runs(samples):
    pack = Pack()
    for _ in range(samples):
        pack.feed()
    pack.manager.protect(Sample(pack.time_s + 1, 0.0, np.full(3, 3.5), np.full(2, 25.0), unwatched_cells=True))
    assert (pack.manager.states.state, pack.manager.command(Setpoint(value=1))) == ("fault", Command())
    assert len(pack.messages("trip")) == 1


def test_after_a_reset_the_pack_precharges_again():
    pack = running()
    pack.feed(unwatched_cells=True)
    assert pack.feed(3).state == "fault"
    pack.manager.events.clear()
    pack.manager.reset()
    assert [pack.feed().state for _ in range(2)] == ["precharge", "run"]
    assert pack.messages("state") == ["standby: contactor open", "precharge", "run: contactor closed"]
    assert pack.messages("cleared") == ["unwatched-cell: the trip has cleared"]


def test_a_pack_that_is_no_longer_wanted_opens_with_the_very_next_command():
    pack = running()
    pack.manager.close_requested = False
    assert pack.manager.command(Setpoint(value=1)) == Command()


def test_only_a_sample_can_close_the_contactor():
    pack = Pack(contactor=False)
    pack.manager.close_requested = False
    pack.feed()
    pack.manager.close_requested = True
    assert pack.manager.command() == Command()


def test_the_status_has_the_extremes_and_the_first_estimators_socs():
    status = Pack(estimator=["coulomb", "ekf"]).feed(current_a=0.0, volts=[3.5, 3.4, 3.7], heat_c=[31, 22])
    assert (status.lowest_v, status.highest_v, status.coldest_c, status.hottest_c) == (3.4, 3.7, 22, 31)
    assert status.cell_socs is status.estimates[0].soc
    assert status.soc == pytest.approx(0.4 / (0.4 + 0.3))


def test_a_rehearsal_goes_through_a_whole_period_and_the_limits():
    manager = Pack().manager
    manager.warm_up()
    assert (manager.sensors.now.dt_s > 0, manager.sensors.complete) == (True, True)
    assert manager.assessor.figures[0, 2:].all()
