"""What is sent by a bench file, without a link or a clock. cantools and our own reader decode it."""

import math
import random
import shutil
from collections import Counter

import cantools
import numpy as np
import pytest
from can_rig import CELL, WITH_CURRENT, bench_file, decoded, read_back, report, sent, signal
from cantools.autosar import check_profile2_crc
from support import ROOT

from cells import InputError
from hal.broadcast.checksums import checksum
from hal.sim.faults import parse_fault


@pytest.fixture
def example(data, tmp_path):
    shutil.copytree(ROOT / "examples" / "benches", tmp_path, dirs_exist_ok=True)
    names = {"foxbms_v1.11.0.dbc": "foxbms.dbc", "IVT-S_12082020.dbc": "IVT-S.dbc"}
    for dbc in data("can").glob("*.dbc"):
        shutil.copy(dbc, tmp_path / names.get(dbc.name, dbc.name))
    return tmp_path


def through_cantools(folder, messages, keys, pack, **options):
    frames, warnings = sent(bench_file(folder, messages, keys), pack, **options)
    return decoded(folder / "pack.dbc", frames), " ".join(warnings)


def test_foxbms_decodes_to_the_pack_and_marks_what_it_lacks_as_invalid(example):
    volts = np.linspace(3.5, 3.84, 18)
    pack = report(volts, state="fault", trips=("charge-over-current",), temperature_c=np.arange(18.0) - 5)
    frames, _ = sent(example / "foxbms.toml", pack, 0.999)
    values = {name: each[-1] for name, each in decoded(example / "foxbms.dbc", frames).items()}
    assert [values[f"CellVoltage_{n:03}"] for n in range(18)] == pytest.approx(1000 * volts, abs=0.5)
    assert [values[f"CellVoltage_{n:03}_invalidFlag"] for n in range(20)] == [1] * 18 + [0] * 2
    assert [values[f"CellTemperature_{n:03}_invalidFlag"] for n in range(12)] == [1] * 8 + [0] * 4
    wanted = {"Current": 12.3, "BatteryVoltage": 66.1, "Power": 0.81, "MinimumSoc": 62.5, "BmsState": 10}
    wanted |= {"MaximumDischargeCurrent": 100.75, "MaximumChargeCurrent": 50.75, "MaximumChargePower": 20}
    wanted |= {"MaximumBatteryVoltage": 72, "MinimumBatteryVoltage": 48}  # of 75.6 V and 45 V, in steps of 4 V
    wanted |= {"PackOvercurrentChargeError": 1, "PackOvercurrentDischargeError": 0, "MaximumCellVoltage": 3840}
    assert {name: values[name] for name in wanted} == pytest.approx(wanted)
    assert Counter(frame.id for _, frame in frames).items() >= {0x233: 10, 0x250: 10, 0x235: 1}.items()
    sample = read_back(example / "foxbms.toml", frames)
    assert [sample.current_a, *sample.voltage_v] == pytest.approx([12.3, *volts], abs=5e-4)
    assert sample.temperature_c.tolist() == [-4, -2, 0, 3, 5, 7, 9, 12]  # the hottest of each share


def test_tesla_decodes_to_the_pack(example):
    volts = np.linspace(3.0, 4.2, 96)
    frames, _ = sent(example / "tesla-model-s.toml", report(volts))
    values = decoded(example / "tesla_s.dbc", frames)
    assert [values[f"Cell_{n:02}"][0] for n in range(1, 97)] == pytest.approx(volts, abs=1.6e-4)
    assert [*values["PackCurrent"], *values["PackVoltage"]] == pytest.approx([-12.3, volts.sum()])
    sample = read_back(example / "tesla-model-s.toml", frames)
    assert [sample.current_a, *sample.voltage_v] == pytest.approx([12.3, *volts], abs=1.6e-4)
    assert sample.temperature_c == pytest.approx(np.full(32, 25), abs=0.01)


def test_orion_decodes_to_the_pack(example):
    volts = np.linspace(3.0, 4.2, 72)
    frames, _ = sent(example / "orion.toml", report(volts, balancing=np.arange(72) == 5))
    values = decoded(example / "orion_cells.dbc", frames)
    assert (values["CellId"], values["Balancing"]) == (list(range(72)), [n == 5 for n in range(72)])
    assert values["CellVoltage"] == pytest.approx(volts, abs=5.1e-5)
    assert values["Checksum"] == [(0x36 + 8 + sum(each.data[:7])) % 256 for _, each in frames if each.id == 0x36]
    sample = read_back(example / "orion.toml", frames)
    assert [sample.current_a, *sample.voltage_v, *sample.temperature_c] == pytest.approx([12.3, *volts, 25], abs=1e-4)


@pytest.mark.parametrize(("name", "series"), [("foxbms-with-ivt", 18), ("nissan-leaf", 96), ("chevrolet-volt", 96)])
def test_the_other_examples_come_back_through_our_reader(example, name, series):
    volts = np.linspace(3.0, 4.2, series)
    frames, warnings = sent(example / f"{name}.toml", report(volts, current_a=-7.5), 0.99)
    sample, is_volt = read_back(example / f"{name}.toml", frames), name == "chevrolet-volt"
    volts[29:30] *= math.nan if is_volt else 1
    assert sample.voltage_v == pytest.approx(volts, abs=1e-3, nan_ok=True)
    assert ("no signal for number 30" in " ".join(warnings), sample.current_a == -7.5) == (is_volt, not is_volt)


@pytest.mark.parametrize("seed", range(40))
def test_random_layouts_decode_to_the_pack_both_ways(tmp_path, seed):
    chance = random.Random(seed)
    form, big, length = chance.choice(["plain", "pages", "index"]), chance.random() < 0.5, chance.choice([8, 16, 64])
    width, series, first = chance.randint(13, 20), chance.randint(1, 40), chance.randint(0, 1)
    each, base = min((8 * length - 8) // (width + 1), series), chance.choice([0x100, 0x98FF0000])
    scale, offset, unit = chance.choice([(0.001, 0, "V"), (1, 0, "mV"), (0.0005, 1.5, "V"), (-0.001, 6, "V")])

    def at(start, bits, sign="+"):
        return f"{start ^ 7 if big else start}|{bits}@{int(not big)}{sign}"

    dbc = f"BO_ 5 P: 8 N\n{signal('I', at(chance.randrange(40), 18, '-'), '0.01,0', unit='A')}"
    for number in range(each if form == "index" else series):
        group, start = number // each, 8 + number % each * (width + 1)
        if number == 0 or (form == "plain" and number % each == 0):
            dbc += f"BO_ {base + group} C{group}: {length} N\n" + signal(
                "N" + " M" * (form == "pages"), at(0, 8), "1,0"
            )
        page = f" m{group}" * (form == "pages")
        dbc += signal(f"U{number}{page}", at(start, width), f"{scale},{offset}", unit=unit)
        dbc += signal(f"Ok{number}{page}", at(start + width, 1), "1,0")
    positive, gain = chance.choice(["charge", "discharge"]), chance.choice([1, 2])
    keys = f'series = {series}\ncurrent = {{ signal = "I", positive = "{positive}", gain = {gain} }}\n'
    keys += f'[voltage]\nsignal = "U*"\nvalid = {{ "Ok*" = {(good := chance.randint(0, 1))} }}\n'
    keys += f'index = "N"\nfirst_index = {first}' * (form == "index")
    volts, amps = np.array([chance.uniform(2.5, 4.3) for _ in range(series)]), chance.uniform(-500, 500)
    volts[lost := chance.randrange(series)] = math.nan
    frames, _ = sent(bench := bench_file(tmp_path, dbc, keys), report(volts, current_a=amps), 0.2)
    values, sample = decoded(tmp_path / "pack.dbc", frames), read_back(bench, frames)
    for cell in range(series):
        number, turn = (cell % each, cell // each) if form == "index" else (cell, 0)
        assert (values[f"Ok{number}"][turn] == good) == (cell != lost)
        assert cell == lost or abs(values[f"U{number}"][turn] / (1000 if unit == "mV" else 1) - volts[cell]) < 5.1e-4
    assert values["I"][0] * gain == pytest.approx(-amps if positive == "charge" else amps, abs=0.0101)
    assert sample.voltage_v == pytest.approx(volts, abs=5.1e-4, nan_ok=True)
    assert sample.current_a == pytest.approx(amps, abs=0.0101)


@pytest.mark.parametrize(
    ("line", "more", "volts", "wanted", "said"),
    [
        (signal("U", "0|12@1+"), "", 4.3, 4.095, "saturates at 4.095"),
        (signal("U", "0|12@1+"), 'VAL_ 256 U 4095 "SNA" 4094 "Error" ;', 4.3, 4.093, "saturates at 4.093"),
        (signal("U", span="2.5|4.2"), "", 4.3, 4.2, "write range"),
        (signal("U", span="2.5|4.2"), "", -math.inf, 0.001, ""),  # a count of zero would be taken for a code
        (signal("U", span="0|64.255"), "", math.inf, 64.256, ""),
        (signal("U"), 'VAL_ 256 U 0 "SNA" ;', -math.inf, 0.001, ""),
        (signal("U"), 'VAL_ 256 U 65534 "SNA" 65535 "Init" ;', math.nan, 65.534, ""),
        (signal("U"), "", math.nan, 0, "an end of its field"),
        (signal("U", "0|8@1+", "0.01,2"), "", math.nan, None, "left out"),  # every count is a likely voltage
        (signal("U", "0|32@1-", "1,0"), "SIG_VALTYPE_ 256 U : 1;", 3.25, 3.25, ""),
        (signal("U", "0|32@1-", "1,0"), "SIG_VALTYPE_ 256 U : 1;", math.nan, math.nan, ""),
        (signal("U", "0|64@1+"), "", math.inf, 2**64 / 1000, ""),
    ],
)
def test_what_a_signal_cannot_hold_or_does_not_know(tmp_path, line, more, volts, wanted, said):
    bench = bench_file(tmp_path, f"BO_ 256 M: 8 N\n{line}{more}\n")
    frames, warnings = sent(bench, report([volts]), 0.25)
    values = decoded(tmp_path / "pack.dbc", frames).get("U", [])
    assert values == pytest.approx([] if wanted is None else [wanted] * 3, nan_ok=True)
    assert [said in warning for warning in warnings] == [True] * bool(said)
    assert math.isfinite(read_back(bench, frames).voltage_v[0]) == math.isfinite(volts)


def test_an_open_wire_is_an_extreme_and_not_invalid(tmp_path):
    keys = 'voltage = { signal = "U", valid = { Ok = 1 } }'
    values, _ = through_cantools(tmp_path, CELL + signal("Ok", "16|1@1+", "1,0"), keys, report([-math.inf]))
    assert values == {"U": [0], "Ok": [1]}


@pytest.mark.parametrize(("amps", "wanted"), [(-20, -20), (1e4, 3276.6), (-math.inf, -3148.8)])
def test_a_current_follows_the_readers_idea_of_its_sign_and_its_last_count(tmp_path, amps, wanted):
    """Outside the DBC's range, the reader takes the last 1280 counts for error codes."""
    bench = bench_file(tmp_path, CELL + signal("I", "16|16@1+", "0.1,0", "0|6553.5", "A"), WITH_CURRENT)
    assert read_back(bench, sent(bench, report(current_a=amps))[0]).current_a == pytest.approx(wanted)


def test_a_pack_that_sends_only_its_total_and_extremes(tmp_path):
    dbc = CELL + signal("Low", "16|16@1+") + signal("High", "32|16@1+")
    keys = 'series = 3\npack_voltage.signal = "U"\nmin_cell_voltage.signal = "Low"\nmax_cell_voltage.signal = "High"'
    values, _ = through_cantools(tmp_path, dbc, keys, report([3.7, 3.9, 3.5]))
    assert [*values["U"], *values["Low"], *values["High"]] == pytest.approx([11.1, 3.5, 3.9])


def test_an_ignored_input_has_no_cell(tmp_path):
    dbc = "BO_ 256 M: 8 N\n" + "".join(signal(f"U{n}", f"{16 * n}|16@1+") for n in range(3))
    values, _ = through_cantools(tmp_path, dbc, 'ignore_cells = 2\nvoltage.signal = "U*"', report([3.5, 3.6]))
    assert [values[f"U{n}"][0] for n in range(3)] == pytest.approx([3.5, 0, 3.6])


STATUS = (
    CELL + "BO_ 257 S: 8 N\n" + signal("X", "0|16@1-", "0.5,0", unit="A") + signal("Y", "16|8@1+", "1,-40", unit="")
)
SEND = 'voltage.signal = "U"\n[send.signals]\n'


@pytest.mark.parametrize(
    ("entry", "changes", "wanted"),
    [
        ('X = "charge_current_limit"', {}, 50.5),
        ('X = { value = "charge_current_limit", positive = "discharge" }', {}, -50.5),
        ('X = "charge_current_limit"', {"charge_limit_a": math.nan}, 0),
        ('X = { value = "charge_current_limit", no_value = 0, range = [5, 90] }', {"charge_limit_a": 0.0}, 0),
        ('X = { value = "charge_power_limit", unit = "kW" }', {}, 20),
        ('X = { value = "soc", unit = "%" }', {}, 62.5),
        ('X = { value = "soc", unit = "fraction", gain = 0.001 }', {}, 625),
        ('X = { value = "max_temperature", unit = "K" }', {}, 298),
        ('X = { value = "state", codes = { standby = 1, precharge = 2, run = 3, fault = 4 } }', {}, 3),
        ('X = { value = "warning", rule = "imbalance", codes = { true = 1, false = 2 } }', {"warnings": ("x",)}, 2),
        ('X = "trip"', {"trips": ("over-voltage",)}, 1),
        ('X = "cell_balancing"', {"balancing": np.array([True])}, 0.5),
        ("S.X = 7.5", {}, 7.5),
        ("X = 1e9", {}, 16383.5),
    ],
)
def test_further_signals_take_the_managers_values_or_constants(tmp_path, entry, changes, wanted):
    values, _ = through_cantools(tmp_path, STATUS, SEND + entry, report(**changes))
    assert (values["X"], values["Y"]) == ([wanted], [0])


@pytest.mark.parametrize(("soc", "wanted"), [(1.0, 100), (0.0, 0), (math.nan, 254)])
def test_a_named_soc_is_no_code_unless_its_name_says_so(tmp_path, soc, wanted):
    dbc = CELL + signal("S", "16|8@1+", "1,0", unit="%") + 'VAL_ 256 S 0 "Empty" 100 "Full" 254 "Invalid" ;\n'
    assert through_cantools(tmp_path, dbc, SEND + 'S = "soc"', report(soc=soc)) == ({"U": [3.7], "S": [wanted]}, "")


def test_an_unmapped_signal_has_its_initial_value_unless_it_overlaps_a_mapped_one(tmp_path):
    dbc = CELL + signal("A", "16|8@1+", "1,0") + signal("B", "24|8@1+", "1,0", "5|9") + signal("C", "0|8@1+", "1,0")
    dbc += 'BA_DEF_ SG_ "GenSigStartValue" INT 0 255;\nBA_ "GenSigStartValue" SG_ 256 A 7;\n'
    frames, _ = sent(bench_file(tmp_path, dbc + 'BA_ "GenSigStartValue" SG_ 256 C 255;\n'), report())
    assert frames[0][1].data == (3700).to_bytes(2, "little") + bytes([7, 5, 0, 0, 0, 0])


def test_limits_go_out_though_another_value_in_their_frame_is_not_known(tmp_path):
    keys = SEND + 'X = "charge_current_limit"\nY = { value = "energy", unit = "kWh" }'
    values, said = through_cantools(tmp_path, STATUS, keys, report(energy_wh=math.nan, charge_limit_a=0.0))
    assert (values["X"], values["Y"], "not known" in said) == ([0], [215], True)


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ('X = "sock"', "Did you mean 'soc'"),
        ('Z = "soc"', "unknown signal 'Z'"),
        ('X = "soc"', "cannot be turned into %"),
        ('X = "current"', "which way"),
        ('X = "state"', "a code for each"),
        ('X = { value = "trip", rule = "overvoltage" }', "Did you mean 'over-voltage'"),
        ('Y = { value = "trip", codes = { true = 300, false = 0 } }', "cannot be 300"),
        ("[send.messages.Q]", "unknown message"),
        ('[send.messages.S]\nchecksum = { signal = "X", kind = "xor" }', "one whole byte"),
        ('[send.messages.S]\nchecksum = { signal = "Y", kind = "crc" }', "unknown kind of checksum"),
        ('Y = 1\n[send.messages.S]\ncounter = "Y"', "Y is mapped twice"),
    ],
)
def test_a_wrong_entry_is_named_when_sending_and_does_not_hinder_reading(tmp_path, entry, said):
    with pytest.raises(InputError, match=said):
        sent(bench := bench_file(tmp_path, STATUS, SEND + entry), report())
    assert len(read_back(bench, []).voltage_v) == 1


def test_an_index_too_narrow_for_the_pack_is_refused(tmp_path):
    keys = 'series = 5\nvoltage = { signal = "U", index = "N" }'
    with pytest.raises(InputError, match="number 5 cannot be sent"):
        sent(bench_file(tmp_path, CELL + signal("N", "16|2@1+", "1,0"), keys), report([3.7] * 5))


@pytest.mark.parametrize(("kind", "check"), [("crc8-j1850", 0x4B), ("crc8-j1850-zero", 0x37), ("crc8-autosar", 0xDF)])
def test_crcs_give_their_published_check_values(kind, check):
    assert checksum(kind, 0)(b"123456789", 0) == check


def test_sums_and_data_ids():
    assert [checksum(kind, 0x123)(b"\xf0\x1f", 0) for kind in ("xor", "sum")] == [0xEF, 0x0F]
    assert checksum("crc8-j1850", 0, [0x3231])(b"3456789", 0) == 0x4B
    crc = checksum("crc8-autosar", 0, range(100, 116))(b"\x03abcdef", 3)
    assert check_profile2_crc(bytes([crc]) + b"\x03abcdef", 103)


@pytest.mark.parametrize(
    ("log", "frame_id", "kind", "share"),
    [("orion2", 0x36, "orion", 1), ("tesla_s", 0x2C8, "tesla", 0.98), ("tesla_s", 0xE, "crc8-j1850", 0.99)],
)
def test_checksums_are_those_of_real_captures(data, log, frame_id, kind, share):
    lines = data(f"can/{log}_candump.log").read_text().splitlines()
    frames = [bytes.fromhex(line.partition("#")[2]) for line in lines if f" {frame_id:03X}#" in line]
    assert np.mean([checksum(kind, frame_id)(each[:-1], 0) == each[-1] for each in frames]) >= share


GUARDED = CELL + signal("Alive", "16|4@1+", "1,0", "0|14") + signal("Sum", "56|8@1+", "1,0") + "BO_ 257 S: 1 N\n"
GUARDED += 'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 9999;\nBA_ "GenMsgCycleTime" BO_ 256 20;\n'
GUARDS = 'voltage.signal = "U"\n[send.messages]\nS.cycle_s = "0.25 s"\nM.counter = "Alive"\n'
GUARDS += 'M.checksum = { signal = "Sum", kind = "sum" }'


@pytest.mark.parametrize("kind", [None, "frozen-counter", "bad-checksum", "late-message", "missing-message"])
def test_cycle_times_counters_and_each_fault_of_the_link(tmp_path, kind):
    faults = [parse_fault({"kind": kind, "message": "M"} | ({"by": 0.5} if "late" in kind else {}))] if kind else []
    frames, _ = sent(bench_file(tmp_path, GUARDED, GUARDS), report(), 0.99, faults)
    own = [(time_s, frame.data) for time_s, frame in frames if frame.id == 256]
    count = {"late-message": 25, "missing-message": 0}.get(kind, 50)
    assert [time_s for time_s, _ in own] == pytest.approx(0.02 * np.arange(50)[50 - count :])
    assert [data[2] for _, data in own] == [n % 15 * (kind != "frozen-counter") for n in range(count)]
    assert [sum(data[:7]) % 256 == data[7] for _, data in own] == [kind != "bad-checksum"] * count
    assert len(frames) - len(own) == 4


def test_nested_multiplexers_select_their_pages(tmp_path):
    dbc = "BO_ 256 M: 8 N\n" + signal("A M", "0|4@1+", "1,0") + signal("B m2M", "4|4@1+", "1,0")
    dbc += signal("U1 m1", "8|16@1+") + signal("U2 m3", "8|16@1+") + signal("U3 m1", "8|16@1+")
    dbc += "".join(f"SG_MUL_VAL_ 256 {each};\n" for each in ("B A 2-2", "U1 B 1-1", "U2 B 3-5", "U3 A 1-1"))
    frames, _ = sent(bench_file(tmp_path, dbc, 'voltage.signal = "U*"'), report([3.1, 3.2, 3.3]))
    message = cantools.database.load_file(tmp_path / "pack.dbc").messages[0]
    assert [message.decode(frame.data) for _, frame in frames] == [
        pytest.approx(each) for each in ({"A": 1, "U3": 3.3}, {"A": 2, "B": 1, "U1": 3.1}, {"A": 2, "B": 3, "U2": 3.2})
    ]
