"""What Python callers get: results, comparisons, and old names beside new ones."""

import copy
import dataclasses
import inspect
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from by_hand import Pack
from support import events_of, linear_cell, simulate

import bms
import estimators
import hal
import scenarios
from cells import InputError

CELL = linear_cell()


class Raising(estimators.Estimator):
    def update(self, dt_s, current_a, voltage_v, temperature_c):
        return estimators.Estimate(1 / int(not dt_s))


@pytest.fixture
def log():
    time_s = np.arange(0.0, 1200, 10)
    soc, voltage_v = CELL.simulate(time_s, 2.0, initial_soc=0.9)
    return hal.Log("made up", time_s, np.full(len(time_s), 2.0), voltage_v[:, None], soc_ref=soc[:, None])


def test_a_result_gives_the_same_samples_and_events_with_a_folder_as_without(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    held, stored = (simulate(["Discharge at 1C for 5 s"], bench={"series": 2}, out=out) for out in (None, "a [1]"))
    monkeypatch.chdir(tmp_path.parent)
    assert held.samples.keys() - stored.samples.keys() == {"voltage_est_default"}
    for name, values in stored.samples.items():
        assert values == pytest.approx(held.samples[name], abs=1e-6, nan_ok=True)
    assert stored.events == held.events


def test_a_result_whose_folder_is_gone_or_used_again_says_so(tmp_path):
    result = simulate(["Rest for 1 s"], out=tmp_path / "a")
    for change in (
        lambda: shutil.rmtree(result.folder),
        lambda: simulate(["Rest for 1 s"], soc=0.9, out=result.folder),
    ):
        change()
        for read in (lambda: result.samples["time_s"], lambda: result.events[0]):
            with pytest.raises(InputError, match="moved or changed"):
                read()
    assert "time_s" in result.samples


def test_a_summary_and_its_events_have_the_keys_that_their_types_declare():
    scenario = {"faults": [{"kind": "offset", "sensor": "voltage", "by": 1, "at": 5}]}
    result = simulate(
        [{"repeat": 2, "steps": ["Discharge at 1C for 1 s"]}, "Compare OCV", "Rest for 9 s"], scenario=scenario
    )
    keys = result.summary.keys() | {"final_board_soc", "dut", "emulation"}  # see test_left_running and test_emulation
    assert (keys, bool(events_of(result, "trip"))) == (bms.Summary.__annotations__.keys(), True)
    lost = {"faults": [{"kind": "lost-link", "at": 2, "duration": 5}]}
    paused = simulate(["Rest for 9 s"], scenario=lost, bench={"link_loss_s": 9})
    emulating = {"bench", "flag", "late_s"}
    assert emulating.union(*result.events, *paused.events) == bms.Event.__annotations__.keys()


@pytest.mark.parametrize("function", [bms.run, bms.replay, bms.monitor])
def test_the_keywords_are_in_the_signature_and_a_wrong_one_is_named(function):
    assert {"estimator", "pack", "out"} <= inspect.signature(function).parameters.keys()
    with pytest.raises(TypeError, match=f"{function.__name__}.* 'estimater'"):
        function(None, estimater="ekf")


def test_a_strategy_that_raises_is_a_failed_row_of_a_comparison(log, tmp_path):
    found = bms.compare(log, cell=CELL, estimator=[Raising, "coulomb"], out=tmp_path / "a")
    counted, failed = found.ranking
    assert (counted["name"], counted["conditions"]["start"], "error" in counted) == (
        "coulomb",
        pytest.approx(20),
        False,
    )
    assert failed["error"].startswith("ZeroDivisionError: division by zero (test_python_interface.py, line")
    assert found.warnings[-1] == f"Raising raised {failed['error']}, so it has no score."
    assert all(
        "ZeroDivisionError" in (found.folder / name).read_text("utf-8") for name in ("results.csv", "report.html")
    )


def test_the_command_shows_a_failed_row_even_if_no_strategy_works(cli, log):
    CELL.save("cell.toml")
    rows = np.column_stack([log.time_s, log.current_a, log.voltage_v, log.soc_ref])
    np.savetxt("log.csv", rows, delimiter=",", header="time_s,current_a,voltage_v,soc_ref", comments="")
    finished = cli("compare", "log.csv", "--cell", "cell.toml", "--estimator", f"{__name__}:Raising")
    assert (finished.status, "failed" in finished.out, "ZeroDivisionError" in finished.err) == (1, True, True)
    assert bms.compare("log.csv", cell=CELL, estimator="ekf").folder is None
    assert len(list(Path("runs").iterdir())) == 1


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"estimator": "ekff"}, "ekff"),
        ({"estimator": "ekf", "tuning": {"ekf": {"nose": 1}}}, "nose"),
        ({"tuning": {"pf": {}}}, "estimator to tune"),
        ({"parallel": 0}, "parallel"),
        ({"logs": []}, "at least one"),
        ({"tuning": {"ekf": 3}}, "a dict of values"),
        ({"logs": 5}, "samples.csv"),
        ({"cell": "nca-18650"}, "cells.load"),
    ],
)
def test_a_comparison_refuses_bad_input(log, keywords, cause):
    with pytest.raises(InputError, match=cause):
        bms.compare(**{"logs": log, "cell": CELL} | keywords)


@pytest.mark.parametrize(
    ("kind", "arguments", "old", "new", "values"),
    [
        (hal.BenchInfo, ("a", 1), "paced", "real_time", (False, True)),
        (hal.BenchInfo, ("a", 1), "sign_in_doubt", "sign_unverified", (True, False)),
        (hal.Setpoint, (), "ceiling_v", "max_cell_voltage_v", (4.1, 4.0)),
        (hal.Log, ("a", [0], [0], [[3.7]]), "facts", "metadata", ({"a": 1}, {})),
    ],
)
def test_a_released_name_works_beside_its_better_one(kind, arguments, old, new, values):
    made = kind(*arguments, **{new: values[0]})
    assert made == kind(*arguments, **{old: values[0]}) == copy.copy(made) == pickle.loads(pickle.dumps(made))
    for name in (old, new):
        changed = (kind._replace if kind is hal.Setpoint else dataclasses.replace)(made, **{name: values[1]})
        assert (getattr(made, name), getattr(changed, old), getattr(changed, new)) == (values[0], values[1], values[1])


def test_wanted_still_opens_and_closes_the_contactor():
    pack = Pack(contactor=False)
    for wanted, state in ((False, "standby"), (True, "run")):
        pack.manager.wanted = wanted
        assert (pack.feed().state, pack.manager.wanted) == (state, wanted)


def test_a_comparison_offers_the_conditions_of_service(cli, log):
    """Counting is 20 points low throughout, and its other errors have closed forms."""
    (row,) = bms.compare(log, cell=CELL, estimator="coulomb", conditions="all").ranking
    drawn = log.soc_ref[0] - log.soc_ref
    found = [row["conditions"][name] for name in ("no-temp", "poll-60", "worn")]
    assert found == pytest.approx([20, 20, 100 * np.sqrt(np.mean((0.2 - 0.2 * drawn) ** 2))], abs=0.01)
    with pytest.raises(InputError, match="no-temp"):
        bms.compare(log, cell=CELL, conditions=["notemp"])


def test_a_comparison_says_when_it_leaves_a_condition_out(log):
    (warning,) = bms.compare(log, cell=CELL, estimator="ekf").warnings
    assert "too short for the condition mid-run" in warning


class Bare(hal.Bench):
    def _read(self):
        return 0.0, 0.0, [3.5], []


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: bms.run(scenarios.load("cccv"), "sim", cell=CELL), "hal.open_bench"),
        (lambda: bms.monitor("sim", cell=CELL), "hal.open_bench"),
        (lambda: bms.run(scenarios.load("cccv"), hal.open_bench(cell=CELL), cell="nca-18650"), "cells.load"),
        (lambda: hal.open_bench(Bare), "module:Class"),
        (lambda: hal.open_bench("toy.py"), "toy:Class"),
        (lambda: estimators.create(f"{__file__}:Raising", CELL), "test_python_interface:Raising"),
        (lambda: Bare(hal.BenchInfo("bare", 1)).read(), "hal.Sample"),
    ],
)
def test_a_newcomers_mistake_is_told_the_way_out(mistake, cause):
    with pytest.raises((InputError, hal.BenchError), match=cause):
        mistake()


def test_a_result_is_short_to_print():
    assert repr(simulate(["Rest for 1 s"])) == "<Result of 'test': done, 4 samples>"
