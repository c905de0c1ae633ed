"""Scripts and lost links on a live bench, and the pytest fixture."""

import shutil
import subprocess
import sys
import threading
import time
from xml.etree import ElementTree

import numpy as np
import pytest
from emulators import needs_pty, served, wait_for
from support import ROOT, events_of, linear_cell, simulate

import bms
import hal
from cells import InputError
from hal import Command, Contactor
from hal.sim.faults import parse_fault
from scenarios import Scenario

pytestmark = [pytest.mark.slow, needs_pty]
CELL = linear_cell()
FAST = {"period_s": 0.05, "start_soc": 0.5}


def flowing(rig):
    return rig._command.contactor == Contactor.CLOSED and rig._command.setpoint.value != 0


def run(address, steps, bench=(), scenario=(), **options):
    with hal.open_bench(address, **dict(bench)) as opened:
        return bms.run(Scenario("s", steps, **dict(scenario)), opened, cell=CELL, arm=True, **options)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (
            ["Charge at 1 A for 5 s", "Charge at 11 A for 1 s"],
            r"line \d+ \('Charge at 11 A for 1 s'\).*must keep within",
        ),
        ("Charge at 1 A until 4.3 V", "must keep within"),
        ("Charge at 1 A for 0.2 s", "too short for the bench's period"),
        ({"kind": "welded-contactor"}, "only the simulated bench"),
    ],
)
def test_a_yielded_step_is_checked_before_any_of_it_is_applied(step, cause):
    def script():
        yield "Discharge at 2 A for 9 s"
        yield step

    with served("serial", CELL, lockstep=True, start_soc=0.5) as (address, rig):
        with pytest.raises(InputError, match=cause):
            run(address, script, bench={"as_hardware": isinstance(step, dict)})
        wait_for(lambda: rig._command == Command())
        assert rig.plant.soc == pytest.approx(0.5 - 2 * 8.5 / 7200, abs=1.1 / 7200)


def test_a_yielded_current_too_large_for_the_benchs_period_is_refused():
    def script():
        yield "Discharge at 1 A for 10 s"
        yield "Discharge at 18 A for 10 s"

    with served("serial", CELL, True, period_s=5, start_soc=0.5) as (address, _):  # noqa: SIM117
        with pytest.raises(InputError, match=r"line \d+: .*Protection needs a period of 4 s"):
            run(address, script)


def test_a_counted_stop_is_refused_where_the_start_is_not_known():
    flat, socs = linear_cell({"ocv_v": {"soc": [0, 1], "values": [3.5, 3.52]}}), []

    def script():
        socs.append((yield "Rest for 1 s").soc)
        yield "Discharge at 1 A until 40 %"

    with served("serial", flat, True, start_soc=0.5) as (address, _), hal.open_bench(address) as bench:  # noqa: SIM117
        with pytest.raises(InputError, match="--start-soc") as refused:
            bms.run(Scenario("s", script), bench, cell=flat, arm=True)
    assert (np.isnan(socs).tolist(), "NaN" in refused.value.result.summary["warnings"][0]) == ([True], True)


def test_while_a_script_is_slow_the_current_is_off_and_the_run_goes_on():
    with served("serial", CELL, **FAST) as (address, rig):

        def script():
            yield "Discharge at 2 A for 0.3 s"
            wait_for(lambda: not flowing(rig), timeout_s=5)
            time.sleep(2.5)  # longer than the bench's watchdog
            assert (yield "Discharge at 2 A for 0.3 s").charge_ah == pytest.approx(0.6 / 3600, rel=0.4)

        result = run(address, script)
    assert (result.status, "with no current meanwhile" in events_of(result, "note")[-1]["message"]) == ("done", True)
    assert result.summary["discharged_ah"] < 2 * 0.8 / 3600


def test_protection_goes_on_while_a_script_hangs():
    freed = threading.Event()
    with served("serial", CELL, **FAST) as (address, rig):

        def script():
            yield "Discharge at 2 A for 0.3 s"
            rig.inject(parse_fault({"kind": "offset", "sensor": "voltage", "by": 0.9}))
            freed.wait(30)

        result = run(address, script)
        freed.set()
    assert (result.status, "over-voltage" in result.summary["reason"]) == ("tripped", True)


def test_a_script_that_never_yields_fails_the_run_at_its_line():
    freed = threading.Event()

    def script():
        yield "Discharge at 2 A for 0.3 s"
        while not freed.is_set():
            pass

    with served("serial", CELL, **FAST) as (address, _):
        result = run(address, script, scenario={"yield_within": "1 s"})
        freed.set()
    assert (result.status, "test_live_scripts.py, line" in result.summary["reason"]) == ("failed", True)
    assert result.summary["discharged_ah"] < 2 * 0.8 / 3600


class Plug:
    """Pulls a served bench's link, both ways, for a while once its current has flowed for a second."""

    def __init__(self, out_s):
        self.out_s, self.from_s, self.rig = out_s, None, None

    def __call__(self, link):
        self.link = link
        return self

    @property
    def out(self):
        if self.from_s is None and self.rig and flowing(self.rig):
            self.from_s = time.monotonic() + 1
        return self.from_s is not None and 0 < time.monotonic() - self.from_s < self.out_s

    def send(self, packet):
        if not self.out:
            self.link.send(packet)

    def receive(self):
        packet = self.link.receive()
        return None if self.out else packet


@pytest.mark.parametrize("out_s", [0.7, 4])
def test_an_allowed_loss_of_the_link_stops_the_current_and_the_step_then_goes_on(out_s):
    plug, results = Plug(out_s), []

    def script():
        results.append((yield "Discharge at 4 A for 5 s"))

    with served("serial", CELL, wrap=plug, **FAST) as (address, plug.rig):
        result = run(address, script, bench={"link_loss_s": 20, "timeout_s": 0.5})
        true_as = 7200 * (0.5 - plug.rig.plant.soc[0])
    assert (result.status, results[0].interrupted) == ("done", True), result.summary["reason"]
    counted_as = 3600 * result.summary["discharged_ah"], 3600 * results[0].charge_ah
    assert (true_as, *counted_as) == pytest.approx([20] * 3, abs=1.5)
    assert "The link was lost" in result.summary["warnings"][0]
    assert [event["state"] for event in events_of(result, "state")].count("precharge") == 2


def test_a_loss_that_outlasts_what_is_allowed_ends_the_run_which_can_be_resumed(tmp_path):
    plug, steps = Plug(5), ["Discharge at 4 A for 5 s"]
    with served("serial", CELL, wrap=plug, **FAST) as (address, plug.rig):
        result = run(address, steps, bench={"link_loss_s": 2.5, "timeout_s": 0.5}, out=tmp_path / "a")
        assert (result.status, "link_loss_s" in result.summary["reason"]) == ("bench-failed", True)
        wait_for(lambda: not plug.out)
        result = run(address, steps, resume=tmp_path / "a")
        true_as = 7200 * (0.5 - plug.rig.plant.soc[0])
    assert (result.status, true_as) == ("done", pytest.approx(20, abs=1.5)), result.summary["reason"]
    assert 3600 * result.summary["discharged_ah"] == pytest.approx(20, abs=1.5)


@pytest.mark.parametrize(("allowed", "status"), [(None, "bench-failed"), (10, "bench-failed"), (60, "done")])
def test_a_simulated_loss_is_waited_out_likewise(allowed, status):
    fault = {"kind": "lost-link", "at": 20, "duration": 30}
    result = simulate(["Discharge at 2 A for 90 s"], bench={"link_loss_s": allowed}, scenario={"faults": [fault]})
    assert result.status == status
    if status == "done":
        assert (2 * (0.5 - result.summary["final_soc_ref"][0]), result.summary["discharged_ah"]) == pytest.approx(
            (0.05, 0.05), abs=1e-5
        )


def test_a_hold_goes_on_after_a_loss_and_its_open_contactor_is_no_taper():
    steps, fault = ["Hold at 3.52 V until 0.1 A"], {"kind": "lost-link", "at": 20, "duration": 10}
    broken = simulate(steps, bench={"link_loss_s": 60}, scenario={"faults": [fault]}).summary
    assert (broken["status"], broken["charged_ah"]) == (
        "done",
        pytest.approx(simulate(steps).summary["charged_ah"], rel=0.02),
    )


def test_a_bench_that_could_leave_its_current_on_may_not_allow_a_loss():
    class Unguarded(hal.Bench):
        def _read(self):
            raise AssertionError

    bench = Unguarded(hal.BenchInfo("mine", 1, sensors=1), hal.Bench.Options(link_loss_s=5))
    with pytest.raises(InputError, match="no watchdog"):
        bms.run(Scenario("s", ["Rest for 1 s"]), bench, cell=CELL, arm=True)


def run_pytest(folder, *flags):
    command = [sys.executable, "-m", "pytest", "-rs", "--junitxml", "a.xml", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False).stdout


def test_one_suite_serves_the_simulation_and_a_bench_and_fails_in_the_checks_words(nca, tmp_path):
    shutil.copytree(ROOT / "examples" / "scripts", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__*"))
    (tmp_path / "test_more.py").write_text(
        "import scenarios\n"
        "def test_bound(run_scenario):\n"
        "    checks = [{'signal': 'current_a', 'max': '1 A', 'name': 'gentle'}]\n"
        "    run_scenario(scenarios.Scenario('a', ['Discharge at 2 A for 3 s'], checks=checks))\n"
        "def test_figure(run_scenario):\n"
        "    def script():\n"
        "        yield scenarios.Record('Time', (yield 'Rest for 3 s').duration_s, 's')\n"
        "    run_scenario(script)\n"
    )
    simulated = run_pytest(tmp_path)
    assert ("1 failed, 3 passed" in simulated, "Checks failed: gentle (2" in simulated) == (True, True), simulated
    figure, skipped = (each.attrib for each in ElementTree.parse(tmp_path / "a.xml").iter("property"))
    assert (figure, skipped["name"]) == ({"name": "Time", "value": "3 s"}, "skipped step")
    with served("serial", nca, lockstep=True, series=3) as (address, rig):
        flags = "--bms-bench", address, "--bms-cell", "nca-18650"
        assert ("4 failed" in run_pytest(tmp_path, *flags), rig._ticks) == (True, 0)
        armed = run_pytest(tmp_path, *flags, "--bms-arm", "--bms-out", "kept")
        (tmp_path / "lab.toml").write_text(f'kind = "serial"\naddress = "{address[7:]}"\nas_hardware = true')
        in_the_lab = run_pytest(tmp_path, "--bms-bench", "lab.toml", *flags[2:], "--bms-arm", "-k", "lost_sensor")
    assert ("1 failed, 3 passed" in armed, "1 skipped" in in_the_lab) == (True, True), armed + in_the_lab
    assert len(list((tmp_path / "kept").iterdir())) == 4
