"""A scenario, and its file."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from cells.support.errors import InputError, located, unknown
from cells.support.files import PathLike
from cells.support.settings import Celsius, Fraction, Seconds, Settings, format_version
from hal.bench import MOST_CELLS
from hal.sim.faults import parse_fault
from scenarios.checks import Bound, Reaction
from scenarios.dut_checks import DutCheck
from scenarios.profiles import profiles_beside
from scenarios.repeat import Written, parse_steps
from scenarios.steps import Step
from scenarios.user_code import ScriptFunction, read_source, run_file

_BUNDLED = Path(__file__).parent / "bundled"
_MOST_OF_EACH = 1000
Parsed = TypeVar("Parsed")


class _Header(Settings):
    format: Annotated[int, format_version(2)] = 2
    name: str = ""
    description: str = ""
    initial_soc: Fraction | None = None
    ambient_c: Celsius | None = None
    series: int | None = Field(default=None, ge=1, le=MOST_CELLS)
    parallel: int | None = Field(default=None, ge=1, le=MOST_CELLS)
    on_trip: Literal["stop", "continue"] = "stop"


class _ScriptOptions(Settings):
    yield_within: Seconds = Field(gt=0)


class _File(_Header):
    steps: list[Any]
    faults: list[Any] = []  # noqa: RUF012
    checks: list[Any] = []  # noqa: RUF012


class Scenario:
    """What to do to a pack, and what to expect of it.

    Args:
        name: What reports call it.
        steps: Step objects or their sentences. Or a script: a function that yields steps, lists of steps, faults'
            tables and `Record`s, and is given a `StepResult` for each step or list.
        description: What it is for, in words.
        initial_soc: A simulated pack's true start, as a fraction or such as `"80 %"`.
        ambient_c: A simulated pack's surroundings.
        series: The cells in series that it is written for. A simulated bench that states no count takes this one.
        parallel: Likewise, the cells in each parallel group.
        on_trip: Whether a trip stops the run, or the steps continue.
        faults: Faults to inject in a simulation, each as a scenario file's table.
        checks: What must hold for the run to pass, each as a scenario file's table.
        yield_within: How long a live bench waits for a script's next step, with no current, before the run fails.

    Raises:
        InputError: A step, a fault or a check cannot be read. The message gives its number.

    Examples:
        >>> import scenarios
        >>> steps = [scenarios.Charge("C/2", until="4.2 V"), "Hold at 4.2 V until C/20"]
        >>> scenarios.Scenario("cc-cv", steps).as_dict()["steps"]
        ['Charge at C/2 until 4.2 V', 'Hold at 4.2 V until C/20']
    """

    def __init__(
        self,
        name: str,
        steps: Iterable[Written] | ScriptFunction,
        *,
        description: str = "",
        initial_soc: float | str | None = None,
        ambient_c: float | str | None = None,
        series: int | None = None,
        parallel: int | None = None,
        on_trip: Literal["stop", "continue"] = "stop",
        faults: Iterable[Mapping[str, Any]] = (),
        checks: Iterable[Mapping[str, Any]] = (),
        yield_within: float | str = 60.0,
    ) -> None:
        start = {"initial_soc": initial_soc, "ambient_c": ambient_c, "series": series, "parallel": parallel}
        self._header = header = _Header.parse({"name": name, "description": description, "on_trip": on_trip, **start})
        self.name, self.description, self.on_trip = header.name, header.description, header.on_trip
        self.initial_soc, self.ambient_c = header.initial_soc, header.ambient_c
        self.series, self.parallel = header.series, header.parallel
        self.yield_within_s = _ScriptOptions.parse({"yield_within": yield_within}).yield_within
        self.script: ScriptFunction | None = steps if callable(steps) else None
        self.steps: tuple[Step, ...] = () if callable(steps) else _listed(steps)
        self.source: Path | None = None  # the file that it was loaded from
        self._python: bytes | None = None  # and that file's text, if it is a program
        self.faults, self.checks = _parse_each("fault", parse_fault, faults), _parse_each("check", _parse_check, checks)

    def as_dict(self) -> dict[str, Any]:
        """The scenario as its file would hold it. A script has no `steps`, and its function's name as `script`."""
        return {
            **self._header.as_dict(),
            **({"script": getattr(self.script, "__name__", "script")} if self.script else {}),
            "steps": [step.as_written() for step in self.steps],
            "faults": [fault.as_dict() for fault in self.faults],
            "checks": [check.as_dict() for check in self.checks],
        }

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A sweep's workers cannot import the functions of a file that was loaded by its path.
        return (_from_python, (self.source, self._python)) if self._python else super().__reduce_ex__(protocol)


def _listed(steps: Iterable[Written]) -> tuple[Step, ...]:
    try:
        return parse_steps(steps)
    except (AttributeError, TypeError):
        if inspect.isgenerator(steps):  # it has used the result of a step
            raise InputError(f"a script is given as its function: {steps.__name__}, not {steps.__name__}().") from None
        raise


def _parse_check(written: object) -> Bound | Reaction | DutCheck:
    if not isinstance(written, Mapping) or not written.keys() & {"signal", "trips", "warns", "dut"}:
        raise InputError("a check is a table with one of the keys signal, trips, warns or dut.")
    return (Bound if "signal" in written else DutCheck if "dut" in written else Reaction).parse(written)


def _parse_each(what: str, parse: Callable[[object], Parsed], written: Iterable[object]) -> tuple[Parsed, ...]:
    parsed = []
    for number, each in enumerate(written, start=1):
        with located(f"{what} {number}"):
            if number > _MOST_OF_EACH:
                raise InputError(f"a scenario may have {_MOST_OF_EACH:,} at the most.")
            parsed.append(parse(each))
    return tuple(parsed)


def load(name_or_path: PathLike) -> Scenario:
    """Read a scenario.

    Args:
        name_or_path: A bundled scenario's name, or the path of a scenario file. That is TOML, or a Python
            file that sets the name `scenario`. A Python file is run, so load only one that you trust.

    Returns:
        The scenario.

    Raises:
        InputError: There is no such scenario, or its file is not valid.
    """
    path = _find(name_or_path)
    if path.suffix.lower() == ".py":
        return _from_python(path, read_source(path))
    keys = _File.read(path).model_dump(exclude={"format"})
    with located(path), profiles_beside(path):
        scenario = Scenario(**{**keys, "name": keys["name"] or path.stem})
    scenario.source = path.absolute()
    return scenario


def names() -> list[str]:
    """The names of the bundled scenarios."""
    return sorted(_bundled())


def source_name(scenario: Scenario) -> str | None:
    """What `load` takes to give this scenario again, if it came from there."""
    if (source := scenario.source) is None:
        return None
    return source.stem if source.parent == _BUNDLED else str(source)


def _bundled() -> dict[str, Path]:
    return {path.stem: path for pattern in ("*.toml", "*.py") for path in _BUNDLED.glob(pattern)}


def _find(name_or_path: PathLike) -> Path:
    if isinstance(name_or_path, str) and name_or_path in _bundled():
        return _bundled()[name_or_path]
    if (path := Path(name_or_path)).suffix or len(path.parts) > 1 or path.is_file():
        return path
    raise unknown("scenario", str(name_or_path), names(), ", or give the path of a TOML or Python file")


def _from_python(path: Path, text: bytes) -> Scenario:
    with profiles_beside(path):
        scenario = run_file(path, text).get("scenario")
    if not isinstance(scenario, Scenario):
        raise InputError(f'{path} must set the name scenario, as in: scenario = scenarios.Scenario("Pulses", pulses)')
    scenario.source, scenario._python = path.absolute(), text
    return scenario
