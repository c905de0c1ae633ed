"""The fixture `run_scenario`, called in this process with its options set."""

import pytest
from emulators import needs_pty, served
from support import linear_cell

from hal import BenchError
from scenarios import Discharge, Scenario

CELL = linear_cell()


@pytest.fixture
def given(request, monkeypatch):
    def set_options(**options):
        for name, value in options.items():
            monkeypatch.setattr(request.config.option, f"bms_{name}", value)

    return set_options


def test_a_refusal_names_pytests_own_options(run_scenario, given):
    given(bench="serial:loop://")
    with pytest.raises(pytest.fail.Exception, match=r"name them \(--bms-cell\) and --bms-arm it"):
        run_scenario(["Rest for 1 s"])


def test_a_keyword_of_a_scenario_is_refused_in_words(run_scenario):
    with pytest.raises(pytest.fail.Exception, match=r"Give it Scenario\(NAME, STEPS, series=...\)"):
        run_scenario(["Rest for 1 s"], series=4)


def test_the_part_of_a_script_that_an_expected_trip_cut_off_is_reported(run_scenario, request):
    def script():
        yield [{"kind": "dropout", "sensor": "voltage", "cell": 2}, "Rest for 1 min"]
        raise AssertionError

    with pytest.warns(pytest.PytestWarning, match="Not carried out: the rest of the script"):
        run_scenario(Scenario("s", script, series=2, checks=[{"trips": "stale-voltage"}]), CELL)
    assert request.node.user_properties[0][0] == "skipped step"


@needs_pty
def test_a_test_whose_bench_failed_says_how_to_resume_and_does(run_scenario, given, tmp_path, monkeypatch):
    def unplug(*arguments):
        monkeypatch.undo()
        raise BenchError("unplugged.")

    def script():
        yield [{"kind": "weak-cell"}, "Rest for 3 s"]
        while unplugs:
            monkeypatch.setattr("hal.protocol.client.ProtocolBench._read", unplugs.pop())
        assert (yield Discharge("2 A", duration=18)).charge_ah == pytest.approx(0.01, abs=6e-4)

    unplugs, scenario = [unplug], Scenario("s", script, initial_soc=0.5)
    with served("serial", CELL, True) as (address, _):
        given(bench=address, arm=True, out=tmp_path)
        with pytest.raises(pytest.fail.Exception, match="as --bms-resume"):
            run_scenario(scenario, CELL)
        given(bench=address, arm=True, out=tmp_path, resume=next(tmp_path.iterdir()))
        with pytest.warns(pytest.PytestWarning, match="has been resumed"):
            assert run_scenario(scenario, CELL).status == "done"
