"""What a release promises: its names and flags, and that what it stored still opens."""

import dataclasses
import enum
import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer

import bms
import cells
import estimators
import estimators.testing
import hal
import hal.registry
import scenarios
from bms.cli import app
from bms.record.summary import EstimatorSummary
from bms.studies.ranking import Rank
from cells.fitting.datasheet import Datasheet
from hal.scpi.instrument import Model

STORED = Path(__file__).parent / "stored"
PACKAGES = bms, cells, estimators, estimators.testing, hal, scenarios
# Members that the packages use among themselves, and that users are not promised.
INTERNAL = {
    "protect",
    "estimate",
    "compile",
    "limit_violations",
    "play",
    "warm_up",
    "require_drivable",
    "as_written",
    "is_sound",
    "stale_after_s",
    "peak_a",
    "scale",
}


def arguments(name, function):
    """A line for each argument, with its place if it can be given by place."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name != "self" and each.kind is not each.VAR_KEYWORD:
            where = "" if each.kind is each.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({where}{each.name}{'' if each.default is each.empty else '?'})"


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{each.name} = {each.value}" for each in kind)
    elif hasattr(kind, "model_fields"):
        yield from (f"{name}.{field}" for field in kind.model_fields)
    elif issubclass(kind, dict):
        yield from (f"{name}[{key}]" for key in kind.__annotations__)
    elif not issubclass(kind, Exception):
        yield from arguments(name, kind)
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else ()
    for key, member in vars(kind).items():
        if not key.startswith(("_", "test_", "model_")) and key not in INTERNAL and key not in fields:
            if inspect.isfunction(member):
                yield f"{name}.{key}"
                yield from arguments(f"{name}.{key}", member)
            elif isinstance(member, property | classmethod | type):
                yield f"{name}.{key}"


def attributes():
    """Those that a signature does not show: what a class's docstring lists, and what a back end writes."""
    cell = cells.load()
    with hal.open_bench("sim", cell=cell) as bench:
        made = {
            "bms.PackManager": bms.PackManager(cell, bench.info, "coulomb"),
            "estimators.Estimator": estimators.create("coulomb", cell),
            "estimators.testing.Contract": type("Test", (estimators.testing.Contract,), {"strategy": "coulomb"}),
            "hal.Bench": bench,
        }
    unlisted = {
        "estimators.Estimator": ["cell", "n_cells"],
        "hal.Bench": ["info", "options", "_read", "_write", "_close"],
    }
    for name, thing in made.items():
        listed = inspect.getdoc(pkgutil.resolve_name(name)).partition("Attributes:\n")[2].partition("\n\n")[0]
        keys = re.findall(r"^    (\w+)", listed, re.MULTILINE) + unlisted.get(name, [])
        yield from (f"{name}.{key}" for key in keys if hasattr(thing, key))
    yield from (f"bms.Comparison.ranking[{key}]" for key in Rank.__annotations__)
    yield from (f"bms.Summary[estimators][{key}]" for key in EstimatorSummary.__annotations__)


def surface():
    yield from attributes()
    for package in PACKAGES:
        for key in package.__all__:
            name, value = f"{package.__name__}.{key}", getattr(package, key)
            yield name
            yield from members(name, value) if inspect.isclass(value) else arguments(name, value)
    shared = set.intersection(*(set(inspect.signature(each).parameters) for each in (bms.run, bms.replay, bms.monitor)))
    yield from (f"bms.run, replay, monitor({key}?)" for key in shared - {"cell", "viewer"})
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"$ bms {name} {flag}" for each in command.params for flag in (*each.opts, *each.secondary_opts))
    for kind, names in (("cell", cells.names), ("scenario", scenarios.names), ("bench", hal.registry.REGISTRY.names)):
        yield from (f"{kind} {name}" for name in names())
    for name in estimators.names():
        yield from (f"estimator {name}.{key}" for key in estimators.registry.REGISTRY.find(name).Tuning.model_fields)


def test_the_public_surface_is_the_promised_one():
    promised, found = set((STORED / "surface.txt").read_text(encoding="utf-8").splitlines()), set(surface())
    given_a_default = {line.replace("?)", ")") for line in found}  # a call that passes it still works
    assert sorted(promised - found - given_a_default) == [], "these were promised, and must stay"
    assert sorted(found - promised) == [], "add these to surface.txt, if they are to be promised for good"


@pytest.fixture
def version_1(cli):
    shutil.copytree(STORED / "1", ".", dirs_exist_ok=True)


def test_cell_files_of_format_1_give_the_voltages_that_their_figures_imply(version_1):
    circuit, particles = cells.load("circuit.toml"), cells.load("particles.toml")
    # Half full, as 2 A starts: the OCV, less R0's drop and the saturating term's.
    assert circuit.simulate([0], 2.0, initial_soc=0.5)[1] == pytest.approx([3.6 - 0.04 - 0.005 * np.arcsinh(2)])
    assert particles.simulate([0], 0.0)[1] == pytest.approx([(4.3 - 0.4) - (0.3 - 0.2 * 0.7)])
    assert Datasheet.read("datasheet.toml").limits["max_charge_a"] == 3


def test_a_scenario_bench_pack_and_state_of_format_1_run_together(cli, version_1):
    files = ["--cell", "circuit.toml", "--bench", "sim.toml", "--pack", "pack.toml", "--state", "state.json"]
    rivals = ["--estimator", "default", "--estimator", "coulomb", "--initial-soc", 0.9]
    summary = cli("run", "scenario.toml", *files, *rivals, "--json").json
    assert (summary["status"], [check["passed"] for check in summary["checks"]]) == ("done", [True, True])
    notes = [line for line in (Path(summary["folder"]) / "events.jsonl").read_text().splitlines() if "saved" in line]
    assert [json.loads(note)["message"] for note in notes] == ["the saved state fits the cells' voltages"]
    assert summary["estimators"]["coulomb"]["final_soc"] == pytest.approx([0.5, 0.5], abs=0.02)  # not its guess


def test_bench_files_of_format_1_open(version_1):
    log = hal.read_log("can.log", bench="dbc.toml")
    assert (log.voltage_v.tolist(), log.current_a.tolist()) == ([[3.7, 3.6]], [-1.5])
    assert hal.registry.bench_options("lines.toml")[1].supply.model == "supply.toml"
    assert Model.read("supply.toml").voltage.get == "VOLT?"


def test_a_run_folder_of_format_1_is_drawn_and_replayed(cli, version_1):
    assert cli("report", "run").status == 0
    assert "stale-voltage" in Path("run/report.html").read_text(encoding="utf-8")
    stored = json.loads(Path("run/summary.json").read_text())
    replayed = cli("replay", "run/samples.csv", "--cell", "circuit.toml", "--json").json
    assert [replayed[key] for key in ("samples", "extremes")] == [stored[key] for key in ("samples", "extremes")]
    assert cells.Cell.parse(stored["settings"]["cell"]) == cells.load("circuit.toml")


def test_a_study_and_a_sweep_folder_of_format_1_open(cli, version_1):
    assert cli("report", "sweep").status == 0
    header, *rows = (line.split(",") for line in Path("sweep/results.csv").read_text().splitlines())
    again = cli("sweep", "study.toml", "--case", 4, "--json").json  # the same draws, release after release
    assert (len(rows), again["seed"]) == (4, int(rows[3][header.index("seed")]))
    assert again["settings"]["start_soc"] == float(rows[3][header.index("start_soc")])
