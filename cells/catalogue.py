"""Finds a cell by its name: a bundled one, a chemistry and a size, or a file."""

import re
from pathlib import Path

from cells.cell import Cell
from cells.support.errors import located, unknown
from cells.support.files import PathLike
from cells.support.settings import bundled_names, find_file
from cells.template import CHEMISTRIES, Rating

_BUNDLED = Path(__file__).parent / "bundled"
_CHEMISTRY_AND_SIZE = re.compile(r"([A-Za-z][\w-]+):([^/\\]*)")  # one letter would be a Windows drive


def load(name_or_path: PathLike = "nca-18650") -> Cell:
    """Read a cell.

    Args:
        name_or_path: A bundled cell's name, a cell file's path, or a chemistry and a rated capacity such as
            `lfp:280Ah`. That gives a typical cell, whose limits are all inferred.

    Returns:
        The cell.

    Raises:
        InputError: There is no such cell, or its file is not valid.

    Examples:
        >>> import cells
        >>> cells.load("lfp-26650").ocv_v([0.2, 0.8]).round(1)
        array([3.2, 3.3])
        >>> cells.load("nmc:4.2Ah").capacity_ah
        4.2
    """
    if isinstance(name_or_path, str) and not Path(name_or_path).is_file():
        if name_or_path.lower() in CHEMISTRIES:
            raise unknown("cell", name_or_path, names(), f", or add its rated capacity, as in {name_or_path}:100Ah")
        if given := _chemistry_and_size(name_or_path):
            size = re.sub(r"(?i)(?<=[\d.]) ?(ah)?$", " Ah", given[2])
            with located(name_or_path):
                return Rating.parse({"chemistry": given[1], "capacity_ah": size}).cell()
    return Cell.read(find_file("cell", name_or_path, _BUNDLED))


def names() -> list[str]:
    """The names of the bundled cells."""
    return bundled_names(_BUNDLED)


def names_a_file(name: str) -> bool:
    return name not in names() and not _chemistry_and_size(name)


def _chemistry_and_size(name: str) -> re.Match[str] | None:
    return None if name.endswith(".toml") else _CHEMISTRY_AND_SIZE.fullmatch(name)
