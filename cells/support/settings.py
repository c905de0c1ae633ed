"""Validated settings, their TOML files, and errors that name the key."""

import re
import textwrap
import tomllib
import unicodedata
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import tomli_w
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from cells.support import units
from cells.support.errors import InputError, located, unknown
from cells.support.files import PathLike, read_text


def measured_in(unit: str) -> BeforeValidator:
    """Lets a field take a number in `unit`, or text with any unit of that kind."""
    return BeforeValidator(partial(units.quantity, unit=unit))


def format_version(newest: int) -> AfterValidator:
    """Each version so far has only added keys, so what is read as an older one is written as the newest."""

    def check(version: int) -> int:
        if not 1 <= version <= newest:
            raise InputError(f"this release reads formats up to {newest}, not {version}. Upgrade bms-emulator.")
        return newest

    return AfterValidator(check)


Amps = Annotated[float, measured_in("A")]
Celsius = Annotated[float, measured_in("degC"), Field(gt=-100, lt=200)]
Fraction = Annotated[float, BeforeValidator(units.fraction)]
Seconds = Annotated[float, measured_in("s")]
Volts = Annotated[float, measured_in("V")]
Watts = Annotated[float, measured_in("W")]


class Settings(BaseModel):
    """Immutable, checked settings. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            # A newer file has newer keys, so its version is the cause worth naming.
            version, field = given.get("format"), cls.model_fields.get("format")
            if field and isinstance(version, int) and version > field.default:
                return {key: value for key, value in given.items() if key in cls.model_fields}
            for key in given:
                if key not in cls.model_fields:
                    raise unknown("key", str(key), cls.model_fields)
        return given

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check `given`, raising an InputError about its first fault."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(_first_fault(error)) from None

    @classmethod
    def read(cls, path: PathLike) -> Self:
        content = read_toml(path)
        with located(path):
            return cls.parse(content)

    @classmethod
    def of(cls, given: PathLike | Mapping[str, Any] | None) -> Self:
        """From a file, from its keys, or with None, the defaults."""
        return cls.parse(given or {}) if given is None or isinstance(given, Mapping) else cls.read(given)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]).lstrip(".")
    if fault["type"] == "missing":
        return f"the key {key} is missing. Add it."
    if fault["type"] == "value_error":
        message = str(fault["ctx"]["error"])
    elif fault["type"] == "model_type":
        message = f"should be a table of keys, not {fault['input']!r:.60}."
    else:
        message = f"{fault['msg'].removeprefix('Input ').replace('tuple', 'list')}, not {fault['input']!r:.60}."
    return f"{key}: {message}" if key else message


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with the keys of `over` in place of its own, table by table."""
    both = {**base, **over}
    for key in base.keys() & over.keys():
        if isinstance(base[key], Mapping) and isinstance(over[key], Mapping):
            both[key] = merged(base[key], over[key])
    return both


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_lookalike(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path} nests its tables too deeply to read.") from None


def _lookalike(text: str, error: str) -> str:
    """Names a character where the error is that looks like a space or a quotation mark, as pasted text may have."""
    place = re.search(r"line (\d+), column (\d+)", error)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if found.isascii() or unicodedata.category(found) not in ("Zs", "Cf", "Pi", "Pf", "Pd", "Sm"):
        return ""
    return f" There is a {unicodedata.name(found, 'special character').lower()} there. Delete it, and type a plain one."


def to_toml(content: Mapping[str, Any]) -> str:
    """TOML text with lists of numbers run together, since a table at one number a line is unreadable."""

    def run_together(match: re.Match[str]) -> str:
        numbers = " ".join(match[2].split()).rstrip(",")
        return "[" + f"\n{match[1]}".join(textwrap.wrap(numbers, 100, break_on_hyphens=False)) + "]"

    return re.sub(r"\[\n( +)((?: *[-+.\de]+,\n)+) *\]", run_together, tomli_w.dumps(content))


def find_file(kind: str, name_or_path: PathLike, bundled: Path) -> Path:
    """The bundled TOML file of that name, or else the user's file at that path."""
    name, path = str(name_or_path), Path(name_or_path)
    if isinstance(name_or_path, str) and name in bundled_names(bundled):
        return bundled / f"{name}.toml"
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return path
    raise unknown(kind, name, bundled_names(bundled), ", or give the path of a TOML file")


def bundled_names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))
