"""Whatever stalls or fails beside the loop, a trip is on time and the current stops. Times are the rig's own."""

import dataclasses
import json
import math
import struct
import threading
import time

import can
import numpy as np
import pytest
from can.interfaces.virtual import VirtualBus
from live_rig import BROADCAST, CELL, Bench, Rig, fail, soon
from support import events_of, read_events, read_samples

import bms
import estimators
import scenarios
from bms.record import state_file
from bms.record.folder import RecordError, RunFolder
from bms.runtime.loop_watchdog import LoopWatchdog
from bms.worker import Worker
from cells import InputError
from hal import Command, Contactor, Mode, Setpoint
from hal.links.can import CanLink
from scenarios.steps import Step

HOT = {"temperature_c": np.array([70.0])}
HOT_S, TRIP_S = 2.0, 4.0
NOTHING = (0, 0, 0, 0)
PYLONTECH = {"broadcast": {"address": "virtual:status", "protocol": "pylontech"}}


@pytest.fixture
def rig(monkeypatch):
    rig = Rig(monkeypatch)
    yield rig
    rig.freed.set()


def overheat(rig):
    rig.set_at(HOT_S, rig.bench, readings=HOT)


def alerts(result):
    return [event["message"] for event in events_of(result, "alert")]


def times_s(rig, allowing=None):
    return [heard.time_s for heard in rig.bus.heard if allowing in (None, heard.limits != NOTHING)]


# The terminal, the disk and the broadcast


@pytest.mark.parametrize("stalled", ["nothing", "terminal", "samples", "events", "state file", "broadcast"])
def test_a_stalled_terminal_disk_or_broadcast_does_not_delay_a_trip(rig, monkeypatch, tmp_path, stalled):
    owner, name = {
        "nothing": (rig, "freed_too"),
        "terminal": (rig.terminal, "on_use"),
        "samples": (RunFolder, "add_rows"),
        "events": (RunFolder, "add_events"),
        "state file": (state_file, "write_atomically"),
        "broadcast": (rig.bus, "on_write"),
    }[stalled]
    rig.at(0, lambda: monkeypatch.setattr(owner, name, rig.hang, raising=stalled != "nothing"))
    overheat(rig)
    result = rig.run(out=tmp_path / "run", state=tmp_path / "state.json", pack=BROADCAST)
    assert (rig.bench.stopped_s, rig.bench.command) == (TRIP_S, Command())
    assert result.status == ("record-failed" if owner in (RunFolder, state_file) else "tripped")


def test_a_disk_that_takes_nothing_for_30_s_ends_the_run(rig, monkeypatch, tmp_path):
    rig.at(1, lambda: monkeypatch.setattr(RunFolder, "add_rows", rig.hang))
    result = rig.run(["Discharge at 0.1 A for 100 s"], out=tmp_path / "run")
    assert (result.status, rig.bench.stopped_s) == ("record-failed", 31.25)
    assert "taken nothing for 30 s" in result.summary["reason"]


def test_a_disk_that_comes_back_gets_the_whole_record_in_order(rig, monkeypatch, tmp_path):
    add_rows = RunFolder.add_rows
    rig.at(1, lambda: monkeypatch.setattr(RunFolder, "add_rows", lambda *given: rig.hang() or add_rows(*given)))
    rig.at(8, rig.free)
    result = rig.run(out=tmp_path / "run")
    assert (result.status, rig.reported, read_events(result.folder)[-1]["status"]) == ("done", ["done"], "done")
    assert read_samples(result.folder)["time_s"].tolist() == [n / 4 for n in range(result.summary["samples"])]


@pytest.mark.parametrize("from_s", [1, 10.25])
def test_a_full_disk_stops_the_current_and_the_summary_says_so(rig, monkeypatch, tmp_path, from_s):
    def fill():
        for name in ("add_rows", "add_events"):
            monkeypatch.setattr(RunFolder, name, fail(RecordError("the disk is full.")))

    rig.at(from_s, fill)
    result = rig.run(out=tmp_path / "run")
    assert (result.status, rig.bench.stopped_s <= from_s + 0.5) == ("record-failed", True)
    assert json.loads((result.folder / "summary.json").read_text())["status"] == "record-failed"


def test_the_summary_is_waited_for_even_if_other_writes_keep_failing(rig, monkeypatch, tmp_path):
    submit, write_summary = Worker.submit, RunFolder.write_summary

    def submit_behind_a_failure(worker, job):
        if worker._name == "disk":
            worker._error = RecordError("the disk is full.")
        submit(worker, job)

    def fill():
        monkeypatch.setattr(Worker, "submit", submit_behind_a_failure)
        monkeypatch.setattr(RunFolder, "write_summary", lambda *given: time.sleep(0.1) or write_summary(*given))

    rig.at(1, fill)
    result = rig.run(out=tmp_path / "run")
    assert json.loads((result.folder / "summary.json").read_text())["status"] == "record-failed"


def test_a_paused_terminal_misses_refreshes_and_then_gets_its_events(rig):
    rig.set_at(1, rig.terminal, on_use=rig.hang)
    rig.at(3, rig.free)
    rig.set_at(2, rig.bench, readings={"notes": ("news",)})
    rig.set_at(2.25, rig.bench, readings={})
    assert rig.run().passed
    assert [time_s for time_s in rig.terminal.shown_s if 1 <= time_s <= 3] == [1, 3]
    assert {"kind": "bench", "message": "news"} in rig.terminal.events
    assert rig.terminal.events[-1]["kind"] == "end"


@pytest.mark.parametrize("error", [BrokenPipeError(), SystemExit(1)], ids=repr)  # rich exits on a broken pipe
def test_a_terminal_that_is_gone_does_not_end_a_live_run(rig, error):
    rig.set_at(1, rig.terminal, on_use=fail(error))
    rig.set_at(2, rig.terminal, on_use=lambda: None)
    assert (rig.run().passed, rig.terminal.events[-1]["kind"]) == (True, "end")


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("paced", [True, False])
def test_a_viewer_that_raises_stops_the_current_and_leaves_the_record_whole(rig, tmp_path, paced, error):
    rig.bench = Bench(rig, paced=paced)
    rig.set_at(1, rig.terminal, on_use=fail(error))
    with pytest.raises(error):
        rig.run(out=tmp_path / "run")
    assert (rig.bench.stopped_s <= 1.25, read_events(tmp_path / "run")[-1]["kind"]) == (True, "end")


# Estimators and scripts


class Call(Step):
    """A user's own step, which runs a function."""

    def __init__(self, function):
        self.function = function

    def play(self, session):
        self.function()
        yield Setpoint(Mode.CURRENT, 1)

    def as_written(self):
        return "Rest for 1 s"


@pytest.mark.parametrize("stalled", ["estimator", "script", "saving the estimator"])
def test_a_stalled_estimator_or_script_stops_the_current_by_the_time_that_a_rule_could_trip(
    rig, monkeypatch, tmp_path, stalled
):
    state, once = estimators.Estimator.state, iter([4])
    if stalled == "estimator":
        rig.stall_estimator_at(1, lambda: rig.stall(4))
    elif stalled == "saving the estimator":
        slow_state = lambda estimator: rig.stall(next(once, 0)) or state(estimator)  # noqa: E731
        rig.at(1, lambda: monkeypatch.setattr(estimators.Estimator, "state", slow_state))
    steps = [
        "Discharge at 1 A for 1 s",
        *[Call(lambda: rig.stall(4))] * (stalled == "script"),
        "Discharge at 1 A for 9 s",
    ]
    result = rig.run(steps, pack=BROADCAST, state=tmp_path / "state.json", out=tmp_path / "run")
    due_s = 1 + 1.25  # over-current takes 1 s from the next sample
    assert (rig.bench.stopped_s, times_s(rig, allowing=False)[0]) == (due_s, due_s)
    assert {told.command for told in rig.bench.told if told.time_s >= due_s} == {Command()}
    assert max(times_s(rig, allowing=True)) <= 1
    assert (result.status, "held the loop up" in result.summary["reason"]) == ("bench-failed", True)
    assert read_samples(result.folder)["time_s"][-1] == 1
    assert [event["message"] for event in rig.terminal.events if event["kind"] == "alert"] == [result.summary["reason"]]


@pytest.mark.parametrize(("from_s", "stopped_s"), [(3.25, TRIP_S), (3.5, TRIP_S), (3.75, 4.25), (TRIP_S, TRIP_S)])
def test_an_estimator_that_stalls_as_a_trip_comes_delays_it_by_less_than_half_a_second(rig, from_s, stopped_s):
    overheat(rig)
    rig.stall_estimator_at(from_s, lambda: rig.stall(3))
    assert rig.run().status in ("bench-failed", "tripped")
    assert rig.bench.stopped_s == stopped_s


def test_two_stalls_in_one_sample_share_their_time(rig, monkeypatch):
    take = bms.runtime.broadcaster.Broadcaster.take
    rig.stall_estimator_at(1, lambda: rig.stall(0.5))
    rig.at(
        1, lambda: monkeypatch.setattr("bms.runtime.broadcaster.Broadcaster.take", lambda *a: rig.stall(2) or take(*a))
    )
    assert (rig.run(pack=BROADCAST).status, rig.bench.stopped_s) == ("bench-failed", 2.25)


def test_a_slow_estimator_or_a_slow_bench_is_no_stall(rig, monkeypatch):
    def write_slowly(command):
        rig.bench.on_write = lambda command: None
        rig.stall(2)

    take = bms.runtime.broadcaster.Broadcaster.take
    rig.stall_estimator_at(1, lambda: rig.stall(1.125))
    rig.at(
        1,
        lambda: monkeypatch.setattr(
            "bms.runtime.broadcaster.Broadcaster.take", lambda *a: rig.stall(0.375) or take(*a)
        ),
    )
    rig.at(1.25, lambda: monkeypatch.setattr("bms.runtime.broadcaster.Broadcaster.take", take))
    rig.set_at(4, rig.bench, on_write=write_slowly)
    rig.at(7, lambda: rig.stall(2))
    assert (rig.run(pack=BROADCAST).status, rig.bench.stopped_s >= 10) == ("done", True)


def test_a_stall_with_the_contactor_open_does_not_end_the_run(rig):
    rig.stall_estimator_at(0, lambda: rig.stall(2))
    result = rig.run(["Discharge at 1 A for 1 s"])
    assert (result.status, alerts(result), rig.bench.told[0].time_s) == ("done", [], 2)


@pytest.mark.parametrize("info", [{"paced": False}, {"real": False}])
def test_a_bench_whose_cells_wait_for_the_loop_has_no_watchdog(rig, info):
    rig.bench = Bench(rig, **info)
    rig.stall_estimator_at(1, lambda: rig.sleep(2) or time.sleep(0.05))
    assert rig.run().status == "done"


@pytest.mark.parametrize("error", [None, OSError("the port is gone")], ids=repr)
def test_a_stall_sends_zero_limits_even_if_the_bench_fails_and_the_stop_is_tried_again(rig, error):
    def stall_without_a_link():
        rig.bench.on_write = fail(error)
        rig.stall(2)
        rig.bench.on_write = lambda command: None

    rig.stall_estimator_at(1, stall_without_a_link)
    assert rig.run(pack=BROADCAST).status == "bench-failed"
    assert (times_s(rig, allowing=False)[0], rig.bench.stopped_s) == (2.25, 3)


def test_a_stall_sends_zero_limits_even_if_the_viewer_has_failed(rig):
    rig.set_at(0.75, rig.terminal, on_use=fail(ValueError()))
    rig.stall_estimator_at(1, lambda: rig.stall(2))
    assert rig.run(pack=BROADCAST).status == "bench-failed"
    assert (times_s(rig, allowing=False)[0], rig.bench.stopped_s) == (2.25, 2.25)


def test_in_real_time_a_hung_estimator_is_switched_off():
    class RealTime:
        plan, now_s = (), 0.0

        def settle(self):
            time.sleep(0.01)

    class Hanging(estimators.Estimator):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            soon(lambda: not bench.flowing)
            return estimators.Estimate(0.5)

    bench = Bench(RealTime())
    scenario = scenarios.Scenario("test", ["Discharge at 1 A for 10 s"])
    result = bms.run(scenario, bench, cell=CELL, arm=True, estimator=Hanging)
    assert (result.status, bench.told[0].command.setpoint.value, bench.command) == ("bench-failed", 1, Command())
    soon(lambda: "loop watchdog" not in [thread.name for thread in threading.enumerate()])


def test_the_watchdog_fires_once_for_each_start_and_the_loop_waits_until_it_has_finished(rig):
    fired = []
    watchdog = LoopWatchdog(lambda: fired.append("began") or time.sleep(0.05) or fired.append("ended"))
    rig.stall(0.125)
    assert not watchdog.stop()
    for wait in (lambda: rig.stall(1), lambda: rig.sleep(1) or soon(lambda: fired)):
        watchdog.start(rig.now_s + 0.5)
        wait()
        assert (watchdog.stop(), fired, watchdog.stop()) == (True, ["began", "ended"], False)
        fired.clear()
    watchdog.start(rig.now_s)
    soon(lambda: fired)
    watchdog.close()
    assert fired == ["began", "ended"]


# The end of a run


@pytest.mark.parametrize("slow", ["terminal", "disk", "broadcast"])
def test_after_an_error_the_bench_is_made_safe_before_anything_is_waited_for(rig, monkeypatch, tmp_path, slow):
    owner, name = {"terminal": (rig.terminal, "on_use"), "disk": (RunFolder, "add_rows")}.get(
        slow, (rig.bus, "on_write")
    )
    rig.at(1, lambda: monkeypatch.setattr(owner, name, rig.hang))
    rig.set_at(2, rig, on_estimate=fail(ZeroDivisionError("oops")))
    with pytest.raises(ZeroDivisionError) as raised:
        rig.run(pack=BROADCAST, out=tmp_path / "run")
    assert (rig.bench.told[-1], rig.now_s < 60) == ((2, Command()), True)
    assert rig.reported == [raised.value.result.status] == ["record-failed" if slow == "disk" else "error"]


def test_the_last_word_to_the_inverter_is_standby_and_zero_before_the_disk_is_waited_for(rig, monkeypatch, tmp_path):
    rig.at(1, lambda: monkeypatch.setattr(RunFolder, "add_rows", rig.hang))
    rig.set_at(2, rig, on_estimate=fail(ZeroDivisionError()))
    with pytest.raises(ZeroDivisionError):
        rig.run(pack=BROADCAST, out=tmp_path / "run")
    last = rig.bus.heard[-1]
    assert (times_s(rig, allowing=False), last.values["State"], rig.bus.is_open) == ([2], "Standby", False)


def test_the_sample_that_a_script_failed_on_is_recorded(rig):
    with pytest.raises(ZeroDivisionError) as raised:
        rig.run(["Discharge at 1 A for 1 s", Call(lambda: 1 / 0)])
    assert (raised.value.result.samples["time_s"][-1], rig.bench.stopped_s) == (1, 1)


@pytest.mark.parametrize(
    ("info", "write_error", "warned"),
    [
        ({}, None, True),
        ({"confirms_commands": True}, None, False),
        ({"confirms_commands": True}, fail(), True),
        ({"confirms_commands": True}, fail(OSError("the port is gone")), True),
        ({"watchdog": True}, fail(), False),
    ],
)
def test_after_a_failed_link_the_user_is_told_if_the_output_may_be_on(rig, info, write_error, warned):
    rig.bench = Bench(rig, **info)
    if write_error:
        rig.set_at(1, rig.bench, on_write=write_error)
    rig.at(1, fail())
    result = rig.run()
    assert (result.status, result.summary["reason"]) == ("bench-failed", "the link failed.")
    assert ["MAY STILL BE ON" in alert for alert in alerts(result)] == [True] * warned
    assert rig.bench.flowing == bool(write_error)


def test_a_bench_that_was_never_commanded_is_not_touched_at_the_end(rig):
    rig.at(0, fail())
    result = rig.run(pack=BROADCAST)
    assert (result.status, rig.bench.told, rig.bus.heard, alerts(result)) == ("bench-failed", [], [], [])


def test_samples_that_end_early_stop_the_current(rig, monkeypatch):
    rig.at(1, lambda: monkeypatch.setattr(rig.bench, "_read", lambda: None))
    assert (rig.run().status, rig.bench.told[-1]) == ("failed", (1, Command()))


def test_every_sample_gets_one_command(rig):
    result = rig.run(["Discharge at 1 A for 1 s"])
    assert [told.time_s for told in rig.bench.told[:-1]] == result.samples["time_s"].tolist()
    assert [(told.command.setpoint[:2], told.command.contactor) for told in rig.bench.told[:5]] == [
        *[((Mode.CURRENT, 1), Contactor.CLOSED)] * 4,
        (Setpoint()[:2], Contactor.OPEN),
    ]
    assert (result.events[-1]["message"], "health" in result.summary, alerts(result)) == ("done", True, [])


# What an inverter hears


def test_a_watched_pack_allows_nothing_during_a_stall_and_goes_on_with_fresh_readings(rig):
    rig.stall_estimator_at(2.25, lambda: rig.stall(4))
    result = rig.monitor(8)
    assert (times_s(rig, allowing=True), times_s(rig, allowing=False)[0]) == ([0, 1, 2, 6.5, 7.5], 3.5)
    assert (result.status, rig.bench.told) == ("done", [])
    assert ["zero limits were sent" in alert for alert in alerts(result)] == [True]


@pytest.mark.parametrize("stall_s", [0, 3])
def test_a_trip_reaches_the_inverter_at_once_even_if_the_estimator_stalls(rig, stall_s):
    rig.set_at(0.25, rig.bench, readings={"unwatched_cells": False})
    rig.set_at(1.25, rig.bench, readings={"unwatched_cells": True})
    rig.stall_estimator_at(1.25, lambda: rig.settle() or rig.stall(stall_s))
    rig.monitor(5)
    first = next(heard for heard in rig.bus.heard if heard.limits == NOTHING)
    assert (first.time_s, first.values["Trip_unwatched_cell"], first.values["State"]) == (1.25, 1, "Fault")
    assert max(times_s(rig, allowing=True)) == 1


def test_no_limit_is_sent_for_a_driven_pack_once_a_trip_has_opened_its_contactor(rig):
    rig.set_at(1.25, rig.bench, readings={"voltage_v": np.array([4.3])})
    rig.run(pack=BROADCAST)
    assert {heard.limits for heard in rig.bus.heard if heard.values["Trip_over_voltage"]} == {NOTHING}


def test_a_trip_that_forbids_one_direction_never_interrupts_the_other(rig):
    rig.set_at(1.25, rig.bench, readings={"voltage_v": np.array([4.3])})
    rig.monitor(4)
    tripped = [heard for heard in rig.bus.heard[:-1] if heard.values["Trip_over_voltage"]]
    assert tripped[0].time_s == 3.25
    assert {tuple(limit > 0 for limit in heard.limits) for heard in tripped} == {(True, False, True, False)}


@pytest.mark.parametrize(
    ("readings", "allowed"),
    [
        ({"charge_allowed": False}, (True, False)),
        ({"discharge_allowed": False}, (False, True)),
        ({"contactor_closed": False}, (False, False)),
    ],
)
def test_a_limit_that_falls_to_zero_is_sent_at_once_and_then_at_the_usual_period(rig, readings, allowed):
    rig.set_at(1.25, rig.bench, readings=readings)
    rig.monitor(3)
    assert times_s(rig) == [0, 1, 1.25, 2.25, 3]
    assert tuple(limit > 0 for limit in rig.bus.heard[2].limits[:2]) == allowed


def test_nothing_is_allowed_until_the_contactor_is_seen_to_be_closed(rig):
    rig.bench.readings = {"contactor_closed": False}
    rig.set_at(0.25, rig.bench, readings={"contactor_closed": True})
    rig.run(["Rest for 2 s"], pack=BROADCAST)
    assert times_s(rig, allowing=True) == [1]


def test_a_current_beyond_the_limit_that_was_sent_is_reported(rig):
    rig.bench.readings = {"charge_allowed": False, "current_a": -1.0}
    assert "limit-exceeded" in json.dumps(rig.monitor(20).summary["faults"])


@pytest.mark.parametrize(
    ("lost", "signals"),
    [
        ({"voltage_v": np.array([math.nan])}, ["PackVoltage", "CellVoltage"]),
        ({"current_a": math.nan}, ["PackCurrent"]),
        ({"temperature_c": np.array([math.nan])}, ["Coldest", "Hottest"]),
    ],
)
def test_an_old_reading_is_sent_as_not_known(rig, lost, signals):
    rig.set_at(1.25, rig.bench, readings=lost)
    rig.monitor(15)
    first, last = rig.bus.heard[0].values, rig.bus.heard[-2].values
    assert {(first[name] == "NotKnown", last[name] == "NotKnown") for name in signals} == {(False, True)}


def test_an_inverter_gets_the_strings_voltage_limits_and_zero_at_the_end(rig):
    rig.bench = Bench(rig, series=4)
    rig.monitor(1, pack=PYLONTECH)
    sent = [struct.unpack("<HhhH", heard.values[0x351]) for heard in rig.bus.heard]
    assert (sent[0], sent[-1]) == ((168, 100, 200, 100), (168, 0, 0, 100))


@pytest.mark.parametrize(
    ("info", "cause"),
    [({"series": 79}, "up to 328 V"), ({"sensors": 0}, "lacks"), ({"measures_current": False}, "lacks")],
)
def test_a_pack_that_an_inverters_frames_cannot_describe_is_refused(rig, info, cause):
    rig.bench = Bench(rig, **info)
    with pytest.raises(InputError, match=cause):
        rig.monitor(1, pack=PYLONTECH)


@pytest.mark.parametrize(("address", "wall_s"), [("slcan:port", [5, 6, 7]), ("virtual:status", [5, 5, 5])])
def test_simulated_cells_keep_to_the_clock_on_a_real_bus(rig, address, wall_s):
    class Simulated:
        plan, now_s, settle = (), 100.0, int

    rig.bench, rig.now_s = Bench(Simulated(), real=False, paced=False), 5
    rig.monitor(2, pack={"broadcast": {"address": address}}, arm=True)
    assert times_s(rig, allowing=True) == wall_s


def test_a_bus_that_fails_is_one_warning_and_is_opened_again_until_it_works(rig):
    rig.set_at(1, rig.bus, on_write=fail())
    rig.set_at(4, rig.bus, on_write=lambda: None)
    result = rig.monitor(7)
    assert (result.status, rig.bus.opened_s, times_s(rig, allowing=True)) == ("done", [0, 3, 5], [0, 5, 6, 7])
    news = [(event["time_s"] // 1, event["kind"]) for event in result.events if "pack's status" in event["message"]]
    assert news == [(1, "alert"), (5, "note")]


def test_zero_limits_are_tried_even_just_after_the_bus_failed(rig):
    rig.set_at(1, rig.bus, on_write=fail())
    rig.set_at(1.25, rig.bus, on_write=lambda: None)
    rig.monitor(1.5)
    assert (times_s(rig), rig.bus.heard[-1].limits) == ([0, 1.5], NOTHING)


def test_a_failure_to_send_the_last_zero_limits_is_a_warning(rig):
    rig.set_at(1.25, rig.bus, on_write=fail())
    assert ["not getting out" in alert for alert in alerts(rig.monitor(1.5))] == [True]


@pytest.mark.parametrize(("duration_s", "warned_s"), [(10, 4.25), (1.5, 4.5)])
def test_a_bus_that_hangs_is_a_warning_too(rig, duration_s, warned_s):
    rig.set_at(1, rig.bus, on_write=rig.hang)
    warnings = events_of(rig.monitor(duration_s), "alert")
    assert [("not getting out" in event["message"], event["time_s"]) for event in warnings] == [
        (True, min(warned_s, duration_s))
    ]


def test_limits_that_waited_behind_a_hung_bus_are_not_sent_late(rig):
    rig.set_at(1, rig.bus, on_write=rig.hang)
    rig.set_at(2, rig.bench, readings={"voltage_v": np.array([3.52])})
    rig.set_at(4, rig.bench, readings={"voltage_v": np.array([3.54])})
    rig.at(4.25, rig.free)
    rig.monitor(4.5)
    assert [heard.values["PackVoltage"] for heard in rig.bus.heard[:-1]] == pytest.approx([3.5, 3.5, 3.54], abs=0.002)


def test_a_broadcast_that_nobody_takes_is_a_warning_and_protection_goes_on(rig, monkeypatch):
    monkeypatch.setattr("bms.runtime.broadcaster.CanLink", CanLink)
    overheat(rig)
    send = VirtualBus.send
    monkeypatch.setattr(VirtualBus, "send", lambda bus, frame, timeout: send(bus, frame, 0.01))
    with can.Bus("untaken", "virtual", ignore_config=True, rx_queue_size=1):
        result = rig.run(pack={"broadcast": {"address": "virtual:untaken"}})
    assert (result.status, rig.bench.stopped_s) == ("tripped", TRIP_S)
    assert sum("protection goes on" in alert for alert in result.summary["warnings"]) == 1


# The workers


def test_a_worker_raises_its_first_error_once_and_still_does_later_jobs_in_order():
    worker, done, gate = Worker("test", threaded=True), [], threading.Event()
    for job in (gate.wait, fail(KeyError()), lambda: done.append(1), fail(ValueError()), lambda: done.append(2)):
        worker.submit(job)
    assert (worker.backlog, worker.drain(patience_s=0.01), done) == (5, False, [])
    gate.set()
    with pytest.raises(KeyError):
        worker.drain(patience_s=5)
    assert (worker.drain(patience_s=5), done, worker.stalled_s) == (True, [1, 2], 0)


def test_a_worker_counts_a_stall_from_the_start_of_the_job_in_hand(rig):
    worker, gate = Worker("test", True), threading.Semaphore(0)
    for _ in range(2):
        rig.sleep(10)
        worker.submit(gate.acquire)
    assert worker.stalled_s == 10
    gate.release()
    soon(lambda: worker.backlog == 1)
    rig.sleep(1)
    soon(lambda: worker.stalled_s == 1)
    gate.release()


def test_a_workers_thread_ends_when_idle_and_another_takes_the_next_job(monkeypatch):
    monkeypatch.setattr("bms.worker._IDLE_S", 0.01)
    worker, threads = Worker("test", threaded=True), []
    for count in (1, 2):
        worker.submit(lambda: threads.append(threading.current_thread()))
        soon(lambda count=count: len(threads) == count and not threads[-1].is_alive())
    assert threads[0].daemon  # or a hung job would keep the program from ending


def test_limits_that_were_due_as_the_loop_stalled_are_not_sent_afterwards(rig):
    rig.stall_estimator_at(2, lambda: rig.stall(4))
    rig.monitor(7)
    assert times_s(rig, allowing=True) == [0, 1, 6.25]


def test_a_stop_that_fails_after_any_other_error_is_reported(rig):
    rig.set_at(1, rig.bench, on_write=fail())
    rig.at(1, fail(ValueError()))
    with pytest.raises(ValueError) as raised:  # noqa: PT011
        rig.run()
    assert ["MAY STILL BE ON" in alert for alert in alerts(raised.value.result)] == [True]


def test_the_checks_see_the_last_samples(rig):
    rig.set_at(0.75, rig.bench, readings={"voltage_v": np.array([3.55])})
    result = rig.run(["Rest for 0.5 s"], {"checks": [{"signal": "voltage_v", "max": 3.52}]})
    assert (result.status, result.samples["time_s"][-1]) == ("failed", 0.75)


@pytest.mark.parametrize("from_s", [0, 1])
def test_a_clock_that_stands_still_stops_the_current(rig, monkeypatch, from_s):
    read = rig.bench._read
    monkeypatch.setattr(rig.bench, "_read", lambda: dataclasses.replace(read(), time_s=min(rig.now_s, from_s)))
    result = rig.run()
    assert (result.status, "stands still" in result.summary["reason"]) == ("bench-failed", True)
    assert rig.bench.stopped_s == from_s + 3.25
