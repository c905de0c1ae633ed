import json
import random
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from board_rig import JK_PASSWORD, FaultyBoard, board_bench, with_modbus_crc
from emulators import Battery, every, needs_pty, on_pty
from support import linear_cell

import hal
from cells import InputError
from hal.devices import boards
from hal.devices.jk import bench as jk_bench
from hal.devices.jk import pb, uart
from hal.devices.jk.readings import Reading

pytestmark = [pytest.mark.slow, needs_pty]

CELLS_V = [3.3, 3.31, 3.305, 3.29]
READ_ALL = bytes.fromhex("4E57 0013 00000000 06 03 00 00 00000000 68 00000129")
SCANS = {"jk-uart": uart.scan, "jk-pb": partial(pb.scan_status, 1)}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(jk_bench._Jk, "_gap_s", 0.0)
    monkeypatch.setattr(jk_bench._Jk, "_patience_s", 0.1)
    monkeypatch.setattr(jk_bench, "_SLOW_S", 0.1)
    monkeypatch.setattr(boards, "_QUIET_S", 0.05)


@pytest.fixture
def captures(data):
    return {each["name"]: each for each in json.loads(data("serial/jk.json").read_text())["frames"]}


@pytest.mark.parametrize(
    "name", ["jk-uart-16s-discharging", "jk-uart-13s-idle", "jk-uart-14s-charging", "jk-pb-8s-status"]
)
def test_every_capture_decodes_behind_an_echo_of_its_request(captures, name):
    played, right = (captures[name], captures["jk-pb-8s-settings"]), captures[name]["decoded"]
    replies = {bytes.fromhex(each["request"]): bytes.fromhex(each["hex"]) for each in played}
    with (
        on_pty(lambda asked: asked + replies.get(asked, b"")) as port,
        hal.open_bench(f"jk:{port}", cell=linear_cell(), period_s=0.01) as bench,
    ):
        sample = bench.read()
    assert 1000 * sample.voltage_v == pytest.approx(right["cells_mv"])
    assert (sample.temperature_c.tolist(), sample.current_a) == (
        right["temperatures_c"],
        -right["current_a_charge_positive"],
    )
    assert (sample.board_soc, bench.health()["corrupt"]) == (right["soc_percent"] / 100, 0)
    assert sample.charge_allowed == sample.discharge_allowed == (name != "jk-uart-13s-idle")
    assert f"set to {right.get('capacity_ah', 220)} Ah, but the cell and `parallel` make 2 Ah" in sample.notes[0]


def test_no_changed_dropped_or_cut_byte_of_a_capture_gives_another_reading(captures):
    for capture in list(captures.values())[:4]:
        frame, scan = bytes.fromhex(capture["hex"]), SCANS[capture["protocol"]]
        (right,) = scan(frame, Counter())
        assert not right.mismatches
        for at in range(len(frame)):
            changed = [frame[:at] + bytes([frame[at] ^ bits]) + frame[at + 1 :] for bits in (1, 8, 0x80, 0xFF)]
            for broken in (*changed, frame[:at] + frame[at + 1 :], frame[:at], frame[:at] + b"\0" + frame[at:]):
                assert set(scan(broken + frame, Counter())) == {right}


def test_two_errors_that_cancel_in_the_sum_change_no_believed_value_by_much(captures):
    chance = random.Random(0)
    for capture in list(captures.values())[:4]:
        frame, scan = bytes.fromhex(capture["hex"]), SCANS[capture["protocol"]]
        (right,) = scan(frame, Counter())
        for _ in range(1500):
            broken, bit = bytearray(frame), 1 << chance.randrange(8)
            broken[chance.choice([at for at, byte in enumerate(frame) if byte & bit])] ^= bit
            broken[chance.choice([at for at, byte in enumerate(frame) if not byte & bit])] ^= bit
            for reading in scan(bytes(broken), Counter()):
                if reading.is_confirmed_by(right):
                    assert reading.cells_v == pytest.approx(right.cells_v, abs=0.05)
                    assert reading.temperatures_c == pytest.approx(right.temperatures_c, abs=2)
                    if capture["protocol"] == "jk-pb":
                        assert reading.current_a == pytest.approx(right.current_a, abs=0.01)


@pytest.mark.parametrize(
    "wrong", [{"cell_voltage_v": [3.3, 3.566, 3.049, 3.29]}, {"temperature_1": 90}, {"current": 5000}]
)
def test_one_wrong_reply_with_a_good_sum_is_not_believed_but_a_repeated_one_is(wrong):
    board, once = FaultyBoard("jk", Battery(), cell_voltage_v=CELLS_V), []

    def values():
        sample = bench.read()
        return [*sample.voltage_v, *sample.temperature_c, sample.current_a]

    with (
        on_pty(lambda asked: once.pop() if asked and once else board(asked)) as port,
        hal.open_bench(f"jk:{port}", period_s=0.01) as bench,
    ):
        once.append(FaultyBoard("jk", Battery(), **board.fields | wrong)(READ_ALL))
        assert (right := values()) == [3.3, 3.31, 3.305, 3.29, 25, 25, 0]
        board.fields.update(wrong)
        assert np.isfinite(changed := values()).all()
        assert changed != right


@pytest.mark.parametrize(
    ("fields", "current_a", "temperatures_c", "note"),
    [
        ({"current": 0x81C5, "temperature_1": 100, "temperature_2": 112}, -4.53, [0, -12], ""),
        ({"current": 0x7FFF}, np.inf, [25, 25], ""),
        ({"current": 11000, "ending": b"\xc0\x00"}, 10, [25, 25], "version 0"),
        ({"current": 69, "ending": b""}, np.nan, [25, 25], "cannot be read"),
        ({"current": 69, "ending": b"\xbb\x01\x02\x03\xc0\x01"}, 0.69, [25, 25], ""),
    ],
)
def test_the_uart_protocols_signs_versions_and_unknown_tags(fields, current_a, temperatures_c, note):
    with board_bench("jk", **fields) as (bench, _):
        sample = bench.read()
    np.testing.assert_equal([sample.current_a, *sample.temperature_c], [current_a, *temperatures_c])
    assert [note in each for each in sample.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    "fields", [{"sensors_present": 0b011, "temperatures_1_2_c": (-10.5, 0)}, {"temperatures_1_2_c": (-10.5, -200)}]
)
def test_a_pb_boards_empty_sockets_are_left_out(fields):
    with board_bench("jk-pb", current_a=123.456, alarms=1 << 19, **fields) as (bench, _):
        sample = bench.read()
    assert (sample.current_a, *sample.temperature_c, sample.notes) == (123.456, -10.5, ())


@pytest.mark.parametrize(("kind", "alarms"), [("jk", 0x420), ("jk-pb", 0x50)])
def test_switches_and_alarms_are_told_and_silence_leaves_off_as_off(kind, alarms):
    with board_bench(kind) as (bench, fields):
        fields.update(charge_limit_a=0, alarms=alarms)
        sample = bench.read()
        assert (sample.charge_allowed, sample.discharge_allowed) == (False, True)
        assert all(
            words in sample.notes[0] for words in ("charge switch is OFF", "cell over-voltage", "charge over-current")
        )
        fields.update(silent=[0x06, 0x1620])
        sample = [bench.read() for _ in range(2)][-1]
    assert (sample.charge_allowed, sample.discharge_allowed, np.isnan(sample.board_soc)) == (False, None, True)


def test_a_slow_board_gives_every_sample(monkeypatch):
    monkeypatch.setattr(jk_bench, "_SLOW_S", 1.0)
    board, due = FaultyBoard("jk", Battery()), []

    def answer_late(asked):
        if reply := board(asked):
            due.append((time.monotonic() + 0.16, reply))
        return due.pop(0)[1] if due and due[0][0] < time.monotonic() else b""

    with on_pty(answer_late) as port, hal.open_bench(f"jk:{port}", period_s=0.01) as bench:
        assert [bench.read().voltage_v[0] for _ in range(4)] == [3.625] * 4


def test_a_lone_pb_board_is_found_at_any_address_with_nothing_but_read_requests():
    board = FaultyBoard("jk-pb", Battery(), {"board": 7})
    with on_pty(board) as port, hal.open_bench(f"jk:{port}", period_s=0.01) as bench:
        assert "board 7" in bench.read().notes[0]
    assert (bench.options.protocol, bench.options.board) == ("pb", 7)
    triggers = [bytes([n, 0x10, 0x16, low, 0, 1, 2, 0, 0]) for n in range(1, 16) for low in (0x20, 0x1E)]
    reads = ["4E57001300000000060300000000000068 00000129", "4E57001300000000030300000000000068 00000126"]
    assert set(board.heard) <= {*map(with_modbus_crc, triggers), *map(bytes.fromhex, reads)}


def test_among_several_pb_boards_the_user_chooses_and_anothers_block_is_not_taken():
    second, third = (FaultyBoard("jk-pb", Battery([soc]), {"board": number}) for number, soc in ((2, 0.2), (3, 0.4)))
    with on_pty(lambda asked: second(asked) + third(asked)) as port:
        with pytest.raises(InputError, match="boards 2, 3"):
            hal.open_bench(f"jk:{port}", protocol="pb")
        with hal.open_bench(f"jk:{port}", board=3, period_s=0.01) as bench:
            assert bench.read().voltage_v.tolist() == [3.5]
    block = second(pb.request(2, pb.STATUS))
    assert [len(list(pb.scan_status(number, block, Counter()))) for number in (2, 3)] == [1, 0]


def test_the_password_reaches_no_record_or_message(cli):
    frame, said = FaultyBoard("jk", Battery(), cell_voltage_v=CELLS_V)(READ_ALL), []
    assert JK_PASSWORD in frame
    with on_pty(FaultyBoard("jk", Battery())) as port:
        said.append(cli("monitor", "--bench", f"jk:{port}", "--duration", 0.1, "--set", "bench.period_s=0.05"))
        said.append(cli("monitor", "--bench", f"jk:spy://{port}"))
    for broken in (frame[:-1] + b"\0", frame[20 : frame.index(JK_PASSWORD) + 10]):
        with on_pty(lambda asked, broken=broken: broken * bool(asked)) as port:
            said.append(cli("monitor", "--bench", f"jk:{port}", "--set", "bench.protocol=uart"))
    with on_pty(every(0.02, lambda: frame)) as port:
        said.append(cli("monitor", "--bench", f"serial:{port}", "--set", "bench.timeout_s=0.2"))
    assert ([each.status for each in said], "Try jk:" in said[-1].err) == ([0, 2, 3, 3, 3], True)
    written = repr(said).encode() + b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert JK_PASSWORD[:6] not in written


def test_a_cell_that_falls_in_every_reply_is_believed_but_not_one_that_jumps_about():
    def reading(last_v):
        return Reading(
            (3.3, 3.3, 3.3, last_v), (25.0,), 9.9 + last_v, 50.0, 0.5, boards.Switches(True, False), frozenset()
        )

    assert reading(3.0).is_confirmed_by(reading(3.1), before=reading(3.2))
    assert not reading(3.0).is_confirmed_by(reading(3.1), before=reading(3.1))
    assert not reading(3.2).is_confirmed_by(reading(3.1), before=reading(3.2))
