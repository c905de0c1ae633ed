"""A power trace as a vehicle's logger writes it."""

from pathlib import Path

import numpy as np
import pytest

from cells import InputError
from scenarios import Follow
from scenarios.sentences import parse_sentence

KW = np.tile([40.0, 40, -12, 3], 25)
WH = 1000 * KW[:-1].sum() / 36000


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(header, row="{s},{kw}", kw=KW, name="lap.csv", skip=()):
    rows = [row.format(s=n / 10, ms=100 * n, kw=each, mw=each and each / 1000) for n, each in enumerate(kw)]
    Path(name).write_text("\n".join([header, *(each for n, each in enumerate(rows) if n not in skip)]) + "\n")


def follow(clauses=""):
    return parse_sentence(f'Follow "lap.csv" {clauses} with discharge positive')


def energy_wh(step):
    assert step.scale(None)[1] == "W"
    return step.shape.mean(0, step.shape.duration_s) * step.shape.duration_s / 3600


@pytest.mark.parametrize(
    ("header", "row", "clauses"),
    [
        ("Time,Speed,TS Power,LV Batt Volts\ns,km/h,kW,V", "{s},50,{kw},24", ""),
        ("t [s],P_accu [kW]", "{s},{kw}", ""),
        ("Time (s),P (kW)", "{s},{kw}", ""),
        ("Time (s),Power (MW)", "{s},{mw}", ""),
        ("time_s,battery_power_MW", "{s},{mw}", ""),
        ("Time (s),Pump Current (A),Accumulator Power (kW)", "{s},6,{kw}", ""),
        ("Time (s),Power (kW),Motor Temp", "{s},{kw},80", ""),
        ("time,power", "{ms},{kw}", "with time in ms and power in kW"),
        ("tick,Current (A),for 3", "{ms},6,{kw}", 'with time "tick" in ms, with power "for 3" in kW'),
        ("Time (s),Current (A),Power (kW)", "{s},6,{kw}", 'with power "Power"'),
    ],
)
def test_the_batterys_power_is_played_in_its_unit(header, row, clauses):
    write(header, row)
    step = follow(clauses)
    assert (energy_wh(step), step.assumptions) == (pytest.approx(WH), ())
    assert parse_sentence(str(step)).shape.digest == step.shape.digest


def test_milliwatts_stay_milliwatts():
    write("Time (s),Power (mW)")
    assert energy_wh(follow()) == pytest.approx(WH / 1e6)


def test_a_path_may_hold_the_words_of_a_clause():
    write("time,power", name="lap with power in W.csv")
    step = parse_sentence('Follow "lap with power in W.csv" with power in kW for 1 min')
    assert (energy_wh(step), step.duration_s) == (pytest.approx(WH), 60)
    assert Follow("lap with power in W.csv", units={"power": "kW"}).shape.digest == step.shape.digest


@pytest.mark.parametrize(
    ("header", "row", "clauses", "words"),
    [
        (
            "Time (s),Speed,Ch7",
            "{s},1,{kw}",
            "",
            'with current "NAME" or with power "NAME". among Time .s., Speed, Ch7',
        ),
        ("Time (s),Speed,Ch7", "{s},1,{kw}", 'with power "Ch8"', "unknown power column 'Ch8'"),
        ("time,Power (kW)", "{ms},{kw}", "", "add to the step: with time in UNIT"),
        ("Time (s),Power (kW)", "{s},{kw}", "with power in A", "unit of power"),
        ("Time (s),Power (kW)", "{s},", "", "has no numbers"),
    ],
)
def test_a_refusal_gives_the_way_out_in_a_steps_words(header, row, clauses, words):
    write(header, row)
    with pytest.raises(InputError, match=words) as refusal:
        follow(clauses)
    assert "--" not in str(refusal.value)


def test_a_column_that_may_be_another_parts_is_named():
    write("Time (s),Wheel Power (kW)")
    assert "Wheel Power (kW) is taken for the battery's power" in follow().assumptions[0]
    assert follow('with power "Wheel Power"').assumptions == ()


def test_a_row_with_no_value_holds_the_one_before():
    write("Time (s),Power (kW)", kw=["" if n == 2 else each for n, each in enumerate(KW)])
    step = follow()
    assert energy_wh(step) == pytest.approx(WH + 52_000 / 36000)
    assert step.assumptions == ("lap.csv: 1 of its 99 rows have no value, and are left out.",)


def test_a_loggers_pause_under_load_is_warned_of_and_a_tables_long_row_is_not():
    write("Time (s),Power (kW)", skip=range(41, 70))
    assert "the 40,000 W at 4 s holds for 3 s" in follow().assumptions[0]
    write("Time (s),Power (kW)", skip=range(4, 95))
    assert follow().assumptions == ()
    write("Time (s),Power (kW)", kw=KW * (np.arange(100) != 40), skip=range(41, 70))
    assert follow().assumptions == ()


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            "Time (s),Current (A)\n0,1\n1,20\n" + "".join(f"{n},\n" for n in range(2, 60)) + "60,0\n",
            "no value for 59 s",
        ),
        ("TIME (S),POWER (MW)\n0,1\n1,2\n2,0\n", "in mW or in MW"),
    ],
    ids=["blanks", "capitals"],
)
def test_a_load_that_would_be_a_guess_is_refused(text, error):
    Path("lap.csv").write_text(text)
    with pytest.raises(InputError, match=error):
        follow()


def test_a_clock_that_starts_again_is_warned_of():
    rows = [f"{n % 50 / 10},{n}" for n in range(100)]
    Path("lap.csv").write_text("\n".join(["Time (s),Power (kW)", *rows]) + "\n")
    assert "again" in follow().assumptions[0]
