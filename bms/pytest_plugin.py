"""The pytest fixture `run_scenario`. pytest loads this in every project, so it imports the product only when used."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from bms import Result


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("bms", "scenarios that the fixture run_scenario runs").addoption
    add("--bms-bench", default="sim", metavar="SPEC", help="sim, serial:PORT, can:INTERFACE:CHANNEL or a bench file.")
    add("--bms-cell", metavar="NAME|FILE", help="The cell, in place of the tests' own. In simulation, nca-18650.")
    add("--bms-arm", action="store_true", help="Allow current on a real bench.")
    add("--bms-start-soc", metavar="SOC", help="Where the cells of a real bench truly are: 0.8 or 80%%.")
    add("--bms-realistic", action="store_true", help="Give simulated cells and sensors the errors of real ones.")
    add("--bms-out", type=Path, metavar="DIR", help="Keep a run folder in here for each run.")
    add("--bms-resume", type=Path, metavar="RUN", help="Go on with this interrupted run. Select only its test.")


@pytest.fixture
def run_scenario(request: pytest.FixtureRequest) -> Callable[..., "Result"]:
    """run_scenario(scenario, cell=None, **keywords of bms.run) returns the result, and fails the test unless it passed.

    The scenario is a `Scenario`, a name, a file, a list of steps or a script's function. One with faults is skipped
    on a bench that is not simulated.
    """

    def run(scenario: Any, cell: Any = None, **keywords: Any) -> "Result":
        __tracebackhide__ = True
        from cells import InputError
        from hal import BenchError
        from scenarios.script import figure_text
        from scenarios.session import NeedsSimulation

        try:
            result = _run(request, scenario, cell, keywords)
        except NeedsSimulation as error:
            pytest.skip(str(error))
        except (InputError, BenchError) as error:
            raise pytest.fail.Exception(_in_our_options(str(error)), pytrace=False) from None
        summary = result.summary
        request.node.user_properties += [(each["name"], figure_text(each)) for each in summary.get("figures", ())]
        skipped = [f"{each['name']}: {each['reason']}" for each in summary.get("skipped_steps", ())]
        request.node.user_properties += [("skipped step", each) for each in skipped]
        for warning in summary["warnings"]:
            request.node.warn(pytest.PytestWarning(_in_our_options(warning)))
        if not result.passed:
            pytest.fail(_failure(result), pytrace=False)
        # Without this, a script's asserts after an expected trip would seem to have passed.
        if unreached := [each for each in skipped if ": the run ended" in each]:
            request.node.warn(pytest.PytestWarning(f"Not carried out: {'; '.join(unreached)}."))
        return result

    return run


def _in_our_options(message: str) -> str:
    """The product's messages name the options of `bms run`."""
    return re.sub(r"(?<![\w-])--(?=(arm|cell|start-soc|realistic)(?![\w-]))", "--bms-", message)


def _failure(result: "Result") -> str:
    from bms.record.wording import VERDICTS
    from bms.runtime.resume import may_resume

    summary = result.summary
    lines = [f"{summary['name']}: {VERDICTS[result.status]}. {summary['reason']}"]
    if not summary["reason"].startswith("Checks failed"):
        lines += [f"{each['name']}: {each['found']}" for each in summary.get("checks", ()) if not each["passed"]]
    lines += [event["message"] for event in summary["faults"] if event["kind"] == "trip"]
    if result.folder:
        lines.append(f"Record: {result.folder}")
    if may_resume(result):
        lines.append("To go on with it, run this test alone, and give that folder as --bms-resume.")
    return "\n".join(lines)


def _run(request: pytest.FixtureRequest, scenario: Any, cell: Any, keywords: dict[str, Any]) -> "Result":
    import bms
    import cells
    import scenarios
    from bms.record.folder import fresh_folder
    from bms.runtime.setup import open_to_drive
    from estimators.c import paths

    option, name = request.config.getoption, request.node.name
    for key in sorted(keywords.keys() - inspect.signature(bms.run).parameters.keys()):
        of_scenario = key in inspect.signature(scenarios.Scenario).parameters
        way_out = f"Give it Scenario(NAME, STEPS, {key}=...)" if of_scenario else "It takes those of bms.run"
        raise cells.InputError(f"run_scenario has no keyword {key}. {way_out}.")
    if isinstance(scenario, str | Path):
        beside = request.path.parent / scenario
        scenario = scenarios.load(beside if scenario not in scenarios.names() and beside.exists() else scenario)
    elif not isinstance(scenario, scenarios.Scenario):
        scenario = scenarios.Scenario(name, scenario)
    if "estimator" in keywords:
        given = keywords["estimator"] if isinstance(keywords["estimator"], list | tuple) else [keywords["estimator"]]
        keywords["estimator"] = [paths.beside(each, request.path.parent) for each in given]
    if isinstance(pack := keywords.get("pack"), dict) and isinstance(by_cell := pack.get("strategies"), dict):
        by_cell = {number: paths.beside(each, request.path.parent) for number, each in by_cell.items()}
        keywords["pack"] = {**pack, "strategies": by_cell}
    cell = option("bms_cell") or cell
    cell = cell if cell is None or isinstance(cell, cells.Cell) else cells.load(cell)
    if option("bms_resume"):
        keywords |= {"resume": option("bms_resume"), "out": None}
    elif option("bms_out") and not keywords.get("resume"):
        keywords.setdefault("out", fresh_folder(name, option("bms_out")))
    keywords["arm"] = option("bms_arm")  # a test file cannot arm a bench
    with open_to_drive(
        option("bms_bench"), cell, option("bms_arm"), realistic=option("bms_realistic") or None
    ) as bench:
        if not bench.simulated_pack or (bench.served_simulation and option("bms_start_soc")):
            keywords["start_soc"] = option("bms_start_soc")
        return bms.run(scenario, bench, cell=cell or cells.load(), **keywords)
