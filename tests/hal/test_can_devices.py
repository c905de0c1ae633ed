import random
import shutil
from pathlib import Path

import can
import cantools
import numpy as np
import pytest
from emulators import SMALL_DBC, Battery, can_device, every, needs_pty, on_pty, slcan
from support import ROOT

import hal
from cells import InputError
from hal.links.can import Frame
from hal.registry import bench_options

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples" / "benches"


@pytest.fixture
def example(data, tmp_path):
    """An example bench file, with the DBCs that it names beside it."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    names = {"foxbms_v1.11.0.dbc": "foxbms.dbc", "IVT-S_12082020.dbc": "IVT-S.dbc"}
    for dbc in data("can").glob("*.dbc"):
        shutil.copy(dbc, tmp_path / names.get(dbc.name, dbc.name))
    return lambda name: tmp_path / f"{name}.toml"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_bench_file_is_valid(path):
    kind, options = bench_options(path)
    assert isinstance(options, kind.Options)


@pytest.mark.parametrize("log", ["tesla_s_candump.log", "tesla_s_savvycan.csv"])
def test_the_tesla_log_gives_its_96_cells(cli, data, example, log):
    found = cli("inspect", data(f"can/{log}"), "--bench", example("tesla-model-s"), "--json").json
    assert (found["frames"], found["cells"], found["cells_seen"]) == (12_974, 96, 96)
    assert found["voltage_range_v"] == pytest.approx([4.0009, 4.0091], abs=5e-5)
    assert found["last_voltage_v"] == pytest.approx(384.7, abs=0.05)
    assert found["decoded_current_range_a"] == pytest.approx([-24.1, 9.8])
    replayed = cli(
        "replay",
        data(f"can/{log}"),
        "--bench",
        example("tesla-model-s"),
        "--cell",
        "nca-18650",
        "--parallel",
        74,
        "--json",
    )
    assert replayed.json["faults"] == []
    assert replayed.json["estimators"]["default"]["final_soc"] == pytest.approx([0.84] * 96, abs=0.03)


def test_the_orion_log_gives_47_of_72_cells_and_no_number_for_the_rest(cli, data, example):
    log = hal.read_log(data("can/orion2_candump.log"), bench=example("orion"))
    assert (log.cells, np.isfinite(log.voltage_v).any(axis=0).sum(), np.nanmax(np.abs(log.current_a))) == (72, 47, 0)
    assert (np.nanmin(log.voltage_v), np.nanmax(log.voltage_v)) == pytest.approx((4.0574, 4.0641))
    replayed = cli("replay", log.name, "--bench", example("orion"), "--cell", "nca-18650", "--json").json
    assert replayed["estimators"]["default"]["final_soc"].count(None) == 25


def test_the_volt_log_gives_47_of_96_cells_without_its_bad_readings(data, example):
    log = hal.read_log(data("can/volt_modules_savvycan.csv"), bench=example("chevrolet-volt"))
    assert (log.cells, np.isfinite(log.voltage_v).any(axis=0).sum()) == (96, 47)
    assert np.nanmin(log.voltage_v[:, 3]) > 3.5
    assert np.isnan(log.current_a).all()
    assert any("implausible" in warning for warning in log.warnings)


def encoded(database, name, **values):
    message = database.get_message_by_name(name)
    mux = next((values[signal.name] for signal in message.signals if signal.is_multiplexer), None)
    rest = {signal.name: 0 for signal in message.signals if mux in (signal.multiplexer_ids or [mux])}
    return message.frame_id, message.encode(rest | values)


@needs_pty
@pytest.mark.parametrize(("name", "current_a"), [("foxbms", -12.34), ("foxbms-with-ivt", 5.678)])
def test_frames_encoded_from_the_real_foxbms_dbc_are_read_live(example, tmp_path, name, current_a):
    fox, ivt = (cantools.database.load_file(tmp_path / each) for each in ("foxbms.dbc", "IVT-S.dbc"))
    frames = [encoded(fox, "f_PackValuesP0", Current=-12.34), encoded(ivt, "IVT_Msg_Result_I", IVT_Result_I=5678)]
    for message, signal, size, groups, first in (
        ("f_CellVoltages", "CellVoltage", 4, 6, 3500),
        ("f_CellTemperatures", "CellTemperature", 6, 2, -3),
    ):
        for group in range(groups):
            values = {f"{message}_Mux": group}
            for n in range(size * group, size * (group + 1)):
                values |= {f"{signal}_{n:03}": first + n, f"{signal}_{n:03}_invalidFlag": int(n != 5)}
            frames.append(encoded(fox, message, **values))
    frames.append((0x270, bytes([0, 0xFF] + [0x55] * 6)))  # AFE_CellVoltages, with the same signal names
    with (
        on_pty(every(0.03, lambda: slcan(frames))) as port,
        hal.open_bench(example(name), address=f"slcan:{port}", period_s=0.5) as bench,
    ):
        sample = bench.read()
    assert sample.current_a == pytest.approx(current_a)
    np.testing.assert_allclose(sample.voltage_v, [np.nan if n == 5 else 3.5 + n / 1000 for n in range(18)])
    np.testing.assert_allclose(sample.temperature_c, [np.nan if n == 5 else n - 3 for n in range(8)], atol=1e-9)


@pytest.mark.parametrize(
    ("voltage", "cause"),
    [
        ({"signal": "CellVoltage_*"}, "AFE_CellVoltages, f_CellVoltages. Say which"),
        ({"signal": "CelVoltage_*"}, r"Did you mean 'CellVoltage_\*'"),
        ({"signal": "f_PackValuesP0.Current", "count": 18}, "names only 1"),
        ({"signal": "f_CellTemperatures.CellTemperature_*"}, "cannot be turned into V"),
        ({"valid": {"Flag": 1}}, "unknown signal of f_CellVoltages"),
    ],
)
def test_a_bad_mapping_names_its_cause(example, voltage, cause):
    with pytest.raises(InputError, match=cause):
        hal.open_bench(example("foxbms"), voltage=voltage)


def test_a_dbc_that_is_not_strict_loads(data):
    maps = {"voltage": {"signal": "BattVoltage132", "unit": "V"}}
    assert bench_options("dbc", dbc=data("can/Model3CAN.dbc"), **maps)[1].decoder().collector.series == 1


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.dbc").write_text(SMALL_DBC, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "b.toml").write_text('kind = "dbc"\ndbc = "small.dbc"\nvoltage.signal = "V*"')
    return tmp_path / "b.toml"


@pytest.mark.parametrize("suffix", [".asc", ".blf", ".csv", ".log", ".trc", ".log.gz"])
def test_logs_that_python_can_writes_are_read(small, suffix):
    with can.Logger(path := small.with_name(f"log{suffix}")) as logger:
        for k, data in enumerate(["740E100E00000000", "750EFFFF00000000", "760E"]):
            logger(
                can.Message(
                    timestamp=1.7e9 + k, arbitration_id=256, is_extended_id=False, data=bytes.fromhex(data), channel=0
                )
            )
    log = hal.read_log(path, bench=small)
    np.testing.assert_allclose(log.voltage_v, [[3.7, 3.6], [3.701, np.nan], [3.702, np.nan]])
    assert log.time_s == pytest.approx([0, 1, 2], abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "(1.0) can0 100#740E100E00000000\n(2.0) can0 100#740E100E00000000\n",
        "Time "
        "Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4\n1000000,100,false,0,4,74,0E,10,0E,\n2000000,100,false,0,4,74,0E,10,0E,\n",
    ],
)
def test_a_log_cut_or_fuzzed_anywhere_gives_right_values_or_an_error(small, text):
    path, read, chance = small.with_name("capture"), 0, random.Random(0)
    for end in range(len(text)):
        for tail in (b"", b"\xff" + chance.randbytes(9)):
            path.write_bytes(text[:end].encode() + tail)
            try:
                voltage_v = hal.read_log(path, bench=small).voltage_v
            except InputError:
                continue
            read += 1
            assert np.all(np.isnan(voltage_v) | np.isclose(voltage_v, [3.7, 3.6]))
    assert read > 20


def test_a_log_that_does_not_decode_says_what_it_holds(small):
    Path(path := small.with_name("other.log")).write_text("(1.0) can0 351#00\n")
    with pytest.raises(InputError, match=r"0x351 \(1\).*mapped IDs are 0x100"):
        hal.read_log(path, bench=small)


def test_fuzzed_frames_never_raise_or_give_an_implausible_number(example):
    decoder, chance = bench_options(example("foxbms"))[1].decoder(), random.Random(0)
    for _ in range(3000):
        decoder.feed(
            Frame(
                chance.choice([0x250, 0x260, 0x233]),
                bytes([chance.randrange(60)]) + chance.randbytes(chance.randrange(8)),
            )
        )
        voltage_v = decoder.collector.take(0).voltage_v
        assert np.all(~np.isfinite(voltage_v) | ((voltage_v >= 0.5) & (voltage_v <= 5.5)))
    assert min(decoder.collector.counts[what] for what in ("readings", "invalid", "implausible", "undecodable")) > 0


def test_currents_are_averaged_and_one_outside_its_dbc_range_is_no_number(small):
    dbc = small.with_name("small.dbc")
    dbc.write_text(SMALL_DBC.replace("(0.01,0) [0|0]", "(0.01,0) [-50|50]"), encoding="utf-8")
    small.write_text(small.read_text() + '\ncurrent = { signal = "Amps", positive = "discharge" }')
    amps = ["D007"] * 5 + ["0000"] * 5 + ["FF7F"]
    frames = [f"({k / 100:.2f}) can0 100#740E100E{each}0000\n" for k, each in enumerate(amps)]
    small.with_name("a.log").write_text("".join(frames))
    np.testing.assert_allclose(hal.read_log(small.with_name("a.log"), bench=small).current_a, [10, np.nan])


def test_the_record_of_a_log_with_no_current_can_be_replayed(cli, data, example):
    shared = ["--cell", "nca-18650", "--json"]
    first = cli(
        "replay", data("can/volt_modules_savvycan.csv"), "--bench", example("chevrolet-volt"), "--out", "a", *shared
    )
    again = cli("replay", "a/samples.csv", *shared)
    assert again.json["samples"] == first.json["samples"]


@needs_pty
@pytest.mark.parametrize("series", [1, 2])
def test_a_can_device_with_more_cells_than_series_has_unwatched_cells(small, series):
    with on_pty(can_device(Battery([0.5, 0.5]))) as port:
        keys = {"address": f"slcan:{port}", "series": series, "voltage": {"signal": "V*"}}
        with hal.open_bench(small, **keys) as bench:
            assert [bench.read().unwatched_cells for _ in range(5)][-1] == (series == 1)


def segmented(folder, names):
    """Each signal is in a frame of its own, with its flag. The nth in `names` reads 3 V + n mV."""
    dbc, log = ['VERSION ""', "BS_:", "BU_: A"], []
    for n, name in reversed(list(enumerate(names))):
        dbc += [f"BO_ {n + 1} M{n}: 3 A", f' SG_ V_{name} : 0|16@1+ (0.001,0) [0|0] "V" A']
        dbc += [f' SG_ Ok_{name} : 16|1@1+ (1,0) [0|1] "" A']
        log += [f"can0 {n + 1:03X}#{(3000 + n).to_bytes(2, 'little').hex()}01\n"]
    (folder / "a.dbc").write_text("\n".join(dbc) + "\n")
    (folder / "a.log").write_text("".join(f"({k / 1000:.3f}) {line}" for k, line in enumerate(log * 40)))
    keys = 'signal = "V_S*_C*", valid = { "Ok_S*_C*" = 1 }'
    (folder / "b.toml").write_text(f'kind = "dbc"\ndbc = "a.dbc"\nvoltage = {{ {keys} }}')
    return hal.read_log(folder / "a.log", bench=folder / "b.toml").voltage_v[0]


def test_two_stars_give_the_cells_segment_by_segment(tmp_path):
    names = [f"S{segment}_C{cell:02d}" for segment in (9, 10, 11) for cell in range(1, 4 + segment % 2)]
    assert segmented(tmp_path, names) == pytest.approx(3 + np.arange(11) / 1000)
    with pytest.raises(InputError, match=r"no signal is named like V_S2_C\*"):
        segmented(tmp_path, ["S1_C1", "S3_C1"])
