"""Runs and monitors against a served bench, and ends them in every way."""

import json
import signal
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from emulators import every, needs_pty, on_pty, process, served, slcan, wait_for
from support import LIMITS, events_of, linear_cell, read_events, read_samples

import bms
import cells
import estimators
import hal
import scenarios
from cells import InputError
from hal import Command, Contactor
from hal.protocol.messages import Kind

pytestmark = [pytest.mark.slow, needs_pty]
FAST = {"period_s": 0.02, "start_soc": 0.5}
LONG = scenarios.Scenario("long", ["Discharge at 1C for 10 min"])
ARMED = ["--cell", "nca-18650", "--arm"]
SIGKILL = getattr(signal, "SIGKILL", None)


def flowing(rig):
    return rig._command.contactor == Contactor.CLOSED and rig._command.setpoint.value > 0


@pytest.mark.parametrize("on", ["serial"])  # benchmarks/campaigns.py has CAN
def test_across_two_processes_lock_step_equals_sim(cli, on):
    shared = ["--cell", "nca-18650", "--series", 3, "--start-soc", 1]
    Path("pulses.toml").write_text('steps = [{ repeat = 3, steps = ["Discharge at 1C for 2 min", "Rest for 3 min"] }]')
    assert cli("run", "pulses.toml", *shared, "--seed", 5, "--out", "sim").status == 0
    with process("serve", "--on", on, "--lockstep", "--seed", 5, *shared) as server:
        linked = cli(
            "run", "pulses.toml", *shared, "--arm", "--bench", server.stdout.readline().strip(), "--out", "link"
        )
    assert (linked.status, "ARMED: 3s1p nca-18650" in linked.err, "2.5 to 4.2 V" in linked.err) == (0, True, True)
    ours, theirs = read_samples("sim"), read_samples("link")
    assert theirs.dtype.names == ours.dtype.names
    for name in theirs.dtype.names:  # the true SOC travels as an f32, which may change its last written digit
        np.testing.assert_allclose(theirs[name], ours[name], rtol=0, atol=1.1e-6 * ("soc_ref" in name))


# benchmarks/campaigns.py has the first two signals on the other link.
@pytest.mark.parametrize(
    ("on", "ending"), [("serial", signal.SIGINT), ("can", signal.SIGTERM), ("serial", SIGKILL), ("can", SIGKILL)]
)
def test_however_the_client_ends_the_current_stops(on, ending, nca, tmp_path):
    (tmp_path / "s.toml").write_text('steps = ["Discharge at 1C for 10 min"]')
    with (
        served(on, nca, **FAST) as (address, rig),
        process("run", "s.toml", "--bench", address, *ARMED, "--out", "a", cwd=tmp_path) as client,
    ):
        wait_for(lambda: flowing(rig))
        client.send_signal(ending)
        status = client.wait(60)
        wait_for(lambda: rig._command == Command(), timeout_s=10)
        assert rig._watchdog_tripped == (ending == signal.SIGKILL)
    if ending != signal.SIGKILL:
        summary = json.loads((tmp_path / "a" / "summary.json").read_text())
        assert (status, summary["status"], summary["samples"]) == (
            130,
            "interrupted",
            len(read_samples(tmp_path / "a")),
        )


@pytest.mark.parametrize("on", ["serial", "can"])
def test_a_killed_bench_ends_the_run_with_status_3(on, tmp_path):
    (tmp_path / "s.toml").write_text('steps = ["Discharge at 1C for 10 min"]')
    with process("serve", "--on", on, "--set", "bench.period_s=0.02") as server:
        address = server.stdout.readline().strip()
        with process("run", "s.toml", "--bench", address, *ARMED, "--out", "a", cwd=tmp_path) as client:
            wait_for(lambda: (tmp_path / "a" / "events.jsonl").exists() and len(read_events(tmp_path / "a")) > 2)
            server.kill()
            assert client.wait(60) == 3
            assert "Traceback" not in client.stderr.read()
    assert read_events(tmp_path / "a")[-1]["status"] == "bench-failed"


def misbehaving(how):
    class Misbehaving(estimators.Estimator):
        def update(self, dt_s, current_a, voltage_v, temperature_c):
            if current_a[0] > 1:
                how()
            return estimators.Estimate(0.5)

    return Misbehaving


def test_an_exception_leaves_the_bench_safe_and_the_record_whole(nca, tmp_path):
    with served("serial", nca, **FAST) as (address, rig), hal.open_bench(address) as bench:
        with pytest.raises(ZeroDivisionError):
            bms.run(LONG, bench, cell=nca, arm=True, estimator=misbehaving(lambda: 1 / 0), out=tmp_path / "a")
        wait_for(lambda: rig._command == Command(), timeout_s=10)
        assert not rig._watchdog_tripped
    assert read_events(tmp_path / "a")[-1]["status"] == "error"


def test_a_hung_loop_stops_its_heartbeats_and_cannot_restart_the_current(nca):
    with served("serial", nca, **FAST) as (address, rig):
        with hal.open_bench(address) as bench:
            hang = misbehaving(lambda: wait_for(lambda: not flowing(rig), timeout_s=10))
            result = bms.run(LONG, bench, cell=nca, arm=True, estimator=hang)
        assert (result.status, "watchdog" in result.summary["reason"]) == ("bench-failed", True)
        with hal.open_bench(address) as bench:
            assert bms.run(scenarios.Scenario("next", ["Charge at 1 A for 0.2 s"]), bench, cell=nca, arm=True).passed


class Tapped:
    """Notes what the bench hears, and can pull the plug."""

    def __call__(self, link):
        self.link, self.heard, self.plugged = link, set(), True
        return self

    def send(self, packet):
        if self.plugged:
            self.link.send(packet)

    def receive(self):
        if packet := self.link.receive():
            self.heard.add(packet[0])
        return packet


@pytest.mark.parametrize("on", ["serial", "can"])
def test_monitor_commands_nothing_and_reconnects(on, nca):
    tap = Tapped()

    class Unplugger:
        def show(self, bench, manager, status, done, doing):
            tap.plugged = not 0.3 < status.time_s < 1.5

        def tell(self, time_s, event):
            pass

    with served(on, nca, wrap=tap, **FAST) as (address, _), hal.open_bench(address, timeout_s=0.5) as bench:
        result = bms.monitor(bench, cell=nca, duration=4, viewer=Unplugger())
    assert tap.heard == {Kind.REQUEST}
    assert result.summary["link"]["reconnections"] >= 1
    assert "lost" in events_of(result, "bench")[0]["message"]
    assert np.isnan(result.samples["voltage_v"]).any()
    assert result.summary["estimators"]["default"]["final_soc"] == pytest.approx([0.5], abs=0.02)


def test_monitor_records_from_the_command_line(cli, nca):
    with served("serial", nca, series=2, **FAST) as (address, _):
        finished = cli("monitor", "--bench", address, "--duration", "0.5", "--out", "a", "--json")
    assert (finished.status, finished.json["link"]["samples"], "no --cell" in finished.err) == (0, 26, True)
    assert read_samples("a")["soc_est_default_2"][-1] == pytest.approx(0.5, abs=0.02)


def test_a_bench_that_does_not_decode_is_described(cli):
    with ExitStack() as stack:
        talker = stack.enter_context(on_pty(every(0.05, lambda: b"v1:3.71\r\n")))
        bus = stack.enter_context(on_pty(every(0.05, lambda: slcan([(0x351, bytes(8))]) + b"\xff\xfe\r")))
        for bench, seen in ((f"serial:{talker}", "v1:3.71"), (f"can:slcan:{bus}", "0x351")):
            finished = cli("monitor", "--bench", bench, "--set", "bench.timeout_s=0.5")
            assert (finished.status, seen in finished.err) == (3, True)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--bench", "serial:gone", "--arm"], 2, "--cell"),
        (["--bench", "serial:gone", "--cell", "nca-18650"], 2, "--arm"),
        (["--bench", "serial:gone", "--cell", "fitted.toml", "--arm"], 2, "only inferred"),
        (["--bench", "serial:gone", *ARMED], 3, "no such port"),
        (["--bench", "can:slcan:gone", *ARMED], 3, "no such port"),
        (["--bench", "can:slcam:gone", *ARMED], 2, "Did you mean 'slcan'"),
        (["--bench", "can:slcan", *ARMED], 2, "INTERFACE:CHANNEL"),
        (["--bench", "seral:COM3", *ARMED], 2, "Did you mean 'serial'"),
    ],
)
def test_a_real_bench_is_refused_with_its_cause(cli, arguments, status, cause):
    linear_cell(limits={**LIMITS, "inferred": ["max_charge_a"]}).save("fitted.toml")
    finished = cli("run", "pulse", *arguments)
    assert (finished.status, cause in finished.err, Path("runs").exists()) == (status, True, False)


def test_python_needs_arming_too_and_steps_within_limits(nca):
    with served("serial", nca, True) as (address, rig), hal.open_bench(address) as bench:
        with pytest.raises(InputError, match="arm"):
            bms.run(LONG, bench, cell=nca)
        with pytest.raises(InputError, match="must keep within"):
            bms.run(scenarios.Scenario("a", ["Charge at 1C until 4.4 V"]), bench, cell=nca, arm=True)
        assert rig._ticks == 0


def test_a_pack_of_the_wrong_chemistry_is_never_connected(nca):
    with served("serial", nca, True) as (address, _), hal.open_bench(address) as bench:
        result = bms.run(LONG, bench, cell=cells.load("lfp-26650"), arm=True)
    assert result.status == "tripped"
    assert [event["state"] for event in events_of(result, "state")] == ["fault"]


def test_a_counted_soc_starts_from_a_resting_voltage_only_if_that_settles_it(nca):
    scenario, lfp = scenarios.Scenario("a", ["Discharge at 2C until 60 %"]), cells.load("lfp-26650")
    with served("serial", nca, True, start_soc=0.65) as (address, rig), hal.open_bench(address) as bench:
        assert bms.run(scenario, bench, cell=nca, arm=True).passed
        assert rig.plant.soc == pytest.approx(0.6, abs=0.003)
    with served("serial", lfp, True, start_soc=0.65) as (address, rig), hal.open_bench(address) as bench:
        with pytest.raises(InputError, match="--start-soc"):
            bms.run(scenario, bench, cell=lfp, arm=True)
        time.sleep(0.1)
        assert rig.plant.soc == pytest.approx(0.65)


@pytest.mark.parametrize("on", ["serial", "can"])
def test_a_port_in_use_is_not_opened_twice(on, nca):
    with (
        served(on, nca, True) as (address, _),
        hal.open_bench(address),
        pytest.raises(hal.BenchError, match="another program"),
    ):
        hal.open_bench(address)
