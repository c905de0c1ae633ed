"""DBC files as people publish them."""

import random
from struct import pack

import cantools
import numpy as np
import pytest
from can_rig import CELL, WITH_CURRENT, bench_file, mutated, read, said, signal

from cells import InputError
from hal.devices.can_bits import Multiplexers, is_selected, raw_value
from hal.devices.mapping import conversion

MV_3700 = pack("<H", 3700)


def currents(tmp_path, counts, bits="16|16@1+", scale="0.1,0", span="0|0", more="", keys=""):
    messages = CELL + signal("I", bits, scale, span, "A") + more
    bench = bench_file(tmp_path, messages, WITH_CURRENT.replace(" }", f"{keys} }}"))
    return read(bench, [MV_3700 + pack("<H", count % 65536) for count in counts])


@pytest.mark.parametrize("number", ["419385573", "0x18FF50E5", str(0x98FF50E5)])
def test_a_long_id_is_extended_with_or_without_its_flag_and_keeps_its_named_values(tmp_path, number):
    bench = bench_file(tmp_path, f'BO_ {number} M: 2 N\n{signal("U")}VAL_ {number} U 5000 "SNA" ;\n')
    log = read(bench, [("18FF50E5", MV_3700), ("18FF50E5", pack("<H", 5000))])
    np.testing.assert_allclose(log.voltage_v[:, 0], [3.7, np.nan])


@pytest.mark.parametrize(
    "fault",
    [
        'CM_ SG_ 256 U "no semicolon"\n',
        'CM_ "a "quoted" word";\nCM_ "two lines\nBO_ 256 Not: 8 N\n SG_ U : 0|8@1+ (1,0) [0|0] "" N";\n',
        "BO_ 300 2nd-message: 8 N\n SG_ 12V rail : 0|8@1+ (1,0) [0|0] N\n",
        'BO_ 301 Cut: 8 N\n SG_ X : 0|0@1+ (1,0) [0|0] "" N\n SG_ Y : 8|\n',
        'BA_ "Undefined" BO_ 256 3;\n',
    ],
)
def test_a_fault_elsewhere_in_the_file_costs_nothing(tmp_path, fault):
    log = read(bench_file(tmp_path, CELL + fault + 'VAL_ 256 U 0 "Init"\n 5000 "SNA"\n'), [MV_3700, pack("<H", 5000)])
    np.testing.assert_allclose(log.voltage_v[:, 0], [3.7, np.nan])
    assert "line" not in said(log).replace(str(tmp_path), "")


def test_an_unreadable_line_about_a_mapped_signal_is_named(tmp_path):
    assert "line 7 of pack.dbc" in said(read(bench_file(tmp_path, CELL + "VAL_ 256 U 1 SNA;\n"), [MV_3700]))
    with pytest.raises(InputError, match=r"unknown signal 'U'.*line 6 of pack.dbc cannot be read"):
        read(bench_file(tmp_path, CELL.replace("@1+", "@")), [MV_3700])


def test_overlapping_signals_and_a_short_declared_length_shift_nothing(tmp_path):
    messages = "BO_ 256 M: 2 N\n" + signal("A", "7|16@0+") + signal("B", "7|8@0+") + signal("U", "23|16@0+")
    assert read(bench_file(tmp_path, messages), [pack(">4H", 1, 3700, 4000, 0)]).voltage_v[0] == pytest.approx([3.7])


@pytest.mark.parametrize("name", ["foxbms_v1.11.0.dbc", "IVT-S_12082020.dbc", "tesla_s.dbc"])
def test_raw_values_are_those_of_cantools_on_sound_files(data, name):
    chance, compared = random.Random(0), 0
    for message in cantools.database.load_file(data(f"can/{name}")).messages:
        for _ in range(10):
            frame = (bytes([chance.randrange(8)]) + chance.randbytes(63))[: message.length]
            pages = Multiplexers(message).read(frame)
            try:
                theirs = message.decode(frame, decode_choices=False, scaling=False)
            except cantools.database.DecodeError:
                continue
            ours = {each.name: raw_value(each, frame) for each in message.signals if is_selected(each, pages)}
            assert ours == pytest.approx(theirs, nan_ok=True)
            compared += 1
    assert compared > 10


def test_an_id_defined_twice(tmp_path):
    other = "BO_ 256 Charger: 8 N\n" + signal("Ceiling", scale="0.1,0")
    cell, limit = MV_3700 + bytes(6), pack("<H", 588) + bytes(6)
    for harmless in CELL, "BO_ 256 More: 8 N\n" + signal("U") + signal("T", "16|8@1+"):
        assert "twice" not in said(read(bench_file(tmp_path, CELL + harmless), [cell])).replace(str(tmp_path), "")
    bench = bench_file(tmp_path, CELL + other)
    assert "ignore_messages = ['Charger']" in said(read(bench, [cell]))
    with pytest.raises(InputError, match="0x100 is defined twice, as M and as Charger"):
        read(bench, [cell, limit])
    settled = bench_file(tmp_path, CELL + other, 'ignore_messages = "Charger"\nvoltage.signal = "U"')
    assert "Charger" not in said(read(settled, [cell]))
    by_length = read(bench_file(tmp_path, CELL + other.replace(": 8", ": 2")), [cell, limit[:2]])
    assert by_length.voltage_v.tolist() == [[3.7]]


def test_a_name_and_an_id_that_are_both_repeated_can_be_chosen_between(tmp_path):
    messages = CELL + CELL.replace("0|16", "16|16")
    with pytest.raises(InputError, match=r"'M#2\.U'"):
        read(bench_file(tmp_path, messages), [])
    bench = bench_file(tmp_path, messages, 'ignore_messages = "M"\nvoltage.signal = "U"')
    assert read(bench, [pack("<2H", 1, 3700)]).voltage_v.tolist() == [[3.7]]


@pytest.mark.parametrize(
    ("form", "counts", "amps"),
    [
        ({}, [-50, -50], [-5, -5]),  # 6549 A is no likely current
        ({"bits": "16|11@1+", "scale": "0.5,0", "span": "-400|200"}, [-700, 20], [-350, 10]),  # as for the Leaf
        ({"scale": "0.01,0"}, [-500, -200, 300], [-5, -2, 3]),  # only the last frame shows it
    ],
)
def test_a_current_that_is_wrongly_unsigned_is_read_as_signed(tmp_path, form, counts, amps):
    log = currents(tmp_path, counts, **form)
    assert log.current_a == pytest.approx(amps)
    assert "so it is read as signed" in said(log)


def test_a_current_that_may_be_truly_unsigned_is_kept_until_the_key_settles_it(tmp_path):
    log = currents(tmp_path, [40_000], scale="0.001,0")
    assert (log.current_a.tolist(), "signed = true" in said(log)) == ([40], True)
    for key, amps in ("false", 40), ("true", -25.536):
        log = currents(tmp_path, [40_000], scale="0.001,0", keys=f", signed = {key}")
        assert (log.current_a[0], log.warnings) == (pytest.approx(amps), ())
    for form, amps in ({"scale": "0.1,-3200"}, [-3200, 2800]), ({"scale": "0.001,0", "span": "0|62"}, [0, 60]):
        log = currents(tmp_path, [0, 60_000], **form)
        assert (log.current_a, log.warnings) == (pytest.approx(amps), ())


def test_a_cell_voltage_that_is_wrongly_signed_is_read_as_unsigned(tmp_path):
    bench = bench_file(tmp_path, "BO_ 256 M: 2 N\n" + signal("U", "0|16@1-", "0.0001,0"))
    assert read(bench, [pack("<H", 37_000)]).voltage_v[0] == pytest.approx([3.7])


@pytest.mark.parametrize(("named", "count"), [(40_000, -25_536), (-25_536, -25_536), (65_535, -1)])
def test_a_named_value_on_a_signed_signal_is_no_reading_however_it_is_written(tmp_path, named, count):
    log = currents(tmp_path, [0, count], "16|16@1-", more=f'VAL_ 256 I {named} "SNA" 0 "No current" ;\n')
    np.testing.assert_allclose(log.current_a, [0, np.nan])


def test_no_value_overrules_the_named_values_and_a_saturated_current_is_no_reading(tmp_path):
    named = {"bits": "16|16@1-", "more": 'VAL_ 256 I 10 "Trickle" ;\n'}
    assert "names 'Trickle'. If that is a reading, write no_value = []" in said(currents(tmp_path, [10], **named))
    log = currents(tmp_path, [10, 20, 32_767, -32_768], **named, keys=", no_value = 20")
    np.testing.assert_allclose(log.current_a, [1, np.nan, np.nan, np.nan])


def test_a_range_hides_no_true_value_but_still_rejects_a_code_at_the_end_of_the_field(tmp_path):
    messages = "BO_ 256 M: 2 N\n" + signal("U", "0|9@1+", "0.01,0", "2.9|4.2")
    frames = [pack("<H", count) for count in (370, 285, 430, 511)]
    log = read(bench_file(tmp_path, messages), frames)
    np.testing.assert_allclose(log.voltage_v[:, 0], [3.7, 2.85, 4.3, np.nan])
    assert "outside the DBC's range of 2.9 to 4.2" in said(log)
    log = read(bench_file(tmp_path, messages, 'voltage = { signal = "U", range = [3, 5.2] }'), frames)
    np.testing.assert_allclose(log.voltage_v[:, 0], [3.7, np.nan, 4.3, 5.11])


@pytest.mark.parametrize(
    ("ours", "spellings", "expected"),
    [
        ("V", ["Volt", "VOLTS", "v", "[V]", "Vdc", "V DC"], (1, 0)),
        ("V", ["mv", "MV", "milliVolts"], (0.001, 0)),
        ("A", ["Amps", "AMP", "Ampere", "a", "Ampères"], (1, 0)),
        ("degC", ["Deg C", "DegC", "degrees Celsius", "Celcius", "℃", "Â°C", "\ufffdC", "oC", "deg_C", "C"], (1, 0)),
        ("degC", ["Kelvin", "K"], (1, -273.15)),
        ("degC", ["Deg F", "Fahrenheit"], (5 / 9, -160 / 9)),
    ],
)
def test_units_spelt_as_words(ours, spellings, expected):
    for spelling in spellings:
        assert conversion(spelling, ours, "X") == pytest.approx(expected)


@pytest.mark.parametrize("unit", ["deg", "0.25C/bit?", "dC*2", "%"])
def test_a_unit_that_is_not_clear_names_the_key(unit):
    with pytest.raises(InputError, match="unit = 'degC'"):
        conversion(unit, "degC", "X")


def test_a_range_too_wide_for_a_float_is_no_range(tmp_path):
    assert currents(tmp_path, [10], span="0|" + "9" * 400).current_a.tolist() == [1]


def test_a_flag_that_rejects_everything_is_named(tmp_path):
    messages = CELL + signal("Doubt", "16|1@1+", "1,0", unit="")
    bench = bench_file(tmp_path, messages, 'voltage = { signal = "U", valid = { Doubt = 0 } }')
    with pytest.raises(InputError, match=r"the flag Doubt is 1, and valid in \[voltage\] wants 0"):
        read(bench, [MV_3700 + b"\1"])
    assert "Doubt" not in said(read(bench, [MV_3700 + b"\1", MV_3700 + b"\0"]))


def test_a_fuzzed_dbc_gives_data_or_our_own_error(tmp_path):
    messages = (
        f"BO_ 256 M: 8 N\n{signal('Page M', '56|2@1+', '1,0')}{signal('U m0', span='2|5')}"
        f"{signal('I', '23|32@0+', '0.1,0', '-9|9', 'A')}BO_ 419385573 X: 8 N\n{signal('Z')}"
        'CM_ SG_ 256 U "a\nb";\nVAL_ 256 U 1 "SNA" ;\nSIG_VALTYPE_ 256 I : 1;\n'
    )
    bench, chance, outcomes = bench_file(tmp_path, messages, WITH_CURRENT), random.Random(0), []
    sound = bench.with_name("pack.dbc").read_bytes()
    words = [b"0", b"9", b"-", b"1e999", b"9" * 400, b'"', b"\n", b" M ", b" m1M ", b";", b"\nBO_ 256 M: 8 N\n"]
    for _ in range(300):
        bench.with_name("pack.dbc").write_bytes(mutated(sound, chance, words))
        try:
            log = read(bench, [MV_3700 + bytes(6), MV_3700 + b"\xff" * 5 + b"\0", chance.randbytes(8)])
            outcomes.append(0.5 <= np.nanmin(log.voltage_v) <= np.nanmax(log.voltage_v) <= 5.5)
        except InputError:
            pass
    assert len(outcomes) > 50
    assert all(outcomes)
