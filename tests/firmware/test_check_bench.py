"""`bms check-bench` on the reference firmware and on broken copies, in simulated time, and on `bms serve`."""

import signal
from contextlib import ExitStack

import pytest
from emulators import needs_pty, served
from firmware_rig import THREE_CELLS, NativeBench, build_native
from support import ROOT, linear_cell

import hal
from bms.runtime.bench_check import link, probe
from bms.runtime.bench_check.armed import ARMED
from bms.runtime.bench_check.check import POINTS, check_bench

pytestmark = pytest.mark.slow
NEED_ARMING = [point.name for point in ARMED]
ARM = ["--cell", "nca-18650", "--arm"]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return build_native(tmp_path_factory.mktemp("sound"))


@pytest.fixture
def attach(monkeypatch, tmp_path, sound):
    """Puts the firmware, with any changes, behind every port and bus."""
    with ExitStack() as stack:

        def attached(*changes, on="serial", ocv_v=(3.7,), **faults):
            program = build_native(tmp_path, changes) if changes else sound
            bench = stack.enter_context(NativeBench(program, on, ocv_v))
            vars(bench).update(faults)
            monkeypatch.setattr(link, "CanLink" if on == "can" else "SerialLink", lambda *address: bench)
            monkeypatch.setattr(probe, "time", bench)
            return bench

        yield attached


def check(cli, *flags, on="serial"):
    finished = cli("check-bench", "--bench", f"{on}:native:0", "--json", *flags)
    assert finished.out, finished.err
    return finished.status, finished.json


def named(report, verdict):
    return [point["name"] for point in report["points"] if point["verdict"] == verdict]


@pytest.mark.parametrize("on", ["serial", "can"])
def test_the_reference_firmware_passes_every_point_at_a_tenth_of_c(cli, attach, on):
    bench = attach(*THREE_CELLS, on=on, ocv_v=(3.6, 3.8, 3.7))
    status, report = check(cli, *ARM, on=on)
    assert (status, report["complete"], named(report, "pass")) == (0, True, [point.name for point in POINTS])
    assert max(abs(set_a) for _, _, set_a, _ in bench.outputs) == pytest.approx(0.3, abs=0.001)
    assert bench.is_safe


@pytest.mark.parametrize("on", ["serial", "can"])
def test_unarmed_it_commands_nothing_even_to_firmware_that_obeys_any_packet(cli, attach, on):
    gullible = [
        ("return get_u16(packet->bytes + 4) == packet->size / PAGE &&", "return true ||"),
        ("if (ahead == 0 || ahead > 32767)", "if (false)"),
        ("if (packet->kind == KIND_COMMAND)", "if (packet->kind != KIND_REQUEST)"),
        ("return is_in_range(command);", "return true;"),
    ]
    bench = attach(*gullible, on=on)
    status, report = check(cli, *ARM, on=on)  # a failed point keeps it unarmed too
    assert (status, named(report, "not checked"), bench.outputs) == (1, NEED_ARMING, {(False, False, 0.0, "0")})
    assert {"corrupt-packets", "old-commands"} <= set(named(report, "fail"))
    assert on == "serial" or all(0x600 <= frame.id < 0x610 for frame in bench.written)


def test_unarmed_it_says_what_was_not_checked(cli, attach):
    bench = attach()
    finished = cli("check-bench", "--bench", "serial:native")
    assert (finished.status, bench.outputs) == (0, {(False, False, 0.0, "0")})
    assert [line.split()[2] for line in finished.out.splitlines() if "needs --arm" in line] == NEED_ARMING
    assert "15 points passed, 0 failed and 13 were not checked" in finished.out
    assert check_bench("serial:native").complete is False


BROKEN = [
    ("hello", "PROTOCOL_VERSION = 1", "PROTOCOL_VERSION = 2"),
    ("watchdog-time", "packet_put_u16(&packet, WATCHDOG_MS)", "packet_put_u16(&packet, 0)"),
    ("readings", "{VOLTS_PER_COUNT, 0.0f, 1023}", "{1000 * VOLTS_PER_COUNT, 0.0f, 1023}"),
    ("acknowledgement", "setpoint->max_charge_a >= 0.0f", "setpoint->max_charge_a < FLT_MAX"),
    ("hello-numbers", "packet_put_u16(&packet, bench->next_sample);", "packet_put_u16(&packet, 0);"),
    (
        "corrupt-packets",
        "get_u32(packet->bytes) == crc_of(packet)",
        "get_u16(packet->bytes) == (uint16_t)crc_of(packet)",
    ),
    ("unknown-packets", "if (packet->kind == KIND_COMMAND)", "if (packet->kind != KIND_REQUEST)"),
    ("old-commands", "ahead > 32767", "ahead > 32768"),
    ("idle-watchdog", "if (bench->latest.contactor != CONTACTOR_OPEN)", "if (true)"),
    ("command-numbers", "ahead > 32767", "ahead > 32767 || sequence < bench->last_command"),
    ("sequence", "packet_put_u32(&packet, PERIOD_US)", "packet_put_u32(&packet, PERIOD_US * 5 / 4)"),
    ("bad-values", "setpoint->value >= -FLT_MAX && setpoint->value <= FLT_MAX", "!(setpoint->value > FLT_MAX)"),
    ("bad-values", "setpoint->max_discharge_a >= 0.0f", "!(setpoint->max_discharge_a < 0.0f)"),
    ("bad-values", "setpoint->max_cell_voltage_v > 0.0f", "!(setpoint->max_cell_voltage_v <= 0.0f)"),
    ("contactor", "command->contactor == CONTACTOR_CLOSED && bench->precharged", "bench->precharged"),
    ("charge", "wanted_a = setpoint->value;", "wanted_a = larger(setpoint->value, 0.0f);"),
    ("current-bounds", "smaller(setpoint->max_charge_a, charge_room_a)", "charge_room_a"),
    ("voltage-bound", "smaller(setpoint->max_charge_a, charge_room_a)", "setpoint->max_charge_a"),
    ("power-mode", "setpoint->value / voltages->pack_v", "setpoint->value"),
    ("voltage-mode", "towards(setpoint->value, voltages->highest_v, last_a)", "setpoint->value"),
    ("stop", "setpoint->mode == MODE_OFF ||", "(setpoint->mode == MODE_OFF && setpoint->value == 0) ||"),
    ("balancing", "has_balancing && BLEED_OHM > 0.0f", "false"),
    ("watchdog", "{\n    check_watchdog(bench);\n", "{\n"),
    ("watchdog", "< WATCHDOG_MS * 1000UL", "< WATCHDOG_MS * 1500UL"),
    ("watchdog", "< WATCHDOG_MS * 1000UL", "< WATCHDOG_MS * 500UL"),
    ("watchdog", "memset(&bench->latest, 0, sizeof bench->latest);", ""),
    ("heartbeats", "        send_hello(bench);", "send_hello(bench), bench->heartbeat_us = board_time_us();"),
    ("heartbeats", "ahead == 0 || ", ""),
    ("watchdog-latch", "if (bench->awaiting_open)", "if (false)"),
]


@pytest.mark.parametrize(("point", "old", "new"), BROKEN, ids=[each[0] for each in BROKEN])
def test_a_fault_in_the_firmware_fails_its_own_point(cli, attach, point, old, new):
    bench = attach((old, new))
    status, report = check(cli, *ARM)
    assert (status, named(report, "fail"), bench.is_safe, report["reason"]) == (1, [point], True, "")
    assert all(bool(each["advice"]) == (each["name"] == point) for each in report["points"])


@pytest.mark.parametrize(
    ("point", "faults", "seen"),
    [
        ("clock", {"clock_rate": 1.05}, "5.0% fast"),
        ("safe-start", {"feedback": True}, "says closed"),
        ("contactor", {"feedback": False}, "said open"),
        ("discharge", {"sensor_gain": -1}, "-0.298 A was measured"),
        ("discharge", {"sensor_gain": -1, "stage_gain": -1}, "the true current is the other way"),
        ("discharge", {"stage_gain": 1.3}, "0.391 A was measured"),
        ("discharge", {"stage_gain": 5}, "no more than 0.3 A had been asked for"),
    ],
)
def test_a_fault_in_the_hardware_fails_its_own_point(cli, attach, point, faults, seen):
    bench = attach(**faults)
    status, report = check(cli, *ARM)
    assert (status, named(report, "fail"), bench.is_safe) == (1, [point], True)
    assert any(seen in each["seen"] for each in report["points"])


@pytest.mark.parametrize(
    ("state", "left_out", "never"),
    [
        ({"ocv_v": [4.15]}, ["charge", "voltage-bound"], -1),
        ({"temperature_c": -5}, ["charge", "voltage-bound"], -1),
        ({"ocv_v": [2.55]}, ["discharge", "balancing"], 1),
    ],
)
def test_a_current_that_the_cells_cannot_take_is_not_checked(cli, attach, state, left_out, never):
    bench = attach(**state)
    status, report = check(cli, *ARM)
    assert (status, report["complete"], named(report, "not checked")) == (0, False, left_out)
    assert all(never * set_a <= 0 for _, _, set_a, _ in bench.outputs)


def test_a_calibration_without_the_currents_offset_fails_that_point_and_shows_a_current(cli, attach):
    attach(("{VOLTS_PER_COUNT, -2.5f, 1023}", "{VOLTS_PER_COUNT, 0.0f, 1023}"))
    assert named(check(cli)[1], "fail") == ["calibration", "safe-start"]


def test_a_small_load_is_tried_within_its_limit_and_a_missing_supply_is_not_checked(cli, attach):
    attach(("LOAD_MAX_A 2.0f", "LOAD_MAX_A 0.2f"), ("SUPPLY_MAX_A 2.0f", "SUPPLY_MAX_A 0.0f"))
    status, report = check(cli, *ARM)
    assert (status, named(report, "not checked")) == (0, ["charge", "voltage-bound"])


def once_current_flows(bench, act):
    def each_step():
        if bench.current_a:
            bench.each_step, bench.acted_s = lambda: None, bench.time_s
            act()

    bench.each_step = each_step


@pytest.mark.parametrize("hazard", [{"temperature_c": 70}, {"ocv_v": [2.42]}, {"ocv_v": [4.4]}, {"temperature_c": -50}])
def test_a_reading_beyond_a_limit_ends_it_at_that_sample(cli, attach, hazard):
    bench = attach()
    once_current_flows(bench, lambda: vars(bench).update(hazard))
    status, report = check(cli, *ARM)
    assert (status, report["status"], named(report, "fail"), bench.is_safe) == (1, "tripped", ["discharge"], True)
    assert bench.time_s - bench.acted_s < 0.5


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_bench_safe_and_the_rest_not_checked(cli, attach, number):
    bench = attach()
    once_current_flows(bench, lambda: signal.raise_signal(number))
    status, report = check(cli, *ARM)
    assert (status, named(report, "not checked"), bench.is_safe) == (130, NEED_ARMING[2:], True)
    assert bench.time_s - bench.acted_s < 0.5


def test_a_link_that_fails_under_load_is_no_fault_of_the_firmware_and_is_a_warning(cli, attach):
    def unplugged(*data):
        raise hal.BenchError("the link on native failed: it is unplugged.")

    bench = attach()
    once_current_flows(bench, lambda: vars(bench).update(read=unplugged, write=unplugged))
    status, report = check(cli, *ARM)
    assert (status, named(report, "fail"), named(report, "not checked")) == (3, [], NEED_ARMING[2:])
    assert "unplugged. The bench was told to stop, and its samples do not show that it has" in report["reason"]


def test_a_contactor_that_welds_is_reported_as_still_on(cli, attach):
    bench = attach()
    once_current_flows(bench, lambda: vars(bench).update(feedback=True))
    status, report = check(cli, *ARM)
    assert (status, named(report, "fail"), "Check it now" in report["reason"]) == (1, ["stop"], True)


def test_a_stall_of_this_computer_is_not_blamed_on_the_bench(cli, attach):
    bench = attach()
    once_current_flows(bench, lambda: bench.run(2.5))
    status, report = check(cli, *ARM)
    assert (status, report["complete"]) == (0, True)


@pytest.mark.parametrize(
    ("point", "old", "new"),
    [
        ("hello", "packet->bytes[PAGE] == REQUEST_HELLO", "false"),
        ("samples", "    put_counts(&packet, 1 + CELLS, CHANNELS);", ""),
    ],
)
def test_a_bench_that_says_nothing_of_use_has_failed(cli, attach, point, old, new):
    attach((old, new))
    status, report = check(cli)
    assert (status, named(report, "fail"), report["points"][-1]["verdict"]) == (3, [point], "not checked")


@pytest.mark.parametrize(
    ("changes", "state", "flags", "sentence"),
    [
        ([], {}, ["--arm"], "name them (--cell)"),
        ([], {}, ["--arm", "--cell", "lfp:280Ah"], "were only inferred"),
        ([], {"ocv_v": [4.0]}, ["--arm", "--cell", "lfp-26650"], "at rest, protection tripped on over-voltage"),
        ([], {}, [*ARM, "--set", "arming.max_period_s=0.05"], "Protection needs a period"),
        ([], {}, [*ARM, "--set", "bench.series=4"], "series is 1, not 4"),
        ([("SENSORS 1 ", "SENSORS 0 "), ("{VOLTS_PER_COUNT * 100.0f, -50.0f, 1023},", "")], {}, ARM, "no temperature"),
    ],
)
def test_arming_is_refused_as_for_a_run(cli, attach, changes, state, flags, sentence):
    bench = attach(*changes, **state)
    finished = cli("check-bench", "--bench", "serial:native", *flags)
    assert (finished.status, sentence in finished.err) == (2, True), finished.err
    assert bench.outputs <= {(False, False, 0.0, "0")}


@pytest.mark.parametrize("bench", ["sim", "jbd:nowhere", ROOT / "examples" / "benches" / "daly.toml"])
def test_another_kind_of_bench_is_refused_before_it_is_opened(cli, bench):
    finished = cli("check-bench", "--bench", bench)
    assert (finished.status, "does not speak our own protocol" in finished.err) == (2, True)


@needs_pty
def test_a_bench_in_lock_step_is_told_so():
    with served("serial", linear_cell(), lockstep=True) as (address, _):
        report = check_bench(address)
    assert (report.status, "lock step" in report.points[0].seen) == ("failed", True)


def test_the_manual_lists_every_point():
    page = (ROOT / "docs" / "firmware.md").read_text("utf-8")
    assert [point.name for point in POINTS if f"`{point.name}`" not in page] == []
