"""A pack's status in a user's own DBC."""

import threading

import can
import numpy as np
import pytest
from can_rig import bench_file, signal
from live_rig import Rig, fail, soon
from support import simulate

import hal
from bms.runtime.settings_by_name import read_changes
from cells import InputError
from hal.broadcast.mapping import read_mapping
from hal.registry import bench_options

DBC = "BO_ 256 Limits: 3 N\n" + signal("Out", "0|8@1+", "1,0", unit="A") + signal("In", "8|8@1+", "1,0", unit="A")
DBC += signal("Alive", "16|4@1+", "1,0") + signal("Trip", "20|1@1+", "1,0") + "BO_ 257 Cell: 2 N\n" + signal("U")
KEYS = """[send.signals]
Out = "discharge_current_limit"
In = "charge_current_limit"
Trip = "trip"
[send.messages.Limits]
counter = "Alive"
cycle_s = """


def pack(folder, cycle_s):
    return {"broadcast": {"address": "virtual:mapped", "mapping": bench_file(folder, DBC, f"{KEYS}{cycle_s}")}}


@pytest.fixture
def rig(monkeypatch):
    rig = Rig(monkeypatch)
    yield rig
    rig.freed.set()


def limits(rig):
    return [tuple(heard.values[256][:2]) for heard in rig.bus.heard if 256 in heard.values]


@pytest.mark.parametrize("by", ["path", "command line"])
def test_a_simulation_is_announced_by_its_own_clock_and_ends_with_zero_limits(tmp_path, by):
    pack(tmp_path, 0.1)
    (path := tmp_path / "pack.toml").write_text('broadcast = { address = "virtual:x", mapping = "bench.toml" }')
    keys = path if by == "path" else read_changes(["broadcast.bitrate=250000"], [], path).pack
    with can.Bus("x", "virtual", ignore_config=True) as bus:
        end_s = simulate(["Discharge at 1 A for 10 s"], pack=keys).samples["time_s"][-1]
        frames = [message.data for message in iter(lambda: bus.recv(0), None)]
    assert 1 <= len(frames) - 10 * end_s <= 3  # zero limits go out of turn
    assert [data[2] for data in frames] == [n % 16 for n in range(len(frames))]
    assert (frames[50][0] > 0, frames[-1][:2]) == (True, b"\0\0")


def test_a_trip_goes_out_at_once_however_long_the_cycle(rig, tmp_path):
    rig.set_at(1.25, rig.bench, readings={"unwatched_cells": True})
    rig.monitor(3, pack=pack(tmp_path, 600))
    tripped = next(heard for heard in rig.bus.heard if heard.values[256][2] & 0x10)
    assert (tripped.time_s, tripped.values[256][:2], limits(rig)[0] > (0, 0)) == (1.25, b"\0\0", True)


def test_a_stall_and_the_end_allow_nothing_at_once(rig, tmp_path):
    rig.stall_estimator_at(2.25, lambda: rig.stall(4))
    rig.monitor(8, pack=pack(tmp_path, 600))
    assert next(heard.time_s for heard in rig.bus.heard if heard.values[256][:2] == b"\0\0") == 3.5
    assert (limits(rig)[-1], rig.bus.is_open) == ((0, 0), False)


def test_messages_repeat_between_samples_and_a_failed_bus_is_opened_again(rig, tmp_path):
    rig.at(0.5, lambda: soon(lambda: len(limits(rig)) > 20))
    rig.set_at(1, rig.bus, on_write=fail())
    rig.at(1, lambda: soon(lambda: not any(each.name == "CAN sender" for each in threading.enumerate())))
    rig.set_at(2, rig.bus, on_write=lambda: None)
    result = rig.monitor(6, pack=pack(tmp_path, 0.002))
    said = [event["message"] for event in result.events if "status" in event["message"]]
    assert (len(said), "not getting out" in said[0], "again" in said[1], rig.bus.opened_s) == (2, True, True, [0, 3])


def test_a_value_that_saturates_is_one_warning(rig, tmp_path):
    keys = 'pack_voltage = { signal = "U", unit = "mV" }'
    rig.bench.readings = {"voltage_v": np.array([3.5])}
    result = rig.monitor(3, pack={"broadcast": {"address": "virtual:x", "mapping": bench_file(tmp_path, DBC, keys)}})
    assert sum("U cannot hold 3500 mV" in event["message"] for event in result.events) == 1


def test_what_cannot_be_broadcast_is_refused(tmp_path):
    bench, info = bench_file(tmp_path, DBC, 'voltage.signal = "U"'), hal.BenchInfo("pack", 1)
    with pytest.raises(InputError, match="which the bench reads"):
        read_mapping(bench, info).require_unread_by(bench_options(bench)[1])
    with pytest.raises(InputError, match="maps no signal"):
        read_mapping(bench_file(tmp_path, DBC, ""), info)
    with pytest.raises(InputError, match="does not listen"):
        read_mapping(bench_file(tmp_path, DBC, 'mapping = "nissan-leaf"'), hal.BenchInfo("pack", 96))
    with pytest.raises(InputError, match="place of a protocol"):
        simulate(["Rest for 1 s"], pack={"broadcast": {"mapping": bench, "protocol": "pylontech"}})
