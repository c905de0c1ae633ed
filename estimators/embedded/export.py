"""Writes the C for a cell into a folder."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from cells import Cell
from cells.support.errors import InputError
from cells.support.files import PathLike, write_atomically
from estimators.embedded.source import filled, is_as_written, source_of

_NAMES = "soc.h", "soc.c", "soc_check.c", "soc_vectors.h"
_LARGEST_UNREMARKED_V, _MOST_PAIRS = 0.01, 3


@dataclass(frozen=True)
class Exported:
    paths: list[Path]
    state_bytes: int
    table_error_v: float
    warnings: list[str]


def export_c(cell: Cell, out: PathLike, force: bool = False) -> list[Path]:
    """Write the `embedded` estimator for this cell as C99, with test vectors and a program that checks them.

    The vectors come from building the C here. With no compiler, only `soc.h` and `soc.c` are written, with a warning.

    Args:
        cell: A cell with an equivalent circuit.
        out: The folder. It is made if need be, and an earlier export in it is replaced.
        force: Also replace files of these names that were edited, or that no export wrote.

    Returns:
        The files: `soc.h`, `soc.c`, `soc_check.c` and `soc_vectors.h`.

    Raises:
        InputError: The cell is a single-particle model, or a file is in the way or cannot be written.
    """
    exported = write_files(cell, Path(out), force)
    for warning in exported.warnings:
        warnings.warn(warning, stacklevel=2)
    return exported.paths


def write_files(cell: Cell, folder: Path, force: bool) -> Exported:
    source = source_of(cell)
    files = dict(source.files)
    remarks: list[str] = []
    try:
        _require_room(folder, force)
        files |= _check_files(cell, remarks)
        folder.mkdir(parents=True, exist_ok=True)
        for name in _NAMES:
            if name in files:
                write_atomically(folder / name, files[name])
            else:  # an earlier cell's vectors would fail on this one
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Name another folder.") from None
    if source.table_error_v > _LARGEST_UNREMARKED_V:
        remarks.append(
            f"To fit the flash, the cell's tables were thinned, which moves the voltage by up to "
            f"{1000 * source.table_error_v:.1f} mV at 1C. The filter allows for that as model error."
        )
    if cell.circuit and (pairs := len(cell.circuit.rc)) > _MOST_PAIRS:
        remarks.append(
            f"The cell has {pairs} RC pairs. Each after the third adds 4 bytes of state and about 100 instructions."
        )
    return Exported([folder / name for name in files], source.state_bytes, source.table_error_v, remarks)


def _require_room(folder: Path, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    for path in (folder / name for name in _NAMES):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Move it, or name another folder.")
        if path.exists() and not force and not is_as_written(path.read_text("ascii", errors="replace")):
            raise InputError(
                f"{path} was edited, or was not written by an export. Name another folder, or replace it (--force)."
            )


def _check_files(cell: Cell, remarks: list[str]) -> dict[str, str]:
    from estimators.c.compiler import find_compiler
    from estimators.embedded.vectors import vectors_header

    try:
        find_compiler()
    except InputError as error:
        remarks.append(f"No test vectors were written, since they come from running the C here: {error}")
        return {}
    return {"soc_check.c": filled("soc_check.c"), "soc_vectors.h": vectors_header(cell)}
