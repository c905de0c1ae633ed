"""Tables as hobby testers, chargers, cars and home-made loggers write them."""

import bz2
import gzip
import json
import struct
import sys
import zipfile
import zlib
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import bms
import cells
import hal
import scenarios
from cells import InputError

TIME_S = np.arange(48) * 60.0
CURRENT_A = np.tile(np.repeat([0.0, 1.5, 0.0, -0.75], 6), 2)
VOLTAGE_V = (3.9 - 0.04 * CURRENT_A - 0.002 * np.cumsum(CURRENT_A)).round(3)
ROWS = list(zip(TIME_S.tolist(), CURRENT_A.tolist(), VOLTAGE_V.tolist(), strict=True))
HEADER = "Time (s),Current (A),Voltage (V)"


def table(header, row=lambda *row: row, separator=",", rows=ROWS):
    return "\n".join([header, *(separator.join(map(str, row(*each))) for each in rows), ""])


def when(time_s, form):
    return format(datetime(2024, 3, 4, 23, 40) + timedelta(seconds=time_s), form)


def dated(form, heading="Time"):
    return table(f"{heading};I (A);U (V)", lambda t, i, v: (when(t, form), i, v), ";")


def read(tmp_path, content, **options):
    (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
    return hal.read_log(tmp_path / "log", **options)


def require_known(log, cells=1):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME_S, atol=2e-3)
    np.testing.assert_allclose(log.current_a, CURRENT_A, atol=1e-9)
    np.testing.assert_allclose(log.voltage_v, np.tile(VOLTAGE_V[:, None], cells), atol=1e-9)


def long_form(header, row, names=("battery_current", "battery_voltage", "battery_soc")):
    lines = [row(name, t, value) for n, name in enumerate(names) for t, *values in ROWS for value in [[*values, 50][n]]]
    return "\n".join([header, *lines, ""])


FORMS = {
    "words": table("TimeUS,Motor Amps,Pack Amps,12v Bat Volts,Pack Volts", lambda t, i, v: (1e6 * t, 9, i, 12.6, v)),
    "run together": table("millis,ibat,vbat", lambda t, i, v: (1e3 * t, i, v)),
    "vectors": table("timeVec (s),currVec,voltVec"),
    "a car's": table("time_s,hv_current,hv_voltage,lv_voltage,max_current", lambda *row: (*row, 12, 99)),
    "hyphens": table("Time(s),I-Motor,I-Battery,V-Battery", lambda t, i, v: (t, 3 * i + 1, i, v)),
    "the instant's": table("t,Iavg,Iinst,Vtot", lambda t, i, v: (t, 0.3, i, v)),
    "words in brackets": table("Time (s),Pack Amperage (Current),Voltage (total)"),
    "an empty better column": table("Time (s),Current (A),Shunt amps,U (V)", lambda t, i, v: (t, "", i, v)),
    "a column each way": table(
        "Time (s),Charge Current (A),Discharge Current (A),U (V)", lambda t, i, v: (t, max(-i, 0), max(i, 0), v)
    ),
    "scaled units": table("Time (0.1 s),Current (10mA),Voltage (mV)", lambda t, i, v: (10 * t, 100 * i, 1e3 * v)),
    "unsigned": table(HEADER, lambda t, i, v: (t, abs(i), v)),
    "thousands": table(
        "Time (min),Current (mA),Voltage (mV)", lambda t, i, v: (int(t / 60), f'"{1e3 * i:,.0f}"', f'"{1e3 * v:,.0f}"')
    ),
    "thousands by points": table(
        "Time (min);I (mA);U (mV)", lambda t, i, v: (int(t / 60), int(1e3 * i), f"{v:.3f}"), ";"
    ),
    "three decimals by commas": table(
        "Time (min),I (A),U (V)", lambda t, i, v: (int(t / 60), f'"{i:.3f}"', f'"{v:.3f}"')
    ).replace(".", ","),
    "units in values": table(
        "Time,Current,Voltage", lambda t, i, v: (f"{t}s", f"{i} A" if i > 0 else f"{1e3 * i} mA", f"{v}V")
    ),
    "hours and minutes": dated("%H:%M"),
    "minutes and seconds": table("Time (mm:ss),I (A),U (V)", lambda t, i, v: (f"{t / 60:02.0f}:00", i, v)),
    "half days": dated("%I:%M:%S %p"),
    "half days in minutes": dated("%I:%M%p").replace("PM", "pm"),
    "java": dated("%a %b %d %H:%M:%S EST %Y"),
    "month's name": dated("%B %d, %Y %I:%M:%S %p"),
    "day and month's name": dated("%d %b %Y, %H:%M:%S"),
    "compact": dated("%Y%m%d_%H%M%S", "Timestamp"),
    "zone": dated("%Y-%m-%dT%H:%M:%S+01:00"),
    "zone apart": dated("%Y-%m-%d %H:%M:%S +0100"),
    "excel": table("Date,I (A),U (V)", lambda t, i, v: (f"{45355.98 + t / 86400:.9f}", i, v)),
    "epoch": table("Timestamp,I (A),U (V)", lambda t, i, v: (1_700_000_000 + 60 * int(t / 60), i, v)).replace(
        "Timestamp", "ts"
    ),
    "epoch in ns": table("time,I (A),U (V)", lambda t, i, v: (int(1.7e9 + t) * 10**9, i, v)),
    "summer time ends": table("Time,I (A),U (V)", lambda t, i, v: (when(t - 3600 * (t >= 600), "%F %T"), i, v)),
    "newest first": table(HEADER, rows=ROWS[::-1]),
    "newest first past midnight": table("Time,I (A),U (V)", lambda t, i, v: (when(t, "%T"), i, v), rows=ROWS[::-1]),
    "restart": table(HEADER, rows=ROWS[:20])
    + "Restarted\n"
    + table(HEADER, lambda t, i, v: (t - 1200, i, v), rows=ROWS[20:]),
    "reboot": table(HEADER, lambda t, i, v: (t % 1500, i, v)),
    "json lines": '{"event": "boot"}\n'
    + "".join(json.dumps({"t": t, "battery": {"current": i, "voltage": v}}) + "\n" for t, i, v in ROWS)
    + '{"t": 9',
    "json list": json.dumps([{"time_ms": 1e3 * t, "amps": i, "volts": v} for t, i, v in ROWS], indent=1),
    "long by sensor": long_form(
        "entity_id,state,last_changed",
        lambda name, t, value: f"sensor.jk_{name},{value},{when(t + len(name) / 500, '%FT%T.%fZ')}",
    ),
    "long with units": long_form(
        "Seconds;PID;Value;Units",
        lambda name, t, value: f"{t};{name};{value * 1000:.0f};m{name[8].upper().replace('C', 'A')}",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_log(tmp_path, form):
    require_known(read(tmp_path, FORMS[form]))


def test_compressed_files_and_chinese_code_pages(tmp_path):
    text = table("时间(s),电池电流(A),电池电压(V),温度(℃)", lambda *row: (*row, 21))
    for content in (text.encode("gbk"), gzip.compress(text.encode()), bz2.compress(text.encode("gbk"))):
        require_known(log := read(tmp_path, content))
        assert log.temperature_c[0] == 21
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("logs/one.csv", text)
        archive.writestr("__MACOSX/._one.csv", "x")
    require_known(hal.read_log(tmp_path / "a.zip"))
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("two.csv", "x")
    with pytest.raises(InputError, match=r"logs/one\.csv, two\.csv"):
        hal.read_log(tmp_path / "a.zip")
    require_known(hal.read_log(tmp_path / "a.zip", sheet="logs/one.csv"))
    with pytest.raises(InputError, match="damaged, cut short"):
        read(tmp_path, gzip.compress(text.encode())[:200])


def test_columns_can_be_numbered_with_a_header_or_without(tmp_path):
    options = {"columns": {"time": "1", "current": "4", "voltage": "2-3"}, "units": {"time": "s"}}
    for header in ("", "a note", "a,b,c,d"):
        require_known(read(tmp_path, table(header, lambda t, i, v: (t, v, v, i)).lstrip(), **options), cells=2)
    with pytest.raises(InputError, match="--column time=1"):
        read(tmp_path, table("").lstrip())


def test_an_ichargers_rows_are_known_without_a_header(tmp_path):
    def row(t, i, v):
        return (
            f"$1;1;{t * 1e3:.0f};1;0;{-100 * i:.0f};12000;{2e3 * v:.0f};0;380;215",
            *[f"{1e3 * v:.0f}"] * 2,
            *[0] * 8,
            34,
        )

    log = read(tmp_path, table("@Model:4010DUO\n$1;128;0;30;28;14;14;0;0;0;0;0;0;0;0;27", row, ";"))
    require_known(log, cells=2)
    assert (log.temperature_c[0], log.metadata["format"]) == (pytest.approx(21.5), "iCharger")


def test_a_neware_binary_file_is_read_through_its_library(tmp_path, monkeypatch):
    pytest.importorskip("NewareNDA")
    records = b""
    for n, (t, i, v) in enumerate(ROWS):  # as version 29 lays them out, with a step for each six rows
        state = 4 if not i else 2 if i > 0 else 1
        head = struct.pack(
            "<HIIHBxQii", 0x55, n + 1, 0, n // 6 + 1, state, (n % 6 + 1) * 60_000, round(1e4 * v), round(-1e4 * i)
        )
        date = struct.pack("<H5B", *map(int, when(t, "%Y %m %d %H %M %S").split()))
        records += head.ljust(70, b"\0") + date + b"\0" + struct.pack("<i", 6000) + bytes(4)
    content = b"NEWARE20240304\x1d".ljust(2000, b"\0") + records
    require_known(read(tmp_path, content))
    with pytest.raises(InputError, match="Neware file"):
        read(tmp_path, content[:1000])
    monkeypatch.setitem(sys.modules, "NewareNDA", None)
    with pytest.raises(InputError, match="neware extra"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("headings", "values", "note"),
    [
        ("Cell1Volts,Cell2Volts,Cell3Volts,Cell1IR,Cell2IR", lambda v: (v, v, 0, 9, 9), "unused"),
        ("cell_voltage[0],cell_voltage[1],cell_voltage[2]", lambda v: (1e3 * v, 1e3 * v, 65535), "unused"),
        ("XY1,XY2,Z1,Z2", lambda v: (-1e3 * v, 1e3 * v, 1, 2), "balancing"),
        ("Module 1 cell 1,Module 2 cell 1", lambda v: (v, v), ""),
        ("Tap 1 (V),Tap 2 (V)", lambda v: (v, 2 * v), "measured from"),
        ("V1,V2", lambda v: (v, 2 * v), "measured from"),
    ],
)
def test_cell_columns_are_found_and_unused_ones_left_out(tmp_path, headings, values, note):
    log = read(tmp_path, table(f"{HEADER},{headings}", lambda t, i, v: (t, i, 2 * v, *values(v))))
    require_known(log, cells=2)
    assert [note in each for each in log.warnings] == [True] * bool(note)


def test_a_dead_cell_between_live_ones_is_not_taken_for_unused(tmp_path):
    log = read(tmp_path, table("Time (s),I (A),Cell 1,Cell 2,Cell 3", lambda t, i, v: (t, i, v, 0, v)))
    assert (log.cells, "exactly zero" in log.warnings[0]) == (3, True)


def test_a_packs_voltage_can_be_divided_between_its_cells(cli):
    Path("log.csv").write_text(table(HEADER, lambda t, i, v: (t, i, round(12 * v, 3))))
    assert "--series" in cli("replay", "log.csv", "--cell", "nca-18650").err
    assert cli("replay", "log.csv", "--cell", "nca-18650", "--series", 12, "--json").json["bench"]["series"] == 12
    require_known(hal.read_log("log.csv", series=12), cells=12)


@pytest.mark.parametrize(
    ("headings", "values", "found", "warning"),
    [
        ("Temp2,Cell_Temperature_C,Ambient temp (C)", "25,30,20", [30], ""),
        ("MOSFET temp (C),T-Batt (C),Motor temp (C)", "60,30,70", [30], ""),
        ("Pack T1 F,Pack T1 C,Pack T2 F,Pack T2 C", "86,30,87.8,31", [30, 31], ""),
        ("MOSFET temp (C)", "60", None, "no temperature is read"),
        ("Ambient temp (C)", "20", [20], "not the cell's own"),
        ("Temp", "0", None, "always 0"),
        ("Temp 1 (C),Temp 2 (C)", "30,-127", [30], "no working probe"),
    ],
)
def test_the_temperature_is_the_cells_own(tmp_path, headings, values, found, warning):
    log = read(tmp_path, table(f"{HEADER},{headings}", lambda *row: (*row, values)))
    assert (log.temperature_c if found is None else log.temperature_c[0].tolist()) == found
    assert [warning in each for each in log.warnings] == [True] * bool(warning)


def in_turn(header, row):
    return table(header, row, rows=[(t, i * n, round(v - 0.3 * (n - 1), 3), n) for t, i, v in ROWS for n in (1, 2)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (in_turn(f"{HEADER},Inst", lambda *row: row), "Inst is 1, 2"),
        (in_turn(HEADER, lambda *row: row[:3]), "several batteries"),
        (table(f"{HEADER},Channel", rows=[(*row, name) for name in "AB" for row in ROWS]), "Channel is A, B"),
        (table("t,Current 1,Voltage 1,Current 2,Voltage 2", lambda t, i, v: (t, i, v, 1, 3)), "Current 1, Current 2"),
        (
            table("t,Left battery amps,Right battery amps,U", lambda t, i, v: (t, i, 1, v)),
            "amps and Right battery amps",
        ),
        (table(HEADER) + table("Time (s),Voltage (V),Current (A)"), "line 50 is another header"),
        (table(HEADER, lambda t, i, v: (t, i, v / 1000)), "no battery's"),
        (table(HEADER, lambda t, i, v: (t, i, -v)), "no battery's"),
        ("Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2\n" + "0,00000100,false,Rx,0,2,74,0E\n" * 9, "SavvyCAN.*--bench"),
    ],
    ids=range(9),
)
def test_what_cannot_be_one_batterys_log_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_one_of_several_batteries_can_be_chosen(tmp_path):
    require_known(read(tmp_path, in_turn(f"{HEADER},Battery", lambda *row: row), sheet="Battery=1"))
    with pytest.raises(InputError, match="no line has '3' in Battery"):
        read(tmp_path, in_turn(f"{HEADER},Battery", lambda *row: row), sheet="Battery=3")


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize("rests", [True, False])
def test_an_unsigned_current_gets_the_directions_of_the_cell_that_made_it(tmp_path, name, rests):
    true_a = np.repeat([0, 2, 0, -1, 0, 3, 0, -2, 0] if rests else [0, 2, -2, 1, -2, 0], 150).astype(float)
    time_s = 2.0 * np.arange(len(true_a))
    voltage_v = cells.load(name).simulate(time_s, true_a, initial_soc=0.6)[1].round(3)
    log = read(tmp_path, table(HEADER, rows=zip(time_s, abs(true_a), voltage_v, strict=True)))
    assert (log.current_a.tolist(), "has no sign" in log.warnings[0]) == (true_a.tolist(), True)


def gapped(after_a=2.0, went_on_a=0.0, counter="", volts_per_ah=0.2):
    """Half an hour at 2 A, a gap of an hour, and half an hour more."""
    time_s = np.r_[np.arange(0, 1801, 10), 5400 + np.arange(0, 1801, 10)]
    current_a = np.repeat([2.0, after_a], 181)
    drawn_ah = np.r_[0, np.cumsum(np.where(np.diff(time_s) > 10, went_on_a, current_a[:-1]) * np.diff(time_s))] / 3600
    voltage_v = (4.1 - volts_per_ah * drawn_ah - 0.03 * current_a).round(3)
    counted = {"": 0 * drawn_ah, "Ah": drawn_ah.round(4), "Remaining (mAh)": (9000 - 1000 * drawn_ah).round()}[counter]
    return table(f"{HEADER},{counter or 'x'}", rows=zip(time_s, current_a, voltage_v, counted, strict=True)), drawn_ah[
        -1
    ]


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"after_a": 0.5},
        {"volts_per_ah": 0.001, "after_a": -1},
        {"went_on_a": 2},
        {"went_on_a": 2, "volts_per_ah": 0.001},
        {"went_on_a": 0.7, "counter": "Ah"},
        {"went_on_a": -1, "after_a": -1, "counter": "Remaining (mAh)"},
        {"counter": "Ah", "volts_per_ah": 0.001},
    ],
    ids=str,
)
def test_a_gap_moves_no_charge_unless_the_data_show_that_the_current_went_on(cli, case):
    text, true_ah = gapped(**case)
    Path("log.csv").write_text(text)
    flags = "--positive", "discharge"
    inspected = cli("inspect", "log.csv", *flags, "--json").json
    assert (inspected["rows"], "gap of up to 3600 s before line 183" in inspected["warnings"][0]) == (362, True)
    assert cli("convert", "log.csv", "clean.csv", *flags).status == 0
    replayed = cli("replay", "clean.csv", "--cell", "nca-18650", "--estimator", "coulomb", "--json").json
    found_ah = inspected["net_ah_discharged"], replayed["discharged_ah"] - replayed["charged_ah"]
    assert found_ah == pytest.approx((true_ah, true_ah), abs=0.05 if "counter" in case else 0.01)


def test_a_log_made_in_python_has_its_gaps_treated_alike_and_a_profile_has_none(tmp_path, nca):
    time_s = np.r_[0:100, 30_000:30_100].astype(float)
    log = hal.Log("car", time_s, np.repeat([3.0, 1.0], 100), np.full((200, 1), 3.7))
    summary = bms.replay(log, cell=nca, estimator="coulomb").summary
    assert (summary["discharged_ah"], "No charge" in summary["warnings"][0]) == (
        pytest.approx(399 / 3600, abs=1e-5),
        True,
    )
    (tmp_path / "p.csv").write_text("time_s,current_a\n0,1\n1,1\n2,2\n3000,0\n3001,0\n")
    assert scenarios.Follow(tmp_path / "p.csv").shape.mean(2, 2998) == 2


def test_a_stray_value_far_out_in_a_workbook_is_refused_before_it_is_laid_out(tmp_path):
    import xlsxwriter

    for name, write in (("stray", "write_number"), ("styled", "write_blank")):
        with xlsxwriter.Workbook(tmp_path / name) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate([HEADER.split(","), *ROWS]):
                sheet.write_row(number, 0, row)
            getattr(sheet, write)("XFD1048576", 1, book.add_format({"bold": True}))
    with pytest.raises(InputError, match="column XFD and row 1,048,576"):
        hal.read_log(tmp_path / "stray")
    require_known(hal.read_log(tmp_path / "styled"))


def test_files_that_unpack_past_the_limit_are_refused_first(tmp_path, monkeypatch):
    for module in ("matlab", "archives"):
        monkeypatch.setattr(f"hal.logs.{module}.MOST_UNPACKED_BYTES", 10**7)
    packed = zlib.compress(bytes(2 * 10**7))
    matlab = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    for content in (matlab, gzip.compress(bytes(2 * 10**7))):
        with pytest.raises(InputError, match=r"holds over 0\.01 GB"):
            read(tmp_path, content)


def mangled(random, content):
    content = bytearray(content)
    for _ in range(random.integers(1, 5)):
        at, other = sorted(random.integers(0, len(content) + 1, 2))
        at = at if random.random() < 0.6 else at % 80
        junk = random.choice(
            [b"", b",", b";", b'"', b"\n", b"-", b":", b"1e999", b"\xff", b"{", b" ", b"9" * 30, b"nan"]
        )
        content[at : at + random.integers(0, 4)] = junk if random.random() < 0.8 else content[at:other][:300]
    return bytes(content[: random.integers(0, len(content) + 1)] if random.random() < 0.2 else content)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0])  # benchmarks/campaigns.py has more
def test_a_mangled_table_gives_data_or_our_own_error(tmp_path, seed):
    random = np.random.default_rng(seed)
    for text in [
        *FORMS.values(),
        gapped(counter="Ah")[0],
        table(f"{HEADER},V1,V2", lambda t, i, v: (t, i, 2 * v, v, v)),
    ] * 2:
        try:
            log = read(tmp_path, mangled(random, text.encode()))
        except InputError:
            continue
        assert np.all(np.diff(log.time_s) >= 0)
        assert len(log.time_s) == len(log.current_a) == len(log.voltage_v)


@pytest.mark.slow
def test_real_logs_give_the_answers_that_were_worked_out_for_them(cli, data):
    for name, answers in json.loads(data("logs/expected.json").read_text()).items():
        finished = cli("inspect", data(f"logs/{name}"), "--json", *answers.get("options", ()))
        if "refusal_names" in answers:
            assert (finished.status, answers["refusal_names"] in finished.err) == (2, True)
            continue
        found = finished.json
        assert found["cells"] == (answers["cells"] or found["cells"]), name
        for key in {"duration_s", "voltage_range_v", "current_range_a", "temperature_range_c"} & answers.keys():
            assert found[key] == pytest.approx(answers[key], rel=1e-3, abs=1e-3), (name, key)
        if answers["net_ah_discharged"] is not None:
            assert found["net_ah_discharged"] == pytest.approx(answers["net_ah_discharged"], rel=0.03), name


@pytest.mark.parametrize(
    ("headings", "values"),
    [
        ("Bus Voltage (V),Shunt Voltage (mV),Current (A)", lambda t, i, v: (v, 100 * i, i)),
        ("Output Voltage (V),Sensor Voltage (V),Current (A)", lambda t, i, v: (v, 2.5 + i / 10, i)),
        ("Voltage (V),Current In (A),Current Out (A)", lambda t, i, v: (v, max(-i, 0), max(i, 0))),
        ("Voltage (V),Charge Current (A),Load Current (A)", lambda t, i, v: (v, max(-i, 0), max(i, 0))),
        ("Voltage (V),currentMilliAmps,Current SOC", lambda t, i, v: (v, 1000 * i, 80)),
        ("Voltage (V),Charge/Discharge Current (A)", lambda t, i, v: (v, i)),
        ("VOLTAGEMV,CURRENTMA", lambda t, i, v: (round(1000 * v), 1000 * i)),
        ("Voltage (V),Batt mAmps", lambda t, i, v: (v, 1000 * i)),
        ("Voltage (V),Current (A),Index", lambda t, i, v: (v, i, int(t / 60) % 5)),
    ],
)
def test_columns_that_resemble_the_batterys_do_not_mislead(tmp_path, headings, values):
    require_known(read(tmp_path, table(f"Time (s),{headings}", lambda *row: (row[0], *values(*row)))))


def test_plain_millivolts_do_not_make_a_decimal_comma_a_thousands_mark(tmp_path):
    text = table("Time (s);Current (A);Voltage (mV)", lambda t, i, v: (int(t), "1,500", int(4005 - t / 10)), ";")
    assert set(read(tmp_path, text).current_a) == {1.5}


@pytest.mark.parametrize("failed_v", [0.03 + 0.02 * CURRENT_A, np.where(TIME_S == 600, -1.3, VOLTAGE_V)])
def test_a_shorted_or_reversed_cell_is_shown_as_it_is(tmp_path, failed_v):
    rows = [(t, i, v, v, each) for (t, i, v), each in zip(ROWS, failed_v, strict=True)]
    log = read(tmp_path, table("Time (s),I (A),Cell 1 (V),Cell 2 (V),Cell 3 (V)", rows=rows))
    assert log.voltage_v[:, 2] == pytest.approx(failed_v)


def test_a_long_table_may_change_its_units_but_not_its_device_or_its_clock(tmp_path):
    rows = [
        row
        for t, i, v in ROWS
        for row in ((t, "current", *((i, "A") if i > 1 else (1000 * i, "mA"))), (t, "voltage", v, "V"))
    ]
    header = "Time (s),sensor,value,unit"
    require_known(read(tmp_path, table(header, rows=rows)))
    with pytest.raises(InputError, match="device is a, b"):
        read(tmp_path, table(f"{header},device", rows=[(*row, name) for row in rows for name in "ab"]))
    with pytest.raises(InputError, match="starts again"):
        read(tmp_path, table(header, rows=rows * 2))


def test_exports_that_overlap_are_not_counted_twice(tmp_path):
    with pytest.raises(InputError, match="runs backwards"):
        read(tmp_path, table(HEADER, rows=ROWS[:30] + ROWS[3:]))


@pytest.mark.parametrize(("heading", "unit_s"), [("TimeMin", 60), ("ElapsedHours", 3600)])
def test_a_times_unit_may_be_a_word_of_its_heading(tmp_path, heading, unit_s):
    require_known(read(tmp_path, table(f"{heading},Amps,Volts", lambda t, i, v: (t / unit_s, i, v))))


def test_a_steady_hot_probe_is_believed_and_a_doubtful_sign_is_said(tmp_path):
    log = read(tmp_path, table(f"{HEADER},Temp 1 (C),Temp 2 (C)", lambda *row: (*row, 55, 25 + row[0] // 900)))
    assert log.temperature_c[0].tolist() == [55, 25]
    true_a = np.repeat([2.0, -2.0], 180)
    rows = zip(10 * np.arange(360), abs(true_a), (4 - np.cumsum(true_a) / 1200 - 0.04 * true_a).round(3), strict=True)
    assert "If it is unsigned" in read(tmp_path, table(HEADER, rows=rows)).warnings[0]


def solar_day(name, cloud, signed_a=lambda current_a: current_a):
    """The sun takes over from the load slowly, so the voltage never jumps."""
    cell, time_s, random = cells.load(name), np.arange(0, 86400, 60.0), np.random.default_rng(0)
    sun = np.clip(-np.cos(2 * np.pi * time_s / 86400), 0, None) * (1 + cloud * random.uniform(-1, 1, len(time_s)))
    current_a = signed_a(0.025 * cell.capacity_ah * (1 - sun / sun.mean()))
    voltage_v = cell.simulate(time_s, current_a, initial_soc=0.75)[1].round(3)
    return list(zip(time_s, abs(current_a), voltage_v, strict=True))


@pytest.mark.parametrize("name", ["nca-18650", "lfp-26650"])
@pytest.mark.parametrize("cloud", [0, 0.3])
@pytest.mark.parametrize("header", [HEADER, "time_s,current_a,voltage_v"])
def test_an_unsigned_solar_day_gets_a_warning_and_a_one_way_day_gets_none(tmp_path, name, cloud, header):
    both_ways, one_way = (table(header, rows=solar_day(name, cloud, *how)) for how in ((), (np.abs,)))
    (warning,) = read(tmp_path, both_ways, positive="discharge").warnings
    assert "If it is unsigned" in warning
    assert read(tmp_path, one_way, positive="discharge").warnings == ()


def test_the_refusal_of_an_unsigned_solar_day_does_not_merely_ask_for_its_sign(tmp_path):
    with pytest.raises(InputError, match="If it is unsigned"):
        read(tmp_path, table(HEADER, rows=solar_day("lfp-26650", 0)))
