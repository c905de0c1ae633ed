"""A scenario, and its file."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from cells.support.errors import InputError, located
from cells.support.files import PathLike
from cells.support.settings import Celsius, Fraction, Settings, bundled_names, find_file, format_version
from hal.bench import MOST_CELLS
from hal.sim.faults import parse_fault
from scenarios.checks import parse_check
from scenarios.profiles import profiles_beside
from scenarios.repeat import Written, parse_steps

_BUNDLED = Path(__file__).parent / "bundled"
_MOST_OF_EACH = 1000
Parsed = TypeVar("Parsed")


class _Header(Settings):
    format: Annotated[int, format_version(1)] = 1
    name: str = ""
    description: str = ""
    initial_soc: Fraction | None = None
    ambient_c: Celsius | None = None
    series: int | None = Field(default=None, ge=1, le=MOST_CELLS)
    on_trip: Literal["stop", "continue"] = "stop"


class _File(_Header):
    steps: list[Any]
    faults: list[Any] = []  # noqa: RUF012
    checks: list[Any] = []  # noqa: RUF012


class Scenario:
    """What to do to a pack, and what to expect of it.

    Args:
        name: What reports call it.
        steps: Step objects or their sentences.
        description: What it is for, in words.
        initial_soc: A simulated pack's true start, as a fraction or such as `"80 %"`.
        ambient_c: A simulated pack's surroundings.
        series: The pack's size under the command `bms run`.
        on_trip: Whether a trip stops the run, or the steps continue.
        faults: Faults to inject in a simulation, each as a scenario file's table.
        checks: What must hold for the run to pass, each as a scenario file's table.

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
        steps: Iterable[Written],
        *,
        description: str = "",
        initial_soc: float | str | None = None,
        ambient_c: float | str | None = None,
        series: int | None = None,
        on_trip: Literal["stop", "continue"] = "stop",
        faults: Iterable[Mapping[str, Any]] = (),
        checks: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        start = {"initial_soc": initial_soc, "ambient_c": ambient_c, "series": series}
        self._header = header = _Header.parse({"name": name, "description": description, "on_trip": on_trip, **start})
        self.name, self.description, self.on_trip = header.name, header.description, header.on_trip
        self.initial_soc, self.ambient_c, self.series = header.initial_soc, header.ambient_c, header.series
        self.steps = parse_steps(steps)
        self.faults, self.checks = _parse_each("fault", parse_fault, faults), _parse_each("check", parse_check, checks)

    def as_dict(self) -> dict[str, Any]:
        """The scenario as its file would hold it."""
        return {
            **self._header.as_dict(),
            "steps": [step.as_written() for step in self.steps],
            "faults": [fault.as_dict() for fault in self.faults],
            "checks": [check.as_dict() for check in self.checks],
        }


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
        name_or_path: A bundled scenario's name, or a scenario file's path.

    Returns:
        The scenario.

    Raises:
        InputError: There is no such scenario, or its file is not valid.
    """
    path = find_file("scenario", name_or_path, _BUNDLED)
    keys = _File.read(path).model_dump(exclude={"format"})
    with located(path), profiles_beside(path):
        return Scenario(**{**keys, "name": keys["name"] or path.stem})


def names() -> list[str]:
    """The names of the bundled scenarios."""
    return bundled_names(_BUNDLED)
