import itertools
import random
import time
from collections import Counter

import numpy as np
import pytest
from board_rig import FaultyBoard, board_bench
from emulators import Battery, every, needs_pty, on_pty
from support import ROOT, linear_cell

import hal
from cells import InputError
from hal.devices import daly, jbd, line_forms
from hal.devices.current_unit import CurrentUnitCheck
from hal.devices.lines import LineDecoder
from hal.devices.mapping import SURPLUS
from hal.registry import bench_options

pytestmark = pytest.mark.slow

# Captured from real boards, and published by esphome-jbd-bms, dalybms and dbus-serialbattery.
JBD_BASICS = bytes.fromhex("DD03001D0618000001F201F400002C7C0000000000008064030403 0B8B0B8A0B84 FA8D77")
JBD_CELLS = bytes.fromhex("DD0400080F450F3D0F370F3DFEC677")
JBD_LONG = bytes.fromhex("DD030022055F00004ADF4E2000022D14000000000000236003 04010BB10000004E204ADF0000FAC277")
DALY = {
    0x90: bytes.fromhex("A501900802100000756F03BCF3"),
    0x94: bytes.fromhex("A5019408100100000000034096"),
    0x95: bytes.fromhex("A5019508010D290D330D329089"),
}


@needs_pty
def test_jbd_decodes_the_captured_bytes():
    replies = {bytes.fromhex("DDA50300FFFD77"): b"\x77\xdd" + JBD_BASICS, bytes.fromhex("DDA50400FFFC77"): JBD_CELLS}
    with on_pty(lambda asked: replies.get(asked, b"")) as port, hal.open_bench(f"jbd:{port}", period_s=0.01) as bench:
        sample = bench.read()
    assert sample.voltage_v == pytest.approx([3.909, 3.901, 3.895, 3.901])
    assert (sample.current_a, *sample.temperature_c) == pytest.approx((0, 22.4, 22.3, 21.7))
    (data,) = jbd.scan(3, JBD_LONG, Counter())
    assert jbd.decode_basics(data) == (0, 4, [26.2])
    assert jbd.decode_basics(data[:2] + b"\xfe\xe1" + data[4:]).current_a == 2.87


@needs_pty
def test_daly_decodes_the_captured_bytes_and_leaves_unanswered_cells_empty():
    assert daly.request(0x40, 0x90) == bytes.fromhex("A540900800000000000000007D")
    with (
        on_pty(lambda asked: DALY.get(asked[2], b"") if asked else b"") as port,
        hal.open_bench(f"daly:{port}", period_s=0.01) as bench,
    ):
        sample = bench.read()
    np.testing.assert_allclose(sample.voltage_v, [3.369, 3.379, 3.378] + [np.nan] * 13)
    assert (sample.current_a, len(sample.temperature_c)) == (6.3, 1)


@needs_pty
@pytest.mark.parametrize(
    ("fields", "keys"),
    [
        ({"host": 0x80}, {}),
        ({"host": 0x80, "board": 3}, {}),
        ({"host": 0x20}, {"host": 0x20}),
        ({"host": 0x41, "board": 2}, {"board": 2}),
        ({"host": 0x4F, "board": 16}, {"host": 0x4F}),
    ],
)
def test_daly_boards_are_read_at_other_addresses(fields, keys):
    with board_bench("daly", keys=keys, board_keys=fields) as (bench, _):
        assert bench.read().voltage_v.tolist() == [3.625]
    assert (bench.options.host, bench.options.board) == (fields["host"], fields.get("board", 1))


@needs_pty
def test_another_daly_boards_reply_is_not_taken_for_ours():
    other = {"host": 0x41, "board": 1}
    with pytest.raises(hal.BenchError, match="board = N"), board_bench("daly", keys={"board": 2}, board_keys=other):
        pass


@needs_pty
def test_a_daly_board_that_sends_16_frames_is_not_spoken_to_until_it_has_finished():
    board, waiting, talked_over = FaultyBoard("daly", Battery([0.5] * 4, speed=0)), [], []

    def answer(received):  # a frame every 10 ms
        talked_over.extend(received if waiting else b"")
        if received[2:3] == b"\x95":
            frames = [bytes.fromhex(f"A5019508 {number:02X} 0E29 0E29 0E29 00") for number in range(1, 17)]
            waiting.extend(frame + bytes([sum(frame) & 0xFF]) for frame in frames)
        return waiting.pop(0) if waiting else board(received)

    with on_pty(answer) as port, hal.open_bench(f"daly:{port}", period_s=0.01) as bench:
        sample = bench.read()
    assert (*sample.voltage_v, *sample.temperature_c) == pytest.approx([3.625] * 4 + [25])
    assert (talked_over, sample.unwatched_cells) == ([], False)


@needs_pty
@pytest.mark.parametrize("positive", ["discharge", "charge"])
def test_a_reversed_daly_board_is_put_right(positive):
    battery = Battery(speed=0)
    battery.supply |= {"on": 1, "volt": 5, "curr": 5}  # what the board believes, in its state byte too
    with board_bench("daly", battery, {"reversed": True, "positive": positive}, {"positive": positive}) as (bench, _):
        assert bench.read().current_a == 5


@needs_pty
def test_a_daly_sign_that_contradicts_the_boards_state_never_becomes_a_number():
    battery = Battery()
    battery.load |= {"on": 1, "curr": 5}
    with on_pty(FaultyBoard("daly", battery, {"positive": "charge"})) as port:
        with hal.open_bench(f"daly:{port}", period_s=0.01) as bench:
            assert np.isnan([bench.read().current_a for _ in range(4)]).all()
            with pytest.raises(hal.BenchError, match="positive = 'charge'"):
                bench.read()
        with hal.open_bench(f"daly:{port}", period_s=0.01, positive="charge") as bench:
            assert bench.read().current_a == 5


@needs_pty
@pytest.mark.parametrize(
    ("fields", "keys", "current_a", "note"),
    [
        ({"current": -1500}, {}, 15, ""),
        ({"current": -1500, "switches": 0x83}, {}, 150, ""),
        ({"current": -1500}, {"current_unit_a": "100 mA"}, 150, ""),
        ({"current": -1500, "switches": 0x83}, {"current_unit_a": 0.1}, 150, ""),
        ({"current": -1500, "switches": 0x83}, {"current_unit_a": 0.01}, 15, "flags a unit of 0.1 A"),
        ({"current": -0x8000}, {}, np.inf, "current field is at its end"),
        ({"current": 0x7FFF}, {}, -np.inf, "current field is at its end"),
        ({"capacity": 0xFFFF}, {}, 0, "at most 655.35 Ah"),
        ({"capacity": 8400}, {"cell": linear_cell(), "parallel": 420}, 0, "at most 655.35 Ah"),
        ({"capacity": 8400, "switches": 0x83}, {"cell": linear_cell(), "parallel": 420}, 0, ""),
        ({"capacity": 2800}, {"cell": linear_cell(), "parallel": 140}, 0, "factor of ten from the 280 Ah"),
        ({"capacity": 2800}, {"cell": linear_cell(), "parallel": 140, "current_unit_a": 0.1}, 0, ""),
        ({"capacity": 25000}, {"cell": linear_cell(), "parallel": 140}, 0, ""),
    ],
)
def test_jbds_100_ma_flag_is_read_and_a_unit_in_doubt_is_noted_once(fields, keys, current_a, note):
    with board_bench("jbd", keys=keys, **{"capacity_ah": 0.0} | fields) as (bench, _):
        first, second = bench.read(), bench.read()
    assert (first.current_a, first.charge_allowed, second.notes) == (current_a, True, ())
    assert [note in each for each in first.notes] == [True] * bool(note)


@pytest.mark.parametrize(("factor", "doubted"), [(1, False), (2, False), (10, True), (0.1, True), (0, False)])
def test_a_current_that_is_tenfold_from_the_boards_own_count_is_doubted(factor, doubted):
    check = CurrentUnitCheck(100)
    notes = [check.of_charge(time_s, 20, round(80 - factor * 20 * time_s / 3600, 2)) for time_s in range(600)]
    assert any(notes) == doubted


def test_a_board_that_corrects_its_remaining_capacity_once_is_not_doubted():
    check = CurrentUnitCheck(100)
    assert not any(check.of_charge(time_s, -36, 80 + time_s / 100 + 0.45 * (time_s >= 45)) for time_s in range(99))


@needs_pty
@pytest.mark.parametrize("kind", ["jbd", "daly"])
def test_a_board_whose_charge_moves_tenfold_is_noted(kind):
    battery, notes = Battery(speed=0), []
    battery.load |= {"on": 1, "curr": 36}
    with board_bench(kind, battery, capacity_ah=100) as (bench, fields):
        start_s = time.monotonic()
        while not notes and time.monotonic() < start_s + 30:
            fields["soc"] = 0.5 - (time.monotonic() - start_s) / 1000
            notes += bench.read().notes
    assert "unit of current is in doubt" in notes[0]


@needs_pty
@pytest.mark.parametrize("kind", ["jbd", "daly"])
def test_a_boards_own_switches_are_in_every_sample_at_rest_too(kind):
    def read(**changes):
        fields.update(changes)
        sample = bench.read()
        return sample.charge_allowed, sample.discharge_allowed, " ".join(sample.notes)

    with board_bench(kind) as (bench, fields):
        assert read() == (True, True, "")
        because = " Its protection reports cell over-voltage, charge over-current." * (kind == "jbd")
        note = f"the board's charge switch is OFF and its discharge switch is on.{because}"
        assert [read(charge_limit_a=0, protections=0x101), read()] == [(False, True, note), (False, True, "")]
        assert [read(silent=[0x03, 0x93]), read()] == [(False, True, ""), (False, None, "")]
        assert read(silent=[], charge_limit_a=1, discharge_limit_a=0, protections=0)[:2] == (True, False)
        assert read(discharge_limit_a=1) == (
            True,
            True,
            "the board's charge switch is on and its discharge switch is on.",
        )


@needs_pty
@pytest.mark.parametrize("kind", ["jbd", "daly", "jk", "jk-pb"])
def test_a_board_that_gains_a_cell_has_unwatched_cells(kind):
    battery = Battery([0.5, 0.5], speed=0)
    with board_bench(kind, battery) as (bench, _):
        assert not bench.read().unwatched_cells  # a Daly frame's spare slot is no cell
        battery.socs = [0.5, 0.5, 0.5, -2.4]
        sample = bench.read()
    assert (sample.unwatched_cells, *sample.voltage_v, sample.current_a) == (True, 3.625, 3.625, 0)
    assert "beyond the 2 that are watched" in sample.notes[0]


@pytest.mark.parametrize(
    ("scan", "code", "frame"), [(jbd.scan, 3, JBD_BASICS), (jbd.scan, 4, JBD_CELLS), (daly.scan, 0x95, DALY[0x95])]
)
def test_no_changed_dropped_or_cut_byte_gets_a_wrong_reply_through(scan, code, frame):
    (right,) = scan(code, frame, Counter())
    for at in range(len(frame)):
        changed = [frame[:at] + bytes([byte]) + frame[at + 1 :] for byte in range(256)]
        for broken in (*changed, frame[:at] + frame[at + 1 :], frame[:at]):
            assert set(scan(code, broken + frame, Counter())) == {right}
    chance = random.Random(0)
    for _ in range(3000):
        noise = bytes(chance.choices([*frame, chance.randrange(256)], k=chance.randrange(60)))
        assert set(scan(code, noise + frame, Counter())) == {right}
        assert (basics := jbd.decode_basics(noise)) is None or len(basics.temperatures_c) == noise[22]


@pytest.mark.parametrize(
    ("form", "voltage", "text", "surplus"),
    [
        ("labelled", {"signal": "v*"}, "v1:3.7,v2:3.7,v3:4.6", True),
        ("labelled", {"signal": "v*"}, "v1:3.7\nv2:3.7\nv3:4.6", True),
        ("labelled", {"signal": "v*"}, "v0:4.6,v1:3.7,v2:3.7", True),
        ("labelled", {"signal": "v*"}, "v1:3.7,v2:3.7,v3:4600 mV", True),
        ("labelled", {"signal": "v*"}, "v1:3.7,v2:3.7,v3:0,vcc:3.3,v9:2", False),  # v9 is the current
        ("labelled", {"signal": "v*", "valid": {"ok*": 1}}, "v1:3.7,v2:3.7,v3:4.6,ok3:0", False),
        ("labelled", {"signal": "v*", "valid": {"ok*": 1}}, "v1:3.7,v2:3.7,v3:4.6,ok3:1", True),
        ("labelled", {"signal": ["v1", "v2"]}, "v1:3.7,v2:3.7,v3:4.6", False),
        ("labelled", {"signal": "v", "index": "n"}, "n:2,v:4.6", True),
        ("labelled", {"signal": "v", "index": "n", "first_index": 1}, "n:0,v:4.6", True),
        ("labelled", {"signal": "v", "index": "n"}, "n:nan,v:3.7\nv:3.7", False),
        ("json", {"signal": "cells.*"}, '{"cells":[3.7,3.7,4.6]}', True),
        ("json", {"signal": "cells.*"}, '{"cells":[3.7,3.7,null]}', False),
        ("columns", {"signal": "*"}, "3.7,3.7,4.6,0,0,0,0,0,0", False),
    ],
)
def test_printed_cells_beyond_series_are_noticed(form, voltage, text, surplus):
    current = {"signal": 9 if form == "columns" else "v9", "unit": "A", "positive": "discharge"}
    keys = {"form": form, "columns": 9, "series": 2, "voltage": {**voltage, "unit": "V"}, "current": current}
    decoder = LineDecoder(bench_options("lines:none", **keys)[1])
    decoder.add(f"\n{text}\n".encode())
    while decoder.fill():
        decoder.begin_sample()
    assert bool(decoder.collector.counts[SURPLUS]) == surplus


@needs_pty
@pytest.mark.parametrize(("refresh_s", "lasts_s"), [(0, 10), (5, 15)])
def test_unwatched_cells_lasts_10_s_or_three_refreshes(refresh_s, lasts_s):
    line = [b"v1:3.7,v2:4.6\n"]
    keys = {"form": "labelled", "series": 1, "voltage": {"signal": "v*", "unit": "V"}, "refresh_s": refresh_s}
    with open_printer(lambda: line[0]) as port, hal.open_bench(f"lines:{port}", period_s=0.01, **keys) as bench:
        samples = [bench.read() for _ in range(50)]
        assert (samples[-1].unwatched_cells, sum(len(sample.notes) for sample in samples)) == (True, 1)
        line[0], count = b"v1:3.7\n", -1
        while count != (count := bench.health()[SURPLUS]) or np.isnan(samples[-1].voltage_v[0]):
            samples = [bench.read() for _ in range(5)]
        bench._start_s -= lasts_s - 3  # as if that much time had passed
        assert bench.read().unwatched_cells
        bench._start_s -= 3
        assert not bench.read().unwatched_cells


def decoded(text, example=None, **options):
    """Each sample in the text, as (time, current, voltages and temperatures)."""
    spec = ROOT / "examples" / "benches" / f"{example}.toml" if example else "lines:none"
    decoder, rows = LineDecoder(bench_options(spec, **options)[1]), []
    decoder.add(b"71,3.69\n" + (text if isinstance(text, bytes) else text.encode()))  # opening a port cuts a line
    while decoder.fill() or decoder.collector.heard:
        sample = decoder.collector.take(0)
        rows.append([decoder.device_s or 0, sample.current_a, *sample.voltage_v, *sample.temperature_c])
        decoder.begin_sample()
    return rows


def test_columns_survive_headers_half_lines_and_what_an_arduino_cannot_print():
    text = (
        b"ms,v1,v2,amps\r\n1200,3.71,3.69,-1.50,\r\n1300,3.7\r\n1400\t3.70\tovf\tnan\n1500,3.7\xff,3.6,0\n1600 "
        b"3.6 3.5 2\n1700,3.6,3.5,1"
    )
    expected = [[1.2, 1.5, 3.71, 3.69], [1.4, np.nan, 3.7, np.nan], [1.6, -2, 3.6, 3.5]]
    np.testing.assert_allclose(decoded(text, "lines-columns"), expected)


def test_prose_with_units_is_gathered_over_several_lines():
    text = (
        "Hello!\nBus Voltage:   3.71 V\nShunt Voltage: 15.02 mV\nCurrent:       150.20 mA\n\nBus Voltage: "
        "3700 mV\nBus Voltage: 3.6\nCurrent: 1 V\n"
    )
    np.testing.assert_allclose(decoded(text, "lines-labelled"), [[0, 0.1502, 3.71], [0, np.nan, 3.7], [0, np.nan, 3.6]])


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("v1:3.71,v2:3.69", {"v1": 3.71, "v2": 3.69}),
        ("v1=3.71 v2=-1e-1;", {"v1": 3.71, "v2": -0.1}),
        ("V:3.7 A:2", {"V": 3.7, "A": 2}),
        ("Cell 1: 3.7 V\tTemp: 25°C", {"Cell 1": 3.7, "Temp": 25}),
        ("v1:3.7v2:3.69", None),
        ("v1:3.7,v1:3.8", None),
        ("v1:3,71", None),
        ("v1:3.7.1", None),
        ("v1:", None),
    ],
)
def test_a_labelled_line_is_read_whole_or_not_at_all(text, numbers):
    assert getattr(line_forms.read_labelled(text), "numbers", None) == numbers


def test_json_counts_are_calibrated_and_rails_are_no_numbers():
    text = (
        'boot\n{"cells":[3000,3000],"amps":2148,"temp":24.5} '
        'ok\n{"cells":[4095,null],"amps":nan,"temp":false}\n{"cells":[30\n'
    )
    expected = [[0, 1, 3.66, 3.672, 24.5], [0, np.nan, np.inf, np.nan, np.nan]]
    np.testing.assert_allclose(decoded(text, "lines-json-counts"), expected)


def test_one_sample_may_span_a_row_for_each_module():
    voltage = {"signal": [3, 4], "index": 2, "first_index": 1, "unit": "V"}
    current = {"signal": 1, "unit": "A", "positive": "discharge"}
    rows = decoded(
        "2,1,3.1,3.2\n2,2,3.3,3.4\n3,2,3.5,3.6\n3,9,3.7,3.8\n",
        form="columns",
        columns=4,
        series=4,
        voltage=voltage,
        current=current,
    )
    np.testing.assert_allclose(rows, [[0, 2, 3.1, 3.2, 3.3, 3.4], [0, 3, np.nan, np.nan, 3.5, 3.6]])


@pytest.mark.parametrize(
    ("example", "line"),
    [
        ("lines-columns", b"1200,3.71,3.69,-1.50\n"),
        ("lines-labelled", b"Bus Voltage: 3.71 V, Current: 150 mA\n"),
        ("lines-json-counts", b'{"cells":[3000,3000],"amps":2148,"temp":24.5}\n'),
    ],
)
def test_fuzzed_lines_never_raise_and_the_next_good_line_is_read(example, line):
    chance = random.Random(0)
    lines = [
        bytes(chance.choice([byte] * 12 + [chance.choice(line + b"e{[\xff")]) for byte in line) for _ in range(3000)
    ]
    lines += [b"[" * 9000, b'{"a":' * 3000, b'{"amps":' + b"9" * 400 + b"}", b" " * 5000 + b":" + b" " * 5000 + b"!"]
    assert decoded(b"\n".join([*lines, line, line]), example)[-1] == decoded(line, example)[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"voltage": {"signal": 9}}, "'9' is no column"),
        ({"voltage": {"unit": "A"}}, "cannot be turned into V"),
        ({"voltage": {"gain": [1, 2, 3]}}, "one for each of 2"),
        ({"series": 1}, "only 1 would be watched"),
        ({"current": {"positive": "up"}}, "current.positive"),
    ],
)
def test_a_bad_line_mapping_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        decoded("", "lines-columns", **options)


@needs_pty
def test_lines_that_do_not_decode_are_shown(cli):
    with on_pty(every(0.05, lambda: b"1,2,3\n")) as port:
        changes = ["--set", f"bench.address={port}", "--set", "bench.timeout_s=0.2"]
        finished = cli("monitor", "--bench", ROOT / "examples" / "benches" / "lines-columns.toml", *changes)
    assert (finished.status, "1,2,3" in finished.err) == (3, True)


def open_printer(line):
    return on_pty(every(0.01, line))


@needs_pty
def test_a_slow_reader_gets_recent_lines_and_not_the_oldest_waiting():
    path, start_s = ROOT / "examples" / "benches" / "lines-columns.toml", time.monotonic()
    with (
        open_printer(lambda: f"0,3.7,3.7,{start_s - time.monotonic()}\n".encode()) as port,
        hal.open_bench(path, address=port, period_s=0.01) as bench,
    ):
        for _ in range(20):
            time.sleep(0.15)
            printed_s = bench.read().current_a
        assert time.monotonic() - start_s - printed_s < 1.5


@needs_pty
def test_a_wrong_time_in_a_line_cannot_hold_the_clock_still():
    path, lines = ROOT / "examples" / "benches" / "lines-columns.toml", itertools.count()

    def line():
        return f"{1000 * time.monotonic() + 1500 * (next(lines) % 40 == 20):.0f},3.7,3.7,0\n".encode()

    with open_printer(line) as port, hal.open_bench(path, address=port, period_s=0.01) as bench:
        time_s = [bench.read().time_s for _ in range(100)]
    assert np.diff(time_s).max() < 1
    assert bench.health()["clock jumps"] >= 2
