"""A device under test (DUT) on a virtual bus, written with python-can and cantools alone, against an emulated pack."""

import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager

import can
import cantools
import numpy as np
import pytest
from support import ALIKE, events_of, simulate

import bms
import hal
import scenarios
from cells import InputError

pytestmark = pytest.mark.slow

DBC = """VERSION ""
BS_:
BU_: Pack Dut
BO_ 256 Cells: 8 Pack
 SG_ Cell1 : 0|16@1+ (0.001,0) [0|65] "V" Dut
 SG_ Cell2 : 16|16@1+ (0.001,0) [0|65] "V" Dut
 SG_ Limit : 32|8@1+ (0.05,0) [0|12] "A" Dut
 SG_ Total : 40|8@1+ (0.05,0) [0|12] "V" Dut
 SG_ Tripped : 48|1@1+ (1,0) [0|1] "" Dut
 SG_ Alive : 56|4@1+ (1,0) [0|15] "" Dut
BO_ 512 Answer: 8 Dut
 SG_ Close : 0|1@1+ (1,0) [0|1] "" Pack
 SG_ Alarm : 1|1@1+ (1,0) [0|1] "" Pack
 SG_ Bleed : 8|2@1+ (1,0) [0|3] "" Pack
 SG_ Amps : 16|16@1- (0.01,0) [-300|300] "A" Pack
 SG_ Soc : 32|16@1+ (0.01,0) [0|100] "%" Pack
"""
BENCH = """kind = "dbc"
dbc = "pack.dbc"
address = "virtual:{channel}"
period_s = 0.05
voltage.signal = "Cell*"
send.signals = {{ Limit = "discharge_current_limit", Tripped = "trip", Total = "pack_voltage" }}
send.messages.Cells.counter = "Alive"
[dut]
wait_s = {wait_s}
timeout_s = {timeout_s}
contactor.signal = "Close"
balancing.signal = "Bleed"
soc.signal = "Soc"
flags.alarm = "Alarm"
demand = {{ signal = "Amps", positive = "charge" }}
"""
AT_EASE = {"Close": 1, "Alarm": 0, "Bleed": 0, "Amps": 0, "Soc": 50}
TOO_HIGH = {"kind": "offset", "sensor": "voltage", "cell": 2, "by": "1 V", "at": 1}
QUICK = {"contactor": {"precharge_s": 0}, "protection": {"over-voltage": {"debounce_s": 0.1}}}


@pytest.fixture
def against(tmp_path):
    """Runs steps against a DUT that answers each frame with what `answer` returns: changes, or None for silence."""
    channel, dbc = uuid.uuid4().hex, cantools.database.load_string(DBC)
    (tmp_path / "pack.dbc").write_text(DBC)

    @contextmanager
    def dut(answer):
        def listen():
            while not done.is_set():
                if (frame := bus.recv(0.02)) and (changes := answer(dbc.decode_message(256, frame.data))) is not None:
                    data = dbc.encode_message("Answer", AT_EASE | changes)
                    bus.send(can.Message(arbitration_id=512, data=data, is_extended_id=False))

        with can.Bus(interface="virtual", channel=channel) as bus:
            done, thread = threading.Event(), threading.Thread(target=listen)
            thread.start()
            try:
                yield
            finally:
                done.set()
                thread.join()

    def run(answer, steps, checks=(), faults=(), on_trip="stop", wait_s=20, timeout_s=20, bench=ALIKE, **options):
        (tmp_path / "pack.toml").write_text(BENCH.format(channel=channel, wait_s=wait_s, timeout_s=timeout_s))
        scenario = {"checks": checks, "faults": faults, "on_trip": on_trip}
        with dut(answer):
            return simulate(
                steps, bench=bench, scenario=scenario, emulate=tmp_path / "pack.toml", pack=QUICK, **options
            )

    return run


def test_its_demand_drives_the_pack_and_its_bits_bleed_the_cells_in_real_time(against, tmp_path):
    heard_s = []

    def answer(heard):
        heard_s.append(time.monotonic())
        return {"Amps": -3, "Bleed": 0b10}

    result = against(answer, ["Follow the demand for 1.5 s"], [{"dut": "keeps-limits"}], out=tmp_path / "run")
    assert result.passed, result.summary["reason"]
    assert result.summary["discharged_ah"] == pytest.approx(3 * 1.5 / 3600, rel=0.002)
    assert result.samples["bleed_a"][10] == pytest.approx([0, 0.1], abs=0.005)
    assert result.samples["dut_demand_a"][10] == 3
    assert heard_s[-1] - heard_s[0] > 1.4
    assert result.summary["emulation"]["sent"] >= len(heard_s)
    assert "the DUT" in (tmp_path / "run/report.html").read_text("utf-8")


def test_a_demand_beyond_the_limit_fails(against):
    checks = [{"dut": "keeps-limits", "within": 0.2}]
    result = against(
        lambda heard: {"Amps": -1.2 * heard["Limit"]}, ["Follow the demand for 1 s"], checks, watch_only=True
    )
    # The cells could give 20 A, but the signal holds no more than 12.
    assert (result.status, "with a limit of 12 A" in result.summary["reason"]) == ("failed", True)


def test_a_faulty_cell_sensor_leaves_the_pack_voltage_true(against):
    frames = []
    against(lambda heard: frames.append(heard) or {}, ["Rest for 1.2 s"], faults=[TOO_HIGH], watch_only=True)
    assert (frames[-1]["Cell1"], frames[-1]["Cell2"], frames[-1]["Total"]) == pytest.approx((3.5, 4.5, 7), abs=0.01)


@pytest.mark.parametrize(("device", "words"), [("jbd", "no client has sent"), ("pack.toml", "no host has opened")])
def test_a_run_that_nothing_connects_to_fails(tmp_path, monkeypatch, device, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hal.emulation.boards.BoardEmulator.wait_s", 0.2)
    (tmp_path / "pack.dbc").write_text(DBC)
    (tmp_path / "pack.toml").write_text('kind = "dbc"\ndbc = "pack.dbc"\nvoltage.signal = "Cell*"\ndut.wait_s = 0.2')
    summary = simulate(["Rest for 1 s"], emulate=device).summary
    assert (summary["status"], words in summary["reason"], summary["emulation"]["sent"]) == ("failed", True, 0)


def test_a_trip_before_the_step_that_injects_the_fault_is_no_pass():
    steps = ["Discharge at 20C for 1 min", {"kind": "open-wire"}, "Rest for 1 min"]
    result = simulate(steps, scenario={"checks": [{"trips": "discharge-over-current"}]})
    assert (result.status, "so no fault was tested" in result.summary["reason"]) == ("failed", True)


def test_its_soc_is_scored_against_the_true_soc_of_the_whole_pack(against):
    # The first cell can give 0.25 of a cell file's capacity, and the second can take 0.3 of half of it.
    pack = {"cells": {"soc": [0.25, 0.7], "capacity": [1, 0.5]}}
    checks = [{"signal": "soc_error", "estimator": "dut", "max": most} for most in ("13 %", "12 %")]
    result = against(lambda heard: {}, ["Rest for 0.3 s"], checks, bench=pack)
    assert result.summary["dut"]["rmse_pct"] == pytest.approx(100 * 0.25 / (0.25 + 0.15) - 50, abs=0.01)
    assert [check["passed"] for check in result.summary["checks"]] == [True, False]


def test_its_contactor_stops_the_current_and_a_later_flag_is_waited_for(against):
    seen = []

    def answer(heard):
        seen.extend([True] * (heard["Cell2"] > 4.2))
        return {"Close": not seen, "Alarm": len(seen) > 10}

    checks = [{"dut": "opens", "within": 5}, {"dut": "raises", "flag": "alarm", "within": 10}]
    result = against(answer, ["Charge at 1C for 1 h"], checks, [TOO_HIGH], watch_only=True)
    assert result.passed, result.summary["reason"]
    _, opened, raised = events_of(result, "dut")
    time_s, current_a = result.samples["time_s"], result.samples["current_a"]
    assert current_a[np.isclose(time_s, opened["time_s"])] == pytest.approx(-2, abs=0.01)
    assert current_a[time_s > opened["time_s"] + 0.01] == pytest.approx(0, abs=0.01)
    assert 1 < opened["time_s"] < raised["time_s"]
    assert "would have tripped: over-voltage" in " ".join(result.summary["warnings"])


def test_a_slow_dut_does_not_pass_because_the_simulation_stalled(against):
    heard_s, stalls = [], [1.5]

    def answer(heard):
        heard_s.extend([time.monotonic()] * (heard["Cell2"] > 4.2))
        return {"Alarm": bool(heard_s) and heard_s[-1] > heard_s[0] + 0.8}

    def stall(status):
        time.sleep(stalls.pop() if status.highest_v > 4.2 and stalls else 0)
        return False

    checks = [{"dut": "raises", "flag": "alarm", "within": 0.5}]
    result = against(answer, [scenarios.Rest("3 s", until=stall)], checks, [TOO_HIGH], watch_only=True)
    raised = events_of(result, "dut")[-1]
    assert (result.status, raised["flag"], raised["time_s"] + raised["late_s"] > 1.8) == ("failed", "alarm", True)
    assert ("bench" in events_of(result, "note")[0], result.summary["emulation"]["behind_max_ms"] > 1400) == (
        True,
        True,
    )


def test_watching_lets_the_current_go_on_and_still_tells_the_dut_of_the_trip(against):
    told = []
    result = against(
        lambda heard: told.append(heard["Tripped"]) or {},
        ["Charge at 1C for 2 s"],
        [{"dut": "opens"}],
        [TOO_HIGH],
        watch_only=True,
    )
    assert (result.status, told[0], told[-1]) == ("failed", 0, 1)
    assert result.summary["charged_ah"] == pytest.approx(2 * 2 / 3600, rel=0.002)


def test_a_dut_that_only_follows_our_own_trip_does_not_pass(against):
    result = against(lambda heard: {"Close": not heard["Tripped"]}, ["Rest for 5 s"], [{"dut": "opens"}], [TOO_HIGH])
    assert (result.status, result.summary["checks"][0]["passed"]) == ("tripped", False)
    assert "--watch-only" in result.summary["reason"]


def test_opening_for_no_reason_fails(against):
    frames = []
    result = against(lambda heard: frames.append(heard) or {"Close": len(frames) < 10}, ["Rest for 1 min"])
    assert (result.status, 'no check has dut = "opens"' in result.summary["reason"]) == ("failed", True)


def test_a_dut_that_never_speaks_fails_with_no_check_at_all(against):
    result = against(lambda heard: None, ["Discharge at 1C for 1 s"], wait_s=0.2)
    assert (result.status, result.summary["discharged_ah"]) == ("failed", pytest.approx(0, abs=1e-6))
    assert "silent" in result.summary["reason"]


def test_falling_silent_on_a_fault_is_no_reaction(against):
    def answer(heard):
        return None if heard["Cell2"] > 4.2 else {}

    result = against(answer, ["Charge at 1C for 1 min"], [{"dut": "opens"}], [TOO_HIGH], timeout_s=1, watch_only=True)
    assert (result.status, result.summary["checks"][0]["found"]) == ("failed", "it never did")
    assert "silent" in result.summary["reason"]


def test_a_fault_of_the_link_reaches_the_dut(against):
    counts = []

    def answer(heard):
        counts.append(heard["Alive"])
        return {"Close": len(set(counts[-4:])) > 1 or len(counts) < 4}

    frozen = {"kind": "frozen-counter", "message": "Cells", "at": 0.5}
    result = against(answer, ["Rest for 1 min"], [{"dut": "opens", "within": 5}], [frozen])
    assert result.passed, result.summary["reason"]


@pytest.mark.parametrize(
    ("steps", "keys", "words"),
    [
        (["Follow the demand for 1 s"], {}, "no device makes a demand"),
        (["Follow the demand for 1 s"], {"emulate": "jbd"}, "no device makes a demand"),
        (["Rest for 1 s"], {"watch_only": True}, "only for an emulated device"),
        (["Rest for 1 s"], {"emulate": "sim"}, "cannot be emulated"),
        (["Rest for 1 s"], {"emulate": "jbd:/dev/no-such-port"}, "--arm"),
        (["Rest for 1 s"], {"emulate": "jbd", "emulate_port": "/dev/no-such-port"}, "--arm"),
        (["Rest for 1 s"], {"scenario": {"faults": [{"kind": "bad-checksum"}]}}, "this run has none"),
    ],
)
def test_what_cannot_work_is_refused_before_it_starts(steps, keys, words):
    with pytest.raises(InputError, match=words):
        simulate(steps, **keys)


def test_a_real_bench_cannot_be_emulated_or_left_unprotected(nca):
    class Real(hal.Bench):
        def _read(self):
            raise AssertionError

    scenario, bench = scenarios.Scenario("test", ["Rest for 1 s"]), Real(hal.BenchInfo("rig", 1, sensors=1))
    with pytest.raises(InputError, match=r"\[broadcast\]"):
        bms.run(scenario, bench, cell=nca, arm=True, emulate="jbd", watch_only=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("device", ["jk", "pack.toml"])
def test_serve_first_prints_the_bench_that_reads_it(tmp_path, nca, device):
    (tmp_path / "pack.dbc").write_text(DBC)
    (tmp_path / "pack.toml").write_text('kind = "dbc"\ndbc = "pack.dbc"\nvoltage.signal = "Cell*"')
    command = [sys.executable, "-m", "bms", "serve", "--emulate", device, "--start-soc", "0.6"]
    command += ["--series", "2", "--parallel", "3"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            with hal.open_bench(server.stdout.readline().strip()) as bench:
                voltage_v = np.fmax.reduce([bench.read().voltage_v for _ in range(3)])
        finally:
            server.send_signal(signal.SIGINT)
        said = server.stderr.read()
    assert bench.info.parallel == 3
    assert voltage_v == pytest.approx([float(nca.ocv_v(0.6))] * 2, abs=0.02)
    assert (server.returncode, "ms of their time" in said) == (0, True), said
