"""Turns what people type ("2.5 Ah", "10 min", "80 %", "C/20") into floats."""

import math
import re
from functools import cache, lru_cache
from numbers import Real
from typing import Any

from cells.support.errors import InputError

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# One number and one plain unit: pint would otherwise evaluate any arithmetic it is given.
_QUANTITY = re.compile(rf"\s*({_NUMBER})\s*((?:[^\W\d]|[°%])(?:[^\W\d]|[°/ ·.]){{0,30}})?\s*")
_C_RATE = re.compile(rf"\s*({_NUMBER})?\s*C\s*(?:/\s*({_NUMBER}))?\s*", re.IGNORECASE)
_KINDS = {
    "A": "a current, such as '2 A' or '500 mA'",
    "Ah": "a charge, such as '2.5 Ah'",
    "V": "a voltage, such as '3.0 V'",
    "W": "a power, such as '10 W'",
    "degC": "a temperature, such as '25 degC'",
    "delta_degC": "a difference in temperature, such as '5 K'",
    "dimensionless": "a factor, such as 0.8 or '80 %'",
    "kg": "a mass, such as '70 g'",
    "m": "a length, such as '50 um'",
    "ohm": "a resistance, such as '20 mohm'",
    "s": "a time, such as '30 s', '10 min' or '2 h'",
}
# The usual spellings, each as (its kind, its size), so that most runs need not wait half a second for pint.
_USUAL = {
    **{unit: (unit, 1.0) for unit in ("A", "Ah", "V", "W", "degC", "kg", "ohm", "s")},
    **{f"m{unit}": (unit, 1e-3) for unit in ("A", "Ah", "V", "W", "ohm", "s")},
    **dict.fromkeys(("second", "seconds"), ("s", 1.0)),
    **dict.fromkeys(("min", "minute", "minutes"), ("s", 60.0)),
    **dict.fromkeys(("h", "hour", "hours"), ("s", 3600.0)),
    **dict.fromkeys(("day", "days"), ("s", 86400.0)),
    "g": ("kg", 1e-3),
    "kW": ("W", 1e3),
}


@cache
def _registry() -> Any:
    import pint  # slow to import, and many runs never need it

    return pint.UnitRegistry()


@lru_cache(maxsize=1024)
def convert(text: str, unit: str) -> float | None:
    """The value of `text` in `unit`, or None if it is not a number with a unit of that kind."""
    match = _QUANTITY.fullmatch(text)
    if not match or not match[2]:
        return None
    number, given = float(match[1]), match[2].strip()
    if given in _USUAL and _USUAL.get(unit) == (unit, 1.0):
        kind, size = _USUAL[given]
        value = number * size if kind == unit else math.nan
    else:
        try:
            value = float(_registry().Quantity(number, given).to(unit).magnitude)
        except Exception:  # pint's parser raises unrelated types, down to AssertionError
            return None
    return value if math.isfinite(value) else None


def warm_up() -> None:
    """Load the unusual units now, for a caller that could not wait for them later."""
    _registry()


def quantity(value: object, unit: str) -> float:
    """A finite number in `unit`, from text with a unit, or from a number that is in `unit` already."""
    if is_number(value):
        return float(value)  # type: ignore[arg-type]
    converted = convert(value, unit) if isinstance(value, str) else None
    if converted is None:
        raise InputError(f"{value!r} is not {_KINDS.get(unit, f'a quantity in {unit}')}.")
    return converted


def fraction(value: object) -> float:
    """A value from 0 to 1, from `0.8`, `"0.8"` or `"80 %"`."""
    match = _QUANTITY.fullmatch(value) if isinstance(value, str) else None
    if match and (match[2] or "%").strip() == "%":
        number = float(match[1]) / (100 if match[2] else 1)
    else:
        number = float(value) if is_number(value) else math.nan  # type: ignore[arg-type]
    if not 0 <= number <= 1:
        raise InputError(f"{value!r} is not between 0 and 1. Write a fraction, 0.8, or a percentage, '80 %'.")
    return number


def c_rate(text: str) -> float | None:
    """The rate in "1C", "0.5 C" or "C/20", or None if `text` is no C-rate. (To pint, C is the coulomb.)"""
    match = _C_RATE.fullmatch(text)
    if not match or float(match[2] or 1) == 0:
        return None
    rate = float(match[1] or 1) / float(match[2] or 1)
    return rate if math.isfinite(rate) else None


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
