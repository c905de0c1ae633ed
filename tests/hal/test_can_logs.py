"""CAN logs, known by their content."""

import gzip
import random
import sys

import can
import numpy as np
import pytest
from can_rig import CELL, bench_file, mutated, said, signal

import hal
from cells import InputError
from hal.logs.can_log import can_log_format

ROWS = 12
ASC = "date Mo Mär 4 10:00:00,000 2024\nbase {}\nno internal events logged\nBegin Triggerblock lun. janv. 8 2024\n"
# A heading, and a line for each frame: k counts them, s is the time in seconds, and d and packed are the bytes.
LAYOUTS = {
    "candump -l": ("", "({s:.6f}) can0 100#{packed}"),
    "candump -l, CAN FD": ("", "({s:.6f}) can0 100##1{packed}00000000000000000000 R"),
    "candump -ta -a": ("", " (17000000{s:09.6f})  can0  100   [2]  {d}   't.'"),
    "candump -tz -x": ("", " ({s:010.6f})  can0  RX - -  100  [02]  {d}"),
    "candump -td": ("", " (000.500000)  can0  100   [2]  {d}"),
    "candump -tA": ("", " (2024-01-08 10:00:{s:09.6f})  can0  100   [2]  {d}"),
    "candump, of Battery-Emulator": ("", "({s:.3f}) RX0 100 [2] {d}"),
    "SavvyCAN": ("Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2\n", "{us},00000100,false,Rx,0,2,{commas},"),
    "CRTD": ("0.000000 CXX OVMS CRTD\n0.0 1CST intr=1\n", "{s:.6f} 1R11 100 {d}"),
    "CRTD, with no bus": ("", "{s:.3f} R11 100 {d} 0 0"),
    "Vector ASC": (ASC.format("hex  timestamps absolute"), "  {s:.6f} 1  100  Rx   d 2 {d}"),
    "Vector ASC, decimal": (ASC.format("dec  timestamps absolute"), "  {s:.6f} 1  256  Rx   d 2 {decimal}"),
    "Vector ASC, named": (ASC.format("hex"), "  {s:.6f} 1  Cells  Rx   d 2 {d}  Length = 0 BitCount = 0 ID = 256"),
    "Vector ASC, relative": (
        ASC.format("hex  timestamps relative"),
        "  0.200000 1  Statistic: D 1 R 0\n  0.300000 1  100  Rx   d 2 {d}",
    ),
    "PEAK TRC 1.0": (";# a comment\n", "  {k})  {ms}  0100  2  {d}"),
    "PEAK TRC 1.1": (";$FILEVERSION=1.1\n", "  {k})  {ms}.0  Rx  0100  2  {d}"),
    "PEAK TRC 1.3": (";$FILEVERSION=1.3\n", "  {k})  {ms}.0 1  Rx  0100 -  2  {d}"),
    "PEAK TRC 2.0": (";$FILEVERSION=2.0\n;$COLUMNS=N,O,T,I,d,l,D\n", "{k} {ms}.0 FD 0100 Rx 12 {d}" + " 00" * 10),
    "PEAK TRC 2.1": (";$FILEVERSION=2.1\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n", "{k} {ms} FB 1 0100 Rx - 9 {d}" + " 00" * 10),
    "BUSMASTER": ("***BUSMASTER Ver 3.2.2***\n***HEX***\n", "10:00:{whole:02}:{ticks:04} Rx 1 0x100 s 2 {d}"),
    "ParserFlags columns": (
        "ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData\t\n",
        "1\t0\t{k}\tRX\t{ms}\t\t0x00000100\t2\t0x{d} \t",
    ),
}
VOLTS = (3700 + np.arange(ROWS)) / 1000


def lines_of(layout):
    heading, form = LAYOUTS[layout]
    lines = [heading]
    for k in range(ROWS):
        data = (3700 + k).to_bytes(2, "little")
        times = {"s": k / 2, "ms": 500 * k, "us": 500_000 * k, "whole": k // 2, "ticks": k % 2 * 5000}
        forms = {"d": data.hex(" "), "packed": data.hex(), "commas": data.hex(","), "decimal": f"{data[0]} {data[1]}"}
        lines.append(form.format(k=k, **times, **forms) + "\n")
    return lines


@pytest.fixture
def read(tmp_path):
    bench = bench_file(tmp_path)

    def read(content):
        (tmp_path / "capture").write_bytes(content.encode() if isinstance(content, str) else content)
        return hal.read_log(tmp_path / "capture", bench=bench)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_however_it_was_saved(read, tmp_path, layout):
    text = "".join(lines_of(layout))
    for content in text, gzip.compress(text.encode()), text.replace("\n", "\r\n").encode("utf-16"), "\ufeff" + text:
        log = read(content)
        assert (log.voltage_v[:, 0], log.time_s) == (pytest.approx(VOLTS), pytest.approx(np.arange(ROWS) / 2))
        assert len(log.warnings) == 1  # that there is no current
        assert layout.startswith(can_log_format(tmp_path / "capture"))


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if "decimal" not in name])  # there 14 cut short is 1
def test_a_line_cut_anywhere_costs_only_itself(read, layout):
    lines = lines_of(layout)
    for end in range(0, len(lines[6]), 2):
        voltage_v = read("".join([*lines[:6], lines[6][:end], "\n", *lines[7:]])).voltage_v[:, 0]
        assert voltage_v.tolist() in (pytest.approx(VOLTS), pytest.approx(np.delete(VOLTS, 5)))


def test_a_bad_line_is_counted_and_placed(read):
    lines = lines_of("candump -l")
    log = read("".join([*lines[:4], "(1.2) ca\n", "\0" * 3000, *lines[4:], "x" * 5000]))
    assert (len(log.time_s), "broken lines: 2, from line 4" in said(log)) == (ROWS, True)


def test_one_wrong_time_makes_no_gap(read):
    lines = lines_of("candump -l")
    log = read("".join([*lines[:4], lines[4].replace("(", "(99"), *lines[5:]]))
    assert (log.duration_s, "stray time: 1" in said(log)) == (5.5, True)


def test_a_log_with_no_times_is_read_at_the_stated_rate(read, tmp_path):
    bench_file(tmp_path, CELL, 'log_frames_per_s = 4\nvoltage.signal = "U"')
    log = read("  can0  100   [2]  74 0E\n" * 9)
    assert (log.duration_s, "timed only by log_frames_per_s" in said(log)) == (2, True)


def test_intervals_that_vary_are_told_from_times(read):
    intervals = [0.0] + [0.2 + random.Random(k).random() / 100 for k in range(50)]
    assert read("".join(f"({s:010.6f}) can0 100 [2] 74 0E\n" for s in intervals)).duration_s == pytest.approx(
        sum(intervals), abs=1e-4
    )


def written_by_python_can(path, rows=ROWS):
    if path.suffix == ".mf4":
        pytest.importorskip("asammdf")
    with can.Logger(path) as logger:
        for k in range(rows):
            fd = k % 2 == 1 and path.suffix != ".trc"
            data = (3700 + k % ROWS).to_bytes(2, "little").ljust(16 if fd else 8, b"\0")
            keys = {"timestamp": 1.7e9 + k, "arbitration_id": 0x18FF50E5, "channel": 0}
            logger(can.Message(data=data, is_fd=fd, **keys))
            if path.suffix != ".trc":
                logger(can.Message(is_remote_frame=True, dlc=2, **keys))
                logger(can.Message(is_error_frame=True, **keys))
    bench_file(path.parent, "BO_ 419385573 M: 8 N\n" + signal("U"))
    return path.read_bytes()


@pytest.mark.parametrize("suffix", [".asc", ".blf", ".csv", ".db", ".log", ".mf4", ".trc"])
def test_what_python_can_writes_is_read_under_any_name(read, tmp_path, suffix):
    raw = written_by_python_can(tmp_path / f"log{suffix}")
    for content in [raw, gzip.compress(raw)][: 1 if suffix == ".db" else 2]:
        log = read(content)
        assert (log.voltage_v[:, 0], log.time_s) == (pytest.approx(VOLTS), pytest.approx(np.arange(ROWS)))
        assert len(log.warnings) == 1


@pytest.mark.parametrize("suffix", [".blf", ".log.gz"])
def test_a_compressed_file_that_is_cut_short_gives_its_start_and_says_so(read, tmp_path, suffix):
    raw = written_by_python_can(tmp_path / f"log{suffix}", 2000)
    log = read(raw[: len(raw) * 3 // 4])
    assert (1000 < len(log.time_s) < 2000, "ends the file early" in said(log)) == (True, True)


def test_a_blf_object_of_no_size_does_not_hang(read, tmp_path):
    with can.BLFWriter(tmp_path / "a.blf", compression_level=0) as writer:
        writer(can.Message(arbitration_id=256))
    raw = (tmp_path / "a.blf").read_bytes()
    at = raw.rindex(b"LOBJ") + 8
    with pytest.raises(InputError, match="damaged"):
        read(raw[:at] + bytes(4) + raw[at + 4 :])


def test_a_damaged_mdf_is_refused_quietly(read, tmp_path, capfd):
    raw = written_by_python_can(tmp_path / "a.mf4")
    with pytest.raises(InputError, match="ASAM MDF, but is damaged"):
        read(raw[:200])
    assert capfd.readouterr() == ("", "")


def test_mdf_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "asammdf", None)
    with pytest.raises(InputError, match=r"bms-emulator\[mdf\]"):
        read(b"MDF     4.10    ")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("  can0  100   [2]  74 0E\n", "no time stamps. Record with candump -l"),
        ("time,voltage\n0,3.7\n", "no CAN log of a known format.*candump.*SavvyCAN"),
        ("", "no CAN log"),
        ("base hex\n", "no data frame"),
        ("(0.0) can0 00000100#740E\n", r"0x00000100 \(1\).*mapped IDs are 0x100"),
        ("(0.0) can0 100#74\n", "too short"),
    ],
)
def test_a_log_that_gives_nothing_says_why(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_bus_that_is_not_in_the_log_lists_those_that_are(read, tmp_path):
    bench_file(tmp_path, CELL, 'log_bus = "can1"\nvoltage.signal = "U"')
    with pytest.raises(InputError, match=r"no bus 'can1'.*'can0'"):
        read("(0.0) can0 100#740E\n")


def test_no_table_is_taken_for_a_can_log(data, tmp_path):
    tables = [path for path in data("logs").rglob("*") if path.is_file()]
    assert len(tables) > 10
    assert [path.name for path in [*tables, tmp_path, tmp_path / "missing"] if can_log_format(path)] == []


def test_fuzzed_logs_give_data_or_our_own_error(read, tmp_path):
    with can.BLFWriter(tmp_path / "a.blf", compression_level=0) as writer:
        for k in range(ROWS):
            writer(can.Message(timestamp=k, arbitration_id=256, is_extended_id=False, data=b"\x74\x0e"))
    sound = [*("".join(lines_of(layout)).encode() for layout in LAYOUTS), (tmp_path / "a.blf").read_bytes()]
    words = [b"\0\0\0\0", b"\n", b"\r", b" ", b"-", b"9" * 400, b"nan", b",", b"#", "٣²".encode(), b";$COLUMNS=\n"]
    chance, logs = random.Random(0), []
    for raw in [*sound, gzip.compress(sound[0], mtime=0)] * 20:
        try:
            logs.append(read(mutated(raw, chance, words)))
        except InputError:
            continue
    assert len(logs) > 300
    assert all(np.isfinite(log.time_s).all() and (np.diff(log.time_s) >= 0).all() for log in logs)
