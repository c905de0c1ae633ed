"""The checks on a device under test, fed by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

import scenarios
from cells import InputError
from hal.emulation.emulator import DutSignals
from hal.sim.faults import parse_fault
from scenarios.check_suite import CheckSuite
from scenarios.checks import End, Run

ALL = DutSignals(demand=True, contactor=True, soc=True, flags=("hot", "cold"), hears_limits=True)


def suite_of(check, signals=ALL, faults=({"at": 2},)):
    faults = [parse_fault({"kind": "open-wire", **each}) for each in faults]
    run = Run(["default"], [], 4, 4, True, lambda fault: fault.at, 3.0, 10.0, signals, lambda: faults)
    suite = CheckSuite(scenarios.Scenario("test", ["Rest for 1 s"], checks=[check]), run)
    suite.take_event({"kind": "note", "message": "", "time_s": 0.0})
    return suite


def verdict(suite):
    (found,) = suite.verdicts(End.LAST_STEP)
    return found.passed, found.found


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([(2.4, "raised", "hot", 0)], (True, "it did after 0.4 s")),
        ([(2.5, "raised", "hot", 0)], (True, "it did after 0.5 s")),
        ([(2.6, "raised", "hot", 0)], (False, "it did after 0.6 s")),
        ([(2.1, "raised", "hot", 0.9)], (False, "it did after 1 s")),  # the simulation was behind
        ([(2.1, "raised", "cold", 0), (2.1, "open", None, 0)], (False, "it never did")),
        ([(1.0, "raised", "hot", 0)], (False, "it did at 1 s, which is too early")),
        ([(2.0, "raised", "hot", 0)], (False, "it did at 2 s, which is too early")),
        ([(0.0, "raised", "hot", 0), (0.3, "lowered", "hot", 0)], (False, "it never did")),
        ([(0, "raised", "hot", 0), (1, "lowered", "hot", 0), (2.2, "raised", "hot", 0)], (True, "it did after 0.2 s")),
    ],
)
def test_a_reaction_is_timed_from_the_fault(changes, expected):
    suite = suite_of({"dut": "raises", "flag": "hot", "within": "500 ms"})
    assert verdict_after(suite, changes) == expected


def verdict_after(suite, changes):
    events = [
        {"kind": "dut", "time_s": s, "state": state, "flag": flag, "late_s": late} for s, state, flag, late in changes
    ]
    for event in sorted([*events, {"kind": "step", "time_s": 0.5}], key=lambda event: event["time_s"]):
        suite.take_event(event)
    return verdict(suite)


@pytest.mark.parametrize(
    ("keys", "faults", "changes", "passed", "words"),
    [
        ({}, [], [(1, "open")], False, "no fault was injected"),
        ({"after": 0}, [], [(1, "open")], True, "after 1 s"),
        ({}, [{"at": 0}], [(0, "open")], False, "Begin the fault later"),
        ({}, [{"at": 2}], [(1, "open"), (1.2, "closed"), (2.1, "open")], False, "at 1 s, which is too early"),
        ({"after": 2}, [{"at": 2}], [(1, "open"), (1.2, "closed"), (2.1, "open")], True, "after 0.1 s"),
        ({}, [{"at": 2}], [(2.1, "open"), (2.4, "closed")], False, "closed it again at 2.4 s"),
        ({}, [{"at": 2, "duration": 1}], [(2.1, "open"), (3.2, "closed")], True, "until 3.2 s"),
    ],
)
def test_only_an_answer_to_the_fault_counts(keys, faults, changes, passed, words):
    found = verdict_after(suite_of({"dut": "opens", **keys}, faults=faults), [(*each, None, 0) for each in changes])
    assert (found[0], words in found[1]) == (passed, True), found


def limits_verdict(demand, limit, unit="a", way="discharge", rows_in_a_block=7):
    time_s = np.arange(len(demand)) / 10
    block = {f"sent_{each}_limit_{unit}": time_s * math.nan for each in ("charge", "discharge")} | {"time_s": time_s}
    block |= {f"dut_demand_{unit}": np.array(demand, float), f"sent_{way}_limit_{unit}": np.array(limit, float)}
    suite = suite_of({"dut": "keeps-limits", "within": "0.5 s"}, replace(ALL, demands_power=unit == "w"))
    suite.take_event({"kind": "step", "time_s": 0.1})
    for first in range(0, len(time_s), rows_in_a_block):
        suite.take_block({name: values[first : first + rows_in_a_block] for name, values in block.items()})
    return verdict(suite)


@pytest.mark.parametrize(("unit", "way", "sign"), [("a", "discharge", 1), ("a", "charge", -1), ("w", "charge", -1)])
def test_a_falling_limit_must_be_followed_in_time(unit, way, sign):
    limit = [100] * 20 + [40] * 20  # it falls at 2 s
    in_time, too_late = (sign * np.array([100] * rows + [40] * (40 - rows)) for rows in (26, 27))
    assert limits_verdict(in_time, limit, unit, way)[0]
    assert limits_verdict(too_late, limit, unit, way) == (
        False,
        f"it asked to {way} at 100 {unit.upper()} at 2.6 s, with a limit of 40 {unit.upper()}",
    )


def test_one_sample_beyond_a_steady_limit_fails():
    assert [limits_verdict([50] * 20 + [peak] + [50] * 5, [50] * 26)[0] for peak in (52, 53)] == [True, False]


def test_the_limit_that_counts_is_the_highest_of_the_window():
    random = np.random.default_rng(0)
    limit = random.uniform(10, 100, 200)
    highest = np.array([limit[max(row - 6, 0) : row + 1].max() for row in range(200)])
    assert limits_verdict(1.049 * highest, limit)[0]
    for row in random.integers(6, 200, 20):
        assert not limits_verdict(highest * np.where(np.arange(200) == row, 1.051, 1), limit)[0]


@pytest.mark.parametrize(
    ("first", "found"),
    [
        ([99, 10], "at the nearest, it asked to discharge at 10 A at 0.1 s, with a limit of 50 A"),  # before the steps
        ([0, 99], "it asked to discharge at 99 A at 0.1 s, with a limit of 50 A"),
        ([0, math.inf], "its demand was not valid at 0.1 s"),
        ([0, -1], "it asked to charge at 1 A at 0.1 s, and no charge limit is sent"),
        ([0, 13890], "it asked to discharge at 13,890 A at 0.1 s, with a limit of 50 A"),
    ],
)
def test_every_demand_is_judged_from_the_first_step(first, found):
    assert limits_verdict(first + [0] * 20, [50] * 22) == (found.startswith("at the nearest"), found)


def test_no_demand_is_no_pass():
    assert limits_verdict([math.nan] * 20, [50] * 20) == (False, "there was no demand to judge")


@pytest.mark.parametrize(
    ("check", "signals", "words"),
    [
        ({"dut": "opens"}, DutSignals(), r"needs --emulate, with a bench file that has \[dut.contactor\]"),
        ({"dut": "keeps-limits"}, DutSignals(contactor=True), r"\[dut.demand\]"),
        ({"dut": "keeps-limits"}, DutSignals(demand=True), "no limit is sent"),
        ({"dut": "raises", "flag": "hit"}, ALL, "hot"),
        ({"dut": "raises"}, ALL, "go together"),
        ({"signal": "soc_error", "estimator": "dut", "max": "2 %"}, DutSignals(), r"\[dut.soc\]"),
        ({"signal": "voltage_v", "estimator": "dut", "max": 4}, ALL, "only the soc_error and soc_rmse"),
    ],
)
def test_a_check_that_could_not_be_judged_is_refused(check, signals, words):
    with pytest.raises(InputError, match=words):
        suite_of(check, signals)
