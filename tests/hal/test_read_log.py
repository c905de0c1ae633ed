from pathlib import Path

import numpy as np
import pytest

import hal
from cells import InputError


def read(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    return hal.read_log(tmp_path / "log.csv")


def test_an_empty_cell_is_nan_and_cells_come_in_their_own_order(tmp_path):
    log = read(tmp_path, "time_s,current_a,voltage_v,cell2_v,cell1_v\n0,1,7.5,3.8,3.7\n\n0,,7.5,,3.6\n")
    np.testing.assert_array_equal(log.voltage_v, [[3.7, 3.8], [3.6, np.nan]])
    np.testing.assert_array_equal(log.current_a, [1, np.nan])
    assert log.soc_ref is None


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,0,3.7,1\n2,0,3.7,1\n1,0,3.7,1\n", "line 4: time runs backwards"),
        ("0,0,3.7,1\n1,x,3.7,1\n", "line 3: current_a is 'x'"),
        ("0,0,3.7,100\n1,0,3.7,99\n", "must be a fraction"),
        ("".join(f"{k},{k // 4 % 2},{3.7 + k // 4 % 2 / 20},1\n" for k in range(20)), "charge is positive"),
    ],
)
def test_a_log_that_would_mislead_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, "time_s,current_a,voltage_v,soc_ref\n" + rows)


TIME_S = np.arange(12) * 30.0
CURRENT_A = np.repeat([0.0, 1.5, -0.75], 4)
VOLTAGE_V = 3.7 - 0.04 * CURRENT_A


def table(header, row, separator=",", end="\n"):
    """`row` makes a line's entries of the time, the current as most cyclers count it, and the voltage."""
    rows = [
        row(t, 0.0 - i, round(v, 4))
        for t, i, v in zip(TIME_S.tolist(), CURRENT_A.tolist(), VOLTAGE_V.tolist(), strict=True)
    ]
    return end.join([header, *(separator.join(map(str, each)) for each in rows), ""])


def clock(seconds):
    return f"{int(seconds // 3600) % 24:02}:{int(seconds % 3600 // 60):02}:{int(seconds % 60):02}"


def mode(current_a, names="CRD"):
    return names[1 - int(np.sign(current_a))]


def as_is(*row):
    return row


HEADER = "Time (s),Current (A),Voltage (V)"
FORMS = {
    "plain": table(HEADER, as_is),
    "other sign": table(HEADER, lambda t, i, v: (t, -i, v)),
    "small units": table("t/min\t<I>/mA\tEwe/mV", lambda t, i, v: (t / 60, 1e3 * i, 1e3 * v), "\t", "\r\n"),
    "decimal commas": table("ZEIT [H];STROM [A];SPANNUNG [V]", lambda t, i, v: (t / 3600, i, v), ";").replace(".", ","),
    "thousands": table(HEADER.replace("(V", "(mV"), lambda t, i, v: (t, i, f'"{1e3 * v:,.1f}"')),
    "units below": "Cell 7\n\nTime,now\n"
    + table("Time,Current,Voltage\n[min],[mA],[V]", lambda t, i, v: (t / 60, 1e3 * i, v)),
    "quoted lines": "".join(f'"{line}"\n' for line in table(HEADER, as_is).splitlines()),
    "blank rows": table(HEADER, as_is, end="\n,,\n\n") + "Mean,0.25,3.69\nEnd of test\n",
    "cut short": table(HEADER, as_is) + "360.0,0.7",
    "cut in a number": table(HEADER, lambda t, i, v: (t, i, f"{v:.3f}")) + "360.0,0.75,3.",
    "spaces": table("time_s  current_a  voltage_v", lambda t, i, v: (t, -i, v), "   "),
    "days": table(
        "Rec#\tCyc#\tTestTime\tAmps\tVolts\tState",
        lambda t, i, v: (1, 0, f"  2d {clock(t)}.00", abs(i), v, mode(i)),
        "\t",
    ),
    "step time": table(
        "Time,Step Type,Total Time,Cur(mA),Voltage(V)",
        lambda t, i, v: (clock(t % 120), mode(i, ["CC_Chg", "Rest", "CC_DChg"]), clock(t), 1e3 * abs(i), v),
    ),
    "step time and dates": table(
        "Time(s),I(A),U(V),Realtime", lambda t, i, v: (t % 120, i, v, f"2026-01-05 {clock(t)}")
    ),
    "day first": table("Date Time,I(A),U(V)", lambda t, i, v: (f"0{1 + (t >= 60)}/02/2026 {clock(t + 86340)}", i, v)),
    "month first": table("Date Time,I(A),U(V)", lambda t, i, v: (f"02/0{1 + (t >= 60)}/2026 {clock(t + 86340)}", i, v)),
    "date beside time": table(
        "Date,Time,I(A),U(V)", lambda t, i, v: (f"{30 + (t >= 60)}.01.2026", clock(t + 86340), i, v)
    ),
    "past midnight": table("Time,I(A),U(V)", lambda t, i, v: (clock(t + 86340), i, v)),
    "unit by the dates": table(
        "Test Time,Date,I(A),U(V)", lambda t, i, v: (t / 60, f"1/5/2026 1:{clock(t)[3:]} PM", i, v)
    ),
    "unit by the epoch": table(
        "Data_Point,Test_Time,DateTime,Current,Voltage", lambda t, i, v: (1, t / 3600, 1.5e9 + t, i, v)
    ),
    "hash units": table("Program Duration#s,Step Duration#s,Current#mA,Voltage#V", lambda t, i, v: (t, 0, 1e3 * i, v)),
    "leading colon": table("Test Time,I(A),U(V)", lambda t, i, v: (f":0:{clock(t)}", i, v)),
    "as formulas": table("Total Time,I(A),U(V)", lambda t, i, v: (f'="{clock(t)}.0"', i, v)),
    "spaced dates": table("Time[s] DateTime I[A] U[V]", lambda t, i, v: (t, f"05.01.2026 {clock(t)}", i, v), " "),
    "chinese": table(
        "总时间,工步类型,电流(A),电压(V)", lambda t, i, v: (clock(t), mode(i, ["充电", "搁置", "放电"]), abs(i), v)
    ),
    "unnamed columns": "Novonix\n" + table(HEADER, lambda *row: (*row, 0, 1)),
    "indented": "Cycle,Cap\n,Step,Type,Step Time,Ah,Wh\n"
    + table(
        ",,Record,Total Time,Current(A),Voltage(V)\n1,2,3,00:09:00,5,6",
        lambda t, i, v: (",2,Rest,00:02:00,0.5,2.0\n" * (t == 120), "", 1, clock(t), i, v),
    ),
}


def require_the_known_log(log):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME_S, atol=1e-6)
    np.testing.assert_allclose(log.current_a, CURRENT_A)
    np.testing.assert_allclose(log.voltage_v, VOLTAGE_V[:, None])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_log(tmp_path, form):
    (tmp_path / "log.007").write_bytes(FORMS[form].encode())
    require_the_known_log(hal.read_log(tmp_path / "log.007"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "shift_jis"])
@pytest.mark.parametrize(("unit", "value"), [("°C", 25), ("°F", 77), ("K", 298.15)])
def test_encodings_and_temperatures(tmp_path, encoding, unit, value):
    (tmp_path / "log").write_bytes(table(f"{HEADER},Temp ({unit})", lambda *row: (*row, value)).encode(encoding))
    require_the_known_log(log := hal.read_log(tmp_path / "log"))
    assert log.temperature_c == pytest.approx(25)


def test_workbooks_parquet_and_matlab_files(tmp_path):
    import polars as pl
    import xlsxwriter
    from scipy.io import savemat

    columns = {"Time (s)": TIME_S, "Current (A)": -CURRENT_A, "Voltage (V)": VOLTAGE_V}
    with xlsxwriter.Workbook(tmp_path / "a") as book:
        book.add_worksheet("Info").write(0, 0, "A report")
        for name, rows in (("Channel_6_1", slice(7)), ("Channel_6_2", slice(7, None)), ("Channel_7_1", slice(3))):
            sheet = book.add_worksheet(name)
            for number, (heading, values) in enumerate(columns.items()):
                sheet.write_column(2, number, [heading, *values[rows]])
    pl.DataFrame(columns).write_parquet(tmp_path / "b")
    arrays = {"Time": TIME_S, "Current": -CURRENT_A, "Voltage": VOLTAGE_V}
    savemat(tmp_path / "c", {"meas": arrays}, appendmat=False)
    savemat(tmp_path / "d", {"data": {"one": arrays, "two": arrays}}, appendmat=False)
    for name in "abc":
        require_the_known_log(hal.read_log(tmp_path / name))
        (tmp_path / "cut").write_bytes((tmp_path / name).read_bytes()[:300])
        with pytest.raises(InputError, match="cannot be read as one"):
            hal.read_log(tmp_path / "cut")
    assert "Channel_7_1" in hal.read_log(tmp_path / "a").warnings[0]
    with pytest.raises(InputError, match=r"--sheet NAME\) of data.one, data.two"):
        hal.read_log(tmp_path / "d")
    require_the_known_log(hal.read_log(tmp_path / "d", sheet="data.two"))


@pytest.mark.parametrize(
    ("text", "cause", "options"),
    [
        (table("Time (s),Shunt (A),Voltage (V)", as_is), "--column current=", ["--column", "current=Shunt"]),
        (table("time,current,voltage", lambda t, i, v: (t, 1e3 * i, v)), "--unit current=", ["--unit", "current=mA"]),
        (table("time,current,voltage", lambda t, i, v: (t / 3600, i, v)), "--unit time=", ["--unit", "time=h"]),
        (table("time,current,voltage", lambda t, i, v: (t, i, 1e3 * v)), "--unit voltage=", ["--unit", "voltage=mV"]),
        (
            table("Time (s),Current (?A),Voltage (V)", lambda t, i, v: (t, 1e6 * i, v)),
            "not known",
            ["--unit", "current=uA"],
        ),
        (
            table("Time (s),I (A),Current (A),U (V)", lambda t, i, v: (t, i, 2, v)),
            "could each",
            ["--column", "current=I"],
        ),
        (table("time_s,current_a,voltage_v", as_is), "--positive", ["--positive", "charge"]),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_option_that_settles_it(cli, tmp_path, text, cause, options):
    (tmp_path / "log.csv").write_text(text)
    refused = cli("convert", "log.csv", "out.csv")
    assert (refused.status, cause in refused.err) == (2, True), refused.err
    assert cli("convert", "log.csv", "out.csv", *options).status == 0
    require_the_known_log(hal.read_log(tmp_path / "out.csv"))
    assert "--force" in cli("convert", "log.csv", "out.csv", *options).err


UNSIGNED = "".join(f"{k},1,{3 + abs(k - 10) / 10}\n" * (k != 10) for k in range(21)).replace("9,1,", "9,0,", 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER}\n0,1,3.7\n1,1,3.7\n", "whether a positive current"),
        (f"{HEADER}\n{UNSIGNED}", "never changes sign"),
        (f"{HEADER}\n0,1,5,3,7\n", "line 2 has more values"),
        (f"{HEADER}\n0,0,3.7\n\n,0,3.7\n", "line 4 has no time"),
        (f'{HEADER}\n0,0,"3.7\n1,0,3.7\n2,0,3.7\n', "line 2 opens a quotation"),
        (f"{HEADER}\n", "no line below"),
        ("", "empty"),
        ("Dear reader,\nthis is a letter.\n", "not a log"),
        ("\x01\x02\x03" * 100, "binary"),
        (HEADER + ",x" * 20_000, "20,003 columns"),
    ],
    ids=range(10),
)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_gaps_and_a_lone_step_back_are_reported_with_their_lines(tmp_path):
    log = read(tmp_path, HEADER + "\n" + "".join(f"{t},0,3.7\n" for t in (5, 6, 0, 7, 8, 900, 901)))
    assert log.time_s.tolist() == [5, 6, 6, 7, 8, 900, 901]
    assert log.facts["gaps"] == [{"line": 7, "duration_s": 892}]
    assert ["line 4" in log.warnings[0], "line 7" in log.warnings[1]] == [True, True]


def test_a_file_read_in_many_pieces_keeps_its_rows_and_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("hal.logs.text_table._PIECE_BYTES", 101)
    (tmp_path / "log").write_bytes(table(HEADER, as_is, end="\r\n").encode("utf-16"))
    require_the_known_log(hal.read_log(tmp_path / "log"))
    with pytest.raises(InputError, match="line 14: Current"):
        read(tmp_path, FORMS["plain"] + "400,x,3.7\n")


def test_a_summary_row_is_no_record_even_with_a_time_and_a_damaged_time_is_never_dropped_in_silence(tmp_path):
    path, head = tmp_path / "log.csv", "time_s,current_a,voltage_v\n0,1,3.7\n"
    path.write_text("step,time_s,current_a,voltage_v\nRest,0,0,3.7\nRest,5,0,3.7\nTotal:,5,0,7.4\n")
    assert (hal.read_log(path).voltage_v.tolist(), hal.read_log(path).warnings) == ([[3.7], [3.7]], ())
    path.write_text(head + "#VALUE!,1,3.7\n2,1,3.7\n")
    assert "line 3 have a word for a time" in hal.read_log(path).warnings[0]
    path.write_text(head + "NaN,1,3.7\n2,1,3.7\n")
    with pytest.raises(InputError, match="line 3 has no time"):
        hal.read_log(path)


def test_a_stray_byte_in_utf_8_costs_no_column(tmp_path):
    path = tmp_path / "log.csv"
    path.write_bytes(b"caf\xe9\n" + "time_s,current_a,voltage_v,T1[℃]\n0,0,3.7,21\n".encode())
    assert hal.read_log(path).temperature_c.tolist() == [[21]]


def test_an_unsigned_current_is_seen_even_where_most_of_its_steps_go_one_way(tmp_path):
    true_a = np.repeat([0, -1, 0, -1, 0, -1, 0, -1, 0, -1, 0, 1, 0], 4)
    rows = "".join(f"{k},{abs(i)},{3.7 - 0.04 * i}\n" for k, i in enumerate(true_a))
    log = read(tmp_path, f"{HEADER}\n{rows}")
    assert (log.current_a.tolist(), "has no sign" in log.warnings[0]) == (true_a.tolist(), True)


def test_rows_that_share_a_coarse_date_are_spaced_evenly(tmp_path):
    log = read(tmp_path, "Date,I(A),U(V)\n" + "".join(f"2026-01-05 {clock(t)[:5]},0,3.7\n" for t in range(40, 200, 10)))
    assert (log.time_s, "every 60 s" in log.warnings[0]) == (pytest.approx(np.arange(16) * 10), True)


def test_a_workbooks_date_and_clock_are_joined_across_midnight(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "a") as book:
        sheet, forms = book.add_worksheet(), [book.add_format({"num_format": number}) for number in (14, 21)]
        sheet.write_row(0, 0, ["Date", "Time", "I(A)", "U(V)"])
        for row, (t, i, v) in enumerate(zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True), start=1):
            for column, (value, form) in enumerate(zip(divmod(t + 86340, 86400), forms, strict=True)):
                sheet.write_number(row, column, value / 86400 if column else 46000 + value, form)
            sheet.write_row(row, 2, [i, v])
    require_the_known_log(hal.read_log(tmp_path / "a"))


@pytest.mark.parametrize(
    ("headings", "values", "found", "warning"),
    [
        ("Aux_Temperature(K)_1,Aux_Temperature(K)_2", "273.15,274.15", [0, 1], ""),
        ("Temp 1 (C),Temp 2 (C)", "-2501.7,21", [21], "below absolute zero"),
        ("Probe temp near tab", "21", None, "If Probe temp near tab is one"),
    ],
)
def test_no_temperature_is_lost_or_invented_in_silence(tmp_path, headings, values, found, warning):
    log = read(tmp_path, f"{HEADER},{headings}\n0,0,3.7,{values}\n")
    assert (log.temperature_c if found is None else log.temperature_c[0].round(6).tolist()) == found
    assert (warning in "".join(log.warnings), bool(log.warnings)) == (True, bool(warning))


def test_a_current_logged_at_its_steps_end_does_not_run_on_into_the_rest(cli):
    rows = [(t, 3.0 * (0 < t <= 60)) for t in (0, 0.001, *range(1, 61), 120, 180, 240)]
    with Path("log.csv").open("w") as file:
        file.writelines(["time_s,current_a,voltage_v\n", *(f"{t},{i},{3.7 - 0.03 * i}\n" for t, i in rows)])
    summary = cli("replay", "log.csv", "--cell", "nca-18650", "--json").json
    assert summary["discharged_ah"] == pytest.approx(3 * 60 / 3600, rel=1e-3)
    assert "no row at their start" in summary["warnings"][0]


@pytest.mark.parametrize("unit", ["timedelta64[ms]", "datetime64[ns]"])
def test_a_log_is_not_made_from_dates_or_durations(unit):
    with pytest.raises(InputError, match="must be seconds"):
        hal.Log("a", np.arange(3).astype(unit), [1, 1, 1], [3.7] * 3)
