"""Packs that do not broadcast each cell, and the bus that they are read from."""

import os
import random
import time
from struct import pack

import can
import numpy as np
import pytest
from can_rig import CELL, bench_file, read, said, signal
from emulators import needs_pty

import bms
import hal
from cells import InputError
from hal.devices.sensed import SensedBench
from hal.links.can import CanLink, Frame
from hal.links.can_keywords import bus_keywords
from hal.registry import bench_options

SUMMARY = (
    "BO_ 256 M: 6 N\n" + signal("Total", scale="0.1,0") + signal("CellMin", "16|16@1+") + signal("CellMax", "32|16@1+")
)
FRAME = pack("<3H", 370, 3500, 3800)
EXTREMES = 'min_cell_voltage.signal = "CellMin"\nmax_cell_voltage.signal = "CellMax"\n'
CELLS_MV = list(range(3900, 3996))


def isotp(payload, size=8, target=b""):
    first = size - 2 - len(target)
    frames = [pack(">H", 0x1000 | len(payload)) + payload[:first]]
    for number, at in enumerate(range(first, len(payload), first + 1), 1):
        frames.append(bytes([0x20 | number % 16]) + payload[at : at + first + 1])
    return [("7BB", (target + frame).ljust(size, b"\xff")) for frame in frames]


LEAF_CELLS = isotp(b"\x61\x02" + pack(">98H", *CELLS_MV, 37_900, 37_900))


def leaf(tmp_path, name="nissan-leaf"):
    (tmp_path / "leaf.toml").write_text(f'kind = "dbc"\nmapping = "{name}"')
    return tmp_path / "leaf.toml"


@pytest.mark.parametrize("table", ["voltage", "pack_voltage"])
def test_a_total_is_shared_among_the_cells_with_a_warning(tmp_path, table):
    log = read(bench_file(tmp_path, SUMMARY, f'series = 10\n{table}.signal = "Total"'), [FRAME])
    assert (log.voltage_v[0], log.terminal_v) == (pytest.approx([3.7] * 10), pytest.approx([37]))
    assert "Protection cannot see one cell" in said(log)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('voltage.signal = "Total"', "If it is the pack's total, state its cells as series"),
        ('series = 96\nvoltage.signal = "CellMin"', "cannot be the total of 96 cells"),
        ('pack_voltage.signal = "Total"', "series = N"),
        ('series = 9\nmin_cell_voltage.signal = "CellMin"', "go together"),
        ('series = 9\nvoltage.signal = ["Total", "CellMin"]', r"\[pack_voltage\]"),
        ("series = 9", "the key voltage is missing"),
    ],
)
def test_a_wrong_description_of_a_pack_names_the_way_out(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(bench_file(tmp_path, SUMMARY, keys), [FRAME])


@pytest.mark.parametrize(
    ("keys", "others_v"),
    [
        (EXTREMES, 3.65),
        ('voltage.signal = ["CellMax", "CellMin"]', 3.65),
        (EXTREMES + 'pack_voltage.signal = "Total"', (37 - 3.5 - 3.8) / 8),
    ],
)
def test_the_extreme_cells_are_the_first_and_the_last(tmp_path, keys, others_v):
    log = read(bench_file(tmp_path, SUMMARY, f"series = 10\n{keys}"), [FRAME] * 2)
    assert log.voltage_v[-1] == pytest.approx([3.5, *[others_v] * 8, 3.8])
    assert "The others are not measured" in said(log)


def test_a_total_that_the_extremes_cannot_make_questions_series(tmp_path):
    bench = bench_file(tmp_path, SUMMARY, f'series = 12\n{EXTREMES}pack_voltage.signal = "Total"')
    assert "Check series" in said(read(bench, [FRAME] * 20))


def test_current_is_refused_on_a_total_alone_until_that_is_accepted(tmp_path, monkeypatch):
    monkeypatch.setattr(SensedBench, "require_drivable", lambda bench: None)  # as if it had a supply
    bench = bench_file(tmp_path, SUMMARY, 'series = 10\nvoltage.signal = "Total"')
    with hal.open_bench(bench, address="virtual:x") as opened, pytest.raises(InputError, match="accept_unseen_cells"):
        opened.require_drivable()
    bench_options(bench, accept_unseen_cells=True)[1].require_cells_protected()
    twice = bench_file(tmp_path, CELL + "BO_ 256 Other: 8 N\n" + signal("X"))
    with pytest.raises(InputError, match="defined twice"):
        bench_options(twice)[1].require_cells_protected()


def test_no_status_goes_on_a_real_bus_from_a_total_alone(tmp_path, nca):
    bench = bench_file(tmp_path, SUMMARY, 'series = 10\nvoltage.signal = "Total"')
    sending = {"broadcast": {"address": "slcan:socket://127.0.0.1:9"}}
    with hal.open_bench(bench, address="virtual:x") as opened, pytest.raises(InputError, match="accept_unseen_cells"):
        bms.monitor(opened, cell=nca, pack=sending, arm=True, duration=1)


def test_a_logs_unused_inputs_are_left_out_but_never_a_real_cell(tmp_path):
    bench = bench_file(tmp_path, SUMMARY, 'voltage.signal = ["CellMin", "CellMax"]\nignore_cells = [1]')
    assert read(bench, [pack("<3H", 38, 0, 3800)]).voltage_v.tolist() == [[pytest.approx(3.8)]]
    with pytest.raises(InputError, match="input 1 is in `ignore_cells`, but reads as a cell"):
        read(bench, [FRAME])


def test_the_leaf_gives_its_cells_temperatures_and_current(tmp_path):
    temperatures = isotp(bytes.fromhex("6104 020A14 020B15 FFFFFF 0300FB 1400"))
    # The first two are from a published log of a Leaf as it wakes: no values yet, then 386.5 V and 1.5 A.
    status = [("1DB", bytes.fromhex(each)) for each in ("7fe0ffc6000000de", "0060c166000001f6")]
    log = read(leaf(tmp_path), [*LEAF_CELLS[:9], *status, *LEAF_CELLS[9:], *temperatures], 0.001)
    assert log.voltage_v[0] == pytest.approx(np.array(CELLS_MV) / 1000)
    assert (log.current_a.tolist(), log.terminal_v.tolist()) == ([-1.5], [386.5])
    assert log.temperature_c[0] == pytest.approx([20, 21, -5])
    assert read(leaf(tmp_path, "nissan-leaf-total"), status, 0.001).voltage_v[0] == pytest.approx([386.5 / 96] * 96)
    with pytest.raises(InputError, match="only while something else"):
        read(leaf(tmp_path), status)


def test_a_reply_with_a_frame_lost_short_or_late_gives_no_shifted_value(tmp_path):
    chance, frames = random.Random(0), []
    for _ in range(60):
        reply, at = list(LEAF_CELLS), chance.randrange(len(LEAF_CELLS))
        short = ("7BB", reply[at][1][: chance.randrange(8)])
        reply[at : at + 1] = chance.choice([[], [short], [reply[at]] * 2])
        frames += reply
    log = read(leaf(tmp_path), frames, 0.01)
    np.testing.assert_allclose(log.voltage_v, np.tile(CELLS_MV, (len(log.time_s), 1)) / 1000)
    assert "incomplete replies" in said(log)
    with pytest.raises(InputError, match="incomplete replies: 1"):
        read(leaf(tmp_path), LEAF_CELLS, 3.0)


@pytest.mark.parametrize(("size", "target"), [(8, b""), (8, b"\xf1"), (12, b"")])
def test_cells_spread_over_several_replies(tmp_path, size, target):
    keys = 'voltage.signal = "C_*"\n'
    for number, first in (2, 1), (3, 9):
        keys += f'[[replies]]\nid = 0x7BB\nstarts = "62 01 0{number}"\nname = "C"\nfirst = {first}\ncount = 8\n'
        keys += 'byte = 7\nsize = 1\nscale = 0.02\nunit = "V"\n' + "target = 0xF1\n" * len(target)
    replies = [bytes([0x62, 1, number, *[255] * 4, *range(first, first + 8)]) for number, first in ((3, 188), (2, 180))]
    frames = [frame for reply in replies for frame in isotp(reply, size, target)]
    log = read(bench_file(tmp_path, CELL, keys), frames, 0.001)
    assert log.voltage_v[0] == pytest.approx(np.arange(180, 196) / 50)


def test_replies_that_no_table_reads_are_pointed_out(tmp_path):
    with pytest.raises(InputError, match=r"0x7BB seems to carry ISO-TP replies.*\[\[replies\]\]"):
        read(bench_file(tmp_path), LEAF_CELLS)


def test_replies_are_read_live_and_nothing_is_sent(tmp_path):
    with can.Bus("leaf", "virtual") as car, hal.open_bench(leaf(tmp_path), address="virtual:leaf") as bench:
        bench.read()
        for _, data in LEAF_CELLS:
            car.send(can.Message(arbitration_id=0x7BB, is_extended_id=False, data=data))
        assert np.fmax(bench.read().voltage_v, bench.read().voltage_v) == pytest.approx(np.array(CELLS_MV) / 1000)
        assert car.recv(0) is None


def test_a_live_bench_says_once_what_it_cannot_see(tmp_path):
    file = bench_file(tmp_path, SUMMARY, 'series = 10\nvoltage.signal = "Total"')
    with hal.open_bench(file, address="virtual:total", period_s=0.01) as bench:
        notes = [note for _ in range(3) for note in bench.read().notes]
    assert ["Protection cannot see" in note for note in notes] == [True]


FD_TIMING = {"f_clock": 80_000_000, "nom_brp": 1, "nom_tseg1": 127, "nom_tseg2": 32, "nom_sjw": 32}
FD_TIMING |= {"data_brp": 1, "data_tseg1": 31, "data_tseg2": 8, "data_sjw": 8}


@pytest.mark.parametrize(
    ("interface", "channel", "driver"),
    [
        ("gs_usb", "0", {}),
        ("kvaser", "1", {"fd": 1, "data_bitrate": "2000000"}),
        ("pcan", "PCAN_USBBUS1", {"state": "PASSIVE", **FD_TIMING}),
        ("vector", "0,1", {"serial": "123", "receive_own_messages": "false"}),
        ("ixxat", "0", {"f_clock": 8_000_000, "brp": 1, "tseg1": 13, "tseg2": 2, "sjw": 1, "nof_samples": 1}),
        ("socketcan", "can0", {}),
        ("slcan", "COM3@115200", {"sleep_after_open": "0.5"}),
    ],
)
def test_a_bus_gets_the_arguments_that_python_can_would_make(interface, channel, driver):
    theirs = can.util.load_config(config={"interface": interface, "channel": channel, **driver})
    ours = bus_keywords(interface, channel, driver)
    assert {key: (value, type(value)) for key, value in ours.items()} == {
        key: (theirs[key], type(theirs[key])) for key in {"channel", *driver, *theirs.keys() & {"timing"}}
    }


def test_a_serial_number_stays_text_and_a_bad_argument_is_named():
    assert bus_keywords("usb2can", "00123", {}) == {"channel": "00123"}
    for driver in {"state": "asleep"}, {"timing": {"brp": 1}}, FD_TIMING | {"nom_brp": 0}, {"channel": 1}:
        with pytest.raises(InputError, match="driver"):
            bus_keywords("pcan", "PCAN_USBBUS1", driver)


def test_a_sender_drains_its_bus():
    link = CanLink("virtual:drained", 500_000, {"rx_queue_size": 5}, send_only=True)
    with can.Bus("drained", "virtual") as inverter:
        for _ in range(20):
            inverter.send(can.Message(arbitration_id=0x305), timeout=0.01)  # raises once the sender's queue is full
            link.write([Frame(0x351, b"")])
        assert link.read() is None
    link.close()


@needs_pty
def test_a_sender_drains_an_slcan_adapter():
    far, near = os.openpty()
    link = CanLink(f"slcan:{os.ttyname(near)}", 500_000, {}, send_only=True)
    os.write(far, b"z\rt3050\r" * 100)
    time.sleep(0.05)
    link.write([Frame(0x351, b"")])
    assert [link.read() for _ in range(3)] == [None] * 3
    link.close()
    os.close(far)
    os.close(near)
