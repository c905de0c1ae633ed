"""A scenario, and its file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from cells.support.errors import located
from cells.support.files import PathLike
from cells.support.settings import Celsius, Fraction, Settings, bundled_names, find_file, format_version
from scenarios.repeat import Written, parse_steps

_BUNDLED = Path(__file__).parent / "bundled"


class _Header(Settings):
    format: Annotated[int, format_version(1)] = 1
    name: str = ""
    description: str = ""
    initial_soc: Fraction | None = None
    ambient_c: Celsius | None = None


class _File(_Header):
    steps: list[Any]


class Scenario:
    """Steps, as objects or as sentences. `initial_soc` and `ambient_c` are a simulated pack's true start."""

    def __init__(
        self,
        name: str,
        steps: Iterable[Written],
        *,
        description: str = "",
        initial_soc: float | str | None = None,
        ambient_c: float | str | None = None,
    ) -> None:
        self._header = header = _Header.parse(
            {"name": name, "description": description, "initial_soc": initial_soc, "ambient_c": ambient_c}
        )
        self.name, self.description = header.name, header.description
        self.initial_soc, self.ambient_c = header.initial_soc, header.ambient_c
        self.steps = parse_steps(steps)

    def as_dict(self) -> dict[str, Any]:
        """The scenario as its file would hold it."""
        return {**self._header.as_dict(), "steps": [step.as_written() for step in self.steps]}


def load(name_or_path: PathLike) -> Scenario:
    """Read a bundled scenario by name, or a scenario file by path."""
    path = find_file("scenario", name_or_path, _BUNDLED)
    file = _File.read(path)
    with located(path):
        return Scenario(
            file.name or path.stem,
            file.steps,
            description=file.description,
            initial_soc=file.initial_soc,
            ambient_c=file.ambient_c,
        )


def names() -> list[str]:
    """The names of the bundled scenarios."""
    return bundled_names(_BUNDLED)
