"""The emulated CAN device on its link, and what it hears of the device under test."""

import math
import os
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import can
import numpy as np
import pytest
from can_rig import CELL, bench_file, pack_of, report, signal
from live_rig import soon

import hal
from cells import InputError
from hal.broadcast.mapping import SendMapping
from hal.emulation.can_dut import DutDecoder
from hal.emulation.can_emulator import CanEmulator
from hal.emulation.emulator import DutSignals
from hal.links.can import Frame
from hal.links.can_far_end import is_real_bus
from hal.registry import bench_options
from hal.sim.faults import parse_fault

pytestmark = pytest.mark.slow

FD_CELLS = f"BO_ {0x98FF0001} M: 24 N\n" + "".join(signal(f"U{n}", f"{16 * n}|16@1+") for n in range(12))
DUT = "BO_ 512 D: 8 N\n" + signal("Ask", "0|16@1-", "0.1,0", unit="kW") + signal("Mode", "16|2@1+", "1,0", unit="")
DUT += (
    signal("Mask", "24|12@1+", "1,0") + signal("Soc", "40|8@1+", "0.5,0", unit="%") + signal("Bits", "48|8@1+", "1,0")
)
DUT += 'VAL_ 512 Mode 0 "Open" 1 "Drive" 2 "Charge" 3 "SNA" ;\nVAL_ 512 Soc 255 "SNA" ;\n'
TABLES = """period_s = 0.02
voltage.signal = "U*"
[dut]
demand = { signal = "Ask", positive = "charge" }
contactor = { signal = "Mode", closed = ["Drive", 2] }
balancing.signal = "Mask"
soc.signal = "Soc"
flags = { any = "Bits", hot = { signal = "Bits", bit = 1 }, five = { signal = "Bits", value = 5 }, on = "Mode" }
"""
SAID = bytes([25, 0, 2, 0b101, 0, 125, 2, 0])


@contextmanager
def emulating(bench, port, series, **keys):
    with closing(CanEmulator(bench_options(bench, **keys)[1], port)) as emulator:
        emulator.open(pack_of(series), None)
        yield emulator


def connect(emulator):
    interface, _, channel = emulator.address.partition(":")
    return can.Bus(channel, interface, ignore_config=True, sleep_after_open=0, bitrate=500_000)


@pytest.mark.parametrize("port", [None, "slcan:socket://127.0.0.1:0", "virtual:emulated"])
def test_the_bench_value_reads_it_from_any_folder_and_the_dut_is_heard(tmp_path, monkeypatch, port):
    monkeypatch.chdir(tmp_path)
    volts, usual_s = np.linspace(3.1, 4, 10), sys.getswitchinterval()
    with emulating(bench_file(Path(), FD_CELLS + DUT, TABLES), port, 10) as emulator:
        monkeypatch.chdir(tmp_path.parent)
        assert (emulator.real, emulator.period_s, emulator.series) == (False, 0.02, 10)
        with hal.open_bench(emulator.bench_value) as bench:
            soon(lambda: emulator.publish(report(volts), []) or np.allclose(bench.read().voltage_v, volts))
        with connect(emulator) as bus:
            bus.send(can.Message(arbitration_id=512, is_extended_id=False, data=SAID))
            soon(lambda: emulator.publish(report(volts), []) or emulator.dut_status().soc == 0.625)
            heard = bus.recv(5)
            assert (heard.is_fd, heard.is_extended_id, len(heard.data)) == (True, True, 24)
    assert (emulator.figures()["received"], emulator.figures()["sent"] > 1) == (1, True)
    assert (Path(emulator.bench_value).exists(), sys.getswitchinterval()) == (False, usual_s)


def test_nothing_is_sent_before_the_first_report_or_long_after_the_last(tmp_path, monkeypatch):
    monkeypatch.setattr("hal.emulation.can_emulator._OLDEST_S", 0.0)
    with emulating(bench_file(tmp_path), "virtual:old", 1, period_s=0.01) as emulator, connect(emulator) as bus:
        assert bus.recv(0.05) is None
        soon(lambda: emulator.publish(report(), []) or bus.recv(0.01))
        soon(lambda: bus.recv(0.2) is None)
        emulator.close()
        assert bus.recv(0) is None


def test_the_last_report_goes_out_at_close(tmp_path):
    with emulating(bench_file(tmp_path), "virtual:last", 1, period_s=60) as emulator, connect(emulator) as bus:
        emulator.publish(report([3.0]), [])
        bus.recv(5)
        emulator.publish(report([4.0]), [])
        emulator.close()
        assert bus.recv(0).data[:2] == (4000).to_bytes(2, "little")


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pty")
def test_a_host_that_comes_late_gets_no_old_frames_and_one_that_stops_reading_loses_some(tmp_path, monkeypatch):
    monkeypatch.setattr("hal.links.can_far_end._UNREAD_S", 0.01)
    keys = 'voltage.signal = "U*"\nsend.messages.M.cycle_s = 0.001'
    with emulating(bench_file(tmp_path, FD_CELLS, keys), None, 1) as emulator:
        counts = emulator._link.counts
        soon(lambda: emulator.publish(report([3.0]), []) or counts["unheard"] > 100)
        before = counts["unheard"]
        soon(lambda: emulator.publish(report([4.0]), []) or counts["unheard"] > before + 600)
        assert (emulator.figures()["sent"], "no host" in emulator.absence()) == (0, True)
        with connect(emulator) as bus:
            assert bus.recv(5).data[:2] == (4000).to_bytes(2, "little")
            soon(lambda: emulator.publish(report([4.0]), []) or emulator.figures()["lost"])


def test_a_failed_bus_is_a_bench_error(tmp_path):
    with emulating(bench_file(tmp_path), "virtual:failing", 1) as emulator:
        emulator._link._bus.shutdown()
        with pytest.raises(hal.BenchError, match="virtual:failing failed"):
            soon(lambda: emulator.publish(report(), []))


def test_diagnostic_requests_are_answered_as_flow_control_allows(tmp_path):
    (tmp_path / "leaf.toml").write_text('kind = "dbc"\nmapping = "nissan-leaf"')
    with emulating(tmp_path / "leaf.toml", "virtual:leaf", 96) as emulator, connect(emulator) as bus:
        bus.set_filters([{"can_id": 0x7BB, "can_mask": 0x7FF}])

        def ask(text):
            emulator.publish(report(np.linspace(3.001, 3.096, 96)), [])
            bus.send(can.Message(arbitration_id=0x79B, is_extended_id=False, data=bytes.fromhex(text)))

        ask("02 21 04")  # which ends the replies that nobody has asked for
        soon(lambda: bus.recv(0.3) is None)
        ask("02 21 02")
        frames = [bus.recv(5).data]
        ask("30 01 00")
        frames.append(bus.recv(5).data)
        assert bus.recv(0.05) is None
        ask("30 00 00")
        frames += [bus.recv(5).data for _ in range(26)]
    assert [each[0] for each in frames] == [0x10, *(0x20 + n % 16 for n in range(1, 28))]
    payload = b"".join(each[1:] for each in frames)
    assert (payload[:3].hex(), np.frombuffer(payload[3:195], ">u2").tolist()) == ("c26102", list(range(3001, 3097)))


def test_only_a_virtual_bus_a_pty_or_loopback_is_not_real():
    harmless = [None, "pty", "virtual:x", "slcan:/dev/pts/3", "slcan:socket://127.0.0.1:0", "slcan:socket://"]
    real = ["socketcan:vcan-by-name", "slcan:/dev/ttyACM0", "slcan:socket://adapter.invalid:1", "pcan:PCAN_USBBUS1"]
    assert [is_real_bus(address) for address in harmless + real] == [False] * 6 + [True] * 4


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"kind": "missing-message", "message": "D"}, "unknown message 'D'"),
        ({"kind": "frozen-counter"}, "no message has a counter"),
        ({"kind": "bad-checksum", "message": "M"}, "M has no checksum"),
    ],
)
def test_a_fault_that_would_change_nothing_is_refused(tmp_path, fault, said):
    emulator = CanEmulator(bench_options(bench_file(tmp_path, CELL + DUT))[1])
    with pytest.raises(InputError, match=said):
        emulator.require_fit(parse_fault(fault))


def test_a_pack_of_another_size_than_is_stated_is_refused(tmp_path):
    with pytest.raises(InputError, match="for 4 cells"):
        CanEmulator(bench_options(bench_file(tmp_path, FD_CELLS + DUT, TABLES), series=4)[1]).open(pack_of(5), None)


def dut_of(folder, messages=FD_CELLS + DUT, keys=TABLES):
    return DutDecoder(SendMapping(bench_options(bench_file(folder, messages, keys))[1], pack_of(4)))


def test_the_duts_word_holds_until_it_is_overdue(tmp_path):
    dut = dut_of(tmp_path)
    assert dut.signals == DutSignals(True, True, True, True, ("any", "hot", "five", "on"), demands_power=True)
    assert dut.status(0).silence == "the device under test has not sent D (0x200)"
    dut.feed(Frame(512, SAID), 10)
    status = dut.status(10.9)
    assert (status.demand, status.close_contactor, status.soc) == (hal.Setpoint(hal.Mode.POWER, -2500), True, 0.625)
    assert (status.balancing.tolist(), status.silence) == ([True, False, True, False], "")
    assert status.flags == {"any": True, "hot": True, "five": False, "on": True}
    late = dut.status(11.1)
    assert (late.demand, late.close_contactor, late.balancing, late.flags) == (None, None, None, {})
    assert (math.isnan(late.soc), late.silence.endswith("for over 1 s")) == (True, True)


def test_a_brief_flag_is_seen_once_and_no_value_is_neither_a_flag_nor_a_number(tmp_path):
    dut = dut_of(tmp_path)
    dut.feed(Frame(512, bytes([0, 0, 0, 0, 0, 0, 5, 0])), 0)
    dut.feed(Frame(512, bytes([0, 0, 3, 0, 0, 255, 0, 0])), 0.01)
    assert [dut.status(0.1).flags["five"] for _ in range(2)] == [True, False]
    status = dut.status(0.1)
    assert (status.flags["on"], status.close_contactor, math.isnan(status.soc)) == (False, False, True)


def test_balancing_by_an_index_and_a_frame_too_short_for_its_signal(tmp_path):
    messages = FD_CELLS + "BO_ 512 D: 2 N\n" + signal("N", "0|8@1+", "1,0") + signal("B", "8|1@1+", "1,0")
    dut = dut_of(
        tmp_path, messages, 'voltage.signal = "U*"\ndut.balancing = { signal = "B", index = "N", first_index = 1 }'
    )
    dut.feed(Frame(512, b"\3"), 0)
    assert dut.status(0).silence
    for data in b"\3\1", b"\1\0", b"\x09\1", b"\0\1":
        dut.feed(Frame(512, data), 0)
    assert dut.status(0).balancing.tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('dut.flags.x = "U1"', "also sent, as M"),
        ('dut.contactor.signal = "Mode"', "which values"),
        ('dut.demand = { signal = "Soc", positive = "charge" }', "a current or a power"),
        ('dut.demand.signal = "Ask"', "positive is missing"),
        ('dut.balancing.signal = "Mode"', "room for 2 cells"),
        ('dut.flags.x = { signal = "Mode", bit = 2 }', "no bit 2"),
    ],
)
def test_a_wrong_dut_table_is_refused(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        dut_of(tmp_path, keys=f'voltage.signal = "U*"\n{keys}')
