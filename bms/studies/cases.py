"""One case of a study: its settings, the files that it needs, and how it is run."""

import hashlib
import json
import math
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from pydantic import Field

import cells
import estimators
import hal
import scenarios
from bms.pack.estimation import MIXED, Strategy, name_of
from bms.pack.settings import PackSettings
from bms.record.result import Result
from bms.runtime import runs
from bms.runtime.settings_by_name import Changes
from bms.studies.study import Study, Values
from bms.studies.trials import SensorErrors, trace, with_reference
from cells.catalogue import names_a_file
from cells.support.errors import InputError
from cells.support.settings import Celsius, Fraction, merged
from estimators.c.bundle import Bundle
from estimators.c.paths import NamedPath, anchored, is_c_path
from estimators.c.routine import CodeError
from hal.sim.options import SimOptions
from scenarios.repeat import numbered

_SCORES = ("rmse_pct", "mae_pct", "max_pct", "mean_std_pct", "outside_3sigma_pct", "voltage_rmse_mv")
_ONLY_SIMULATED = {"ambient_c", "series", "true_cell"}


class Case(SensorErrors):
    scenario: str | None = None
    log: str | None = None
    cell: str = "nca-18650"
    true_cell: str | None = None
    estimator: str = "default"
    initial_soc: Fraction | None = None
    start_soc: Fraction | None = None
    ambient_c: Celsius | None = None
    series: int | None = Field(default=None, ge=1)
    parallel: int = Field(default=1, ge=1)
    seed: int = Field(default=0, ge=0)
    changes: Any = None  # the dotted keys

    @classmethod
    def from_values(cls, values: Values) -> Self:
        changes, name = Changes(), str(values.get("estimator", "default"))
        for key in filter(lambda key: "." in key, values):
            changes.add(key, values[key], [name])
        case = cls.parse({key: value for key, value in values.items() if "." not in key} | {"changes": changes})
        if (case.scenario is None) == (case.log is None):
            raise InputError("a study needs either a scenario or a log.")
        if case.log and (changes.bench or changes.pack or _ONLY_SIMULATED & values.keys()):
            raise InputError(f"{', '.join(sorted(_ONLY_SIMULATED))}, bench and pack keys need a scenario, not a log.")
        if case.log and "cell" not in values:
            raise InputError("a study of a log needs its cell. Add cell = NAME or FILE.")
        return case

    @property
    def tuning(self) -> dict[str, Any]:
        return dict(self.changes.tuning.get(self.estimator, {}))

    @property
    def scored_as(self) -> str:
        """The name that its scores have in a run's summary."""
        return MIXED if self.by_cell else name_of(self.estimator)

    @property
    def by_cell(self) -> dict[str, Any]:
        """The strategies of single cells."""
        given = self.changes.pack.get("strategies")
        return given if isinstance(given, dict) else {}


@dataclass
class Work:
    """A study with all that it reads, so that a worker needs no disk of ours."""

    study: Study
    cell_files: dict[str, cells.Cell] = field(default_factory=dict)
    scripts: dict[str, scenarios.Scenario] = field(default_factory=dict)
    logs: dict[str, hal.Log] = field(default_factory=dict)
    strategy_files: dict[str, Path] = field(default_factory=dict)  # behind each module:Class, by module
    c_files: dict[str, Bundle] = field(default_factory=dict)

    @classmethod
    def gather(cls, study: Study, folder: Path) -> Self:
        """Read the files beside the study, and check its keys before any case is run."""
        work, checked = cls(study), set()
        for case in map(Case.from_values, study.samples()):
            for name in {case.cell, case.true_cell or case.cell} - work.cell_files.keys():
                work.cell_files[name] = cells.load(folder / name if names_a_file(name) else name)
            if case.scenario and case.scenario not in work.scripts:
                bundled = case.scenario in scenarios.names()
                work.scripts[case.scenario] = scenarios.load(case.scenario if bundled else folder / case.scenario)
            if case.log and case.log not in work.logs:
                work.logs[case.log] = hal.read_log(folder / case.log)
            for name in (case.estimator, *map(str, case.by_cell.values())):
                if name not in work.c_files and is_c_path(name):
                    work.c_files[name] = bundle = Bundle.read(Path(anchored(name, folder)))
                    with suppress(CodeError):  # a crash is its cases' result, but it must build
                        estimators.create(bundle.path, work.cell_files[case.cell])
            if (key := repr((case.estimator, case.changes, case.log))) not in checked:
                checked.add(key)
                work._check(case)
        return work

    def fingerprint(self) -> str:
        """Changes with anything that could change a result."""
        digest = hashlib.sha256(json.dumps(self.study.file.as_dict()).encode())
        for files in (self.cell_files, self.scripts):
            digest.update(json.dumps([files[name].as_dict() for name in sorted(files)], default=str).encode())
        for _, log in sorted(self.logs.items()):
            for values in (log.time_s, log.current_a, log.voltage_v, log.temperature_c, log.soc_ref, log.bleed_a):
                digest.update(b"" if values is None else values.tobytes())
        steps = (step for _, script in sorted(self.scripts.items()) for _, step in numbered(script.steps))
        profiles = [step.source for step in steps if isinstance(step, scenarios.Follow)]
        programs = [script.source for _, script in sorted(self.scripts.items()) if script.script and script.source]
        for path in (*profiles, *programs, *sorted(self.strategy_files.values())):
            digest.update(path.read_bytes())
        for _, bundle in sorted(self.c_files.items()):
            digest.update(bundle.digest.encode())
        return digest.hexdigest()

    def on_own_model(self) -> bool:
        """Whether any case simulates the very model that its estimator is given."""
        cases = (case for case in map(Case.from_values, self.study.samples()) if case.scenario)
        return any(SimOptions.parse(self._bench_keys(each)).is_own_model(self.cell_files[each.cell]) for each in cases)

    def row(self, number: int) -> dict[str, Any]:
        """A case's line of the results. Whatever goes wrong in it is its result too."""
        try:
            case = Case.from_values(self.study.values(number))
            outcome = self._score_log(case) if case.log else _outcome_of(self.run(case), case.scored_as)
        except CodeError as error:
            outcome = {"status": "error", "reason": str(error)}
        except Exception as error:
            outcome = {"status": "error", "reason": f"{type(error).__name__}: {error}"}
        if outcome["status"] == "done" and (outcome.get("rmse_pct") is None or math.isnan(outcome["rmse_pct"])):
            outcome |= {"status": "failed", "reason": "the estimator did not always give a SOC between 0 and 1"}
        return self.row_of(number, outcome)

    def row_of(self, number: int, outcome: dict[str, Any]) -> dict[str, Any]:
        values = self.study.values(number)
        named = {key: values.get(key) for key in (*self.study.varied, "seed")}
        return {"case": number, **named, **dict.fromkeys(("status", *_SCORES, "samples", "reason")), **outcome}

    def run(self, case: Case, **more: Any) -> Result:
        """Through the whole loop. `more` are keywords of a run, such as its folder."""
        cell = self.cell_files[case.cell]
        estimator, tuning = self._found(case.estimator), case.changes.tuning
        options = {"estimator": estimator, "initial_soc": case.initial_soc, "tuning": tuning, **more}
        if case.scenario is None:
            return runs.replay(self._shown(case), cell=cell, parallel=case.parallel, **options)
        with hal.open_bench("sim", cell=cell, **self._bench_keys(case)) as bench:
            script = self.scripts[case.scenario]
            pack = {**case.changes.pack, "strategies": {n: self._found(each) for n, each in case.by_cell.items()}}
            return runs.run(script, bench, cell=cell, start_soc=case.start_soc, pack=pack, **options)

    def _found(self, strategy: str) -> Strategy:
        """As this process can load it."""
        return NamedPath(strategy, str(self.c_files[strategy].here())) if strategy in self.c_files else strategy

    def _check(self, case: Case) -> None:
        strategy = estimators.registry.find(case.estimator)
        strategy.Tuning.parse(case.tuning)
        if ":" in case.estimator and not is_c_path(case.estimator):
            self.strategy_files |= _users_modules(strategy.__module__)
        PackSettings.parse(case.changes.pack)
        if case.log:
            if case.start_soc is not None and self.logs[case.log].soc_ref is not None:
                raise InputError(f"start_soc is for a log with no soc_ref, and {case.log} has its own. Leave it out.")
            self._shown(case)
        else:
            SimOptions.parse(self._bench_keys(case))

    def _bench_keys(self, case: Case) -> dict[str, Any]:
        keys = {
            "series": case.series,
            "parallel": case.parallel if "parallel" in case.model_fields_set else None,
            "seed": case.seed,
            "ambient_c": case.ambient_c,
            "adc": case.as_adc(),
            "true_cell": case.true_cell and self.cell_files[case.true_cell],
        }
        return merged(keys, case.changes.bench)

    def _shown(self, case: Case) -> hal.Log:
        log = with_reference(self.logs[str(case.log)], self.cell_files[case.cell], case.parallel, case.start_soc)
        return case.distorted(log, case.seed)

    def _score_log(self, case: Case) -> dict[str, Any]:
        """The estimator alone, which is a hundred times as quick as a replay and scores the same."""
        log = self._shown(case)
        cell = self.cell_files[case.cell]
        estimator = estimators.create(self._found(case.estimator), cell, log.cells, case.initial_soc, **case.tuning)
        found = trace(estimator, log, case.parallel)
        scores = estimators.score(log.time_s, found, log.soc_ref, log.voltage_v)
        return {
            "status": "done",
            "samples": len(log.time_s),
            **{key: round(scores[key], 6) for key in _SCORES if key in scores},
        }


def _users_modules(name: str) -> dict[str, Path]:
    """That module, and what it has loaded of its own package and of the working folder. Each follows its imports."""
    files = {
        each: Path(file) for each, module in list(sys.modules.items()) if (file := getattr(module, "__file__", None))
    }
    package = name.partition(".")[0]
    return {
        each: path
        for each, path in files.items()
        if each.partition(".")[0] == package or path == Path.cwd() / f"{each}.py"
    }


def _outcome_of(result: Result, estimator: str) -> dict[str, Any]:
    scores = result.summary["estimators"].get(estimator, {})
    outcome: dict[str, Any] = {key: result.summary[key] or None for key in ("status", "samples", "reason")}
    outcome |= {key: scores.get(key) for key in _SCORES}
    for figure in result.summary.get("figures", ()):  # a name that repeats keeps its last value
        name, value = f"figure: {figure['name']}" + f" ({figure['unit']})" * bool(figure["unit"]), figure["value"]
        outcome |= (
            {f"{name} {n}": each for n, each in enumerate(value, 1)} if isinstance(value, list) else {name: value}
        )
    return outcome
