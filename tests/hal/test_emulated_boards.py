"""The emulated boards against captured bytes, our own readers, and bad requests."""

import json
import math
import os
import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from board_rig import CELL, PROTOCOLS, emulated, pack_info, pack_report, with_modbus_crc
from emulators import needs_pty, wait_for
from support import ROOT

import hal
from cells import InputError
from hal.devices import daly, jbd
from hal.devices.board_fields import UnknownValueError
from hal.devices.jk import bench as jk_bench
from hal.devices.jk import uart
from hal.emulation import boards
from hal.emulation.bench_file import derived_bench_file
from hal.emulation.board_state import BoardState
from hal.links.listening import PtyLink, is_real_port
from hal.links.serial import SerialLink
from hal.registry import bench_options
from hal.sim.faults import parse_fault

pytestmark = [pytest.mark.slow, needs_pty]

READS = {  # the request for the current, as other people's clients send it
    "jbd": bytes.fromhex("DD A5 03 00 FF FD 77"),
    "daly": bytes.fromhex("A5 40 90 08 0000000000000000 7D"),
    "jk": bytes.fromhex("4E57 0013 00000000 06 02 00 00 00000000 68 00000128"),
    "jk-pb": bytes.fromhex("01 10 1620 0001 02 0000 D6F1"),
}
BENCHES = {"jbd": ("jbd", {}), "daly": ("daly", {}), "jk": ("jk", {}), "jk-pb": ("jk", {"protocol": "pb"})}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(jk_bench._Jk, "_gap_s", 0.0)


@cache
def default_options(device):
    return bench_options(device)[1]


class Board:
    """With no link."""

    def __init__(self, kind, report=None):
        report, options = report or pack_report(), default_options(BENCHES[kind][0])
        self.state = BoardState(options, pack_info(report), CELL)
        self.state.update(report)
        self.protocol = PROTOCOLS[kind](self.state, options)

    def __call__(self, received):
        return b"".join(frame for each in self.protocol.requests(received) for frame in self.protocol.answer(each))


def read_back(kind, report, **keys):
    device, fixed = BENCHES[kind]
    with emulated(device, report, **fixed | keys) as board, hal.open_bench(board.bench_value, period_s=0.01) as bench:
        return bench.read(), list(board.warnings)


def ask(link, request, size):
    link.write(request)
    reply = bytearray()
    wait_for(lambda: reply.extend(link.read()) or len(reply) >= size)
    return bytes(reply)


def test_jbd_sends_the_captured_bytes():
    cells_v = [3.909, 3.901, 3.895, 3.901]
    board = Board("jbd", pack_report(cells_v, [22.4, 22.3, 21.7], voltage_v=15.6, soc=0.996, capacity_ah=5))
    assert board(bytes.fromhex("DDA50400FFFC77")) == bytes.fromhex("DD0400080F450F3D0F370F3DFEC677")
    captured, sent = (
        bytes.fromhex("DD03001D0618000001F201F400002C7C00000000000080640304030B8B0B8A0B84FA8D77"),
        board(READS["jbd"]),
    )
    differing = {at for at, (ours, theirs) in enumerate(zip(sent, captured, strict=True)) if ours != theirs}
    assert differing <= {14, 15, 22, 33, 34}  # the date, the version, and so the checksum
    assert Board("jbd", pack_report(current_a=2.87))(READS["jbd"])[6:8] == b"\xfe\xe1"


def test_jbds_balancing_protections_settings_and_refusals():
    board = Board("jbd", pack_report([3.3] * 20, bleeding=[1, 10, 17], trips=("under-voltage", "lost-link")))
    assert board(READS["jbd"])[16:22].hex() == "020100010802"
    registers = {0x05: b"BMS-EMULATOR".hex(), 0x24: "1068", 0x28: "03e8", 0x29: "f830", 0x1A: "0aab", 0x2F: "0014"}
    registers[0xAA] = "0000" * 4 + "0001" + "0000" * 6
    assert {register: board(jbd.request(register))[4:-3].hex() for register in registers} == registers
    assert board(bytes.fromhex("DD5A00025678FF3077")).hex() == "dd000000000077"
    assert board(jbd.request(0x77)).hex() == "dd778000ff8077"
    assert board(jbd.frame(jbd.WRITE, 0x24, b"\x10\x00")).hex() == "dd248000ff8077"


def test_daly_sends_the_captured_bytes():
    cells_v = [3.326] + [3.327] * 13 + [3.328, 3.327]
    board = Board("daly", pack_report(cells_v, [15], voltage_v=52.8, current_a=6.3, soc=0.956, bleeding=[1, 10]))
    assert board(READS["daly"] + b"\n") == bytes.fromhex("A5 01 90 08 02 10 00 00 75 6F 03 BC F3")
    assert board(daly.request(0x80, 0x91))[:10] == bytes.fromhex("A5 01 91 08 0D 00 0F 0C FE 01")  # the rest is stale
    assert board(daly.request(0x20, 0x96)) == bytes.fromhex("A5 01 96 08 01 37 00 00 00 00 00 00 7C")
    assert board(daly.frame(0x40, 0x97, b"\xaa" * 8))[4:12].hex() == "0102000000000000"
    assert (len(board(daly.request(0x40, 0x57))), board(daly.request(0x40, 0x50))[4:12].hex()) == (
        65,
        "000007d000000dac",
    )
    assert board(daly.request(0x41, 0x90) + daly.request(0x40, 0x21)) == b""


def test_jk_sends_the_captured_bytes(data):
    for capture in json.loads(data("serial/jk.json").read_text())["frames"][:4]:
        right, captured = capture["decoded"], bytes.fromhex(capture["hex"])
        report = pack_report(
            np.divide(right["cells_mv"], 1000),
            right["temperatures_c"],
            voltage_v=right["voltage_v"],
            current_a=-right["current_a_charge_positive"],
            soc=right["remaining_ah"] / 220 if "remaining_ah" in right else right["soc_percent"] / 100,
            capacity_ah=right.get("capacity_ah", 220),
            hottest_c=right["mosfet_c"],
        )
        sent = Board(capture["protocol"].removesuffix("-uart"), report)(bytes.fromhex(capture["request"]))
        assert len(sent) == len(captured)
        if capture["protocol"] == "jk-uart":
            cells_end = 13 + 3 * len(right["cells_mv"])
            same = [(0, cells_end + 20), (cells_end + 27, cells_end + 34), (-11, -2)]
            assert [sent[at] for at in range(cells_end + 36, cells_end + 81, 3)] == list(range(0x8E, 0x9D))
        else:
            same = [(0, 5), (6, 74), (144, 146), (150, 154), (158, 170), (173, 182), (198, 200), (254, 260), (300, 308)]
        assert [sent[first:end].hex() for first, end in same] == [captured[first:end].hex() for first, end in same]


def test_jks_single_tags_settings_and_identity():
    board = Board("jk", pack_report(temperature_c=[-12, 0]))
    assert [board(uart.frame(3, 3, 0, bytes([tag])))[11:-9].hex() for tag in (0x81, 0x82, 0x90, 0xA7, 0x88)] == [
        *("810070", "820000", "901068", "a7ffec", "")
    ]
    assert board(uart.frame(2, 3, 0, b"\x90\x10\x00")) == board(board(READS["jk"])) == b""  # a setting, and an echo
    board = Board("jk-pb")
    settings = board(bytes.fromhex("01 10 161E 0001 02 0000 D22F"))
    assert np.frombuffer(settings[6:134], "<i4")[[1, 3, 11, 14, 23, 27, 31]].tolist() == [
        2500,
        4200,
        10_000,
        20_000,
        0,
        4,
        2000,
    ]
    assert board(bytes.fromhex("01 10 161C 0001 02 0000 D3CD"))[:18] == b"\x55\xaa\xeb\x90\x03\x00BMS-EMULATOR"
    assert board(with_modbus_crc(bytes.fromhex("01 03 1200 007E"))) == with_modbus_crc(b"\x01\x83\x03")
    assert board(with_modbus_crc(bytes.fromhex("02 03 1200 0001"))) == b""


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        *((kind, {}) for kind in BENCHES),
        *((kind, {"ignore_cells": [2, 9], "ignore_sensors": [1]}) for kind in ("jbd", "daly", "jk-pb")),
        ("jbd", {"current_unit_a": "100 mA"}),
        ("daly", {"board": 5, "positive": "charge", "current_unit_a": "10 mA"}),
        ("daly", {"host": 0x43, "reversed": True}),
        ("jk", {"board": 9, "current_unit_a": "10 mA"}),
        ("jk", {"protocol": "uart", "current_unit_a": "100 mA"}),
    ],
)
def test_the_file_that_makes_a_board_reads_it(kind, keys):
    cells_v, heat_c = np.arange(3.2, 3.265, 0.01), [20, 21, 48, 22, -9, 23, 24]
    report = pack_report(cells_v, heat_c, current_a=-45.6, soc=0.37, charge_limit_a=0, trips=("over-voltage",))
    sample, warnings = read_back(kind, report, **keys)
    assert sample.voltage_v == pytest.approx(cells_v)
    assert (sample.current_a, sample.board_soc, *sample.temperature_c[:2], warnings) == (-45.6, 0.37, -9, 48, [])
    assert (sample.charge_allowed, sample.discharge_allowed, sample.unwatched_cells) == (False, True, False)
    assert ("cell over-voltage" in " ".join(sample.notes)) == (kind != "daly")


def test_a_large_jbd_pack_flags_the_coarser_unit():
    sample, warnings = read_back("jbd", pack_report(current_a=500, capacity_ah=840))
    assert (sample.current_a, sample.notes, warnings) == (500, (), [])


@pytest.mark.parametrize("kind", BENCHES)
def test_what_is_unknown_or_out_of_range_never_arrives_as_a_plausible_number(kind):
    sample, warnings = read_back(kind, pack_report([3.3, -math.inf, math.inf, math.nan], [30, math.nan]))
    assert (sample.voltage_v.tolist(), warnings) == ([3.3, -math.inf, math.inf, -math.inf], [])
    assert [each for each in sample.temperature_c if math.isfinite(each)] == [30]
    for unknown in ("current_a", "soc"):
        with pytest.raises(UnknownValueError):
            Board(kind, pack_report(**{unknown: math.nan}))(READS[kind])


def test_one_failed_sensor_among_many_shows_and_does_not_hide_the_hottest():
    state = Board("jbd", pack_report(temperature_c=[20, 21, 22, math.nan, 70, 5])).state
    np.testing.assert_equal(
        [state.sockets_c(count) for count in (1, 2, 4)], [[70], [math.nan, 70], [5, 70, 22, math.nan]]
    )


@pytest.mark.parametrize(("kind", "current_a"), [("jbd", math.inf), ("daly", 3553.5), ("jk", math.inf)])
def test_a_current_that_does_not_fit_saturates_with_one_warning(kind, current_a):
    sample, warnings = read_back(kind, pack_report(current_a=5000))
    assert (sample.current_a, ["field current" in each for each in warnings]) == (current_a, [True])


@pytest.mark.parametrize("kind", READS)
def test_garbage_and_split_requests_cost_no_reply(kind):
    board, request, chance = Board(kind), READS[kind], random.Random(0)
    right = board(request)
    for _ in range(200):
        stream = chance.randbytes(chance.randrange(40)) + request[: chance.randrange(len(request) - 1)] + request
        cuts = [0, *sorted(chance.choices(range(len(stream)), k=3)), len(stream)]
        assert b"".join(board(stream[first:end]) for first, end in pairwise(cuts)) == right
    assert board(request[:-2] + bytes([request[-2] ^ 1, request[-1]])) == b""


def test_no_request_with_a_good_checksum_raises_whatever_the_pack_reads():
    chance, odd, answered = random.Random(0), [3.3, 3.3, -1e12, 1e12, math.inf, -math.inf, math.nan], Counter()
    for _ in range(400):
        volts, heat_c, *values = chance.choices(odd, k=3), chance.choices(odd, k=5), *np.array(chance.choices(odd, k=3))
        report = pack_report(volts, heat_c, **dict(zip(("current_a", "soc", "capacity"), values, strict=True)))
        byte, data = chance.randrange(256), chance.randbytes(chance.randrange(5))
        register = chance.choice([0x1000, 0x1200, 0x1400, 0x1600]) + byte
        modbus = bytes([1, function := chance.choice([3, 3, 6, 16]), *register.to_bytes(2), 0, chance.randrange(9)])
        requests = {
            "jbd": jbd.frame(chance.choice([jbd.READ, jbd.WRITE]), byte, data),
            "daly": daly.frame(0x40, chance.choice([byte, 0x90 + byte % 9]), data),
            "jk": uart.frame(chance.randrange(8), 3, 0, bytes([byte]) + data),
            "jk-pb": with_modbus_crc(modbus + (bytes([len(data)]) + data) * (function == 16)),
        }
        for kind, request in requests.items():
            for each in (request, READS[kind]):
                try:
                    answered[kind] += bool(Board(kind, report)(each))
                except UnknownValueError:
                    answered["withheld"] += 1
    assert min(answered.values()) > 100


@pytest.mark.parametrize(
    ("kind", "off", "on", "acknowledgement"),
    [
        ("jbd", bytes.fromhex("DD5AE1020001FF1C77"), bytes.fromhex("DD5AE1020000FF1D77"), "dde100"),
        ("daly", daly.frame(0x40, 0xDA, b"\0"), daly.frame(0x40, 0xDA, b"\1"), "a501da0800"),
        ("jk", uart.frame(2, 2, 2, b"\xab\0"), uart.frame(2, 2, 2, b"\xab\1"), "4e57001300000000020001ab"),
        ("jk-pb", *(with_modbus_crc(bytes.fromhex(f"01101070000204 0000000{n}")) for n in (0, 1)), "011010700002"),
    ],
)
def test_a_charge_switch_that_a_client_turns_off_stops_a_charge_but_no_discharge(kind, off, on, acknowledgement):
    board = Board(kind)

    def closed_at(current_a):
        board.state.update(pack_report(current_a=current_a))
        return board.state.close_contactor

    assert closed_at(-1) is None
    assert board(off).hex().startswith(acknowledgement)
    assert ([closed_at(each) for each in (1, -1, 0)], board.state.switches[:2]) == ([True, False, False], (False, True))
    assert (bool(board(on)), closed_at(-1), board.state.switches[:2]) == (True, True, (True, True))


@pytest.mark.parametrize(
    ("kind", "message", "at"),
    [("jbd", "0x03", [-2]), ("daly", "90", [-1]), ("jk", None, [-1]), ("jk-pb", "0x1620", [-9, -1])],
)
def test_faults_of_the_link(kind, message, at):
    request, right = READS[kind], Board(kind)(READS[kind])

    def fault(name, **keys):
        board.require_fit(made := parse_fault({"kind": name, "message": message, **keys}))
        board.publish(pack_report(), [made])

    with emulated(BENCHES[kind][0]) as board, closing(SerialLink(board.address, 9600)) as link:
        fault("bad-checksum")
        spoiled = ask(link, request, len(right))
        assert [index for index in range(-len(right), 0) if spoiled[index] != right[index]] == at
        fault("missing-message")
        link.write(request)
        wait_for(lambda: board.figures()["withheld"])
        fault("late-message", by="200 ms")
        start_s = time.monotonic()
        assert ask(link, request, len(right)) == right
        assert time.monotonic() - start_s >= 0.2
    figures = board.figures()
    assert [figures[key] for key in ("received", "sent", "withheld", "lost")] == [3, 2, 1, 0]
    assert 0 <= figures["late_p99_ms"] == figures["late_max_ms"]


def test_a_fault_spares_other_commands_and_only_daly_has_a_counter():
    frozen, request = parse_fault({"kind": "frozen-counter"}), daly.request(0x40, 0x93)
    missing = parse_fault({"kind": "missing-message", "message": "0x95"})
    with emulated("daly", faults=[missing]) as board, closing(SerialLink(board.address, 9600)) as link:
        board.require_fit(frozen)
        lives = [ask(link, request, 13)[7] for _ in range(2)]
        board.publish(pack_report(), [frozen])
        replies = [ask(link, request, 13) for _ in range(2)]
    assert (lives + [each[7] for each in replies], sum(replies[0][:12]) % 256) == ([1, 2, 2, 2], replies[0][12])
    for device, keys, fault, words in (
        ("jbd", {}, {"kind": "frozen-counter"}, "no alive counter"),
        ("daly", {}, {"kind": "frozen-counter", "message": "0x90"}, "only in 0x93"),
        ("jbd", {}, {"kind": "bad-checksum", "message": "Cells"}, "commands: 0x03, 0x04"),
        ("jk", {"protocol": "uart"}, {"kind": "bad-checksum", "message": "0x1620"}, "no message '0x1620'"),
    ):
        with pytest.raises(InputError, match=words):
            boards.board_emulator(bench_options(device, **keys)[1]).require_fit(parse_fault(fault))


def test_a_board_is_silent_before_its_first_report_and_once_that_is_old():
    board = boards.board_emulator(bench_options("jbd")[1])
    board.open(hal.BenchInfo("sim", 4, sensors=1), CELL)
    with closing(board), closing(SerialLink(board.address, 9600)) as link:
        link.write(READS["jbd"])
        wait_for(lambda: board.figures()["received"])
        board.publish(pack_report(), [])
        board._published_s -= 3.1
        link.write(READS["jbd"])
        wait_for(lambda: board.figures()["lost"])
        assert (link.read(), board.figures()["sent"], board.dut_status().close_contactor) == (b"", 0, None)


@pytest.mark.parametrize(
    ("device", "series", "keys", "words"),
    [
        ("jbd", 33, {}, "up to 32 cell inputs"),
        ("daly", 48, {"ignore_cells": [1]}, "needs 49"),
        ("jk", 33, {}, "up to 32 cell inputs"),
        ("jk", 4, {"ignore_sensors": [3]}, "up to 2 temperatures"),
        ("jk", 4, {"protocol": "uart", "board": 2}, "no board numbers"),
        ("jbd", 4, {"series": 8}, "the pack has 4"),
        ("jbd", 4, {"ignore_cells": [7, 8]}, "series = 6"),
    ],
)
def test_a_pack_that_the_board_cannot_carry_is_refused(device, series, keys, words):
    with pytest.raises(InputError, match=words), emulated(device, pack_report([3.3] * series), **keys):
        pass


def test_only_a_pty_and_loopback_are_not_real(tmp_path):
    with closing(PtyLink()) as pty:
        (tmp_path / "usb").symlink_to(pty.name)
        harmless = [None, pty.name, str(tmp_path / "usb"), "socket://", "socket://localhost:1", "socket://127.0.0.2:1"]
        assert not any(map(is_real_port, harmless))
    real = ["/dev/ttyS0", "COM3", "/dev/pts/../ttyS0", "socket://0.0.0.0:1", "socket://127.example:1", "socket://["]
    assert all(map(is_real_port, real))
    options = bench_options(ROOT / "examples" / "benches" / "jbd.toml")[1]
    assert [boards.board_emulator(options, port).real for port in (None, "socket://")] == [True, False]


def test_a_reader_still_needs_its_address():
    with pytest.raises(InputError, match="the key address is missing"):
        hal.open_bench("jbd")


def test_another_process_reads_the_bench_value_and_its_file_is_removed():
    with emulated("jbd") as board:
        assert board.bench_value == f"jbd:{board.address}"
    load = {"model": "rigol-dl3000", "address": "./no-such-load"}
    with emulated("daly", pack_report(current_a=7), port="socket://", board=2, reversed=True, load=load) as board:
        code = (
            "import hal, sys\nwith hal.open_bench(sys.argv[1], period_s=0.01) as bench: print(bench.read().current_a)"
        )
        assert (
            subprocess.check_output([sys.executable, "-P", "-c", code, board.bench_value], timeout=120).strip()
            == b"7.0"
        )
    assert not Path(board.bench_value).parent.exists()


def test_a_derived_file_still_finds_the_files_that_the_original_named(tmp_path):
    (tmp_path / "bench.toml").write_text('kind = "dbc"\naddress = "can0"\ndbc = "pack.dbc"\n[voltage]\nsignal = "V*"')
    with derived_bench_file(bench_options(tmp_path / "bench.toml")[1], address="virtual:a") as path:
        options = bench_options(path)[1]
    assert (options.dbc, options.address, options.voltage.signal) == ((tmp_path / "pack.dbc",), "virtual:a", ("V*",))


def test_a_serial_port_gets_the_files_baud_rate_and_its_loss_is_an_error():
    import termios

    def fails():
        try:
            board.publish(pack_report(), [])
        except hal.BenchError as error:
            return "failed" in str(error)

    cable = PtyLink()
    with emulated(f"jbd:{cable.name}", baud=19_200) as board:
        assert ask(cable, READS["jbd"], 32) == Board("jbd")(READS["jbd"])
        near = os.open(cable.name, os.O_RDONLY | os.O_NOCTTY)
        assert termios.tcgetattr(near)[4] == termios.B19200
        os.close(near)
        cable.close()
        wait_for(fails)
