"""The checks on a device under test, fed by hand."""

import math

import numpy as np
import pytest

import scenarios
from cells import InputError
from hal.emulation.emulator import DutSignals
from scenarios.check_suite import CheckSuite
from scenarios.checks import End, Run

ALL = DutSignals(demand=True, contactor=True, soc=True, flags=("hot", "cold"))


def suite_of(check, signals=ALL):
    run = Run(["default"], [], 4, 4, True, lambda: 2.0, 3.0, 10.0, signals)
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
    for time_s, state, flag, late_s in changes:
        suite.take_event({"kind": "dut", "time_s": time_s, "state": state, "flag": flag, "late_s": late_s})
    assert verdict(suite) == expected


def limits_verdict(demand, limit, unit="a", way="discharge", rows_in_a_block=7):
    time_s = np.arange(len(demand)) / 10
    block = {f"{way}_limit_{unit}": np.full(len(time_s), 1e3) for way in ("charge", "discharge") for unit in "aw"}
    block |= {"time_s": time_s, "dut_demand_a": time_s * math.nan, "dut_demand_w": time_s * math.nan}
    block |= {f"dut_demand_{unit}": np.array(demand, float), f"{way}_limit_{unit}": np.array(limit, float)}
    suite = suite_of({"dut": "keeps-limits", "within": "0.5 s"})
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


def test_no_demand_is_no_pass():
    assert limits_verdict([math.nan] * 20, [50] * 20) == (False, "there was no demand to judge")


@pytest.mark.parametrize(
    ("check", "signals", "words"),
    [
        ({"dut": "opens"}, DutSignals(), r"needs --emulate, with a bench file that has \[dut.contactor\]"),
        ({"dut": "keeps-limits"}, DutSignals(contactor=True), r"\[dut.demand\]"),
        ({"dut": "raises", "flag": "hit"}, ALL, "hot"),
        ({"dut": "raises"}, ALL, "go together"),
        ({"signal": "soc_error", "estimator": "dut", "max": "2 %"}, DutSignals(), r"\[dut.soc\]"),
        ({"signal": "voltage_v", "estimator": "dut", "max": 4}, ALL, "only the soc_error and soc_rmse"),
    ],
)
def test_a_check_that_could_not_be_judged_is_refused(check, signals, words):
    with pytest.raises(InputError, match=words):
        suite_of(check, signals)
