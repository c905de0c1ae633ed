from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from emulators import needs_pty, served
from support import ALIKE, ROOT, events_of, simulate

import bms
import hal
import scenarios
from cells import InputError
from hal.sim.bench import SimBench
from hal.sim.faults import KINDS, LinkFault

EXAMPLES = ROOT / "examples" / "faults"


@pytest.mark.slow
@pytest.mark.parametrize("kind", [name for name, kind in KINDS.items() if not issubclass(kind, LinkFault)])
def test_each_faults_example_passes_and_fails_with_its_protection_off(cli, kind):
    path = EXAMPLES / f"{kind}.toml"
    scenario = scenarios.load(path)
    assert [fault.kind for fault in scenario.faults] == [kind]
    guarded = cli("run", path, "--json")
    assert (guarded.status, all(check["passed"] for check in guarded.json["checks"])) == (0, True)
    protection = scenario.checks[0].trips or scenario.checks[0].warns
    unguarded = cli("run", path, "--json", "--set", f"protection.{protection}.enabled=false")
    assert (unguarded.status, unguarded.json["checks"][0]["found"]) == (1, "it never did")


def with_faults(*faults, steps=("Rest for 100 s",), **keys):
    return simulate(steps, bench={"series": 2, **ALIKE}, scenario={"faults": faults, **keys})


def test_sensor_faults_change_only_their_readings_and_only_for_their_while():
    result = with_faults(
        {"kind": "offset", "sensor": "voltage", "cell": 2, "by": "20 mV", "at": 10, "duration": 10},
        {"kind": "drift", "sensor": "current", "per_hour": "1C", "at": "1 min"},
        {"kind": "stuck", "sensor": "temperature", "cell": 1, "value": "30 degC", "at": 50},
    )
    samples = result.samples
    assert samples["voltage_v"][[9, 10, 19, 20]] == pytest.approx(
        np.array([[3.5, 3.5], [3.5, 3.52], [3.5, 3.52], [3.5, 3.5]]), abs=1e-5
    )
    assert samples["current_a"][[60, 96]] == pytest.approx([0, 0.02], abs=1e-5)
    assert samples["temperature_c"][50] == pytest.approx([30, 25], abs=1e-3)
    assert np.all(samples["soc_ref"] == 0.5)
    assert [event["time_s"] for event in events_of(result, "injected")] == [10, 20, 50, 60]


def test_cell_faults_change_the_truth():
    faults = {"kind": "self-discharge", "current": "1 A"}, {"kind": "weak-cell", "cell": 2, "capacity": 0.5}
    result = with_faults(*faults, steps=["Discharge at 1C for 6 min"])
    assert result.summary["final_soc_ref"] == pytest.approx([0.4 - 362 / 7200, 0.3], abs=1e-5)


def test_a_lost_link_is_a_bench_failure_and_the_watchdog_stops_the_current():
    result = with_faults({"kind": "lost-link", "at": 10}, steps=["Discharge at 1C for 1 h"])
    assert result.status == "bench-failed"
    assert result.summary["final_soc_ref"][0] == pytest.approx(0.5 - 10 / 3600, abs=1e-5)


def test_a_scenario_can_go_on_through_a_trip_and_reset_it():
    fault = {"kind": "offset", "sensor": "voltage", "cell": 1, "by": "0.8 V", "at": 10, "duration": 10}
    steps = ["Discharge at 1 A for 40 s", "Reset trips", "Discharge at 1 A for 10 s"]
    checks = [
        {"trips": "over-voltage", "within": "3 s"},
        {"signal": "current_a", "max": 0.01, "after": 14, "before": 41},
    ]
    result = with_faults(fault, steps=steps, on_trip="continue", checks=checks)
    assert result.passed
    assert [event["state"] for event in events_of(result, "state")][2:] == [
        "fault",
        "standby",
        "precharge",
        "run",
        "standby",
    ]
    assert result.samples["current_a"][-2] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("check", "passed", "found"),
    [
        ({"signal": "soc_error", "max": "11 %"}, True, "10 %"),
        ({"signal": "soc_error", "max": "9 %"}, False, "10 %"),
        ({"signal": "soc_error", "max": "1 %", "estimator": "ekf", "after": "1 min"}, True, ""),
        ({"signal": "soc_rmse", "max": 0.09}, False, "10 %"),
        ({"signal": "true_soc", "min": "45 %"}, False, "40 % at 362 s"),
        ({"signal": "true_soc", "max": "45 %", "at_end": True}, True, "40 % at 362 s"),
        ({"signal": "pack_soc", "min": "55 %", "before": "1 min"}, True, "58.4 % at 60 s"),
        ({"signal": "voltage_v", "min": "3.31 V", "max": "3.6 V"}, False, "3.3 V at 361 s"),
        ({"signal": "current_a", "max": "3 A", "after": "1 h"}, False, "no sample"),
        ({"trips": "over-voltage"}, False, "never"),
    ],
)
def test_a_check_decides_the_status(check, passed, found):
    result = simulate(
        ["Discharge at 1C for 6 min"], scenario={"checks": [check]}, estimator=["coulomb", "ekf"], initial_soc=0.6
    )
    (verdict,) = result.summary["checks"]
    assert (verdict["passed"], result.status) == (passed, "done" if passed else "failed")
    assert found in verdict["found"]


@pytest.mark.parametrize(("timing", "found"), [({"within": 1}, "after 2 s"), ({"after": 20}, "8 s too early")])
def test_a_trip_at_the_wrong_time_fails_its_check(timing, found):
    result = with_faults(
        {"kind": "offset", "sensor": "voltage", "by": 1, "at": 10}, checks=[{"trips": "over-voltage", **timing}]
    )
    assert (result.status, found in result.summary["reason"]) == ("failed", True)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"faults": [{"kind": "drfit"}]}, "fault 1: .*Did you mean 'drift'"),
        ({"faults": [{"kind": "offset", "sensor": "voltage", "by": "1 A"}]}, "by: '1 A' is not a voltage"),
        ({"faults": [{"kind": "open-wire", "cell": 4}]}, "fault 1 .*on cell 4, but the pack has 1"),
        ({"checks": [{"signal": "soc_error"}]}, "check 1: give min, max"),
        ({"checks": [{"signal": "soc_error", "max": 1}]}, "write '1 %'"),
        ({"checks": [{"trips": "overvoltage"}]}, "check 1 .*Did you mean 'over-voltage'"),
        ({"checks": [{"signal": "soc_error", "max": 0.1, "estimator": "ekf"}]}, "add it with --estimator"),
    ],
)
def test_a_mistake_is_named_before_the_run(keys, cause):
    with pytest.raises(InputError, match=cause):
        simulate(["Rest for 1 s"], scenario=keys)


@needs_pty
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"faults": [{"kind": "lost-link"}]}, "only the simulated bench"),
        ({"checks": [{"signal": "soc_rmse", "max": 0.1}]}, "true SOC"),
    ],
)
def test_a_real_bench_refuses_faults_and_checks_of_the_truth(nca, keys, cause):
    with (
        served("serial", nca, True) as (address, _),
        hal.open_bench(address, as_hardware=True) as bench,
        pytest.raises(InputError, match=cause),
    ):
        bms.run(scenarios.Scenario("a", ["Rest for 1 s"], **keys), bench, cell=nca, arm=True)


def test_checks_go_to_junit_and_the_report_with_their_names_as_text(cli):
    checks = '[{signal = "current_a", max = 1, name = "<a & \\u0001b>"}, {signal = "voltage_v", max = 3}]'
    Path("s.toml").write_text(f'steps = ["Rest for 5 s"]\nchecks = {checks}')
    assert cli("run", "s.toml", "--junit", "out/j.xml", "--out", "a").status == 1
    suite = ElementTree.parse("out/j.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "0"]
    assert [(case.get("name"), case.find("failure") is None) for case in suite][:2] == [
        ("<a & \\x01b>", True),
        ("voltage_v at most 3 V", False),
    ]
    assert "voltage_v at most 3 V" in Path("a/report.html").read_text(encoding="utf-8")


def test_a_trip_is_no_green_junit_file(cli):
    Path("s.toml").write_text('steps = ["Charge at 1C for 1 h"]')
    cli("run", "s.toml", "--junit", "j.xml")
    assert "over-voltage" in ElementTree.parse("j.xml").find(".//failure").get("message")


DROPOUT = {"kind": "dropout", "sensor": "voltage", "cell": 2, "duration": 6}


def test_a_reaction_is_timed_from_the_fault_that_it_names():
    def script():
        yield [{"kind": "weak-cell"}, "Rest for 20 s"]
        for _ in range(2):
            yield [DROPOUT, "Rest for 10 s", "Reset trips", "Rest for 10 s"]

    checks = [{"trips": "stale-voltage", "within": 4, "fault": each} for each in ("dropout", 3, 1, "stuck", 4, None)]
    result = simulate(script, bench={"series": 2}, scenario={"checks": checks, "on_trip": "continue"})
    assert [tuple(check.values()) for check in result.summary["checks"]] == [
        ("stale-voltage trips within 4 s of the dropout fault", True, "it did after 3 s"),
        ("stale-voltage trips within 4 s of fault 3", True, "it did after 3 s, and also at 25 s, before that fault"),
        ("stale-voltage trips within 4 s of fault 1", False, "it did after 23 s"),
        ("stale-voltage trips within 4 s of the stuck fault", False, "the stuck fault was never injected"),
        ("stale-voltage trips within 4 s of fault 4", False, "fault 4 was never injected"),
        (
            "stale-voltage trips within 4 s",
            False,
            "it did after 23 s, timed from the first fault. The check's key `fault` can name another",
        ),
    ]


@pytest.mark.parametrize("keys", [{"fault": "drop"}, {"fault": 0}, {"fault": 1, "after": 5}])
def test_a_reaction_cannot_name_what_is_no_fault(keys):
    with pytest.raises(InputError, match=r"check 1.*fault"):
        scenarios.Scenario("s", ["Rest for 1 s"], checks=[{"trips": "stale-voltage", **keys}])


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        ({**DROPOUT, "at": 60}, "it did after 3 s"),  # and not 47 s too early
        ({**DROPOUT, "at": 3, "duration": 1}, "it never did"),
        ({"kind": "lost-link", "at": 10, "duration": 8}, "it did after 3 s"),
    ],
)
def test_a_trip_from_an_unplugged_link_is_no_reaction_to_another_fault(fault, found, nca):
    class Unplugged(SimBench):
        def _read(self):
            sample = super()._read()
            if 10 <= sample.time_s < 18:
                sample.voltage_v[:] = np.nan
            return sample

    scenario = scenarios.Scenario("s", ["Rest for 90 s"], faults=[fault], checks=[{"trips": "stale-voltage"}])
    with Unplugged(SimBench.Options(series=2, link_loss_s=30), nca) as bench:
        result = bms.run(scenario, bench, cell=nca, estimator="coulomb")
    assert result.summary["checks"][0]["found"] == found


@pytest.mark.parametrize("signal", ["soc_error", "soc_rmse", "soc_spread", "true_soc"])
def test_a_bound_on_the_truth_passes_over_the_samples_of_an_unplugged_link(signal, nca):
    class Unplugged(SimBench):
        def reference_soc(self):
            return None if 10 <= self._time_s < 18 else super().reference_soc()

    checks = [{"signal": signal, "max": "60 %"}, {"signal": signal, "max": "60 %", "after": 10, "before": 17}]
    scenario = scenarios.Scenario("s", ["Rest for 30 s"], initial_soc=0.5, checks=checks)
    with Unplugged(SimBench.Options(series=2), nca) as bench:
        whole, within = bms.run(scenario, bench, cell=nca, estimator="coulomb").summary["checks"]
    assert (whole["passed"], whole["found"].endswith("but 8 samples had no true SOC")) == (True, True)
    assert (within["passed"], within["found"]) == (False, "there was no sample to judge")
