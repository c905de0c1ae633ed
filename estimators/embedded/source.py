"""Fills a cell's constants and tables into the C files beside this one."""

import json
import textwrap
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from cells import Cell
from cells.cell import require_cell
from cells.support.constants import GAS_CONSTANT_J_PER_MOL_K
from cells.support.errors import InputError
from estimators.embedded.tables import StoredTable, Tables, resample

_FLOATS_BESIDE_PAIRS = 37  # in soc_state
_LONGEST_TEXT = 400  # characters. C99 promises only 4,095 to a line, and an escape takes up to twelve
_PLAIN = frozenset(range(32, 127)) - frozenset(b'"\\?*/@')


@dataclass(frozen=True)
class Source:
    files: dict[str, str]  # soc.h and soc.c
    state_bytes: int
    table_error_v: float


def source_of(cell: Cell) -> Source:
    require_cell(cell)
    if not cell.circuit:
        raise InputError(
            f"the C estimator needs an equivalent-circuit cell, and {cell.name!r} is a single-particle model. "
            "Fit a circuit with bms fit, or name a typical cell such as nmc:5Ah."
        )
    return _source_of(json.dumps(cell.as_dict()))


@lru_cache(maxsize=16)
def _source_of(content: str) -> Source:
    cell = Cell.parse(json.loads(content))
    tables = resample(cell)
    about = [f"#define SOC_CELL_NAME {c_string(cell.name)}", f"#define SOC_PAIRS {len(tables.knees_a)}"]
    if cell.credit:
        about.insert(1, f"#define SOC_CELL_CREDIT {c_string(cell.credit)}")
    files = {
        "soc.h": filled("soc.h", "\n".join(about)),
        "soc.c": filled("soc.c", "\n\n".join([_constants(cell), *_tables(tables)])),
    }
    return Source(files, 4 * (_FLOATS_BESIDE_PAIRS + len(tables.knees_a)), tables.error_v)


def filled(name: str, generated: str = "") -> str:
    """One of the C files, with this in place of its marker."""
    text = (Path(__file__).parent / name).read_text(encoding="ascii").replace("/* @GENERATED@ */", generated)
    return _stamp(text) + text


def is_as_written(text: str) -> bool:
    """Whether an export wrote this, and nobody has changed it since."""
    return text.startswith(_stamp(text.partition("\n")[2]))


def _stamp(text: str) -> str:
    return f"/* Written by bms export. Checksum of the rest: {zlib.crc32(text.encode()):08x} */\n"


def c_string(text: str) -> str:
    """A literal of its UTF-8. Whatever could end a string, a comment or a line, or start a trigraph, is in octal."""
    raw = text[:_LONGEST_TEXT].encode(errors="replace")
    pieces = [
        "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in raw[at : at + 80])
        for at in range(0, len(raw) or 1, 80)
    ]
    return " \\\n    ".join(f'"{piece}"' for piece in pieces)


def c_float(value: float) -> str:
    """The shortest literal that gives the nearest float."""
    if np.isnan(value):
        return "NAN"
    if abs(value) > 1e30:
        raise InputError(
            f"the cell has a value of {value:g}, which is too large for single precision. Check its units."
        )
    return f"{np.float32(value if abs(value) > 1e-30 else 0.0)!s}f"


def _constants(cell: Cell) -> str:
    circuit, limits, error = cell.circuit, cell.limits, cell.model_error
    assert circuit
    hysteresis, middle = circuit.hysteresis, np.linspace(0.15, 0.95, 17)
    slope_v = max(float(np.diff(cell.ocv_v([0.1, 0.9]))[0]) / 0.8, 0.01)
    constants = {
        "CAPACITY_AH": (cell.capacity_ah, ""),
        "COULOMBIC_EFFICIENCY": (cell.coulombic_efficiency, ""),
        "ACTIVATION_K": (circuit.activation_energy_j_per_mol / GAS_CONSTANT_J_PER_MOL_K, "Ea / R"),
        "SATURATION_A": (circuit.saturation.current_a if circuit.saturation else 0.0, "0: no such term"),
        "HYSTERESIS_RATE": (hysteresis.rate if hysteresis else 0.0, ""),
        "TYPICAL_HYSTERESIS_V": (float(np.median(cell.hysteresis_v(middle))), ""),
        "LOWEST_V": (limits.plausible_v[0], "a reading beyond these three counts as missing"),
        "HIGHEST_V": (limits.plausible_v[1], ""),
        "MOST_A": (max(100 * cell.capacity_ah, 10 * limits.max_discharge_a, 10 * limits.max_charge_a), ""),
        "FILE_CAPACITY_STD": (error.capacity_share, "how well the cell file says that it knows the cell"),
        "FILE_RESISTANCE_STD": (error.resistance_share, ""),
        "FILE_EMPTY_STD": (error.empty_share, ""),
        "FILE_CURVE_STD": (float(np.median(error.ocv_v.on_grid(middle, 25.0))) / slope_v, "of the OCV, as SOC"),
    }
    lines = [
        f"#define {name} {c_float(value)}" + f" /* {note} */" * bool(note) for name, (value, note) in constants.items()
    ]
    lines.insert(5, f"#define LINEAR_HYSTERESIS {int(not hysteresis or hysteresis.form == 'linear')}")
    return "\n".join(lines)


def _tables(tables: Tables) -> Iterable[str]:
    for name, knots in tables.axes.items():
        yield f"static const float {name}[{len(knots)}] = {{\n{_wrapped(map(c_float, knots))}\n}};"
    arrays: dict[bytes, str] = {}  # equal tables, such as those for charge and discharge, are stored once
    initialisers = {}
    for name, table in tables.stored.items():
        array = "NULL"
        if table.counts is not None:
            array = arrays.setdefault(table.counts.tobytes(), f"{name}_counts")
            if array == f"{name}_counts":
                yield _array(array, table)
        row_length = 0 if table.counts is None or len(table.counts) == 1 else table.counts.shape[1]
        initialisers[name] = f"{{{array}, {row_length}, {c_float(table.unit)}}}"
    pairs = [
        f"    {{{initialisers.pop(f'r{number}_ohm')}, {initialisers.pop(f'tau{number}_s')}, {c_float(knee_a)}}},"
        for number, knee_a in enumerate(tables.knees_a, start=1)
    ]
    yield "\n".join(f"static const table {name} = {initialiser};" for name, initialiser in initialisers.items())
    yield "\n".join(["static const rc_pair pairs[SOC_PAIRS] = {", *pairs, "};"])


def _array(name: str, table: StoredTable) -> str:
    assert table.counts is not None
    rows = "\n".join(_wrapped(f"{count:.0f}" for count in row) for row in table.counts)
    along = table.soc_axis + ", for each of temperatures_c" * (len(table.counts) > 1)
    return f"/* In units of {table.unit:g}, along {along}. */\nstatic const unsigned short {name}[] = {{\n{rows}\n}};"


def _wrapped(numbers: Iterable[str]) -> str:
    text = ", ".join(numbers) + ","
    return textwrap.fill(text, 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
